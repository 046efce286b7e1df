import asyncio
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import structlog
from click.testing import CliRunner

from entityrt.cli import main
from entityrt.testing import TestRuntime
from tests.history import shop

ROOT = Path(__file__).parents[2]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder, with the test application as the default."""
    monkeypatch.chdir(tmp_path)
    for name in ("ENTITYRT_STORE", "ENTITYRT_MODEL", "ENTITYRT_LOG_LEVEL"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("ENTITYRT_APP", "tests.cli.application:registry")
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


@pytest.fixture
def entityrt(folder):
    """Runs a command in this process, and checks its exit status."""

    def invoke(*words, status=0, input=None):
        result = CliRunner().invoke(main, list(map(str, words)), input=input, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    yield invoke
    structlog.reset_defaults()


@pytest.fixture
def launch(folder):
    """Starts a command as a process of its own, with stdout and stderr as one pipe."""
    with ExitStack() as stack:

        def start(*words, module="entityrt", **options):
            options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8"} | options
            process = stack.enter_context(subprocess.Popen([sys.executable, "-m", module, *words], **options))
            stack.callback(process.kill)
            return process

        yield start


@pytest.fixture
def happen(folder):
    """Runs an async function of a runtime on the default store."""

    def run(story, registry=shop.registry):
        async def main():
            async with TestRuntime(registry, "entityrt.db") as runtime:
                await story(runtime)
                await runtime.idle()

        asyncio.run(main())

    return run


@pytest.fixture
def traded(happen, monkeypatch):
    """The shop's store after a little trade."""
    happen(shop.trade)
    monkeypatch.setenv("ENTITYRT_APP", "tests.history.shop:registry")

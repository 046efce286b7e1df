import io
import logging
import sys

import pytest
import structlog

from entityrt import Fatal, Registry, RunFailed
from entityrt.logs import Logger, warn
from entityrt.testing import TestRuntime


@pytest.fixture(autouse=True)
def unconfigured(monkeypatch):
    """An application that has set up no logging. pytest's own handlers are on the root logger."""
    structlog.reset_defaults()
    monkeypatch.setattr(logging.getLogger("entityrt"), "hasHandlers", lambda: False)
    yield
    structlog.reset_defaults()


async def fail_once():
    """Run a handler that logs a traceback and fails for good, and check that logging changed nothing."""
    registry, attempts = Registry(), []

    @registry.define("job")
    async def job(ctx):
        attempts.append("-".join(["local", "secret"]))
        password = attempts[0]  # noqa: F841
        try:
            raise Fatal("no \u2717")
        except Fatal:
            ctx.log.bind(order=7).exception("it went %s", "wrong")
            raise

    async with TestRuntime(registry) as runtime:
        with pytest.raises(RunFailed, match="no \u2717"):
            await runtime.call("/job/a")
    assert len(attempts) == 1


async def test_lines_go_to_stderr_by_default_without_local_variables(capsys):
    await fail_once()
    out, err = capsys.readouterr()
    assert out == ""
    assert "entityrt error: it went wrong entity='/job/a'" in err
    assert "order=7\nTraceback" in err
    assert "entityrt warning: " in err
    assert "local-secret" not in err


async def test_structlogs_console_renderer_is_given_no_local_variables(capsys):
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger("info"))
    await fail_once()
    out = capsys.readouterr().out
    assert "Traceback" in out
    assert "local-secret" not in out


async def test_a_configured_structlog_gets_the_fields():
    with structlog.testing.capture_logs() as lines:
        await fail_once()
    assert lines[0].items() >= {"event": "it went wrong", "entity": "/job/a", "order": 7, "exc_info": True}.items()
    assert lines[1]["log_level"] == "warning"


async def test_configured_standard_logging_gets_records_from_the_callers_line(monkeypatch, caplog, capsys):
    monkeypatch.undo()
    await fail_once()
    Logger().debug("below the root logger's level")
    first, second = caplog.records
    assert (first.name, first.levelname, first.funcName, first.fields["order"]) == ("entityrt", "ERROR", "job", 7)
    assert first.exc_info[0] is Fatal
    assert second.levelname == "WARNING"
    assert capsys.readouterr() == ("", "")


async def test_a_line_that_the_applications_logging_fails_on_goes_to_stderr(capsys):
    def broken(logger, method, event):
        raise OSError("the log server is away")

    structlog.configure(processors=[broken])
    await fail_once()
    assert "logging_failed=OSError('the log server is away')" in capsys.readouterr().err


@pytest.mark.parametrize("fault", ["missing", "closed", "ascii"])
async def test_a_run_ends_as_usual_when_stderr_cannot_be_written(fault, monkeypatch):
    stderr = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    if fault == "closed":
        stderr.close()
    monkeypatch.setattr(sys, "stderr", None if fault == "missing" else stderr)
    await fail_once()


async def test_bad_arguments_do_not_raise(capsys):
    class Unprintable:
        def __repr__(self):
            raise RuntimeError

    Logger().info("value", value=Unprintable())
    await Logger().ainfo("%d items", "three")
    assert "%d items ('three',)" in capsys.readouterr().err


def test_logged_text_cannot_forge_a_line_or_command_the_terminal(capsys):
    warn("one\ntwo \x1b[2J", error="\x07")
    assert capsys.readouterr().err.endswith("one\\ntwo \\x1b[2J error='\\x07'\n")

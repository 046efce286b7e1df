"""The commands need nothing that only POSIX has."""

import errno
import json
import ntpath
import os
import signal
import sys
from functools import partial
from urllib.request import ProxyHandler, build_opener

import click
import pytest

from entityrt.cli import apps, main
from tests.cli.reading import ask, read_until, said

HUNG = 60


@pytest.fixture
def launch(launch):
    return partial(launch, module="tests.cli.windows", encoding="cp1252")


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGUSR1], ids=["Ctrl-C", "Ctrl-Break"])
def test_work_starts_and_drains(launch, entityrt, stop):
    entityrt("send", "/slow/a", "0.2")
    worker = launch("work")
    read_until(worker, "begun")
    worker.send_signal(stop)
    assert worker.wait(HUNG) == 0
    assert ask("entity", "/slow/a").backlog == 0


def test_serve_answers_and_stops_on_ctrl_break(launch):
    server = launch("serve", "--port", "0", "--json")
    address = json.loads(server.stdout.readline())["url"]
    for path in ("healthz", "metrics"):
        with build_opener(ProxyHandler({})).open(f"{address}/{path}") as response:
            assert response.status == 200
    server.send_signal(signal.SIGUSR1)
    assert server.wait(HUNG) == 0


def test_run_prints_json_that_survives_a_legacy_encoding(launch):
    value = {"face": "\U0001f600", "letter": "\u0101"}
    process = launch("run", "/echo/a", json.dumps(value), "--json-input", "--quiet")
    assert json.loads(process.stdout.read()) == value


def test_a_file_is_written_where_a_folder_cannot_be_synced(launch, entityrt):
    entityrt("run", "/echo/a", "kept")
    assert launch("backup", "copy.db").wait(HUNG) == 0
    assert "kept" in entityrt("state", "/echo/a", "--store", "copy.db").stdout


def test_a_message_is_not_expanded_as_a_file_pattern(entityrt, monkeypatch):
    class Windows:
        name = "nt"

        def __getattr__(self, name):
            return getattr(os, name)

    entityrt("run", "/echo/a", "first")
    monkeypatch.setattr(click.core, "os", Windows())
    monkeypatch.setattr(sys, "argv", ["entityrt", "run", "/echo/a", "*"])
    main(standalone_mode=False)
    assert said("/echo/a") == ["first", "*"]


def test_a_closed_pipe_is_recognised_by_the_error_that_windows_gives(entityrt, monkeypatch):
    def closed(*args, **kwargs):
        raise OSError(errno.EINVAL, "Invalid argument")

    entityrt("run", "/echo/a", "x")
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(click, "echo", closed)
    entityrt("ps", status=141)


@pytest.mark.parametrize(
    ("app", "parts"),
    [
        (r"C:\shop\app.py", (r"C:\shop\app.py", "registry")),
        (r"C:\shop\app", (r"C:\shop\app", "registry")),
        (r"C:\shop\app:main.registry", (r"C:\shop\app", "main.registry")),
        ("C:/shop/app", ("C:/shop/app", "registry")),
    ],
)
def test_the_colon_of_a_drive_does_not_start_the_registrys_name(app, parts, monkeypatch):
    monkeypatch.setattr(os, "sep", ntpath.sep)
    assert apps._split(app) == parts

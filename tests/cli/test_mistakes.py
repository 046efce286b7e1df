"""An operator's slip is pointed out, and never passes for an answer."""

import gzip
import json
import sys

import pytest

from entityrt.cli import main
from tests.cli.reading import said


@pytest.mark.parametrize("command", ["ps", "failures"])
def test_a_misspelt_type_is_not_taken_for_an_empty_list(entityrt, command):
    entityrt("run", "/fragile/a", "x", status=1)
    assert "Did you mean 'fragile'?" in entityrt(command, "--type", "fragil").stderr
    assert "No entity type" not in entityrt(command, "--type", "echo").stderr


def test_a_log_with_nothing_to_show_says_so(entityrt):
    entityrt("run", "/echo/a", "x")
    assert "No event has that type" in entityrt("log", "/echo/a", "--type", "ntoes").stderr
    assert not entityrt("log", "/echo/a", "--type", "notes").stderr


def test_a_timeout_with_nothing_to_wait_for_is_refused(entityrt):
    assert "use --after" in entityrt("send", "/echo/a", "x", "--timeout", 5, status=2).stderr


@pytest.mark.parametrize(
    ("given", "options", "answer"), [("false\n", [], False), ('"false"\n', ["--json-input"], "false")]
)
def test_a_piped_answer_of_false_is_the_boolean_unless_it_is_json_text(entityrt, given, options, answer):
    entityrt("send", "/asker/a", "q")
    entityrt("answer", "/asker/a", "colour", "-", *options, input=given)
    assert json.loads(entityrt("run", "/asker/a", "-q").stdout) == ["q", answer]


def test_a_file_that_is_no_text_is_named_for_what_it_is(entityrt):
    entityrt("run", "/echo/a", "x")
    packed = gzip.compress(entityrt("export", "/echo/a").stdout_bytes)
    assert "Unpack it first" in entityrt("replay", "--from", "-", input=packed, status=1).stderr
    assert "is a SQLite database" in entityrt("import", "entityrt.db", "--store", "new.db", status=1).stderr


def test_an_auth_hook_that_fails_to_import_is_told_with_its_line(entityrt, folder):
    (folder / "broken_hook.py").write_text("\nraise KeyError('SECRET')\n")
    error = entityrt("serve", "--auth", "broken_hook:identify", status=1).stderr
    assert "KeyError: 'SECRET'" in error
    assert "broken_hook.py, line 2" in error


def test_a_file_is_read_although_stdin_is_closed(entityrt, folder, monkeypatch):
    (folder / "letter.txt").write_text("Dear all")
    monkeypatch.setattr(sys, "stdin", None)
    assert main(["run", "/echo/a", "--file", "letter.txt"], standalone_mode=False) == 0
    assert said("/echo/a") == ["Dear all"]

"""The commands for holding, resuming and checking code."""

import json

from tests.cli.reading import ask


def test_held_entities_are_listed_with_their_error_and_resumed_by_type(entityrt, monkeypatch):
    entityrt("send", "/fragile/a", "tea")
    entityrt("send", "/parent/p", "fragile")
    entityrt("work", "--until-idle", "--on-failure", "hold")
    assert "ValueError: cannot take tea" in entityrt("ps", "--status", "held").stdout
    assert "held until it is resumed: ValueError" in entityrt("log", "/fragile/a").stdout
    assert "is held: ValueError" in entityrt("run", "/fragile/a", status=1).stderr
    result = json.loads(entityrt("run", "/parent/p", "--json", status=1).stdout)
    assert (result["status"], "/parent/p/fragile/c0" in result["error"]) == ("held", True)
    assert json.loads(entityrt("check", "--code", "--json", status=1).stdout)["problems"][0]["kind"] == "wake"

    monkeypatch.setenv("MENDED", "1")
    assert "2 unfinished wakes: all is OK" in entityrt("check", "--code").stdout
    assert "Did you mean 'fragile'" in entityrt("resume", "--type", "fragil", status=1).stderr
    assert entityrt("resume", "--type", "fragile").stdout == "Resumed /fragile/a.\nResumed /parent/p/fragile/c0.\n"
    assert entityrt("run", "/parent/p", "-q").stdout == "all done\n"
    assert "is held" in entityrt("resume", "--type", "fragile").stderr
    entityrt("resume", status=2)


def test_all_failed_runs_of_a_type_are_resumed_once(entityrt, monkeypatch):
    for id in "ab":
        entityrt("send", f"/parent/{id}", "fragile")
    entityrt("work", "--until-idle")
    monkeypatch.setenv("MENDED", "1")
    assert entityrt("retry", "--type", "parent", "--resume").stdout.count("goes on") == 2
    assert not entityrt("retry", "--type", "parent", "--resume").stdout
    assert entityrt("run", "/parent/a", "-q").stdout == "all done\n"
    assert "resume of run" in entityrt("log", "/parent/a", "--tree").stdout
    entityrt("work", "--until-idle")
    assert all(failure.retried for failure in ask("failures"))

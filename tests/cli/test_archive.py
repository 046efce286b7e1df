import json
import sqlite3
from contextlib import closing

from tests.cli.reading import ask, said, urls


def test_a_fork_goes_on_differently(entityrt):
    entityrt("run", "/echo/a", "one")
    at = ask("entity", "/echo/a").head
    entityrt("run", "/echo/a", "two")
    entityrt("fork", "/echo/a", "--at", at, "--into", "fork.db")
    entityrt("run", "/echo/a", "other", "--store", "fork.db")
    assert (said("/echo/a"), said("/echo/a", "fork.db")) == (["one", "two"], ["one", "other"])


def test_an_export_to_a_file_imports_into_another_store(entityrt):
    entityrt("run", "/parent/a", "echo")
    exported = json.loads(entityrt("export", "/parent/a", "-o", "bug.jsonl", "--json").stdout)
    assert json.loads(entityrt("import", "bug.jsonl", "--store", "other.db", "--json").stdout) == exported
    assert urls("other.db") == urls()


def test_an_export_on_stdout_cannot_act_on_the_terminal(entityrt):
    entityrt("run", "/echo/a", "\x9b2J\x1b")
    export = entityrt("export", "/echo/a").stdout
    entityrt("import", "-", "--store", "other.db", input=export)
    assert not {"\x9b", "\x1b"} & set(export)
    assert said("/echo/a", "other.db") == ["\x9b2J\x1b"]


def test_check_exits_non_zero_until_the_caches_are_rebuilt(entityrt):
    entityrt("send", "/echo/a", "one")
    assert "all is OK" in entityrt("check").stdout
    with closing(sqlite3.connect("entityrt.db")) as db, db:
        db.execute("UPDATE streams SET due = NULL")
    assert "/echo/a would not wake" in entityrt("check", status=1).stdout
    assert json.loads(entityrt("check", "--rebuild", "--json").stdout)["ok"]
    entityrt("work", "--until-idle")
    assert said("/echo/a") == ["one"]


def test_commands_that_only_read_leave_the_store_as_it_is(entityrt, folder):
    entityrt("run", "/echo/a", "one")
    before = (folder / "entityrt.db").read_bytes()
    entityrt("check")
    entityrt("export", "/echo/a")
    entityrt("fork", "/echo/a", "--into", "fork.db")
    entityrt("backup", "copy.db")
    assert "erase /echo/a" in entityrt("prune", "--finished", "0", "--dry-run").stdout
    assert (folder / "entityrt.db").read_bytes() == before
    assert sorted(path.name for path in folder.iterdir()) == ["copy.db", "entityrt.db", "fork.db"]
    assert said("/echo/a", "copy.db") == ["one"]


def test_prune_needs_a_policy_and_follows_it(entityrt):
    for message in ("one", "two"):
        entityrt("run", "/echo/a", message)
    assert "Everything is kept" in entityrt("prune", status=2).stderr
    assert entityrt("prune", "--older-than", "30d").stdout.startswith("Removed 0 events")
    assert list(json.loads(entityrt("prune", "--older-than", "0", "--json").stdout)["trimmed"]) == ["/echo/a"]
    assert said("/echo/a") == ["one", "two"]

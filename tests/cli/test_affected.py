"""`entityrt affected`."""

import json

from entityrt import Registry
from tests.history import shop


def test_it_prints_the_tree_of_wakes_and_what_they_did(entityrt, traded):
    assert entityrt("affected", "db:stock", "items", "pen", "--at", 2).stdout.splitlines() == [
        "items 'pen' in db:stock: insert at offset 2",
        '│  {"key": "pen", "count": 5}',
        "└─ wake 1 of /order/1/picker/p: read items 'pen' in db:stock",
        "   │  took step pick → null",
        '   │  wrote items \'pen\' in db:stock: {"key": "pen", "count": 4}',
        '   │  answered "picked pen"',
        '   └─ wake 2 of /order/1: child /order/1/picker/p completed: "picked pen"',
        '         wrote notes \'outcome\': {"key": "outcome", "text": "completed"}',
        '         answered "picked pen"',
        "It reached 2 wakes of 2 entities.",
    ]


def test_without_the_application_it_says_that_wakes_are_only_possible(entityrt, traded, monkeypatch):
    monkeypatch.delenv("ENTITYRT_APP")
    found = json.loads(entityrt("affected", "db:stock", "items", "ink", "--json").stdout)
    assert {wake["possible"] for wake in found["wakes"]} == {True}
    assert "--app" in found["notes"][0]
    printed = entityrt("affected", "db:stock", "items", "ink", "--limit", 1).stdout
    assert "wake 1 of /order/1/picker/p (possible): may have read items 'ink'" in printed
    assert "Raise --limit" in printed


def test_a_wrong_name_or_offset_is_explained(entityrt, traded):
    assert "Did you mean 'pen'" in entityrt("affected", "db:stock", "items", "pens", status=1).stderr
    assert "Did you mean 'items'" in entityrt("affected", "db:stock", "item", "pen", status=1).stderr
    assert "has no offset 99" in entityrt("affected", "db:stock", "items", "pen", "--at", 99, status=1).stderr


def test_a_long_chain_stays_narrow_and_stored_text_cannot_act_on_the_terminal(entityrt, happen, monkeypatch):
    registry, nasty = Registry(), "\x1b[31m\u202e"

    @registry.define("echo", state=shop.Notes)
    async def echo(ctx):
        ctx.state.notes.upsert({"key": nasty, "text": nasty})

    async def story(runtime):
        for _ in range(20):
            await runtime.call("/echo/e", None)

    happen(story, registry)
    monkeypatch.delenv("ENTITYRT_APP")
    printed = entityrt("affected", "/echo/e", "notes", nasty, "--at", 5).stdout
    (last,) = (line for line in printed.splitlines() if "wake 20 of" in line)
    assert last.startswith(" " * 36 + "├─ wake 20 of /echo/e (possible), after wake 19 of /echo/e")
    assert not set("\x1b\u202e") & set(printed)

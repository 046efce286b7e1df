"""`entityrt copy`: an application moves from SQLite to PostgreSQL in the middle of its work."""

import asyncio
import json
import sqlite3
from contextlib import closing

import pytest
from click.testing import CliRunner

from entityrt import Collection, OnChange, Registry, Runtime, Schema, db
from entityrt.cli import main
from entityrt.history.archive.copies import copy_store
from entityrt.history.errors import CopyFailed
from entityrt.log.events import StoredSnapshot
from entityrt.testing import VirtualClock
from tests.log.writing import rows, write


class Notes(Schema):
    notes = Collection()


BOARD = db("board", Notes)
registry = Registry()
stepped = []


@registry.define("clerk", state=Notes)
async def clerk(ctx):
    board = await ctx.mkdb(BOARD.id, Notes, exist_ok=True)
    if ctx.wake.payload == "ask":
        await ctx.step("draft", stepped.append, ctx.entity_url)
        return await ctx.wait_for("approval")
    board.notes.insert({"key": ctx.wake.payload})
    return ctx.wake.payload


@registry.define("watcher", state=Notes)
async def watcher(ctx):
    for note in (await ctx.observe(BOARD, wake=OnChange())).notes:
        ctx.state.notes.upsert(note)


@pytest.fixture
def source(tmp_path):
    return str(tmp_path / "app.db")


@pytest.fixture
async def original(opener, source):
    await write(store := await opener(source), "a", *rows(3))
    return store


async def entityrt(*arguments):
    return await asyncio.to_thread(CliRunner().invoke, main, arguments)


async def test_pending_messages_parked_wakes_timers_and_subscriptions_go_on_in_the_copy(source, postgres_url):
    clock = VirtualClock()
    async with Runtime(registry, source, clock=clock) as runtime:
        await runtime.call("/clerk/done", "first\0", idempotency_key="once")
        await runtime.call("/watcher/w")
        parked = await runtime.send("/clerk/parked", "ask")
        timed = await runtime.send("/clerk/timed", "later", after=3600)
        await runtime.idle()
    async with Runtime(registry, source, clock=clock, work=False) as runtime:
        pending = await runtime.send("/clerk/pending", "next")

    result = await entityrt("copy", source, postgres_url)
    assert (result.exit_code, result.output.endswith("and verified them.\n")) == (0, True), result.output

    async with Runtime(registry, postgres_url, clock=clock) as runtime:
        assert await runtime.call("/clerk/done", "again", idempotency_key="once") == "first\0"
        assert await runtime.response("/clerk/pending", pending) == "next"
        await runtime.answer("/clerk/parked", "approval", "yes")
        assert await runtime.response("/clerk/parked", parked) == "yes"
        clock.advance(3600)
        assert await runtime.response("/clerk/timed", timed) == "later"
        await runtime.idle()
        assert [note["key"] for note in (await runtime.read("/watcher/w")).notes] == ["first\0", "next", "later"]
    assert stepped == ["/clerk/parked"]
    assert (await entityrt("check", "--store", postgres_url)).exit_code == 0


async def test_a_copy_brings_snapshots_tells_its_progress_and_can_go_back(original, source, postgres_url, opener):
    await write(original, "b", *rows(2500))
    await original.save_snapshot("b", StoredSnapshot(2000, b"view"))
    heard = []
    await copy_store(source, postgres_url, progress=lambda *news: heard.append(news))
    assert heard == sorted(heard)
    assert {("copying", 2003, 2503), ("verifying", 2503, 2503)} <= set(heard)

    result = await entityrt("copy", "--json", "--store", postgres_url, f"{source}.back")
    assert json.loads(result.output) == {"streams": 2, "events": 2503, "verified": True}
    assert await (await opener(f"{source}.back")).load("b") == await original.load("b")


async def test_a_target_that_holds_anything_is_left_alone(original, source, postgres_url, opener):
    await write(target := await opener(), "theirs")
    result = await entityrt("copy", source, postgres_url)
    assert (result.exit_code, "is not empty" in result.output) == (1, True)
    assert await target.archive.names() == ["theirs"]


async def test_a_missing_source_makes_no_target(source, postgres_url):
    assert "There is no store" in (await entityrt("copy", source, postgres_url)).output
    assert "There is no store" in (await entityrt("check", "--store", postgres_url)).output


async def test_a_running_application_is_refused_and_a_killed_one_is_waited_out(original, source, postgres_url):
    async with Runtime(registry, source):
        with pytest.raises(CopyFailed, match="An application is running"):
            await copy_store(source, postgres_url)
    await original.join("killed", [], 0.2)
    assert (await copy_store(source, postgres_url)).streams == 2


async def test_a_source_that_changes_meanwhile_leaves_the_target_empty(original, source, postgres_url, opener):
    def append(*_):
        with closing(sqlite3.connect(source, isolation_level=None)) as file:
            file.execute("UPDATE events SET position = position + 1 WHERE offset = 3")

    with pytest.raises(CopyFailed, match="changed while it was copied"):
        await copy_store(source, postgres_url, progress=append)
    assert await (await opener()).archive.names() == []


async def test_the_verifying_pass_finds_an_event_that_differs(original, source, postgres, postgres_url):
    await write(original, "b")

    def damage(stage, *_):
        if stage == "verifying":
            postgres.sql(f"UPDATE {postgres_url.rpartition('=')[2]}.events SET data = '2'")

    with pytest.raises(CopyFailed, match=r"^b in .* differs from the original"):
        await copy_store(source, postgres_url, progress=damage)

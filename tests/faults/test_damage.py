"""Damage inside the store is named, and stays with the stream that it struck."""

import sqlite3
from contextlib import closing

import pytest

from entityrt import DamagedStore, RunFailed, entity
from tests.parts import ONCE, Tally, Total, add_one, notes

pytestmark = pytest.mark.usefixtures("diary")

OF_A = "stream = (SELECT id FROM streams WHERE name = '/diary/a')"


def damage(location, sql, *values):
    with closing(sqlite3.connect(location)) as db, db:
        assert db.execute(sql, values).rowcount > 0


@pytest.mark.parametrize("data", ["x''", "substr(data, 1, 40)", "zeroblob(length(data))", "'text'", "7"])
async def test_a_damaged_snapshot_is_rebuilt_from_the_events(registry, start, location, data):
    @registry.define("counter", state=Tally)
    async def counter(ctx):
        if ctx.first_wake:
            ctx.state.totals.insert(Total(key="n"))
        ctx.state.totals.update("n", add_one)
        return ctx.state.totals.get("n").value

    async with start() as runtime:
        for _ in range(8):
            await runtime.call("/counter/a", "x" * 40_000)
    damage(location, f"UPDATE snapshots SET data = {data}")

    async with start() as runtime:
        assert await runtime.call("/counter/a") == 9
    with closing(sqlite3.connect(location)) as db:
        assert db.execute("SELECT max(offset) > 8 * 5 FROM snapshots").fetchone() == (1,)


@pytest.mark.parametrize(
    "harm",
    [
        "DELETE FROM events",
        "UPDATE events SET data = CAST(x'7bff7d' AS TEXT)",
        "UPDATE events SET data = x'0001'",
        "UPDATE events SET op = 'isnert'",
    ],
)
async def test_a_damaged_event_is_named_and_other_entities_go_on(start, location, harm):
    async with start() as runtime:
        for url in ("/diary/a", "/diary/b"):
            await runtime.call(url, "first")
    damage(location, f"{harm} WHERE {OF_A} AND offset = 3")

    async with start() as runtime:
        for request in (runtime.read, runtime.call):
            with pytest.raises(DamagedStore, match="offset 3 of /diary/a"):
                await request("/diary/a")
        assert await runtime.call("/diary/b", "second") == 2
        await runtime.idle()


async def test_a_garbled_message_is_named_and_the_entity_goes_on_once_it_is_mended(start, location):
    async with start(work=False) as runtime:
        await runtime.send("/diary/a", "garbled")
    damage(location, f"UPDATE events SET data = '?' || data WHERE {OF_A}")

    async with start() as runtime:
        with pytest.raises(DamagedStore, match=r"/diary/a cannot go on.* offset 1 "):
            await runtime.call("/diary/a", "kept")
    damage(location, f"UPDATE events SET data = substr(data, 2) WHERE {OF_A} AND offset = 1")

    async with start() as runtime:
        await runtime.call("/diary/a", "next")
        assert await notes(runtime, "/diary/a") == ["garbled", "kept", "next"]


async def test_a_wake_that_observes_a_damaged_stream_fails_and_its_entity_goes_on(registry, start, location):
    @registry.define("observer", retry=ONCE)
    async def observer(ctx):
        return len((await ctx.observe(entity(ctx.wake.payload))).state.notes)

    async with start() as runtime:
        for url in ("/diary/a", "/diary/b"):
            await runtime.call(url, "first")
    damage(location, f"DELETE FROM events WHERE {OF_A} AND offset = 3")

    async with start() as runtime:
        with pytest.raises(RunFailed, match="offset 3 of /diary/a"):
            await runtime.call("/observer/o", "/diary/a")
        assert await runtime.call("/observer/o", "/diary/b") == 1


async def test_a_garbled_row_is_named_and_other_entities_can_be_read(registry, start, location):
    @registry.define("reader", state=Tally, retry=ONCE)
    async def reader(ctx):
        for key in ("garbled", "sound") if ctx.first_wake else ():
            ctx.state.notes.insert({"key": key})
        return ctx.state.notes.get(ctx.wake.payload)

    async with start() as runtime:
        await runtime.call("/reader/a", "sound")
        await runtime.call("/reader/b", "sound")
    damage(location, "UPDATE events SET data = substr(data, 3) WHERE key = 'garbled' AND entity = '/reader/a'")

    async with start() as runtime:
        with pytest.raises(DamagedStore, match="offset 3 of /reader/a"):
            (await runtime.read("/reader/a")).notes.get("garbled")
        assert await runtime.call("/reader/b", "sound") == {"key": "sound"}

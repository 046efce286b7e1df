"""Erasing a db while entities read it, write it and subscribe to it."""

import asyncio

import pytest

from entityrt import Changed, DbNotFound, OnChange, Retry, RunFailed, db
from entityrt.state import snapshots
from tests.parts import Gate, Tally

BOARD = db("board", Tally)


@pytest.fixture(autouse=True)
def scribe(registry):
    @registry.define("scribe")
    async def scribe(ctx):
        (await ctx.mkdb("board", Tally, exist_ok=True)).notes.insert({"key": ctx.wake.payload})


async def keys(runtime):
    return [row["key"] for row in (await runtime.read(BOARD)).notes]


async def stored_text(runtime, source="db:board"):
    return repr([event async for event in runtime.events(source)])


async def test_a_deleted_db_is_gone_on_every_node_and_can_be_made_anew(start):
    async with start() as runtime, start(work=False) as operator:
        await runtime.call("/scribe/a", "secret")
        assert await operator.delete("db:board") == ["db:board"]
        with pytest.raises(DbNotFound):
            await runtime.read(BOARD)
        for missing in ("db:board", "db:never"):
            with pytest.raises(DbNotFound, match="to delete"):
                await operator.delete(missing)
        await runtime.call("/scribe/a", "new")
        assert await keys(runtime) == ["new"]
        assert "secret" not in await stored_text(runtime)
        assert not (await runtime.check()).problems


@pytest.mark.parametrize("is_made_anew", [False, True])
@pytest.mark.parametrize("how", ["plain", "after a step", "in a step", "atomic"])
async def test_a_wake_under_way_cannot_write_what_it_read_back(registry, start, how, is_made_anew):
    gate = Gate()

    @registry.define("copier", retry=Retry(attempts=1))
    async def copier(ctx):
        board = await ctx.observe(BOARD)
        (row,) = board.notes

        def copy():
            board.notes.insert({"key": f"copy of {row['key']}"})

        async def wait_and_copy():
            await gate.pass_through()
            copy()

        if how == "in a step":
            return await ctx.step("copy", wait_and_copy)
        await (ctx.step("wait", gate.pass_through) if how == "after a step" else gate.pass_through())
        return await ctx.atomic(copy) if how == "atomic" else copy()

    async with start() as runtime, start(work=False) as operator:
        await runtime.call("/scribe/a", "secret")
        run = await runtime.send("/copier/a")
        await gate.reached()
        await operator.delete("db:board")
        if is_made_anew:
            await runtime.call("/scribe/a", "new")
        gate.open()
        with pytest.raises(RunFailed, match="was deleted"):
            await runtime.response("/copier/a", run)
        assert "secret" not in await stored_text(runtime)


async def test_a_parked_wake_that_read_the_db_fails_and_the_entity_goes_on(registry, start):
    @registry.define("asker", retry=Retry(attempts=1))
    async def asker(ctx):
        if ctx.wake.payload == "ask":
            board = await ctx.observe(BOARD)
            board.notes.insert({"key": await ctx.wait_for("word")})
        return "done"

    async with start() as runtime:
        await runtime.call("/scribe/a", "secret")
        run = await runtime.send("/asker/a", "ask")
        await runtime.idle()
    async with start() as runtime:
        await runtime.delete("db:board")
        await runtime.answer("/asker/a", "word", "late")
        with pytest.raises(RunFailed, match="deleted"):
            await runtime.response("/asker/a", run)
        assert await runtime.call("/asker/a") == "done"


@pytest.mark.parametrize("where", ["in the debounce", "in the inbox"])
async def test_a_subscriber_is_not_woken_for_erased_changes_and_hears_the_next_db(registry, start, clock, where):
    heard, gate = [], Gate()

    @registry.define("watcher")
    async def watcher(ctx):
        if isinstance(ctx.wake, Changed):
            heard.append([change.key for change in ctx.wake.changes])
        elif ctx.wake.payload == "hold":
            await gate.pass_through()
        else:
            await ctx.observe(BOARD, wake=OnChange(debounce=10))

    async with start(clock=clock) as runtime:
        await runtime.call("/scribe/a", "first")
        await runtime.call("/watcher/w")
        await runtime.call("/scribe/a", "secret")
        await runtime.idle()
        if where == "in the inbox":
            await runtime.pause("/watcher/w")
            await runtime.send("/watcher/w", "hold")
            clock.advance(10)
            await runtime.resume("/watcher/w")
            await gate.reached()
        await runtime.delete("db:board")
        gate.open()
        clock.advance(10)
        await runtime.idle()
        await runtime.call("/scribe/a", "new")
        await runtime.idle()
        clock.advance(10)
        await runtime.idle()
    assert heard == [["new"]]


async def test_deleting_a_tree_with_its_dbs_takes_those_of_a_child_deleted_earlier(registry, start):
    @registry.define("office")
    async def office(ctx):
        await (await ctx.spawn("scribe", "s", initial_message="secret")).response()

    async with start() as runtime:
        await runtime.call("/office/a")
        await runtime.delete("/office/a/scribe/s")
        assert await runtime.delete("/office/a", dbs=True) == ["/office/a", "db:board"]


async def test_a_snapshot_that_is_saved_after_the_deletion_is_dropped(start):
    async with start() as runtime:
        await runtime.call("/scribe/a", "secret")
        late, store = snapshots.pack(await runtime.node.view("db:board")), runtime.node.store
        await runtime.delete("db:board")
        await asyncio.gather(store.save_snapshot("db:board", late), runtime.call("/scribe/a", "new"))
        assert (await store.load("db:board"))[0] is None
    async with start() as runtime:
        assert await keys(runtime) == ["new"]

import anyio
import pytest

from entityrt import DbNotFound, EntityKilled, EntityNotFound, Message, RunFailed, db
from entityrt.engine import attempts
from tests.parts import Gate, Tally, note, notes

PARENT, CHILD = "/parent/p", "/parent/p/child/c"


@pytest.fixture
async def gate(registry):
    """The parent hands each message to its child, which waits at the gate if it says "hang"."""
    gate = Gate()

    @registry.define("child", state=Tally)
    async def child(ctx):
        try:
            if ctx.wake.payload == "hang":
                await ctx.step("hang", gate.pass_through)
        except Exception:
            note(ctx, "swallowed")
        note(ctx, ctx.wake.payload)

    @registry.define("parent")
    async def parent(ctx):
        if not isinstance(ctx.wake, Message):
            return ctx.wake.status
        await ctx.mkdb("board", Tally, exist_ok=True)
        child = await ctx.spawn("child", "c", initial_message=ctx.wake.payload, wake="run_finished")
        if not ctx.pending:
            child.send(ctx.wake.payload)
        return None

    return gate


async def hang(runtime, gate):
    run = await runtime.send(PARENT, "hang")
    await gate.reached()
    return run


async def test_cancel_interrupts_the_child_runs_and_tells_the_caller(start, gate):
    async with start() as runtime:
        run = await hang(runtime, gate)
        assert await runtime.cancel(PARENT) == [run]
        with pytest.raises(RunFailed) as raised:
            await runtime.response(PARENT, run)
        assert await runtime.call(PARENT, "next") == "completed"
        assert (raised.value.status, await notes(runtime, CHILD)) == ("cancelled", ["next"])


@pytest.mark.parametrize(("order", "status"), [("cancel", "idle"), ("pause", "paused")])
async def test_an_order_stops_a_wake_that_still_waits_for_a_slot(registry, start, order, status):
    gate, begun = Gate(), []

    @registry.define("desk", concurrency=1)
    async def desk(ctx):
        begun.append(ctx.wake.payload)
        if ctx.wake.payload == "hold the slot":
            await gate.pass_through()

    async with start(idle_timeout=3600) as runtime:
        await runtime.call("/desk/a", "warm up")
        await runtime.send("/desk/b", "hold the slot")
        await gate.reached()
        await runtime.send("/desk/a", "too late")
        while not runtime.engine.scheduler.actor("/desk/a").is_queued:
            await anyio.sleep(0.01)
        await getattr(runtime, order)("/desk/a")
        gate.open()
        await runtime.idle()
        assert (await runtime.history.entity("/desk/a")).status == status
    assert begun == ["warm up", "hold the slot"]


async def test_a_cancel_stops_a_wake_whose_journal_is_still_being_read(registry, start, monkeypatch):
    gate, begun, read_journal = Gate(), [], attempts.journal_events

    @registry.define("desk")
    async def desk(ctx):
        begun.append(ctx.run_id)
        await ctx.wait_for("approval")

    async def read_slowly(*args):
        await gate.pass_through()
        return await read_journal(*args)

    async with start() as runtime:
        run = await runtime.send("/desk/a")
        await runtime.idle()
    async with start() as runtime:
        monkeypatch.setattr(attempts, "journal_events", read_slowly)
        await runtime.answer("/desk/a", "approval", "yes")
        await gate.reached()
        await runtime.cancel("/desk/a", run)
        gate.open()
        with pytest.raises(RunFailed, match="cancelled"):
            await runtime.response("/desk/a", run)
    assert begun == [run]


@pytest.mark.parametrize("order", ["cancel", "kill", "delete"])
async def test_a_parent_hears_that_its_child_was_stopped(start, gate, order):
    async with start() as runtime, start(work=False) as operator:
        run = await hang(runtime, gate)
        await getattr(operator, order)(CHILD)
        assert await runtime.response(PARENT, run) == "cancelled"


async def test_a_paused_entity_keeps_its_messages_across_a_restart(start, gate):
    async with start() as runtime:
        await runtime.call(PARENT, "first")
        await runtime.pause(CHILD)
        run = await runtime.send(PARENT, "second")
        await runtime.idle()
    async with start() as runtime:
        await runtime.idle()
        assert await notes(runtime, CHILD) == ["first"]
        await runtime.resume(CHILD)
        assert await runtime.response(PARENT, run) == "completed"


async def test_kill_is_final_covers_children_and_keeps_their_state(start, gate):
    async with start() as runtime:
        await runtime.call(PARENT, "first")
        run = await hang(runtime, gate)
        assert await runtime.kill(PARENT) == [PARENT, CHILD]
        with pytest.raises(RunFailed, match="killed"):
            await runtime.response(PARENT, run)
        gate.open()
        for url in (PARENT, CHILD):
            with pytest.raises(EntityKilled):
                await runtime.send(url, "more")
        await runtime.idle()
        assert await notes(runtime, CHILD) == ["first"]


@pytest.mark.parametrize("dbs", [False, True])
async def test_delete_erases_the_tree_and_frees_its_urls(start, gate, dbs):
    async with start() as runtime:
        await runtime.call(PARENT, "old")
        assert await runtime.delete(PARENT, dbs=dbs) == [PARENT, CHILD, *["db:board"] * dbs]
        with pytest.raises(EntityNotFound):
            await runtime.read(CHILD)
        if dbs:
            with pytest.raises(DbNotFound):
                await runtime.read(db("board"))
        await runtime.call(PARENT, "new")
        assert await notes(runtime, CHILD) == ["new"]
        assert not [event async for event in runtime.events(CHILD) if "old" in (event.data or "")]


async def test_a_deleted_child_can_be_spawned_again(start, gate):
    async with start() as runtime:
        await runtime.call(PARENT, "old")
        await runtime.delete(CHILD)
        assert await runtime.call(PARENT, "new") == "completed"
        assert await notes(runtime, CHILD) == ["new"]

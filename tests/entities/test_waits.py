import asyncio
import gc
import weakref

import pytest

from entityrt import RunFailed, WaitTimeout
from tests.parts import ONCE, Gate, Tally, evicted, note, notes, until


async def test_a_parked_wake_holds_no_slot_and_leaves_memory_as_an_idle_entity_does(registry, start):
    contexts, swallowed = [], []

    @registry.define("desk", state=Tally, concurrency=1)
    async def desk(ctx):
        contexts.append(weakref.ref(ctx))
        try:
            note(ctx, await ctx.wait_for("approval") if ctx.wake.payload == "ask" else ctx.wake.payload)
        except Exception as error:
            swallowed.append(error)

    async with start(max_idle=0) as runtime:
        await runtime.send("/desk/a", "ask")
        await runtime.send("/desk/a", "queued")
        await runtime.call("/desk/b", "free")
        await evicted(runtime)
        gc.collect()
        assert ([context() for context in contexts], await notes(runtime, "/desk/a")) == ([None, None], [])
        await runtime.answer("/desk/a", "approval", "yes")
        await runtime.idle()
        assert (await notes(runtime, "/desk/a"), swallowed) == (["yes", "queued"], [])


@pytest.mark.parametrize("order", [("left", "right"), ("right", "left")])
async def test_two_open_questions_each_get_their_own_answer_across_a_restart(registry, start, order):
    @registry.define("desk")
    async def desk(ctx):
        return await asyncio.gather(ctx.wait_for("left"), ctx.wait_for("right"))

    async with start() as runtime:
        run = await runtime.send("/desk/a", None)
        await runtime.idle()
    for name in order:
        async with start() as runtime:
            await runtime.answer("/desk/a", name, name.upper())
            await runtime.idle()
    async with start() as runtime:
        assert await runtime.response("/desk/a", run) == ["LEFT", "RIGHT"]


async def test_a_wait_times_out_on_the_runtimes_clock(registry, start, clock):
    @registry.define("desk")
    async def desk(ctx):
        began = ctx.now()
        with pytest.raises(WaitTimeout, match="approval"):
            await ctx.wait_for("approval", timeout=86400)
        return (ctx.now() - began).days

    async with start(clock=clock) as runtime:
        run = await runtime.send("/desk/a", None)
        await runtime.idle()
        clock.advance(86400)
        assert await runtime.response("/desk/a", run) == 1


async def test_a_childs_response_takes_the_place_of_its_wake(registry, start):
    wakes = []

    @registry.define("child", retry=ONCE)
    async def child(ctx):
        return 10 // ctx.wake.payload

    @registry.define("parent", retry=ONCE)
    async def parent(ctx):
        wakes.append(ctx.wake)
        child = await ctx.spawn("child", "c", initial_message=5, wake="run_finished")
        first = await child.response()
        child.send(0)
        with pytest.raises(RunFailed, match="ZeroDivisionError"):
            await child.response()
        return first, ctx.pending

    async with start() as runtime:
        assert await runtime.call("/parent/p", None) == [2, 0]
        await runtime.idle()
    assert len(set(wakes)) == 1


async def test_a_response_that_a_step_took_is_not_waited_for_again(registry, start):
    @registry.define("child")
    async def child(ctx):
        return ctx.wake.payload

    @registry.define("parent", retry=ONCE)
    async def parent(ctx):
        child = await ctx.spawn("child", "c", initial_message="first", wake="run_finished")
        first = await ctx.step("delegate", child.response)
        child.send("second")
        return first, await child.response()

    async with start() as runtime:
        assert await runtime.call("/parent/p", None) == ["first", "second"]


async def test_an_emit_is_visible_at_once_and_a_cut_off_attempt_is_superseded(registry, start):
    gate = Gate()

    @registry.define("writer")
    async def writer(ctx):
        ctx.emit("progress", "begun")
        await gate.pass_through()

    async with start(grace=0) as runtime:
        await runtime.send("/writer/a", None)
        assert (await until(runtime, "/writer/a", lambda event: event.type == "progress")).value == "begun"
    gate.open()
    async with start() as runtime:
        await runtime.idle()
        assert [event.attempt async for event in runtime.events("/writer/a") if event.type == "progress"] == [1, 2]


async def test_a_wake_parks_inside_a_gather_that_collects_errors(registry, start):
    @registry.define("desk", retry=ONCE)
    async def desk(ctx):
        return await asyncio.gather(ctx.wait_for("approval"), ctx.step("draft", lambda: 1), return_exceptions=True)

    async with start() as runtime:
        run = await runtime.send("/desk/a", None)
        await runtime.idle()
        await runtime.answer("/desk/a", "approval", "yes")
        assert await runtime.response("/desk/a", run) == ["yes", 1]


@pytest.mark.parametrize("where", ["handler", "step", "task group"])
@pytest.mark.parametrize("why", ["parking", "shutdown"])
async def test_a_step_in_a_finally_runs_once_and_only_when_the_work_is_over(registry, start, where, why):
    released, gate = [], Gate()

    @registry.define("desk", state=Tally, retry=ONCE)
    async def desk(ctx):
        async def work():
            try:
                await (ctx.wait_for("approval") if why == "parking" else gate.pass_through())
                note(ctx, "done")
            finally:
                note(ctx, "releasing")
                await ctx.step("release", released.append, "lock")

        if where == "task group":
            async with asyncio.TaskGroup() as group:
                group.create_task(work())
        else:
            await (work() if where == "handler" else ctx.step("work", work))

    async with start(grace=0) as runtime:
        run = await runtime.send("/desk/a", None)
        await (runtime.idle() if why == "parking" else gate.reached())
    assert released == []
    gate.open()
    async with start() as runtime:
        if why == "parking":
            await runtime.answer("/desk/a", "approval", "yes")
        await runtime.response("/desk/a", run)
        assert (await notes(runtime, "/desk/a"), released) == (["done", "releasing"], ["lock"])

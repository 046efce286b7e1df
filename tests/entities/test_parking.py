"""A wake parks only when all its tasks wait, and a parked wake goes on from where it was while it is in memory."""

import asyncio
from contextlib import suppress

import anyio
import pytest

from entityrt import RunFailed, StepFailed, WaitTimeout
from entityrt.engine.view_cache import ViewCache
from entityrt.entities.model.options import Retry
from entityrt.testing import TestRuntime
from tests.parts import ONCE, Gate, Tally, evicted, note, notes, until

LONGER_THAN_PARKING_TAKES = 0.15


async def nothing():
    pass


@pytest.mark.parametrize("style", ["gather", "background task", "inside a step"])
async def test_a_branch_that_still_works_is_not_stopped_by_one_that_waits(registry, start, style):
    mailed = []

    @registry.define("order")
    async def order(ctx):
        async def mail_soon():
            await asyncio.sleep(LONGER_THAN_PARKING_TAKES)
            await ctx.step("mail", lambda: mailed.append(1))

        async def both():
            if style != "background task":
                return (await asyncio.gather(ctx.wait_for("approval"), mail_soon()))[0]
            mailing = asyncio.create_task(mail_soon())
            answer = await ctx.wait_for("approval")
            await mailing
            return answer

        return await (ctx.step("both", both) if style == "inside a step" else both())

    async with start(max_idle=0) as runtime:
        run = await runtime.send("/order/1")
        await evicted(runtime)
        assert mailed == [1]
        await runtime.answer("/order/1", "approval", "yes")
        assert (await runtime.response("/order/1", run), mailed) == ("yes", [1])


@pytest.mark.parametrize("style", ["asyncio", "wait_for", "anyio"])
async def test_a_timeout_around_a_wait_fires_though_idle_entities_are_evicted(registry, start, style):
    @registry.define("order")
    async def order(ctx):
        with suppress(TimeoutError):
            if style == "asyncio":
                async with asyncio.timeout(LONGER_THAN_PARKING_TAKES):
                    await ctx.wait_for("approval")
            elif style == "wait_for":
                await asyncio.wait_for(ctx.wait_for("approval"), LONGER_THAN_PARKING_TAKES)
            else:
                with anyio.fail_after(LONGER_THAN_PARKING_TAKES):
                    await ctx.wait_for("approval")
        return await ctx.wait_for("next")

    async with start(max_idle=0) as runtime:
        run = await runtime.send("/order/1")
        await until(runtime, "/order/1", lambda event: (event.value or {}).get("name") == "next")
        await evicted(runtime)
        await runtime.answer("/order/1", "next", "went on")
        assert await runtime.response("/order/1", run) == "went on"


async def test_a_wake_with_a_long_timeout_around_a_wait_is_idle_and_can_be_answered(registry, start):
    @registry.define("order")
    async def order(ctx):
        async with asyncio.timeout(3600):
            return await ctx.wait_for("approval")

    async with start() as runtime:
        run = await runtime.send("/order/1")
        await runtime.idle()
        await runtime.answer("/order/1", "approval", "yes")
        assert await runtime.response("/order/1", run) == "yes"


async def test_a_wake_that_parks_again_and_again_runs_from_the_top_once(registry):
    tops = []

    @registry.define("poller")
    async def poller(ctx):
        tops.append(1)
        for _ in range(5):
            await ctx.step("poll", nothing)
            await ctx.sleep(60)

    async with TestRuntime(registry) as runtime:
        began = runtime.now
        await runtime.call("/poller/a")
        assert (tops, (runtime.now - began).seconds) == ([1], 300)


@pytest.mark.parametrize("limited", ["handler", "step"])
async def test_time_spent_parked_does_not_count_toward_a_timeout(registry, start, limited):
    @registry.define("desk", retry=ONCE, timeout=1 if limited == "handler" else None)
    async def desk(ctx):
        return await ctx.step("ask", ctx.wait_for, "approval", timeout=1 if limited == "step" else None)

    async with start() as runtime:
        run = await runtime.send("/desk/a")
        await runtime.idle()
        runner = runtime.engine.scheduler.actor("/desk/a").execution.runner
        assert [scope.tasks._timer for scope in runner.root.walk()] == [None, None]
        await runtime.answer("/desk/a", "approval", "yes")
        assert await runtime.response("/desk/a", run) == "yes"


async def test_a_parked_wake_starts_no_step_while_its_entity_is_paused(registry, start):
    paid = []

    @registry.define("desk")
    async def desk(ctx):
        await ctx.wait_for("approval")
        await ctx.step("pay", paid.append, 1)

    async with start() as runtime:
        run = await runtime.send("/desk/a")
        await runtime.idle()
        await runtime.pause("/desk/a")
        await runtime.answer("/desk/a", "approval")
        await runtime.idle()
        assert paid == []
        await runtime.resume("/desk/a")
        await runtime.response("/desk/a", run)
    assert paid == [1]


async def test_cancelling_a_parked_wake_unwinds_it_and_frees_the_entity(registry, start):
    unwound = []

    @registry.define("desk")
    async def desk(ctx):
        try:
            return await ctx.wait_for("approval") if ctx.wake.payload == "ask" else "free"
        finally:
            unwound.append(ctx.wake.payload)

    async with start() as runtime:
        run = await runtime.send("/desk/a", "ask")
        await runtime.idle()
        await runtime.cancel("/desk/a", run)
        assert await runtime.call("/desk/a", "next") == "free"
        with pytest.raises(RunFailed, match="cancelled"):
            await runtime.response("/desk/a", run)
    assert unwound == ["ask", "next"]


async def test_a_parked_wake_that_goes_on_by_itself_is_due_after_a_crash(registry, start):
    released, gate = anyio.Event(), Gate()

    @registry.define("desk")
    async def desk(ctx):
        async def work():
            await released.wait()
            await ctx.step("work", gate.pass_through)

        await asyncio.gather(ctx.wait_for("approval"), work())

    async with start(grace=0) as runtime:
        await runtime.send("/desk/a")
        await runtime.idle()
        released.set()
        await gate.reached()
        await until(runtime, "/desk/a", lambda event: (event.value or {}).get("step") == "/work#0")
        assert await runtime.node.store.next_due(["desk"]) is not None


async def test_a_steps_pause_before_a_retry_holds_no_slot_and_outlasts_a_restart(registry, start, clock):
    attempts = []

    async def flaky():
        attempts.append(clock.now())
        raise ConnectionError

    @registry.define("job", concurrency=1)
    async def job(ctx):
        if ctx.wake.payload == "flaky":
            with suppress(StepFailed):
                await ctx.step("flaky", flaky, retry=Retry(attempts=2, backoff=60))
        return "done"

    async with start(clock=clock, grace=0) as runtime:
        run = await runtime.send("/job/a", "flaky")
        await until(runtime, "/job/a", lambda event: "retry_at" in (event.value or ()))
        assert await runtime.call("/job/b") == "done"
    async with start(clock=clock) as runtime:
        assert await runtime.call("/job/b") == "done"
        clock.advance(60)
        assert await runtime.response("/job/a", run) == "done"
    assert attempts == [clock.now() - 60, clock.now()]


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["gather", "steps between spawns"])
async def test_the_streams_that_a_parent_refreshes_grow_only_with_its_children(registry, start, monkeypatch, shape):
    refreshed, latest = [], ViewCache.latest
    monkeypatch.setattr(ViewCache, "latest", lambda *args: refreshed.append(len(args[1])) or latest(*args))

    @registry.define("child", state=Tally)
    async def child(ctx):
        note(ctx, ctx.wake.payload)

    @registry.define("parent", retry=ONCE)
    async def parent(ctx):
        children = []
        for number in range(120):
            children.append(await ctx.spawn("child", str(number), initial_message=number))
            if shape != "gather":
                await ctx.step("between", nothing)
        await asyncio.gather(*(each.response() for each in children))
        return [each.state.notes.get(0)["value"] for each in children]

    async with start() as runtime:
        assert await runtime.call("/parent/a") == list(range(120))
        assert sum(refreshed) < 120 * 55
        assert (await runtime.replay("/parent/a")).matches


async def test_a_parent_that_waits_for_many_children_is_resumed_by_any_after_a_restart(registry, start):
    @registry.define("child")
    async def child(ctx):
        return await ctx.wait_for("go") if ctx.wake.payload == 0 else await ctx.sleep(3600)

    @registry.define("parent", state=Tally)
    async def parent(ctx):
        async def hear(child):
            with suppress(WaitTimeout):
                note(ctx, await child.response())
                await ctx.commit()

        await asyncio.gather(*[hear(await ctx.spawn("child", str(n), initial_message=n)) for n in range(70)])

    async with start() as runtime:
        await runtime.send("/parent/a")
        await runtime.idle()
    async with start() as runtime:
        await runtime.answer("/parent/a/child/0", "go", "first")
        await runtime.idle()
        assert await notes(runtime, "/parent/a") == ["first"]


async def test_a_waits_own_deadline_on_the_real_clock_does_not_keep_the_wake_in_memory(registry, start):
    @registry.define("sleeper")
    async def sleeper(ctx):
        await ctx.sleep(3600)

    async with start() as runtime:
        await runtime.send("/sleeper/a")
        parked = await until(runtime, "/sleeper/a", lambda event: "waits" in (event.value or ()))
    assert [list(wait) for wait in parked.value["waits"]] == [["deadline"]]

"""`retry(resume=True)` goes on from where a run failed, and repeats nothing that had finished."""

import asyncio
from datetime import timedelta

import pytest

from entityrt import ChildFinished, Fatal, HistoryGone, Message, RunFailed, RunNotFound, Runtime
from entityrt.testing import TestRuntime
from tests.engine.test_holding import ORDER, Shop
from tests.parts import ONCE, Tally, note, notes


@pytest.fixture
def shop():
    return Shop()


async def failed(runtime, run, url=ORDER):
    with pytest.raises(RunFailed):
        await runtime.response(url, run, timeout=10)
    return run


async def resumed(runtime, run, url=ORDER):
    response = await runtime.response(url, await runtime.retry(url, run, resume=True), timeout=10)
    await runtime.idle()
    assert not (await runtime.check()).problems
    return response


async def assert_replays(runtime, url=ORDER):
    report = await runtime.replay(url, tree=True)
    assert report.matches, str(report)
    assert not report.not_replayable
    assert [wake.number for wake in report.wakes if wake.entity == url] == [
        wake.number async for wake in runtime.history.wakes(url)
    ]


async def answer(runtime):
    await runtime.idle()
    (question,) = await runtime.node.store.questions()
    await runtime.answer(question.stream, question.key, True)


def names(shop):
    return [name for name, _ in shop.calls]


async def test_steps_answers_and_ids_are_kept_though_other_runs_came_between(shop, registry, start):
    @registry.define("order", state=Tally, retry=ONCE)
    async def order(ctx):
        note(ctx, ctx.wake.payload)
        if ctx.wake.payload == "other":
            return None
        id = str(ctx.uuid())
        await ctx.step("pay", shop.calls.append, ("pay", id))
        await ctx.question("Ship it?")
        await shop.step(ctx, "ship")
        note(ctx, "shipped")
        return id, ctx.run_id, ctx.wake.id

    shop.broken.add("ship")
    async with start() as runtime:
        run = await runtime.send(ORDER, "tea")
        await answer(runtime)
        await failed(runtime, run)
        await runtime.call(ORDER, "other")
        await failed(runtime, await runtime.retry(ORDER, run, resume=True))
        await runtime.call(ORDER, "other")
        assert [failure.retried for failure in await runtime.history.failures()] == [False, True]
    shop.broken.clear()
    async with start() as runtime:
        assert set(await asyncio.gather(*(runtime.retry(ORDER, run, resume=True) for _ in range(3)))) == {run}
        assert await resumed(runtime, run) == [*shop.keys("pay"), run, run]
        assert await runtime.retry(ORDER, run) == run
        assert await notes(runtime, ORDER) == ["tea", "other", "other", "shipped"]
        await assert_replays(runtime)
        (link,) = (why := await runtime.history.why(ORDER, "notes", 3)).writes[0].chain
        assert (link.number, link.trigger.payload, why.writes[0].origin) == (5, "tea", "outside")
        assert f"resume of run {run}" in link.trigger.summary
    assert names(shop) == ["pay", "ship", "ship", "ship"]
    assert len(set(shop.keys("ship"))) == 1


async def test_a_run_that_failed_before_any_step_sees_the_present(shop, registry, start):
    @registry.define("order", state=Tally, retry=ONCE)
    async def order(ctx):
        if ctx.wake.payload in shop.broken:
            raise Fatal("Not yet.")
        note(ctx, ctx.wake.payload)
        await shop.step(ctx, "pay")

    shop.broken.add("tea")
    async with start() as runtime:
        run = await failed(runtime, await runtime.send(ORDER, "tea"))
        await runtime.call(ORDER, "other")
        shop.broken.clear()
        await resumed(runtime, run)
        assert await notes(runtime, ORDER) == ["other", "tea"]
        assert (await runtime.replay(ORDER, wake=3)).matches


async def test_the_answer_that_met_diverging_code_is_kept(shop, location):
    old = shop.app("pay", "?", "ship")
    async with Runtime(old, location) as runtime:
        run = await runtime.send(ORDER, 1)
        await runtime.idle()
    async with Runtime(shop.app("audit", "pay", "?", "ship"), location) as runtime:
        await answer(runtime)
        await failed(runtime, run)
    async with Runtime(old, location) as runtime:
        assert await resumed(runtime, run) == 1
    assert names(shop) == ["pay", "ship"]


@pytest.fixture
def courier(registry, shop):
    @registry.define("courier", retry=ONCE)
    async def courier(ctx):
        id = ctx.wake.payload
        await shop.step(ctx, f"load {id}")
        if id == "slow":
            await ctx.question("Go?")
        return await shop.step(ctx, f"drive {id}")


@pytest.mark.parametrize("style", ["reports", "responses", "in a step", "calls"])
async def test_failed_and_cancelled_children_go_on_and_finished_ones_do_not(shop, registry, start, courier, style):
    ids = ["quick", "slow", "broken"]

    async def gather(ctx):
        if style == "calls":
            return await asyncio.gather(*(ctx.call(f"/courier/{id}", id) for id in ids))
        children = [await ctx.spawn("courier", id, initial_message=id) for id in ids]
        return await asyncio.gather(*(child.response() for child in children))

    @registry.define("depot", state=Tally, retry=ONCE)
    async def depot(ctx):
        if style != "reports":
            return await (ctx.step("all", gather, ctx) if style == "in a step" else gather(ctx))
        if isinstance(ctx.wake, Message):
            for id in ids:
                await ctx.spawn("courier", id, initial_message=id, wake="run_finished")
        elif ctx.wake.status != "completed":
            raise Fatal(ctx.wake.error)
        else:
            note(ctx, ctx.wake.response)
        return [row["value"] for row in ctx.state.notes]

    @registry.define("order", retry=ONCE)
    async def order(ctx):
        await shop.step(ctx, "pay")
        return await (await ctx.spawn("depot", "d", initial_message="go")).response()

    shop.broken.add("drive broken")
    async with start() as runtime:
        run = await failed(runtime, await runtime.send(ORDER))
    async with start() as runtime:
        await failed(runtime, await runtime.retry(ORDER, run, resume=True))
        shop.broken.clear()
        await runtime.retry(ORDER, run, resume=True)
        await answer(runtime)
        assert sorted(await resumed(runtime, run)) == sorted(f"drive {id}" for id in ids)
        await assert_replays(runtime)
        await assert_replays(runtime, f"{ORDER}/depot/d")
    assert len(set(shop.calls)) == 7
    assert [names(shop).count(name) for name in ("pay", "load broken", "drive slow", "drive broken")] == [1, 1, 1, 3]


async def test_a_later_wake_goes_on_and_a_report_that_came_meanwhile_is_not_lost(shop, registry, start, courier):
    @registry.define("order", retry=ONCE)
    async def order(ctx):
        if not isinstance(ctx.wake, ChildFinished):
            await ctx.spawn("courier", "a", initial_message="a", wake="run_finished")
            return None
        child = await ctx.spawn("courier", "b", initial_message="b")
        await shop.step(ctx, "bill")
        return ctx.wake.response, await child.response(), ctx.pending

    shop.broken.add("bill")
    async with start() as runtime:
        run = await failed(runtime, await runtime.send(ORDER))
        await runtime.idle()
        shop.broken.clear()
        assert await resumed(runtime, run) == ["drive a", "drive b", 0]
        await assert_replays(runtime)
    assert sorted(names(shop)) == ["bill", "bill", "drive a", "drive b", "load a", "load b"]


async def test_a_childs_failure_that_was_handled_stands(shop, registry, start, courier):
    @registry.define("order", retry=ONCE)
    async def order(ctx):
        try:
            return await (await ctx.spawn("courier", "a", initial_message="a")).response()
        except RunFailed:
            await shop.step(ctx, "refund")
        return await shop.step(ctx, "apologise")

    shop.broken |= {"drive a", "apologise"}
    async with start() as runtime:
        run = await failed(runtime, await runtime.send(ORDER))
        shop.broken.clear()
        assert await resumed(runtime, run) == "apologise"
    assert names(shop) == ["load a", "drive a", "refund", "apologise", "apologise"]


async def test_a_received_message_is_not_taken_again_and_its_run_goes_on_too(shop, registry, start):
    @registry.define("order", retry=ONCE)
    async def order(ctx):
        address = await ctx.receive("address")
        return address.payload, await shop.step(ctx, "ship")

    shop.broken.add("ship")
    async with start() as runtime:
        run = await runtime.send(ORDER)
        joined = await failed(runtime, await runtime.send(ORDER, "Elm St", type="address"))
        shop.broken.clear()
        assert await resumed(runtime, joined) == ["Elm St", "ship"]
        assert [await runtime.response(ORDER, each) for each in (run, joined)] == [["Elm St", "ship"]] * 2


@pytest.mark.parametrize("stage", ["queued", "parked", "between wakes", "before it went on"])
async def test_a_cancelled_run_goes_on(shop, registry, start, courier, stage):
    @registry.define("order")
    async def order(ctx):
        if isinstance(ctx.wake, ChildFinished):
            return ctx.wake.response
        child = await ctx.spawn("courier", "c", initial_message="slow", wake="run_finished")
        return None if stage == "between wakes" else await child.response()

    async with start() as runtime:
        run = await runtime.send(ORDER, after=60 if stage == "queued" else None)
        await runtime.idle()
        await runtime.cancel(ORDER, run)
        await failed(runtime, run)
        if stage == "before it went on":
            await runtime.pause(ORDER)
            await runtime.cancel(ORDER, await runtime.retry(ORDER, run, resume=True))
            await failed(runtime, run)
            await runtime.resume(ORDER)
        await runtime.retry(ORDER, run, resume=True)
        await answer(runtime)
        assert await resumed(runtime, run) == "drive slow"
        await assert_replays(runtime)
    assert names(shop) == ["load slow", "drive slow"]


async def test_a_wait_that_timed_out_gets_its_time_again(shop, registry):
    @registry.define("order", retry=ONCE)
    async def order(ctx):
        await shop.step(ctx, "pay")
        return await ctx.question("Ship it?", timeout=60)

    async with TestRuntime(registry) as runtime:
        run = await failed(runtime, await runtime.send(ORDER))
        await runtime.retry(ORDER, run, resume=True)
        await answer(runtime)
        assert await resumed(runtime, run) is True
        await assert_replays(runtime)


async def test_pruning_keeps_what_a_resumed_wake_needs_and_a_pruned_run_is_refused(shop, location):
    app = shop.app("pay", "ship", "?")
    shop.broken.add("ship")
    async with Runtime(app, location) as runtime:
        old, run = [await failed(runtime, await runtime.send(ORDER, n)) for n in range(2)]
        shop.broken.clear()
        await runtime.retry(ORDER, run, resume=True)
        await runtime.idle()
        assert (await runtime.prune(timedelta(0))).events
        with pytest.raises((HistoryGone, RunNotFound)):
            await runtime.retry(ORDER, old, resume=True)
    async with Runtime(app, location) as runtime:
        await answer(runtime)
        assert await resumed(runtime, run) == 1
    assert names(shop).count("pay") == 2


async def test_a_run_that_was_started_from_the_top_is_not_resumed_as_well(shop, location):
    shop.broken.add("ship")
    async with Runtime(shop.app("pay", "ship"), location) as runtime:
        run = await failed(runtime, await runtime.send(ORDER, 1))
        await failed(runtime, await runtime.retry(ORDER, run, resume=True))
        shop.broken.clear()
        again = await runtime.retry(ORDER, run)
        assert again != run
        assert await runtime.retry(ORDER, run, resume=True) == again
        assert await runtime.response(ORDER, again) == 1
    assert names(shop).count("pay") == 2

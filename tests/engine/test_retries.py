"""A retried run starts again the children that the failed run spawned, and no others."""

import pytest

from entityrt import ChildFinished, Fatal, RunFailed, Spawned
from tests.parts import Gate

ORDER = "/order/1"


@pytest.fixture
def broken():
    """The ids of the couriers that fail."""
    return set()


@pytest.fixture
def calls(registry, broken):
    """Defines a courier, and a depot that passes its work on to one. Lists the id of each courier as it runs."""
    calls = []

    @registry.define("courier")
    async def courier(ctx):
        calls.append(id := ctx.entity_url.rpartition("/")[2])
        if id in broken:
            raise Fatal("No van.")
        return id

    @registry.define("depot")
    async def depot(ctx):
        if isinstance(ctx.wake, Spawned):
            return None
        await ctx.spawn("courier", "deep", initial_message="go", wake="run_finished")
        return report(ctx)

    return calls


def report(ctx):
    if not isinstance(ctx.wake, ChildFinished):
        return None
    if ctx.wake.status != "completed":
        raise Fatal(ctx.wake.error)
    return ctx.wake.response


async def failed(runtime, run):
    with pytest.raises(RunFailed):
        await runtime.response(ORDER, run)
    return run


async def retried(runtime, run):
    response = await runtime.response(ORDER, await runtime.retry(ORDER, run))
    await runtime.idle()
    assert (replay := await runtime.replay(ORDER)).matches, str(replay)
    assert not (await runtime.check()).problems
    return response


async def test_children_of_every_wake_run_again_once_though_each_wake_spawns_them(registry, start, calls, broken):
    @registry.define("order")
    async def order(ctx):
        await ctx.spawn("courier", "first", initial_message="go", wake="run_finished")
        if report(ctx):
            await ctx.spawn("courier", "second", wake="run_finished")
        return report(ctx)

    broken.add("second")
    async with start() as runtime:
        run = await failed(runtime, await runtime.send(ORDER))
    broken.clear()
    async with start() as runtime:
        assert await retried(runtime, run) == "second"
        assert await runtime.call(ORDER) is None  # An ordinary run still sends nothing to a child that exists.
    assert calls == ["first", "second", "first", "second"]


async def test_a_retry_of_a_retry_reaches_children_that_only_the_first_run_came_to(registry, start, calls, broken):
    @registry.define("order")
    async def order(ctx):
        return [await (await ctx.spawn("courier", id, initial_message="go")).response() for id in "abc"]

    async with start() as runtime:
        broken.add("b")
        run = await runtime.send(ORDER)
        await failed(runtime, run)
        broken.add("a")
        run = await failed(runtime, await runtime.retry(ORDER, run))
        broken.clear()
        assert await retried(runtime, run) == ["a", "b", "c"]


@pytest.mark.parametrize("how", ["spawn", "send", "send to an older child"])
async def test_a_grandchild_runs_again(registry, start, calls, broken, how):
    @registry.define("order")
    async def order(ctx):
        depot = await ctx.spawn("depot", "d", initial_message="go" if how == "spawn" else None)
        if ctx.wake.payload == "prepare":
            return None
        if how != "spawn":
            depot.send("go")
        return await depot.response()

    async with start() as runtime:
        if how == "send to an older child":
            await runtime.call(ORDER, "prepare")
        broken.add("deep")
        run = await failed(runtime, await runtime.send(ORDER))
        broken.clear()
        assert await retried(runtime, run) == "deep"
        assert (await runtime.replay(f"{ORDER}/depot/d")).matches


async def test_a_child_that_was_cancelled_with_the_run_runs_again(registry, start):
    gate = Gate()

    @registry.define("slow")
    async def slow(ctx):
        await ctx.step("wait", gate.pass_through)
        return "done"

    @registry.define("order")
    async def order(ctx):
        await ctx.spawn("slow", "s", wake="run_finished")
        return report(ctx)

    async with start() as runtime:
        run = await runtime.send(ORDER)
        await gate.reached()
        await runtime.cancel(ORDER, run)
        await failed(runtime, run)
        gate.open()
        assert await retried(runtime, run) == "done"


async def test_a_child_that_another_run_spawned_meanwhile_is_sent_nothing(registry, start, calls, broken):
    @registry.define("order")
    async def order(ctx):
        if isinstance(ctx.wake, ChildFinished) or ctx.wake.payload == "other":
            await ctx.spawn("courier", "shared", initial_message="go")
            return report(ctx)
        await ctx.spawn("courier", "own", initial_message="go", wake="run_finished")
        return None

    async with start(work=False) as runtime:
        run = await runtime.send(ORDER)
        await runtime.send(ORDER, "other")
    broken.add("own")
    async with start() as runtime:
        await failed(runtime, run)
        broken.clear()
        assert await runtime.response(ORDER, await runtime.retry(ORDER, run)) == "own"
        await runtime.idle()
    assert sorted(calls) == ["own", "own", "shared"]


async def test_a_child_that_was_deleted_since_is_made_anew_and_started_once(registry, start, calls, broken):
    @registry.define("order")
    async def order(ctx):
        await ctx.spawn("courier", "c", initial_message="go", wake="run_finished")
        return report(ctx)

    async with start() as runtime:
        broken.add("c")
        run = await failed(runtime, await runtime.send(ORDER))
        broken.clear()
        await runtime.delete(f"{ORDER}/courier/c")
        assert await runtime.response(ORDER, await runtime.retry(ORDER, run)) == "c"
    assert calls == ["c", "c"]

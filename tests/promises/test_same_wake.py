"""Promise 6: a retry, a conflict and recovery all run the same wake again."""

import asyncio

import anyio
import pytest

from entityrt import RunFailed
from tests.parts import AT_ONCE, SHARED, Gate, Tally, add_one, note, notes, with_shared


async def test_a_retry_has_the_same_clock_ids_and_first_wake_and_repeats_no_effect(registry, start):
    seen = []

    @registry.define("diary", state=Tally)
    async def diary(ctx):
        note(ctx, ctx.wake.payload)

    @registry.define("a", state=Tally, retry=AT_ONCE)
    async def handler(ctx):
        before = (ctx.first_wake, ctx.now(), ctx.uuid(), ctx.random.random(), len(ctx.state.notes))
        note(ctx, "once")
        ctx.send("/diary/a", "once")
        answer = await ctx.step("ask", len, seen)
        seen.append((before, answer, ctx.first_wake, ctx.now(), ctx.uuid()))
        assert len(seen) == 3

    async with start() as runtime:
        await runtime.call("/a/1", None)
        await runtime.idle()
        assert await notes(runtime, "/a/1") == await notes(runtime, "/diary/a") == ["once"]
    assert seen == [seen[0]] * 3


async def test_recovery_sees_shared_rows_as_they_stood(registry, start):
    with_shared(registry, "n")
    gate, seen = Gate(), []

    @registry.define("adder")
    async def adder(ctx):
        (await ctx.observe(SHARED)).totals.update("n", add_one)

    @registry.define("reader")
    async def reader(ctx):
        seen.append((await ctx.observe(SHARED)).totals.get("n").value)
        await ctx.step("wait", gate.pass_through)

    async with start(grace=0) as runtime:
        await runtime.call("/setup/db", None)
        await runtime.send("/reader/a", None)
        await gate.reached()
        await runtime.call("/adder/a", None)
    gate.open()
    async with start() as runtime:
        await runtime.idle()
    assert seen == [0, 0]


async def with_gather(*branches):
    await asyncio.gather(*(branch() for branch in branches))


async def with_a_task_group(*branches):
    async with anyio.create_task_group() as group:
        for branch in branches:
            group.start_soon(branch)


@pytest.mark.parametrize("together", [with_gather, with_a_task_group])
async def test_concurrent_branches_of_same_named_steps_keep_their_own_results_on_a_retry(registry, start, together):
    ran, attempts, fast_is_done = [], [], anyio.Event()

    async def work(name):
        if name == "slow 0":
            await fast_is_done.wait()
        ran.append(name)
        return name

    @registry.define("a", retry=AT_ONCE)
    async def handler(ctx):
        results = {"slow": [], "fast": []}

        async def branch(name):
            for number in range(3):
                results[name].append(await ctx.step("work", work, f"{name} {number}"))
            fast_is_done.set()

        await together(lambda: branch("slow"), lambda: branch("fast"))
        attempts.append(results)
        assert len(attempts) == 2

    async with start() as runtime:
        await runtime.call("/a/1", None)
    assert attempts == [{name: [f"{name} {number}" for number in range(3)] for name in ("slow", "fast")}] * 2
    assert len(ran) == 6


async def test_a_nested_step_that_finished_is_not_repeated_when_its_parent_is_cut_off(registry, start):
    gate, ran = Gate(), []

    @registry.define("a", state=Tally)
    async def handler(ctx):
        async def outer():
            note(ctx, "outer")
            await ctx.step("inner", ran.append, "inner")
            await gate.pass_through()
            return "done"

        return await ctx.step("outer", outer)

    async with start(grace=0) as runtime:
        run = await runtime.send("/a/1", None)
        await gate.reached()
    gate.open()
    async with start() as runtime:
        assert await runtime.response("/a/1", run) == "done"
        assert await notes(runtime, "/a/1") == ["outer"]
    assert ran == ["inner"]


async def recover_with(registry, start, before, after):
    """Cut a wake off after it has written `before`, and let it recover with code that writes `after`."""
    gate, rows = Gate(), [before, after]

    @registry.define("a", state=Tally)
    async def handler(ctx):
        ctx.state.notes.insert(rows.pop(0))
        await ctx.step("wait", gate.pass_through)
        return ctx.state.notes.to_list()

    async with start(grace=0) as runtime:
        run = await runtime.send("/a/1", None)
        await gate.reached()
    gate.open()
    async with start() as runtime:
        return await runtime.response("/a/1", run)


async def test_recovery_that_meets_other_effects_names_both(registry, start):
    with pytest.raises(RunFailed, match=r"ReplayDiverged.*'old'.*'new'"):
        await recover_with(registry, start, {"key": "old"}, {"key": "new"})


async def test_where_only_values_differ_the_record_stands(registry, start):
    assert await recover_with(registry, start, {"key": "k", "at": 1}, {"key": "k", "at": 2}) == [{"key": "k", "at": 1}]


async def test_no_two_wakes_share_ids_though_their_messages_share_an_id(registry, start):
    drawn = []

    @registry.define("node")
    async def node(ctx):
        drawn.extend([ctx.uuid(), ctx.random.random(), ctx.idempotency_key])
        drawn.append(await ctx.step("charge", lambda: ctx.idempotency_key))
        if getattr(ctx.wake, "payload", None) == "delegate":
            await ctx.spawn("node", "child", initial_message="work", wake="run_finished")

    async with start() as runtime:
        for _ in range(2):
            await runtime.call("/node/a", "delegate", idempotency_key="same")
            await runtime.delete("/node/a")
    assert len(set(drawn)) == len(drawn) == 24

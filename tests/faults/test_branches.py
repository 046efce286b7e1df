"""Handlers with several tasks, in the shapes in which the simulation has caught them going wrong."""

import asyncio
from contextlib import suppress

import anyio
import pytest

from entityrt import Fatal, RunFailed, db
from entityrt.entities.wake.runner import WakeRunner
from tests.parts import AT_ONCE, ONCE, SHARED, Gate, Tally, Total, note, notes, with_shared


async def test_a_branch_that_first_opens_a_db_keeps_its_own_result_on_a_retry(registry, start):
    with_shared(registry)
    seen = []

    async def echo(value):
        return value

    @registry.define("fork", retry=AT_ONCE)
    async def fork(ctx):
        async def opens_first():
            await ctx.observe(SHARED)
            return await ctx.step("echo", echo, "opens first")

        seen.append(await asyncio.gather(opens_first(), ctx.step("echo", echo, "calls at once")))
        await ctx.commit()
        if len(seen) == 1:
            raise ConnectionError

    async with start() as runtime:
        await runtime.call("/setup/db")
        await runtime.call("/fork/a")
    assert seen == [["opens first", "calls at once"]] * 2


async def test_a_branch_does_not_run_ahead_of_the_record_into_the_same_conflict_for_ever(registry, start):
    with_shared(registry, "n")

    @registry.define("fork")
    async def fork(ctx):
        def add(shared):
            shared.totals.upsert(Total(key="n", value=shared.totals.get("n").value + 1))

        async def atomically():
            shared = await ctx.observe(SHARED)
            await ctx.atomic(lambda: add(shared))

        async def optimistically():
            add(await ctx.observe(SHARED))

        await asyncio.gather(optimistically(), atomically(), optimistically())

    async with start() as runtime:
        await runtime.call("/setup/db")
        await runtime.call("/fork/a", timeout=60)
        assert (await runtime.read(db(SHARED.id, Tally))).totals.get("n").value == 3


async def test_an_answer_that_comes_just_as_the_wake_parks_is_not_lost(registry, start, monkeypatch):
    wakes = []

    @registry.define("asker")
    async def asker(ctx):
        return await ctx.wait_for("word")

    park = WakeRunner._park
    monkeypatch.setattr(WakeRunner, "_park", lambda wake, *_: wakes.append(wake))
    async with start() as runtime:
        run = await runtime.send("/asker/a")
        while not wakes:
            await anyio.sleep(0.01)
        with runtime.engine.services.tails.following("/asker/a", lambda: park(wakes[0], 0)):
            await runtime.answer("/asker/a", "word", "heard")
        assert await runtime.response("/asker/a", run, timeout=60) == "heard"


async def test_a_step_that_a_failed_handler_left_behind_commits_nothing_after_the_wake(registry, start):
    @registry.define("fork", state=Tally)
    async def fork(ctx):
        async def leaf():
            note(ctx, "late")

        async def trunk():
            async with asyncio.TaskGroup() as group:
                for _ in range(20):
                    group.create_task(ctx.step("leaf", leaf))
                gate.open()

        if ctx.wake.payload == "fail":
            left_behind.append(asyncio.ensure_future(ctx.step("trunk", trunk)))
            await gate.pass_through()
            return ctx.wake.payload
        return await ctx.step("next", lambda: "next")

    gate, left_behind = Gate(), []
    async with start() as runtime:
        await runtime.call("/fork/a", "fail")
        assert await runtime.call("/fork/a", "go on", timeout=60) == "next"
        assert await notes(runtime, "/fork/a") == []


async def test_a_handler_that_caught_a_task_groups_failure_can_still_park_and_time_out(registry, start):
    async def fail():
        await asyncio.sleep(0)
        raise Fatal

    async def group(ctx):
        with suppress(ExceptionGroup):
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(fail())
        return await (ctx.wait_for("word") if ctx.wake.payload == "park" else anyio.sleep_forever())

    registry.define("patient")(group)
    registry.define("hurried", retry=ONCE, timeout=0.05)(group)
    async with start() as runtime:
        run = await runtime.send("/patient/a", "park")
        await runtime.idle()
        await runtime.answer("/patient/a", "word", "heard")
        assert await runtime.response("/patient/a", run, timeout=60) == "heard"
        with pytest.raises(RunFailed, match="passed its timeout"):
            await runtime.call("/hurried/a", "hang", timeout=60)

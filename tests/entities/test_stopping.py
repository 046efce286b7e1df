"""Code that is stopped can clean up and commits nothing, and no context variable outlives the code that set it."""

import asyncio
import contextvars
from contextlib import suppress

import anyio
import pytest

from entityrt import Retry, RunFailed, StepFailed
from tests.parts import AT_ONCE, ONCE, Gate, Tally, add_one, note, notes


async def echo(value):
    return value


@pytest.mark.parametrize("where", ["handler", "step", "step in an anyio group"])
@pytest.mark.parametrize("why", ["cancel", "kill", "timeout", "shutdown"])
async def test_stopped_code_can_await_its_clean_up(registry, start, where, why):
    gate, tidied = Gate(), []

    async def query():
        try:
            await gate.pass_through()
        finally:
            await asyncio.sleep(0.001)
            tidied.append(1)

    @registry.define("job", retry=ONCE, timeout=0.5 if why == "timeout" else None)
    async def job(ctx):
        if where != "step in an anyio group":
            return await (query() if where == "handler" else ctx.step("query", query))
        async with anyio.create_task_group() as group:
            group.start_soon(ctx.step, "query", query)
        return None

    async with start(grace=0) as runtime:
        run = await runtime.send("/job/a")
        await gate.reached()
        if why in ("cancel", "kill"):
            await getattr(runtime, why)("/job/a")
        if why != "shutdown":
            with pytest.raises(RunFailed):
                await runtime.response("/job/a", run)
    assert tidied == [1]


async def test_a_steps_next_attempt_begins_after_the_clean_up_of_one_that_timed_out(registry, start):
    free, uses = ["connection"], []

    async def query():
        uses.append(connection := free.pop())
        try:
            await asyncio.sleep(3600 if len(uses) == 1 else 0)
        finally:
            await asyncio.sleep(0.001)
            free.append(connection)

    @registry.define("job", retry=ONCE)
    async def job(ctx):
        await ctx.step("query", query, timeout=0.3, retry=Retry(attempts=5, backoff=0))

    async with start() as runtime:
        await runtime.call("/job/a")
    assert free == ["connection"]


@pytest.mark.parametrize("where", ["handler", "step"])
async def test_code_that_will_not_stop_is_left_behind_and_commits_nothing(registry, start, monkeypatch, where):
    monkeypatch.setattr("entityrt.entities.wake.tasks.LONGEST_CLEAN_UP", 0.01)
    gate, ended, later = Gate(), anyio.Event(), []

    @registry.define("job", state=Tally)
    async def job(ctx):
        async def stubborn():
            while True:
                with suppress(asyncio.CancelledError):
                    await gate.pass_through()
                    break
            try:
                note(ctx, "late")
                await ctx.step("later", later.append, 1)
            finally:
                ended.set()

        if ctx.wake.payload == "hang":
            await (stubborn() if where == "handler" else ctx.step("stubborn", stubborn))
        return "free"

    async with start() as runtime:
        run = await runtime.send("/job/a", "hang")
        await gate.reached()
        await runtime.cancel("/job/a", run)
        assert await runtime.call("/job/a") == "free"
        gate.open()
        await ended.wait()
        assert (await notes(runtime, "/job/a"), later) == ([], [])


@pytest.mark.parametrize("limited", ["handler", "step"])
async def test_a_step_in_a_finally_is_not_recorded_when_a_timeout_stops_the_code(registry, start, limited):
    attempts, released = [], []

    @registry.define("job", retry=AT_ONCE, timeout=0.5 if limited == "handler" else None)
    async def job(ctx):
        async def work():
            try:
                await ctx.step("lock", echo, 1)
                attempts.append(1)
                if len(attempts) == 1:
                    await anyio.sleep_forever()
                return await ctx.step("use", echo, "used")
            finally:
                await ctx.step("release", released.append, 1)

        return await (work() if limited == "handler" else ctx.step("work", work, timeout=0.5))

    async with start() as runtime:
        assert await runtime.call("/job/a") == "used"
    assert released == [1]


async def test_a_step_in_a_finally_does_not_diverge_after_a_siblings_failure_cancelled_its_branch(registry, start):
    gate, failures = Gate(), [ConnectionError()]

    async def flaky():
        await gate.reached()
        if failures:
            raise failures.pop()
        gate.open()

    @registry.define("job", retry=AT_ONCE)
    async def job(ctx):
        async def branch():
            try:
                await ctx.step("slow", gate.pass_through)
                await ctx.step("then", echo, 1)
            finally:
                await ctx.step("release", echo, 1)

        async with asyncio.TaskGroup() as group:
            group.create_task(branch())
            group.create_task(ctx.step("flaky", flaky))
        return "done"

    async with start() as runtime:
        assert await runtime.call("/job/a") == "done"


async def test_a_context_variable_reaches_inward_and_passes_to_no_other_wake_attempt_or_caller(registry, start):
    user, seen = contextvars.ContextVar("user", default="nobody"), []

    async def body():
        seen.append(("step", user.get()))
        user.set("set by a step")
        raise ConnectionError

    @registry.define("desk", retry=Retry(attempts=2, backoff=0))
    async def desk(ctx):
        seen.append(("handler", user.get()))
        user.set(ctx.wake.payload)
        with suppress(StepFailed):
            await ctx.step("body", body, retry=Retry(attempts=2, backoff=0))
        await ctx.atomic(lambda: user.set("set by an atomic") and None)
        assert user.get() == ctx.wake.payload
        assert len(seen) > 3  # The first attempt fails.

    user.set("caller")
    async with start() as runtime:
        await asyncio.gather(runtime.call("/desk/a", "ann"), runtime.call("/desk/a", "bob"))
    handler = [("handler", "nobody")]
    assert seen == [*handler, *[("step", "ann")] * 2, *handler, *handler, *[("step", "bob")] * 2]


async def test_the_event_loops_own_task_factory_is_used_and_put_back(registry, start):
    made, loop = [], asyncio.get_running_loop()

    def factory(loop, coroutine, **options):
        made.append(coroutine.__qualname__)
        return asyncio.Task(coroutine, loop=loop, **options)

    @registry.define("job")
    async def job(ctx):
        return await asyncio.create_task(echo(1))

    loop.set_task_factory(factory)
    try:
        async with start() as runtime:
            await runtime.call("/job/a")
            assert (loop.get_task_factory(), "echo" in made) == (factory, True)
    finally:
        loop.set_task_factory(None)


@pytest.mark.parametrize("library", ["asyncio", "anyio"])
async def test_a_step_that_the_handlers_own_timeout_cancelled_runs_again_in_the_next_attempt(registry, start, library):
    bodies = []

    async def slow_at_first():
        bodies.append("slow")
        await asyncio.sleep(3600 if len(bodies) == 1 else 0)

    @registry.define("job", retry=AT_ONCE)
    async def job(ctx):
        await ctx.commit()
        limit = 3600 if bodies else 0.2
        try:
            if library == "asyncio":
                async with asyncio.timeout(limit):
                    await ctx.step("slow", slow_at_first)
            else:
                with anyio.fail_after(limit):
                    await ctx.step("slow", slow_at_first)
            return await ctx.step("then", echo, "done")
        finally:
            await ctx.step("release", lambda: bodies.append("release"))

    async with start() as runtime:
        assert await runtime.call("/job/a") == "done"
    assert bodies.count("release") == 1


async def test_a_step_does_not_get_the_result_of_a_namesake_that_ran_in_the_finally_of_a_failed_attempt(
    registry, start
):
    failures, sent = [ConnectionError()], []

    async def flaky():
        if failures:
            raise failures.pop()

    @registry.define("job", retry=AT_ONCE)
    async def job(ctx):
        try:
            await ctx.step("flaky", flaky)
            await ctx.step("mail", sent.append, "receipt")
        finally:
            await ctx.step("mail", sent.append, "goodbye")

    async with start() as runtime:
        await runtime.call("/job/a")
    assert sent == ["goodbye", "receipt"]


async def test_an_update_that_was_committed_after_a_failure_counts_once_in_the_next_attempt(registry, start):
    failures = [ConnectionError()]

    async def flaky():
        if failures:
            raise failures.pop()

    @registry.define("job", state=Tally, retry=AT_ONCE)
    async def job(ctx):
        ctx.state.totals.insert({"key": "n"})
        try:
            await ctx.step("flaky", flaky)
        finally:
            ctx.state.totals.update("n", add_one)
            ctx.state.totals.update("n", add_one)
            await ctx.commit()
        return ctx.state.totals.get("n").value

    async with start() as runtime:
        assert await runtime.call("/job/a") == 2

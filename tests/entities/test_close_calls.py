"""Things that happen to a wake at the same moment as it commits, or between two of its executions."""

import asyncio

import pytest

from entityrt import Fatal, RunFailed, StepFailed
from entityrt.entities.model.journal import Entry
from entityrt.entities.model.records import Answer, OpenQuestion
from entityrt.testing import VirtualClock
from tests.parts import AT_ONCE, ONCE, Gate, Tally, note

DESK = "/desk/a"


def hold_commits(runtime, monkeypatch):
    """Return a gate at which the runtime's commits wait, after they have been planned."""
    gate, store = Gate(), runtime.node.store
    commit = store.commit

    async def held(*args):
        await gate.pass_through()
        return await commit(*args)

    monkeypatch.setattr(store, "commit", held)
    return gate


async def test_an_answer_that_another_process_stores_just_before_the_timeout_is_taken(
    registry, start, clock, monkeypatch
):
    @registry.define("desk")
    async def desk(ctx):
        return await ctx.question("Sure?", timeout=60)

    async with start(clock=clock) as worker, start(work=False, clock=VirtualClock()) as person:
        run = await worker.send(DESK)
        await worker.idle()
        (question,) = await person.node.store.questions()
        gate = hold_commits(worker, monkeypatch)
        clock.advance(60)
        await gate.reached()
        await person.answer(DESK, question.key, True)
        gate.open()
        assert await worker.response(DESK, run) is True


async def test_a_question_that_is_answered_as_its_run_fails_leaves_nothing_behind(registry, start, monkeypatch):
    failing = asyncio.Event()

    async def fail():
        await failing.wait()
        raise Fatal("no")

    @registry.define("desk")
    async def desk(ctx):
        await asyncio.gather(ctx.question("Sure?"), fail())

    async with start() as worker, start(work=False) as person:
        run = await worker.send(DESK)
        await worker.idle()
        (question,) = await person.node.store.questions()
        gate = hold_commits(worker, monkeypatch)
        failing.set()
        await gate.reached()
        await person.answer(DESK, question.key, True)
        gate.open()
        with pytest.raises(RunFailed, match="Fatal"):
            await worker.response(DESK, run)
        events = [event async for event in worker.events(DESK)]
    for type in (OpenQuestion.TYPE, Answer.TYPE):
        assert [event.op for event in events if event.type == type] == ["insert", "delete"]


async def test_a_wake_that_failed_before_a_slow_branch_came_to_its_step_replays_as_a_match(registry, start):
    is_slow = True

    @registry.define("desk")
    async def desk(ctx):
        async def slow():
            await asyncio.sleep(60 if is_slow else 0)
            await ctx.step("fetch", str, "slow")

        async def failing():
            await ctx.step("fetch", str, "failing")
            raise Fatal("no")

        async with asyncio.TaskGroup() as group:
            group.create_task(slow())
            await failing()

    async with start() as runtime:
        with pytest.raises(RunFailed):
            await runtime.call(DESK)
        is_slow = False
        assert (await runtime.replay(DESK)).differences == []


async def test_a_cancel_that_crosses_an_answer_closes_the_question_once(registry, start, monkeypatch):
    @registry.define("desk")
    async def desk(ctx):
        return await ctx.question("Sure?")

    async with start() as worker:
        run = await worker.send(DESK)
        await worker.idle()
    async with start(work=False) as operator, start(work=False) as person:
        (question,) = await person.questions()
        gate = hold_commits(operator, monkeypatch)
        cancelling = asyncio.create_task(operator.cancel(DESK, run))
        await gate.reached()
        await person.answer(DESK, question.id, True)
        gate.open()
        assert await cancelling == [run]
        ops = [event.op async for event in person.events(DESK) if event.type == OpenQuestion.TYPE]
    assert ops == ["insert", "delete"]


@pytest.mark.parametrize(("reads", "ending"), [(False, "cancelled"), (True, "was deleted, and its history")])
async def test_a_parent_recovers_after_its_child_was_deleted_unless_it_had_read_the_childs_state(
    registry, start, reads, ending
):
    @registry.define("clerk", state=Tally)
    async def clerk(ctx):
        note(ctx, "begun")
        await ctx.wait_for("never")

    @registry.define("desk", retry=ONCE)
    async def desk(ctx):
        child = await ctx.spawn("clerk", "c", initial_message="go")
        await ctx.commit()
        if reads:
            len(child.state.notes)
        await child.response()

    async with start() as runtime:
        run = await runtime.send(DESK)
        await runtime.idle()
    async with start() as runtime:
        await runtime.delete(f"{DESK}/clerk/c")
        with pytest.raises(RunFailed, match=ending):
            await runtime.response(DESK, run)


async def test_of_two_steps_that_start_a_wake_together_only_one_marks_its_beginning(registry, start):
    """That mark is how a replay or a resume knows that none of the journal has been pruned."""

    @registry.define("desk")
    async def desk(ctx):
        await asyncio.gather(ctx.step("a", str), ctx.step("b", str))

    async with start() as runtime:
        await runtime.call(DESK)
        marks = ["began" in event.value async for event in runtime.events(DESK) if event.type == Entry.TYPE]
    assert marks == [True, False, False, False, False]


async def test_a_message_sent_from_a_finally_goes_once_however_often_the_handler_fails(registry, start):
    failures, received = [ConnectionError(), ConnectionError()], []

    async def flaky():
        if failures:
            raise failures.pop()

    @registry.define("clerk")
    async def clerk(ctx):
        received.append(ctx.wake.payload)

    @registry.define("desk", retry=AT_ONCE)
    async def desk(ctx):
        try:
            await ctx.step("flaky", flaky)
        finally:
            ctx.send("/clerk/c", "released")
            await ctx.step("release", str)

    async with start() as runtime:
        await runtime.call(DESK)
        await runtime.idle()
        assert (received, (await runtime.replay(DESK)).differences) == (["released"], [])


async def test_a_resumed_run_does_not_bring_back_a_child_that_it_had_cancelled(registry, start):
    failures = [Fatal("no")]

    @registry.define("clerk")
    async def clerk(ctx):
        await ctx.wait_for("never")

    @registry.define("desk")
    async def desk(ctx):
        child = await ctx.spawn("clerk", "c", initial_message="go")
        await ctx.commit()
        child.cancel()
        with pytest.raises(RunFailed, match="cancelled"):
            await child.response()
        if failures:
            raise failures.pop()
        return "done"

    async with start() as runtime:
        run = await runtime.send(DESK)
        await runtime.idle()
        assert await runtime.response(DESK, await runtime.retry(DESK, run, resume=True), timeout=10) == "done"


async def test_a_write_that_followed_a_forgotten_failure_need_not_come_again_though_another_branch_committed_it(
    registry, start
):
    failures, noted, committed = [ConnectionError()], asyncio.Event(), asyncio.Event()

    async def flaky():
        if failures:
            raise failures.pop()

    async def mark():
        committed.set()

    @registry.define("job", state=Tally, retry=AT_ONCE)
    async def job(ctx):
        async def failing():
            try:
                await ctx.step("flaky", flaky)
            except StepFailed:
                ctx.state.notes.upsert({"key": "failed"})
                noted.set()
                await committed.wait()
                raise

        async def steady():
            await ctx.step("slow", noted.wait)
            await ctx.step("mark", mark)

        await asyncio.gather(failing(), steady())
        return "done"

    async with start() as runtime:
        assert await runtime.call("/job/a") == "done"
        assert (await runtime.replay("/job/a")).differences == []

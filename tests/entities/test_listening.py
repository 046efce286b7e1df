"""Questions, received messages, calls and races."""

import asyncio
from datetime import date

import pytest
from pydantic import BaseModel, field_validator

from entityrt import Deadlock, EntityNotFound, Fatal, InvalidValue, QuestionClosed, RunFailed, WaitTimeout
from entityrt.testing import TestRuntime
from tests.parts import ONCE, Gate, Tally, note, notes

DESK = "/desk/a"


async def open_ids(runtime):
    await runtime.idle()
    return [row.key for row in await runtime.node.store.questions()]


async def assert_sound(runtime, url=DESK):
    await runtime.idle()
    assert (await runtime.replay(url)).differences == []
    assert (await runtime.check()).ok


class Booking(BaseModel):
    day: date
    seats: int

    @field_validator("seats")
    @classmethod
    def is_even(cls, seats):
        assert seats % 2 == 0
        return seats


async def test_a_question_takes_one_answer_that_fits(registry, start):
    @registry.define("desk")
    async def desk(ctx):
        booking = await ctx.question("When?", data={"for": "ada"}, answer=Booking)
        return booking.day.year, await ctx.question("Sure?")

    async with start() as runtime:
        run = await runtime.send(DESK)
        (first,) = await open_ids(runtime)
        for wrong, field in [({"day": "soon", "seats": 2}, "day"), ({"day": "2031-01-01", "seats": 3}, "seats")]:
            with pytest.raises(InvalidValue, match=field):
                await runtime.answer(DESK, first, wrong)
        booking = Booking(day=date(2031, 1, 1), seats=2)
        answers = await asyncio.gather(*(runtime.answer(DESK, first, booking) for _ in "ab"), return_exceptions=True)
        assert sorted(type(answer).__name__ for answer in answers) == ["NoneType", "QuestionClosed"]
        (second,) = await open_ids(runtime)
    async with start() as runtime:
        assert await open_ids(runtime) == [second] != [first]
        await runtime.answer(DESK, second, False, by="ada")
        assert await runtime.response(DESK, run) == [2031, False]
        await assert_sound(runtime)


async def test_an_answer_that_only_the_asking_code_can_refuse_opens_the_question_again(registry, start):
    @registry.define("desk", retry=ONCE)
    async def desk(ctx):
        return (await ctx.question("When?", answer=Booking)).seats

    async with start() as runtime, start(work=False) as operator:
        run = await runtime.send(DESK)
        (id,) = await open_ids(runtime)
        await operator.answer(DESK, id, {"day": "2031-01-01", "seats": 3})
        assert await open_ids(runtime) == [id]
        await operator.answer(DESK, id, {"day": "2031-01-01", "seats": 4})
        assert await runtime.response(DESK, run) == 4


@pytest.mark.parametrize("how", ["timeout", "cancel", "kill", "failure"])
async def test_a_question_closes_with_its_wait(registry, how):
    @registry.define("desk", retry=ONCE)
    async def desk(ctx):
        async def fail():
            await ctx.wait_for("fail")
            raise Fatal

        await asyncio.gather(ctx.question("Refund?", timeout=60), fail())

    async with TestRuntime(registry) as runtime:
        await runtime.send(DESK)
        id, _ = await open_ids(runtime)
        orders = {"timeout": (runtime.advance, 60), "failure": (runtime.answer, DESK, "fail")}
        order, *args = orders.get(how) or (getattr(runtime, how), DESK)
        await order(*args)
        assert await open_ids(runtime) == []
        with pytest.raises(QuestionClosed):
            await runtime.answer(DESK, id, True)


@pytest.mark.parametrize("ending", ["completed", "failed"])
async def test_a_received_message_starts_no_wake_and_its_run_ends_with_a_reply_or_with_the_receiver(
    registry, start, ending
):
    wakes = []

    @registry.define("desk", retry=ONCE)
    async def desk(ctx):
        wakes.append(ctx.wake.payload)
        if ctx.wake.payload != "open":
            return "own wake"
        with pytest.raises(WaitTimeout, match="'note'"):
            await ctx.receive("note", timeout=0)
        ctx.reply(message := await ctx.receive("note", "remark"), f"got {message.payload}")
        ctx.reply(message, "a second reply")
        last = await ctx.receive("note")
        if ending == "failed":
            raise Fatal("gave up")
        return last.payload

    async with start(max_idle=0) as runtime:
        run = await runtime.send(DESK, "open")
        other = await runtime.send(DESK, "other", type="unrelated")
        await runtime.idle()
        assert await runtime.call(DESK, 1, type="remark") == "got 1"
        last = await runtime.send(DESK, 2, type="note")
        outcomes = await asyncio.gather(*(runtime.response(DESK, each) for each in (run, last)), return_exceptions=True)
        assert [getattr(each, "error", each) for each in outcomes] == [
            2 if ending == "completed" else "Fatal: gave up"
        ] * 2
        assert await runtime.response(DESK, other) == "own wake"
        assert set(wakes) == {"open", "other"}
        await assert_sound(runtime)


@pytest.fixture
def paid(registry):
    paid = []

    @registry.define("desk", state=Tally, retry=ONCE)
    async def desk(ctx):
        if ctx.wake.type == "cancel":
            return "too late"
        verdict = ctx.question("Refund this order?", data={"amount": 40})
        match await ctx.first(verdict=verdict, stop=ctx.receive("cancel"), late=ctx.sleep(3600)):
            case "verdict", True:
                await ctx.step("refund", paid.append, 40)
                return "paid"
            case "stop", message:
                ctx.reply(message, "Nothing was paid.")
                return "stopped"
            case name, _:
                return name

    return paid


@pytest.mark.parametrize("is_running", [True, False], ids=["running", "stopped"])
@pytest.mark.parametrize(
    ("order", "winner"),
    [
        (["verdict", "stop"], "paid"),
        (["stop", "verdict"], "stopped"),
        (["late", "stop"], "late"),
        (["stop", "late"], "stopped"),
        (["verdict", "late", "stop"], "paid"),
    ],
)
async def test_the_first_in_the_log_wins_and_the_others_take_nothing(start, clock, paid, order, winner, is_running):
    async with start(clock=clock) as runtime:
        run = await runtime.send(DESK, "refund")
        (id,) = await open_ids(runtime)
    async with start(clock=clock, work=is_running) as runtime:
        for event in order:
            clock.advance(3600 if event == "late" else 1)
            if event == "stop":
                stop = await runtime.send(DESK, type="cancel")
            elif event == "verdict":
                await asyncio.gather(runtime.answer(DESK, id, True), return_exceptions=True)
    async with start(clock=clock) as runtime:
        assert (await runtime.response(DESK, run), paid) == (winner, [40] * (winner == "paid"))
        assert await runtime.response(DESK, stop) == ("Nothing was paid." if winner == "stopped" else "too late")
        assert await open_ids(runtime) == []
        await assert_sound(runtime)


async def test_a_message_that_is_waiting_beats_a_quick_step_and_one_that_comes_later_cancels_a_slow_one(
    registry, start
):
    gate, bodies = Gate(), []

    async def work(is_slow):
        bodies.append(is_slow)
        if is_slow:
            await gate.pass_through()

    @registry.define("desk", retry=ONCE)
    async def desk(ctx):
        await ctx.wait_for("go")
        races = [await ctx.first(work=ctx.step("work", work, slow), stop=ctx.receive()) for slow in (False, True)]
        await ctx.wait_for("end")
        return [(name, message.payload) for name, message in races]

    async with start() as runtime:
        run = await runtime.send(DESK)
        await runtime.send(DESK, "early")
        await runtime.answer(DESK, "go")
        await gate.reached()
        await runtime.send(DESK, "late")
        await runtime.idle()
    async with start() as runtime:
        await runtime.answer(DESK, "end")
        assert await runtime.response(DESK, run) == [["stop", "early"], ["stop", "late"]]
        assert bodies.count(True) == 1
        await assert_sound(runtime)


async def test_first_raises_the_error_of_the_winner_and_refuses_what_cannot_be_awaited(registry, start):
    @registry.define("desk", retry=ONCE)
    async def desk(ctx):
        with pytest.raises(WaitTimeout):
            await ctx.first(look=ctx.receive(timeout=0), never=ctx.question("Well?"))
        with pytest.raises(InvalidValue, match="awaitables"):
            await ctx.first(late=60, fine=ctx.sleep(1))
        return "went on"

    async with start() as runtime:
        assert await runtime.call(DESK) == "went on"
        assert await open_ids(runtime) == []


async def test_a_call_gets_the_response_or_the_failure_of_any_entity(registry, start):
    @registry.define("peer", retry=ONCE)
    async def peer(ctx):
        return [10 // ctx.wake.payload, ctx.wake.sender, await ctx.wait_for("go")]

    @registry.define("desk", state=Tally, retry=ONCE)
    async def desk(ctx):
        with pytest.raises(RunFailed, match="ZeroDivisionError"):
            await ctx.call("/peer/p", 0)
        with pytest.raises(EntityNotFound):
            await ctx.call("/peer/p/peer/unborn", 1)
        with pytest.raises(Deadlock):
            await ctx.call(DESK)
        note(ctx, await ctx.call("/peer/p", 5))

    async with start() as runtime:
        run = await runtime.send(DESK)
        await runtime.idle()
    async with start() as runtime:
        await runtime.answer("/peer/p", "go", "yes")
        await runtime.response(DESK, run)
        assert await notes(runtime, DESK) == [[2, DESK, "yes"]]
        await assert_sound(runtime)


async def test_a_send_to_a_child_that_was_never_spawned_raises_at_once(registry, start):
    @registry.define("desk", retry=ONCE)
    async def desk(ctx):
        with pytest.raises(EntityNotFound, match="spawned"):
            ctx.send(f"{DESK}/desk/unborn", 1)
        return "caught"

    async with start() as runtime:
        assert await runtime.call(DESK) == "caught"


async def test_a_message_that_came_after_the_deadline_is_not_received_though_the_wake_was_away(registry, start, clock):
    @registry.define("desk", retry=ONCE)
    async def desk(ctx):
        if ctx.wake.payload == "listen":
            with pytest.raises(WaitTimeout):
                await ctx.receive(timeout=60)
        return ctx.wake.payload

    async with start(clock=clock) as runtime:
        run = await runtime.send(DESK, "listen")
        await runtime.idle()
    async with start(clock=clock, work=False) as runtime:
        clock.advance(120)
        late = await runtime.send(DESK, "late")
    async with start(clock=clock) as runtime:
        assert [await runtime.response(DESK, each) for each in (run, late)] == ["listen", "late"]

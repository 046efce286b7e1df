"""The wall clock is set, forwards and back, under a running runtime."""

import pytest

from entityrt import Retry
from tests.parts import Tally, note, notes, until

DAY = 86_400


@pytest.fixture
async def runtime(registry, start, clock):
    @registry.define("alarm", state=Tally)
    async def alarm(ctx):
        if isinstance(ctx.wake.payload, dict):
            ctx.schedule("ring", "rang", **ctx.wake.payload)
        else:
            note(ctx, ctx.wake.payload)

    @registry.define("flaky", state=Tally, retry=Retry(backoff=0.05))
    async def flaky(ctx):
        attempts.append(ctx.now())
        if len(attempts) == 1:
            raise ConnectionError
        note(ctx, ctx.wake.payload)

    attempts = []
    async with start(clock=clock) as runtime:
        yield runtime


async def test_messages_keep_their_order_and_wait_for_no_clock_that_went_back(runtime, clock):
    for number, jump in enumerate([0, -DAY, 2 * DAY, -400 * DAY]):
        clock.jump_to(clock.now() + jump)
        await runtime.send("/alarm/a", number)
    await runtime.idle()
    assert await notes(runtime, "/alarm/a") == [0, 1, 2, 3]


async def test_a_timer_fires_once_however_often_the_clock_passes_its_time(runtime, clock):
    began = clock.now()
    await runtime.send("/alarm/a", "timer", after=60)
    for time, heard in [(-DAY, []), (59, []), (DAY, ["timer"]), (0, ["timer"]), (DAY, ["timer"])]:
        clock.jump_to(began + time)
        await runtime.idle()
        assert await notes(runtime, "/alarm/a") == heard


@pytest.mark.parametrize("schedule", [{"every": 60}, {"cron": "* * * * *"}])
async def test_a_schedule_catches_up_once_on_a_leap_and_repeats_nothing_after_it(runtime, clock, schedule):
    began = clock.now()
    await runtime.call("/alarm/a", schedule)
    for time, rings in [(DAY, 1), (0, 1), (DAY, 1), (DAY + 60, 2)]:
        clock.jump_to(began + time)
        await runtime.idle()
        assert await notes(runtime, "/alarm/a") == ["rang"] * rings


async def test_a_clock_that_goes_back_does_not_stretch_the_pause_before_a_retry(runtime, clock):
    await runtime.send("/flaky/a", "done")
    await until(runtime, "/flaky/a", lambda event: "retry_at" in (event.data or ""))
    await runtime.engine.wait_until_quiet()
    clock.jump_to(clock.now() - DAY)
    await runtime.idle()
    assert await notes(runtime, "/flaky/a") == ["done"]

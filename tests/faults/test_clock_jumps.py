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


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("schedule", [{"every": 60}, {"cron": "* * * * *"}, {"after": 60}, "send"])
async def test_what_was_set_by_a_wrong_clock_goes_on_once_it_is_put_right(registry, start, clock, schedule, restart):
    @registry.define("bell", state=Tally)
    async def bell(ctx):
        note(ctx, "rang")
        if schedule == "send":
            ctx.send(ctx.entity_url, None, after=60)
        else:
            ctx.schedule("ring", **schedule)

    began = clock.now()

    async def put_right(runtime):
        for seconds in (5, 65, 125, 185):
            clock.jump_to(began + seconds)
            await runtime.idle()
        assert len(await notes(runtime, "/bell/a")) == 2 + 3

    async with start(clock=clock) as runtime:
        await runtime.call("/bell/a")
        clock.jump_to(began + 365 * DAY)
        await runtime.idle()
        if not restart:
            await put_right(runtime)
    if restart:
        clock.jump_to(began)
        async with start(clock=clock) as runtime:
            await put_right(runtime)

"""Code that kills, hangs, blocks, multiplies or floods is stopped or named, and its neighbours go on."""

import signal
import threading

import anyio
import pytest
from structlog.testing import capture_logs

from entityrt import InboxFull, Retry, RunFailed, Runtime
from entityrt.engine import callers, diagnostics
from entityrt.limits import MAX_CHILD_DEPTH, MAX_STRIKES
from tests.faults import victims
from tests.parts import ONCE, Gate, notes

pytestmark = pytest.mark.usefixtures("diary")


async def test_a_message_that_kills_the_process_is_set_aside_and_its_neighbours_are_not(location):
    mail = [("/slow/a", 1), ("/diary/a", "before"), ("/diary/a", "poison"), ("/diary/a", "after"), ("/slow/b", 2)]
    async with Runtime(victims.registry, location, work=False) as runtime:
        runs = [part for url, payload in mail for part in (url, await runtime.send(url, payload))]

    deaths = 0
    while (outcomes := victims.run(victims.outcomes, location, *runs)) == -signal.SIGKILL:
        deaths += 1
        assert deaths <= 2 + MAX_STRIKES
    assert "set aside" in outcomes.pop(2)
    assert outcomes == ["completed"] * 4
    async with Runtime(victims.registry, location) as runtime:
        assert await notes(runtime, "/diary/a") == ["before", "after"]


async def test_a_handler_that_hangs_meets_its_timeout_and_the_entity_goes_on(registry, start):
    attempts = []

    @registry.define("sleeper", timeout=0.02, retry=Retry(attempts=2, backoff=0))
    async def sleeper(ctx):
        attempts.append(ctx.wake.payload)
        while ctx.wake.payload == "hang":
            try:
                await anyio.sleep_forever()
            except Exception:
                continue

    async with start() as runtime:
        with pytest.raises(RunFailed, match=r"/sleeper/a passed its timeout of 0\.02 seconds"):
            await runtime.call("/sleeper/a", "hang")
        await runtime.call("/sleeper/a", "return")
    assert attempts == ["hang", "hang", "return"]


async def test_a_handler_that_blocks_the_event_loop_is_named_while_it_does(registry, start, monkeypatch):
    warned = threading.Event()

    def warn(event, **fields):
        warnings.append({"event": event, **fields})
        warned.set()

    @registry.define("blocker")
    async def blocker(ctx):
        return warned.wait(60)

    warnings = []
    monkeypatch.setattr(diagnostics, "warn", warn)
    async with start() as runtime:
        assert await runtime.call("/blocker/a") is True
    assert "blocking the event loop" in warnings[0]["event"]
    assert warnings[0]["entity"] == "/blocker/a"


async def test_endless_spawning_meets_the_limit_on_depth(registry, start):
    @registry.define("r", retry=ONCE)
    async def rabbit(ctx):
        return await (await ctx.spawn("r", "1", initial_message="breed")).response()

    async with start() as runtime:
        with capture_logs(), pytest.raises(RunFailed, match=f"limit of {MAX_CHILD_DEPTH} levels"):
            await runtime.call("/r/1")
        assert len((await runtime.history.entities()).entities) == 1 + MAX_CHILD_DEPTH


async def test_entities_that_wake_each_other_for_ever_are_shown_and_starve_nobody(registry, start):
    @registry.define("player")
    async def player(ctx):
        ctx.send(ctx.wake.payload, ctx.entity_url)

    async with start(concurrency=2) as runtime:
        await runtime.send("/player/ping", "/player/pong")
        calls = 0
        while not (await runtime.history.entity("/player/ping")).runaway:
            assert await runtime.call("/diary/a") == (calls := calls + 1)
        assert not (await runtime.history.entity("/diary/a")).runaway
        await runtime.kill("/player/ping")
        await runtime.idle()


@pytest.mark.parametrize("held_elsewhere", [False, True])
async def test_a_flooded_inbox_pushes_back_and_takes_more_once_it_has_drained(registry, start, held_elsewhere):
    gate, taken = Gate(), []

    @registry.define("slow")
    async def slow(ctx):
        await gate.pass_through()
        taken.append(ctx.wake.payload)

    async with start(max_inbox=10) as holder, start(max_inbox=10, work=False) as other:
        sender = other if held_elsewhere else holder
        accepted = await flood(sender, "/slow/a", range(100))
        assert 10 <= len(accepted) <= (20 if held_elsewhere else 10)
        assert await sender.call("/diary/a") == 1
        gate.open()
        await holder.idle()
        await sender.call("/slow/a", "later")
    assert taken == [*accepted, "later"]


async def test_large_messages_fill_an_inbox_by_their_size(start, monkeypatch):
    monkeypatch.setattr(callers, "MAX_INBOX_BYTES", 1_000_000)
    async with start(work=False) as runtime:
        assert len(await flood(runtime, "/diary/a", ["x" * 100_000] * 100)) in (10, 11)


async def flood(runtime, url, payloads):
    """Send until a message is refused, and return those that were not."""
    accepted = []
    for payload in payloads:
        try:
            await runtime.send(url, payload)
        except InboxFull:
            break
        accepted.append(payload)
    return accepted

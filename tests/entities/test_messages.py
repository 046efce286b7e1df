"""Typed messages, cancelled children, timers that a wake receives, and sends to an entity that is not there."""

from datetime import date

import pytest
from pydantic import BaseModel, field_validator

from entityrt import (
    ChildFinished,
    EntityNotFound,
    InvalidDefinition,
    InvalidValue,
    Registry,
    RunFailed,
    Runtime,
    WaitTimeout,
)
from entityrt.testing import TestRuntime
from tests.parts import ONCE

DESK = "/desk/a"


async def assert_replays(runtime):
    await runtime.idle()
    report = await runtime.history.replay_all()
    assert report.matches, str(report)
    assert (await runtime.check()).ok


class Refund(BaseModel):
    amount: int
    day: date = date(2030, 1, 1)

    @field_validator("amount")
    @classmethod
    def is_not_13(cls, amount):
        assert amount != 13
        return amount


def define_desk(registry):
    @registry.define("desk", messages={"refund": Refund, None: Refund})
    async def desk(ctx):
        message = await ctx.receive("refund") if ctx.wake.type == "listen" else ctx.wake
        return repr(message.payload)


async def test_a_payload_arrives_as_an_instance_and_undeclared_types_pass(registry, start):
    define_desk(registry)
    async with start() as runtime:
        for payload in ({"amount": "40"}, Refund(amount=40)):
            assert await runtime.call(DESK, payload, type="refund") == repr(Refund(amount=40))
        assert await runtime.call(DESK, "text", type="other") == "'text'"
        run = await runtime.send(DESK, type="listen")
        await runtime.send(DESK, {"amount": 5}, type="refund", after=0)
        assert await runtime.response(DESK, run) == repr(Refund(amount=5))
        await assert_replays(runtime)


@pytest.mark.parametrize("has_code", [True, False])
async def test_every_sender_is_refused_at_its_own_call(registry, start, location, has_code):
    define_desk(registry)
    async with start():
        pass
    senders, bad = registry if has_code else Registry(), {"amount": "much"}

    @senders.define("sender", messages={"refund": Refund})
    async def sender(ctx):
        desk = await ctx.observe(DESK)
        for send in (
            lambda: ctx.send(DESK, bad, type="refund"),
            lambda: desk.send(bad, after=5),
            lambda: ctx.schedule("refund", bad, after=5),
        ):
            with pytest.raises(InvalidValue, match="amount"):
                send()
        for sending in (ctx.call(DESK, bad, type="refund"), ctx.spawn("desk", "kid", initial_message=bad)):
            with pytest.raises(InvalidValue, match="amount"):
                await sending

    async with Runtime(senders, location) as runtime:
        for send in (runtime.send, runtime.call):
            with pytest.raises(InvalidValue, match=r"'refund' message to /desk/a does not fit.*amount"):
                await send(DESK, bad, type="refund")
        await runtime.call("/sender/s")
        assert [entity.url for entity in (await runtime.history.entities()).entities] == ["/sender/s"]


async def test_a_payload_that_only_the_model_refuses_fails_its_own_run(registry, start, location):
    define_desk(registry)
    async with start() as runtime, Runtime(Registry(), location, work=False) as remote:
        with pytest.raises(RunFailed, match="does not fit Refund"):
            await remote.call(DESK, {"amount": 13}, type="refund")
        listening = await runtime.send(DESK, type="listen")
        with pytest.raises(RunFailed, match="does not fit Refund"):
            await remote.call(DESK, {"amount": 13}, type="refund")
        await remote.send(DESK, {"amount": 14}, type="refund")
        assert await runtime.response(DESK, listening) == repr(Refund(amount=14))
        await assert_replays(runtime)


@pytest.mark.parametrize("messages", [[Refund], {"refund": int}, {1: Refund}])
def test_messages_must_map_types_to_models(registry, messages):
    async def desk(ctx): ...

    with pytest.raises(InvalidDefinition, match="`messages` of 'desk'"):
        registry.define("desk", messages=messages)(desk)


async def test_cancel_ends_the_parents_runs_in_a_child_and_spares_the_rest(registry):
    handled, reports = [], []

    @registry.define("kid")
    async def kid(ctx):
        if ctx.wake.payload == "running":
            await ctx.wait_for("never")
        handled.append(ctx.wake.payload)

    @registry.define("parent")
    async def parent(ctx):
        child = await ctx.spawn("kid", "k", initial_message="running", wake="run_finished")
        if isinstance(ctx.wake, ChildFinished):
            reports.append(ctx.wake.status)
        elif ctx.wake.payload == "start":
            child.send("queued")
            child.send("delayed", after=60)
        else:
            child.cancel()
            child.send("afterwards")

    async with TestRuntime(registry) as runtime:
        run = await runtime.send("/parent/p", "start")
        await runtime.idle()
        await runtime.send("/parent/p/kid/k", "a stranger's")
        await runtime.call("/parent/p", "cancel")
        await runtime.response("/parent/p", run)
        await runtime.advance(120)
        assert (handled, reports) == (["a stranger's", "afterwards"], ["cancelled", "cancelled", "completed"])
        assert await runtime.questions() == []
        await assert_replays(runtime)


async def test_a_cancel_leaves_only_with_the_commit_and_response_then_raises(registry, start):
    @registry.define("kid")
    async def kid(ctx):
        return await ctx.wait_for("word")

    @registry.define("parent", retry=ONCE)
    async def parent(ctx):
        child = await ctx.spawn("kid", "k", initial_message="go")
        if ctx.wake.payload == "fail":
            child.cancel()
            raise ValueError("before the commit")
        if ctx.wake.payload == "at once":
            child.cancel()
            await child.response()

    async with start() as runtime:
        await runtime.call("/parent/p")
        with pytest.raises(RunFailed, match="before the commit"):
            await runtime.call("/parent/p", "fail")
        await runtime.idle()
        assert len(await runtime.questions("/parent/p")) == 1
        with pytest.raises(RunFailed, match="its parent /parent/q cancelled it"):
            await runtime.call("/parent/q", "at once")


@pytest.mark.parametrize("max_idle", [0, 1000])
async def test_receive_takes_ticks_and_delayed_messages_as_they_fall_due(registry, max_idle):
    @registry.define("desk")
    async def desk(ctx):
        if ctx.wake.type is None:
            return ctx.schedule("tick", every=100)
        if ctx.wake.type == "other":
            return None
        began, heard = ctx.now(), []
        ctx.send(DESK, None, type="own", after=150)
        ctx.send(DESK, None, type="other", after=1)
        for _ in range(4):
            message = await ctx.receive("tick", "own", "outside", timeout=1000)
            heard.append((message.type, (ctx.now() - began).total_seconds()))
        ctx.unschedule("tick")
        with pytest.raises(WaitTimeout):
            await ctx.receive("tick", timeout=500)
        return heard

    async with TestRuntime(registry, max_idle=max_idle) as runtime:
        await runtime.call(DESK)
        await runtime.advance(100)
        await runtime.send(DESK, type="outside", after=170)
        await runtime.advance(1000)
        _, listening, other = [wake async for wake in runtime.history.wakes(DESK)]
        assert listening.response == [["tick", 100], ["own", 150], ["outside", 170], ["tick", 200]]
        assert other.trigger.type == "other"
        await assert_replays(runtime)


@pytest.mark.parametrize(("delay", "winner"), [(10, "message"), (30, "late")])
async def test_after_an_outage_a_timer_and_a_sleep_keep_their_order(registry, start, clock, delay, winner):
    @registry.define("desk")
    async def desk(ctx):
        if ctx.wake.type is None:
            ctx.send(DESK, None, type="soon", after=delay)
            return (await ctx.first(late=ctx.sleep(20), message=ctx.receive()))[0]
        return None

    async with start(clock=clock) as runtime:
        run = await runtime.send(DESK)
        await runtime.idle()
    clock.advance(60)
    async with start(clock=clock) as runtime:
        await runtime.send(DESK, type="newer")
        assert await runtime.response(DESK, run) == winner


@pytest.mark.parametrize("commits", [False, True])
async def test_a_send_to_any_child_that_does_not_exist_raises_at_the_send(registry, start, commits):
    @registry.define("parent")
    async def parent(ctx):
        await ctx.spawn("kid", "there")

    @registry.define("kid")
    async def kid(ctx):
        return None

    @registry.define("desk", retry=ONCE)
    async def desk(ctx):
        await ctx.step("before", int)
        missing = []
        for round in range(2):
            for url in ("/parent/p/kid/there", "/parent/p/kid/not", "/parent/later/kid/there"):
                try:
                    ctx.send(url, "hello")
                except EntityNotFound:
                    missing.append([round, url])
            if commits and not round:
                await ctx.wait_for("spawned")
        return missing

    async with start() as runtime:
        await runtime.call("/parent/p")
        run = await runtime.send(DESK)
        await runtime.idle()
    async with start() as runtime:
        await runtime.call("/parent/later")
        await runtime.answer(DESK, "spawned")
        expected = [[round, url] for round in range(2) for url in ("/parent/p/kid/not", "/parent/later/kid/there")]
        assert await runtime.response(DESK, run) == expected[: 3 if commits else 4]
        await assert_replays(runtime)
        assert len([wake async for wake in runtime.history.wakes("/parent/p/kid/there")]) == 3

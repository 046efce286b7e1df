import asyncio
import gc
import json
import time
import weakref
from contextlib import suppress

import anyio
import pytest
from pydantic_ai import CallDeferred, ModelResponse, RunContext, TextPart, Tool, ToolCallPart
from pydantic_ai.models.function import DeltaToolCall, FunctionModel

from entityrt import Context, EntityRTError, Fatal, RunFailed
from entityrt.agents import ScriptedModel, ToolCall, ask, events
from entityrt.testing import VirtualClock
from tests.agents.world import URL, echo_results, emitted
from tests.parts import evicted


def paying(world, **options):
    """An agent whose tool needs approval. Returns the payments that it makes."""
    paid = []

    async def pay(to: str) -> str:
        paid.append(to)
        return f"paid {to}"

    @world.agent
    async def handler(ctx):
        return await ask(ctx, "go", tools=[Tool(pay, requires_approval=True)], **options)

    return paid


async def questions(runtime):
    await runtime.idle()
    return [event.value for event in await emitted(runtime, events.QUESTION)]


@pytest.mark.parametrize("order", [("ann", "bob"), ("bob", "ann")])
async def test_two_open_questions_each_get_their_own_answer_across_restarts(world, order):
    model = ScriptedModel([ToolCall("pay", {"to": "ann"}), ToolCall("pay", {"to": "bob"})], echo_results)
    paid, verdicts = paying(world), {"ann": "yes", "bob": "too dear"}
    async with world.running(model) as runtime:
        run = await runtime.send(URL)
        names = {question["args"]["to"]: question["name"] for question in await questions(runtime)}
    for who in order:
        assert paid == []
        async with world.running(model) as runtime:
            await runtime.answer(URL, names[who], verdicts[who])
            assert len(await questions(runtime)) == 2
    async with world.running(model) as runtime:
        assert await runtime.response(URL, run) == "paid ann | The call was refused: too dear"
    assert (paid, len(model.requests)) == (["ann"], 2)


@pytest.mark.parametrize(
    ("answer", "approves"), [(True, True), (" Yes.\n", True), (False, False), ("no", False), (None, False), ({}, False)]
)
async def test_only_a_clear_yes_approves(world, answer, approves):
    paid = paying(world)
    async with world.running(ScriptedModel(ToolCall("pay", {"to": "ann"}), "done")) as runtime:
        run = await runtime.send(URL)
        (question,) = await questions(runtime)
        await runtime.answer(URL, question["name"], answer)
        await runtime.response(URL, run)
    assert bool(paid) is approves


async def test_a_second_yes_does_not_approve_the_next_call(world):
    paid = paying(world)
    async with world.running(ScriptedModel(ToolCall("pay", {"to": "ann"}), ToolCall("pay", {"to": "bob"}))) as runtime:
        await runtime.send(URL)
        (question,) = await questions(runtime)
        for _ in range(2):
            await runtime.answer(URL, question["name"], True)
        assert len(await questions(runtime)) == 2
    assert paid == ["ann"]


async def test_an_approval_that_nobody_gives_in_time_is_a_refusal(world):
    paid, clock = paying(world, answer_timeout=3600), VirtualClock()
    async with world.running(ScriptedModel(ToolCall("pay", {"to": "ann"}), echo_results), clock=clock) as runtime:
        run = await runtime.send(URL)
        await runtime.idle()
        clock.advance(3600)
        assert await runtime.response(URL, run) == "Nobody answered in time."
    assert paid == []


async def test_a_deferred_call_takes_its_result_from_outside(world):
    async def measure() -> int:
        raise CallDeferred

    @world.agent
    async def handler(ctx):
        return await ask(ctx, "go", tools=[measure])

    async with world.running(ScriptedModel(ToolCall("measure"), echo_results)) as runtime:
        run = await runtime.send(URL)
        (question,) = await questions(runtime)
        await runtime.answer(URL, question["name"], 42)
        assert await runtime.response(URL, run) == "42"


async def test_a_parked_agent_holds_no_slot_and_once_evicted_no_task_or_memory(world):
    contexts = []

    async def enquire(run: RunContext[Context]) -> str:
        return await run.deps.wait_for("colour")

    @world.agent
    async def handler(ctx):
        contexts.append(weakref.ref(ctx))
        return await ask(ctx, "go", tools=[enquire]) if ctx.wake.payload == "ask" else ctx.wake.payload

    def reply(messages, info):
        return echo_results(messages, info) or ToolCall("enquire")

    async with world.running(ScriptedModel(reply), concurrency=1, max_idle=0) as runtime:
        await runtime.idle()
        tasks = len(asyncio.all_tasks())
        runs = [await runtime.send(f"/agent/{n}", "ask") for n in range(10)]
        queued = await runtime.send("/agent/0", "queued")
        await evicted(runtime)
        gc.collect()
        assert [context() for context in contexts] == [None] * 10
        assert len(asyncio.all_tasks()) < tasks + 5
        await runtime.answer("/agent/0", "colour", "blue")
        assert await runtime.response("/agent/0", runs[0]) == "blue"
        assert await runtime.response("/agent/0", queued) == "queued"


async def test_except_exception_swallows_neither_parking_nor_cancellation(world):
    swallowed, hanging = [], anyio.Event()

    async def stubborn(run: RunContext[Context]) -> None:
        try:
            await run.deps.wait_for("word")
            hanging.set()
            await anyio.sleep_forever()
        except Exception as error:
            swallowed.append(error)

    @world.agent
    async def handler(ctx):
        try:
            await ask(ctx, "go", tools=[stubborn])
        except Exception as error:
            swallowed.append(error)

    async with world.running(ScriptedModel(ToolCall("stubborn"), "done")) as runtime:
        run = await runtime.send(URL)
        await runtime.idle()
        await runtime.answer(URL, "word")
        await hanging.wait()
        await runtime.cancel(URL)
        with pytest.raises(RunFailed, match="cancelled"):
            await runtime.response(URL, run)
    assert swallowed == []


async def test_tools_delegate_to_children_and_use_their_answers_across_a_restart(world):
    @world.registry.define("clerk")
    async def clerk(ctx):
        if ctx.wake.payload == "broken":
            raise Fatal("on strike")
        return await ctx.wait_for("result")

    async def delegate(run: RunContext[Context], name: str) -> str:
        child = await run.deps.spawn("clerk", name, initial_message=name)
        return await child.response()

    @world.agent
    async def handler(ctx):
        return await ask(ctx, "go", tools=[delegate])

    model = ScriptedModel([ToolCall("delegate", {"name": name}) for name in ("x", "y", "broken")], echo_results)
    async with world.running(model) as runtime:
        run = await runtime.send(URL)
        await runtime.idle()
    async with world.running(model) as runtime:
        for name in "yx":
            await runtime.answer(f"{URL}/clerk/{name}", "result", name.upper())
            await runtime.idle()
        x, y, broken = (await runtime.response(URL, run)).split(" | ")
    assert (x, y, "on strike" in broken, len(model.requests)) == ("X", "Y", True, 2)


async def test_an_agent_that_is_slow_between_its_steps_is_not_parked_with_a_branch_that_waits(world):
    async def instructions() -> str:
        for _ in range(5):
            time.sleep(0.02)
            await asyncio.sleep(0)
        return "Be brief."

    model = ScriptedModel("said")

    @world.agent
    async def handler(ctx):
        await asyncio.gather(ctx.wait_for("end"), ask(ctx, "go", instructions=instructions))

    async with world.running(model) as runtime:
        await runtime.send(URL)
        await runtime.idle()
    assert len(model.requests) == 1


def reusing_ids(*responses):
    """A model that calls `pay` for each of the names in each response, always with the id `call_0`."""

    async def reply(messages, info):
        number = sum(isinstance(message, ModelResponse) for message in messages)
        calls = [ToolCallPart("pay", {"to": to}, "call_0") for to in (*responses, [])[number]]
        return ModelResponse(calls or [TextPart("done")])

    async def stream(messages, info):
        for index, part in enumerate((await reply(messages, info)).parts):
            is_text = isinstance(part, TextPart)
            yield (
                part.content if is_text else {index: DeltaToolCall("pay", json.dumps(part.args), tool_call_id="call_0")}
            )

    return FunctionModel(reply, stream_function=stream)


async def test_a_second_or_late_answer_approves_no_other_call_with_the_same_id(world):
    paid = paying(world)
    async with world.running(reusing_ids(["ann"], ["ann"])) as runtime:
        await runtime.send(URL)
        (first,) = await questions(runtime)
        for _ in range(2):
            with suppress(EntityRTError):
                await runtime.answer(URL, first["name"], True)
        _, second = await questions(runtime)
        await runtime.cancel(URL)
        with suppress(EntityRTError):
            await runtime.answer(URL, second["name"], True)
        await runtime.send(URL)
        assert len({question["name"] for question in await questions(runtime)}) == 3
    assert paid == ["ann"]


async def ignore(run, events):
    async for _ in events:
        pass


@pytest.mark.parametrize("options", [{}, {"stream": False}, {"event_stream_handler": ignore}])
async def test_two_calls_with_one_id_in_one_response_are_approved_apart(world, options):
    paid = paying(world, **options)
    async with world.running(reusing_ids(["ann", "bob"])) as runtime:
        run = await runtime.send(URL)
        for question in await questions(runtime):
            await runtime.answer(URL, question["name"], question["args"]["to"] == "bob")
        assert await runtime.response(URL, run) == "done"
        assert (await runtime.replay(URL)).matches
    assert paid == ["bob"]

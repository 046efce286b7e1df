"""Steering, asking another entity, and how an agent's waits are listed."""

import pytest
from pydantic_ai import CallDeferred, RunContext, Tool

from entityrt import Context, InvalidDefinition, QuestionClosed, RunFailed
from entityrt.agents import Durability, Memory, ScriptedModel, ToolCall, ask, ask_entity, tool
from entityrt.testing import VirtualClock
from tests.agents.world import URL, echo_results


def prompts(request):
    return [part.content for message in request for part in message.parts if part.part_kind == "user-prompt"]


async def look_up(run: RunContext[Context]) -> str:
    return await run.deps.question("What does the book say?", answer=str)


@pytest.mark.parametrize("steer", [True, ["correction"]])
async def test_a_message_during_a_turn_reaches_the_next_request_and_the_memory(world, steer):
    @world.agent
    async def handler(ctx):
        return await ask(ctx, str(ctx.wake.payload), tools=[look_up], memory=Memory(ctx.state), steer=steer)

    model = ScriptedModel(ToolCall("look_up"), "Booked.")
    async with world.running(model) as runtime:
        run = await runtime.send(URL, "Book Paris.")
        await runtime.idle()
        correction = await runtime.send(URL, "No, Rome.", type="correction")
        other = await runtime.send(URL, {"seats": 2})
    async with world.running(model) as runtime:
        (question,) = await runtime.questions()
        await runtime.answer(URL, question.id, "Seats are free.")
        assert [await runtime.response(URL, each) for each in (run, correction, other)] == ["Booked."] * 3
        assert prompts(model.requests[1]) == ["Book Paris.", "No, Rome.", *['{"seats":2}'] * (steer is True)]
        assert len(model.requests) == (2 if steer is True else 3)
        await runtime.call(URL, "Thanks.")
        assert prompts(model.requests[-1])[:2] == ["Book Paris.", "No, Rome."]
        assert (await runtime.replay(URL)).matches


@pytest.mark.parametrize("steer", [True, False])
async def test_a_worker_is_steered_only_if_its_args_say_so(world, steer):
    tool(world.registry)(look_up)
    async with world.running(model := ScriptedModel(ToolCall("look_up"), "Done.")) as runtime:
        url = await runtime.spawn("worker", "w", {"system_prompt": "Book.", "tools": ["look_up"], "steer": steer})
        await runtime.send(url, "Paris.")
        await runtime.idle()
        await runtime.send(url, "Rome.")
        await runtime.answer(url, (await runtime.questions())[0].id, "Free.")
        await runtime.idle()
        assert ("steer" in (await runtime.history.entity(url)).args) is steer
    assert prompts(model.requests[1]) == ["Paris.", *["Rome."] * steer]


async def test_steer_takes_no_bare_type(world):
    @world.agent
    async def handler(ctx):
        with pytest.raises(InvalidDefinition, match="list of message types"):
            await ask(ctx, "go", steer="add")

    async with world.running() as runtime:
        await runtime.call(URL)


async def test_an_agent_asks_other_entities_and_is_told_of_a_cycle(world):
    @world.registry.define("oracle")
    async def oracle(ctx):
        try:
            return await ctx.call(URL) if ctx.wake.payload == "ask back" else 42
        except RunFailed as error:
            return str(error)

    @world.agent
    async def handler(ctx):
        return await ask(ctx, "go", tools=[ask_entity])

    calls = [ToolCall("ask_entity", {"url": "/oracle/o", "message": text}) for text in ("why", "ask back")]
    async with world.running(ScriptedModel(calls, echo_results)) as runtime:
        answer, cycle = (await runtime.call(URL)).split(" | ")
        assert (answer, "/oracle/o -> /agent/a -> /oracle/o" in cycle) == ("42", True)
        assert (await runtime.replay(URL)).matches


async def test_approvals_and_outside_results_are_listed_for_operators_and_sleeps_are_not(world):
    async def pay(to: str) -> str:
        return f"paid {to}"

    async def measure() -> int:
        raise CallDeferred

    @world.agent
    async def handler(ctx):
        await Durability().durable_sleep(60)
        return await ask(ctx, "go", tools=[Tool(pay, requires_approval=True), measure])

    model, clock = ScriptedModel([ToolCall("pay", {"to": "ann"}), ToolCall("measure")], echo_results), VirtualClock()
    async with world.running(model, clock=clock) as runtime:
        run = await runtime.send(URL)
        await runtime.idle()
        assert await runtime.questions() == []
        clock.advance(60)
        await runtime.idle()
        approval, result = await runtime.questions()
        assert (approval.prompt, approval.data) == ("Approve pay?", {"tool": "pay", "args": {"to": "ann"}})
        assert (approval.schema["type"], approval.audience, result.schema) == ("boolean", "operator", {})
        await runtime.answer(URL, approval.id, "too dear")
        with pytest.raises(QuestionClosed):
            await runtime.answer(URL, approval.id, True)
        await runtime.answer(URL, result.id, 7)
        assert sorted((await runtime.response(URL, run)).split(" | ")) == ["7", "The call was refused: too dear"]

import anyio
import pytest
from pydantic_ai import Agent, BinaryContent, FilePart, ModelRequest, ModelResponse, TextPart
from pydantic_ai.capabilities import ProcessHistory
from pydantic_ai.messages import SystemPromptPart, ToolCallPart, UserPromptPart
from pydantic_ai.models.function import FunctionModel

from entityrt import RunFailed
from entityrt.agents import Memory, ScriptedModel, ToolCall, ask, run_agent
from entityrt.agents.stored_messages import load_messages
from tests.agents.world import URL, emitted, tool_results


def parts(messages, kind):
    return [part for message in messages for part in message.parts if isinstance(part, kind)]


def prompts(messages):
    return [part.content for part in parts(messages, UserPromptPart)]


def look_then_answer(messages, info):
    return "done" if tool_results(messages[-1:]) else ToolCall("look")


async def look() -> str:
    return "x" * 400


def chat(world, tools=(), **window):
    @world.agent
    async def handler(ctx):
        return await ask(ctx, ctx.wake.payload, tools=tools, memory=Memory(ctx.state, **window))


async def test_the_latest_turns_are_recalled_across_restarts_and_all_stay_in_the_stream(world):
    model = ScriptedModel("ok")
    chat(world, turns=2)
    for prompt in "abcd":
        async with world.running(model) as runtime:
            await runtime.call(URL, prompt)
            turns = await emitted(runtime, "agent:turn")
    assert prompts(model.requests[-1]) == ["b", "c", "d"]
    assert [turn.value["number"] for turn in turns if turn.operation == "insert"] == [1, 2, 3, 4]
    assert all(turn.operation != "update" for turn in turns)


@pytest.mark.parametrize(("tokens", "recalled"), [(50, ""), (150, "c"), (250, "bc")])
async def test_a_window_of_tokens_never_parts_a_call_from_its_result(world, tokens, recalled):
    model = ScriptedModel(look_then_answer)
    chat(world, [look], tokens=tokens)
    async with world.running(model) as runtime:
        for prompt in "abcd":
            await runtime.call(URL, prompt)
    request = model.requests[-1]
    assert prompts(request) == [*recalled, "d"]
    assert [call.tool_call_id for call in parts(request, ToolCallPart)] == [
        r.tool_call_id for r in tool_results(request)
    ]


async def test_a_late_turn_stores_and_holds_as_much_as_an_early_one(world):
    chat(world, turns=3)
    async with world.running(ScriptedModel("ok")) as runtime:
        runs = [await runtime.send(URL, "hello") for _ in range(40)]
        await runtime.idle()
        assert len((await runtime.read(URL)).turns) == 3
        events = [event async for event in runtime.events(URL)]
    early, late = (sum(len(event.data or "") for event in events if event.wake == run) for run in (runs[5], runs[-1]))
    assert 0 < late < 1.1 * early


async def test_a_turn_that_is_cancelled_in_a_tool_leaves_a_valid_history(world):
    model, started = ScriptedModel("ok", ToolCall("hang"), "ok"), anyio.Event()

    async def hang() -> None:
        started.set()
        await anyio.sleep_forever()

    chat(world, [hang])
    async with world.running(model) as runtime:
        await runtime.call(URL, "a")
        run = await runtime.send(URL, "b")
        await started.wait()
        assert await runtime.cancel(URL) == [run]
        assert await runtime.call(URL, "c") == "ok"
    assert prompts(model.requests[-1]) == ["a", "c"]
    assert not parts(model.requests[-1], ToolCallPart)


async def test_the_system_prompt_outlasts_the_turn_that_held_it(world):
    model = ScriptedModel("ok")
    agent = Agent(model, system_prompt="Be brief.")

    @world.agent
    async def handler(ctx):
        await run_agent(ctx, agent, "go", memory=Memory(ctx.state, turns=1))

    async with world.running() as runtime:
        for _ in range(3):
            await runtime.call(URL)
    assert [[part.content for part in parts(each, SystemPromptPart)] for each in model.requests] == [["Be brief."]] * 3


async def test_a_turn_too_large_for_a_row_is_remembered_without_its_bulk(world):
    async def dump() -> str:
        return "x" * 3_000_000

    model = ScriptedModel([ToolCall("dump")] * 3, "ok")
    chat(world, [dump])
    async with world.running(model) as runtime:
        await runtime.call(URL, "a")
        await runtime.call(URL, "b")
    assert prompts(model.requests[-1]) == ["a", "b"]
    assert all("too many to remember" in result.content for result in tool_results(model.requests[-1]))


async def test_a_state_with_no_conversation_is_refused(world):
    @world.registry.define("agent")
    async def handler(ctx):
        Memory(ctx.state)

    async with world.running() as runtime:
        with pytest.raises(RunFailed, match="state=Conversation"):
            await runtime.call(URL)


def image(size):
    return BinaryContent(bytes(size), media_type="image/png")


async def last_request(world, *turns, **window):
    """What the model is sent for the last of these prompts. To "draw" it replies with a large image."""
    requests = []

    async def reply(messages, info):
        requests.append(messages)
        drawn = [FilePart(image(900_000))] if prompts(messages)[-1] == "draw" else []
        return ModelResponse([*drawn, TextPart("ok")])

    @world.agent
    async def handler(ctx):
        await ask(ctx, turns[ctx.wake.payload], model=FunctionModel(reply), memory=Memory(ctx.state, **window))

    async with world.running() as runtime:
        for number in range(len(turns)):
            await runtime.call(URL, number)
    return requests[-1]


async def test_an_image_costs_few_tokens_and_only_one_too_large_for_a_row_is_left_out(world):
    request = await last_request(world, "a", ["small", image(400_000)], ["large", image(900_000)], "draw", "b")
    first, small, large, *rest = prompts(request)
    assert (first, small[1].data, large[0], rest) == ("a", bytes(400_000), "large", ["draw", "b"])
    assert "too many to remember" in large[1]
    assert "too many to remember" in request[-2].parts[0].content


@pytest.mark.parametrize("length", [396, 4000])
async def test_a_large_turn_does_not_hide_the_earlier_ones(world, length):
    assert prompts(await last_request(world, "a", "x" * length, "b", "c", tokens=102)) == ["a", "b", "c"]


def test_turns_that_format_1_damaged_are_still_recalled():
    orphan = {"part_kind": "tool-return", "tool_name": "look", "tool_call_id": "c", "content": "seen"}
    file = {"part_kind": "file", "content": "[1,200,097 characters, too many to remember]"}
    (message,) = load_messages([{"kind": "request", "parts": [orphan]}, {"kind": "response", "parts": [file]}])
    assert message.text == file["content"]


def keep_the_end(messages):
    return messages[-2:]


def summarize(messages):
    return [ModelRequest([UserPromptPart("summary")]), *messages[-2:]]


def rebuild(messages):
    return [type(message)(list(message.parts)) for message in messages]


def edit_in_place(messages):
    for part in [*tool_results(messages), *parts(messages, UserPromptPart)]:
        part.content = "cut"
    return messages


@pytest.mark.parametrize("processor", [list, keep_the_end, summarize, rebuild, edit_in_place])
async def test_a_history_processor_changes_no_stored_turn(world, processor):
    async def process(messages):
        return processor(messages)

    model = ScriptedModel(*[ToolCall("look"), ToolCall("look"), ToolCall("final_result", {"response": 1})] * 2)
    agent = Agent(model, tools=[look], output_type=int, capabilities=[ProcessHistory(process)])

    @world.agent
    async def handler(ctx):
        await run_agent(ctx, agent, ctx.wake.payload, memory=Memory(ctx.state))

    async with world.running() as runtime:
        for prompt in "ab":
            await runtime.call(URL, prompt)
        turns = [load_messages(turn.messages) for turn in (await runtime.read(URL)).turns]
        assert (await runtime.replay(URL)).matches
    assert [(prompts(turn), len(turn)) for turn in turns] == [(["a"], 7), (["b"], 7)]
    assert [[result.content for result in tool_results(turn)][:2] for turn in turns] == [["x" * 400] * 2] * 2

"""What generators remember: their tool calls, and turns with images or very large texts."""

import pytest
from pydantic_ai import BinaryContent

from entityrt import RunFailed
from entityrt.flows import ClientError, Flow, generator
from entityrt.testing import ScriptedModel, ToolCall
from tests.flows.running import events_of, run_alone, running, session_of


async def look_up(order: str) -> dict:
    if order == "broken":
        raise OSError("private detail")
    return {"rows": list(range(200_000))} if order == "all" else {"tracking": f"ZX-{order}"}


def asks(order):
    return ToolCall("look_up", {"input": order})


def desk(**options):
    return Flow("desk", {"say": generator("say", tools=[look_up], **options)})


def seen(model):
    """The last request, as the arguments or content of each part."""
    parts = [part for message in model.requests[-1] for part in message.parts]
    return [part.args if part.part_kind == "tool-call" else part.content for part in parts]


async def test_tool_calls_are_remembered_after_a_restart_with_ids_of_their_own(tmp_path):
    model, flow = ScriptedModel(asks("1"), "One.", asks("broken"), "Sorry.", "Bye."), desk(history=True)
    for text in ("a", "b", "c"):
        async with session_of(flow, model=model, store=tmp_path / "app.db") as session:
            await session.run("say", text)
    failure = "Block 'look_up' failed: OSError: private detail"
    assert seen(model) == [
        *["a", {"input": "1"}, {"tracking": "ZX-1"}, "One."],
        *["b", {"input": "broken"}, failure, "Sorry."],
        "c",
    ]
    ids = [part.tool_call_id for message in model.requests[-1] for part in message.parts if hasattr(part, "tool_name")]
    assert ids[0] == ids[1] != ids[2] == ids[3]


async def test_each_of_several_calls_at_once_is_followed_by_its_own_result():
    model = ScriptedModel([asks("1"), asks("2")], "Both.", "Bye.")
    async with session_of(desk(history=True), model=model) as session:
        for text in "ab":
            await session.run("say", text)
    parts = seen(model)[1:5]
    assert sorted((parts[at]["input"], parts[at + 1]["tracking"]) for at in (0, 2)) == [("1", "ZX-1"), ("2", "ZX-2")]


async def test_only_a_generator_that_has_the_tool_sees_its_calls():
    async def recall(input, ctx):
        return [item.text for item in await ctx.session.items.history()]

    model = ScriptedModel(asks("1"), "One.", "Other.")
    actions = {"say": desk(history=True).actions["say"].block, "other": generator("other", history=True), "all": recall}
    async with session_of(Flow("desk", actions), model=model) as session:
        await session.run("say", "a")
        await session.run("other", "b")
        assert seen(model) == ["a", "One.", "b"]
        assert await session.run("all") == ["a", "One.", "b", "Other."]


@pytest.mark.parametrize("show", [False, True])
async def test_clients_see_tool_calls_only_if_they_are_shown_and_never_an_errors_text(show):
    model = ScriptedModel(asks("1"), asks("broken"), "Done.")
    async with session_of(desk(history=not show, show_tool_calls=show), model=model) as session:
        events = await events_of(await session.start("say", "a"))
        items = (await session.items()).items
    calls = [
        ("tool.call", {"block": "say", "tool": "look_up", "args": {"input": "1"}}),
        ("tool.result", {"call": 2, "tool": "look_up", "result": {"tracking": "ZX-1"}}),
        ("tool.call", {"block": "say", "tool": "look_up", "args": {"input": "broken"}}),
        ("tool.result", {"call": 4, "tool": "look_up", "error": "The tool failed."}),
    ]
    assert [(item.type, item.content) for item in items] == [("message", "a"), *calls * show, ("message", "Done.")]
    assert [event.data["item"]["id"] for event in events if event.type == "item_added"] == [item.id for item in items]


async def test_a_tools_client_error_is_shown():
    async def refuse(input):
        raise ClientError("Not yours.")

    flow = Flow("desk", {"say": generator("say", tools=[refuse], show_tool_calls=True)})
    async with session_of(flow, model=ScriptedModel(ToolCall("refuse"))) as session:
        with pytest.raises(RunFailed):
            await session.run("say", "a")
        assert (await session.items()).items[-1].content["error"] == "Not yours."


async def test_a_block_cannot_add_an_item_that_passes_for_a_tool_call():
    with pytest.raises(RunFailed, match="Only a generator"):
        await run_alone(lambda input, ctx: ctx.session.items.add("hm", type="tool.call"))


@pytest.mark.parametrize("history", [True, {"turns": 5}, {"tokens": 2000}])
@pytest.mark.parametrize(
    "attached",
    [
        "word " * 200_000,
        BinaryContent(b"\x89PNG" * 1400, media_type="image/png"),
        BinaryContent(b"\x89PNG" * 300_000, media_type="image/png"),
        "data:image/png;base64," + "A" * 7000,
    ],
    ids=["text", "small image", "large image", "data URL"],
)
async def test_a_large_part_is_left_out_and_the_rest_of_the_conversation_stays(attached, history):
    model, flow = ScriptedModel("A", "B", "C"), desk(history=history)
    async with running(flow, model=model) as runtime:
        for input in ("I am Ada. " * 200, {"text": "Look.", "attached": attached}, "Who am I?"):
            await flow.session(runtime, "s").run("say", input)
    first, _, large, *rest = seen(model)
    assert (first, rest) == ("I am Ada. " * 200, ["B", "Who am I?"])
    assert large.startswith('{"text":"Look.","attached":"[')
    assert large.endswith('too many to remember]"}')


async def test_a_large_tool_result_is_left_out_and_its_turn_stays():
    model = ScriptedModel(asks("all"), "Many.", "Bye.")
    async with session_of(desk(history=True), model=model) as session:
        for text in "ab":
            await session.run("say", text)
    question, args, result, *rest = seen(model)
    assert (question, args, rest) == ("a", {"input": "all"}, ["Many.", "b"])
    assert "too many to remember" in result["rows"]

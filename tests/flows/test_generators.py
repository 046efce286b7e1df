import pytest
from pydantic import BaseModel

from entityrt import RunFailed
from entityrt.flows import ClientError, Flow, generator, handler, sequencer
from entityrt.testing import ScriptedModel, ToolCall, run_block
from tests.flows.running import Count, events_of, run_alone, session_of


class Amount(BaseModel):
    by: int


@handler(name="add up", session_state=Count, targets={"agent": Count})
async def add(amount: Amount, ctx) -> int:
    """Add to the count."""
    await ctx.session.inc_state(message_count=amount.by)
    await ctx.targets.agent.inc_state(message_count=1)
    return ctx.session.state.message_count


def parts(messages):
    return [part.content for message in messages for part in message.parts if hasattr(part, "content")]


@pytest.mark.parametrize(
    ("history", "earlier"), [(False, []), (True, ["a", "A", "b", "B"]), ({"turns": 1}, ["b", "B"]), ({"tokens": 1}, [])]
)
async def test_the_model_gets_the_prompt_the_history_and_the_input(history, earlier):
    model = ScriptedModel("A", "B", "C")
    agent = generator("agent", prompt=lambda text, ctx: f"Help {ctx.user.identity.id}.", history=history)
    async with session_of(Flow("app", {"say": agent}), model=model) as session:
        assert [await session.run("say", text) for text in "abc"] == ["A", "B", "C"]
    assert parts(model.requests[-1]) == [*earlier, "c"]
    assert model.requests[-1][-1].instructions == "Help ada."


async def test_structured_output_is_a_model():
    model = ScriptedModel(ToolCall("final_result", {"by": "many"}), ToolCall("final_result", {"by": 4}))
    assert (await run_block(generator("agent", output_schema=Amount), "How many?", model=model)).output == Amount(by=4)


async def test_any_block_is_a_tool_and_the_model_hears_of_its_mistakes():
    async def shout(text: str) -> str:
        return text.upper()

    async def broken(input):
        raise OSError("disk full")

    def first(messages, info):
        offered.update({tool.name: tool for tool in info.function_tools})
        return ToolCall("add_up", {"by": "two"})

    offered, calls = {}, [ToolCall("add_up", {"by": 2}), ToolCall("loud", {"input": "hi"}), ToolCall("broken")]
    model = ScriptedModel(first, calls, "Done.")
    agent = generator("agent", tools=[add, sequencer("loud").step(shout), broken], model=model)
    assert await run_alone(sequencer("go").step(agent).map(lambda said, ctx: [said, ctx.session.state]), "Go") == [
        "Done.",
        {"message_count": 2},
    ]
    assert (offered["add_up"].description, offered["add_up"].parameters_json_schema["required"]) == (
        "Add to the count.",
        ["by"],
    )
    _, mistake, total, loud, failure = parts(model.requests[-1])
    assert ("by: Input should be a valid integer" in mistake, total, loud, "disk full" in failure) == (
        True,
        2,
        "HI",
        True,
    )


async def test_a_tools_fatal_error_fails_the_generator_under_the_tools_name():
    async def refuse(input):
        raise ClientError("Not allowed.")

    with pytest.raises(RunFailed, match=r"BlockFailed: Block 'refuse' failed: ClientError: Not allowed\.$"):
        await run_block(generator("agent", tools=[refuse]), "Go", model=ScriptedModel(ToolCall("refuse")))


async def test_clients_see_the_text_only_of_generators_that_stream():
    inner = generator("inner", model=ScriptedModel("private"))
    outer = generator(
        "outer", tools=[inner], stream=True, model=ScriptedModel(ToolCall("inner", {"input": "?"}), "public")
    )
    async with session_of(Flow("app", {"go": outer})) as session:
        deltas = [
            event.data for event in await events_of(await session.start("go", "Hi")) if event.type == "text.delta"
        ]
    assert [(delta["block"], delta["attempt"], delta["text"]) for delta in deltas] == [("outer", 1, "public")]


async def test_a_tools_only_argument_may_have_another_name():
    async def shout(text: str) -> str:
        return text.upper()

    model = ScriptedModel(ToolCall("shout", {"text": "hi"}), "Done.")
    await run_block(generator("agent", tools=[shout]), "Go", model=model)
    assert parts(model.requests[-1]) == ["Go", "HI"]

"""What model requests sent: how it is kept, shown and compared."""

import asyncio

import pytest
from pydantic_ai import Agent, BinaryContent

from entityrt import Registry, open_history
from entityrt.agents import Conversation, Memory, ScriptedModel, ToolCall, ask, run_agent
from entityrt.entities.model.pieces import PIECE
from entityrt.flows import Flow, generator, sequencer
from entityrt.flows import handler as block
from entityrt.history.archive import open_export
from entityrt.history.reader import view_at
from entityrt.log.backends import opened
from entityrt.testing import TestRuntime, assert_replays

RULES = " ".join(f"Rule {number} is to be kind to the customer." for number in range(135))
URL = "/desk/a"


def application(handler):
    registry = Registry()
    registry.define("desk", state=Conversation)(handler)
    return registry


def desk(instructions=RULES, description="Pays back.", approval=False, **options):
    def reply(messages, info):
        return "Refunded." if messages[-1].parts[-1].part_kind == "tool-return" else ToolCall("refund", {"amount": 5})

    agent = Agent(ScriptedModel(reply), instructions=instructions, **options)

    @agent.tool_plain(description=description, requires_approval=approval)
    async def refund(amount: int) -> str:
        return "paid"

    async def handler(ctx):
        return (await run_agent(ctx, agent, ctx.wake.payload, memory=Memory(ctx.state, turns=50))).output

    return application(handler)


async def talk(registry, location, turns=1, **options):
    async with TestRuntime(registry, location, **options) as runtime:
        for turn in range(turns):
            await runtime.send(URL, f"The tea was cold on day {turn}.")
            await runtime.idle()


async def replay(registry, location, settings=None, **options):
    async with open_history(location, registry, settings) as history:
        return await history.replay(URL, **options)


async def test_a_wake_shows_each_request_with_its_answer_and_each_tools_arguments(location):
    await talk(desk("Be kind.", model_settings={"temperature": 0.5}), location)
    async with open_history(location) as history:
        first, tool, second = (await history.wake(URL, 1)).steps
    assert first.answer == [{"role": "assistant", "tool": "refund", "args": {"amount": 5}}]
    assert tool.args == {"amount": 5}
    assert second.request["instructions"] == ["Be kind."]
    assert second.request["settings"] == [{"temperature": 0.5}]
    assert [(each["name"], each["description"]) for each in second.request["tools"]] == [("refund", "Pays back.")]
    assert second.request["messages"] == [
        {"role": "user", "content": "The tea was cold on day 0."},
        *first.answer,
        {"role": "tool", "tool": "refund", "content": "paid"},
    ]


@pytest.mark.parametrize("approval", [False, True], ids=["finished", "unfinished"])
async def test_a_changed_prompt_or_tool_is_a_diff_of_what_changed(location, approval):
    await talk(desk(approval=approval), location)
    unchanged = await replay(desk(approval=approval), location)
    assert unchanged.matches
    assert unchanged.unchecked == (1 if approval else 3)
    assert "came from the record and" in str(unchanged)

    changed = desk(RULES.replace("Rule 99 is to be kind", "Rule 99 is to be rude"), "Pays.", approval)
    (difference,) = (await replay(changed, location)).differences
    assert list(difference.lines()) == [
        '- instructions: "Rule 99 is to be kind to the customer."',
        '+ instructions: "Rule 99 is to be rude to the customer."',
        '- tools.refund.description: "Pays back."',
        '+ tools.refund.description: "Pays."',
    ]
    assert (await replay(changed, location, inputs=False)).matches


@pytest.mark.parametrize("parks", [False, True], ids=["finished", "unfinished"])
async def test_a_generators_changed_prompt_is_a_diff(location, parks):
    @block
    async def review(input, ctx):
        return await ctx.wait_for("review") if parks else input

    def flow(prompt):
        registry = Registry()
        answer = sequencer("answer").step(generator("write", prompt=prompt, history=True)).step(review)
        registry.add(Flow("chat", actions={"say": answer}))
        return registry

    async with TestRuntime(flow("Be kind."), location) as runtime:
        for text in ("Hello", "Again"):
            await runtime.send("/chat/s", {"input": text, "user_id": "ann"}, type="say")
            await runtime.idle()
        assert (await runtime.replay("/chat/s")).matches
    async with open_history(location, flow("Be rude.")) as history:
        assert '+ instructions: "Be rude."' in str(await history.replay("/chat/s"))


async def test_concurrent_runs_get_their_own_answers_in_any_order_and_under_any_model(location):
    def fan_out(order):
        async def handler(ctx):
            answers = await asyncio.gather(*(ask(ctx, word) for word in order))
            return dict(sorted(zip(order, answers, strict=True)))

        return application(handler)

    echo = ScriptedModel(lambda messages, info: messages[-1].parts[-1].content.upper())
    await talk(fan_out("abc"), location, model=echo)
    report = await replay(fan_out("cab"), location, {"model": "test"})
    assert report.matches, report


@pytest.mark.parametrize("model", ["openai:gpt-5", "anthropic:claude-sonnet-4-5"])
@pytest.mark.slow
async def test_what_a_provider_adapts_is_no_difference(location, monkeypatch, model):
    async def handler(ctx):
        return await ask(ctx, "How many?", output_type=int)

    monkeypatch.setenv(f"{model.partition(':')[0].upper()}_API_KEY", "never-used")
    await talk(application(handler), location, model=ScriptedModel("Many.", ToolCall("final_result", {"response": 3})))
    report = await replay(application(handler), location, {"model": model})
    assert (report.matches, report.unchecked) == (True, 2), report


async def test_no_key_or_header_is_kept_and_a_new_header_value_is_no_difference(location, monkeypatch):
    def keyed(header):
        settings = {"extra_headers": {"X-Team": header}, "extra_body": {"api_key": header}, "max_tokens": 9}
        return desk("Use plum-0123456789 to sign in.", model_settings=settings)

    monkeypatch.setenv("DESK_API_KEY", "plum-0123456789")
    agent = keyed("pear-secret")
    await talk(agent, location)
    async with open_history(location) as history:
        kept = str([step.request for step in (await history.wake(URL, 1)).steps])
    assert "'max_tokens': 9" in kept
    assert "pear" not in kept
    assert "plum" not in kept
    monkeypatch.delenv("DESK_API_KEY")
    assert (await replay(keyed("rotated"), location)).matches


async def test_a_request_too_large_for_a_row_is_still_sent(location):
    async def handler(ctx):
        prompt = ["x" * 9_000_000, BinaryContent(bytes(3000), media_type="image/png")]
        return (await run_agent(ctx, Agent(ScriptedModel("Seen.")), prompt)).output

    await talk(application(handler), location)
    async with open_history(location) as history:
        wake = await history.wake(URL, 1)
    text, image = wake.steps[0].request["messages"][0]["content"]
    assert (wake.response, image["bytes"]) == ("Seen.", 3000)
    assert text.endswith("more characters were sent]")


async def test_requests_are_whole_after_a_prune_an_export_and_a_fork_and_go_with_a_delete(location, tmp_path):
    async with TestRuntime(desk(), location) as runtime:
        for turn in range(3):
            runtime.clock.advance(3600)
            await runtime.call(URL, f"Day {turn}.")
        whole = (await runtime.history.wake(URL, -1)).steps[0].request
        assert (await runtime.prune(older_than=1800)).trimmed
        await runtime.export(URL, tmp_path / "desk.jsonl")
        await runtime.fork(URL, into=tmp_path / "fork.db")
        await runtime.delete(URL)
        await runtime.call(URL, "Anew.")
        assert "Day" not in str([each.event.data async for each in runtime.history.events(URL)])
    assert len(whole["messages"]) == 9
    async with open_export(tmp_path / "desk.jsonl") as exported:
        for store in (exported, tmp_path / "fork.db"):
            async with open_history(store, desk()) as history:
                assert (await history.wake(URL, -1)).steps[0].request == whole
    assert assert_replays(tmp_path / "desk.jsonl", desk("Other."), inputs=False).replayed == 1
    with pytest.raises(AssertionError, match="Other"):
        assert_replays(tmp_path / "desk.jsonl", desk("Other."))


@pytest.mark.slow
async def test_keeping_prompts_adds_under_3_kb_a_turn_and_live_state_stays_bounded(tmp_path):
    async def handler(ctx):
        return await ask(ctx, ctx.wake.payload, instructions=RULES, memory=Memory(ctx.state, turns=50))

    turns, path = 130, tmp_path / "desk.db"
    assert len(RULES) > 5000
    await talk(
        application(handler),
        path,
        turns,
        model=ScriptedModel(lambda messages, _: f"So: {messages[-1].parts[-1].content}" * 8),
    )
    async with open_history(path, application(handler)) as history:
        events = [each.event async for each in history.events(URL)]
        request = (await history.wake(URL, turns - 7)).steps[0].request
        assert (await history.replay(URL, wake=-1)).matches
    row_overhead = 200
    added = sum(row_overhead + len(event.key + (event.data or "")) for event in events if event.type == PIECE)
    starts = [event.value for event in events if event.type == "entityrt:journal" and event.value["kind"] == "start"]
    added += sum(len(str([start.get(name) for name in ("pieces", "input", "args")])) for start in starts)
    assert added / turns < 3000
    assert sum("Rule 99" in event.data for event in events if event.data) == 1
    assert (request["instructions"], len(request["messages"])) == ([RULES], 101)
    async with opened(path, read_only=True) as store:
        assert (await view_at(store, URL)).size(PIECE) <= 102 + 128

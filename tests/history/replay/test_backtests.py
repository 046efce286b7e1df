"""Backtests: replays in which the named steps really run."""

import asyncio
import shutil
from datetime import timedelta
from pathlib import Path

import pytest
from pydantic_ai import Agent
from pydantic_ai.exceptions import ModelHTTPError

from entityrt import Collection, EntityRTError, Registry, Retry, Schema, db, open_history
from entityrt.agents import ScriptedModel, ToolCall, ask, current_context, run_agent
from entityrt.flows import Flow, generator, sequencer
from entityrt.testing import TestRuntime
from registry import registry as starter
from tests.agents import format_1


class Notes(Schema):
    notes = Collection()


def replying(*replies):
    """A model that gives the nth reply to a conversation's nth request."""
    return ScriptedModel(lambda messages, info: replies[len(messages) // 2])


LOOK_UP, REFUND = ToolCall("look_up", {"order": 7}), ToolCall("refund", {"amount": 5})


def desk(calls, model=None, approval=False):
    registry = Registry()
    agent = Agent(model or replying(LOOK_UP, REFUND, "Refunded."), instructions="Be kind.")

    @agent.tool_plain
    async def look_up(order: int) -> str:
        calls.append("look_up")
        return "tea"

    @agent.tool_plain(requires_approval=approval)
    async def refund(amount: int) -> str:
        calls.append("refund")
        current_context().state.notes.upsert({"key": "paid", "amount": amount})
        return "paid"

    @registry.define("desk", state=Notes)
    async def handler(ctx):
        output = (await run_agent(ctx, agent, ctx.wake.payload, retry=Retry(attempts=2, backoff=0.05))).output
        ctx.state.notes.upsert({"key": "said", "text": output, "at": ctx.now(), "rows": len(ctx.state.notes)})
        return output

    return registry


async def record(registry, location, *urls, **options):
    async with TestRuntime(registry, location, **options) as runtime:
        for url in urls or ["/desk/a"]:
            await runtime.send(url, f"The tea at {url} was cold.")
            await runtime.idle()


async def backtest(registry, location, url=None, rerun=("model",), **options):
    async with open_history(location, registry) as history:
        return await (
            history.replay(url, rerun=rerun, **options) if url else history.replay_all(rerun=rerun, **options)
        )


async def test_the_same_answers_are_the_same_wake_and_no_other_step_runs_or_is_stored(location):
    await record(desk([]), location)
    calls, model = [], replying(LOOK_UP, REFUND, "Refunded.")
    async with TestRuntime(desk(calls), location) as runtime:
        head = (await runtime.history.state("/desk/a")).head
        report = await runtime.replay("/desk/a", rerun=["model"], model=model)
        assert (await runtime.history.state("/desk/a")).head == head
    assert report.summary == "1 wake run again: 1 same, 0 different, 0 stopped.", report
    assert (calls, len(model.requests), report.matches) == ([], 3, True)
    assert [row.key for row in report.wakes[0].replayed.rows] == ["paid", "said"]


async def test_a_new_answer_is_compared_in_response_tool_calls_rows_and_tokens(location):
    await record(desk([]), location)
    (wake,) = (await backtest(desk([], replying(LOOK_UP, LOOK_UP, "No <b>refund</b>.")), location)).wakes
    assert (wake.verdict, wake.recorded.response, wake.replayed.response) == (
        "different",
        "Refunded.",
        "No <b>refund</b>.",
    )
    assert [call["tool"] for call in wake.replayed.tool_calls] == ["look_up", "look_up"]
    assert [(row.key, row.value["rows"]) for row in wake.replayed.rows] == [("said", 0)]
    assert wake.recorded.tokens.input > 0 < wake.replayed.tokens.output


async def test_a_call_that_the_record_cannot_answer_stops_the_wake_unless_it_is_named(location):
    await record(desk([]), location)
    calls = []
    generous = desk(calls, replying(ToolCall("refund", {"amount": 9}), "Done."))
    report = await backtest(generous, location)
    assert (report.wakes[0].verdict, calls) == ("stopped", [])
    assert report.wakes[0].stopped_at == [{"step": "tool:refund", "args": {"amount": 9}}]
    assert "tool:refund" in str(report)

    report = await backtest(generous, location, rerun=["model", "tool:ref*"])
    assert (report.wakes[0].replayed.rows[0].value["amount"], calls) == (9, ["refund"])


async def test_a_providers_failure_marks_only_its_wake_and_a_passing_one_is_retried(location):
    await record(desk([]), location, "/desk/a", "/desk/b", "/desk/c")
    busy = [ModelHTTPError(503, "m")]

    def reply(messages, info):
        prompt = messages[0].parts[0].content
        return ModelHTTPError(400, "m") if "/desk/b" in prompt else busy.pop() if busy else "Sorry."

    report = await backtest(desk([]), location, model=ScriptedModel(reply))
    assert [wake.verdict for wake in report.wakes] == ["different", "failed", "different"]
    assert report.summary.endswith("1 failed at the provider.")


async def test_the_latest_wakes_run_at_once_after_the_cost_is_announced(location):
    await record(desk([]), location, "/desk/c", "/desk/b", "/desk/a")
    said, both = [], asyncio.Barrier(2)

    async def reply(messages, info):
        await both.wait()
        return "Sorry."

    note = lambda *numbers: said.append(numbers)  # noqa: E731
    report = await backtest(desk([], ScriptedModel(reply)), location, limit=2, announce=note, progress=note)
    assert [wake.entity for wake in report.wakes] == ["/desk/a", "/desk/b"]
    assert said == [(2, 6), (1, 2), (2, 2)]
    async with open_history(location, desk([])) as history:
        last = (await history.wake("/desk/a", 1)).started
        assert not (await history.replay_all(since=last + timedelta(seconds=1))).replayed
        assert (await history.replay_all(since=last - timedelta(days=1))).replayed == 3


async def test_edited_instructions_reach_the_model(location):
    await record(desk([]), location)
    parrot = desk([], ScriptedModel(lambda messages, info: info.instructions))
    for edit, heard in [("Be rude.", "Be rude."), ({"Be kind.": "Shout."}, "Shout."), ({"Other.": "No."}, "Be kind.")]:
        assert (await backtest(parrot, location, instructions=edit)).wakes[0].replayed.response == heard


async def test_a_recorded_approval_is_used_again_and_a_missing_one_stops_the_wake(location):
    registry = desk([], approval=True)
    await record(registry, location, "/desk/a", "/desk/b")
    async with TestRuntime(registry, location) as runtime:
        (question,) = await runtime.questions("/desk/a")
        await runtime.answer("/desk/a", question.id, True)
        await runtime.idle()
    assert [wake.verdict for wake in (await backtest(registry, location)).wakes] == ["same", "stopped"]


async def test_a_wake_sees_shared_rows_as_they_stood_and_a_childs_answer_only_to_the_same_message(location):
    registry = Registry()

    @registry.define("clerk")
    async def clerk(ctx):
        (await ctx.observe(db("board", Notes))).notes.upsert({"key": ctx.wake.payload})
        return "filed"

    @registry.define("desk")
    async def handler(ctx):
        board = await ctx.mkdb("board", Notes, exist_ok=True)
        child = await ctx.spawn("clerk", "c", initial_message=await ask(ctx, "What?"))
        winner = await ctx.first(late=ctx.sleep(60), filed=child.response())
        return [winner, [row["key"] for row in board.notes]]

    await record(registry, location, "/desk/a", "/desk/b", model=ScriptedModel("one", "two"))
    (wake,) = (await backtest(registry, location, "/desk/a", model=ScriptedModel("one"))).wakes
    assert (wake.verdict, wake.replayed.response) == ("same", [["filed", "filed"], ["one"]])
    (wake,) = (await backtest(registry, location, "/desk/a", model=ScriptedModel("other"))).wakes
    assert (wake.verdict, wake.replayed.sent[-1]["payload"]) == ("stopped", "other")


async def test_a_workers_row_tools_run_on_the_board_as_it_stood(location):
    async with TestRuntime(starter, location) as runtime:
        await runtime.call("/debate/tabs", "Tabs or spaces?")
        await runtime.idle()
    unchanged = await backtest(starter, location)
    assert unchanged.summary == "7 wakes run again: 7 same, 0 different, 0 stopped.", unchanged

    argument = {"key": "new", "side": "con", "text": "No.", "round": 1}
    count = lambda messages, info: str(messages[-1].parts[0].content["total"])  # noqa: E731
    model = ScriptedModel(ToolCall("write_arguments", argument), ToolCall("read_arguments"), count)
    (wake,) = (await backtest(starter, location, "/debate/tabs/worker/debate-con", wake=1, model=model)).wakes
    assert (wake.replayed.response, [row.value for row in wake.replayed.rows]) == ("2", [argument])


async def test_a_resumed_wake_starts_from_its_first_state_and_a_request_inside_a_recorded_step_is_pointed_out(location):
    registry, broken = Registry(), [True]

    @registry.define("desk", state=Notes, retry=Retry(attempts=1))
    async def handler(ctx):
        ctx.state.notes.insert({"key": "begun"})
        said = [await ask(ctx, "Outside?"), await ctx.step("inner", ask, ctx, "Inside?")]
        assert not broken
        return said

    async with TestRuntime(registry, location, model=ScriptedModel("Old.")) as runtime:
        run = await runtime.send("/desk/a")
        await runtime.idle()
        broken.clear()
        await runtime.response("/desk/a", await runtime.retry("/desk/a", run, resume=True))
    (wake,) = (await backtest(registry, location, "/desk/a", wake=-1, model=ScriptedModel("New."))).wakes
    assert wake.replayed.response == ["New.", "Old."]
    assert "inside 'inner' did not run" in wake.note


async def test_a_flows_generator_is_asked_again(location):
    registry = Registry()
    registry.add(Flow("chat", actions={"say": sequencer("answer").step(generator("write", history=True))}))
    async with TestRuntime(registry, location, model=ScriptedModel("Old.")) as runtime:
        await runtime.call("/chat/s", {"input": "Hello", "user_id": "ann"}, type="say")
    assert (report := await backtest(registry, location, model=ScriptedModel("Old."))).matches, report
    assert "New." in str((await backtest(registry, location, model=ScriptedModel("New."))).wakes[0].replayed.response)


async def test_a_wake_of_format_1_has_its_tools_answered_from_the_record(tmp_path):
    store = shutil.copy(Path(format_1.__file__).with_name("format-1.db"), tmp_path)
    assert [wake.verdict for wake in (await backtest(format_1.registry, store)).wakes] == ["same", "stopped"]


async def test_the_page_keeps_text_as_text_and_pydantic_evals_scores_the_wakes(location):
    from pydantic_evals.evaluators import EqualsExpected

    await record(desk([]), location, "/desk/a", "/desk/b")
    model = ScriptedModel(lambda messages, _: "Refunded." if "/desk/a" in str(messages) else "<script>no</script>")
    report = await backtest(desk([], model), location)
    assert "<script" not in report.html()
    assert "&lt;script&gt;no" in report.html()

    dataset = report.dataset()
    dataset.add_evaluator(EqualsExpected())
    scored = await dataset.evaluate(report.response_to, progress=False)
    assert [case.assertions["EqualsExpected"].value for case in scored.cases] == [True, False]


@pytest.mark.parametrize("options", [{"rerun": [3]}, {"rerun": [], "model": "test"}, {"concurrency": 0}, {"limit": 0}])
async def test_bad_options_are_refused(location, options):
    await record(desk([]), location)
    with pytest.raises(Exception, match=r"rerun|concurrency|limit") as raised:
        await backtest(desk([]), location, **options)
    assert isinstance(raised.value, EntityRTError)

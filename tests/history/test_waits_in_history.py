"""Received messages, replies, calls, questions and sleeps in the history and through the archive's operations."""

import asyncio

import pytest

from entityrt import Fatal, Registry, RunFailed
from entityrt.testing import TestRuntime
from tests.parts import Tally, note

DESK = "/desk/a"
registry = Registry()


@registry.define("echo")
async def echo(ctx):
    return ctx.wake.payload


@registry.define("desk", state=Tally)
async def desk(ctx):
    if ctx.wake.type == "note":
        return f"alone: {ctx.wake.payload}"
    ctx.reply(await ctx.receive("note"), "noted")
    second = await ctx.receive("note")
    note(ctx, await ctx.call("/echo/e", second.payload))
    await ctx.sleep(60)
    if not await ctx.question("Go on?"):
        raise Fatal("refused")
    return "done"


async def until_the_question(runtime):
    runs = [await runtime.send(DESK), await runtime.send(DESK, "one", type="note")]
    runs.append(await runtime.send(DESK, "two", type="note", after=5))
    await runtime.advance(100)
    assert (await runtime.history.entity(DESK)).status == "parked"
    return runs


async def answer(runtime, value):
    (question,) = await runtime.questions()
    await runtime.answer(DESK, question.id, value)
    await runtime.idle()


async def test_a_wake_lists_its_waits_and_why_names_the_messages_that_it_had_received():
    async with TestRuntime(registry) as runtime:
        await until_the_question(runtime)
        await answer(runtime, True)
        wake = await runtime.history.wake(DESK, 1)
        assert (wake.status, wake.response) == ("completed", "done")
        assert [step.name for step in wake.steps] == ["@receive", "@receive", "@call", "@sleep", "@question"]
        assert (wake.steps[1].result["payload"], wake.steps[3].args) == ("two", {"seconds": 60})
        assert [each.value["response"] for each in wake.writes if each.type == "entityrt:outcome"] == ["noted"]
        ((collection, (key,)),) = [
            (name, keys) for name, keys in (await runtime.history.state(DESK)).keys.items() if keys
        ]
        ((link,),) = [write.chain for write in (await runtime.history.why(DESK, collection, key)).writes]
        assert [message.payload for message in link.received] == ["one", "two"]


async def test_a_received_message_fails_with_its_run_and_can_be_retried_alone_after_a_prune():
    async with TestRuntime(registry) as runtime:
        run, replied, joined = await until_the_question(runtime)
        await runtime.prune(0)
        await answer(runtime, False)
        assert await runtime.response(DESK, replied) == "noted"
        with pytest.raises(RunFailed, match="refused"):
            await runtime.response(DESK, joined)
        failures = {failure.run: failure.trigger.payload for failure in await runtime.history.failures()}
        assert failures == {run: None, joined: "two"}
        assert await runtime.response(DESK, await runtime.retry(DESK, joined)) == "alone: two"
        assert (await runtime.check()).ok


@pytest.mark.parametrize("how", ["fork", "export"])
async def test_a_copy_of_a_waiting_entity_replays_and_goes_on(tmp_path, how):
    copy = tmp_path / "copy.db"
    async with TestRuntime(registry) as runtime:
        run, _, joined = await until_the_question(runtime)
        await (runtime.fork(DESK, into=copy) if how == "fork" else runtime.export(DESK, tmp_path / "desk.jsonl"))
        now = runtime.now
    async with TestRuntime(registry, copy, start=now) as runtime:
        if how == "export":
            await runtime.import_(tmp_path / "desk.jsonl")
        assert (await runtime.replay(DESK)).matches
        await answer(runtime, True)
        assert [await runtime.response(DESK, each) for each in (run, joined)] == ["done", "done"]
        assert (await runtime.check()).ok


async def test_deleting_a_waiting_entity_closes_its_question_and_tells_the_senders():
    async with TestRuntime(registry) as runtime:
        *_, joined = await until_the_question(runtime)
        waiting = asyncio.ensure_future(runtime.response(DESK, joined))
        await runtime.idle()
        await runtime.delete(DESK)
        with pytest.raises(RunFailed, match="cancelled"):
            await waiting
        assert await runtime.questions() == []

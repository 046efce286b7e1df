"""The questions that a flow's blocks put to the session's user."""

import pytest
from pydantic_ai import Tool

from entityrt import QuestionClosed
from entityrt.agents import ScriptedModel, ToolCall, ask
from entityrt.flows import Flow, InvalidInput, UserBindingMismatchError, handler
from tests.flows.running import events_of, running


@handler
async def count(_, ctx):
    return await ctx.question("How many?", answer=int, timeout=60, audience="user")


@handler
async def wait(_, ctx):
    return await ctx.wait_for("approval")


@handler
async def spend(_, ctx):
    def pay() -> str:
        return "paid"

    return await ask(ctx.entity, "Pay.", tools=[Tool(pay, requires_approval=True)])


flow = Flow("shop", {"count": count, "wait": wait, "spend": spend})


def question_events(events):
    return [event.type for event in events if event.type.startswith("question")]


async def test_a_question_outlasts_a_restart_and_is_answered_in_the_users_name(location):
    async with running(flow, store=location) as runtime:
        started = await flow.session(runtime, "s", user_id="ada").start("count")
        await runtime.idle()
    async with running(flow, store=location) as runtime:
        session = flow.session(runtime, "s", user_id="ada")
        (question,) = await session.questions()
        assert (await session.snapshot()).questions == [question]
        assert (question.request_id, question.prompt, question.schema) == (started.id, "How many?", {"type": "integer"})
        with pytest.raises(UserBindingMismatchError):
            await flow.session(runtime, "s", user_id="bob").answer(question.id, 1)
        with pytest.raises(InvalidInput, match="How many"):
            await session.answer(question.id, "three")
        await session.answer(question.id, 3)
        with pytest.raises(QuestionClosed):
            await session.answer(question.id, 4)

        events = await events_of(await session.request(started.id))
        assert (question_events(events), events[-1].data) == (["question_opened", "question_closed"], {"output": 3})
        answers = [event async for event in runtime.events(session.url) if event.type == "entityrt:answer"]
        assert answers[0].value["by"] == "ada"


@pytest.mark.parametrize("ending", ["deadline", "abort"])
async def test_a_question_that_ends_unanswered_is_closed_before_its_request_ends(clock, ending):
    async with running(flow, clock=clock) as runtime:
        session = flow.session(runtime, "s", user_id="ada")
        request, queued = await session.start("count"), await session.start("wait")
        await runtime.idle()
        (question,) = await session.questions()
        clock.advance(60) if ending == "deadline" else await request.abort()
        assert await session.questions() == []
        with pytest.raises(QuestionClosed):
            await session.answer(question.id, 3)
        assert question_events(await events_of(request)) == ["question_opened", "question_closed"]
        await queued.abort()
        assert question_events(await events_of(queued)) == []


@pytest.mark.parametrize("action", ["wait", "spend"])
async def test_a_wait_for_and_a_tools_approval_are_not_the_users_to_see_or_answer(action):
    async with running(flow, model=ScriptedModel(ToolCall("pay"), "Done.")) as runtime:
        session = flow.session(runtime, "s", user_id="ada")
        request = await session.start(action)
        await runtime.idle()
        (question,) = await runtime.questions()
        assert await session.questions() == (await session.snapshot()).questions == []
        for key in (question.id, question.name):
            with pytest.raises(QuestionClosed):
                await session.answer(key, True)
        await runtime.answer(question.url, question.id, True)
        assert question_events(await events_of(request)) == []

import shutil
from datetime import timedelta

import pytest

from entityrt import InvalidValue, QuestionClosed, Registry, Runtime, open_history
from entityrt.testing import TestRuntime, VirtualClock
from tests.formats import unfinished
from tests.formats.test_release_1 import RELEASED

registry = Registry()


@registry.define("desk")
async def desk(ctx):
    match ctx.wake.payload:
        case "named":
            return await ctx.wait_for("word")
        case "delegate":
            return await (await ctx.spawn("desk", "child", initial_message={"data": 1})).response()
        case "sleep":
            return await ctx.sleep(60)
        case options:
            return await ctx.question("Refund?", **options)


async def asking(runtime, **payloads):
    runs = {}
    for id, payload in payloads.items():
        runs[id] = await runtime.send(f"/desk/{id}", payload)
        await runtime.idle()
    return runs


async def test_open_questions_are_listed_oldest_first_for_the_store_or_a_tree():
    async with TestRuntime(registry) as runtime:
        await asking(runtime, c={"data": [40], "timeout": 60}, b="named", a="delegate", ab={"audience": "operator"})
        await asking(runtime, d="sleep")
        first, named, child, hidden = await runtime.questions()
        assert (first.url, first.prompt, first.data, first.schema) == ("/desk/c", "Refund?", [40], {"type": "boolean"})
        assert (first.deadline, first.name) == (runtime.now + timedelta(seconds=60), first.id)
        assert (named.name, named.prompt, named.schema) == ("word", "word", {})
        assert [each.audience for each in (first, named, hidden)] == ["user", "operator", "operator"]
        assert await runtime.questions("/desk/a") == await runtime.history.questions("/desk/a") == [child]
        assert (await runtime.history.entity("/desk/c")).questions == [first]


async def test_a_lapsed_killed_or_cancelled_question_is_closed_although_no_node_works(tmp_path):
    async with TestRuntime(registry, tmp_path / "a.db") as runtime:
        await asking(runtime, lapsed={"timeout": 60}, killed="delegate", cancelled={}, open={})
    async with Runtime(registry, tmp_path / "a.db", work=False, clock=(clock := VirtualClock())) as runtime:
        *closed, still_open = await runtime.questions()
        clock.advance(60)
        await runtime.kill("/desk/killed")
        await runtime.cancel("/desk/cancelled")
        assert await runtime.questions() == [still_open]
        assert len(closed) == 3
        for question in closed:
            with pytest.raises(QuestionClosed):
                await runtime.answer(question.url, question.id, True)
        with pytest.raises(InvalidValue, match="does not fit"):
            await runtime.answer(still_open.url, still_open.id, "maybe")


WAITING = ["/delegator/d/waiter/z", "/gatherer/g/waiter/y", "/waiter/w", "/worker/till"]


@pytest.mark.parametrize("lists_first", [True, False])
async def test_what_the_release_parked_is_listed_and_answered_without_a_worker(tmp_path, lists_first):
    store = shutil.copy(RELEASED / "sqlite.db", tmp_path)
    async with open_history(store) as history:
        questions = sorted(await history.questions(), key=lambda question: question.url)
        assert [question.url for question in questions] == WAITING
        assert (await history.entity("/waiter/w")).questions == [questions[2]]
    by_name, *by_id, approval = questions
    assert (approval.prompt, approval.data) == ("Approve refund?", {"tool": "refund", "args": {"amount": 5}})

    async with Runtime(Registry(), store, work=False) as runtime:
        if lists_first:
            assert sorted(await runtime.questions(), key=lambda question: question.url) == questions
        await runtime.answer(by_name.url, by_name.name, "by name")
        for question in (*by_id, approval):
            await runtime.answer(question.url, question.id, "yes")
        for question in questions:
            with pytest.raises(QuestionClosed):
                await runtime.answer(question.url, question.id, "again")
        assert await runtime.questions() == []

    async with unfinished.start(store, "finish", VirtualClock(), []) as runtime:
        for url, word in (("/waiter/w", "yes"), ("/delegator/d", "by name")):
            assert word in await runtime.call(url, unfinished.RUNS[url], idempotency_key=unfinished.KEY)
        assert await runtime.call("/worker/till", idempotency_key=unfinished.KEY) == "Refunded."
        assert await runtime.questions() == []
        assert (await runtime.check()).problems == []
        assert (await runtime.replay("/waiter/w")).matches


async def test_a_question_in_an_export_of_the_release_is_listed_after_the_import():
    async with Runtime(unfinished.registry, ":memory:", work=False) as runtime:
        await runtime.import_(RELEASED / "export.jsonl")
        assert [(each.url, each.name) for each in await runtime.questions()] == [("/gatherer/g/waiter/y", "word")]

import pytest

from entityrt import QuestionClosed
from entityrt.testing import ScriptedModel, TestRuntime, ToolCall
from registry import registry
from registry.ticket import DEADLINE

URL = "/ticket/a"


def proposing(*refunds):
    return ScriptedModel(*(ToolCall("final_result", {"reply": f"We pay {n}.", "refund": n}) for n in refunds))


async def asked(runtime):
    await runtime.idle()
    (question,) = await runtime.questions()
    return question


async def paid(runtime):
    await runtime.idle()
    assert (await runtime.replay(URL)).matches
    return [event.value["amount"] async for event in runtime.events(URL) if event.type == "refund"]


@pytest.mark.parametrize(("verdict", "status", "amounts"), [(True, "refunded", [40]), (False, "refused", [])])
async def test_a_refund_is_paid_only_if_an_operator_approves_it(tmp_path, verdict, status, amounts):
    async with TestRuntime(registry, tmp_path / "a.db", model=proposing(40)) as runtime:
        run = await runtime.send(URL, "The kettle leaks.")
        question = await asked(runtime)
        assert (question.prompt, question.data["refund"], question.audience) == ("Support: refund 40?", 40, "operator")
    async with TestRuntime(registry, tmp_path / "a.db", model=proposing(99)) as runtime:
        await runtime.answer(URL, question.id, verdict, by="ada")
        assert (await runtime.response(URL, run))["status"] == status
        assert await paid(runtime) == amounts


async def test_a_request_that_needs_no_refund_is_answered_at_once():
    async with TestRuntime(registry, model=proposing(0)) as runtime:
        assert (await runtime.call(URL, "Where is the manual?"))["status"] == "answered"
        assert "nothing to withdraw" in (await runtime.call(URL, type="withdraw"))["reply"]


async def test_a_withdrawal_closes_the_question_and_nothing_is_paid():
    async with TestRuntime(registry) as runtime:
        run = await runtime.send(URL, "The kettle leaks.")
        question = await asked(runtime)
        withdrawn = await runtime.call(URL, type="withdraw")
        assert (withdrawn["status"], await runtime.response(URL, run)) == ("withdrawn", withdrawn)
        with pytest.raises(QuestionClosed):
            await runtime.answer(URL, question.id, True)
        assert await paid(runtime) == []


async def test_an_addition_replaces_the_question_with_one_for_the_new_amount():
    async with TestRuntime(registry, model=(model := proposing(40, 55))) as runtime:
        await runtime.send(URL, "The kettle leaks.")
        first = await asked(runtime)
        await runtime.send(URL, "It ruined the table too.", type="add")
        second = await asked(runtime)
        assert all(words in str(model.requests[-1]) for words in ("kettle leaks", "ruined the table"))
        with pytest.raises(QuestionClosed):
            await runtime.answer(URL, first.id, True)
        await runtime.answer(URL, second.id, True)
        assert await paid(runtime) == [55]


async def test_after_the_deadline_the_question_goes_to_a_supervisor():
    async with TestRuntime(registry, model=proposing(40)) as runtime:
        await runtime.send(URL, "The kettle leaks.")
        await runtime.advance(DEADLINE)
        question = await asked(runtime)
        assert question.prompt == "Supervisor: refund 40?"
        await runtime.answer(URL, question.id, True)
        assert await paid(runtime) == [40]

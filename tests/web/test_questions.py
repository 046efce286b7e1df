"""The inspector's list of open questions."""

import re

import pytest

from entityrt import Runtime
from entityrt.server import create_app, listening
from tests.desk import registry
from tests.web.expecting import expect

pytestmark = pytest.mark.web


@pytest.fixture
async def runtime(location, clock):
    async with Runtime(registry, location, clock=clock, grace=0) as runtime:
        yield runtime


@pytest.fixture
def ask(runtime):
    async def send(url, payload=40):
        """Returns a function that waits for the run's response."""
        run = await runtime.send(url, payload)
        await runtime.idle()
        return lambda: runtime.response(url, run)

    return send


def button(place, name):
    return place.get_by_role("button", name=name, exact=True)


async def test_questions_keep_their_places_while_others_open_and_close(page, address, runtime, ask):
    responses = [await ask(f"/refund/{id}", amount) for id, amount in [("z", 1), ("a", "<b>2</b>"), ("m", 3)]]
    await page.goto(address)
    await page.get_by_role("link", name="Questions 3").click()
    questions = page.locator(".question")
    await expect(questions.locator(".data")).to_have_text(["amount1", "amount<b>2</b>", "amount3"])
    place = await button(questions.nth(2), "Approve").bounding_box()

    await ask("/refund/0", 4)
    await runtime.answer("/refund/z", (await runtime.questions())[0].id, False, by="ann")
    await runtime.cancel("/refund/a")
    await expect(questions.nth(0)).to_contain_text("This question has closed. ann refused it")
    await expect(questions.nth(1)).to_contain_text("It is no longer being asked")
    await expect(questions).to_have_count(4)
    assert await button(questions.nth(2), "Approve").bounding_box() == place

    await page.mouse.click(place["x"] + 5, place["y"] + 5)
    await expect(questions.nth(2)).to_contain_text("You approved it")
    assert await responses[2]() is True
    await button(page, "Clear closed").click()
    await expect(questions.locator(".data")).to_have_text(["amount4"])


@pytest.mark.parametrize("is_answered", [True, False])
async def test_a_stale_answer_is_said_not_to_be_stored(page, address, runtime, ask, clock, is_answered):
    await ask("/hurried/h")
    await page.goto(f"{address}/#/hurried/h")
    await expect(button(page, "Approve")).to_be_visible()
    await page.route("**/inspector/api/questions", lambda route: route.abort())  # The page does not learn of it.
    if is_answered:
        await runtime.answer("/hurried/h", (await runtime.questions())[0].id, False, by="ann")
    else:
        clock.advance(60)
    await button(page, "Approve").click()
    await expect(page.locator(".closing")).to_contain_text("had closed, so your answer was not stored")
    await expect(page.locator(".closing")).to_contain_text("ann refused it" if is_answered else "no longer")
    await expect(page.locator("body")).not_to_contain_text(re.compile("Answered|You approved"))


async def test_an_agents_call_shows_its_arguments_and_a_refusal_never_approves(page, address, ask):
    approved, refused = await ask("/agent/a", 40), await ask("/agent/b", 900)
    await page.goto(f"{address}/#?tab=questions")
    first, second = page.locator(".question").first, page.locator(".question").last
    await expect(second).to_contain_text("amount900")
    await second.get_by_label("Reason").fill("Yes.")
    await page.keyboard.press("Enter")
    await button(second, "Refuse").click()
    await button(first, "Approve").click()
    assert await approved() == "paid 40"
    assert "refused" in await refused()


async def test_a_form_is_drawn_from_the_schema_and_keeps_what_was_typed(page, address, ask):
    settled, chosen = await ask("/form/f"), await ask("/choice/c")
    await page.goto(f"{address}/#?tab=questions")
    await page.get_by_label("Amount").fill("13")
    await page.get_by_label("Method").select_option("voucher")
    await button(page, "legal").click()
    assert await chosen() == "legal"
    await button(page, "Answer").click()
    await expect(page.get_by_role("alert")).to_contain_text("13 is unlucky")
    await page.get_by_label("Amount").fill("12")
    await page.keyboard.press("Enter")
    assert await settled() == {"amount": 12, "method": "voucher", "note": ""}


async def test_the_timeline_and_the_output_tell_of_waits(page, address, runtime, ask, clock):
    await ask("/ticket/t")
    clock.advance(90)
    await runtime.idle()
    await page.goto(f"{address}/#/ticket/t")
    await button(page, "Approve").click()
    told = [
        "receivethe response of /echo/e",
        "wakefrom the sleep",
        'ask"Refund',
        "true, by inspector",
        "first in its race",
    ]
    await expect(page.locator(".waited")).to_contain_text(told)
    await expect(page.locator(".ring[title*='by inspector']")).to_be_visible()


async def test_a_question_comes_back_if_the_code_on_another_node_rejects_the_answer(page, location, clock, ask):
    await ask("/form/f")
    async with Runtime(registry, location, clock=clock, work=False) as front, listening(create_app(front)) as address:
        await page.goto(f"{address}/#?tab=questions")
        await page.get_by_label("Amount").fill("13")
        await page.get_by_label("Method").select_option("card")
        await button(page, "Answer").click()
        await expect(page.get_by_role("alert")).to_contain_text("rejected that answer")
        await expect(button(page, "Answer")).to_be_enabled()

"""Reading a model request in the inspector, and trying its wake again."""

import pytest

from tests.web.expecting import expect

pytestmark = pytest.mark.web


async def test_a_request_reads_as_a_conversation_and_can_be_tried_with_other_instructions(page, address, runtime):
    await runtime.call("/debate/d", "Tabs or <b>spaces</b>?")
    url = "/debate/d/worker/debate-con"
    wake = await runtime.history.wake(url, 2)
    await page.goto(f"{address}/#{url}?tab=wake&wake={wake.id}")
    step = page.locator("details.step").last
    await step.locator("> summary").click()
    await expect(step.locator('[data-role="instructions"]')).to_contain_text("You are the con side")
    asked = step.locator('[data-role="user"]').last
    await expect(asked).to_contain_text("Tabs or <b>spaces</b>?")
    assert (await asked.bounding_box())["width"] > 250
    await expect(step.locator('[data-role="answer"]')).to_contain_text(wake.response)

    await page.get_by_role("button", name="Try again").click()
    await page.get_by_role("button", name="Run", exact=True).click()
    await expect(page.get_by_role("dialog").get_by_role("status")).to_have_text("same")
    await page.get_by_label("Instructions").fill("Be brief.")
    await page.get_by_role("button", name="Run", exact=True).click()
    await expect(page.locator(".side-by-side")).to_contain_text("write_arguments")
    heard = runtime.engine.services.env.settings["model"].requests[-1]
    assert heard[-1].instructions == "Be brief."

"""Tracing a write forward, in the inspector and over HTTP."""

import pytest

from entityrt import Runtime
from entityrt.server import create_app, listening
from tests.history import shop
from tests.web.expecting import expect

pytestmark = pytest.mark.web


@pytest.fixture
async def address(location):
    async with Runtime(shop.registry, location) as runtime, listening(create_app(runtime)) as address:
        await shop.trade(runtime)
        yield address


async def test_the_wakes_that_a_write_reached_stay_highlighted_until_cleared(page, address):
    await page.goto(f"{address}/#/order/1?tab=why&of=db:stock&collection=items&key=pen")
    await page.get_by_role("link", name="What did it reach?").last.click()
    await expect(page.locator(".reach li")).to_contain_text(["read items 'pen'", 'answered "picked pen"'])
    await page.locator(".reach li a").first.click()
    await expect(page.locator(".wake")).to_contain_text("pick")
    await expect(page.locator(".bar[data-affected=yes]")).to_have_count(2)
    await expect(page.locator(".bar[data-affected=no]").first).to_be_visible()
    await page.get_by_role("link", name="Clear").click()
    await expect(page.locator(".bar[data-affected]")).to_have_count(0)

    answer = await page.request.get(f"{address}/v1/affected/db/stock?collection=items&key=pen&at=2")
    assert [wake["via"] for wake in (await answer.json())["wakes"]] == ["row", "response"]
    answer = await page.request.get(f"{address}/v1/affected/entity/order/1?collection=notes&key=outcome")
    assert (await answer.json())["wakes"] == []

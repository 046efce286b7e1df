"""The inspector's tables filter, sort and page their rows."""

import pytest
from pydantic import BaseModel

from entityrt import Collection, Registry, Runtime, Schema
from entityrt.server import create_app, listening
from tests.web.expecting import expect

pytestmark = pytest.mark.web


class Chore(BaseModel):
    key: str
    status: str
    urgency: int


class Chores(Schema):
    chores = Collection(Chore, indexes=[("status", "urgency")])


async def test_rows_are_filtered_sorted_and_paged(page, tmp_path):
    registry = Registry()

    @registry.define("house", state=Chores)
    async def house(ctx):
        for number in range(120):
            ctx.state.chores.insert(Chore(key=f"c{number}", status=["open", "done"][number % 2], urgency=number))

    async with Runtime(registry, ":memory:") as runtime, listening(create_app(runtime)) as address:
        await runtime.call("/house/a")
        await page.goto(address)
        await page.get_by_role("treeitem").first.click()
        keys = page.get_by_role("table", name="chores").locator("tbody th")
        await page.get_by_label("Where").fill("status=open urgency>=10")
        await expect(keys.first).to_have_text("c10")
        for first in ("c10", "c118"):
            await page.get_by_role("button", name="urgency").click()
            await expect(keys.first).to_have_text(first)
        await page.get_by_role("button", name="Next page").click()
        await expect(keys).to_have_text(["c18", "c16", "c14", "c12", "c10"])
        await expect(page.locator(".collections h3")).to_contain_text(["55 of 120"])
        await page.screenshot(path=tmp_path / "tables.png")
        await page.get_by_label("Where").fill("urgncy>1")
        await expect(page.locator(".collections").get_by_role("alert")).to_contain_text("Did you mean 'urgency'")

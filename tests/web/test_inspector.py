"""The inspector, as someone uses it to understand what happened."""

import re
from typing import get_args

import pytest

from entityrt import db
from entityrt.history.listing import EntityStatus
from tests.web.expecting import expect

pytestmark = pytest.mark.web

HOSTILE = "<script>window.hacked = 1</script><img src=x onerror='window.hacked = 1'>"

OVERFLOWING = """[...document.querySelectorAll("html, .page, .heading, .masthead, .card > header")]
    .filter((node) => node.scrollWidth > node.clientWidth + 1)
    .map((node) => `${node.parentNode.className} ${node.className}`)"""


async def write_notes(runtime):
    for key, text in [("a", "first"), ("b", "second"), ("a", "third"), ("b", None)]:
        await runtime.call("/pad/p", {"key": key, "text": text})


def rows(page, collection):
    return page.get_by_role("table", name=collection).locator("tbody tr")


async def test_a_debate_unfolds_live_in_the_tree_the_timeline_and_the_tables(page, address, runtime, tmp_path):
    await page.goto(address)
    await page.get_by_role("button", name="Send to debate").click()
    await page.get_by_label("To", exact=True).fill("/debate/tabs")
    await page.get_by_label("Payload").fill("Tabs or spaces?")
    await page.keyboard.press("Control+Enter")

    await expect(rows(page, "status")).to_contain_text(["decided"])
    await expect(page.get_by_role("treeitem")).to_contain_text(["tabs", "debate-con", "debate-pro", "db"])
    await expect(page.locator(".lane")).to_contain_text(["tabs", "debate-pro", "debate-con", "db"])
    for kind, count in {"spawn": 2, "message": 5, "child": 6}.items():
        await expect(page.locator(f".arrow[data-kind={kind}]")).to_have_count(count)
    arguments = (await runtime.read(db("debate-/debate/tabs"))).arguments
    await expect(rows(page, "arguments")).to_contain_text([row["text"][:100] for row in arguments])
    await expect(page.locator(".turn").last).to_contain_text(
        (await runtime.read("/debate/tabs")).status.to_list()[0].ruling
    )
    await page.screenshot(path=tmp_path / "debate.png")


async def test_the_slider_moves_the_rows_through_time_and_marks_what_changed(page, address, runtime):
    await write_notes(runtime)
    await page.goto(f"{address}/#/pad/p")
    slider, marked = page.get_by_role("slider"), page.locator("tr[data-status]")
    await expect(marked).to_have_attribute("data-status", "delete")

    await slider.press("ArrowLeft")
    await expect(marked).to_have_attribute("data-status", "update")
    await expect(marked.locator("del")).to_have_text("first")
    await expect(rows(page, "notes")).to_contain_text(["third", "second"])
    await slider.fill("1")
    await expect(rows(page, "notes")).to_have_text(["+afirst"])

    await runtime.call("/pad/p", {"key": "c", "text": "later"})
    await expect(slider).to_have_attribute("aria-valuetext", "Change 1 of 5")
    await slider.press("Home")
    await expect(rows(page, "notes")).to_have_count(0)
    await page.get_by_role("button", name="Live").click()
    await expect(rows(page, "notes")).to_contain_text(["third", "later"])


async def test_why_follows_a_shared_row_back_to_the_outside(page, address, runtime):
    await runtime.call("/order/7", "lamp")
    await page.goto(f"{address}/#db:stock")
    await rows(page, "items").click()
    await expect(page.locator(".chain li")).to_contain_text(["picker first", "order 7", "From outside"])
    await page.locator(".chain a").last.click()
    await expect(page.locator(".wake")).to_contain_text("from outside")


async def test_a_link_leads_to_the_same_moment_and_row(page, address, runtime):
    await write_notes(runtime)
    await page.goto(f"{address}/#/pad/p")
    await page.get_by_role("slider").fill("2")
    await rows(page, "notes").filter(has_text="first").click()
    await expect(page).to_have_url(re.compile("at=.*key=a"))
    link = page.url
    await page.goto("about:blank")
    await page.goto(link)
    await expect(rows(page, "notes")).to_contain_text(["first", "second"])
    await expect(page.locator(".why")).to_contain_text("1 write")


@pytest.mark.parametrize("id", ["a/b", "50%", "what?#now", "会話 one"])
async def test_any_id_can_be_opened_and_sent_to(page, address, runtime, id):
    url = await runtime.spawn("pad", id)
    await page.goto(address)
    await page.get_by_role("treeitem").click()
    await page.reload()
    await expect(page.get_by_role("heading", level=1)).to_have_text(f"pad {id}")
    await page.get_by_role("button", name="Send").click()
    await page.get_by_label("Payload").fill('{"key": "k", "text": 12345678901234567890}')
    await page.keyboard.press("Control+Enter")
    await expect(rows(page, "notes")).to_contain_text(["12345678901234567890"])
    assert (await runtime.read(url)).notes.get("k")["text"] == 12345678901234567890


async def test_stored_markup_shows_as_text(page, address, runtime):
    url = await runtime.spawn("pad", HOSTILE)
    await runtime.call(url, {"key": HOSTILE, "text": HOSTILE})
    await runtime.send("/charge/c", HOSTILE)
    await page.goto(address)
    await expect(page.locator(".error")).to_contain_text(HOSTILE)
    await page.get_by_role("treeitem").filter(has_text="<script>").click()
    await expect(rows(page, "notes").locator("td").last).to_have_text(HOSTILE)
    await expect(page.locator(".ending")).to_contain_text(HOSTILE)
    await rows(page, "notes").click()
    await expect(page.locator(".why")).to_contain_text(HOSTILE)
    await page.locator(".bar").last.click()
    await expect(page.locator(".wake")).to_contain_text(HOSTILE)

    assert await page.locator("body script, main img, .tree img").count() == 0
    assert await page.evaluate("window.hacked") is None


async def test_an_agents_text_shows_as_it_comes(page, address, runtime, levers):
    await runtime.send("/speaker/s", "Think.")
    await page.goto(f"{address}/#/speaker/s")
    await expect(page.locator(".turn.open .said")).to_have_text("Half a")
    levers.gate.set()
    await expect(page.locator(".turn:not(.open) .said")).to_have_text("Half a thought.")


async def test_a_long_history_is_paged(page, address, runtime):
    for number in range(130):
        await runtime.send("/pad/p", {"key": f"k{number}", "text": "x"})
    await runtime.idle()
    await page.goto(f"{address}/#/pad/p")
    await expect(page.locator(".bar")).to_have_count(100)
    await expect(page.locator("tr[data-status]")).to_contain_text("k129")
    await page.get_by_label("Filter rows").fill("K12")
    await expect(rows(page, "notes")).to_have_count(11)
    await page.get_by_label("Filter rows").fill("")
    await page.get_by_role("button", name="Earlier").click()
    await expect(rows(page, "notes")).to_have_count(30)


@pytest.mark.parametrize(
    ("place", "text"),
    [
        ("/pad/q", "Did you mean /pad/p?"),
        ("nonsense%", "not an entity URL"),
        ("/pad/p?at=soon&until=-1&tab=constructor", "third"),
        ("/pad/p?tab=wake&wake=none-such", "has no wake"),
        ("/pad/p?tab=why&collection=notes&key=z", "'z'"),
    ],
)
async def test_a_broken_link_says_what_is_wrong(page, address, runtime, place, text):
    await write_notes(runtime)
    await page.goto(f"{address}/#{place}")
    await expect(page.get_by_role("main")).to_contain_text(text)


async def test_a_wide_tree_says_what_is_hidden_and_its_children_can_be_told_apart(page, address, runtime, tmp_path):
    await runtime.call("/mapper/m", 45)
    await runtime.idle()
    await page.goto(f"{address}/#/mapper/m")
    await expect(page.locator(".collections")).to_contain_text("15 more dbs not shown")
    await expect(page.locator(".output")).to_contain_text("The output of 22 more entities is not shown")
    for width in (1440, 1000, 760, 400):
        await page.set_viewport_size({"width": width, "height": 900})
        await page.screenshot(path=tmp_path / f"{width}.png")
        assert await page.evaluate(OVERFLOWING) == []
    for name in (page.get_by_role("treeitem").nth(3), page.locator(".lane").nth(3)):
        await expect(name.locator(".distinct")).to_have_text(re.compile(r"^\d{3}$"))
        await name.scroll_into_view_if_needed()
        await expect(name.locator(".distinct")).to_be_in_viewport(ratio=0.9)

    await page.locator(".output").get_by_role("button", name="Show more").click()
    await expect(page.locator(".output")).to_contain_text("Earlier output is not shown")
    await page.locator(".output").get_by_role("button", name="Show more").click()
    await expect(page.locator(".turn")).to_have_count(46)
    await expect(page.locator(".chips button")).to_have_text(list(get_args(EntityStatus)))


async def test_a_long_value_can_be_read_whole_and_a_late_edit_is_in_sight(page, address, runtime, tmp_path):
    for ending in ("the old ending", "a new finish"):
        await runtime.call("/pad/p", {"key": "a", "text": "lorem ipsum " * 500 + ending})
    await page.goto(f"{address}/#/pad/p")
    await expect(page.locator("td.changed del")).to_contain_text("the old ending")
    await expect(page.locator("td.changed div > .value")).to_have_text("…m lorem ipsum a new finish")
    await rows(page, "notes").click()
    await expect(page.locator(".why ins")).to_contain_text("a new finish")
    await page.screenshot(path=tmp_path / "edit.png")
    await page.get_by_role("button", name="Show all 6,014 characters").click()
    await expect(page.locator(".why > section").last.locator("dd").last).to_contain_text("the old ending")


async def test_a_row_filter_is_in_sight_for_as_long_as_it_applies(page, address, runtime):
    await write_notes(runtime)
    await page.goto(f"{address}/#/pad/p")
    await page.get_by_label("Filter rows").fill("third")
    await page.get_by_title("Overview").click()
    await expect(page.get_by_role("heading", level=1)).to_have_text("Overview")
    await page.go_back()
    await expect(page.get_by_label("Filter rows")).to_have_value("third")


async def test_a_link_to_an_old_moment_has_a_slider_that_why_follows(page, address, runtime):
    for number in range(140):
        await runtime.send("/pad/p", {"key": "a", "text": f"v{number}"})
    await runtime.idle()
    txids = [event.txid async for event in runtime.events("/pad/p") if event.key == "a"]
    await page.goto(f"{address}/#/pad/p?at={txids[4]}&tab=why&collection=notes&key=a")
    await expect(page.get_by_role("slider")).to_have_attribute("aria-valuetext", re.compile("Change 5 of"))
    await expect(page.locator(".why > header")).to_contain_text("5 writes")
    await page.get_by_role("button", name="Next change").click()
    await expect(page.locator(".why ins").first).to_have_text("v5")

    last = int(await page.get_by_role("slider").get_attribute("max"))
    await page.get_by_role("slider").press("End")
    await expect(page.locator(".why > header")).to_contain_text(f"{last} writes")
    await page.get_by_role("button", name="Next change").click()
    await expect(page.get_by_role("slider")).not_to_have_attribute("max", str(last))
    await page.get_by_role("slider").press("Home")
    await expect(page.locator(".details")).to_contain_text("Not written yet")

"""The inspector, as someone uses it to put things right."""

import re

import pytest
from starlette.applications import Starlette
from starlette.routing import Mount

from entityrt import Runtime
from entityrt.server import create_app, listening
from tests.web.application import application
from tests.web.expecting import expect

pytestmark = pytest.mark.web

# A notice goes after five seconds, so a machine that stalls could miss it. This keeps each until the next replaces it.
KEEP_NOTICES = """{
    const later = window.setTimeout;
    window.setTimeout = (run, delay, ...rest) => (delay === 5000 ? undefined : later(run, delay, ...rest));
}"""


async def test_a_failure_shows_its_traceback_and_can_be_replayed_and_retried(page, address, runtime, levers):
    await page.goto(address)
    await expect(page.get_by_text("No failures")).to_be_visible()
    await runtime.send("/charge/c", "4242")
    await expect(page.locator(".failures pre")).to_contain_text("in charge")

    levers.is_mended = True
    await page.get_by_role("button", name="Replay wake").click()
    await expect(page.get_by_role("dialog")).to_contain_text("1 of 1 wake differs")
    await page.keyboard.press("Escape")
    await page.get_by_role("button", name="Retry", exact=True).click()
    await expect(page.locator(".failures")).to_contain_text("sent again")
    await page.get_by_role("treeitem").click()
    await expect(page.locator(".turn").last).to_contain_text("charged")


async def test_a_replay_matches_until_the_code_changes(page, address, runtime, levers):
    await runtime.call("/pad/p", {"key": "a", "text": "note"})
    await page.goto(f"{address}/#/pad/p")
    await page.get_by_role("button", name="Replay").click()
    await expect(page.locator(".verdict")).to_contain_text("Match")
    await page.keyboard.press("Escape")
    levers.prefix = "new "
    await page.get_by_role("button", name="Replay").click()
    await expect(page.locator("dialog ins")).to_have_text("new note")


async def test_a_question_is_found_and_answered_by_keyboard_alone(page, address, runtime):
    for url in ("/refund/first", "/refund/second", "/pad/p"):
        await runtime.send(url, "please")
    await page.goto(address)
    await expect(page.get_by_role("treeitem")).to_have_count(3)
    await page.keyboard.type("/refund")
    await expect(page.get_by_role("treeitem")).to_have_count(2)
    for key in ("ArrowDown", "ArrowDown", "Enter"):
        await page.keyboard.press(key)
    await expect(page.locator(".question")).to_contain_text(["refund secondapproval"])

    await page.keyboard.press("a")
    await expect(page.get_by_label("Value")).to_be_focused()
    await page.keyboard.type("granted")
    await page.keyboard.press("Control+Enter")
    await expect(page.locator("tbody")).to_contain_text("granted")
    await expect(page.locator(".question")).to_contain_text("You replied “granted”")

    await page.keyboard.press("k")
    await expect(page.locator(".wake")).to_contain_text("approval")
    await page.keyboard.press("r")
    await expect(page.locator(".verdict")).to_contain_text("Match")


async def test_a_refused_spawn_says_why_and_keeps_what_was_typed(page, address):
    await page.goto(address)
    await page.get_by_role("button", name="Spawn greeter").click()
    await page.get_by_label("Id", exact=True).fill("g")
    for args, complaint in [('{"name": ', "not valid JSON"), ('{"name": 7}', "do not fit Greeting")]:
        await page.get_by_label("Args").fill(args)
        await page.keyboard.press("Control+Enter")
        await expect(page.get_by_role("alert")).to_contain_text(complaint)
    await page.get_by_label("Args").fill('{"name": "Ada"}')
    await page.keyboard.press("Control+Enter")
    await expect(page.locator(".turn")).to_contain_text("Hello, Ada")


async def test_the_status_filter_follows_entities_as_they_change_and_go(page, address, runtime):
    for id in "abc":
        await runtime.spawn("pad", id)
    await runtime.pause("/pad/b")
    await page.goto(f"{address}/#/pad/a")
    await page.get_by_role("button", name="paused").click()
    await expect(page.get_by_role("treeitem")).to_contain_text(["pad b"])
    await page.get_by_role("button", name="More").click()
    await page.get_by_role("button", name="Pause", exact=True).click()
    await runtime.resume("/pad/b")
    await expect(page.get_by_role("treeitem")).to_have_text([re.compile("pad a")])

    await page.get_by_role("button", name="paused").click()
    await runtime.delete("/pad/a")
    await expect(page.get_by_role("treeitem")).to_have_text([re.compile("pad b"), re.compile("pad c")])
    await expect(page.get_by_role("main")).to_contain_text("was deleted")


async def test_the_page_catches_up_after_the_server_has_been_away(page, runtime):
    async with listening(create_app(runtime)) as address:
        await page.goto(address)
        await expect(page.locator(".connection")).to_have_text("Live")
    await expect(page.locator(".connection")).to_have_text("Offline")
    await runtime.spawn("pad", "meanwhile")
    async with listening(create_app(runtime), port=int(address.rpartition(":")[2])):
        await expect(page.get_by_role("treeitem")).to_contain_text("meanwhile")


async def test_signing_in_to_a_mounted_inspector_keeps_the_link(page, runtime):
    await runtime.call("/pad/p", {"key": "a", "text": "kept"})
    app = create_app(runtime, token="secret")
    parent = Starlette(routes=[Mount("/ops", app)])
    parent.access, parent.lifespan, parent.end_live_reads = app.access, app.lifespan, app.end_live_reads
    async with listening(parent) as address:
        assert (await page.goto(f"{address}/ops/#/pad/p")).status == 401
        await page.get_by_label("token").fill("guess")
        await page.keyboard.press("Enter")
        await expect(page.get_by_role("alert")).to_be_visible()
        await page.get_by_label("token").fill("secret")
        await page.keyboard.press("Enter")
        await expect(page.locator("tbody")).to_contain_text("kept")


@pytest.mark.timeout(600)
async def test_ten_thousand_entities_cost_the_page_only_the_rows_in_sight(page, levers):
    async with Runtime(application(levers), ":memory:") as runtime, listening(create_app(runtime)) as address:
        await runtime.call("/crowd/all", 10_000)
        await runtime.idle()
        asked = []
        page.on("request", lambda request: asked.append(request.post_data or ""))
        await page.goto(f"{address}/#/crowd/all/pad/5000")
        await expect(page.locator(".sidebar footer")).to_have_text("10,001 streams")
        await expect(page.get_by_role("treeitem", selected=True)).to_be_in_viewport()
        await page.get_by_role("tree").press("End")
        await expect(page.get_by_role("treeitem").last).to_contain_text("pad 9999")
        assert await page.get_by_role("treeitem").count() < 100

        await page.get_by_label("Filter entities").fill("pad/123")
        await expect(page.locator(".sidebar footer")).to_have_text("11 matches")
        await page.get_by_role("treeitem").first.click()
        await expect(page.get_by_text("9,977 more lanes not shown")).to_be_visible()
        assert await page.locator("*").count() < 2000
        assert sum(question.count("/crowd/all/pad/") for question in asked) < 1000


async def test_a_message_that_is_sent_again_after_a_lost_reply_arrives_once_as_typed(page, address, runtime):
    async def lose_reply(route):
        await route.fetch()
        await route.abort()

    await runtime.spawn("pad", "p")
    await page.goto(f"{address}/#/pad/p")
    await page.route("**/v1/send/**", lose_reply, times=1)
    for sent in (1, 2):
        await page.get_by_role("button", name="Send").click()
        await page.get_by_label("Payload").fill("[1.0, 2]")
        await page.keyboard.press("Control+Enter")
        if sent == 1:
            await expect(page.get_by_role("alert")).to_contain_text("may have arrived")
            await page.keyboard.press("Control+Enter")
        await expect(page.get_by_role("dialog")).to_have_count(0)
        await runtime.idle()
        inbox = [event async for event in runtime.events("/pad/p") if event.type == "entityrt:inbox" and event.data]
        assert [repr(event.value["payload"]) for event in inbox[1:]] == ["[1.0, 2]"] * sent


async def test_spawn_and_cancel_say_what_really_happened(page, address, runtime):
    await runtime.spawn("refund", "r")
    await runtime.idle()
    await page.add_init_script(KEEP_NOTICES)
    await page.goto(address)
    await page.get_by_role("button", name="Spawn refund").click()
    await page.get_by_label("Id", exact=True).fill("r")
    await page.keyboard.press("Control+Enter")
    await expect(page.locator(".notice")).to_contain_text("already exists")
    for notice in ("Cancelled 1 run", "has no open runs"):
        await page.get_by_role("button", name="More").click()
        await page.get_by_role("button", name="Cancel open runs").click()
        await page.get_by_role("dialog").get_by_role("button", name="Cancel runs").click()
        await expect(page.locator(".notice")).to_contain_text(notice)
        await runtime.idle()


async def test_the_token_leaves_the_address_and_the_page_says_when_it_stops_working(page, runtime):
    async with listening(create_app(runtime, token="old")) as address:
        await page.goto(f"{address}/?token=old#/pad/p")
        await expect(page.locator(".connection")).to_have_text("Live")
        assert page.url == f"{address}/#/pad/p"
    async with listening(create_app(runtime, token="new"), port=int(address.rpartition(":")[2])):
        await page.get_by_role("button", name="Sign in again").click()
        await page.get_by_label("token").fill("new")
        await page.keyboard.press("Enter")
        await page.get_by_role("button", name="Sign out").click()
        await expect(page.get_by_label("token")).to_be_visible()
        assert await page.context.cookies() == []

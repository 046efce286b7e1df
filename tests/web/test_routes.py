"""What the inspector's page is given, checked without a browser."""

import re

import pytest

from entityrt import Runtime, limits
from entityrt.server import Identity, create_app
from entityrt.server.inspector import output
from tests.server.wire import client_of
from tests.web.application import application

BROWSER = {"accept": "text/html"}


@pytest.fixture
def location(request, location):
    return request.getfixturevalue("postgres_url") if getattr(request, "param", None) == "postgres" else location


@pytest.fixture
async def http(runtime):
    async with client_of(create_app(runtime)) as client:
        yield client


@pytest.fixture
def ask(http):
    async def ask(route, **question):
        response = await http.post(f"/inspector/api/{route}", json=question)
        assert response.status_code == 200, response.text
        return response.json()

    return ask


def causes(timeline):
    return {
        lane["source"]: [(wake["cause"]["kind"], wake["cause"]["sender"], wake["status"]) for wake in lane["wakes"]]
        for lane in timeline["lanes"]
    }


async def test_every_file_that_the_page_needs_is_served_from_the_package(http):
    waiting, served = [http.base_url], set()
    while waiting:
        if (address := waiting.pop()) not in served:
            served.add(address)
            text = (await http.get(address)).raise_for_status().text
            waiting += map(address.join, re.findall(r'(?:href=|src=|from )"([^"]+\.(?:js|css|svg))"', text))
    assert len(served) > 30
    assert {address.host for address in served} == {"localhost"}


@pytest.mark.parametrize("name", ["..%2Froutes.py", "%2E%2E/pages.py", "%2Fmain.js", "core"])
async def test_nothing_else_is_served_as_a_file(http, name):
    assert (await http.get(f"/inspector/static/{name}")).status_code == 404


async def test_the_page_asks_for_as_much_as_the_limits_allow(http):
    scripts = [await http.get(f"/inspector/static/{name}") for name in ("core/directory.js", "views/collections.js")]
    most = dict(re.findall(r"const MOST_(\w+) = ([\d_]+);", "".join(script.text for script in scripts)))
    assert (int(most["SOURCES"]), int(most["ROWS"])) == (limits.INSPECTOR_SOURCES, limits.INSPECTOR_ROWS)


async def test_an_unchanged_file_is_not_sent_again(http):
    etag = (await http.get("/client/index.js")).headers["etag"]
    assert (await http.get("/client/index.js", headers={"if-none-match": etag})).status_code == 304


async def test_the_page_is_for_operators(runtime):
    with_token = client_of(create_app(runtime, token="secret"))
    with_hook = client_of(create_app(runtime, auth=lambda request: Identity("ada")))
    signing_in = await with_token.get("/", headers=BROWSER)
    assert (signing_in.status_code, 'type="password"' in signing_in.text) == (401, True)
    assert (await with_hook.get("/", headers=BROWSER)).status_code == 403
    assert "default-src 'self'" in (await with_token.get("/?token=secret")).headers["content-security-policy"]


async def test_a_timeline_has_the_tree_and_only_what_concerns_it_of_its_neighbours(ask, runtime):
    for order in ("/order/other", "/order/7"):
        await runtime.call(order, "lamp")
        await runtime.idle()
    timeline = await ask("timeline", source="/order/7")
    assert causes(timeline) == {
        "/order/7": [("message", None, "completed"), ("child", "/order/7/picker/first", "completed")],
        "/order/7/picker/first": [("spawn", "/order/7", "completed")],
        "/pad/orders": [("message", "/order/7", "completed")],
        "db:stock": [],
    }


async def test_messages_that_wait_their_turn_are_on_the_timeline(ask, runtime):
    for _ in range(3):
        await runtime.send("/refund/r", "please")
    await runtime.idle()
    (lane,) = (await ask("timeline", source="/refund/r"))["lanes"]
    assert [wake["status"] for wake in lane["wakes"]] == ["unfinished", "queued", "queued"]


async def test_paging_back_meets_every_wake_once(ask, runtime):
    runs = [await runtime.send("/pad/p", number) for number in range(110)]
    await runtime.idle()
    (latest,) = (await ask("timeline", source="/pad/p"))["lanes"]
    (earlier,) = (await ask("timeline", source="/pad/p", until=latest["earlier"]))["lanes"]
    assert [wake["id"] for wake in earlier["wakes"] + latest["wakes"] if wake["status"] == "completed"] == runs
    assert earlier["earlier"] is None


async def test_a_changed_row_is_shown_however_far_down_it_is_and_a_large_one_is_cut(ask, runtime):
    for key in "abc":
        await runtime.call("/pad/p", {"key": key, "text": "x" * 100_000})
    (lane,) = (await ask("timeline", source="/pad/p"))["lanes"]
    (shown,) = await ask("tables", sources=["/pad/p"], marked=lane["changes"][-1]["at"]["txid"], most=1)
    (table,) = shown["tables"]
    assert [(row["key"], row["change"]) for row in table["rows"]] == [("a", None), ("c", "insert")]
    assert (table["size"], table["more"], len(table["rows"][0]["value"]["text"])) == (3, True, 1001)


async def test_text_from_an_attempt_that_was_cut_off_is_marked(levers, location):
    for attempt in (1, 2):
        async with Runtime(application(levers), location, grace=0) as runtime:
            await runtime.send("/speaker/s", idempotency_key="once")
            async for event in runtime.events("/speaker/s", live=True):
                if event.attempt == attempt:
                    break
            answer = await client_of(create_app(runtime)).post(
                "/inspector/api/output", json={"sources": ["/speaker/s"]}
            )
    (turn,) = answer.json()["wakes"]
    assert [(line["value"], line["superseded"]) for line in turn["lines"]] == [("Half a ", True), ("Half a ", False)]


async def shown_rows(ask, **moment):
    (shown,) = await ask("tables", sources=["/pad/p"], most=10, **moment)
    return None if shown["gone"] else [row["key"] for table in shown["tables"] for row in table["rows"]]


@pytest.mark.parametrize("location", ["sqlite", "postgres"], indirect=True)
@pytest.mark.parametrize(("loss", "rows"), [("prune", ["old", "new"]), ("delete", ["new"])])
async def test_history_that_is_gone_is_said_to_be_and_the_rest_still_shows(ask, runtime, loss, rows):
    await runtime.call("/pad/p", {"key": "old", "text": "x"})
    await runtime.call("/pad/p", "a second wake")
    await runtime.call("/pad/p", "a third")
    then = (await ask("timeline", source="/pad/p"))["lanes"][0]["changes"][0]["at"]["txid"]
    await (runtime.prune(0) if loss == "prune" else runtime.delete("/pad/p"))
    await runtime.call("/pad/p", {"key": "new", "text": "x"})

    (lane,) = (await ask("timeline", source="/pad/p"))["lanes"]
    assert await shown_rows(ask, marked=lane["changes"][-1]["at"]["txid"]) == rows
    assert await shown_rows(ask, at=then, marked=then) is None
    assert (await ask("output", sources=["/pad/p"]))["wakes"][-1]["message"]["payload"]["key"] == "new"


async def test_output_is_whole_however_many_entities_share_it_and_says_when_there_is_more(ask, runtime):
    await runtime.call("/mapper/m", 45)
    await runtime.idle()
    timeline = await ask("timeline", source="/mapper/m")
    assert (timeline["hidden_below"], len(timeline["hidden_neighbours"])) == (22, 15)
    lanes = (await ask("timeline", source="/mapper/m", scale=16))["lanes"]
    entities = [lane["source"] for lane in lanes if lane["source"].startswith("/")]
    latest, whole = [await ask("output", sources=entities, scale=scale) for scale in (1, 4)]

    assert (len(latest["wakes"]), len(whole["wakes"]), whole["earlier"]) == (40, 46, None)
    assert latest["earlier"] == whole["wakes"][5]["txid"]
    assert sorted(wake["message"]["payload"] for wake in whole["wakes"]) == list(range(46))
    assert {len(wake["lines"][0]["value"].split()) for wake in whole["wakes"][1:]} == {200}


async def test_a_wake_with_too_much_output_says_that_its_start_is_cut(ask, runtime, monkeypatch):
    monkeypatch.setattr(output, "_EVENTS_PER_WAKE", 100)
    await runtime.call("/chunk/c", 1)
    cut, whole = [await ask("output", sources=["/chunk/c"], scale=scale) for scale in (1, 4)]
    assert (cut["wakes"][0]["is_cut"], cut["earlier"] is None) == (True, False)
    assert (whole["wakes"][0]["is_cut"], whole["earlier"]) == (False, None)


async def test_only_the_token_itself_is_exchanged_for_the_cookie(runtime):
    client = client_of(create_app(runtime, token="secret", auth=lambda request: Identity("ada", operator=True)))
    assert "set-cookie" not in (await client.post("/inspector/api/sign-in")).headers
    headers = {"authorization": "Bearer secret", "origin": "https://localhost"}
    assert "Secure" in (await client.post("/inspector/api/sign-in", headers=headers)).headers["set-cookie"]

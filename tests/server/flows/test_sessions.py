from urllib.parse import quote

import pytest

from entityrt.limits import MAX_SESSION_ID_BYTES
from tests.server.flows.application import SECRET
from tests.server.flows.calls import CHAT, read, run, start, state
from tests.server.wire import refusal


async def test_a_created_session_runs_an_action_and_shows_its_client_data(http):
    created = await http.post(f"{CHAT}/sessions", json={"userId": "ada", "orgId": "acme", "title": "Plans"})
    id = created.json()["sessionId"]
    ending = await run(http, "say", "hello", sessionId=id, userId="ada", orgId="acme")
    shown = (await state(http, id)).json()

    assert (created.status_code, id[:5]) == (201, "sess_")
    assert (ending["type"], ending["output"]) == ("request.completed", "HELLO")
    assert shown["clientData"] == {
        "request": {"stage": "none"},
        "session": {"message_count": 1, "lines": ["hello"], "by_id": {}},
        "user": {"visits": 1},
        "org": {"left": 99},
    }
    assert shown["resources"]["session"]["page"]["state"] == {"edits": 1}
    assert (shown["session"]["metadata"]["title"], shown["session"]["turns"]) == ("Plans", 1)
    assert [(item["role"], item["content"], item["requestId"]) for item in shown["items"]] == [
        ("user", "hello", ending["requestId"]),
        ("assistant", "HELLO", ending["requestId"]),
    ]


async def test_the_flows_are_listed_with_their_actions(http):
    assert (await http.get("/api/flows")).json()["flows"][1] == {"kind": "broken", "actions": ["say"]}


async def test_items_are_paged_from_the_latest_back(http):
    for text in "abc":
        await run(http, "say", text, sessionId="s")
    latest = (await state(http, "s", limit=4)).json()
    earlier = (await state(http, "s", limit=4, cursor=latest["nextCursor"])).json()
    assert [item["content"] for item in earlier["items"] + latest["items"]] == list("aAbBcC")
    assert earlier["nextCursor"] is None


async def test_a_users_sessions_are_listed_newest_first_in_pages(http):
    for id, user in [("one", "ada"), ("other", "bob"), ("two", "ada"), ("three", "ada")]:
        await http.post(f"{CHAT}/sessions", json={"sessionId": id, "userId": user})
    first = (await http.get(f"{CHAT}/sessions", params={"userId": "ada", "limit": 2})).json()
    second = (await http.get(f"{CHAT}/sessions", params={"userId": "ada", "cursor": first["nextCursor"]})).json()
    assert [each["sessionId"] for each in first["sessions"] + second["sessions"]] == ["three", "two", "one"]


async def test_an_action_with_no_session_runs_in_one_that_its_caller_is_not_told(http):
    response = await http.post(f"{CHAT}/actions/say", json={"input": "once", "userId": "ada"})
    events = await read(http, response.json()["requestId"])
    (session,) = (await http.get(f"{CHAT}/sessions", params={"userId": "ada"})).json()["sessions"]
    assert events[-1].json()["output"] == "ONCE"
    assert session["sessionId"].startswith("ephemeral_")
    assert session["sessionId"] not in response.text


@pytest.mark.parametrize(
    "id", ["a/b?c#d", "100%", "~a:b", "naïve 会話", pytest.param("x" * MAX_SESSION_ID_BYTES, id="longest")]
)
async def test_a_session_id_is_any_text(http, id):
    await run(http, "say", "hello", sessionId=id)
    assert (await state(http, quote(id, safe=""))).json()["session"]["sessionId"] == id


async def test_the_same_idempotency_key_gives_the_same_request(http):
    requests = {await start(http, "say", "hello", {"idempotency-key": "k"}, sessionId="s") for _ in range(3)}
    await read(http, *requests)
    assert (await state(http, "s")).json()["clientData"]["session"]["message_count"] == 1


async def test_a_session_has_a_state_as_soon_as_its_first_action_is_accepted(http, runtime):
    await runtime.spawn("chat", "s")
    await runtime.pause("/chat/s")
    assert (await state(http, "s")).status_code == 404
    request = await start(http, "say", "hello", sessionId="s", userId="ada")
    shown = (await state(http, "s", userId="ada")).json()
    assert (shown["session"], shown["openRequests"]) == (None, [request])
    assert (await state(http, "s", userId="bob")).status_code == 404


async def test_an_id_that_two_flows_use_needs_the_kind(http):
    for kind in ("chat", "broken"):
        await http.post(f"/api/flows/{kind}/sessions", json={"sessionId": "s"})
    assert refusal(await state(http, "s")) == (
        400,
        "Several flows have a session 's': chat, broken. Name one with `flowKind`.",
    )
    assert (await state(http, "s", flowKind="chat")).json()["session"]["flowKind"] == "chat"


async def test_private_state_is_in_no_answer(http):
    await http.post("/api/flows/broken/sessions", json={"sessionId": "b"})
    events = await read(http, await start(http, "say", "hello", sessionId="s"))
    failed, openly = await run(http, "fail", "quietly", sessionId="s"), await run(http, "fail", "openly", sessionId="s")
    underived = await state(http, "b")

    assert SECRET not in str([events, failed, underived.text, (await state(http, "s")).text])
    assert (failed["type"], openly["error"]["message"]) == ("request.failed", "That is not allowed.")
    assert refusal(underived) == (500, "Derived value 'oops' of the session state could not be computed (KeyError).")


@pytest.mark.parametrize(
    ("path", "body", "status", "cause"),
    [
        ("chat/actions/say", b'{"input": ', 400, "not valid JSON"),
        ("chat/actions/say", b'{"input": 7, "sessionId": "s"}', 400, "input of action 'say'"),
        ("chat/actions/say", b'{"input": "a", "session_id": "s"}', 400, "session_id"),
        ("chat/actions/say", b'{"input": "a", "sessionId": ""}', 400, "sessionId"),
        ("chat/actions/say", b'{"input": "a", "userId": 7}', 400, "userId"),
        ("chat/actions/say", f'{{"input": "a", "sessionId": "{"会" * 255}"}}'.encode(), 400, "bytes of UTF-8"),
        ("chat/actions/say", b'{"input": ' + b"[" * 1000 + b"]" * 1000 + b"}", 413, "nested"),
        ("chat/actions/say", b'{"input": "' + b"a" * 9_000_000 + b'"}', 413, "8 MiB"),
        ("chat/actions/sing", b"{}", 404, "no action 'sing'"),
        ("chat/actions/flow:open", b"{}", 404, "no action"),
        ("chap/actions/say", b"{}", 404, "No flow 'chap'"),
        ("chat/sessions", b'{"tags": "one"}', 400, "tags"),
        ("chat/requests/nonsense/abort", b"", 404, "No request"),
        ("chat/requests/abc.cw/abort", b"", 404, "No request"),
    ],
    ids=lambda value: str(value)[:30],
)
async def test_a_bad_request_is_told_the_cause_and_stores_nothing(http, runtime, path, body, status, cause):
    code, message = refusal(await http.post(f"/api/flows/{path}", content=body))
    assert (code, cause in message) == (status, True), message
    assert (await runtime.history.entities()).entities == []

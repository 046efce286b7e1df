from contextlib import aclosing, asynccontextmanager

import httpx

from entityrt import Runtime
from entityrt.flows import Flow, generator
from entityrt.server import create_app, listening
from entityrt.testing import ScriptedModel, ToolCall
from tests.flows.running import registry_of
from tests.server.flows.application import registry
from tests.server.flows.calls import CHAT, read, start, state
from tests.server.wire import events_of, refusal


@asynccontextmanager
async def server_on(location):
    runtime = Runtime(registry, location)
    async with (
        listening(create_app(runtime)) as address,
        httpx.AsyncClient(base_url=address, trust_env=False, verify=False, timeout=60) as http,
    ):
        yield runtime, http


async def next_event(http, request, seen):
    """Connect, take one event and hang up."""
    headers = {"last-event-id": seen[-1].id} if seen else {}
    async with (
        http.stream("GET", f"{CHAT}/requests/{request}/stream", headers=headers) as response,
        aclosing(events_of(response)) as events,
    ):
        return await anext(events)


async def test_a_stream_dropped_at_every_event_and_across_a_restart_equals_an_unbroken_one(location):
    seen = []
    async with server_on(location) as (runtime, http):
        request = await start(http, "ponder", "hello", sessionId="s", userId="ada", orgId="acme")
        while not seen or seen[-1].json().get("scope") != "user":
            seen.append(await next_event(http, request, seen))
    async with server_on(location) as (runtime, http):
        await runtime.answer("/chat/s", "go")
        while seen[-1].event != "request.completed":
            seen.append(await next_event(http, request, seen))

        assert seen == await read(http, request)
        assert await read(http, request, {"last-event-id": seen[-1].id}) == []
        assert await read(http, request, after=seen[2].id) == seen[3:]
    counts = [
        change["value"]
        for event in seen
        for change in event.json().get("delta", ())
        if change["path"] == ["message_count"]
    ]
    assert counts == [1, 2]
    assert {event.event for event in seen} == {
        "request.created",
        "item_added",
        "state_change",
        "resource_change",
        "request.completed",
    }
    assert all((event.json()["type"], str(event.json()["id"])) == (event.event, event.id) for event in seen)


async def test_a_client_that_disconnects_cancels_nothing(live, runtime):
    request = await start(live, "ponder", "hello", sessionId="s")
    await next_event(live, request, [])
    await runtime.idle()
    assert (await state(live, "s")).json()["clientData"]["request"] == {"stage": "counted"}
    await runtime.answer("/chat/s", "go")
    assert (await read(live, request))[-1].json()["output"] == "HELLO"


async def test_abort_ends_a_running_or_queued_request_and_the_next_goes_on(http, runtime):
    running, queued, last = [await start(http, action, "hi", sessionId="s") for action in ("ponder", "say", "say")]
    await runtime.idle()
    for request in (queued, running):
        assert (await http.post(f"{CHAT}/requests/{request}/abort")).json() == {"aborted": True}

    endings = [(await read(http, request))[-1].event for request in (running, queued, last)]
    assert endings == ["request.aborted", "request.aborted", "request.completed"]
    assert (await http.post(f"{CHAT}/requests/{last}/abort")).json() == {"aborted": False}
    assert (await state(http, "s")).json()["clientData"]["session"]["message_count"] == 2


async def test_text_that_looks_like_an_event_stays_inside_its_own(http):
    text = "a\n\nevent: request.failed\rdata: {}\u2028\n\n"
    events = await read(http, await start(http, "say", text, sessionId="s"))
    assert (events[-1].event, events[-1].json()["output"]) == ("request.completed", text.upper())


async def test_a_last_event_id_that_is_no_id_is_refused(http):
    request = await start(http, "say", "hello", sessionId="s")
    response = await http.get(f"{CHAT}/requests/{request}/stream", headers={"last-event-id": "-1"})
    assert refusal(response) == (400, "Last-Event-ID must be the id of an event, not '-1'.")


async def test_shown_tool_calls_are_in_the_stream_and_in_the_state():
    async def shout(text: str) -> str:
        return text.upper()

    flows = registry_of(Flow("chat", {"say": generator("say", tools=[shout], show_tool_calls=True)}))
    runtime = Runtime(flows, ":memory:", model=ScriptedModel(ToolCall("shout", {"input": "hi"}), "Done."))
    async with (
        listening(create_app(runtime)) as address,
        httpx.AsyncClient(base_url=address, trust_env=False, timeout=60) as http,
    ):
        events = await read(http, await start(http, "say", "Go", sessionId="s"))
        items = (await state(http, "s")).json()["items"]
    assert [event.json()["item"] for event in events if event.event == "item_added"] == items
    assert [item["type"] for item in items] == ["message", "tool.call", "tool.result", "message"]
    assert items[2]["content"] == {"call": items[1]["id"], "tool": "shout", "result": "HI"}

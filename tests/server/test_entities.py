import asyncio
from collections import Counter

import pytest

from entityrt import Registry, Runtime, Schema
from entityrt.server import create_app
from tests.server.application import registry
from tests.server.wire import JSON, client_of, refusal


async def call(http, url, payload=None, **headers):
    return await http.post(f"/v1/call{url}", json={"payload": payload}, headers=headers)


async def send(http, url, payload=None, **fields):
    response = await http.post(f"/v1/send{url}", json={"payload": payload, **fields})
    assert response.status_code == 202
    return response.json()["run"]


async def response_to(http, url, run, **query):
    return await http.get(f"/v1/response{url}", params={"run": run, **query})


async def test_a_call_answers_with_the_response_and_a_send_with_the_run(http):
    run = await send(http, "/counter/a", 1)
    assert (await call(http, "/counter/a", 2)).json() == {"response": 3}
    assert (await response_to(http, "/counter/a", run)).json() == {"response": 1}


@pytest.mark.parametrize(
    ("path", "url"),
    [
        ("/echo/a%2Fb", "/echo/a%2Fb"),
        ("/echo/50%25%20off%3F", "/echo/50%25 off?"),
        ("/echo/%C3%A9", "/echo/é"),
        ("//echo/a", "/echo/a"),
        ("/%2Fecho%2Fa%252Fb", "/echo/a%2Fb"),
    ],
)
async def test_any_id_can_be_written_in_a_path(http, path, url):
    assert (await call(http, path)).json()["response"]["url"] == url


async def test_an_idempotency_key_gives_the_same_run_after_a_restart(tmp_path):
    for _ in range(2):
        app = create_app(Runtime(registry, tmp_path / "store.db"))
        async with app.lifespan():
            assert (await call(client_of(app), "/counter/a", 5, **{"idempotency-key": "k"})).json() == {"response": 5}


async def test_a_message_can_be_sent_for_later(http, runtime, clock):
    run = await send(http, "/counter/a", 1, after=3600)
    assert (await call(http, "/counter/a", 10)).json() == {"response": 10}
    clock.advance(3600)
    assert (await response_to(http, "/counter/a", run)).json() == {"response": 11}


async def test_spawning_takes_args_and_the_first_stand(http):
    first = await http.post("/v1/spawn", json={"type": "greeter", "id": "a/b", "args": {"name": "Ann"}})
    await http.post("/v1/spawn/greeter/a%2Fb", json={"args": {"name": "Bob"}})
    assert (first.status_code, first.json()) == (201, {"url": "/greeter/a%2Fb"})
    assert (await call(http, "/greeter/a%2Fb")).json() == {"response": "Hello, Ann"}


async def test_a_call_that_times_out_leaves_its_run_to_be_answered(http):
    waiting = await http.post("/v1/call/asker/a", json={"payload": None, "timeout": 0.01})
    assert waiting.status_code == 202
    await http.post("/v1/answer/asker/a", json={"name": "permission", "value": "yes"})
    assert (await response_to(http, **waiting.json())).json() == {"response": "yes"}


async def test_with_no_patience_at_all_a_run_still_says_how_it_stands(http):
    run = await send(http, "/asker/a")
    assert (await response_to(http, "/asker/a", run, timeout=0)).status_code == 202
    await http.post("/v1/answer/asker/a", json={"name": "permission", "value": "yes"})
    await response_to(http, "/asker/a", run)
    assert (await response_to(http, "/asker/a", run, timeout=0)).json() == {"response": "yes"}
    assert (await response_to(http, "/asker/a", "another", timeout=0)).status_code == 404


async def test_a_failed_run_says_why_and_can_be_retried(http):
    run = await send(http, "/counter/a", "one")
    failed = await response_to(http, "/counter/a", run)
    assert (failed.status_code, failed.json()["error"]["type"]) == (422, "RunFailed")
    assert "A counter takes whole numbers." in failed.text

    again = (await http.post("/v1/retry/counter/a", json={"run": run})).json()
    assert again["run"] != run
    assert (await response_to(http, **again)).status_code == 422


async def test_a_cancelled_run_tells_its_caller(http, runtime):
    run = await send(http, "/asker/a")
    await runtime.idle()
    assert (await http.post("/v1/cancel/asker/a")).status_code == 200
    assert "cancelled" in refusal(await response_to(http, "/asker/a", run))[1]


async def test_an_entity_can_be_paused_resumed_killed_and_deleted(http, runtime):
    async def after(command):
        assert (await http.post(f"/v1/{command}/counter/a")).json() == {"url": "/counter/a"}
        await runtime.idle()
        return (await http.get("/v1/entities/counter/a")).json()

    await call(http, "/counter/a", 1)
    assert (await after("pause"))["status"] == "paused"
    run = await send(http, "/counter/a", 1)
    assert (await after("pause"))["backlog"] == 1
    assert (await after("resume"))["status"] == "idle"
    assert (await response_to(http, "/counter/a", run)).json() == {"response": 2}
    assert (await after("kill"))["status"] == "killed"
    assert (await call(http, "/counter/a", 1)).status_code == 409
    assert (await after("delete"))["error"]["type"] == "EntityNotFound"


async def test_a_db_can_be_deleted():
    maker = Registry()

    @maker.define("maker")
    async def make(ctx):
        await ctx.mkdb("a/b", Schema)

    async with Runtime(maker, ":memory:") as runtime, client_of(create_app(runtime)) as http:
        await runtime.call("/maker/m")
        assert (await http.post("/v1/delete/db:a%2Fb")).json() == {"url": "db:a/b"}
        assert (await http.post("/v1/delete/db:a%2Fb")).status_code == 404


async def test_entities_are_listed_by_filter_and_page(http, runtime):
    for id in "abc":
        await http.post(f"/v1/spawn/counter/{id}", json={"tags": {"team": "red" if id != "b" else "blue"}})
    await call(http, "/echo/a")

    first = (await http.get("/v1/entities", params={"type": "counter", "tag": "team=red", "limit": 1})).json()
    rest = (await http.get("/v1/entities", params={"tag": "team=red", "after": first["next"]})).json()
    assert [entity["url"] for entity in first["entities"] + rest["entities"]] == ["/counter/a", "/counter/c"]
    assert {"counter", "greeter"} <= {type["name"] for type in (await http.get("/v1/types")).json()}


async def test_state_is_given_now_or_at_an_offset(http):
    await call(http, "/counter/a", 1)
    then = (await http.get("/v1/state/counter/a")).json()
    await call(http, "/counter/a", 1)
    await call(http, "/scribe/a", {"key": "k", "text": "shared"})

    async def collections(path, **query):
        return (await http.get(f"/v1/state/{path}", params=query)).json()["collections"]

    assert await collections("entity/counter/a") == {"totals": [{"key": "n", "value": 2}]}
    assert await collections("entity/counter/a", at=then["offset"]) == {"totals": [{"key": "n", "value": 1}]}
    assert await collections("db/notes/all") == {"notes": [{"key": "k", "text": "shared"}]}
    assert (await http.get("/v1/state/counter/a", params={"at": 999})).status_code == 404


async def test_history_says_why_a_row_changed_what_failed_and_whether_it_replays(http):
    await call(http, "/scribe/a", {"key": "k", "text": "shared"})
    await call(http, "/counter/a", 7)
    await call(http, "/counter/a", "seven")

    async def causes(source, **row):
        writes = (await http.get(f"/v1/why/{source}", params=row)).json()["writes"]
        return [(link["entity"], link["trigger"]["payload"]) for write in writes for link in write["chain"]]

    assert await causes("entity/counter/a", collection="totals", key="n") == [("/counter/a", 7)]
    assert await causes("db/notes/all", collection="notes", key="k") == [("/scribe/a", {"key": "k", "text": "shared"})]
    assert [run["trigger"]["payload"] for run in (await http.get("/v1/failures")).json()] == ["seven"]
    assert (await http.get("/v1/failures", params={"under": "/scribe/a"})).json() == []
    report = (await http.post("/v1/replay/counter/a")).json()
    assert (report["matches"], report["replayed"]) == (True, 2)


def nested(depth):
    return b'{"payload":' + b"[" * depth + b"]" * depth + b"}"


@pytest.mark.parametrize("verb", ["send", "call"])
@pytest.mark.parametrize(
    ("url", "body", "status", "cause"),
    [
        ("/echo/a", b'{"payload": ', 400, "not valid JSON"),
        ("/echo/a", b'{"payload": NaN}', 400, "not valid JSON"),
        ("/echo/a", b'{"payload": 1e999}', 400, "holds inf"),
        ("/echo/a", b'{"payload": "\\ud800"}', 400, "not valid JSON"),
        ("/echo/a", b'{"payload": "\xe9"}', 400, "not valid JSON"),
        ("/echo/a", b'{"payload": ' + b"9" * 5000 + b"}", 400, "not valid JSON"),
        ("/echo/a", b"", 400, "payload: Field required"),
        ("/echo/a", b'"hello"', 400, "must be a JSON object"),
        ("/echo/a", b'{"payload": 1, "typo": 2}', 400, "typo"),
        ("/echo/a", b'{"payload": 1, "type": 2}', 400, "type: Input should be a valid string"),
        ("/echo/a", nested(65), 413, "nested more than 64 levels"),
        ("/echo/a", nested(100_000), 413, "nested more than 64 levels"),
        ("/echo/a", b'{"payload": "' + b"x" * 2**23 + b'"}', 413, "limit is 8 MiB"),
        ("/echo/a", b" " * (2**24 + 1), 413, "too large"),
        ("/ecko/a", b'{"payload": 1}', 404, "Did you mean 'echo'?"),
        ("/echo", b'{"payload": 1}', 400, "not an entity URL"),
        ("/echo/%ff", b'{"payload": 1}', 400, "not UTF-8"),
        ("/echo/" + "x" * 1025, b'{"payload": 1}', 413, "limit is 1,024"),
        ("/echo/a/echo/b", b'{"payload": 1}', 404, "has spawned it"),
        ("/greeter/a", b'{"payload": 1}', 400, "needs args: name"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
async def test_a_bad_message_names_its_cause_and_stores_nothing(http, runtime, verb, url, body, status, cause):
    code, message = refusal(await http.post(f"/v1/{verb}{url}", content=body, headers=JSON))
    assert (code, cause in message) == (status, True), message
    assert await runtime.node.store.streams("/") == []


async def test_args_that_do_not_fit_name_the_field(http):
    status, message = refusal(await http.post("/v1/spawn/greeter/a", json={"args": {"name": 5}}))
    assert (status, "name: Input should be a valid string" in message) == (400, True)
    assert (await http.get("/v1/entities")).json()["entities"] == []


async def test_a_flooded_inbox_answers_429_and_keeps_what_it_accepted(tmp_path):
    async with Runtime(registry, tmp_path / "store.db", max_inbox=10) as runtime:
        http = client_of(create_app(runtime))
        await call(http, "/counter/a", 0)
        await runtime.pause("/counter/a")
        flood = await asyncio.gather(*(http.post("/v1/send/counter/a", json={"payload": 1}) for _ in range(30)))
        assert Counter(response.status_code for response in flood) == {202: 10, 429: 20}
        assert flood[-1].headers["retry-after"] == "1"
        assert (await call(http, "/counter/b", 1)).status_code == 200

        await runtime.resume("/counter/a")
        await runtime.idle()
        assert (await call(http, "/counter/a", 0)).json() == {"response": 10}

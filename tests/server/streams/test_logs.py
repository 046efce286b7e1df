import asyncio

from entityrt import db
from entityrt.state.snapshots import pack
from tests.server.wire import offset_of

NOTES = "/v1/log/db/notes/all"


def materialise(events):
    rows = {}
    for event in events:
        if event["type"] == "shared:note" and event["headers"]["operation"] == "delete":
            del rows[event["key"]]
        elif event["type"] == "shared:note":
            rows[event["key"]] = event["value"]
    return list(rows.values())


async def write(runtime, **notes):
    for key, text in notes.items():
        await runtime.call("/scribe/a", {"key": key, "text": text})


async def test_a_log_is_the_events_in_the_state_protocols_shape(http, runtime):
    await runtime.call("/counter/a%2Fb é", 1)
    await runtime.idle()
    events = [event.to_dict() async for event in runtime.events("/counter/a%2Fb é")]
    assert (await http.get("/v1/log/entity/counter/a%2Fb%20%C3%A9")).json() == events


async def test_a_dbs_log_adds_up_to_its_rows(http, runtime):
    await write(runtime, a="one", b="two")
    first = await http.get(NOTES)
    await write(runtime, a=None, b="deux", c="three")
    rest = await http.get("/v1/log/db/notes%2Fall", params={"offset": offset_of(first)})

    assert materialise(first.json() + rest.json()) == (await runtime.read(db("notes/all"))).notes.to_list()
    assert offset_of(await http.head(NOTES)) == offset_of(rest)


async def test_a_long_poll_on_a_log_answers_with_the_next_commit(live, runtime):
    await write(runtime, a="one")
    tail = offset_of(await live.head(NOTES))
    poll = asyncio.create_task(live.get(NOTES, params={"offset": tail, "live": "long-poll"}))
    await write(runtime, b="two")
    assert materialise((await poll).json()) == [{"key": "b", "text": "two"}]


async def test_a_log_cannot_be_written(http, runtime):
    await write(runtime, a="one")
    for method in ("PUT", "POST", "DELETE"):
        response = await http.request(method, NOTES, json=1)
        assert (response.status_code, response.headers["allow"]) == (405, "GET, HEAD")


async def test_a_log_is_found_only_by_its_whole_name(http, runtime):
    await runtime.call("/counter/ab", 1)
    assert (await http.get("/v1/log/entity/counter/a")).json()["error"]["type"] == "EntityNotFound"
    assert (await http.get("/v1/log/db/none")).json()["error"]["type"] == "DbNotFound"


async def test_a_reader_of_a_deleted_entity_is_told_to_start_again(http, runtime):
    await runtime.call("/counter/a", 41)
    old = offset_of(await http.get("/v1/log/entity/counter/a"))
    await runtime.delete("/counter/a")
    assert (await http.get("/v1/log/entity/counter/a")).status_code == 404
    await runtime.call("/counter/a", 1)

    assert (await http.get("/v1/log/entity/counter/a", params={"offset": old})).status_code == 410
    events = (await http.get("/v1/log/entity/counter/a")).json()
    assert [event["value"]["value"] for event in events if event["type"] == "state:totals"] == [1]


async def test_a_pruned_log_begins_with_the_rows_that_were_kept(http, runtime):
    await write(runtime, a="one")
    old = offset_of(await http.get(NOTES))
    await write(runtime, b="two", a=None, c="three")
    node = runtime.node
    checkpoint = await node.view("db:notes/all")
    await write(runtime, c=None, d="four")
    await node.store.prune("db:notes/all", pack(checkpoint))

    first = await http.get(NOTES)
    rest = await http.get(NOTES, params={"offset": offset_of(first)})
    assert materialise(first.json() + rest.json()) == [{"key": "b", "text": "two"}, {"key": "d", "text": "four"}]
    assert (await http.get(NOTES, params={"offset": old})).status_code == 410

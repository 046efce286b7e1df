import asyncio
import json

import pytest

from entityrt import Runtime
from entityrt.engine.view_cache import MAX_RECENT
from entityrt.server import create_app
from tests.server.application import registry
from tests.server.wire import BYTES, JSON, TEXT, client_of, offset_of, refusal

S = "/v1/stream/a/b"


def producer(seq, epoch=0, id="p"):
    return JSON | {"producer-id": id, "producer-epoch": str(epoch), "producer-seq": str(seq)}


@pytest.mark.parametrize("headers", [TEXT, BYTES])
async def test_bytes_come_back_as_they_were_appended(http, headers):
    parts = [bytes(range(256)), "naïve\r\n\x00".encode(), "€".encode()[:1], "€".encode()[1:], b'{"base64":"AA=="}']
    await http.put(S, headers=headers)
    offsets = [offset_of(await http.post(S, content=part, headers=headers)) for part in parts]

    assert offsets == sorted(set(offsets))
    assert (await http.get(S)).content == b"".join(parts)
    assert (await http.get(S, params={"offset": offsets[1]})).content == b"".join(parts[2:])


async def test_json_is_flattened_one_level_and_keeps_every_digit(http):
    await http.put(S, headers=JSON, content=b'{"a": 1}')
    await http.post(S, headers=JSON, content=b' [ [1, 2] ,\n0.12345678901234567890123, ", ]" ] ')
    assert (await http.get(S)).text == '[{"a": 1},[1, 2],0.12345678901234567890123,", ]"]'


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
async def test_json_reads_the_same_in_another_encoding(http, encoding):
    await http.put(S, headers=JSON, content='["é"]\r\n'.encode(encoding))
    assert (await http.get(S)).json() == ["é"]


async def test_a_long_stream_is_read_in_pages_and_only_the_last_is_up_to_date(http):
    items = [f"{number:2000}" for number in range(4500)]
    await http.put(S, json=items, headers={"stream-closed": "true"})
    pages = [await http.get(S)]
    while "stream-up-to-date" not in pages[-1].headers:
        assert "stream-closed" not in pages[-1].headers
        pages.append(await http.get(S, params={"offset": offset_of(pages[-1])}))

    assert len(pages) > 1
    assert [item for page in pages for item in page.json()] == items
    assert pages[-1].headers["stream-closed"] == "true"


async def test_a_producer_is_heard_once_in_order_and_only_in_its_latest_epoch(http):
    await http.put(S, headers=JSON)
    requests = [producer(0), producer(0), producer(2), producer(1), producer(1, 1), producer(0, 1), producer(2)]
    statuses = [(await http.post(S, json=n, headers=headers)).status_code for n, headers in enumerate(requests)]

    assert statuses == [200, 204, 409, 200, 400, 200, 403]
    assert (await http.get(S)).json() == [0, 3, 5]


async def test_a_closed_stream_takes_only_the_same_close_again(http):
    await http.put(S, headers=JSON)
    closing = producer(0) | {"stream-closed": "true"}
    end = offset_of(await http.post(S, json="last", headers=closing))

    assert (await http.post(S, json="last", headers=closing)).status_code == 204
    assert (await http.post(S, headers={"stream-closed": "TRUE"})).status_code == 204
    late = await http.post(S, json="late")
    assert (late.status_code, late.headers["stream-closed"], offset_of(late)) == (409, "true", end)
    assert (await http.get(S)).json() == ["last"]


async def test_more_streams_than_stay_in_memory_can_be_written_at_once(http):
    paths = [f"{S}/{number}" for number in range(MAX_RECENT + 44)]
    await asyncio.gather(*(http.put(path, json="first") for path in paths))
    await asyncio.gather(*(http.post(path, json=path) for path in paths))
    reads = await asyncio.gather(*map(http.get, paths))
    assert [read.json() for read in reads] == [["first", path] for path in paths]


async def test_stream_seq_must_rise(http):
    await http.put(S, headers=JSON)
    statuses = [
        (await http.post(S, json=seq, headers={"stream-seq": seq})).status_code for seq in ("2", "10", "2", "3")
    ]
    assert statuses == [204, 409, 409, 204]


async def test_an_etag_holds_until_the_stream_grows_closes_or_is_made_again(http):
    async def tag():
        return (await http.get(S)).headers["etag"]

    await http.put(S, json=1)
    tags = [await tag()]
    assert (await http.get(S, headers={"if-none-match": tags[0]})).status_code == 304
    await http.post(S, json=2)
    tags.append(await tag())
    await http.post(S, headers={"stream-closed": "true"})
    tags.append(await tag())
    await http.delete(S)
    await http.put(S, json=1)
    assert len({*tags, await tag()}) == 4


async def test_an_offset_of_a_deleted_stream_does_not_point_into_its_successor(http, runtime):
    old = offset_of(await http.put(S, json="secret"))
    await http.delete(S)
    assert (await http.get(S)).status_code == 404
    await http.put(S, json=["x", "y", "z"])

    assert (await http.get(S, params={"offset": old})).status_code == 410
    assert (await http.get(S)).json() == ["x", "y", "z"]
    assert "secret" not in repr(await runtime.node.store.read("stream:a/b"))


async def test_a_stream_of_html_cannot_run_as_a_page(http):
    await http.put(S, headers={"content-type": "text/html"}, content=b"<script>alert(1)</script>")
    assert (await http.get(S)).headers["content-security-policy"] == "sandbox"


@pytest.mark.parametrize(
    ("body", "headers", "status", "cause"),
    [
        (b'{"a":', JSON, 400, "not valid JSON"),
        (b"[1, NaN]", JSON, 400, "not valid JSON"),
        (b'["Infinity", {"n": -1e999}]', JSON, 400, "holds -inf in field 'n'"),
        (b'"\\ud800"', JSON, 400, "not valid JSON"),
        (b'"\xff"', JSON, 400, "not valid JSON"),
        (b"[]", JSON, 400, "nothing to append"),
        (b"[" * 80 + b"]" * 80, JSON, 413, "nested more than 64"),
        (b"[" * 100_000, JSON, 413, "nested more than 64"),
        (b'[1,"' + b"x" * 2**23 + b'"]', JSON, 413, "limit is 8 MiB"),
        (b"[" + b"1," * 100_000 + b"1]", JSON, 413, "100,001 messages"),
        (b"1", TEXT, 409, "holds application/json"),
        (b"1", {}, 400, "needs a Content-Type"),
        (b"1", JSON | {"producer-id": "p"}, 400, "together"),
        (b"1", JSON | {"stream-seq": "9" * 1025}, 413, "Stream-Seq has 1,025 characters"),
        (b"1", producer("1e3"), 400, "Producer-Seq must be a whole number"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_a_bad_append_names_its_cause_and_stores_nothing(http, body, headers, status, cause):
    await http.put(S, headers=JSON)
    code, message = refusal(await http.post(S, content=body, headers=headers))
    assert (code, cause in message) == (status, True), message
    assert (await http.get(S)).json() == []


async def test_an_entity_wakes_for_every_message_of_a_stream_that_it_observes(http, runtime):
    await runtime.call("/listener/a")
    await http.put("/v1/stream/hooks", headers=JSON | {"stream-ttl": "60"})
    await http.post("/v1/stream/hooks", json=[{"paid": 1}, {"paid": 2}], headers=producer(0))
    await http.post("/v1/stream/hooks", json={"paid": 3})
    await runtime.idle()
    assert [row["value"] for row in (await runtime.read("/listener/a")).totals] == [{"paid": n} for n in (1, 2, 3)]


async def test_two_servers_on_one_store_keep_one_stream(location):
    async with Runtime(registry, location) as one, Runtime(registry, location) as other:
        servers = [client_of(create_app(runtime)) for runtime in (one, other)]
        assert (await servers[1].get(S)).status_code == 404
        made = await asyncio.gather(*(server.put(S, headers=JSON) for server in servers))
        assert sorted(response.status_code for response in made) == [200, 201]

        async def produce(id):
            for seq in range(10):
                tries = [server.post(S, json=f"{id}{seq}", headers=producer(seq, id=id)) for server in servers]
                assert sorted(response.status_code for response in await asyncio.gather(*tries)) == [200, 204]

        await asyncio.gather(*map(produce, "abc"))
        first, second = [(await server.get(S)).text for server in servers]
        assert first == second
        assert sorted(json.loads(first), key=lambda item: item[0]) == [f"{id}{n}" for id in "abc" for n in range(10)]

        await servers[0].delete(S)
        assert (await servers[1].post(S, json=1)).status_code == 404
        await servers[0].put(S, json="new")
        assert (await servers[1].post(S, json="newer")).status_code == 204
        assert (await servers[0].get(S)).json() == ["new", "newer"]

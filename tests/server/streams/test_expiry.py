import pytest

from entityrt.server.streams.transactions import sweep
from tests.server.wire import refusal

S = "/v1/stream/a"


@pytest.mark.parametrize(("method", "renews"), [("GET", True), ("POST", True), ("HEAD", False)])
async def test_a_ttl_counts_from_the_last_read_or_write(http, clock, method, renews):
    await http.put(S, json=1, headers={"stream-ttl": "100"})
    clock.advance(90)
    await http.request(method, S, json=2 if method == "POST" else None)
    clock.advance(90)
    assert (await http.head(S)).status_code == (200 if renews else 404)
    clock.advance(20)
    assert (await http.head(S)).status_code == 404


async def test_reads_close_together_keep_a_stream_alive_without_each_writing(http, clock, runtime):
    await http.put(S, json=1, headers={"stream-ttl": "100"})
    for _ in range(50):
        clock.advance(0.5)
        await http.get(S)
    clock.advance(99.9)

    assert (await http.head(S)).status_code == 200
    assert len(await runtime.node.store.read("stream:a")) < 10


async def test_an_expired_stream_can_be_made_again(http, clock):
    await http.put(S, json="old", headers={"stream-expires-at": "2030-01-01T02:00:00+01:00"})
    assert (await http.head(S)).headers["stream-expires-at"] == "2030-01-01T01:00:00+00:00"
    clock.advance(3600)
    assert (await http.put(S, json="new")).status_code == 201
    assert (await http.get(S)).json() == ["new"]


async def test_expired_streams_are_erased_though_nobody_asks_for_them(http, clock, runtime):
    for name, ttl in (("short", "10"), ("long", "1000"), ("renewed", "10")):
        await http.put(f"/v1/stream/{name}", json=1, headers={"stream-ttl": ttl})
    await http.put("/v1/stream/fork", headers={"stream-forked-from": "/v1/stream/short"})
    clock.advance(8)
    await http.get("/v1/stream/renewed")
    clock.advance(8)
    await sweep(runtime.node)

    assert [info.name for info in await runtime.node.store.streams("stream:")] == [
        "stream:long",
        "stream:renewed",
    ]


@pytest.mark.parametrize(
    "headers",
    [
        {"stream-ttl": "-1"},
        {"stream-ttl": "9" * 5000},
        {"stream-expires-at": "tomorrow"},
        {"stream-expires-at": "2031-01-01T00:00:00"},
        {"stream-expires-at": "9999-12-31T23:59:59-10:00"},
        {"stream-ttl": "1", "stream-expires-at": "2031-01-01T00:00:00Z"},
    ],
)
async def test_an_expiry_that_makes_no_sense_creates_nothing(http, headers):
    status, message = refusal(await http.put(S, headers=headers))
    assert (status, next(iter(headers)) in message.lower()) == (400, True)
    assert (await http.head(S)).status_code == 404

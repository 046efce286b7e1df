import asyncio
import base64
import gc
import socket
import tracemalloc
from contextlib import AsyncExitStack, closing

import httpx
import pytest

from entityrt import Runtime
from entityrt.server import create_app, listening
from entityrt.server.serving import allow_many_connections
from tests.server.application import registry
from tests.server.wire import BYTES, JSON, TEXT, client_of, events_of, offset_of, serving

S = "/v1/stream/a"
SSE = {"offset": "-1", "live": "sse"}


async def test_events_come_as_they_are_appended_and_end_with_the_close(live):
    await live.put(S, json="a")
    async with live.stream("GET", S, params=SSE) as response:
        events = events_of(response)
        assert (await anext(events)).json() == ["a"]
        assert (await anext(events)).json()["upToDate"]
        end = offset_of(await live.post(S, json="b", headers={"stream-closed": "true"}))
        rest = [event.json() async for event in events]
    assert rest == [["b"], {"streamNextOffset": end, "streamClosed": True, "upToDate": True}]


async def test_no_text_can_forge_an_event_and_other_bytes_come_as_base64(live):
    text = " a\n\nevent: control\ndata: {}\n\n"
    for name, body, headers in (("text", text.encode(), TEXT), ("bytes", b"\x00\xff\n", BYTES)):
        await live.put(f"{S}/{name}", content=body, headers=headers | {"stream-closed": "true"})
        async with live.stream("GET", f"{S}/{name}", params=SSE) as response:
            data, _ = [event.data async for event in events_of(response)]
        is_base64 = response.headers.get("stream-sse-data-encoding") == "base64"
        assert (base64.b64decode(data) if is_base64 else data.encode()) == body


async def test_deleting_a_stream_ends_its_readers(live):
    await live.put(S, headers=JSON)
    poll = asyncio.create_task(live.get(S, params={"offset": "now", "live": "long-poll"}))
    async with live.stream("GET", S, params=SSE) as response:
        events = events_of(response)
        await anext(events)
        await live.delete(S)
        assert [event async for event in events] == []
    assert (await poll).status_code == 404


async def test_a_long_poll_with_no_news_says_where_it_stands(runtime):
    http = client_of(create_app(runtime, long_poll=0.01))
    tail = offset_of(await http.put(S, json=1))
    response = await http.get(S, params={"offset": "now", "live": "long-poll", "cursor": "99999999999"})
    assert (response.status_code, offset_of(response), response.headers["stream-up-to-date"]) == (204, tail, "true")
    assert int(response.headers["stream-cursor"]) > 99999999999


async def test_a_reader_hears_what_another_server_appends(location):
    async with AsyncExitStack() as stack:
        writer = client_of(create_app(await stack.enter_async_context(Runtime(registry, location))))
        address = await stack.enter_async_context(listening(create_app(Runtime(registry, location))))
        reader = await stack.enter_async_context(httpx.AsyncClient(base_url=address, timeout=60, trust_env=False))
        await writer.put(S, headers=JSON)
        events = events_of(await stack.enter_async_context(reader.stream("GET", S, params=SSE)))
        await anext(events)
        await writer.post(S, json="from afar")
        assert (await anext(events)).json() == ["from afar"]


async def test_a_read_dropped_at_every_event_equals_an_unbroken_one_across_a_crash(tmp_path):
    async def next_event(http, last):
        async with http.stream("GET", S, params=SSE, headers={"last-event-id": last} if last else {}) as response:
            return await anext(events_of(response))

    heard, last = [], None
    for numbers in (range(6), range(6, 12)):
        with serving(tmp_path / "store.db") as (_, address):
            async with httpx.AsyncClient(base_url=address, timeout=60, trust_env=False) as http:
                await http.put(S, headers=JSON)
                for number in numbers:
                    await http.post(S, json=[f"{number}a", f"{number}b"], headers={"stream-seq": f"{number:02}"})
                    if number == 5:
                        break  # The server is killed with this one unread.
                    for kind in ("data", "control"):
                        event = await next_event(http, last)
                        assert event.event == kind
                        heard, last = heard + (event.json() if kind == "data" else []), event.id
                unbroken = (await next_event(http, None)).json()
    assert heard == unbroken == [f"{number}{letter}" for number in range(12) for letter in "ab"]


class Reader(asyncio.Protocol):
    """A bare connection that counts the dots in what it gets, and keeps none of it."""

    def __init__(self, wanted):
        self.left = wanted
        self.started, self.finished = asyncio.Event(), asyncio.Event()

    def connection_made(self, transport):
        transport.write(f"GET {S}?offset=-1&live=sse HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())

    def data_received(self, data):
        self.started.set()
        self.left -= data.count(b".") - data.count(b"HTTP/1.1")
        if not self.left:
            self.finished.set()


async def connect(stack, live, wanted):
    connection = stack.enter_context(socket.socket())
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    connection.connect((live.base_url.host, live.base_url.port))
    transport, reader = await asyncio.get_running_loop().create_connection(lambda: Reader(wanted), sock=connection)
    stack.enter_context(closing(transport))
    return transport, reader


@pytest.mark.slow
async def test_a_thousand_readers_share_their_reads_and_a_stalled_one_holds_up_nobody(live, runtime, monkeypatch):
    allow_many_connections()
    await live.put(S, headers=TEXT)
    async with AsyncExitStack() as stack:
        connections = [await connect(stack, live, 50) for _ in range(1000)]
        for _, reader in connections:
            await reader.started.wait()
        (stalled, _), *others = connections
        stalled.pause_reading()

        store, reads = runtime.node.store, []
        read = store.read
        monkeypatch.setattr(store, "read", lambda *args, **options: reads.append(args) or read(*args, **options))
        for _ in range(50):
            await live.post(S, content=b".", headers=TEXT)
        for _, reader in others:
            await reader.finished.wait()
    assert len(reads) <= 100


@pytest.mark.slow
async def test_nothing_piles_up_for_a_stalled_reader_and_it_misses_nothing(live):
    size, count = 2**18, 120
    await live.put(S, headers=TEXT)
    async with AsyncExitStack() as stack:
        transport, reader = await connect(stack, live, size * count)
        await reader.started.wait()
        transport.pause_reading()
        tracemalloc.start()
        stack.callback(tracemalloc.stop)
        for _ in range(count):
            await live.post(S, content=b"." * size, headers=TEXT)
        gc.collect()
        held, _ = tracemalloc.get_traced_memory()
        tracemalloc.stop()

        assert held < size * count / 5
        transport.resume_reading()
        await reader.finished.wait()

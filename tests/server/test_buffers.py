"""Stalled readers hold a bounded amount of memory, lose nothing, and hold up nobody."""

import asyncio
import gc
import json
import tempfile
import tracemalloc

import pytest

from entityrt import Registry, Runtime
from entityrt.flows import Flow, handler
from entityrt.server import buffers, create_app
from entityrt.server.streams import feeds
from tests.server.wire import client_of

SIZE, READERS = 500_000, 24


@handler
async def repeat(text: str) -> str:
    return text * SIZE


class StalledReader:
    """An ASGI client that takes the first large part of a response, and no more until it is resumed."""

    def __init__(self, app, target):
        path, _, query = target.partition("?")
        scope = {"type": "http", "method": "GET", "path": path, "query_string": query.encode()}
        self.parts, self.is_complete = [], False
        self.stalled, self.resumed = asyncio.Event(), asyncio.Event()
        self.task = asyncio.create_task(app(scope | {"headers": [(b"host", b"localhost")]}, asyncio.Future, self._take))

    async def _take(self, message):
        self.parts.append(body := message.get("body", b""))
        self.is_complete = message["type"] == "http.response.body" and not message.get("more_body")
        if len(body) >= buffers.SLICE_BYTES:
            self.stalled.set()
            await self.resumed.wait()

    async def finish(self):
        self.resumed.set()
        await self.task
        return b"".join(self.parts)


@pytest.fixture
async def app(monkeypatch):
    monkeypatch.setattr(buffers, "MAX_SEND_MEMORY", 2 * SIZE)
    monkeypatch.setattr(feeds, "MAX_CHUNK_CACHE_BYTES", 2 * SIZE)
    registry = Registry()
    registry.add(Flow("big", actions={"repeat": repeat}))
    async with Runtime(registry, ":memory:") as runtime:
        yield create_app(runtime)


async def stall(app, targets):
    readers = [StalledReader(app, target) for target in targets]
    for reader in readers:
        await reader.stalled.wait()
    return readers


async def closed_streams(http, query):
    for number in range(READERS):
        await http.put(f"/v1/stream/{number}", json=["~" * SIZE] * 2, headers={"stream-closed": "true"})
    return [f"/v1/stream/{number}?offset=-1{query}" for number in range(READERS)]


async def flow_events(http, _):
    started = await http.post("/api/flows/big/actions/repeat", json={"input": "~", "userId": "ann"})
    return [f"/api/flows/big/requests/{started.json()['requestId']}/stream"] * READERS


@pytest.mark.parametrize(
    ("make_targets", "query"),
    [(closed_streams, ""), (closed_streams, "&live=sse"), (closed_streams, "&live=long-poll"), (flow_events, "")],
)
async def test_stalled_readers_share_one_budget_and_miss_nothing(app, make_targets, query):
    http = client_of(app)
    targets = await make_targets(http, query)
    expected = (await http.get(targets[0])).content
    tracemalloc.start()
    try:
        readers = await stall(app, targets)
        await asyncio.sleep(0.1)  # An event stream counts as paused after a moment.
        gc.collect()
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()

    assert held < READERS * SIZE
    assert (await http.get(targets[0])).content == expected
    for reader in readers:
        assert await reader.finish() == expected
        assert reader.is_complete
    assert "entityrt_send_memory_bytes 0.0\n" in (metrics := (await http.get("/metrics")).text)
    assert "entityrt_send_spool_bytes 0.0\n" in metrics


async def test_past_the_limit_on_files_only_the_longest_stalled_are_disconnected(app, monkeypatch):
    monkeypatch.setattr(buffers, "MAX_SEND_SPOOL", 3 * SIZE)
    targets = await closed_streams(client_of(app), "")
    first, second, third = [(await stall(app, [target]))[0] for target in targets[:3]]
    for reader in (second, third):
        assert json.loads(await reader.finish()) == ["~" * SIZE] * 2
    await first.finish()
    assert not first.is_complete


async def test_with_no_room_on_disk_a_healthy_reader_is_still_served(app, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    http = client_of(app)
    targets = await closed_streams(http, "&live=sse")
    readers = await stall(app, targets[1:5])
    assert (await http.get(targets[0])).text.count("~") == 2 * SIZE
    for reader in readers:
        await reader.finish()
    assert not readers[0].is_complete

"""Measures a real server's memory under stalled readers, and its CPU time on large bodies. It needs Linux.

Run it as `python -m tests.server.load [readers] [bodies]`.
"""

import asyncio
import re
import socket
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import httpx
from pydantic import BaseModel

from entityrt import Registry, Runtime
from entityrt.flows import Flow, handler
from entityrt.server import create_app, listening
from tests.server.wire import serving

READERS, EVENT_BYTES = 50, 4_000_000

registry = Registry()


@registry.define("sink")
async def sink(ctx):
    pass


@registry.define("echo")
async def echo(ctx):
    return getattr(ctx.wake, "payload", None)


@handler
async def large(text: str) -> str:
    return text * EVENT_BYTES


@handler
async def same(value):
    return value


class Point(BaseModel):
    a: int


def typed(declared):
    return handler(lambda value: value, input_schema=declared, output_schema=declared)


TYPED = {"list": typed(list), "numbers": typed(list[int]), "models": typed(list[Point | int])}
registry.add(Flow("big", actions={"large": large, "same": same, **TYPED}))


def megabytes(pid, field):
    return int(re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) // 1000


def reset_peak(pid):
    Path(f"/proc/{pid}/clear_refs").write_text("5")
    return megabytes(pid, "VmRSS")


def streams(http, count, query):
    for number in range(count):
        http.put(f"/v1/stream/{number}", json=["x" * EVENT_BYTES] * (4 if count == 1 else 2))
    return [f"/v1/stream/{number % count}?offset=-1{query}" for number in range(READERS)]


def flow_request(http):
    started = http.post("/api/flows/big/actions/large", json={"input": "x", "userId": "ann"}).json()
    http.get(path := f"/api/flows/big/requests/{started['requestId']}/stream")
    return [path] * READERS


def stalled_readers(name, make_paths):
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        process, address = stack.enter_context(serving(f"{folder}/store.db", app="tests.server.load:registry"))
        http = stack.enter_context(httpx.Client(base_url=address, trust_env=False, timeout=120))
        paths, connections = make_paths(http), []
        before = reset_peak(process.pid)
        for path in paths:
            connections.append(connection := stack.enter_context(socket.socket()))
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            connection.connect((http.base_url.host, http.base_url.port))
            connection.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        for connection in connections:
            connection.recv(2000, socket.MSG_WAITALL)
        time.sleep(2)
        held, peak = (megabytes(process.pid, field) - before for field in ("VmRSS", "VmHWM"))
        print(f"{READERS} stalled readers, {name}: {held} MB held, {peak} MB at the peak", flush=True)


async def large_body(path, template, item, count):
    body, stalls = template % (b"[" + item * count + b"1]"), []

    async def tick():
        while True:
            started = time.process_time()  # Another thread that holds the interpreter stalls the loop too.
            await asyncio.sleep(0.01)
            stalls.append(time.process_time() - started)

    with tempfile.TemporaryDirectory() as folder:
        runtime = Runtime(registry, f"{folder}/store.db")
        async with (
            listening(create_app(runtime)) as address,
            httpx.AsyncClient(base_url=address, trust_env=False, timeout=300) as http,
        ):
            await runtime.spawn("echo", "a")
            await http.put("/v1/stream/a", json=[])
            ticker, before = asyncio.create_task(tick()), reset_peak("self")
            response = await http.post(path, content=body, headers={"content-type": "application/json"})
            await runtime.idle()
            await asyncio.sleep(0.05)
            ticker.cancel()
    print(
        f"{path}, {len(body) / 1e6:.1f} MB of {item.decode()} {response.status_code}, longest stall {max(stalls):.2f} "
        f"of {sum(stalls):.2f} CPU-seconds, {megabytes('self', 'VmHWM') - before} MB at the peak",
        flush=True,
    )


ACTION_BODY = b'{"userId":"ann","input":%b}'
ROUTES = {
    "/v1/send/sink/a": b'{"payload":%b}',
    "/v1/call/echo/a": b'{"payload":%b}',
    "/v1/answer/echo/a": b'{"name":"n","value":%b}',
    "/v1/spawn/echo/b": b'{"args":{"a":%b}}',
    "/v1/stream/a": b"[%b]",
    "/api/flows/big/actions/same": ACTION_BODY,
    "/api/flows/big/actions/list": ACTION_BODY,
}

if __name__ == "__main__":
    parts = sys.argv[1:] or ["readers", "bodies"]
    if "readers" in parts:
        stalled_readers("one stream, events", lambda http: streams(http, 1, "&live=sse"))
        stalled_readers("one stream, catch-up", lambda http: streams(http, 1, ""))
        stalled_readers("a stream each, events", lambda http: streams(http, READERS, "&live=sse"))
        stalled_readers("a flow's request", flow_request)
    if "bodies" in parts:
        for item, count in ((b"[],", 5_000_000), (b'{"a":1},', 900_000), (b"[],", 2_400_000)):
            for path, template in ROUTES.items():
                asyncio.run(large_body(path, template, item, count))
            for action in ("numbers", "models"):
                asyncio.run(large_body(f"/api/flows/big/actions/{action}", ACTION_BODY, item, count))

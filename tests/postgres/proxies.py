"""Proxies that stand before the test server: they pool transactions, break connections, or cut the network."""

import asyncio
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from urllib.parse import parse_qsl, urlencode, urlsplit

from tests.postgres.server import Server

_BROKEN = (asyncio.IncompleteReadError, OSError)


def _message(kind: bytes, body: bytes = b"") -> bytes:
    return kind + (len(body) + 4).to_bytes(4) + body


_IDLE = _message(b"Z", b"I")


@dataclass
class Wire:
    """One end of a connection that speaks PostgreSQL's protocol."""

    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    async def receive(self, *, is_first: bool = False) -> bytes:
        """One whole message. A client's first has no byte for its kind."""
        head = await self.reader.readexactly(4 if is_first else 5)
        return head + await self.reader.readexactly(int.from_bytes(head[-4:]) - 4)


@dataclass
class Proxy:
    server: Server
    port: int = 0

    def route(self, url: str) -> str:
        """The same store, reached through this proxy."""
        options = {name: value for name, value in parse_qsl(urlsplit(url).query) if name != "host"}
        return f"postgresql://postgres@127.0.0.1:{self.port}/postgres?sslmode=disable&{urlencode(options)}"

    async def connect(self, greeting: bytes) -> Wire:
        backend = Wire(*await asyncio.open_unix_connection(self.server.folder / ".s.PGSQL.5432"))
        backend.writer.write(greeting)
        return backend

    @asynccontextmanager
    async def listening(self, serve: Callable[[Wire, bytes], Awaitable[None]]) -> AsyncIterator[None]:
        clients = set()

        async def welcome(reader, writer):
            clients.add(asyncio.current_task())
            with suppress(*_BROKEN, asyncio.CancelledError):
                await serve(client := Wire(reader, writer), await client.receive(is_first=True))
            writer.close()

        async with await asyncio.start_server(welcome, "127.0.0.1", 0) as listener:
            self.port = listener.sockets[0].getsockname()[1]
            try:
                yield
            finally:
                await _cancel(*clients)


@dataclass
class PoolingProxy(Proxy):
    """Like PgBouncer in transaction mode, at its least forgiving: each transaction meets the next backend."""

    parameters: bytes = b""
    free: asyncio.Queue[Wire | None] = field(default_factory=asyncio.Queue)

    async def serve(self, client: Wire, greeting: bytes) -> None:
        if set(greeting[8:].split(b"\0")[::2]) - {b"user", b"database", b"client_encoding", b""}:
            return  # It cannot pass a client's settings on, and takes no request to cancel.
        self.free.put_nowait(await self._borrow())
        client.writer.write(_message(b"R", bytes(4)) + self.parameters + _message(b"K", os.urandom(8)) + _IDLE)
        while not (request := await client.receive()).startswith(b"X"):
            backend, is_idle = await self._borrow(), False
            try:
                backend.writer.write(request)
                is_idle = await _race(_relay(client, backend), _relay(backend, client, lambda m: m == _IDLE))
            finally:
                if not is_idle:
                    backend.writer.close()
                self.free.put_nowait(backend if is_idle else None)
            if not is_idle:
                return

    async def _borrow(self) -> Wire:
        if backend := await self.free.get():
            return backend
        backend, parameters = await self.connect(_message(b"", b"\0\3\0\0user\0postgres\0\0")), b""
        while (reply := await backend.receive()) != _IDLE:
            parameters += reply if reply.startswith(b"S") else b""
        self.parameters = parameters
        return backend


@dataclass
class FlakyProxy(Proxy):
    """It passes everything on, but for what a test tells it to lose."""

    lost_commits: int = 0
    """How many of the next COMMITs are lost, with their connection, on their way to the server."""
    lost_answers: int = 0
    """How many of the next COMMITs reach the server, and then lose their connection."""
    loses_notifications: bool = False
    stalls_at: bytes | None = None
    """The next request that contains this is held back, with all after it, until `go_on` is set."""
    stalled: asyncio.Event = field(default_factory=asyncio.Event)
    go_on: asyncio.Event = field(default_factory=asyncio.Event)

    async def serve(self, client: Wire, greeting: bytes) -> None:
        backend = await self.connect(greeting)
        try:
            await _race(self._requests(client, backend), self._replies(client, backend))
        finally:
            backend.writer.close()

    async def _requests(self, client: Wire, backend: Wire) -> None:
        while request := await client.receive():
            is_commit = b"COMMIT;" in request
            if self.stalls_at and self.stalls_at in request:
                self.stalls_at = None
                self.stalled.set()
                await self.go_on.wait()
            if is_commit and self.lost_commits:
                self.lost_commits -= 1
                return
            backend.writer.write(request)
            if is_commit and self.lost_answers:
                self.lost_answers -= 1
                client.writer.close()

    async def _replies(self, client: Wire, backend: Wire) -> None:
        while reply := await backend.receive():
            if not (self.loses_notifications and reply.startswith(b"A")):
                client.writer.write(reply)


@dataclass
class NetworkProxy(Proxy):
    """A network that a test can cut, in either direction or both. It knows nothing of the protocol.

    As in a real partition, nobody is told: bytes, new connections and the closing of old ones all wait for `heal`.
    """

    requests_pass: asyncio.Event = field(default_factory=asyncio.Event)
    replies_pass: asyncio.Event = field(default_factory=asyncio.Event)
    connections: set[asyncio.Task] = field(default_factory=set)

    def cut(self, *, requests: bool = True, replies: bool = True) -> None:
        if requests:
            self.requests_pass.clear()
        if replies:
            self.replies_pass.clear()

    def heal(self, *, reset: bool = False) -> None:
        """With `reset`, the open connections are lost, and what they held back is never delivered."""
        for connection in self.connections if reset else ():
            connection.cancel()
        self.requests_pass.set()
        self.replies_pass.set()

    async def serve(self, client: Wire, greeting: bytes) -> None:
        self.connections.add(asyncio.current_task())
        await self.requests_pass.wait()
        backend = await self.connect(greeting)
        try:
            await _race(_pipe(client, backend, self.requests_pass), _pipe(backend, client, self.replies_pass))
        finally:
            backend.writer.close()


async def _pipe(source: Wire, target: Wire, passes: asyncio.Event) -> None:
    while True:
        data = b""
        with suppress(OSError):
            data = await source.reader.read(65536)
        await passes.wait()
        if not data:
            return
        target.writer.write(data)


@asynccontextmanager
async def network_proxy(server: Server) -> AsyncIterator[NetworkProxy]:
    proxy = NetworkProxy(server)
    proxy.heal()
    async with proxy.listening(proxy.serve):
        yield proxy


@asynccontextmanager
async def pooling_proxy(server: Server, backends: int = 4) -> AsyncIterator[PoolingProxy]:
    proxy = PoolingProxy(server)
    for _ in range(backends):
        proxy.free.put_nowait(None)
    async with proxy.listening(proxy.serve):
        yield proxy
    while not proxy.free.empty():
        if backend := proxy.free.get_nowait():
            backend.writer.close()


@asynccontextmanager
async def flaky_proxy(server: Server) -> AsyncIterator[FlakyProxy]:
    proxy = FlakyProxy(server)
    async with proxy.listening(proxy.serve):
        yield proxy


async def _relay(source: Wire, target: Wire, is_last: Callable[[bytes], bool] = lambda _: False) -> bool:
    while True:
        target.writer.write(message := await source.receive())
        if is_last(message):
            return True


async def _race(*relays: Awaitable[bool | None]) -> bool:
    """Whether the first to end returned True. Even a message that was half read is given up."""
    tasks = list(map(asyncio.ensure_future, relays))
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        await _cancel(*tasks)
    return all(not task.exception() and task.result() for task in done)


async def _cancel(*tasks: asyncio.Future) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)

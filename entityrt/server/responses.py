"""Responses: JSON, server-sent events, and sending either to a reader that may stall."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Mapping
from contextlib import ExitStack, suppress
from functools import partial

import anyio
from pydantic_core import to_json
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from entityrt.errors import RuntimeClosed, StoreError
from entityrt.limits import MAX_PAUSED_EVENT_STREAMS
from entityrt.server.buffers import SLICE_BYTES, ReaderDropped, SendBuffers
from entityrt.server.requests import HttpRequest

KEEP_ALIVE = 15.0
"""Seconds between comments, which keep proxies from dropping a quiet connection."""

_PAUSED_AFTER = 0.05
"""Seconds that a write may wait for room in the socket before its event stream counts as paused."""

EventSource = AsyncGenerator[bytes | tuple[bytes, ...], None]
"""Yields encoded events. Those in one tuple are sent together, and a large one can be shared between readers."""


class Json(Response):
    """Any value that pydantic can write. A model's fields go by their aliases."""

    media_type = "application/json"

    def render(self, content: object) -> bytes:
        return to_json(content, by_alias=True, bytes_mode="base64")


async def send_in_slices(response: Response, buffers: SendBuffers, send: Send) -> None:
    """Send a response whose body is large. The body is taken out of the response, so that it can leave memory."""
    with buffers.hold(bytes(response.body)) as buffer, suppress(ReaderDropped):
        response.body = b""
        await _start(send, response)
        await buffers.send(buffer, partial(_write, send))
        await _write(send, b"", more=False)


def sse(data: str | bytes, *, event: str | None = None, id: object = None) -> bytes:
    """One server-sent event. No text in `data` can end the event or start another."""
    lines = data.encode() if isinstance(data, str) else data
    if b"\r" in lines:
        lines = lines.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # A reader drops one space after the colon, so a line that starts with a space needs another.
    lines = lines.replace(b"\n ", b"\n  ").replace(b"\n", b"\ndata:")
    before = ("" if event is None else f"event: {event}\n") + ("data: " if lines.startswith(b" ") else "data:")
    after = "\n\n" if id is None else f"\nid: {id}\n\n"
    return b"".join((before.encode(), lines, after.encode()))


class EventStream(Response):
    """Sends the events of a generator, until the generator ends, the client leaves or the server stops.

    The generator is asked for more only once the socket has room, so nothing queues for a stalled reader. A suspended
    generator may still hold a page of the log, so only the last few streams to pause keep theirs. The others'
    generators are closed, and `open_events` is called again when the reader returns. The new generator must therefore
    continue after the last event that the old one yielded.
    """

    def __init__(
        self, request: HttpRequest, open_events: Callable[[], EventSource], headers: Mapping[str, str] | None = None
    ) -> None:
        own = {"content-type": "text/event-stream", "cache-control": "no-cache", "x-accel-buffering": "no"}
        super().__init__(headers=own | dict(headers or {}))
        del self.headers["content-length"]
        self._shared = request.shared
        self._open_events = open_events
        self._events = open_events()
        self._closing: asyncio.Future[None] | None = None
        self._is_mid_event = False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def keep_alive() -> None:
            while True:
                await anyio.sleep(KEEP_ALIVE)
                if not self._is_mid_event:
                    await _write(send, b":\n\n")

        async def cancel_on_disconnect(reading: anyio.CancelScope) -> None:
            while (await receive())["type"] != "http.disconnect":
                pass
            reading.cancel()

        await _start(send, self)
        try:
            async with anyio.create_task_group() as group:
                # The status has gone out, so all that can be done about a lost store is to let the client reconnect.
                ends = (StopAsyncIteration, ReaderDropped, RuntimeClosed, StoreError)
                with self._shared.live_reads.move_on_after() as reading, suppress(*ends):
                    group.start_soon(keep_alive)
                    group.start_soon(cancel_on_disconnect, reading)
                    while True:
                        await self._send_next(send)
                group.cancel_scope.cancel()
        finally:
            await (self._closing or self._events.aclose())
        if not self._is_mid_event:  # Otherwise the connection is broken off, so that half an event is not taken as one.
            await _write(send, b"", more=False)

    async def _send_next(self, send: Send) -> None:
        if self._closing:
            await self._closing
            self._events, self._closing = self._open_events(), None
        parts = await anext(self._events)
        parts = parts if isinstance(parts, tuple) else (parts,)
        pause = asyncio.get_running_loop().call_later(_PAUSED_AFTER, self._pause)
        try:
            if sum(map(len, parts)) <= SLICE_BYTES:
                return await _write(send, b"".join(parts))
            buffers, self._is_mid_event = self._shared.send_buffers, True
            # A server that is stopping lets the event be finished, and later drops the readers that have stalled.
            with ExitStack() as stack, anyio.CancelScope(shield=True):
                held = [stack.enter_context(buffers.hold(part)) for part in parts]
                del parts
                for buffer in held:
                    await buffers.send(buffer, partial(_write, send))
            self._is_mid_event = False
        finally:
            pause.cancel()
            self._shared.paused_streams.pop(self, None)

    def _pause(self) -> None:
        paused = self._shared.paused_streams
        paused[self] = self._close_events
        if len(paused) > MAX_PAUSED_EVENT_STREAMS:
            close_oldest = paused.pop(next(iter(paused)))
            close_oldest()

    def _close_events(self) -> None:
        self._closing = asyncio.ensure_future(self._events.aclose())


async def _start(send: Send, response: Response) -> None:
    await send({"type": "http.response.start", "status": response.status_code, "headers": response.raw_headers})


async def _write(send: Send, data: bytes, more: bool = True) -> None:
    await send({"type": "http.response.body", "body": data, "more_body": more})

"""JSON and server-sent events."""

import re
from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing, suppress

import anyio
from pydantic_core import to_json
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from entityrt.errors import RuntimeClosed, StoreError
from entityrt.server.requests import HttpRequest

KEEP_ALIVE = 15.0
"""Seconds between comments, which keep proxies from dropping a quiet connection."""

_LINE_BREAK = re.compile("\r\n|\r|\n")


class Json(Response):
    """Any value that pydantic can write. A model's fields go by their aliases."""

    media_type = "application/json"

    def render(self, content: object) -> bytes:
        return to_json(content, by_alias=True, bytes_mode="base64")


def sse(data: str, *, event: str | None = None, id: object = None) -> bytes:
    """One server-sent event. No text in `data` can end it or start another."""
    fields = []
    if event is not None:
        fields.append(f"event: {event}")
    for line in _LINE_BREAK.split(data):
        # A reader drops one space after the colon, so a line that starts with one needs another.
        fields.append(f"data: {line}" if line.startswith(" ") else f"data:{line}")
    if id is not None:
        fields.append(f"id: {id}")
    return "\n".join([*fields, "\n"]).encode()


class EventStream(Response):
    """Sends what a generator yields, until it ends, the client leaves or the server stops.

    The generator is asked for more only once the socket has room, so a stalled reader holds no backlog.
    """

    def __init__(
        self, request: HttpRequest, events: AsyncGenerator[bytes, None], headers: Mapping[str, str] | None = None
    ) -> None:
        self.status_code = 200
        self.init_headers(
            {"content-type": "text/event-stream", "cache-control": "no-cache", "x-accel-buffering": "no"}
            | dict(headers or {})
        )
        self._waits = request.shared.live_reads
        self._events = events

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def write(chunk: bytes, more: bool = True) -> None:
            await send({"type": "http.response.body", "body": chunk, "more_body": more})

        async def keep_alive() -> None:
            while True:
                await anyio.sleep(KEEP_ALIVE)
                await write(b":\n\n")

        async def end_on_disconnect(wait: anyio.CancelScope) -> None:
            while (await receive())["type"] != "http.disconnect":
                pass
            wait.cancel()

        await send({"type": "http.response.start", "status": self.status_code, "headers": self.raw_headers})
        async with aclosing(self._events) as events, anyio.create_task_group() as group:
            # The status has gone out, so all that can be done about a lost store is to let the client reconnect.
            with self._waits.move_on_after() as wait, suppress(RuntimeClosed, StoreError):
                group.start_soon(keep_alive)
                group.start_soon(end_on_disconnect, wait)
                async for chunk in events:
                    await write(chunk)
            group.cancel_scope.cancel()
        await write(b"", more=False)

"""The protocol's reads: catch-up, long-poll and server-sent events."""

import asyncio
import re
from base64 import b64encode
from contextlib import suppress
from random import randint
from typing import Literal, Self
from weakref import WeakKeyDictionary

from pydantic import BaseModel, Field, model_validator
from starlette.responses import Response

from entityrt.errors import EntityRTError
from entityrt.server.errors import HttpError
from entityrt.server.requests import AppState, HttpRequest
from entityrt.server.responses import EventSource, EventStream, sse
from entityrt.server.streams.chunks import Chunk, Readable
from entityrt.server.streams.feeds import StreamFeed, StreamReaders
from entityrt.server.streams.messages import JSON, is_text, media_type
from entityrt.server.streams.records import START, Offset
from entityrt.state.values import dumps

SSE_LIFETIME = 60.0
"""Seconds before a reader is made to reconnect, which lets a cache in between merge its readers."""

_CURSOR_EPOCH = 1728432000
_CURSOR_INTERVAL = 20
_CURSOR_JITTER = 180

# Any client may have written a stream's bytes, so a browser must not run them as a page of this origin.
_SANDBOX_HEADERS = {"content-security-policy": "sandbox", "cross-origin-resource-policy": "same-origin"}


_readers_by_app: WeakKeyDictionary[AppState, StreamReaders] = WeakKeyDictionary()


class ReadQuery(BaseModel):
    offset: str = Field("-1", pattern="^(-1|now|[0-9]{16}_[0-9]{16})$", description="-1, now, or a Stream-Next-Offset")
    live: Literal["long-poll", "sse"] | None = None
    cursor: str | None = Field(None, description="The last Stream-Cursor")

    @model_validator(mode="after")
    def _live_needs_an_offset(self) -> Self:
        if self.live and "offset" not in self.model_fields_set:
            raise ValueError("a live read needs an offset, such as -1 or now")
        return self


def describe(readable: Readable) -> dict[str, str]:
    """The response headers for a stream's content type, end and closure."""
    headers = {
        "content-type": readable.content_type,
        "stream-next-offset": str(readable.tail),
        "cache-control": "no-store",
    }
    return headers | {"stream-closed": "true"} if readable.closed else headers


async def read(request: HttpRequest, readable: Readable, query: ReadQuery) -> Response:
    if query.live == "sse":
        position = _position(readable, request.fields.get("last-event-id") or query.offset)
        encoding = {} if _is_utf8(readable) else {"stream-sse-data-encoding": "base64"}
        events = _LiveEvents(request, readable, position, query.cursor)
        return EventStream(request, events.generate, _SANDBOX_HEADERS | encoding)

    position = _position(readable, query.offset)
    chunk = await (_poll(request, readable, position) if query.live else _readers(request).read(readable, position))
    headers = _SANDBOX_HEADERS | {"stream-next-offset": chunk.next_offset, "cache-control": "no-store"}
    if chunk.is_up_to_date:
        headers["stream-up-to-date"] = "true"
    if chunk.is_last:
        headers["stream-closed"] = "true"
    elif query.live:
        headers["stream-cursor"] = _cursor(request, query.cursor)
    if query.live and chunk.start == chunk.end:
        return Response(None, 204, headers)
    if query.offset != "now":
        headers |= {"etag": _etag(chunk), "cache-control": "private, no-cache"}
        if headers["etag"] in request.fields.get("if-none-match", ""):
            return Response(None, 304, headers)
    return Response(chunk.body, 200, headers | {"content-type": readable.content_type})


def _readers(request: HttpRequest) -> StreamReaders:
    if request.shared not in _readers_by_app:
        _readers_by_app[request.shared] = StreamReaders()
    return _readers_by_app[request.shared]


def _position(readable: Readable, text: str) -> int:
    tail = readable.tail
    offset = tail if text == "now" else Offset.parse(text)
    if offset != START and offset.generation != tail.generation:
        raise HttpError(410, f"The offset {offset} is from a stream that was deleted. Read this one from -1.")
    if offset > tail:
        raise HttpError(400, f"The offset {offset} is past the end of the stream, {tail}.")
    return offset.position


def _etag(chunk: Chunk) -> str:
    state = "closed" if chunk.is_last else "current" if chunk.is_up_to_date else "partial"
    return f'"{chunk.readable.identity}:{chunk.start}:{chunk.end}:{state}"'


def _longest_wait(readable: Readable, longest: float) -> float:
    """Only the start of a read renews a TTL, so a live reader must come back in time to keep its stream."""
    return longest if readable.ttl is None else min(longest, readable.ttl / 2)


async def _poll(request: HttpRequest, readable: Readable, position: int) -> Chunk:
    shared = request.shared
    timeout = (
        None if position < readable.tail.position or readable.closed else _longest_wait(readable, shared.long_poll)
    )
    with _readers(request).follow(request.node.tails, readable) as feed, shared.live_reads.move_on_after(timeout):
        return await feed.after(position)
    return Chunk.empty(readable, position)


class _LiveEvents:
    """One reader's server-sent events. The position is kept here, so that `EventStream` can restart the generator."""

    def __init__(self, request: HttpRequest, readable: Readable, position: int, cursor: str | None) -> None:
        self._request = request
        self._readable = readable
        self._position = position
        self._cursor = _cursor(request, cursor)
        self._deadline = asyncio.get_running_loop().time() + _longest_wait(readable, SSE_LIFETIME)
        self._has_begun = self._has_ended = False

    async def generate(self) -> EventSource:
        readable, request = self._readable, self._request
        if not self._has_begun and self._position == readable.tail.position and not readable.closed:
            yield self._advance(Chunk.empty(readable, self._position))
        # Once the status has gone out, the only way to report an error is to end. The client then reconnects to it.
        with _readers(request).follow(request.node.tails, readable) as feed, suppress(EntityRTError, TimeoutError):
            while not self._has_ended:
                # No variable holds the chunk, which would keep it in memory for a stalled reader.
                yield self._advance(await self._next_chunk(feed))

    async def _next_chunk(self, feed: StreamFeed) -> Chunk:
        async with asyncio.timeout_at(self._deadline):
            return await feed.after(self._position)

    def _advance(self, chunk: Chunk) -> tuple[bytes, bytes]:
        self._readable, self._position = chunk.readable, chunk.end
        self._has_begun, self._has_ended = True, chunk.is_last
        return _data_event(chunk), _control_event(chunk, self._cursor)


def _is_utf8(readable: Readable) -> bool:
    return is_text(readable.content_type) or media_type(readable.content_type) == JSON


def _data_event(chunk: Chunk) -> bytes:
    if chunk.start == chunk.end:
        return b""
    if chunk.data_event is None:
        data = chunk.body if _is_utf8(chunk.readable) else b64encode(chunk.body)
        valid = data if data.isascii() else data.decode(errors="replace")
        chunk.data_event = sse(valid, event="data", id=chunk.next_offset)
    return chunk.data_event


def _control_event(chunk: Chunk, cursor: str) -> bytes:
    control: dict[str, object] = {"streamNextOffset": chunk.next_offset}
    control |= {"streamClosed": True} if chunk.is_last else {"streamCursor": cursor}
    if chunk.is_up_to_date:
        control["upToDate"] = True
    return sse(dumps(control), event="control", id=chunk.next_offset)


def _cursor(request: HttpRequest, last: str | None) -> str:
    """The next Stream-Cursor. It rises with each request, so that a cache cannot repeat its last response."""
    interval = max(int(request.node.now() - _CURSOR_EPOCH) // _CURSOR_INTERVAL, 0)
    if last and re.fullmatch("[0-9]{1,18}", last) and int(last) >= interval:
        return str(int(last) + randint(1, _CURSOR_JITTER))
    return str(interval)

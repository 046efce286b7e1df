"""The protocol's reads: catch-up, long-poll and server-sent events."""

import asyncio
import re
from base64 import b64encode
from collections.abc import AsyncGenerator
from contextlib import suppress
from random import randint
from typing import Literal, Self
from weakref import WeakKeyDictionary

from pydantic import BaseModel, Field, model_validator
from starlette.responses import Response

from entityrt.errors import EntityRTError
from entityrt.server.errors import HttpError
from entityrt.server.requests import HttpRequest
from entityrt.server.responses import EventStream, sse
from entityrt.server.streams.extents import Chunk, Extent
from entityrt.server.streams.messages import JSON, is_text, media_type
from entityrt.server.streams.offsets import START, Offset
from entityrt.state.values import dumps

SSE_LIFETIME = 60.0
"""Seconds before a reader is made to reconnect, which lets a cache in between merge its readers."""

_CURSOR_EPOCH = 1728432000
_CURSOR_INTERVAL = 20
_CURSOR_JITTER = 180

# A stream's bytes are a stranger's, so a browser must not run them as a page of this origin.
_INERT = {"content-security-policy": "sandbox", "cross-origin-resource-policy": "same-origin"}

_data_events: WeakKeyDictionary[Chunk, bytes] = WeakKeyDictionary()


class Reading(BaseModel):
    offset: str = Field("-1", pattern="^(-1|now|[0-9]{16}_[0-9]{16})$", description="-1, now, or a Stream-Next-Offset")
    live: Literal["long-poll", "sse"] | None = None
    cursor: str | None = Field(None, description="The last Stream-Cursor")

    @model_validator(mode="after")
    def _live_needs_an_offset(self) -> Self:
        if self.live and "offset" not in self.model_fields_set:
            raise ValueError("a live read needs an offset, such as -1 or now")
        return self


def describe(extent: Extent) -> dict[str, str]:
    """The headers that say how a stream stands."""
    headers = {"content-type": extent.content_type, "stream-next-offset": str(extent.tail), "cache-control": "no-store"}
    return headers | {"stream-closed": "true"} if extent.closed else headers


async def read(request: HttpRequest, extent: Extent, query: Reading) -> Response:
    if query.live == "sse":
        position = _position(extent, request.fields.get("last-event-id") or query.offset)
        encoding = {} if _is_utf8(extent) else {"stream-sse-data-encoding": "base64"}
        return EventStream(request, _events(request, extent, position, query.cursor), _INERT | encoding)

    position = _position(extent, query.offset)
    chunk = await (_poll(request, extent, position) if query.live else Chunk.read(extent, position))
    headers = _INERT | {"stream-next-offset": chunk.next_offset, "cache-control": "no-store"}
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
    return Response(chunk.body, 200, headers | {"content-type": extent.content_type})


def _position(extent: Extent, text: str) -> int:
    tail = extent.tail
    offset = tail if text == "now" else Offset.parse(text)
    if offset != START and offset.generation != tail.generation:
        raise HttpError(410, f"The offset {offset} is from a stream that was deleted. Read this one from -1.")
    if offset > tail:
        raise HttpError(400, f"The offset {offset} is past the end of the stream, {tail}.")
    return offset.position


def _etag(chunk: Chunk) -> str:
    state = "closed" if chunk.is_last else "current" if chunk.is_up_to_date else "partial"
    return f'"{chunk.extent.identity}:{chunk.start}:{chunk.end}:{state}"'


def _patience(extent: Extent, longest: float) -> float:
    """Only the start of a read renews a TTL, so a live reader must come back in time to keep its stream."""
    return longest if extent.ttl is None else min(longest, extent.ttl / 2)


async def _poll(request: HttpRequest, extent: Extent, position: int) -> Chunk:
    shared = request.shared
    patience = None if position < extent.tail.position or extent.closed else _patience(extent, shared.long_poll)
    with shared.feeds.follow(request.services.tails, extent) as feed, shared.live_reads.move_on_after(patience):
        return await feed.after(position)
    return Chunk.empty(extent, position)


async def _events(
    request: HttpRequest, extent: Extent, position: int, cursor: str | None
) -> AsyncGenerator[bytes, None]:
    deadline = asyncio.get_running_loop().time() + _patience(extent, SSE_LIFETIME)
    cursor = _cursor(request, cursor)
    if position == extent.tail.position and not extent.closed:
        yield _control_event(Chunk.empty(extent, position), cursor)
    # Once the status has gone out, the way to report an error is to end: the reconnection meets it again.
    with request.shared.feeds.follow(request.services.tails, extent) as feed, suppress(EntityRTError, TimeoutError):
        while True:
            async with asyncio.timeout_at(deadline):
                chunk = await feed.after(position)
            yield _data_event(chunk) + _control_event(chunk, cursor)
            if chunk.is_last:
                return
            position = chunk.end


def _is_utf8(extent: Extent) -> bool:
    return is_text(extent.content_type) or media_type(extent.content_type) == JSON


def _data_event(chunk: Chunk) -> bytes:
    if chunk.start == chunk.end:
        return b""
    if (event := _data_events.get(chunk)) is None:
        data = chunk.body if _is_utf8(chunk.extent) else b64encode(chunk.body)
        event = _data_events[chunk] = sse(data.decode(errors="replace"), event="data", id=chunk.next_offset)
    return event


def _control_event(chunk: Chunk, cursor: str) -> bytes:
    control: dict[str, object] = {"streamNextOffset": chunk.next_offset}
    control |= {"streamClosed": True} if chunk.is_last else {"streamCursor": cursor}
    if chunk.is_up_to_date:
        control["upToDate"] = True
    return sse(dumps(control), event="control", id=chunk.next_offset)


def _cursor(request: HttpRequest, last: str | None) -> str:
    """A number that moves on with every round, so that no cache can answer a reader with its last answer."""
    interval = max(int(request.services.env.clock.now() - _CURSOR_EPOCH) // _CURSOR_INTERVAL, 0)
    if last and re.fullmatch("[0-9]{1,18}", last) and int(last) >= interval:
        return str(int(last) + randint(1, _CURSOR_JITTER))
    return str(interval)

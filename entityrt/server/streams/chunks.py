"""ReadQuery chunks of messages from either kind of stream: those that clients write, and entities' and dbs' logs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from msgspec.structs import replace
from pydantic_core import to_json

from entityrt.entities.model.loading import stream_info
from entityrt.entities.model.urls import is_url
from entityrt.errors import DbNotFound, EntityNotFound, HistoryGone
from entityrt.log.events import Event
from entityrt.log.store import StreamInfo
from entityrt.node import LocalNode
from entityrt.server.errors import HttpError
from entityrt.server.streams import messages
from entityrt.server.streams.messages import JSON
from entityrt.server.streams.records import MESSAGE, PREFIX, Offset, StoredStream, require
from entityrt.server.streams.transactions import look_up
from entityrt.state.schemas import DB

MessagePage = list[tuple[int, str]]
"""Messages, each with its position."""

CATCH_UP_BYTES = 2 * 1024 * 1024
"""About the most in one response."""

_FIRST_PAGE_LENGTH = 64
_MESSAGE_OVERHEAD = 64
"""What a message counts for beside its text, so that a chunk of tiny ones is bounded too."""


class Readable(Protocol):
    """A stream that the protocol can read, as it stood at one moment."""

    @property
    def stream(self) -> str:
        """The name of the stream in the log that grows when this one does."""

    @property
    def identity(self) -> int:
        """Tells this stream from earlier and later ones of the same name."""

    @property
    def content_type(self) -> str: ...

    @property
    def tail(self) -> Offset: ...

    @property
    def closed(self) -> bool: ...

    @property
    def ttl(self) -> int | None: ...

    async def read(self, after: int, limit: int) -> MessagePage:
        """One or more messages after a position that is before the tail. Raises if the messages are gone."""

    async def refreshed(self) -> "Readable":
        """The stream that has this name now. Raises if there is none."""


@dataclass(eq=False)
class Chunk:
    """The messages between two positions, as a body. Live readers that are at the same position share one chunk."""

    readable: Readable
    start: int
    end: int
    body: bytes
    data_event: bytes | None = None
    """The body as a server-sent event, once a reader has needed that."""

    @classmethod
    def empty(cls, readable: Readable, position: int) -> "Chunk":
        return cls(readable, position, position, messages.join([], readable.content_type))

    @classmethod
    async def read(cls, readable: Readable, after: int, size: int = CATCH_UP_BYTES) -> "Chunk":
        """The messages after a position, as far as the tail or until they pass about `size` bytes."""
        end, limit, texts = after, _FIRST_PAGE_LENGTH, []
        while end < readable.tail.position and size > 0:
            page = await readable.read(end, limit)
            if (weight := _weight(page)) > 2 * size:
                page = _first(page, size)
            texts += [text for _, text in page]
            end, size = page[-1][0], size - weight
            limit = size * len(page) // weight + 1  # As many as would fill it, if the rest are like these.
        return cls(readable, after, end, messages.join(texts, readable.content_type))

    @cached_property
    def next_offset(self) -> str:
        return str(Offset(self.readable.tail.generation, self.end))

    @cached_property
    def is_up_to_date(self) -> bool:
        return self.end >= self.readable.tail.position

    @property
    def is_last(self) -> bool:
        return self.is_up_to_date and self.readable.closed


def _weight(page: MessagePage) -> int:
    return sum([len(text) for _, text in page]) + _MESSAGE_OVERHEAD * len(page)


def _first(page: MessagePage, size: int) -> MessagePage:
    """About `size` bytes of a page. Messages that share a position stay together, as no offset lies between them."""
    for count, (position, text) in enumerate(page):
        if size <= 0 and position != page[count - 1][0]:
            return page[:count]
        size -= len(text) + _MESSAGE_OVERHEAD
    return page


@dataclass(frozen=True)
class ReadableStream:
    """A stream that clients write."""

    node: LocalNode
    stored: StoredStream

    @classmethod
    async def open(cls, node: LocalNode, name: str, *, renew: bool = False) -> "ReadableStream":
        return cls(node, require(name, await look_up(node, name, renew=renew)))

    @property
    def stream(self) -> str:
        return PREFIX + self.stored.name

    @property
    def identity(self) -> int:
        return self.stored.identity

    @property
    def content_type(self) -> str:
        return self.stored.config.content_type

    @cached_property
    def tail(self) -> Offset:
        return self.stored.tail

    @property
    def closed(self) -> bool:
        return self.stored.status.closed

    @property
    def ttl(self) -> int | None:
        return self.stored.config.ttl

    async def read(self, after: int, limit: int) -> MessagePage:
        for part, start, end in self.stored.spans_after(after):
            if page := await self.node.store.values(part.stream, MESSAGE, start, end, limit):
                return [(offset + part.shift, message) for offset, message in page]
        raise HttpError(404, f"The stream {self.stored.name!r} was deleted while it was being read.")

    async def refreshed(self) -> "ReadableStream":
        return await self.open(self.node, self.stored.name)


@dataclass(frozen=True)
class ReadableLog:
    """An entity's or a db's log, as a JSON stream of State Protocol events. A position is an event's offset."""

    node: LocalNode
    info: StreamInfo
    content_type = JSON
    closed = False
    ttl = None

    @classmethod
    async def open(cls, node: LocalNode, stream: str) -> "ReadableLog":
        if info := await stream_info(node.store, stream):
            return cls(node, info)
        if is_url(stream):
            raise EntityNotFound(f"No entity {stream}. Spawn it or send it a message first.")
        raise DbNotFound(f"No db {stream.removeprefix(DB)!r}. An entity makes one with `ctx.mkdb`.")

    @property
    def stream(self) -> str:
        return self.info.name

    @property
    def identity(self) -> int:
        return self.info.origin

    @property
    def tail(self) -> Offset:
        return Offset(self.info.origin, self.info.head)

    async def read(self, after: int, limit: int) -> MessagePage:
        info = self.info
        if after == 0 and info.base > info.origin and (rows := await self._checkpoint()):
            return rows
        after = after or info.base
        events = await self.node.store.read(info.name, after, until=info.head, limit=limit)
        if not events or events[0].offset != after + 1:
            raise HistoryGone(f"The events of {info.name} after {after} are gone. Read it again from offset -1.")
        return [(event.offset, _render(event)) for event in events]

    async def refreshed(self) -> "ReadableLog":
        return await self.open(self.node, self.stream)

    async def _checkpoint(self) -> MessagePage:
        """An insert for each row that the pruned events left, so that a new reader still ends with every row."""
        base = self.info.base
        view = await self.node.view_at(self.stream, base)
        return [
            (base, _with_value({"type": type, "key": key, "headers": {"operation": "insert"}}, data))
            for type in sorted(view.collections)
            for key, data in view.rows(type)
        ]


def _render(event: Event) -> str:
    fields = replace(event, data=None).to_dict()
    del fields["value"]
    return _with_value(fields, event.data or "null")


def _with_value(fields: dict[str, object], value: str) -> str:
    """A JSON object of these fields and `value`, which is JSON text already and is not parsed."""
    return f'{to_json(fields).decode()[:-1]},"value":{value}}}'

"""The stored form of a protocol stream: its offsets and its rows. These event types and fields are the stored format.

A stream's messages are stored as notes, which no view holds, so its view stays small however long the stream grows.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from entityrt.entities.model import sources
from entityrt.entities.model.records import ONLY, StoredValue
from entityrt.server.errors import HttpError
from entityrt.state.schemas import RESERVED
from entityrt.state.views import View

_OFFSET = re.compile("([0-9]{16})_([0-9]{16})")


class Offset(NamedTuple):
    """An offset of the protocol, which clients treat as opaque text."""

    generation: int
    """Changes when a stream is deleted and created again, so that an old offset never points into new data."""
    position: int
    """Rises with each message, not always by one."""

    def __str__(self) -> str:
        return f"{self.generation:016}_{self.position:016}"

    @classmethod
    def parse(cls, text: str) -> "Offset":
        if text == "-1":
            return START
        if found := _OFFSET.fullmatch(text):
            return cls(int(found[1]), int(found[2]))
        raise HttpError(400, f"{text!r:.80} is not an offset. Use -1, or a Stream-Next-Offset from this server.")


START = Offset(0, 0)
"""The beginning of any stream, whatever its generation."""


PREFIX = sources.Stream.PREFIX
MESSAGE = sources.Stream.MESSAGE


class Segment(Struct, frozen=True, omit_defaults=True):
    """The part of a protocol stream that is stored in one stream of the log. A fork has one for each ancestor."""

    stream: str
    shift: int
    """A message's position minus its event's offset."""
    until: int


class ForkPoint(Struct, frozen=True, omit_defaults=True):
    """Where a stream was asked to branch off."""

    source: str
    offset: Offset | None = None
    sub_offset: int = 0


class StreamConfig(StoredValue, frozen=True):
    """The settings that are fixed when a stream is created."""

    TYPE = f"{RESERVED}config"
    content_type: str
    generation: int
    shift: int
    ttl: int | None = None
    expires_at: float | None = None
    fork: ForkPoint | None = None
    inherited: tuple[Segment, ...] = ()


class StreamStatus(StoredValue, frozen=True):
    """A stream's changing state. A commit with no message ends with this row, so a plain append need not write it."""

    TYPE = f"{RESERVED}status"
    at: int = 0
    """This row's own offset. If the stream has gone further, its last event is a message."""
    tail: int = 0
    """The position of the last message before this row."""
    used: float = 0.0
    seq: str | None = None
    closed: bool = False
    closed_by: str | None = None
    """The producer whose last request closed it."""
    deleted: bool = False
    """Deleted or expired, and kept only for its forks."""


class Producer(StoredValue, frozen=True):
    """An idempotent producer's last accepted request, keyed by its id."""

    TYPE = f"{RESERVED}producer"
    epoch: int
    seq: int


class ForkReference(StoredValue, frozen=True):
    """A fork that still needs this stream's messages, keyed by its name."""

    TYPE = f"{RESERVED}branch"


_config = lru_cache(maxsize=1024)(StreamConfig.load)
_status = lru_cache(maxsize=1024)(StreamStatus.load)


class StoredStream(NamedTuple):
    """A protocol stream at one moment."""

    name: str
    view: View
    config: StreamConfig
    status: StreamStatus

    @classmethod
    def of(cls, name: str, view: View) -> "StoredStream | None":
        config, status = view.get(StreamConfig.TYPE, ONLY), view.get(StreamStatus.TYPE, ONLY)
        return cls(name, view, _config(config), _status(status)) if config and status else None

    @property
    def identity(self) -> int:
        return self.view.origin

    @property
    def tail(self) -> Offset:
        ends_with_status = self.status.at == self.view.offset
        return Offset(
            self.config.generation, self.status.tail if ends_with_status else self.view.offset + self.config.shift
        )

    @property
    def segments(self) -> tuple[Segment, ...]:
        return (*self.config.inherited, Segment(PREFIX + self.name, self.config.shift, self.tail.position))

    def spans_after(self, position: int) -> Iterator[tuple[Segment, int, int]]:
        """Where the messages after a position are stored: in which segment, after which offset, and up to which."""
        for part in self.segments:
            if position < part.until:
                yield part, position - part.shift, part.until - part.shift
                position = part.until

    @property
    def deadline(self) -> float | None:
        ttl = self.config.ttl
        return self.config.expires_at if ttl is None else self.status.used + ttl + _slack(ttl)

    def has_expired(self, now: float) -> bool:
        return (deadline := self.deadline) is not None and now >= deadline and not self.status.deleted

    def renewed(self, now: float) -> StreamStatus:
        """The status after a read or write, which is the same object if there is nothing to record."""
        ttl = self.config.ttl
        return self.status if ttl is None or now - self.status.used <= _slack(ttl) else replace(self.status, used=now)


def _slack(ttl: int) -> float:
    """A stream may outlive its TTL by this much, so that most reads need no write to renew it."""
    return min(ttl / 20, 60.0)


def require(name: str, stream: StoredStream | None) -> StoredStream:
    if stream is None:
        raise HttpError(404, f"No stream {name!r}. Create it with PUT.")
    if stream.status.deleted:
        raise HttpError(410, f"The stream {name!r} was deleted. Only its forks can still be read.")
    return stream

"""A protocol stream's rows. These names and fields are the stored format.

Its messages are notes, so its view stays small however long it grows.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from entityrt.entities.model import sources
from entityrt.entities.model.records import ONLY, StoredValue
from entityrt.server.errors import HttpError
from entityrt.server.streams.offsets import Offset
from entityrt.state.schemas import RESERVED
from entityrt.state.views import View

PREFIX = sources.Stream.PREFIX
MESSAGE = sources.Stream.MESSAGE


class Segment(Struct, frozen=True, omit_defaults=True):
    """The messages of one stream of the log, as far as a position."""

    stream: str
    shift: int
    """A message's position less its event's offset."""
    until: int


class Fork(Struct, frozen=True, omit_defaults=True):
    """Where a stream was asked to branch off."""

    source: str
    offset: Offset | None = None
    sub_offset: int = 0


class Config(StoredValue, frozen=True):
    """What is fixed when a stream is made."""

    TYPE = f"{RESERVED}config"
    content_type: str
    generation: int
    shift: int
    ttl: int | None = None
    expires_at: float | None = None
    fork: Fork | None = None
    inherited: tuple[Segment, ...] = ()


class Status(StoredValue, frozen=True):
    """What changes. A commit with no message ends with this row, so that a plain append need not write it."""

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


class Branch(StoredValue, frozen=True):
    """A fork that still needs this stream's messages, keyed by its name."""

    TYPE = f"{RESERVED}branch"


_config = lru_cache(maxsize=1024)(Config.load)
_status = lru_cache(maxsize=1024)(Status.load)


class Stream(NamedTuple):
    """A protocol stream at one moment."""

    name: str
    view: View
    config: Config
    status: Status

    @classmethod
    def of(cls, name: str, view: View) -> "Stream | None":
        config, status = view.get(Config.TYPE, ONLY), view.get(Status.TYPE, ONLY)
        return cls(name, view, _config(config), _status(status)) if config and status else None

    @property
    def identity(self) -> int:
        return self.view.origin

    @property
    def tail(self) -> Offset:
        is_quiet = self.status.at == self.view.offset
        return Offset(self.config.generation, self.status.tail if is_quiet else self.view.offset + self.config.shift)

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

    def renewed(self, now: float) -> Status:
        """The status after a read or write, which is the same object if there is nothing to record."""
        ttl = self.config.ttl
        return self.status if ttl is None or now - self.status.used <= _slack(ttl) else replace(self.status, used=now)


def _slack(ttl: int) -> float:
    """A stream may outlive its TTL by this much, so that most reads need not write down that they came."""
    return min(ttl / 20, 60.0)


def require(name: str, stream: Stream | None) -> Stream:
    if stream is None:
        raise HttpError(404, f"No stream {name!r}. Create it with PUT.")
    if stream.status.deleted:
        raise HttpError(410, f"The stream {name!r} was deleted. Only its forks can still be read.")
    return stream

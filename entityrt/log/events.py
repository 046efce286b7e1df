"""Events and snapshots, which are what a store keeps of a stream."""

from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple

from msgspec import Struct
from pydantic_core import from_json

from entityrt.log.structs import Value

Operation = Literal["insert", "update", "delete"]
Op = Literal["insert", "update", "delete", "note", "emit", "erase"]
"""What an event does to a view.

Inserts, updates and deletes change rows. Notes and emits (a handler's progress reports) change no view. An
erase deletes the stream: the store drops all earlier events, and later ones form a new stream whose offsets continue.
"""

_OPERATIONS: dict[Op, Operation] = {"update": "update", "delete": "delete", "erase": "delete"}


VERSION_PREFIX = '{"entityrt:version":'
"""How the text of a row starts if its collection's version is above 1."""


def split_version(data: str) -> tuple[int, str]:
    """A stored row's version, and its text without the version."""
    if data.startswith(VERSION_PREFIX):
        digits, _, fields = data[len(VERSION_PREFIX) :].partition(",")
        if digits.isascii() and digits.isdigit():
            return int(digits), "{" + fields
    return 1, data


def row_value(data: str) -> Any:
    """A stored row as users see it, in JSON's own types."""
    return from_json(split_version(data)[1])


class Cause(NamedTuple):
    """The wake that wrote an event."""

    entity: str
    wake: str


class Record(Struct, frozen=True):
    """An event that has not been committed, and so has no offset yet."""

    type: str
    key: str
    op: Op
    data: str | None = None
    """The value as JSON text. A delete has none."""
    mark: str | None = None
    """A name to find the event by. A stream refuses a second event with the same mark."""


Records = dict[str, list[Record]]
"""Uncommitted events, by stream."""

ERASURE = Record("entityrt:stream", "self", "erase")


class Event(Value, frozen=True):
    """A durable event. Offsets count from 1 and have no gaps."""

    offset: int
    type: str
    key: str
    op: Op
    data: str | None
    txid: int
    """Shared by all events of one commit. It is greater than that of any commit that caused it."""
    time: float
    entity: str | None
    wake: str | None

    @property
    def value(self) -> Any:
        if self.data is None:
            return None
        is_users_row = self.op in ("insert", "update") and not self.type.startswith("entityrt:")
        return row_value(self.data) if is_users_row else from_json(self.data)

    @property
    def operation(self) -> Operation:
        return _OPERATIONS.get(self.op, "insert")

    @property
    def attempt(self) -> int | None:
        """Which attempt at its handler or step emitted it, from 1. An emit's key is "<step>:<attempt>:<n>"."""
        return int(self.key.rsplit(":", 2)[1]) if self.op == "emit" else None

    @property
    def timestamp(self) -> datetime:
        return datetime.fromtimestamp(self.time, UTC)

    @property
    def cause(self) -> Cause | None:
        """None for what came from outside, or from the runtime between wakes."""
        return Cause(self.entity, self.wake) if self.entity and self.wake else None

    def to_dict(self) -> dict[str, Any]:
        """The event in the shape of the Durable Streams State Protocol."""
        headers: dict[str, Any] = {
            "operation": self.operation,
            "txid": str(self.txid),
            "timestamp": self.timestamp.isoformat(),
            "offset": str(self.offset),
        }
        if cause := self.cause:
            headers["cause"] = cause._asdict()
        if self.op == "emit":
            headers["attempt"] = self.attempt
        return {"type": self.type, "key": self.key, "value": self.value, "headers": headers}


class StoredSnapshot(NamedTuple):
    """A stream's view just after `offset`, as bytes. It is a cache, unless the events before it were pruned."""

    offset: int
    data: bytes

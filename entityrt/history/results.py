"""The results of `History`'s queries. They are plain data, which `jsonable` turns into JSON values."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal

from pydantic_core import to_jsonable_python

from entityrt.entities.model.failures import Failure
from entityrt.log.events import Event, Operation

WakeStatus = Literal["completed", "failed", "cancelled", "unfinished"]

Origin = Literal["outside", "gone", "cut"]
"""Why a chain of causes ends: it reached an outside message, the history is gone, or the chain is too long."""


def jsonable(result: object) -> Any:
    """Convert a result to dicts, lists, strings and numbers."""
    return to_jsonable_python(result)


@dataclass(frozen=True, slots=True)
class TypeInfo:
    """An entity type, with the schemas of its collections and its arguments."""

    name: str
    collections: dict[str, Any]
    """Each collection's event `type`, `primary_key` and JSON `schema`, by name."""
    args: dict[str, Any] | None
    """The JSON Schema of its args, if it has a model for them."""


@dataclass(frozen=True, slots=True)
class State:
    """A source's rows just after one offset."""

    source: str
    offset: int
    time: datetime | None
    first: int
    """The earliest offset whose state is kept."""
    head: int
    collections: dict[str, list[Any]]
    """Rows by collection name, in order of insertion."""
    keys: dict[str, list[str]]
    """The rows' keys, in the same order."""
    types: dict[str, str]
    """Each collection's event type."""
    totals: dict[str, int] = field(default_factory=dict)
    """How many rows of each collection match, on all pages."""
    next: dict[str, str] = field(default_factory=dict)
    """For each collection that has more rows, the `after` that gives the next page."""


@dataclass(frozen=True, slots=True)
class FieldChange:
    """One place where two JSON values differ. `path` is like "votes[2].side", or "" for the whole value."""

    path: str
    change: Literal["added", "removed", "changed"]
    before: Any
    after: Any


@dataclass(frozen=True, slots=True)
class RowChange:
    """A row that differs between two offsets."""

    collection: str
    key: str
    operation: Operation
    before: Any
    after: Any
    fields: list[FieldChange]


@dataclass(frozen=True, slots=True)
class StateDiff:
    """The rows of a source that differ between two offsets."""

    source: str
    start: int
    end: int
    changes: list[RowChange]


@dataclass(frozen=True, slots=True)
class Trigger:
    """The inbox item that started a wake, or that a wake received."""

    kind: Literal["message", "spawned", "child", "changed", "timed_out"]
    summary: str
    payload: Any
    """The message, or the child's response."""
    type: str | None
    sender: str | None
    """An entity's URL or an observed stream. None from outside."""
    sender_wake: str | None
    """The wake of `sender` that sent it."""
    offset: int
    """The offset at which the item entered the inbox."""


@dataclass(frozen=True, slots=True)
class StepInfo:
    """One step of a recorded wake."""

    name: str
    path: str
    depth: int
    """0 for the handler's own steps, 1 for the steps inside those, and so on."""
    status: Literal["completed", "failed", "unfinished"]
    result: Any
    error: Failure | None
    started: datetime
    ended: datetime | None
    args: Any = None
    """What it was given, if that was kept: a tool's arguments by name, or with `keep_args`, a step's as a list."""
    request: dict[str, list[Any]] | None = None
    """For a model request, what was sent: its `instructions`, `tools`, `settings` and `messages`, if it had any."""
    answer: list[dict[str, Any]] | None = None
    """For a model request, the response in the form of those messages."""


@dataclass(frozen=True, slots=True)
class Written:
    """An event that a wake wrote, in any stream."""

    stream: str
    offset: int
    type: str
    key: str
    operation: Operation
    value: Any


@dataclass(frozen=True, slots=True)
class WakeInfo:
    """A recorded wake: what triggered it, what it did, and how it ended."""

    entity: str
    id: str
    number: int | None
    """Its position among the entity's kept wakes, from 1. None far into a long stream, where counting is slow."""
    run: str
    trigger: Trigger | None
    """None if the inbox item was pruned."""
    status: WakeStatus
    failures: int
    """The number of attempts that failed."""
    response: Any
    error: Failure | None
    started: datetime
    ended: datetime
    first_txid: int
    last_txid: int
    first_offset: int
    last_offset: int
    steps: list[StepInfo]
    """Each step comes just before the steps inside it."""
    writes: list[Written]


@dataclass(frozen=True, slots=True)
class Link:
    """One wake in a chain of causes."""

    entity: str
    wake: str
    number: int | None
    """As in `WakeInfo`."""
    time: datetime
    trigger: Trigger | None
    """None if the inbox item was pruned."""
    received: list[Trigger] = field(default_factory=list)
    """In a chain of causes: the messages that the wake had taken with `ctx.receive` by then, oldest first."""


@dataclass(frozen=True, slots=True)
class RowWrite:
    """One write to a row, with the wakes that led to it."""

    offset: int
    time: datetime
    operation: Operation
    value: Any
    fields: list[FieldChange]
    step: str | None
    """The steps in whose bodies it was written, outermost first, as in "checkout > charge"."""
    chain: list[Link]
    """The wake that wrote it, the wake that caused that one, and so on back."""
    origin: Origin


@dataclass(frozen=True, slots=True)
class Why:
    """The history of one row."""

    source: str
    collection: str
    key: str
    writes: list[RowWrite]
    """Oldest first."""
    earlier: int
    """How many older writes were left out."""
    history_begins: int | None
    """The offset up to which the stream was pruned, if it was."""


@dataclass(frozen=True, slots=True)
class FailedRun:
    """A run that failed and will not be attempted again unless it is retried."""

    entity: str
    run: str
    wake: str | None
    offset: int
    time: datetime
    trigger: Trigger | None
    error: Failure
    retried: bool = False


@dataclass(frozen=True, slots=True)
class StreamEvent:
    """An event and its stream."""

    stream: str
    event: Event = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Return `Event.to_dict`, with the stream's name added to the headers."""
        shaped = self.event.to_dict()
        shaped["headers"]["stream"] = self.stream
        return shaped


@dataclass(frozen=True, slots=True)
class TimelineEvent:
    """An event, with the wake that wrote it and the collections that it changed."""

    stream: str
    event: Event = field(repr=False)
    wake: Link | None
    """The wake that wrote it. None for what came from outside, or from the runtime between wakes."""
    collection: str | None
    """The collection's name, if the event changes one of the application's rows."""
    shared: dict[str, dict[str, str]] = field(default_factory=dict)
    """For a journal entry that wrote to dbs, the names of each db's collections by event type."""
    request: dict[str, list[Any]] | None = None
    """For a journal entry that starts a model request, what was sent."""

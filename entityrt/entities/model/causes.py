"""Why an entity is awake: the values of `ctx.wake`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from entityrt.entities.model.sources import Source
from entityrt.log.events import Operation

Status = Literal["completed", "failed", "cancelled"]


class _Cause:
    __slots__ = ()

    if not TYPE_CHECKING:  # Hidden, so that a type checker rejects the same mistake.

        def __getattr__(self, name):
            raise AttributeError(
                f"This wake is a {type(self).__name__}, which has no {name!r}. A handler wakes for more than one "
                "cause, so tell them apart: `match ctx.wake:`, with `case Message(payload):`."
            )


@dataclass(frozen=True, slots=True)
class Message(_Cause):
    payload: Any
    type: str | None = None
    """What the sender passed as `type`, or the name of the schedule that sent it."""
    sender: str | None = None
    """The sending entity's URL, or None from outside."""
    id: str | None = field(default=None, compare=False, repr=False, kw_only=True)
    """The id of the run that the message started."""


@dataclass(frozen=True, slots=True)
class ChildFinished(_Cause):
    url: str
    status: Status
    response: Any = None
    error: str | None = None


@dataclass(frozen=True, slots=True)
class Change:
    """One write to one row."""

    collection: str
    operation: Operation
    key: str
    value: Any
    """The row as JSON values, or None after a delete."""
    offset: int
    writer: str | None


@dataclass(frozen=True, slots=True)
class Changed(_Cause):
    source: Source
    changes: list[Change]


@dataclass(frozen=True, slots=True)
class TimedOut(_Cause):
    source: Source


@dataclass(frozen=True, slots=True)
class Spawned(_Cause):
    """The entity was created without a message."""


WakeCause = Message | ChildFinished | Changed | TimedOut | Spawned

"""Decodes the runtime's own events into typed values.

Code that reads a log, such as the history, the live views and the inspector, names the record
classes that it wants and matches on the result. Events of other types are never parsed:

    match decode(event, InboxItem, Outcome):
        case InboxItem(kind="message", payload=payload): ...
        case Outcome(status=status): ...
"""

from typing import NamedTuple, TypeVar

from msgspec import DecodeError

from entityrt.entities.model.records import StoredValue
from entityrt.errors import DamagedStore
from entityrt.log.events import Event

V = TypeVar("V", bound=StoredValue)


class EmitKey(NamedTuple):
    """The parts of an emitted event's key."""

    scope: str
    """The path of the step that emitted the event, or "" for the handler."""
    attempt: int
    number: int
    """The event's place among those that the scope emitted."""


def decode(event: Event, *classes: type[V]) -> V | None:
    """Return the event's value as one of `classes`, or None if the event is a delete or has another type."""
    if event.data is None:
        return None
    for cls in classes:
        if event.type == cls.TYPE:
            try:
                return cls.load(event.data)
            except DecodeError as error:
                raise DamagedStore(
                    f"The {event.type} event at offset {event.offset} cannot be read. "
                    "Run `entityrt check`, and restore the store from a backup."
                ) from error
    return None


def emit_key(event: Event) -> EmitKey:
    """Split the key of an event whose op is "emit"."""
    scope, attempt, number = event.key.rsplit(":", 2)
    return EmitKey(scope, int(attempt), int(number))

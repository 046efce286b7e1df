"""Whether an event's value can be read."""

from msgspec import ValidationError
from pydantic_core import from_json

from entityrt.entities.model.catalog import PublishedType
from entityrt.entities.model.journal import Entry
from entityrt.entities.model.records import StoredValue
from entityrt.log.events import Event

_KINDS: list[type[StoredValue]] = [*StoredValue.__subclasses__(), Entry, PublishedType]
_STORED = {stored.TYPE: stored for stored in _KINDS}


def flaw_in(event: Event) -> str | None:
    """What is wrong with the value, if anything. The runtime's own rows must also have their shape."""
    if event.data is None:
        return "has no value" if event.op in ("insert", "update") else None
    try:
        from_json(event.data, allow_inf_nan=False)
        if stored := _STORED.get(event.type):
            stored.load(event.data)
    except ValidationError as error:
        return f"has a value that does not fit {event.type}: {error}"
    except (ValueError, TypeError) as error:
        return f"has a value that is not JSON: {error}"
    return None

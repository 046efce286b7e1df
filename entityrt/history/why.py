"""Each write to a row, and the chain of wakes behind it."""

import difflib
from collections import deque

from pydantic_core import from_json

from entityrt.entities.model.journal import Entry
from entityrt.errors import RowNotFound, UnknownCollection
from entityrt.history.calls import trail
from entityrt.history.causes import Causes
from entityrt.history.fields import changed_fields
from entityrt.history.past import Past, view_at
from entityrt.history.points import first_offset, is_pruned
from entityrt.history.results import RowWrite, Why
from entityrt.history.schemas import Schemas
from entityrt.limits import LONGEST_CHAIN
from entityrt.log.events import Event
from entityrt.log.store import Store, StreamInfo, pages
from entityrt.state.views import View

_KEYS_COMPARED = 5000


async def why(store: Store, schemas: Schemas, info: StreamInfo, collection: str, key: str, limit: int) -> Why:
    stream, past, causes = info.name, Past(store), Causes(store)
    now = await view_at(store, stream, info.head)
    types = await schemas.types(stream, now)
    collection, type = _collection(stream, types, collection)

    before = (await past.view(stream, info.base)).get(type, key) if is_pruned(info) else None
    kept: deque[tuple[str | None, Event]] = deque(maxlen=limit)
    count = 0
    async for page in pages(store, stream, first_offset(info), until=info.head, types=[type]):
        for event in page:
            if event.key == key:
                kept.append((before, event))
                before, count = event.data, count + 1
    if not count and before is None:
        raise _no_row(stream, collection, key, now, types)

    writes = []
    for old, event in kept:
        fields = changed_fields(from_json(old or "{}"), event.value or {})
        step = await _step(past, event)
        chain, origin = await causes.chain(event, LONGEST_CHAIN)
        writes.append(
            RowWrite(event.offset, event.timestamp, event.operation, event.value, fields, step, chain, origin)
        )
    return Why(stream, collection, key, writes, count - len(writes), info.base if is_pruned(info) else None)


def _collection(stream: str, types: dict[str, str], name: str) -> tuple[str, str]:
    """A collection's name and event type, given either."""
    if name in types:
        return name, types[name]
    for collection, type in types.items():
        if type == name:
            return collection, type
    close = difflib.get_close_matches(name, types, n=1)
    hint = f"Did you mean {close[0]!r}?" if close else f"It has: {', '.join(types) or 'none'}."
    raise UnknownCollection(f"{stream} has no collection {name!r}. {hint}")


def _no_row(stream: str, collection: str, key: str, view: View, types: dict[str, str]) -> RowNotFound:
    keys = [each for each, _ in view.rows(types[collection])][:_KEYS_COMPARED]
    if others := [name for name, type in types.items() if view.get(type, key) is not None]:
        hint = f"That key is in {' and '.join(others)}."
    elif close := difflib.get_close_matches(key, keys, n=3):
        hint = f"Did you mean {' or '.join(map(repr, close))}?"
    else:
        hint = f"`entityrt state {stream}` shows its rows."
    return RowNotFound(f"The history of {stream} holds no row {key!r} of {collection}. {hint}")


async def _step(past: Past, event: Event) -> str | None:
    commit = await past.commit(event.entity, event.txid) if event.entity else []
    scopes = (Entry.load(each.data).scope for each in commit if each.type == Entry.TYPE and each.data)
    return trail(next(scopes, "")) or None

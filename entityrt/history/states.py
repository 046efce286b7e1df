"""Queries about rows: the state at an offset, the difference between two offsets, and the history of one row."""

import difflib
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import aclosing
from typing import Any

from entityrt.entities.model.decoding import decode
from entityrt.entities.model.journal import Entry
from entityrt.entities.model.loading import events_backwards
from entityrt.errors import RowNotFound, UnknownCollection
from entityrt.history.causes import Causes
from entityrt.history.diffs import changed_fields
from entityrt.history.lookup import first_offset, is_pruned
from entityrt.history.reader import LogReader, view_at
from entityrt.history.results import RowChange, RowWrite, State, StateDiff, Why
from entityrt.history.schemas import Schemas
from entityrt.history.selections import RowSelection, select
from entityrt.history.wakes import trail
from entityrt.limits import LONGEST_CHAIN
from entityrt.log.events import Event, row_value
from entityrt.log.store import Store, StreamInfo, pages
from entityrt.state.views import View

_KEYS_COMPARED = 5000


async def state_at(
    store: Store, schemas: Schemas, info: StreamInfo, view: View, collection: str | None, selection: RowSelection
) -> State:
    offset, types = view.offset, await schemas.types(info.name, view)
    if collection is not None:
        types = dict([_resolve_collection(info.name, types, collection)])
    found = select(schemas.tables_of_types(info.name, view, types), info.name, view, selection)
    types = {name: types[name] for name in found}
    events = await store.read(info.name, offset - 1, until=offset) if offset else []
    return State(
        info.name,
        offset,
        events[0].timestamp if events else None,
        first_offset(info),
        info.head,
        {name: [_row(view.get(types[name], key)) for key in page.keys] for name, page in found.items()},
        {name: page.keys for name, page in found.items()},
        types,
        {name: page.total for name, page in found.items()},
        {name: page.keys[-1] for name, page in found.items() if page.has_more},
    )


async def diff_between(store: Store, schemas: Schemas, info: StreamInfo, start: int, end: int) -> StateDiff:
    before, after = await view_at(store, info.name, start), await view_at(store, info.name, end)
    types = await schemas.types(info.name, before) | await schemas.types(info.name, after)
    return StateDiff(info.name, start, end, list(_row_changes(types, before, after)))


def _row_changes(types: Mapping[str, str], before: View, after: View) -> Iterator[RowChange]:
    for name, type in types.items():
        old_rows, new_rows = dict(before.rows(type)), dict(after.rows(type))
        for key in old_rows | new_rows:
            if old_rows.get(key) == new_rows.get(key):
                continue
            old, new = _row(old_rows.get(key)), _row(new_rows.get(key))
            fields = changed_fields(old or {}, new or {})
            if old is None:
                yield RowChange(name, key, "insert", old, new, fields)
            elif new is None:
                yield RowChange(name, key, "delete", old, new, fields)
            elif fields:  # Otherwise only the order of the row's fields differs.
                yield RowChange(name, key, "update", old, new, fields)


def _row(data: str | None) -> Any:
    return None if data is None else row_value(data)


async def why(store: Store, schemas: Schemas, info: StreamInfo, collection: str, key: str, limit: int) -> Why:
    """Return the last `limit` writes to a row, each with the chain of wakes that led to it."""
    stream, reader, causes = info.name, LogReader(store), Causes(store)
    now = await view_at(store, stream, info.head)
    types = await schemas.types(stream, now)
    collection, type = _resolve_collection(stream, types, collection)

    before = (await reader.view(stream, info.base)).get(type, key) if is_pruned(info) else None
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
        fields = changed_fields(row_value(old or "{}"), event.value or {})
        step = await _step_chain(reader, event)
        chain, origin = await causes.chain(event, LONGEST_CHAIN)
        writes.append(
            RowWrite(event.offset, event.timestamp, event.operation, event.value, fields, step, chain, origin)
        )
    return Why(stream, collection, key, writes, count - len(writes), info.base if is_pruned(info) else None)


async def last_write(
    store: Store, schemas: Schemas, info: StreamInfo, collection: str, key: str, until: int
) -> tuple[Event, str | None]:
    """Find the last write to a row at or before an offset, and the row's text before it.

    If that write was pruned, an insert with the txid 0 stands for it, at the offset where the kept history begins.
    """
    stream, first = info.name, first_offset(info)
    now = await view_at(store, stream, info.head)
    types = await schemas.types(stream, now)
    collection, type = _resolve_collection(stream, types, collection)
    async with aclosing(events_backwards(store, stream, until, [type], after=first)) as events:
        if write := await anext((event async for event in events if event.key == key), None):
            return write, (await view_at(store, stream, write.offset - 1)).get(type, key)
    if is_pruned(info) and (data := (await view_at(store, stream, first)).get(type, key)) is not None:
        return Event(first, type, key, "insert", data, 0, 0.0, None, None), None
    async for page in pages(store, stream, until, until=info.head, types=[type]):
        if later := next((event for event in page if event.key == key), None):
            raise RowNotFound(
                f"Row {key!r} of {collection} in {stream} had not been written by offset {until}. "
                f"Its first write is at offset {later.offset}."
            )
    raise _no_row(stream, collection, key, now, types)


def _resolve_collection(stream: str, types: dict[str, str], name: str) -> tuple[str, str]:
    """Return a collection's name and event type, given either."""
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


async def _step_chain(reader: LogReader, event: Event) -> str | None:
    """Name the steps inside which an event was written, or return None if the handler itself wrote it."""
    commit = await reader.commit(event.entity, event.txid) if event.entity else []
    scopes = (entry.scope for each in commit if (entry := decode(each, Entry)))
    return trail(next(scopes, "")) or None

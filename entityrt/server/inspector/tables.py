"""The Collections and Why tabs: a source's rows at some commit, and the writes to one row up to that commit."""

import shlex
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from os.path import commonprefix
from typing import Any

from entityrt.errors import HistoryGone, InvalidValue, RowNotFound, UnknownCollection
from entityrt.history.lookup import find
from entityrt.history.results import Why
from entityrt.history.schemas import Schemas
from entityrt.history.selections import RowSelection, select
from entityrt.history.states import why
from entityrt.limits import INSPECTOR_FIELD_LENGTH
from entityrt.log.events import Operation, row_value
from entityrt.log.store import Store, pages
from entityrt.node import LocalNode
from entityrt.runtime import Runtime
from entityrt.state.tables import Table
from entityrt.state.values import dumps
from entityrt.state.views import View

_CONTEXT = 200
"""Characters that are kept before the first difference in a long field."""


@dataclass(frozen=True, slots=True)
class TableRow:
    key: str
    value: Any
    """For a deleted row, what it held."""
    change: Operation | None = None
    before: Any = None


@dataclass(frozen=True, slots=True)
class CollectionTable:
    name: str
    size: int
    rows: list[TableRow]
    more: bool
    matching: int
    problem: str | None = None
    """Why the filter or the order cannot be applied to this collection."""


@dataclass(frozen=True, slots=True)
class SourceTables:
    source: str
    tables: list[CollectionTable]
    gone: bool = False
    """Whether that part of its history was pruned or deleted."""


@dataclass(frozen=True, slots=True)
class TableFilter:
    """Which rows to show: up to `most` in each collection, of those that meet `where` and hold `text`."""

    text: str
    most: int
    where: str
    """Conditions such as `score>=3` with spaces between them, or one JSON object."""
    order_by: Mapping[str, str]
    """The field that each table is sorted by. A table is named by its source, a space and its collection."""
    skip: Mapping[str, int]
    """How many rows come before each table's page."""

    @property
    def conditions(self) -> list[str]:
        try:
            return [self.where] if self.where.lstrip().startswith("{") else shlex.split(self.where)
        except ValueError:
            raise InvalidValue("A quote in the conditions is not closed.") from None


async def tables(
    runtime: Runtime, source: str, at: int | None, marked: int | None, wanted: TableFilter
) -> SourceTables:
    """The rows after the commit `at`, or now, with those marked that the commit `marked` wrote. Both are txids."""
    node = runtime.node
    store = node.store
    present = await node.view(source)
    try:
        offset = present.offset if at is None else await _offset_at(store, source, at)
        view = await node.view_at(source, offset)
    except HistoryGone:
        return SourceTables(source, [], gone=True)
    before, written = await _written_by(node, source, marked)
    schemas = await Schemas(store, runtime.registry).load()
    shown = []
    for name, table in schemas.tables_of_types(source, view, await schemas.types(source, view)).items():
        try:
            changed = {key for type, key in written if type == table.type}
            shown.append(_table(source, table, view, before, changed, wanted))
        except InvalidValue as error:
            shown.append(CollectionTable(name, view.size(table.type), [], False, 0, str(error)))
    return SourceTables(source, shown)


async def row_writes(
    runtime: Runtime, source: str, collection: str, key: str, at: int | None, limit: int
) -> Why | None:
    """The last writes to a row up to the commit `at`, or None if the row's first write came later."""
    store = runtime.node.store
    info, schemas = await find(store, source), await Schemas(store, runtime.registry).load()
    if at is not None:
        with suppress(RowNotFound, UnknownCollection):
            then = info._replace(head=await _offset_at(store, info.name, at))
            return await why(store, schemas, then, collection, key, limit)
    now = await why(store, schemas, info, collection, key, limit if at is None else 1)  # It raises for a wrong name.
    return now if at is None else None


async def _offset_at(store: Store, source: str, txid: int) -> int:
    """The offset just after a commit. For a pruned commit the store gives the base, which may hold later ones."""
    offset = await store.offset_at(source, txid)
    if offset and (kept := await store.read(source, offset - 1, limit=1)) and kept[0].txid > txid + 1:
        raise HistoryGone(f"The history of {source} before txid {kept[0].txid} is gone.")
    return offset


async def _written_by(node: LocalNode, source: str, txid: int | None) -> tuple[View, set[tuple[str, str]]]:
    """The view that a commit found, and the type and key of each row that it wrote."""
    if txid is None:
        return View(), set()
    store = node.store
    start, end = await store.offset_at(source, txid - 1), await store.offset_at(source, txid)
    written = {(event.type, event.key) async for page in pages(store, source, start, until=end) for event in page}
    if written:
        with suppress(HistoryGone):
            return await node.view_at(source, start), written
    return View(), set()


def _table(
    source: str, table: Table, view: View, before: View, changed: set[str], wanted: TableFilter
) -> CollectionTable:
    """A page of rows. The first page also has the changed rows, wherever they are."""
    id, type, text = f"{source} {table.name}", table.type, wanted.text.casefold()
    start, end = wanted.skip.get(id, 0), wanted.skip.get(id, 0) + wanted.most
    needs_all = text or (wanted.where and changed)
    selection = RowSelection(wanted.conditions, wanted.order_by.get(id), None if needs_all else end)
    (page,) = select({table.name: table}, source, view, selection).values()
    found = [(key, view.get(type, key) or "") for key in page.keys]
    if not wanted.where:
        listed = set(page.keys)
        found += [
            (key, data) for key in sorted(changed - listed) if (data := view.get(type, key) or before.get(type, key))
        ]
    if text:
        found = [(key, data) for key, data in found if text in key.casefold() or text in data.casefold()]
    matching = sum(view.get(type, key) is not None for key, _ in found) if text else page.total
    changed_further_down = [] if start else [(key, data) for key, data in found[end:] if key in changed]
    kept = found[start:end] + changed_further_down[: wanted.most]
    rows = [_row(key, view.get(type, key), before.get(type, key) if key in changed else data) for key, data in kept]
    return CollectionTable(table.name, view.size(type), rows, matching > end, matching)


def _row(key: str, new: str | None, old: str | None) -> TableRow:
    if new is None:
        return TableRow(key, old and _clipped_row(old), "delete")
    if old is None:
        return TableRow(key, _clipped_row(new), "insert")
    if new == old:
        return TableRow(key, _clipped_row(new))
    return TableRow(key, _clipped_row(new, old), "update", _clipped_row(old, new))


def _clipped_row(data: str, other_version: str = "{}") -> Any:
    """A row may hold megabytes. Keep the start of each long field, or the part where the other version differs."""
    row = row_value(data)
    if max(len(data), len(other_version)) <= INSPECTOR_FIELD_LENGTH or not isinstance(row, dict):
        return row
    other = row_value(other_version)
    return {name: _clipped(field, other.get(name) if isinstance(other, dict) else None) for name, field in row.items()}


def _clipped(value: Any, other_version: Any) -> Any:
    text, other = (each if isinstance(each, str) else dumps(each) for each in (value, other_version))
    if max(len(text), len(other)) <= INSPECTOR_FIELD_LENGTH:
        return value
    start = 0 if text == other else max(0, len(commonprefix([text, other])) - _CONTEXT)  # noqa: RUF071
    end = start + INSPECTOR_FIELD_LENGTH
    if not start and end >= len(text):
        return value
    return f"{'…' if start else ''}{text[start:end]}{'…' if end < len(text) else ''}"

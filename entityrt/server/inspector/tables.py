"""Collections as one commit left them, cut to what a page can show, with what another commit changed."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pydantic_core import from_json

from entityrt.errors import HistoryGone
from entityrt.history.schemas import Schemas
from entityrt.limits import INSPECTOR_FIELD_LENGTH
from entityrt.log.events import Operation
from entityrt.log.store import Store, pages
from entityrt.node import LocalNode
from entityrt.runtime import Runtime
from entityrt.state.values import dumps
from entityrt.state.views import View


@dataclass(frozen=True, slots=True)
class Row:
    key: str
    value: Any
    """For a deleted row, what it held."""
    change: Operation | None = None
    before: Any = None


@dataclass(frozen=True, slots=True)
class Table:
    name: str
    size: int
    rows: list[Row]
    more: bool


@dataclass(frozen=True, slots=True)
class Tables:
    source: str
    tables: list[Table]
    gone: bool = False
    """Whether that part of its history was pruned or deleted."""


@dataclass(frozen=True, slots=True)
class Choice:
    """Which rows to show: up to `most` in each collection, of those whose key or JSON holds `text`."""

    text: str
    most: int


async def tables(runtime: Runtime, source: str, at: int | None, marked: int | None, choice: Choice) -> Tables:
    """`at` and `marked` are txids. With no `at`, the rows are the present ones."""
    node = runtime.node
    store = node.store
    present = await node.view(source)
    try:
        offset = present.offset if at is None else await _offset_at(store, source, at)
        view = await node.view_at(source, offset)
    except HistoryGone:
        return Tables(source, [], gone=True)
    before, written = await _commit(node, source, marked)
    schemas = await Schemas(store, runtime.registry).load()
    shown = []
    for name, type in (await schemas.types(source, view)).items():
        rows, more = _rows(type, view, before, {key for its, key in written if its == type}, choice)
        shown.append(Table(name, view.size(type), rows, more))
    return Tables(source, shown)


async def _offset_at(store: Store, source: str, txid: int) -> int:
    """The store answers with the base for any commit that was pruned, though the base may hold later ones."""
    offset = await store.offset_at(source, txid)
    if offset and (kept := await store.read(source, offset - 1, limit=1)) and kept[0].txid > txid + 1:
        raise HistoryGone(f"The history of {source} before txid {kept[0].txid} is gone.")
    return offset


async def _commit(node: LocalNode, source: str, txid: int | None) -> tuple[View, set[tuple[str, str]]]:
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


def _rows(type: str, view: View, before: View, changed: set[str], choice: Choice) -> tuple[list[Row], bool]:
    """The first rows, the changed ones wherever they are, and whether any are left out."""
    found = list(view.rows(type))
    for key in sorted(changed):
        if view.get(type, key) is None and (deleted := before.get(type, key)):
            found.append((key, deleted))
    if text := choice.text.casefold():
        found = [(key, data) for key, data in found if text in key.casefold() or text in data.casefold()]
    changed_further_down = [(key, data) for key, data in found[choice.most :] if key in changed]
    kept = found[: choice.most] + changed_further_down[: choice.most]
    rows = [_row(key, view.get(type, key), before.get(type, key) if key in changed else data) for key, data in kept]
    return rows, len(kept) < len(found)


def _row(key: str, new: str | None, old: str | None) -> Row:
    if new is None:
        return Row(key, old and _value(old), "delete")
    if old is None:
        return Row(key, _value(new), "insert")
    return Row(key, _value(new)) if new == old else Row(key, _value(new), "update", _value(old))


def _value(data: str) -> Any:
    """A row may weigh megabytes, of which a cell shows the beginning."""
    row = from_json(data)
    if len(data) <= INSPECTOR_FIELD_LENGTH or not isinstance(row, dict):
        return row
    return {name: _clipped(field) for name, field in row.items()}


def _clipped(value: Any) -> Any:
    text = value if isinstance(value, str) else dumps(value)
    return value if len(text) <= INSPECTOR_FIELD_LENGTH else f"{text[:INSPECTOR_FIELD_LENGTH]}…"

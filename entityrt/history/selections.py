"""Filters, sorts and pages a source's rows for `entityrt state`, the state routes and the inspector.

Those take conditions as text, such as `status=open` or `score>=3`, and show rows as they are stored. A query uses the
collection's model and indexes if this process has them, and otherwise the stored JSON values.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from pydantic_core import from_json

from entityrt.entities.model.records import DbCreated
from entityrt.errors import InvalidRow, InvalidValue, RowNotFound
from entityrt.state import indexes
from entityrt.state.descriptions import recognise
from entityrt.state.queries import Candidate, Query, RowValues, where_fields_exist
from entityrt.state.row_types import DictRows
from entityrt.state.schemas import tables_of
from entityrt.state.tables import Table
from entityrt.state.views import View

_CONDITION = re.compile(r"\s*([^=<>!]*[^=<>!\s])\s*(==|!=|<=|>=|=|<|>)\s*(.*)", re.DOTALL)
_SUFFIXES = {"=": "", "==": "", "!=": "__ne", "<": "__lt", "<=": "__lte", ">": "__gt", ">=": "__gte"}


@dataclass(frozen=True, slots=True)
class RowSelection:
    """Which rows of a collection are wanted."""

    where: Mapping[str, Any] | Sequence[str] | None = None
    """A filter as `find` takes it, or conditions as text."""
    order_by: str | Sequence[str] | None = None
    """Fields, which may also have commas between them."""
    limit: int | None = None
    after: str | None = None
    """The key of the last row of the page before."""


class RowPage(NamedTuple):
    keys: list[str]
    total: int
    """How many rows match, on all pages."""
    has_more: bool


def select(tables: Mapping[str, Table], stream: str, view: View, selection: RowSelection) -> dict[str, RowPage]:
    """A page of each collection that has the selection's fields. Raises `InvalidValue` if none has."""
    created = DbCreated.get(view) if selection.where or selection.order_by else None
    declared = {table.type: table for table in tables_of(recognise(created.schema)).values()} if created else {}
    queries = where_fields_exist(tables, lambda table: _queries(declared.get(table.type, table), view, selection))
    if selection.after is not None:
        queries = {name: each for name, each in queries.items() if view.get(tables[name].type, selection.after)}
        if len(queries) != 1:
            advice = "Name the collection too." if queries else "To page, give the first page's offset as `at`."
            raise (InvalidValue if queries else RowNotFound)(
                f"`after` must be one row's key, and {stream} has {len(queries)} with {selection.after!r}. {advice}"
            )
    return {name: _page(each, stream, view, selection) for name, each in queries.items()}


def _queries(table: Table, view: View, selection: RowSelection) -> list[Query]:
    """The query on the collection's model, if it can be made there, and then on its stored values."""
    where = selection.where if isinstance(selection.where, Mapping) else _parse(selection.where or (), table)
    given = [selection.order_by] if isinstance(selection.order_by, str) else selection.order_by or ()
    order_by = [field.strip() for fields in given for field in fields.split(",") if field.strip()]
    limit = None if selection.limit is None else selection.limit + 1

    # The stored description of a db lacks the fields that its models have gained since.
    schema = dict(table.rows.json_schema or {})
    named = {part for name in (*where, *order_by) for part in (name.lstrip("-"), name.rpartition("__")[0]) if part}
    if (known := DictRows(schema).field_names) is not None:
        rows = view.collections.get(table.type, {}).values()
        unknown = {name for name in named if name not in known and name.rpartition("__")[0] not in known}
        found = (name for name in unknown if any(f'"{name}":' in data for _, data in rows))
        schema["properties"] = {**schema["properties"], **{name: {} for name in found}}

    queries: list[Query] = []
    stored = Table(table.name, table.type, table.primary_key, DictRows(schema))
    for each in (table, stored) if table.is_declared and (where or order_by) else (stored,):
        try:
            queries.append(Query(each, where, order_by, limit))
        except InvalidValue:
            if each is stored and not queries:
                raise
    return queries


def _page(queries: list[Query], stream: str, view: View, selection: RowSelection) -> RowPage:
    for query in queries[:-1]:
        # Old rows may not fit today's model, and the members of an Enum have no order. Their stored values will do.
        with suppress(InvalidRow, InvalidValue):
            return _run(query, stream, view, selection)
    return _run(queries[-1], stream, view, selection)


def _run(query: Query, stream: str, view: View, selection: RowSelection) -> RowPage:
    table, cursor = query.table, None
    if (key := selection.after) is not None:
        row = table.load(stream, key, view.get(table.type, key) or "")
        cursor = Candidate(view.inserted_at(table.type, key), key, RowValues(table, row))
    keys = [found.key for found in indexes.find(query, stream, view, cursor)]
    page = keys[: selection.limit]
    is_all = cursor is None and len(page) == len(keys)
    return RowPage(page, len(keys) if is_all else indexes.count(query, stream, view), len(keys) > len(page))


def _parse(conditions: Sequence[str], table: Table) -> dict[str, Any]:
    """A filter from texts that are each a JSON object, or a field, a comparison and a value."""
    where: dict[str, Any] = {}
    for text in [conditions] if isinstance(conditions, str) else conditions:
        if match := None if text.lstrip().startswith("{") else _CONDITION.fullmatch(text):
            name = match[1] + _SUFFIXES[match[2]]
            entries = {name: _operand(name, match[3], table)}
        elif not isinstance(entries := _json_or_text(text), dict):
            raise InvalidValue(
                f"{text[:80]!r} is not a condition. Write one such as status=open, score>=3 or tags__contains=red, "
                'or a JSON object such as {"score__gte": 3}.'
            )
        if repeated := where.keys() & entries.keys():
            raise InvalidValue(f"There are two conditions on {min(repeated)!r}. For one of several values, use `__in`.")
        where |= entries
    return where


def _operand(name: str, text: str, table: Table) -> Any:
    """A value is JSON, or else text. For a field that holds only text, `7` and `true` are text too."""
    properties = (table.rows.json_schema or {}).get("properties", {})
    declared = properties.get(name) or properties.get(name.rpartition("__")[0]) or {}
    declared = declared.get("items", declared) if name.endswith("__contains") else declared
    types = {option.get("type") for option in declared.get("anyOf", [declared]) if isinstance(option.get("type"), str)}

    def value_of(text: str) -> Any:
        value = _json_or_text(text)
        is_text = "string" in types and types <= {"string", "null"} and not (value is None and "null" in types)
        return text if is_text and not isinstance(value, str) else value

    if not name.endswith("__in"):
        return value_of(text)
    return options if isinstance(options := _json_or_text(text), list) else [*map(value_of, text.split(","))]


def _json_or_text(text: str) -> Any:
    try:
        return from_json(text, allow_inf_nan=False)
    except (ValueError, TypeError):
        return text

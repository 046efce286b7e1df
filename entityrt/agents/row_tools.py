"""Tools to read and change a db's rows, made from its schema."""

import re
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from pydantic_core import from_json

from entityrt.agents.context import in_format_1_wake
from entityrt.agents.tool_schemas import object_schema, tool_from_schema
from entityrt.errors import InvalidValue
from entityrt.state.rows import Rows, newest
from entityrt.state.schemas import Schema, tables_of
from entityrt.state.tables import Table
from entityrt.state.values import plain

_PAGE = 100
_PAGING = {"skip_newest": {"type": "integer"}}
_LONGEST_NAME = 64
"""The longest name that providers accept for a tool."""


def row_tools(shared: Schema, *, write_only: bool) -> list[Any]:
    """For each collection `write_<name>`, and unless `write_only`, `read_`, `update_` and `delete_<name>`."""
    tools: dict[str, Any] = {}
    for table in tables_of(type(shared)).values():
        for function, description, parameters in _operations(shared[table.name], table)[: 1 if write_only else None]:
            name = re.sub(r"[^A-Za-z0-9_-]", "_", f"{function.__name__}_{table.name}")[:_LONGEST_NAME]
            if name in tools:
                name = f"{name[: _LONGEST_NAME - 5]}_{len(tools)}"
            tools[name] = tool_from_schema(function, name, description, parameters)
            tools[name].metadata = {"pure": True}
    return list(tools.values())


def _operations(rows: Rows[Any], table: Table) -> list[tuple[Callable[..., Awaitable[Any]], str, dict[str, Any]]]:
    name, key, row = table.name, table.primary_key, _row_schema(table)
    # In a wake of format 1, the tool ignored any other argument, and a replay must give the same result.
    parameters = _PAGING if in_format_1_wake() else _query_parameters(table) | _PAGING

    async def write(**fields: Any) -> str:
        rows.insert(fields)
        return f"Added to {name}."

    async def read(**given: Any) -> Any:
        if given.get(key) is not None:
            return plain(rows.get(given[key]), "The row")
        given = {name: value for name, value in given.items() if name in parameters and name != key}
        where, order_by = _where(given.get("where")), given.get("order_by")
        limit = _PAGE if given.get("limit") is None else min(_whole(given, "limit"), _PAGE)
        if not order_by:
            if given.get("after") is not None:
                raise InvalidValue("`after` needs an `order_by`. Without one, page with `skip_newest`.")
            found = newest(rows, where, limit, _whole(given, "skip_newest"))
        elif given.get("skip_newest"):
            raise InvalidValue("`skip_newest` does not go with `order_by`. Page with `after`.")
        else:
            found = rows.find(where, order_by=_fields(order_by), limit=limit, after=row_with(given.get("after")))
        return {"total": rows.count(where), "rows": plain(found, "The rows")}

    def row_with(after: object) -> Any:
        if after is None:
            return None
        if (last := rows.get(after)) is None:
            raise InvalidValue(f"`after` must be the {key} of a row, and {name} has no row {after!r} now.")
        return last

    async def update(**fields: Any) -> str:
        rows.update(fields.pop(key, None), **fields)
        return f"Updated in {name}."

    async def delete(**given: Any) -> str:
        rows.delete(given.get(key))
        return f"Deleted from {name}."

    by_key = {**row, "properties": {key: row["properties"].get(key, {})}, "required": [key]}
    query = {**by_key, "properties": parameters | by_key["properties"], "required": []}
    reading = f"Read rows of the shared collection {name}: the one with a {key}, or the newest {_PAGE}."
    if "where" in parameters:
        reading += " Filter with `where`, and sort with `order_by`. `total` counts all that match."
    return [
        (write, f"Add a row to the shared collection {name}. Its {key} must be new.", row),
        (read, reading, query),
        (update, f"Change the given fields of the row of {name} that has this {key}.", {**row, "required": [key]}),
        (delete, f"Delete the row of {name} that has this {key}.", by_key),
    ]


def _query_parameters(table: Table) -> dict[str, Any]:
    fields = f" The fields are: {', '.join(names)}." if (names := table.rows.field_names) else ""
    where = (
        'Conditions that must all hold, such as {"status": "open", "score__gte": 3}. A field may end in '
        f"__ne, __lt, __lte, __gt, __gte, __in or __contains.{fields}"
    )
    return {
        "where": {"type": "object", "additionalProperties": True, "description": where},
        "order_by": {"type": "string", "description": 'Fields with commas between them. "-score" is descending.'},
        "limit": {"type": "integer", "description": f"At most {_PAGE}."},
        "after": {"type": "string", "description": f"With `order_by`: the {table.primary_key} of the last row read."},
    }


def _where(given: Any) -> Any:
    """Some models give a free-form object as JSON text."""
    with suppress(ValueError):
        return from_json(given or "{}") if isinstance(given, str) else given
    return given


def _fields(order_by: Any) -> Any:
    return [field.strip() for field in order_by.split(",")] if isinstance(order_by, str) else order_by


def _whole(given: dict[str, Any], name: str) -> int:
    try:
        return max(int(given.get(name) or 0), 0)
    except (TypeError, ValueError):
        raise InvalidValue(f"`{name}` must be a whole number, not {given[name]!r}.") from None


def _row_schema(table: Table) -> dict[str, Any]:
    key = table.primary_key
    anything = {"properties": {key: {"type": "string"}}, "required": [key], "additionalProperties": True}
    return object_schema(table.rows.json_schema or anything)

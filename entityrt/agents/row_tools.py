"""Tools to read and change a db's rows, made from its schema."""

import re
from collections.abc import Awaitable, Callable
from typing import Any

from entityrt.agents.tool_schemas import object_schema, tool_from_schema
from entityrt.state.rows import Rows
from entityrt.state.schemas import Schema, tables_of
from entityrt.state.tables import Table
from entityrt.state.values import plain

_PAGE = 100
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

    async def write(**fields: Any) -> str:
        rows.insert(fields)
        return f"Added to {name}."

    async def read(**given: Any) -> Any:
        if given.get(key) is not None:
            return plain(rows.get(given[key]), "The row")
        everything = rows.to_list()
        end = max(len(everything) - int(given.get("skip_newest") or 0), 0)
        return {"total": len(everything), "rows": plain(everything[max(end - _PAGE, 0) : end], "The rows")}

    async def update(**fields: Any) -> str:
        rows.update(fields.pop(key, None), **fields)
        return f"Updated in {name}."

    async def delete(**given: Any) -> str:
        rows.delete(given.get(key))
        return f"Deleted from {name}."

    by_key = {**row, "properties": {key: row["properties"].get(key, {})}, "required": [key]}
    paged = {**by_key, "properties": {**by_key["properties"], "skip_newest": {"type": "integer"}}, "required": []}
    return [
        (write, f"Add a row to the shared collection {name}. Its {key} must be new.", row),
        (read, f"Read the newest {_PAGE} rows of the shared collection {name}, or the one with a {key}.", paged),
        (update, f"Change the given fields of the row of {name} that has this {key}.", {**row, "required": [key]}),
        (delete, f"Delete the row of {name} that has this {key}.", by_key),
    ]


def _row_schema(table: Table) -> dict[str, Any]:
    key = table.primary_key
    anything = {"properties": {key: {"type": "string"}}, "required": [key], "additionalProperties": True}
    return object_schema(table.rows.json_schema or anything)

"""Finds the Schema with which an application's code would open a stored db.

A registry does not list its dbs: a handler names the Schema where it opens one. So this looks for the Schemas and the
`db(...)` references that the handlers can reach through their globals and closures, and compares each with the
description that the db was made with.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from pydantic_core import from_json

from entityrt.entities.model.failures import is_application_file
from entityrt.entities.model.records import DbCreated
from entityrt.entities.model.registry import EntityType
from entityrt.entities.model.sources import Db
from entityrt.state.schemas import Schema, describe


class DbSchemas:
    def __init__(self, types: Iterable[EntityType]) -> None:
        found = list(_reachable([type.handler for type in types]))
        self._by_id = {each.id: each.schema for each in found if isinstance(each, Db) and each.schema}
        schemas = [each for each in found if isinstance(each, type) and issubclass(each, Schema)]
        self._described = {schema: from_json(describe(schema)) for schema in [*schemas, *self._by_id.values()]}

    def schema_of(self, id: str, created: DbCreated) -> type[Schema] | None:
        """The Schema that the code gives with this id, or else the one that is most like the db's own."""
        if id in self._by_id:
            return self._by_id[id]
        likeness = {schema: _likeness(created.schema, described) for schema, described in self._described.items()}
        best = max(likeness, key=likeness.__getitem__, default=None)
        return best if best and likeness[best][0] > 0 else None


def _likeness(stored: dict[str, Any], today: dict[str, Any]) -> tuple[float, int, int]:
    """The share of collections that both have, then how many of those are unchanged, then their common fields."""
    old, new = ({each["type"]: each["schema"] or {} for each in side.values()} for side in (stored, today))
    pairs = [(old[type], new[type]) for type in old.keys() & new.keys()]
    fields = sum(len(a.get("properties", {}).keys() & b.get("properties", {}).keys()) for a, b in pairs)
    return len(pairs) / max(len(old | new), 1), sum(a == b for a, b in pairs), fields


def _reachable(roots: list[object]) -> Iterator[object]:
    """The roots, and the values that they name, through the application's own functions, classes and modules."""
    seen: dict[int, object] = {}
    while roots:
        if id(value := roots.pop()) not in seen:
            yield seen.setdefault(id(value), value)
            roots += _named_by(value)


def _named_by(value: object) -> Iterator[object]:
    if isinstance(value, partial):
        yield from (value.func, *value.args, *value.keywords.values())
    elif isinstance(value, MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, FunctionType):
        yield getattr(value, "__wrapped__", None)
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # The variable has no value yet.
                yield cell.cell_contents
        if is_application_file(value.__code__.co_filename):
            names = set(_names_in(value.__code__))
            named = [value.__globals__[name] for name in sorted(names & value.__globals__.keys())]
            modules = [vars(each) for each in named if isinstance(each, ModuleType)]
            yield from (*named, *(value.__defaults__ or ()))
            yield from (module[name] for module in modules for name in sorted(names & module.keys()))
    elif callable(value) and not isinstance(value, type):
        yield from (type(value).__call__, *getattr(value, "__dict__", {}).values())


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)

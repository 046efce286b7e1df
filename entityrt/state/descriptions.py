"""Reads the descriptions of schemas that are stored with a db, in args and in the catalog of types.

A description names no code to import. This module finds the Schema in this process that one stands for, or else makes
a schema with dict rows from it, and checks that two descriptions of one db agree.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from pydantic_core import from_json

from entityrt.errors import InvalidValue
from entityrt.state.row_types import DictRows
from entityrt.state.schemas import RESERVED, Schema, describe, last_described, schema_of, tables_of
from entityrt.state.tables import Table
from entityrt.state.values import dumps
from entityrt.state.versions import Versioning
from entityrt.state.views import View

Description = Mapping[str, Mapping[str, Any]]
"""The parsed result of `describe`."""

_UNDECLARED = "Collections"
"""The name of every schema that is made from a description."""

_last_named: WeakValueDictionary[str, type[Schema]] = WeakValueDictionary()


def recognise(description: object) -> type[Schema]:
    """The Schema in this process that a description was made from, or else one with dict rows."""
    text = dumps(_checked(description))
    if schema := last_described.get(text):
        return schema
    shape = _shape(from_json(text))
    evolved = None
    for candidate in _declared(Schema):
        if tables_of(candidate).keys() == shape.keys():
            theirs = describe(candidate)
            if theirs == text:
                return candidate
            # The models may have gained a field since the description was stored.
            if _shape(from_json(theirs)) == shape and not disagreement(theirs, text):
                evolved = candidate
    return evolved or from_description(text)


def name_of(schema: type[Schema]) -> str | None:
    """The name by which `declared_as` finds a Schema, also in another process. It is None for one with no code."""
    if schema.__name__ == _UNDECLARED:
        return None
    _last_named[name := f"{schema.__module__}:{schema.__qualname__}"] = schema
    return name


def declared_as(name: str) -> type[Schema] | None:
    """The Schema in this process that has this name. Of several, it is the one last named, or else last defined."""
    same = (each for each in reversed([*_declared(Schema)]) if f"{each.__module__}:{each.__qualname__}" == name)
    return _last_named.get(name) or next(same, None)


def _declared(base: type[Schema]) -> Iterator[type[Schema]]:
    for schema in base.__subclasses__():
        if schema.__name__ != _UNDECLARED:
            yield schema
            yield from _declared(schema)


def _shape(description: Description) -> dict[str, object]:
    return {name: (entry["type"], (entry.get("schema") or {}).get("title")) for name, entry in description.items()}


def _checked(description: object) -> Description:
    if isinstance(description, Mapping) and all(
        isinstance(entry, Mapping)
        and isinstance(entry.get("type"), str)
        and not entry["type"].startswith(RESERVED)
        and isinstance(entry.get("primary_key"), str)
        and isinstance(entry.get("schema"), Mapping | None)
        and type(version := entry.get("version", 1)) is int
        and version >= 1
        for entry in description.values()
    ):
        return description
    raise InvalidValue(
        "A db's schema must map each collection's name to its `type`, `primary_key` and JSON `schema`. "
        "Pass `db(id, YourSchema)`, which has that form when stored."
    )


@lru_cache(maxsize=256)
def from_description(text: str) -> type[Schema]:
    """A schema whose rows are dicts, checked against the described JSON Schemas when written."""
    tables = {
        name: Table(
            name,
            entry["type"],
            entry["primary_key"],
            DictRows(entry.get("schema")),
            Versioning(entry.get("version", 1)),
        )
        for name, entry in from_json(text).items()
    }
    return schema_of(_UNDECLARED, tables)


def covering(text: str, view: View) -> type[Schema]:
    """`from_description`, plus a collection named for each other event type that the view holds."""
    tables = dict(tables_of(from_description(text)))
    described = {table.type for table in tables.values()}
    for type in sorted(view.collections):
        if type not in described and not type.startswith(RESERVED):
            name = type.removeprefix("state:")
            tables.setdefault(name, Table(name, type, "key", DictRows()))
    return schema_of(_UNDECLARED, tables)


@lru_cache(maxsize=1024)
def disagreement(ours: str, theirs: str) -> str | None:
    """Why two descriptions cannot both be true of one db, or None if they can.

    Collections and fields that only one side has are not compared. Nor are constraints, or the fields of two versions.
    """
    for name, mine in from_json(ours).items():
        for their_name, other in from_json(theirs).items():
            if name == their_name and mine["type"] != other["type"]:
                return f"collection {name!r} has the event type {mine['type']!r}, not {other['type']!r}"
            if mine["type"] != other["type"]:
                continue
            if mine.get("version") != other.get("version"):
                continue  # An upgrade may change any field, and may rename the primary key.
            if mine["primary_key"] != other["primary_key"]:
                return f"collection {name!r} has the primary key {mine['primary_key']!r}, not {other['primary_key']!r}"
            if found := clash(mine.get("schema"), other.get("schema"), exact=False):
                return f"in collection {name!r}, field {found.field!r} is {found.ours}, not {found.theirs}"
    return None


class Clash(NamedTuple):
    """A field to which two JSON Schemas give different types."""

    field: str
    ours: str
    theirs: str


def clash(ours: Mapping[str, Any] | None, theirs: Mapping[str, Any] | None, *, exact: bool) -> Clash | None:
    """The first field, at any depth, whose two types have nothing but null in common.

    With `exact`, they must have everything in common: the same members of a union, and the same literals.
    Fields that only one side has, defaults and constraints are not compared.
    """
    a, b = (_JsonType({}, (schema or {}).get("$defs", {}), exact).at(schema) for schema in (ours, theirs))
    return next(_clashes(a, b, (), set()), None)


@dataclass(frozen=True, slots=True)
class _JsonType:
    """The type of one part of a value, in a JSON Schema."""

    node: Mapping[str, Any]
    definitions: Mapping[str, Any]
    exact: bool

    def at(self, node: object) -> "_JsonType":
        if isinstance(node, Mapping) and "$ref" in node:
            node = self.definitions.get(node["$ref"].rpartition("/")[2])
        return _JsonType(node if isinstance(node, Mapping) else {}, self.definitions, self.exact)

    def options(self) -> dict[str, list["_JsonType"]]:
        """The members of a union, or else this type alone, by name."""
        found: dict[str, list[_JsonType]] = {}
        for option in map(self.at, self.node.get("anyOf") or self.node.get("oneOf") or [self.node]):
            if self.exact or option.name() != "null":
                found.setdefault(option.name(), []).append(option)
        return found

    def name(self) -> str:
        node = self.node
        if self.exact and ("const" in node or "enum" in node):
            return " or ".join(sorted(map(repr, node.get("enum") or [node["const"]])))
        name = node.get("format") or node.get("type")
        return name if isinstance(name, str) else "any"

    def parts(self) -> dict[str, object]:
        """Its properties, a tuple's items by position, any other item as "[]" and any other property as "*"."""
        placed = {f"[{index}]": item for index, item in enumerate(self.node.get("prefixItems", ()))}
        others = {"[]": self.node.get("items"), "*": self.node.get("additionalProperties")}
        return {**self.node.get("properties", {}), **placed, **others}

    def part(self, name: str) -> "_JsonType":
        parts = self.parts()
        return self.at(parts.get(name, parts["[]" if name.startswith("[") else "*"]))


def _clashes(a: _JsonType, b: _JsonType, path: tuple[str, ...], seen: set[tuple[int, int]]) -> Iterator[Clash]:
    ours, theirs = a.options(), b.options()
    if not (ours and theirs) or "any" in ours or "any" in theirs or (id(a.node), id(b.node)) in seen:
        return
    seen.add((id(a.node), id(b.node)))  # Models can be recursive.
    shared = [name for name in ours if name in theirs]
    if not shared or (a.exact and ours.keys() != theirs.keys()):
        yield Clash(".".join(path), " or ".join(ours), " or ".join(theirs))
        return
    for name in shared:
        if len(ours[name]) == len(theirs[name]) == 1:
            mine, other = ours[name][0], theirs[name][0]
            for part in mine.parts() | other.parts():
                yield from _clashes(mine.part(part), other.part(part), (*path, part), seen)

"""Schemas, which declare a stream's collections, and their descriptions, which say the same as JSON."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar, overload
from weakref import WeakKeyDictionary, WeakValueDictionary

import pydantic
from pydantic_core import from_json

from entityrt.errors import InvalidDefinition, InvalidRow, ReadOnly, UnknownCollection
from entityrt.state.annotations import class_annotations
from entityrt.state.row_types import DictRows, ModelRows, RowType
from entityrt.state.rows import Binding, Rows
from entityrt.state.tables import Table
from entityrt.state.transactions import Transaction
from entityrt.state.values import dumps
from entityrt.state.versions import Upgrade, Versioning
from entityrt.state.views import RESERVED as RESERVED
from entityrt.state.views import View

DB = "db:"
"""The prefix of a db's stream name."""

_UNDECLARED = "Declare it in a Schema, and give that to `define` as `state=`, or to `mkdb`."

T = TypeVar("T")
M = TypeVar("M", bound="pydantic.BaseModel")
S = TypeVar("S", bound="Schema")


class Collection(Generic[T]):
    """Declares rows with a primary key, which are stored as events of one type: "state:<name>", unless it is given.

    With no model, rows are dicts. `indexes` lists the fields, or tuples of fields, that `find` and `count` should look
    up without a scan. `upgrade(row, version)` takes a stored row from an older `version` to the next, as it is read.
    """

    @overload
    def __init__(
        self: "Collection[dict[str, Any]]",
        model: None = None,
        *,
        type: str | None = None,
        primary_key: str = "key",
        indexes: Iterable[str | Sequence[str]] = (),
        version: int = 1,
        upgrade: Upgrade | None = None,
    ) -> None: ...

    @overload
    def __init__(
        self: "Collection[M]",
        model: type[M],
        *,
        type: str | None = None,
        primary_key: str = "key",
        indexes: Iterable[str | Sequence[str]] = (),
        version: int = 1,
        upgrade: Upgrade | None = None,
    ) -> None: ...

    def __init__(
        self,
        model: Any = None,
        *,
        type: str | None = None,
        primary_key: str = "key",
        indexes: Iterable[str | Sequence[str]] = (),
        version: int = 1,
        upgrade: Upgrade | None = None,
    ) -> None:
        if model is not None and not _is_model(model):
            raise InvalidDefinition(f"A Collection takes a pydantic model class or nothing, not {model!r}.")
        if model is not None and primary_key not in model.model_fields:
            raise InvalidDefinition(
                f"{model.__name__} has no field {primary_key!r} to be its primary key. Add one, or "
                f"pass `primary_key=` with one of: {', '.join(model.model_fields)}."
            )
        if type is not None and (not isinstance(type, str) or not type or type.startswith(RESERVED)):
            raise InvalidDefinition(f"An event type is text that does not start with {RESERVED!r}, not {type!r}.")
        self.model: Any = model
        self.type = type
        self.primary_key = primary_key
        self._rows: RowType = DictRows() if model is None else ModelRows(model)
        self._versioning = Versioning(version, upgrade)
        self._indexed = _indexed_fields(indexes, self._rows)

    def _table(self, name: str) -> Table:
        type = self.type or f"state:{name}"
        return Table(name, type, self.primary_key, self._rows, self._versioning, self._indexed, is_declared=True)

    def __set_name__(self, owner: object, name: str) -> None:
        self._name = name

    @overload
    def __get__(self, handle: None, owner: object) -> Self: ...

    @overload
    def __get__(self, handle: "Schema", owner: object) -> Rows[T]: ...

    def __get__(self, handle: "Schema | None", owner: object) -> Self | Rows[T]:
        return self if handle is None else handle[self._name]

    def __set__(self, handle: "Schema", value: None) -> None:
        raise ReadOnly(f"Collection {self._name!r} cannot be assigned to. Use `insert`, `update` or `delete`.")


def _indexed_fields(indexes: Any, rows: RowType) -> tuple[str, ...]:
    usage = '`indexes` is a list of fields and tuples of fields, such as ["status", ("team", "score")]'
    if isinstance(indexes, str) or not isinstance(indexes, Iterable):
        raise InvalidDefinition(f"{usage}, not {indexes!r}.")
    indexed: dict[str, None] = {}
    for index in indexes:
        fields = index if isinstance(index, tuple | list) else [index]
        if not fields or not all(isinstance(field, str) and field and field[0] != "-" for field in fields):
            raise InvalidDefinition(f"{usage}. It cannot hold {index!r}. An index serves both directions of order.")
        indexed |= dict.fromkeys(fields)
    if indexed and (known := rows.field_names) is not None:
        for field in indexed:
            if field not in known:
                raise InvalidDefinition(f"There is no field {field!r} to index. The model has: {', '.join(known)}.")
    return tuple(indexed)


def _is_model(candidate: object) -> bool:
    return isinstance(candidate, type) and issubclass(candidate, pydantic.BaseModel)


class Schema:
    """A set of collections: subclass it, with a `Collection` for each. An instance is a handle on one stream."""

    _tables: ClassVar[Mapping[str, Table]] = {}
    _binding: Binding

    def __init_subclass__(cls) -> None:
        tables = {name: table for base in reversed(cls.__mro__[1:]) for name, table in tables_of(base).items()}
        for name, declared in vars(cls).items():
            if isinstance(declared, Collection):
                if name == "id" or name.startswith("_"):
                    raise InvalidDefinition(
                        f"{cls.__name__} cannot name a collection {name!r}: `id` is the db's own id, "
                        "and names that start with an underscore are private."
                    )
                tables[name] = declared._table(name)
        for name, annotation in class_annotations(cls).items():
            if name not in tables and not name.startswith("_") and "ClassVar" not in str(annotation):
                raise InvalidDefinition(
                    f"{cls.__name__}.{name} would not be stored: a Schema holds only collections. Write "
                    f"`{name} = Collection(Model)`, and keep a single value as a field of a row."
                )
        names: dict[str, str] = {}
        for name, table in tables.items():
            if (other := names.setdefault(table.type, name)) != name:
                raise InvalidDefinition(
                    f"{cls.__name__}.{other} and .{name} both use the event type {table.type!r}. Give each its own."
                )
        cls._tables = tables

    def __init__(self, binding: Binding) -> None:
        object.__setattr__(self, "_binding", binding)

    @property
    def id(self) -> str:
        """The db's id, or the entity's URL."""
        return self._binding.stream.removeprefix(DB)

    def __getitem__(self, name: str) -> Rows[Any]:
        table = self._tables.get(name)
        if table is None:
            has = f"It has: {', '.join(self._tables)}." if self._tables else _UNDECLARED
            raise UnknownCollection(f"{self._binding.stream} has no collection {name!r}. {has}")
        return Rows(table, self._binding)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._binding.stream}>"

    def __entityrt_json__(self) -> object:
        """In a message or in args, a handle is stored as a reference to its stream."""
        return reference(self.id, type(self)) if self._binding.stream.startswith(DB) else self.id

    if not TYPE_CHECKING:  # Hidden, so that a type checker rejects a misspelt collection.

        def __getattr__(self, name):
            if name.startswith("_"):
                raise AttributeError(name)
            return self[name]

        def __setattr__(self, name, value):
            if not name.startswith("_") and not hasattr(getattr(type(self), name, None), "__set__"):
                raise ReadOnly(
                    f"Setting {name!r} on {self._binding.stream} would store nothing: only rows are kept. "
                    "Write the value to a collection, with `upsert`."
                )
            object.__setattr__(self, name, value)


def tables_of(schema: type) -> Mapping[str, Table]:
    """A schema's collections by name. This is not a method, so that a collection can have any name."""
    return getattr(schema, "_tables", {})


def schema_of(name: str, tables: Mapping[str, Table]) -> type[Schema]:
    """A schema for collections that were not declared in code."""
    schema: type[Schema] = type(name, (Schema,), {})
    schema._tables = tables
    return schema


def require_schema(candidate: object, what: str) -> None:
    if not (isinstance(candidate, type) and issubclass(candidate, Schema)):
        raise InvalidDefinition(f"{what} must be a subclass of Schema, not {candidate!r}.")


def read_only(schema: type[S], stream: str, view: View) -> S:
    """A handle that reads one view, and cannot write."""
    page_ends = view.cache.page_ends if view.cache else None
    return schema(Binding(stream, lambda: Transaction({stream: view}, page_ends), writable=False))


def refused_rows(schema: type[Schema], stream: str, view: View) -> Iterator[tuple[str, str, InvalidRow]]:
    """The collection and key of each row in a view that the schema cannot read, with the error that a read raises."""
    for name, table in tables_of(schema).items():
        for key, error in table.refusals(stream, view):
            yield name, key, error


_descriptions: WeakKeyDictionary[type[Schema], str] = WeakKeyDictionary()
last_described: WeakValueDictionary[str, type[Schema]] = WeakValueDictionary()
"""For each description, the schema that `describe` most recently made it from."""


def describe(schema: type[Schema]) -> str:
    """JSON text that maps each collection's name to its `type`, `primary_key`, JSON `schema` and, past 1, `version`."""
    text = _descriptions.get(schema)
    if text is None:
        text = _descriptions[schema] = dumps({name: _describe(table) for name, table in tables_of(schema).items()})
    last_described[text] = schema
    return text


def _describe(table: Table) -> dict[str, Any]:
    entry = {"type": table.type, "primary_key": table.primary_key, "schema": table.rows.json_schema}
    return entry if table.versioning.version == 1 else entry | {"version": table.versioning.version}


def reference(id: str, schema: type[Schema] | None) -> dict[str, Any]:
    """The form in which a db is stored in args and messages."""
    return {"id": id, "schema": schema and from_json(describe(schema))}

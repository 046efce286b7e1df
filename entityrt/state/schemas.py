"""Declaring collections."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar, overload

import pydantic

from entityrt.errors import InvalidDefinition, ReadOnly, UnknownCollection
from entityrt.state.annotations import class_annotations
from entityrt.state.row_types import DictRows, RowType
from entityrt.state.rows import Binding, Rows, Table
from entityrt.state.transactions import Transaction
from entityrt.state.views import View

RESERVED = "entityrt:"
"""The prefix of the event types that the runtime keeps for itself."""

DB = "db:"
"""The prefix of a db's stream name."""

_UNDECLARED = "Declare it in a Schema, and give that to `define` as `state=`, or to `mkdb`."

T = TypeVar("T")
M = TypeVar("M", bound="pydantic.BaseModel")
S = TypeVar("S", bound="Schema")


class Collection(Generic[T]):
    """Rows by primary key, made from one event type, which is "state:<name>" unless given.

    With no model, rows are dicts.
    """

    @overload
    def __init__(
        self: "Collection[dict[str, Any]]", model: None = None, *, type: str | None = None, primary_key: str = "key"
    ) -> None: ...

    @overload
    def __init__(
        self: "Collection[M]", model: type[M], *, type: str | None = None, primary_key: str = "key"
    ) -> None: ...

    def __init__(self, model: Any = None, *, type: str | None = None, primary_key: str = "key") -> None:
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


def _row_type(model: Any) -> RowType:
    if model is None:
        return DictRows()
    from entityrt.state.model_rows import ModelRows  # It loads most of pydantic.

    return ModelRows(model)


def _is_model(candidate: object) -> bool:
    return isinstance(candidate, type) and issubclass(candidate, pydantic.BaseModel)


class Schema:
    """Subclass it, with a `Collection` for each attribute. An instance is a handle on one stream."""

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
                rows = _row_type(declared.model)
                tables[name] = Table(name, declared.type or f"state:{name}", declared.primary_key, rows)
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
        """A handle travels as a reference to its stream."""
        from entityrt.state.descriptions import reference  # That module builds on this one.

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
    """A schema's collections by name. It is a function so that it takes no name from them."""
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
    """A handle on a view that stays as it is."""
    return schema(Binding(stream, lambda: Transaction({stream: view}), writable=False))

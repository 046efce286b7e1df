"""The entity types that a store knows: this process's, and those that any other has published."""

import difflib
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

from pydantic import BaseModel, PydanticInvalidForJsonSchema, ValidationError
from pydantic_core import from_json

from entityrt.entities.model.records import ONLY, DbCreated, StoredValue
from entityrt.entities.model.registry import EntityType, Registry
from entityrt.entities.model.sources import Db
from entityrt.entities.model.urls import parent_of, type_of
from entityrt.errors import DbNotFound, EntityNotFound, EntityRTError, InvalidArgs, SchemaMismatch, UnknownType
from entityrt.log.events import Record
from entityrt.state.descriptions import covering, disagreement
from entityrt.state.schemas import RESERVED, Schema, describe
from entityrt.state.values import codec, dumps, explain, plain
from entityrt.state.views import View

CATALOG = f"{RESERVED}types"
"""The stream's name."""


class PublishedType(StoredValue, frozen=True):
    """What can be known about a type without its code, keyed by its name."""

    TYPE = f"{RESERVED}type"
    state: dict[str, Any]
    args: dict[str, Any] | None = None

    @classmethod
    def of(cls, type: EntityType) -> "PublishedType":
        try:
            args = _json_schema(type.args) if type.args else None
        except PydanticInvalidForJsonSchema:
            args = {}
        return cls(from_json(describe(type.state)), args)


@lru_cache(maxsize=1024)
def _json_schema(model: type[BaseModel]) -> dict[str, Any]:
    """In JSON's own types. What a model's config adds to its schema may hold any."""
    schema: dict[str, Any] = from_json(dumps(model.model_json_schema()))
    return schema


class Catalog:
    def __init__(self, registry: Registry, published: Callable[[], View]) -> None:
        self.registry = registry
        self.local = dict(registry.types)
        self._published = published

    def unpublished(self, view: View) -> list[Record]:
        """The events that would bring the stream up to date with this process's types."""
        records = [PublishedType.of(type).put(view, name) for name, type in self.local.items()]
        return [record for record in records if record.data != view.get(record.type, record.key)]

    def knows(self, name: str) -> bool:
        return name in self.local or self._published().get(PublishedType.TYPE, name) is not None

    def require(self, name: str) -> None:
        if not (isinstance(name, str) and self.knows(name)):
            known = sorted({*self.local, *PublishedType.all(self._published())})
            close = difflib.get_close_matches(str(name), known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Define it with `@registry.define({name!r})`."
            raise UnknownType(f"No entity type {name!r}. {hint} Known types: {', '.join(known) or 'none'}.")

    def schema(self, url: str, view: View) -> type[Schema]:
        """The entity's Schema, or one with dict rows if its type is not registered here."""
        if type := self.local.get(type_of(url)):
            return type.state
        published = PublishedType.get(self._published(), type_of(url))
        return covering(dumps(published.state if published else {}), view)

    def dump_args(self, name: str, args: object) -> dict[str, Any]:
        """Validate an entity's args, and give them as JSON values."""
        self.require(name)
        what = f"The args of {name!r}"
        model = self.local[name].args if name in self.local else None
        args = {} if args is None else args
        if not isinstance(args, Mapping | BaseModel):
            raise InvalidArgs(f"{what} must be a dict or a model, not {type(args).__name__}.")
        try:
            dumped: dict[str, Any] = from_json(codec(model).encode(args, what)[0]) if model else plain(args, what)
        except ValidationError as error:
            raise InvalidArgs(f"{what} do not fit {model and model.__name__}: {explain(error)}.") from error
        return dumped

    def must_exist(self, url: str) -> bool:
        """Whether a message needs the entity to be there, because it cannot create it."""
        self.require(type_of(url))
        return parent_of(url) is not None or bool(self._required_args(type_of(url)))

    def not_found(self, url: str) -> EntityRTError:
        """Why a message could not create the entity."""
        if parent := parent_of(url):
            return EntityNotFound(f"No entity {url}. A child exists once its parent, {parent}, has spawned it.")
        return InvalidArgs(
            f"No entity {url}, and a message cannot create it, because it needs args: "
            f"{', '.join(self._required_args(type_of(url)))}. Spawn it first."
        )

    def _required_args(self, name: str) -> list[str]:
        if type := self.local.get(name):
            fields = type.args.model_fields if type.args else {}
            return [name for name, field in fields.items() if field.is_required()]
        published = PublishedType.get(self._published(), name)
        return list(published.args.get("required", ())) if published and published.args else []


def schema_for(source: Db[Any], view: View) -> type[Schema]:
    """The schema to open a db with, once the db is known to exist and to agree with it."""
    born = view.get(DbCreated.TYPE, ONLY)
    if born is None:
        name = source.schema.__name__ if source.schema else "YourSchema"
        raise DbNotFound(f"No db {source.id!r}. Create it first: `await ctx.mkdb({source.id!r}, {name})`.")
    if source.schema is None:
        return covering(_description(born), view)
    if problem := disagreement(_description(born), describe(source.schema)):
        raise SchemaMismatch(
            f"The schema {source.schema.__name__} disagrees with db {source.id!r}, where {problem}. "
            "Use the schema that it was made with, or another db."
        )
    schema: type[Schema] = source.schema
    return schema


@lru_cache(maxsize=256)
def _description(born: str) -> str:
    return dumps(DbCreated.load(born).schema)

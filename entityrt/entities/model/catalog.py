"""The entity types that a store knows: those of this process, and those that others have published."""

import difflib
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

from pydantic import BaseModel, PydanticInvalidForJsonSchema, ValidationError
from pydantic_core import from_json

from entityrt.entities.model.records import ONLY, DbCreated, InboxItem, StoredValue
from entityrt.entities.model.registry import EntityType, Registry, describe_message
from entityrt.entities.model.sources import Db
from entityrt.entities.model.urls import parent_of, type_of
from entityrt.errors import (
    DbNotFound,
    EntityNotFound,
    EntityRTError,
    InvalidArgs,
    InvalidValue,
    SchemaMismatch,
    UnknownType,
)
from entityrt.log.events import Record
from entityrt.state.descriptions import covering, disagreement
from entityrt.state.schemas import RESERVED, Schema, describe
from entityrt.state.values import check_name, codec, dumps, explain, plain
from entityrt.state.views import View

CATALOG = f"{RESERVED}types"
"""The name of the stream that holds the published types."""


class PublishedType(StoredValue, frozen=True):
    """What can be known about a type without its code, keyed by its name."""

    TYPE = f"{RESERVED}type"
    state: dict[str, Any]
    args: dict[str, Any] | None = None
    messages: dict[str, dict[str, Any]] | None = None
    """The JSON Schema of each declared payload, by message type. That of a message with no type is under ""."""

    @classmethod
    def of(cls, type: EntityType) -> "PublishedType":
        messages = {name or "": _json_schema(model) for name, model in type.messages.items()}
        return cls(from_json(describe(type.state)), _json_schema(type.args) if type.args else None, messages or None)


class QuestionsComplete(StoredValue, frozen=True):
    """This row exists once every open question in the store has its own row. See `format_1_questions`."""

    TYPE = f"{RESERVED}questions_complete"
    MARK = "questions_complete"

    def marked(self) -> Record:
        return self.record(mark=self.MARK)


@lru_cache(maxsize=1024)
def _json_schema(model: type[BaseModel]) -> dict[str, Any]:
    """A model's JSON Schema in JSON's own types. What its config adds to the schema may be of any type."""
    try:
        schema: dict[str, Any] = from_json(dumps(model.model_json_schema()))
    except PydanticInvalidForJsonSchema:
        return {}
    return schema


def require_fit(value: object, schema: dict[str, Any], what: str) -> None:
    """Raise `InvalidValue` unless a JSON value fits a JSON Schema. This serves a process that lacks the model."""
    import jsonschema  # It is slow to import.

    validator = jsonschema.Draft202012Validator(schema, format_checker=jsonschema.FormatChecker())
    if error := jsonschema.exceptions.best_match(validator.iter_errors(value)):
        where = f" in field {'.'.join(map(str, error.absolute_path))!r}" if error.absolute_path else ""
        raise InvalidValue(f"{what} does not fit{where}: {error.message:.300}.")


class Catalog:
    def __init__(self, registry: Registry, published: Callable[[], View]) -> None:
        self.registry = registry
        self.local = dict(registry.types)
        self._published = published

    def unpublished(self, view: View) -> list[Record]:
        """The events that would bring the stream up to date with this process's types."""
        records = [PublishedType.of(type).put(view, name) for name, type in self.local.items()]
        records = [record for record in records if record.data != view.get(record.type, record.key)]
        return records if view.exists else [*records, QuestionsComplete().marked()]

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

    def message(self, url: str, payload: object, type: str | None, **fields: Any) -> InboxItem:
        """The inbox item for a message. Raises `InvalidValue` if the payload does not fit the declared model."""
        receiver = self.local.get(type_of(url))
        if type is not None:
            check_name(type, "A message's type")
        if receiver and (model := receiver.messages.get(type)):
            what = describe_message(url, type)
            try:
                payload = from_json(codec(model).encode(payload, what)[0])
            except ValidationError as error:
                raise InvalidValue(f"{what} does not fit {model.__name__}: {explain(error)}.") from error
        item = InboxItem(payload=plain(payload, f"The message to {url}"), type=type, **fields)
        published = None if receiver or type == "" else PublishedType.get(self._published(), type_of(url))
        if published and published.messages and (schema := published.messages.get(type or "")):
            require_fit(item.payload, schema, describe_message(url, type))
        return item

    def must_exist(self, url: str) -> bool:
        """Whether the entity must exist before it is sent a message, because a message cannot create it."""
        self.require(type_of(url))
        return parent_of(url) is not None or bool(self._required_args(type_of(url)))

    def not_found(self, url: str) -> EntityRTError:
        """The error that says why a message could not create the entity."""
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
    created = view.get(DbCreated.TYPE, ONLY)
    if created is None:
        name = source.schema.__name__ if source.schema else "YourSchema"
        raise DbNotFound(f"No db {source.id!r}. Create it first: `await ctx.mkdb({source.id!r}, {name})`.")
    if source.schema is None:
        return covering(_description(created), view)
    if problem := disagreement(_description(created), describe(source.schema)):
        raise SchemaMismatch(
            f"The schema {source.schema.__name__} disagrees with db {source.id!r}, where {problem}. "
            "Use the schema that it was made with, or another db."
        )
    schema: type[Schema] = source.schema
    return schema


@lru_cache(maxsize=256)
def _description(created: str) -> str:
    return dumps(DbCreated.load(created).schema)

"""References to what can be observed and read: a db, an entity, or a stream that outsiders append to."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, overload

from pydantic_core import core_schema
from typing_extensions import TypeVar

from entityrt.entities.model.urls import canonical
from entityrt.errors import InvalidUrl, InvalidValue
from entityrt.state.descriptions import recognise
from entityrt.state.schemas import DB, Schema, reference, require_schema
from entityrt.state.values import check_name

S = TypeVar("S", bound=Schema, default=Any, covariant=True)


@dataclass(frozen=True, slots=True)
class Db(Generic[S]):
    """A reference to a db. In args and messages it is stored as its id and JSON Schema."""

    id: str
    schema: type[S] | None = field(default=None, compare=False)

    @property
    def stream(self) -> str:
        return DB + self.id

    def __str__(self) -> str:
        return self.stream

    def __entityrt_json__(self) -> dict[str, Any]:
        return reference(self.id, self.schema)

    def __class_getitem__(cls, schema: object) -> type:
        # Given `Db[Board]` as an alias, pydantic sees only a dataclass, and ignores the method below.
        return cls

    @classmethod
    def __get_pydantic_core_schema__(cls, source: object, handler: object) -> core_schema.CoreSchema:
        return core_schema.no_info_plain_validator_function(
            _as_db,
            json_schema_input_schema=core_schema.dict_schema(),
            serialization=core_schema.plain_serializer_function_ser_schema(
                lambda value: _as_db(value).__entityrt_json__(), return_schema=core_schema.dict_schema()
            ),
        )


@dataclass(frozen=True, slots=True)
class Entity(Generic[S]):
    """A reference to an entity."""

    url: str
    schema: type[S] | None = field(default=None, compare=False)

    @property
    def stream(self) -> str:
        return self.url

    def __str__(self) -> str:
        return self.url

    def __entityrt_json__(self) -> str:
        return self.url


@dataclass(frozen=True, slots=True)
class Stream:
    """A reference to a stream that outsiders append messages to, such as a webhook's."""

    PREFIX = "stream:"
    MESSAGE = "message"
    """The type of its events."""
    name: str

    @property
    def stream(self) -> str:
        return self.PREFIX + self.name

    def __str__(self) -> str:
        return self.stream

    def __entityrt_json__(self) -> str:
        return self.stream


Source = Db[Any] | Entity[Any] | Stream


@overload
def db(id: str, schema: type[S]) -> Db[S]: ...
@overload
def db(id: str, schema: Mapping[str, Any] | None = None) -> Db[Any]: ...
def db(id: str, schema: Any = None) -> Db[Any]:
    """A reference to a db. With no schema, it is opened with the one that it was made with."""
    check_name(id, "A db's id")
    if isinstance(schema, Mapping):
        schema = recognise(schema)
    elif schema is not None:
        require_schema(schema, f"The schema of db {id!r}")
    return Db(id, schema)


def entity(url: str, schema: type[S] | None = None) -> Entity[S]:
    """A reference to an entity. With no schema, its state is read with its type's."""
    if schema is not None:
        require_schema(schema, f"The schema of {url}")
    return Entity(canonical(url), schema)


def stream(name: str) -> Stream:
    """A reference to the stream that is served at `/v1/stream/<name>`. It need not exist yet."""
    return Stream(check_name(name, "A stream's name"))


def as_source(value: object) -> Source:
    """Convert any form of reference to a `Source`: its stored JSON, a handle, a URL, or "db:ID"."""
    if isinstance(value, Db | Entity | Stream):
        return value
    if isinstance(value, str) and value.startswith(Stream.PREFIX):
        return stream(value.removeprefix(Stream.PREFIX))
    if isinstance(value, str):
        if not value.startswith((DB, "/")):
            raise InvalidUrl(f"{value!r:.200} is not an entity URL or a db. Write /type/id, or for a db, db:ID.")
        return db(value.removeprefix(DB)) if value.startswith(DB) else entity(value)
    if isinstance(value, Mapping) and "id" in value:
        return db(value["id"], value.get("schema"))
    if isinstance(value, Schema) and value._binding.stream.startswith(DB):
        return Db(value.id, type(value))
    if isinstance(url := getattr(value, "url", None), str):
        return entity(url)
    raise InvalidValue(f"Expected `db(id, schema)` or `entity(url)`, not {value!r:.200}.")


def _as_db(value: object) -> Db[Any]:
    source = as_source(value)
    if not isinstance(source, Db):
        raise InvalidValue(f"Expected `db(id, schema)`, not {source}.")
    return source

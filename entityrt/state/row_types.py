"""The two forms that a collection's rows take in Python: instances of a pydantic model, or dicts."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from functools import cached_property
from typing import Any, Protocol

import pydantic
from pydantic_core import ValidationError, from_json

from entityrt.errors import InvalidRow
from entityrt.state import unknown_fields
from entityrt.state.unknown_fields import Moves
from entityrt.state.values import Codec, codec, encode, explain

_MOST_REMEMBERED_TEXTS = 1024
_LONGEST_REMEMBERED_TEXT = 1024
_FORMATS = {"date-time": datetime, "date": date, "time": time, "duration": timedelta}


class RowType(Protocol):
    """Converts rows to text and back. The parameter `what` is the phrase that names the row in an error."""

    @property
    def json_schema(self) -> dict[str, Any] | None: ...

    @property
    def field_names(self) -> Collection[str] | None:
        """The fields that a query may name, or None if a row may have any field."""

    def load(self, data: str, what: str) -> Any: ...

    def dump(self, row: object, what: str, *, is_edited: bool = False) -> tuple[str, Any]:
        """Validate a row, and return its text and what that text reads back as."""

    def assign(self, row: Any, fields: Mapping[str, Any], what: str) -> Any:
        """A copy of the row with these fields set, not yet validated."""

    def field(self, row: Any, name: str) -> Any:
        """The value of a field, or None if the row lacks it."""

    def comparable(self, row: Any, name: str) -> Any:
        """The value of a field, as a query compares it."""

    def operand(self, name: str, value: Any) -> Any:
        """A value to compare a field with. JSON's form of a datetime, an enum or the like is converted to that type."""

    def may_have_unknown_fields(self, data: str) -> bool: ...

    def carry_over(self, old: str, new: str, moves: Moves | None = None) -> str:
        """The text `new`, with those fields of `old` that this code does not know."""


class ModelRows:
    """Rows that are instances of a pydantic model."""

    def __init__(self, model: "type[pydantic.BaseModel]") -> None:
        self._model = model
        self._written: set[str] = set()
        """Some short texts that this code wrote lately, which therefore hold no unknown field."""

    @cached_property
    def _codec(self) -> "Codec[pydantic.BaseModel]":
        return codec(self._model)  # This waits for the first use, because the model may refer to one defined later.

    @cached_property
    def json_schema(self) -> dict[str, Any] | None:
        from pydantic.json_schema import GenerateJsonSchema  # It loads most of pydantic.

        class WithoutWarnings(GenerateJsonSchema):
            """The user did not ask for a JSON Schema, and so should not be warned of what it leaves out."""

            def emit_warning(self, kind: object, detail: str) -> None:
                pass

        try:
            return self._model.model_json_schema(by_alias=False, schema_generator=WithoutWarnings)
        except pydantic.PydanticInvalidForJsonSchema:
            return None

    @cached_property
    def field_names(self) -> Collection[str] | None:
        model = self._model
        allows_extra = model.model_config.get("extra") == "allow"
        return None if allows_extra else [*model.model_fields, *model.model_computed_fields]

    def load(self, data: str, what: str) -> Any:
        try:
            return self._codec.load(data)
        except ValidationError as error:
            raise InvalidRow(
                f"{what} no longer fits {self._model.__name__}: {explain(error)}. The stored row is unchanged: "
                "make the model accept it, give the collection a new `version` and an `upgrade`, or replace the row "
                "with `upsert`."
            ) from error

    def dump(self, row: object, what: str, *, is_edited: bool = False) -> tuple[str, Any]:
        if isinstance(row, pydantic.BaseModel) and not isinstance(row, self._model):
            row = row.model_dump()
        try:
            data, loaded = self._codec.encode(row, what, is_edited=is_edited)
        except ValidationError as error:
            raise InvalidRow(f"{what} does not fit {self._model.__name__}: {explain(error)}.") from error
        if len(self._written) >= _MOST_REMEMBERED_TEXTS:
            self._written.clear()
        if len(data) <= _LONGEST_REMEMBERED_TEXT:
            self._written.add(data)
        return data, loaded

    @cached_property
    def _stored_fields(self) -> Collection[str]:
        return [*self._model.model_fields]  # Pydantic's property is slow to read on each update.

    def assign(self, row: Any, fields: Mapping[str, Any], what: str) -> Any:
        known = self._stored_fields
        if self.field_names is not None and (unknown := fields.keys() - known):
            raise InvalidRow(
                f"{what} cannot take {min(unknown)!r}: {self._model.__name__} has only {', '.join(known)}."
            )
        return row.model_copy(update=fields)

    def field(self, row: Any, name: str) -> Any:
        return getattr(row, name) if name in self._annotations else (row.model_extra or {}).get(name)

    comparable = field

    @cached_property
    def _annotations(self) -> dict[str, Any]:
        computed = {name: field.return_type for name, field in self._model.model_computed_fields.items()}
        return computed | {name: field.annotation for name, field in self._model.model_fields.items()}

    def operand(self, name: str, value: Any) -> Any:
        annotation = self._annotations.get(name, Any)
        if annotation in (Any, str, int, float, bool) or type(value) not in (str, int, float, list, dict):
            return value
        try:
            typed = codec(annotation).load(encode(value, name), strict=True)
        except (ValueError, TypeError, pydantic.PydanticUserError):
            return value
        if type(value) in (int, float):
            return typed if isinstance(typed, Enum) else value
        return value if type(value) is str and type(typed) is str else typed

    def may_have_unknown_fields(self, data: str) -> bool:
        return data not in self._written

    def carry_over(self, old: str, new: str, moves: Moves | None = None) -> str:
        if old in self._written:
            return new
        try:
            known = self._codec.normalize(old)
        except ValueError:
            return new  # A row that no longer validates is being replaced.
        return new if known == old else unknown_fields.carry_over(self._codec, old, known, new, moves or {})


class DictRows:
    """Rows that are dicts. If there is a JSON Schema, it stands in for a model that this process does not have."""

    def __init__(self, json_schema: dict[str, Any] | None = None) -> None:
        self.json_schema = json_schema

    @property
    def field_names(self) -> Collection[str] | None:
        schema = self.json_schema or {}
        return None if schema.get("additionalProperties") else schema.get("properties")

    def load(self, data: str, what: str) -> Any:
        try:
            return from_json(data)
        except ValueError as error:
            raise InvalidRow(f"{what} is stored as text that is not JSON. Restore it from a backup.") from error

    def dump(self, row: object, what: str, *, is_edited: bool = False) -> tuple[str, Any]:
        data = encode(row, what)
        loaded = from_json(data)
        if not isinstance(loaded, dict):
            raise InvalidRow(f"{what} must be a dict or a model, not {type(row).__name__}.")
        if self.json_schema and (problem := next(self._validator.iter_errors(loaded), None)):
            field = ".".join(map(str, problem.absolute_path)) or "row"
            raise InvalidRow(f"{what} does not fit its schema: {field}: {problem.message[:300]}.")
        return data, loaded

    @cached_property
    def _validator(self) -> Any:
        from jsonschema import Draft202012Validator as Validator
        from referencing import Registry

        # The registry is empty, so that a schema that came in args cannot make this process fetch a `$ref`.
        return Validator(self.json_schema or {}, registry=Registry(), format_checker=Validator.FORMAT_CHECKER)

    def assign(self, row: dict[str, Any], fields: Mapping[str, Any], what: str) -> dict[str, Any]:
        return {**row, **fields}

    def field(self, row: dict[str, Any], name: str) -> Any:
        return row.get(name)

    def comparable(self, row: Any, name: str) -> Any:
        if not isinstance(row, dict):  # A stream's message may be any JSON value.
            return None
        return self.operand(name, row[name] if name in row else self._properties.get(name, {}).get("default"))

    def operand(self, name: str, value: Any) -> Any:
        """Times and decimals are stored as text, which does not sort as they do."""
        if type(value) is str and (declared := self._types.get(name)):
            with suppress(ValidationError):
                return codec(declared).validate(value)
        return value

    @cached_property
    def _properties(self) -> dict[str, dict[str, Any]]:
        properties = (self.json_schema or {}).get("properties")
        return (
            {name: each for name, each in properties.items() if isinstance(each, dict)}
            if isinstance(properties, dict)
            else {}
        )

    @cached_property
    def _types(self) -> dict[str, type | None]:
        return {name: _type_behind_text(schema) for name, schema in self._properties.items()}

    def may_have_unknown_fields(self, data: str) -> bool:
        return False

    def carry_over(self, old: str, new: str, moves: Moves | None = None) -> str:
        return new


def _type_behind_text(schema: dict[str, Any]) -> type | None:
    """The type that a field's text stands for, going by the JSON Schema that pydantic gives that type."""
    options = [each for each in schema.get("anyOf", [schema]) if isinstance(each, dict) and each.get("type") != "null"]
    match options:
        case [{"type": "string", "format": str(format)}]:
            return _FORMATS.get(format)
        case [{"type": "number"}, {"type": "string"}]:
            return Decimal
    return None

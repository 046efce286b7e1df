"""Parsing and validating the JSON body of a request."""

import json
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import from_json

from entityrt.errors import InvalidValue, LimitExceeded
from entityrt.limits import MAX_NESTING
from entityrt.state.values import explain

M = TypeVar("M", bound=BaseModel)


class Body(BaseModel):
    """A request's body. An unknown field is refused, since it is probably a misspelling of one that matters."""

    model_config = ConfigDict(extra="forbid", strict=True)


def decode_json(body: bytes) -> str:
    """Takes UTF-8, 16 or 32, with or without a byte order mark."""
    try:
        return body.decode(json.detect_encoding(body))
    except UnicodeDecodeError as error:
        raise InvalidValue(f"The body is not valid JSON: byte {error.start} is not {error.encoding}.") from error


def parse_json(body: bytes | str) -> Any:
    text = body if isinstance(body, str) else decode_json(body)
    try:
        return from_json(text, allow_inf_nan=False)
    except ValueError as error:
        if "recursion limit" in str(error):
            raise LimitExceeded(f"The body is nested more than {MAX_NESTING} levels deep.") from error
        raise InvalidValue(f"The body is not valid JSON: {error}.") from error


def parse_body(model: type[M], body: bytes) -> M:
    """An empty body stands for `{}`."""
    value = parse_json(body) if body else {}
    if not isinstance(value, dict):
        fields = ", ".join(field.alias or name for name, field in model.model_fields.items())
        raise InvalidValue(f"The body must be a JSON object. Its fields are: {fields}.")
    return validate(model, value, "The body")


def validate(model: type[M], value: object, what: str) -> M:
    try:
        return model.model_validate(value)
    except ValidationError as error:
        raise InvalidValue(f"{what} is invalid: {explain(error)}.") from error

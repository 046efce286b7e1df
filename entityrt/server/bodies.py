"""Parsing and validating the JSON body of a request.

Parsed JSON can take forty times the memory of its text. A large body is therefore measured first, a piece at a time
and without being parsed, and is refused as soon as it is known to pass a limit. Other requests are served between
the pieces.
"""

import json
import re
from array import array
from itertools import accumulate
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from entityrt.errors import InvalidValue, LimitExceeded
from entityrt.limits import MAX_BODY_ITEMS, MAX_EVENT_BYTES, MAX_NESTING
from entityrt.state.large_values import LARGE, as_checked, let_others_run, parse
from entityrt.state.values import explain

M = TypeVar("M", bound=BaseModel)

PIECE = 256 * 1024
"""Characters of a body that are worked on before other requests get a turn."""

_ROOM_FOR_OTHER_FIELDS = 64 * 1024
_MOST_FIELDS = 1000
_UNCHECKED_TYPES = (Any, dict[str, Any] | None)
"""Fields of these types hold the application's own values. Pydantic finds no fault in their items."""

_PADDED_FRACTION = re.compile(rb"(\.[0-9]{1,20}?)0+(?![0-9])")

# Each bracket is a step of two, up or down, and each comma a step of one up and one down. The running sum is then
# twice the depth, and is 3 just at the commas of the outermost array or object.
_STEPS = bytes.maketrans(b"[{]}", b"\x02\x02\xfe\xfe")
_COMMA_STEPS = b"\x01\xff"
_NOT_STRUCTURE = bytes(set(range(256)) - set(b"[]{},"))


class Body(BaseModel):
    """A request's body. An unknown field is refused, since it is probably a misspelling of one that matters."""

    model_config = ConfigDict(extra="forbid", strict=True)


def decode_json(body: bytes) -> str:
    """Decode UTF-8, 16 or 32, with or without a byte order mark."""
    try:
        return body.decode(json.detect_encoding(body))
    except UnicodeDecodeError as error:
        raise InvalidValue(f"The body is not valid JSON: byte {error.start} is not {error.encoding}.") from error


def parse_json(text: str) -> Any:
    try:
        return parse(text, allow_inf_nan=False)
    except ValueError as error:
        if "recursion limit" in str(error):
            raise too_deep() from error
        raise InvalidValue(f"The body is not valid JSON: {error}.") from error


def too_deep() -> LimitExceeded:
    return LimitExceeded(f"The body is nested more than {MAX_NESTING} levels deep.")


async def check_unparsed(text: str, *, max_bytes: int, max_items: int, items: str) -> None:
    """Refuse JSON that is too deep, too large once stored, or has too many `items` at its outermost level.

    The size is a low estimate: white space, escapes and the zeros that pad a fraction count for nothing.
    """
    size = commas = level = start = 0
    in_string = False
    while start < len(text):
        piece = text[start : start + PIECE].encode()
        start += PIECE
        piece = piece.replace(b"\\\\", b"_")
        if piece.endswith(b"\\"):  # The escaped character belongs to this piece.
            piece, start = piece[:-1] + b"_", start + 1
        parts = piece.replace(b'\\"', b"_").split(b'"')
        outside = b"".join(parts[in_string::2])
        size += len(parts) - 1 + sum(map(len, parts[not in_string :: 2])) - 4 * piece.count(b"\\u") - piece.count(b"\\")
        size += len(_PADDED_FRACTION.sub(rb"\1", outside).translate(None, b" \t\r\n"))
        in_string ^= len(parts) % 2 == 0
        steps = array("b", outside.translate(_STEPS, _NOT_STRUCTURE).replace(b",", _COMMA_STEPS))
        levels = list(accumulate(steps, initial=level))
        level, commas = levels[-1], commas + levels.count(3)
        if max(levels) // 2 > MAX_NESTING + 1:
            raise too_deep()
        if size > max_bytes:
            advice = "store it elsewhere and keep a reference"
            raise LimitExceeded(f"The body's value is too large. The limit is {max_bytes // 2**20} MiB: {advice}.")
        await let_others_run()
    if commas >= max_items:
        raise LimitExceeded(f"The body holds {commas + 1:,} {items}. The limit is {max_items:,} a request.")


async def parse_body(model: type[M], body: bytes) -> M:
    """Parse and validate a body. An empty one stands for `{}`."""
    text, is_large = decode_json(body) if body else "{}", len(body) > LARGE
    if is_large:
        max_bytes = MAX_EVENT_BYTES + _ROOM_FOR_OTHER_FIELDS
        await check_unparsed(text, max_bytes=max_bytes, max_items=_MOST_FIELDS, items="fields")
    value = parse_json(text)
    if not isinstance(value, dict):
        fields = ", ".join(field.alias or name for name, field in model.model_fields.items())
        raise InvalidValue(f"The body must be a JSON object. Its fields are: {fields}.")
    if not is_large:
        return validate(model, value, "The body")
    _check_lengths(model, value)
    valid = validate(model, value, "The body")
    await let_others_run()
    # Checking the application's values here, as a stage of its own, spares the runtime a check and a copy.
    own = [name for name, field in model.model_fields.items() if field.annotation in _UNCHECKED_TYPES]
    checked = {name: as_checked(getattr(valid, name)) for name in own if name in valid.model_fields_set}
    await let_others_run()
    return valid.model_copy(update=checked)


def _check_lengths(model: type[BaseModel], body: dict[str, Any]) -> None:
    """Refuse a very long list in a typed field, in which pydantic would describe the fault of every item."""
    for name, field in model.model_fields.items():
        value = body.get(field.alias or name)
        if isinstance(value, list | dict) and len(value) > MAX_BODY_ITEMS and field.annotation not in _UNCHECKED_TYPES:
            raise LimitExceeded(f"The body's {name!r} has {len(value):,} items. The limit is {MAX_BODY_ITEMS:,}.")


def validate(model: type[M], value: object, what: str) -> M:
    try:
        return model.model_validate(value)
    except ValidationError as error:
        raise InvalidValue(f"{what} is invalid: {explain(error)}.") from error

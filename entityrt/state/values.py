"""Converts Python values to JSON text and back, and refuses any value that would not survive the round trip.

`encode` and `plain` are for values with no declared type, which come back as JSON's own types. A `Codec` is for a
declared type, whose values come back equal.
"""

import copy
import dataclasses
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property, lru_cache
from typing import Any, Generic, TypeVar

import msgspec
import pydantic  # Its submodules load on first use, so commands that only read stay quick to start.
from pydantic_core import (
    InitErrorDetails,
    PydanticCustomError,
    PydanticSerializationError,
    SchemaSerializer,
    SchemaValidator,
    ValidationError,
    from_json,
    to_json,
    to_jsonable_python,
)

from entityrt.errors import InvalidValue, LimitExceeded
from entityrt.limits import MAX_DIGITS, MAX_EVENT_BYTES, MAX_ID_LENGTH, MAX_NESTING
from entityrt.state import core_schemas
from entityrt.state.large_values import (
    LARGE,
    LARGEST_INT,
    BadPart,
    CheckedDict,
    CheckedList,
    collector_paused,
    is_large,
    is_too_deep,
    is_unicode,
    parse,
    survey,
)
from entityrt.state.round_trips import UNKNOWN_KEY, Loss, compares_all_fields, differences, dropped

T = TypeVar("T")

_FAR_TOO_LARGE = 2 * MAX_EVENT_BYTES
_SURELY_SMALL = MAX_EVENT_BYTES // 8
"""Characters that fit in an event even if each needs an escape."""
_MASK = '"**********"'
"""What pydantic writes for a secret."""
_SIXTEEN_DIGITS = re.compile("[0-9]{16}")
_LARGE_TEXT = 8 * LARGE
_MOST_ERRORS, _ERRORS_SHOWN = 1000, 5
_MOST_WARNINGS = 100
"""For one type. The keys of a dict can come from outside, so their number has no other bound."""


def check_name(text: object, what: str) -> str:
    """Return `text` if it is valid as an id, a key or a name, and raise otherwise."""
    if not isinstance(text, str):
        raise InvalidValue(f"{what} must be text, not {type(text).__name__} ({text!r}).")
    if len(text) > MAX_ID_LENGTH:
        raise LimitExceeded(f"{what} has {len(text):,} characters. The limit is {MAX_ID_LENGTH:,}.")
    if not is_unicode(text):
        raise InvalidValue(f"{what} holds a lone surrogate, which is not text: {text!r}.")
    return str.__str__(text)


def plain(value: object, what: str) -> Any:
    """A copy of any value that can be stored, made only of JSON's own types."""
    if value is None or (type(value) is int and value.bit_length() < 64):
        return value
    if type(value) is str and value.isascii() and len(value) < _SURELY_SMALL:
        return value
    if type(value) is CheckedList:
        return list(value)
    if type(value) is CheckedDict:
        return dict(value)
    simple = _json_value(value, what)
    if simple is value and type(value) in (dict, list) and len(data := msgspec.json.encode(value)) <= MAX_EVENT_BYTES:
        return parse(data)  # It is large. This encoder is several times faster, and only writes numbers differently.
    return parse(_within_size(to_json(simple), what))


def encode(value: object, what: str) -> str:
    """JSON text for a value that has no declared type. `what` names it in an error."""
    return _within_size(to_json(_json_value(value, what)), what)


def dumps(value: object) -> str:
    """JSON text for a value that is already made of JSON's own types."""
    return to_json(value).decode()


def _json_value(value: object, what: str) -> Any:
    """Like `_simplify`, but a large value that is made of JSON's types already is checked in bulk and not copied."""
    if type(value) is CheckedList or type(value) is CheckedDict:
        return value
    if type(value) is dict or type(value) is list:
        try:
            return _simplify(value, what, (), [LARGE])
        except LimitExceeded:
            found = survey(value, _FAR_TOO_LARGE)
        if isinstance(found, BadPart):
            _simplify(found.value, what, found.path)  # This raises the error that names the part.
        elif found:
            return value
    return _simplify(value, what, ())


def _simplify(value: object, what: str, path: tuple[object, ...], room: list[int] | None = None) -> Any:
    """Reduce a value to JSON's types, or say which part of it cannot be.

    `room` holds the number of bytes still allowed, so that a value far past the limit is refused before it is copied.
    """
    problem, room = None, room or [_FAR_TOO_LARGE]
    if value is None or value is True or value is False:
        return value
    if isinstance(value, str):
        room[0] -= len(value)
        if room[0] < 0:
            raise _too_large(what, f"over {_FAR_TOO_LARGE:,} bytes as JSON{_at(path[:1])}")
        problem = None if value.isascii() or is_unicode(value) else "a lone surrogate"
    elif isinstance(value, int):
        problem = None if abs(value) < LARGEST_INT else f"an integer of {MAX_DIGITS + 1:,} digits or more"
    elif isinstance(value, float):
        problem = None if math.isfinite(value) else str(value).replace("nan", "NaN")
    elif type(value) not in (dict, list) and (as_json := getattr(type(value), "__entityrt_json__", None)):
        return as_json(value)
    elif (parts := _parts(value)) is not None:
        if len(path) >= MAX_NESTING:
            raise LimitExceeded(f"{what} is nested more than {MAX_NESTING} levels deep{_at(path[:3])}.")
        room[0] -= 2 * len(parts) + 1
        if room[0] < 0:
            raise _too_large(what, f"over {_FAR_TOO_LARGE:,} bytes as JSON{_at(path[:1])}")
        if isinstance(parts, list):
            return [_simplify(item, what, (*path, index), room) for index, item in enumerate(parts)]
        entries = {_key(key, what, path): _simplify(item, what, (*path, key), room) for key, item in parts.items()}
        if len(entries) == len(parts):
            return entries
        problem = "two keys that are the same as text"
    elif isinstance(value, pydantic.BaseModel):
        return _simplify(from_json(codec(type(value)).dump_untyped(value, what + _at(path))), what, path, room)
    elif isinstance(value, pydantic.Secret | pydantic.SecretStr | pydantic.SecretBytes):
        problem = "a secret that would be stored as asterisks"
    elif isinstance(value, Iterator):
        problem = "a file or other iterator"
    else:
        try:
            return _simplify(to_jsonable_python(value, bytes_mode="base64"), what, path, room)
        except PydanticSerializationError:
            problem = f"a {type(value).__name__}"
    if problem:
        raise InvalidValue(f"{what} holds {problem}{_at(path)}, which JSON cannot store.")
    return value


def _key(key: object, what: str, path: tuple[object, ...]) -> Any:
    """A key as the text that JSON holds for it."""
    if type(key) is str and key.isascii():
        return key
    if isinstance(simple := _simplify(key, what, path), (dict, list)):
        raise InvalidValue(f"{what} holds a {type(key).__name__} as a key{_at(path)}, which JSON cannot store.")
    return simple if type(simple) is str else next(iter(from_json(to_json({simple: None}))))


def _parts(value: object) -> Mapping[Any, Any] | list[Any] | None:
    if isinstance(value, (dict, list)):
        return value
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)  # Hash order differs between processes, and replay compares.
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value if isinstance(value, Mapping) else None


def _at(path: tuple[object, ...]) -> str:
    return f" in field {'.'.join(map(str, path))!r}" if path else ""


def _within_size(data: bytes, what: str) -> str:
    if len(data) > MAX_EVENT_BYTES:
        value = parse(data)
        largest = max(value, key=lambda key: len(to_json(value[key]))) if isinstance(value, dict) else None
        raise _too_large(what, f"{len(data):,} bytes as JSON{f', most of it in field {largest!r}' if largest else ''}")
    return data.decode()


def _too_large(what: str, size: str) -> LimitExceeded:
    advice = "store it elsewhere and keep a reference"
    return LimitExceeded(f"{what} is {size}. The limit is {MAX_EVENT_BYTES // 2**20} MiB: {advice}.")


def explain(error: ValidationError) -> str:
    """A validation error on one line, field by field."""
    if error.error_count() <= _MOST_ERRORS:
        first = error.errors(include_url=False, include_input=False)
    else:  # Pydantic gives all errors or none, and gives them as text much sooner than as dicts.
        text = error.json(include_url=False, include_input=False, include_context=False)
        first = [problem for problem in from_json(text[:LARGE], allow_partial=True) if "msg" in problem]
    problems = [f"{'.'.join(map(str, each['loc'])) or 'value'}: {each['msg']}" for each in first[:_ERRORS_SHOWN]]
    more = error.error_count() - len(problems)
    return "; ".join([*problems, f"and {more} more"] if more else problems)


def _may_be_unstorable(text: str) -> bool:
    """A quick test for JSON that needs a full check. It may give false positives, but no false negatives."""
    if "NaN" in text or "Infinity" in text or _MASK in text:
        return True
    if len(text) <= 2 * MAX_NESTING:
        return False
    # Too long a number would show as sixteen digits in a row in this sample.
    if _SIXTEEN_DIGITS.search(text[:: MAX_DIGITS // 16]):
        return True
    return text.count("[") + text.count("{") > MAX_NESTING and is_too_deep(text.encode())


class Codec(Generic[T]):
    """Converts the values of one declared type to JSON text and back. Fields are stored by name, not by alias.

    A value that does not fit raises pydantic's `ValidationError`, to which the caller adds its own context.
    """

    def __init__(self, type: Any) -> None:
        self._adapter: pydantic.TypeAdapter[T] = pydantic.TypeAdapter(type)
        self._adapter.rebuild()
        self._schema = schema = self._adapter.core_schema
        self._loader = core_schemas.loader(schema, ignore_unknown=False)
        self._serializer = core_schemas.serializer(schema, _untyped, iso_times=True)
        self._summary = summary = core_schemas.SchemaSummary(schema)
        self._trusts_equality = all(map(compares_all_fields, summary.classes))
        self._has_nested_records = summary.record_count > (1 if summary.root.input_keys else 0)
        self._warned: set[object] = set()
        self.aliases = summary.aliases

    @cached_property
    def _lenient_loader(self) -> SchemaValidator:
        return core_schemas.loader(self._schema, ignore_unknown=True)

    @cached_property
    def _large_loader(self) -> SchemaValidator:
        return core_schemas.loader(core_schemas.for_reading_large_values(self._schema), ignore_unknown=False)

    @cached_property
    def _large_validator(self) -> SchemaValidator:
        return core_schemas.validator(core_schemas.for_reading_large_values(self._schema))

    @cached_property
    def _large_serializer(self) -> SchemaSerializer:
        schema = core_schemas.for_writing_large_values(self._schema, _is_json)
        return core_schemas.serializer(schema, _untyped, iso_times=True)

    @cached_property
    def _revalidator(self) -> SchemaValidator:
        return core_schemas.revalidator(self._schema)

    @cached_property
    def _untyped_serializer(self) -> SchemaSerializer:
        return core_schemas.serializer(self._schema, _untyped, iso_times=False)

    def validate(self, value: object) -> T:
        valid: T
        if self._summary.can_be_large and isinstance(value, (dict, list)) and is_large(value):
            with collector_paused():
                valid = self._large_validator.validate_python(value, by_name=True)
        else:
            valid = self._adapter.validator.validate_python(value, by_name=True)
        return valid

    def load(self, data: str, *, strict: bool | None = None) -> T:
        """Read stored text, ignoring any field that this code does not know."""
        if len(data) <= _LARGE_TEXT:
            return self._load(self._loader, data, strict)
        with collector_paused():
            return self._load(self._large_loader, data, strict)

    def _load(self, loader: SchemaValidator, data: str, strict: bool | None) -> T:
        try:
            loaded: T = loader.validate_json(data, strict=strict, by_alias=True, by_name=True)
        except ValidationError as error:
            if error.error_count() <= _MOST_ERRORS and all(
                each["type"] != "extra_forbidden" for each in error.errors()
            ):
                raise
            loaded = self._lenient_loader.validate_json(data, strict=strict, by_alias=True, by_name=True)
        return loaded

    def encode(self, value: object, what: str, *, is_edited: bool = False) -> tuple[str, T]:
        """Validate any value, and return its text and what that text reads back as.

        `is_edited` says that fields were assigned since the value was validated, so validators may well change them.
        """
        try:
            valid = self.validate(value)
        except ValidationError as error:
            _refuse_surrogates(error, what)
            raise
        if valid is not value and isinstance(value, dict | list):
            known = self._summary.root.input_keys
            if self._has_nested_records or (known and not known.issuperset(value)):
                self._warn(dropped(value, self._summary.root, nested=self._has_nested_records), what)
        return self._round_trip(valid, what, is_edited)

    def dump(self, value: T, what: str) -> str:
        """The text of a value that has been validated."""
        return self._round_trip(value, what, False)[0]

    def dump_untyped(self, value: T, what: str) -> str:
        """The text of a model that will be read as JSON's own types, and so need not load again."""
        if self._has_nested_records or self._summary.has_excluded_fields:
            self._warn(dropped(value, self._summary.root, nested=self._has_nested_records), what or "A value")
        return self._serialize(self._untyped_serializer, value, what)

    def normalize(self, data: str) -> str:
        """Stored text as this code would write it, and so without the fields that this code does not know."""
        return _to_json(self._serializer, self.load(data), False).decode()

    def _round_trip(self, value: T, what: str, is_edited: bool) -> tuple[str, T]:
        if self._summary.can_be_large and is_large(value):
            with collector_paused():
                data = self._serialize(self._large_serializer, value, what)
        else:
            data = self._serialize(self._serializer, value, what)
        loaded = self.load(data)
        try:
            if self._trusts_equality and loaded == value:
                return data, loaded
        except (TypeError, ValueError, ArithmeticError):
            pass  # Some part, such as an array, has no plain `==`.
        losses = [*differences(value, loaded, self._summary.root)]
        if changes := [loss for loss in losses if not loss.by_design]:
            self._refuse_unless_normalized(value, loaded, changes)
            if not is_edited:
                losses += [Loss(each.path, _NORMALIZED, True) for each in changes if each.keeps_type]
        self._warn((loss for loss in losses if loss.by_design), what)
        return data, loaded

    def _refuse_unless_normalized(self, value: T, loaded: T, changes: list[Loss]) -> None:
        """Raise, unless the changes are only the validation of fields that were assigned or left to their defaults.

        That is so if validating the value's fields gives what was loaded, and a second round trip changes nothing.
        """
        try:
            valid = self._revalidator.validate_python(_copied(value), by_alias=False, by_name=True)
        except Exception:
            valid = value  # A validator that expects only JSON may raise anything.
        remaining = self._changes(valid, loaded)
        refused = [change for change in changes if any(map(change.overlaps, remaining))]
        advice = _TYPE_ADVICE
        if not refused:
            refused = self._changes(loaded, self.load(_to_json(self._serializer, loaded, False).decode()))
            advice = _VALIDATOR_ADVICE
        if refused:
            problem = PydanticCustomError("round_trip", "{cause}", {"cause": f"{refused[0].cause}. {advice}"})
            location = tuple(part if type(part) is int and part >= 0 else str(part) for part in refused[0].path)
            details = InitErrorDetails(type=problem, loc=location, input=None)
            raise ValidationError.from_exception_data("round trip", [details])

    def _changes(self, written: T, read: T) -> list[Loss]:
        return [loss for loss in differences(written, read, self._summary.root) if not loss.by_design]

    def _warn(self, losses: Iterable[Loss], what: str) -> None:
        for path, cause, *_ in losses:
            subject = (cause, self._summary.root.fields_along(path), path[-1:] if cause == UNKNOWN_KEY else ())
            if subject not in self._warned and len(self._warned) < _MOST_WARNINGS:
                self._warned.add(subject)
                warnings.warn(f"{what} does not keep its value{_at(path)}: {cause}.", stacklevel=2)

    def _serialize(self, serializer: SchemaSerializer, value: T, what: str) -> str:
        try:
            data = _to_json(serializer, value, "error")
        except (ValueError, TypeError):
            # A field holds something that its type does not allow. Either JSON cannot hold it, which `_simplify`
            # reports, or validation converts it or says what is wrong.
            fields = self._to_python(value, what)
            _simplify(fields, what, ())
            data = _to_json(serializer, self.validate(fields), False)
        text = _within_size(data, what)
        if _may_be_unstorable(text):
            self._refuse_unstorable(value, text, what)
        return text

    def _refuse_unstorable(self, value: T, data: str, what: str) -> None:
        try:
            stored = parse(data)
        except ValueError:  # It is too deep, or has too long a number, even to parse.
            stored = self._to_python(value, what)
        _json_value(stored, what)
        if _MASK in data:
            _simplify(self._to_python(value, what), what, ())

    def _to_python(self, value: T, what: str) -> Any:
        try:
            return self._serializer.to_python(value, by_alias=False, round_trip=True, warnings=False)
        except (ValueError, TypeError) as error:
            raise InvalidValue(f"{what} cannot be stored as JSON: {error}") from error


_NORMALIZED = "validation changes it when it is read"
_TYPE_ADVICE = (
    "Check for a union whose members look alike in JSON, a serializer that loses information, or a custom `__init__`"
)
_VALIDATOR_ADVICE = "Validators run on every read, so each must leave its own result unchanged"


def _untyped(value: object) -> Any:
    return _json_value(value, "")  # Pydantic's own way would read a file to its end.


def _is_json(value: object) -> bool:
    return survey(value, _FAR_TOO_LARGE) is True


def _to_json(serializer: SchemaSerializer, value: object, warnings: Any) -> bytes:
    return serializer.to_json(value, by_alias=False, round_trip=True, warnings=warnings)


def _copied(value: T) -> T:
    """A copy that validators may change."""
    try:
        return copy.deepcopy(value)
    except TypeError:  # It holds something like a lock, in a field that is not stored.
        return copy.copy(value)


def _refuse_surrogates(error: ValidationError, what: str) -> None:
    for problem in error.errors() if error.error_count() <= _MOST_ERRORS else ():
        if problem["type"] == "string_unicode":
            _simplify(problem["input"], what, problem["loc"])


@lru_cache(maxsize=1024)
def _cached_codec(type: Any) -> Codec[Any]:
    return Codec(type)


def codec(type: Any) -> Codec[Any]:
    """The codec of a type, which is built once if the type is hashable."""
    try:
        hash(type)
    except TypeError:
        return Codec(type)
    return _cached_codec(type)

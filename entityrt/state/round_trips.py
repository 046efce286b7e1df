"""Finds what a typed value loses on its round trip to JSON and back.

There are two kinds of loss. Pydantic drops some values by design, such as an excluded field; a program may rely on
that, so the codec only warns. Any other difference between what was written and what is read makes it refuse the write.
A part that is declared as `Any` comes back as JSON's own types, so there a datetime may well become text.
"""

import dataclasses
from collections import deque
from collections.abc import Iterator, Mapping, Sequence, Set
from datetime import datetime
from enum import Enum
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

import pydantic

from entityrt.state.core_schemas import DeclaredType

Path = tuple[Any, ...]
_SCALARS = frozenset([str, int, float, bool, bytes, type(None)])
_SEQUENCES = (list, tuple, deque)
_FEW = 16
_EXCLUDED = "the model excludes it from serialization"
UNKNOWN_KEY = "the model has no such field"


class Loss(NamedTuple):
    """A part of a value that does not come back."""

    path: Path
    cause: str
    by_design: bool = False
    keeps_type: bool = False
    """Whether the part comes back as another value of the same type."""

    def overlaps(self, other: "Loss") -> bool:
        """Whether one of the two parts is, or contains, the other."""
        return all(a == b for a, b in zip(self.path, other.path, strict=False))


def dropped(value: Any, declared: DeclaredType, *, nested: bool, path: Path = ()) -> Iterator[Loss]:
    """What pydantic drops by design from input or from an instance. Without `nested`, only the top level is checked."""
    if declared.is_untyped:
        return
    if nested and type(value) in (list, dict) and len(value) > _FEW and _drops_nothing([value], declared):
        return
    parts: Mapping[Any, Any] = {}
    if isinstance(value, dict):
        parts, known = value, declared.input_keys
        if known is not None and not known.issuperset(value):
            yield from (Loss((*path, key), UNKNOWN_KEY, True) for key in value if key not in known)
    elif isinstance(value, _SEQUENCES):
        parts = dict(enumerate(value))
    elif cls := _declared_class(value, declared):
        declared = declared.classes[cls]
        parts = _fields(value, declared)
        yield from _lost_subclass(value, cls, path)
        for name, part in parts.items():
            if declared.excludes(name, part) and not _equal(part, declared.default(name)):
                yield Loss((*path, name), _EXCLUDED, True)
    if nested:
        for name, part in parts.items():
            if type(part) not in _SCALARS:
                yield from dropped(part, declared.part(name), nested=True, path=(*path, name))


def _drops_nothing(values: list[Any], declared: DeclaredType) -> bool:
    """Whether it is certain that `dropped` finds nothing in these values. It checks a field of all of them at once."""
    if declared.is_untyped:
        return True
    kinds: set[Any] = set(map(type, values))
    for kind in kinds - _SCALARS:
        group: list[Any] = values if len(kinds) == 1 else [value for value in values if type(value) is kind]
        if kind is dict and not declared.is_uniform:
            if not (keys := set().union(*group)).issubset(declared.field_names):
                return False
            columns = (([row[key] for row in group if key in row], declared.part(key)) for key in keys)
        elif kind in (dict, list) and declared.is_uniform and declared.input_keys is None:
            parts = [*chain.from_iterable(map(dict.values, group) if kind is dict else group)]
            columns = ((each, declared.part(None)) for each in [parts])
        elif (own := declared.classes.get(kind)) and not own.has_excluded_fields:
            if any(getattr(each, "__pydantic_extra__", None) for each in group):
                return False
            columns = (([*map(attrgetter(name), group)], own.part(name)) for name in own.field_names)
        elif issubclass(kind, (dict, *_SEQUENCES)) or _declared_class(group[0], declared):
            return False
        else:
            continue
        try:
            if not all(_drops_nothing(*column) for column in columns):
                return False
        except AttributeError:  # `model_construct` left a field out.
            return False
    return True


def differences(written: Any, read: Any, declared: DeclaredType, path: Path = ()) -> Iterator[Loss]:
    """Each part in which `read` differs from `written`."""
    if written is read:
        return
    if declared.is_untyped:
        yield from _json_differences(written, read, path)
        return
    cls = _declared_class(read, declared)
    if cls and isinstance(written, _origin(cls)):
        yield from _lost_subclass(written, cls, path)
        yield from _instance_differences(written, read, declared.classes[cls], path)
    elif isinstance(written, Mapping) and isinstance(read, Mapping):
        yield from _mapping_differences(written, read, declared, path)
    elif isinstance(written, Set) and isinstance(read, Set) and len(written) == len(read):
        if not declared.part(None).is_untyped:
            for old, new in zip(sorted(written - read, key=repr), sorted(read - written, key=repr), strict=False):
                yield from differences(old, new, declared.part(None), path)
    elif _is_sequence(written) and _is_sequence(read) and len(written) == len(read):
        if not (isinstance(written, type(read)) or isinstance(read, type(written))):
            yield Loss(path, _other_type(written, read), declared.is_abstract)
        for index, (old, new) in enumerate(zip(written, read, strict=True)):
            yield from differences(old, new, declared.part(index), (*path, index))
    elif not _equal(written, read):
        yield _changed(written, read, path)


def _json_differences(written: Any, read: Any, path: Path) -> Iterator[Loss]:
    """The differences in those parts of an untyped value that were JSON's own types already."""
    if type(written) is dict and type(read) is dict:
        for key, part in written.items():
            if type(key) is str:
                yield from _json_differences(part, read.get(key), (*path, key))
    elif type(written) is list and type(read) is list and len(written) == len(read):
        for index, part in enumerate(written):
            yield from _json_differences(part, read[index], (*path, index))
    elif type(written) in (str, int, float, bool, dict, list) and not _equal(written, read):
        yield _changed(written, read, path)


def _instance_differences(written: Any, read: Any, declared: DeclaredType, path: Path) -> Iterator[Loss]:
    olds, news = _fields(written, declared), _fields(read, declared)
    for name, old in olds.items():
        found = differences(old, news.get(name, ...), declared.part(name), (*path, name))
        if declared.excludes(name, old) or declared.skips_on_input(name):
            if not _equal(old, news.get(name, ...)):
                yield Loss((*path, name), _EXCLUDED if declared.excludes(name, old) else "it has `init=False`", True)
        elif name not in news:
            is_subclass = _origin(type(written)) is not _origin(type(read))
            yield Loss((*path, name), "it would be missing when it is read", is_subclass)
        else:
            yield from found
    private = getattr(read, "__pydantic_private__", None) or {}
    for name, old in (getattr(written, "__pydantic_private__", None) or {}).items():
        if not _equal(old, private.get(name, ...)):
            yield Loss((*path, name), "it is a private attribute", True)


def _mapping_differences(written: Any, read: Any, declared: DeclaredType, path: Path) -> Iterator[Loss]:
    excluded = [key for key in written if key not in read and declared.excludes(key, written[key])]
    yield from (Loss((*path, key), _EXCLUDED, True) for key in excluded)
    gone = [key for key in written if key not in read and key not in excluded]
    added = [key for key in read if key not in written]
    if len(gone) != len(added):
        yield Loss(path, "it would be read back with other keys", keeps_type=True)
        return
    renamed = dict(zip(gone, added, strict=True))
    for old, new in () if declared.keys.is_untyped else renamed.items():
        yield from differences(old, new, declared.keys, path)
    for key, part in written.items():
        if key not in excluded:
            yield from differences(part, read[renamed.get(key, key)], declared.part(key), (*path, key))


def _lost_subclass(value: Any, cls: type, path: Path) -> Iterator[Loss]:
    if _origin(type(value)) is not _origin(cls):
        added = [name for name in _field_names(type(value)) if name not in _field_names(cls)]
        cause = f"a {type(value).__name__} is stored as its declared class, {cls.__name__}"
        yield Loss(path, f"{cause}, without {', '.join(map(repr, added))}" if added else cause, True)


def _changed(written: Any, read: Any, path: Path) -> Loss:
    if type(written) is type(read):
        return Loss(path, "it would be read back as another value", keeps_type=True)
    return Loss(path, _other_type(written, read))


def _other_type(written: Any, read: Any) -> str:
    return f"it is written as {type(written).__name__} and would be read back as {type(read).__name__}"


def _equal(written: Any, read: Any) -> bool:
    if isinstance(written, datetime) and isinstance(read, datetime):
        # In the hour that a named zone repeats, `==` is false for any datetime of another zone.
        return (written.replace(tzinfo=None), written.utcoffset()) == (read.replace(tzinfo=None), read.utcoffset())
    try:
        if written == read:
            return True
        is_comparable = isinstance(written, Enum) or any("__eq__" in vars(cls) for cls in type(written).__mro__[:-1])
        return type(written) is type(read) and not (is_comparable and written == written)
    except (TypeError, ValueError, ArithmeticError):  # An array's `==` has no truth value.
        return type(written) is type(read)


def _is_sequence(value: object) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str | bytes | bytearray)


def _declared_class(value: object, declared: DeclaredType) -> type | None:
    if type(value) in declared.classes:
        return type(value)
    return next((cls for cls in declared.classes if isinstance(value, _origin(cls))), None)


def _origin(cls: type) -> type:
    """The class, or for a generic model, the class without its type arguments."""
    return getattr(cls, "__pydantic_generic_metadata__", {}).get("origin") or cls


def _fields(instance: Any, declared: DeclaredType) -> dict[str, Any]:
    fields = {name: getattr(instance, name, ...) for name in declared.field_names}
    return fields | (getattr(instance, "__pydantic_extra__", None) or {})


def _field_names(cls: Any) -> list[str]:
    if issubclass(cls, pydantic.BaseModel):
        return list(cls.model_fields)
    return [field.name for field in dataclasses.fields(cls)]


def compares_all_fields(cls: Any) -> bool:
    """Whether two instances of a model or a dataclass can be equal only if all their fields are."""
    if issubclass(cls, pydantic.BaseModel):
        return cls.__eq__ in (pydantic.BaseModel.__eq__, pydantic.RootModel.__eq__)
    return all(field.compare for field in dataclasses.fields(cls))

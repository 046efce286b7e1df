"""Checks and parses values of millions of parts in a fraction of a second.

A value that came from JSON is made only of JSON's own types, and walking it part by part in Python takes seconds.
`survey` visits it one level of nesting at a time, so that the loops over its parts all run inside the interpreter's
built-in functions. Work that takes several such passes, or that builds a model for each part, goes to a thread if
`is_large` says so. The event loop then gets its turns between the passes.
"""

import asyncio
import gc
import math
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from copy import deepcopy
from functools import lru_cache
from itertools import chain, filterfalse, islice
from operator import indexOf, length_hint
from typing import Any, NamedTuple, TypeVar

import anyio.to_thread
import msgspec
from pydantic_core import from_json

from entityrt.limits import MAX_DIGITS, MAX_EVENT_BYTES, MAX_NESTING

T = TypeVar("T")

LARGE = 32 * 1024
"""Bytes of JSON above which a value is worth the set-up of the functions here."""

LARGEST_INT = 10**MAX_DIGITS
_BATCH = 2048
"""Parts that are checked together. They fit in the processor's cache, and are often all of one type."""
_LONGEST_KEY = 1024
_SIZED_TYPES = {dict, list, str}
_MANY_CONTAINERS = 200_000
_MANY_PARTS = 20_000
_SCALARS = {str, int, float, bool, type(None)}
_JSON_TYPES = {dict, list, *_SCALARS}
_BRACKETS = bytes.maketrans(b"{}", b"[]")
_NOT_BRACKETS_OR_QUOTES = bytes(set(range(256)) - set(b'[]{}"'))


class BadPart(NamedTuple):
    """A part of a value that cannot be stored, and the keys and indexes that lead to it."""

    value: object
    path: tuple[object, ...]


class CheckedList(list[Any]):
    """A list that is known to be storable, and that its maker gives away. `plain` neither checks nor copies it."""


class CheckedDict(dict[str, Any]):
    """Like `CheckedList`, for a dict."""


def as_checked(value: Any) -> Any:
    """Mark a freshly parsed list or dict as checked, if it can be stored. Any other value is returned as it is."""
    if type(value) not in (dict, list) or survey(value, MAX_EVENT_BYTES) is not True:
        return value
    if len(msgspec.json.encode(value)) > MAX_EVENT_BYTES:
        return value
    return mark_checked(value)


def mark_checked(value: Any) -> Any:
    """Mark a list or dict that `plain` has just returned, so that the next `plain` has nothing to do."""
    return CheckedList(value) if type(value) is list else CheckedDict(value) if type(value) is dict else value


def is_large(value: object) -> bool:
    """Whether a value has so many parts that working on it would hold up the event loop. The test itself is bounded."""
    if type(value) in _SCALARS:
        return False
    room = _MANY_PARTS
    for part in (unvisited := [value]):
        cls: type = type(part)
        if (parts_of := _parts_getter(cls)) is None:
            continue
        inner = parts_of(part)
        if (room := room - len(inner)) < 0:
            return True
        if not _SCALARS.issuperset(map(type, inner)):
            unvisited += inner
    return False


@lru_cache(maxsize=1024)
def _parts_getter(cls: type) -> Callable[[Any], Collection[Any]] | None:
    if issubclass(cls, dict):
        return dict.values
    if issubclass(cls, (list, tuple, set, frozenset)):
        return lambda items: items
    if hasattr(cls, "__pydantic_fields__") or hasattr(cls, "__dataclass_fields__"):
        return lambda record: getattr(record, "__dict__", {}).values()
    return None


async def sparing_the_loop(value: object, work: Callable[[], T]) -> T:
    """Do some work on a value: at once, or in a thread if the value is large."""
    if not is_large(value):
        return work()
    await let_others_run()
    with collector_paused():
        return await anyio.to_thread.run_sync(work)


def is_too_deep(data: bytes) -> bool:
    """Whether JSON text nests more than `MAX_NESTING` levels. It builds no values."""
    brackets = data.replace(b"\\\\", b"").replace(b'\\"', b"").translate(_BRACKETS, _NOT_BRACKETS_OR_QUOTES)
    brackets = b"".join(brackets.replace(b'""', b"").split(b'"')[::2])
    for _ in range(MAX_NESTING):
        brackets = brackets.replace(b"[]", b"")  # This removes the innermost level.
    return bool(brackets)


def survey(value: object, room: int) -> BadPart | bool:
    """Whether a value holds only JSON's own types and fits in `room` bytes by a low estimate, or else a bad part.

    False means only that the value must be walked part by part, to be converted or refused.
    """
    levels: list[list[Any]] = [[value]]
    while level := levels[-1]:
        below: list[Any] = []
        for start in range(0, len(level), _BATCH):
            parts = level[start : start + _BATCH]
            kinds = set(map(type, parts))
            if not kinds <= _JSON_TYPES:
                return False
            # Measure before going deeper, because a value that holds one part many times can be of any size.
            size = sum(map(len if kinds <= _SIZED_TYPES else length_hint, parts)) if kinds & _SIZED_TYPES else 0
            if (room := room - size) < 0 or (size and not _has_plain_text(parts, kinds)):
                return False
            for bad in _bad_parts(parts, kinds, depth=len(levels)):
                return BadPart(bad, _path_to(bad, levels[:-1]))
            # These are the items of every list and the values of every dict. They may include keys, which do no harm.
            below += gc.get_referents(*parts) if size else ()
        levels.append(below)
    return True


def _has_plain_text(parts: list[Any], kinds: set[type]) -> bool:
    """Whether every key is a short string, and no string holds a lone surrogate."""
    keys = set().union(*_of_kind(dict, parts, kinds))
    if not set(map(type, keys)) <= {str} or max(map(len, keys), default=0) > _LONGEST_KEY:
        return False
    return is_unicode("".join(filterfalse(str.isascii, chain(keys, _of_kind(str, parts, kinds)))))


def _bad_parts(parts: list[Any], kinds: set[type], depth: int) -> Iterator[object]:
    yield from filterfalse(math.isfinite, _of_kind(float, parts, kinds))
    if (numbers := _of_kind(int, parts, kinds)) and abs(largest := max(numbers, key=abs)) >= LARGEST_INT:
        yield largest
    if depth > MAX_NESTING:
        yield from (part for part in parts if type(part) in (dict, list))


def _of_kind(kind: type, parts: list[Any], kinds: set[type]) -> list[Any]:
    if kind not in kinds:
        return []
    return parts if len(kinds) == 1 else [part for part in parts if type(part) is kind]


def is_unicode(text: str) -> bool:
    """Whether a string is free of lone surrogates."""
    try:
        return text.isascii() or bool(text.encode())
    except UnicodeEncodeError:
        return False


def _path_to(part: object, above: list[list[Any]]) -> tuple[object, ...]:
    """The keys and indexes that lead to a part, given the levels above it."""
    path: list[object] = []
    for level in reversed(above):
        parents = [each for each in level if type(each) in (dict, list) and each]
        while len(parents) > 1:
            half = parents[: len(parents) // 2]
            parents = half if id(part) in map(id, gc.get_referents(*half)) else parents[len(half) :]
        (parent,) = parents
        index = indexOf(map(id, parent if type(parent) is list else parent.values()), id(part))
        path.append(index if type(parent) is list else next(islice(parent, index, None)))
        part = parent
    return tuple(reversed(path))


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the cycle collector, which would otherwise take most of the time of building millions of containers."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            if gc.get_count()[0] > _MANY_CONTAINERS:
                # Move the new containers straight to the oldest generation. Otherwise the next collection of each
                # generation would walk them all. Objects that were frozen before become ordinary ones again.
                gc.freeze()
                gc.unfreeze()
            gc.enable()


async def let_others_run() -> None:
    """Give the event loop a whole turn. With `sleep(0)`, this task would go on ahead of timers and sockets."""
    await asyncio.sleep(0.001)


def deep_copy(value: T) -> T:
    """Like `copy.deepcopy`, but a value that is made of JSON's types is copied through its text, which is faster."""
    if type(value) in (dict, list) and survey(value, MAX_EVENT_BYTES) is True:
        copied: T = parse(msgspec.json.encode(value))
        return copied
    return deepcopy(value)


def parse(data: str | bytes, *, allow_inf_nan: bool = True) -> Any:
    """Parse JSON text of any size."""
    if len(data) <= LARGE:
        return from_json(data, allow_inf_nan=allow_inf_nan)
    with collector_paused():
        return from_json(data, allow_inf_nan=allow_inf_nan)

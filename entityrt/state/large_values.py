"""Checks and parses values of millions of parts in a fraction of a second.

A value that came from JSON is made only of JSON's own types, and walking it part by part in Python takes seconds.
`survey` visits it one level of nesting at a time, so that the loops over its parts all run inside the interpreter's
built-in functions.
"""

import gc
import math
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate, chain, filterfalse, islice
from typing import Any, NamedTuple

from pydantic_core import from_json

from entityrt.limits import MAX_DIGITS, MAX_NESTING

LARGE = 32 * 1024
"""Bytes of JSON above which a value is worth the set-up of the functions here."""

LARGEST_INT = 10**MAX_DIGITS
_JSON_TYPES = {dict, list, str, int, float, bool, type(None)}


class BadPart(NamedTuple):
    """A part of a value that cannot be stored, and the keys and indexes that lead to it."""

    value: object
    path: tuple[object, ...]


def survey(value: object, room: int) -> BadPart | bool:
    """Whether a value holds only JSON's own types and fits in `room` bytes by a low estimate, or else a bad part.

    False means only that the value must be walked part by part, to be converted or refused.
    """
    level: list[Any] = [value]
    above: list[tuple[list[Any], list[Any]]] = []
    while level:
        kinds = set(map(type, level))
        if not kinds <= _JSON_TYPES:
            return False
        parts = {kind: level if len(kinds) == 1 else [it for it in level if type(it) is kind] for kind in kinds}
        lists, dicts, texts = parts.get(list, []), parts.get(dict, []), parts.get(str, [])
        children = sum(map(len, lists)) + sum(map(len, dicts))
        room -= 2 * children + sum(map(len, texts))
        if room < 0:
            return False
        keys = list(chain.from_iterable(dicts))
        if not set(map(type, keys)) <= {str} or (room := room - sum(map(len, keys))) < 0:
            return False
        if not is_unicode("".join(filterfalse(str.isascii, chain(texts, keys)))):
            return False
        numbers = parts.get(int, [0])
        for bad in chain(
            filterfalse(math.isfinite, parts.get(float, ())),
            (number for number in (min(numbers), max(numbers)) if abs(number) >= LARGEST_INT),
            chain(lists, dicts) if len(above) >= MAX_NESTING else (),
        ):
            return BadPart(bad, _path_to(bad, level, above))
        above.append((level, lists + dicts))
        level = [*chain.from_iterable(lists), *chain.from_iterable(map(dict.values, dicts))] if children else []
    return True


def is_unicode(text: str) -> bool:
    """Whether a string is free of lone surrogates."""
    try:
        return text.isascii() or bool(text.encode())
    except UnicodeEncodeError:
        return False


def _path_to(part: object, level: list[Any], above: list[tuple[list[Any], list[Any]]]) -> tuple[object, ...]:
    """`above` holds each higher level, with its containers in the order in which their children were listed."""
    path: list[object] = []
    for higher, containers in reversed(above):
        position = list(map(id, level)).index(id(part))
        starts = list(accumulate(map(len, containers), initial=0))
        number = bisect_right(starts, position) - 1
        parent, index = containers[number], position - starts[number]
        path.append(index if type(parent) is list else next(islice(parent, index, None)))
        part, level = parent, higher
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
            gc.enable()


def parse(data: str | bytes, *, allow_inf_nan: bool = True) -> Any:
    """Parse JSON text of any size."""
    if len(data) <= LARGE:
        return from_json(data, allow_inf_nan=allow_inf_nan)
    with collector_paused():
        return from_json(data, allow_inf_nan=allow_inf_nan)

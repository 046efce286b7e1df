"""Stores the large inputs of calls, such as model requests, so that what they have in common is stored once.

Such an input maps names to lists, as in `{"instructions": [text], "messages": [first, second]}`. Each item of a list is
a piece. A piece is a row of the entity, whose key is a serial number and a digest. The call's journal entry lists only
the numbers, with runs written as ranges: `{"instructions": "1", "messages": "2-101"}`. The next turn of a conversation
therefore adds its two new messages and a few bytes.

The pieces of a call are read from the entity's view just after the commit that started the call. That view outlives
pruning, and travels with every copy of the stream, so no other code has to know about pieces. It also means that a
row can be deleted as soon as no later call is likely to need it, which keeps the live state small.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

from pydantic_core import from_json

from entityrt.entities.model.records import digest
from entityrt.state.schemas import RESERVED
from entityrt.state.transactions import RowId, Write
from entityrt.state.values import dumps
from entityrt.state.views import View

PIECE = f"{RESERVED}piece"

_SPARE_PIECES = 128
_SPARE_LENGTH = 128 * 1024
"""The most unused pieces, and characters in them, that are kept. Another agent of the entity may send them again."""
_RECENT_CALLS = 256
"""The pieces of this many of a wake's latest calls count as in use, because concurrent agent runs take turns."""


class PieceWriter:
    """Plans the rows for the inputs of one wake's calls."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._calls = 0
        self._last_used: dict[str, int] = {}
        """By a piece's digest, the number of the last call that had it."""

    def plan(self, input: Mapping[str, Sequence[Any]], view: View) -> tuple[dict[str, str], list[Write]]:
        """Return the ranges for a call's entry, and the writes that add new pieces and delete old ones."""
        self._calls += 1
        numbers = {hash: number for number, hash in map(_split, view.collections.get(PIECE, ()))}
        last, writes, ranges = max(numbers.values(), default=0), [], {}
        for name, items in input.items():
            used = []
            for text in map(dumps, items):
                self._last_used[hash := digest(text, 10)] = self._calls
                if hash not in numbers:
                    numbers[hash] = last = last + 1
                    writes.append(Write(RowId(self._url, PIECE, f"{last}:{hash}"), "insert", text))
                used.append(numbers[hash])
            ranges[name] = _ranges(used)
        return ranges, [*writes, *self._evictions(view)]

    def _evictions(self, view: View) -> Iterator[Write]:
        """Keep the newest of the unused pieces, as many as may stay."""
        count = length = 0
        for key, text in reversed(list(view.rows(PIECE))):
            _, hash = _split(key)
            if self._calls - self._last_used.get(hash, -_RECENT_CALLS) >= _RECENT_CALLS:
                count, length = count + 1, length + len(text)
                if count > _SPARE_PIECES or length > _SPARE_LENGTH:
                    self._last_used.pop(hash, None)
                    yield Write(RowId(self._url, PIECE, key), "delete", None, text)


def read_pieces(ranges: Mapping[str, str], view: View) -> dict[str, list[Any]]:
    """Return a call's input, given its entry's ranges and the entity's view just after that entry's commit."""
    texts = {_split(key)[0]: text for key, text in view.rows(PIECE)}
    return {name: [from_json(texts[number]) for number in _numbers(part)] for name, part in ranges.items()}


def _split(key: str) -> tuple[int, str]:
    number, _, hash = key.partition(":")
    return int(number), hash


def _ranges(numbers: list[int]) -> str:
    runs = ([number for _, number in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]))
    return ",".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)


def _numbers(ranges: str) -> Iterator[int]:
    for run in filter(None, ranges.split(",")):
        first, _, last = run.partition("-")
        yield from range(int(first), int(last or first) + 1)

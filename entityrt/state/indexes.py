"""Runs queries on a view, by an index where one serves and by a scan otherwise.

An `Index` holds the values of a collection's indexed fields for every row. The first query builds it, so a load or a
write costs nothing for it. It belongs to the `IndexCache` and not to one view: each query first moves it to the view
that is asked, by reading again only the rows that differ. Nothing about it is stored.

From those values it makes one sorted list for each combination of fields that queries use. For the query

    find({"team": "red", "score__lt": 9}, order_by="-score", limit=2)

the list is by `("team", "score")`, and its entries are

    ("str", "red", "number", 7, "", 41, "ada")      kind and value for each field, then the row's offset and key

The kind comes first so that values which Python cannot compare never meet. The query reads backwards from
`("str", "red", "number", 9)`, and stops after two rows. An index only proposes candidates: `queries.py` judges them,
and where the index could not give just what a scan gives, errors included, the query scans. A row that the filter
cannot be applied to is kept as a match, and raises only if it is in the result, so no error depends on an index.
"""

import itertools
import math
import threading
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime, timedelta
from datetime import time as time_of_day
from decimal import Decimal
from enum import Enum
from functools import lru_cache
from typing import Any
from uuid import UUID

from sortedcontainers import SortedList

from entityrt.logs import warn
from entityrt.state.queries import Candidate, Condition, FieldValues, Query, RowValues
from entityrt.state.tables import Table
from entityrt.state.views import EMPTY, IndexCache, StoredRow, View

SortKey = tuple[Any, ...]
Range = tuple[SortKey, SortKey]
"""The values of one field from a lower bound up to, but not including, an upper bound."""

_NONE, _UNINDEXABLE, _ENUM, _LAST = "", "other", "enum", "~"
"""Kinds of value. `_NONE` sorts before all kinds, and `_LAST` after them."""
_KINDS: dict[type, str] = {
    **dict.fromkeys([int, float, Decimal], "number"),
    **{cls: cls.__name__ for cls in (str, bytes, datetime, date, time_of_day, timedelta, UUID)},
    type(None): _NONE,
}
_COMPARISONS = ("__eq__", "__ne__", "__lt__", "__le__", "__gt__", "__ge__")
_EVERYTHING: list[Range] = [((), (_LAST,))]

_MOST_LISTS = 16
_MOST_PREFIXES = 1000
_SHORTEST_CHANGE_LOG = 256
_SLOW_SCAN_ROWS, _SLOW_SCAN_SECONDS = 10_000, 0.1
_warned: set[tuple[object, ...]] = set()


def find(query: Query, stream: str, view: View, after: Candidate | None = None) -> list[Candidate]:
    """The rows of a view that a query selects, in its order."""
    with _Search(query, stream, view) as search:
        return search.find(after)


def count(query: Query, stream: str, view: View) -> int:
    """How many rows of a view match a query's filter."""
    if not query.filter.conditions:
        return view.size(query.table.type)
    with _Search(query, stream, view) as search:
        return search.count()


@lru_cache(maxsize=1024)
def _kind_of_class(cls: type) -> str:
    for base, kind in _KINDS.items():
        if issubclass(cls, base):
            return kind if all(getattr(cls, name) is getattr(base, name) for name in _COMPARISONS) else _UNINDEXABLE
    is_plain_enum = issubclass(cls, Enum) and cls.__eq__ is object.__eq__
    return f"{_ENUM} {id(cls)}" if is_plain_enum else _UNINDEXABLE


def _sort_key(value: Any) -> tuple[str, Any]:
    """A value's kind, and what to sort it by among the values of that kind."""
    if type(value) is str:
        return "str", value
    if type(value) is int:
        return "number", value
    kind = _kind_of_class(value.__class__)
    if kind in (_NONE, _UNINDEXABLE):
        return kind, 0
    if kind == "number" and (value.is_nan() if isinstance(value, Decimal) else value != value):
        return _UNINDEXABLE, 0
    if kind in ("datetime", "time") and value.utcoffset() is not None:
        return f"aware {kind}", value
    return kind, repr(value.value) if kind.startswith(_ENUM) else value


class Index:
    """The values of a collection's indexed fields in one view, and lists of the rows that are sorted by them."""

    def __init__(self, table: Table) -> None:
        self.lock = threading.RLock()
        """A plain function that is a step's body runs in a thread, and may query too."""
        self.rows: dict[str, tuple[StoredRow, FieldValues]] = {}
        self.unreadable: set[str] = set()
        self._table = table
        self._serial = -1
        self._kinds: dict[str, Counter[str]] = {field: Counter() for field in table.indexed}
        self._lists: dict[tuple[str, ...], SortedList[SortKey]] = {}

    def move_to(self, stream: str, view: View, cache: IndexCache) -> None:
        stored = view.collections.get(self._table.type, EMPTY)
        # When the log runs out, all rows are compared. With a log of this size, that costs little for each write.
        cache.capacity = max(cache.capacity, _SHORTEST_CHANGE_LOG, len(stored) // 4)
        keys = cache.changed_keys(self._table.type, self._serial, view.serial)
        if keys is None:
            changes = [*stored.items(), *((key, None) for key in (*self.rows, *self.unreadable) if key not in stored)]
        else:
            changes = [(key, stored.get(key)) for key in keys]
        self._serial = -1  # If this is interrupted, the next query compares all rows.
        for key, row in changes:
            old = self.rows.get(key)
            if old is None or old[0] != row:
                self._replace(stream, key, row)
        self._serial = view.serial

    def _replace(self, stream: str, key: str, stored: StoredRow | None) -> None:
        self.unreadable.discard(key)
        if old := self.rows.pop(key, None):
            for field, value in old[1].items():
                self._kinds[field][_sort_key(value)[0]] -= 1
            for fields, entries in self._lists.items():
                entries.remove(_entry(fields, key, *old))
        if stored is None:
            return
        table = self._table
        try:
            row = table.load(stream, key, stored[1]) if table.indexed else None
            values = {field: table.rows.comparable(row, field) for field in table.indexed}
        except Exception:
            self.unreadable.add(key)  # Queries then scan, and raise the error if they come to this row.
            return
        self.rows[key] = (stored, values)
        for field, value in values.items():
            self._kinds[field][_sort_key(value)[0]] += 1
        for fields, entries in self._lists.items():
            entries.add(_entry(fields, key, stored, values))

    def sorted_by(self, *fields: str) -> "SortedList[SortKey]":
        entries = self._lists.pop(fields, None)
        if entries is None:
            entries = SortedList([_entry(fields, key, stored, values) for key, (stored, values) in self.rows.items()])
        self._lists[fields] = entries
        if len(self._lists) > _MOST_LISTS:
            del self._lists[next(iter(self._lists))]  # It is the least recently used.
        return entries

    def can_order(self, field: str, value: Any = None) -> bool:
        """Whether the index sorts a field's values, together with `value`, just as Python does."""
        if field not in self._kinds:
            return False
        kinds = {*+self._kinds[field], _sort_key(value)[0]} - {_NONE}
        return len(kinds) <= 1 and not any(kind.startswith((_UNINDEXABLE, _ENUM)) for kind in kinds)

    def ranges(self, condition: Condition) -> list[Range] | None:
        """The sorted ranges of exactly those values that meet a condition, or None if the index cannot tell."""
        field, operator, operand = condition
        if field not in self._kinds or self._kinds[field][_UNINDEXABLE] or operator == "contains":
            return None
        keys = sorted({*map(_sort_key, operand if operator == "in" else [operand])})
        if any(kind == _UNINDEXABLE for kind, _ in keys):
            return None
        if operator in ("eq", "in"):
            return [(key, (*key, _LAST)) for key in keys]
        if operator != "ne" and not self.can_order(field, operand):
            return None
        at, past, end = keys[0], (*keys[0], _LAST), (_LAST,)
        ranges: dict[str, list[Range]] = {
            "ne": [((), at), (past, end)],
            "lt": [((), at)],
            "lte": [((), past)],
            "gt": [(past, end)],
            "gte": [(at, end)],
        }
        return ranges[operator]


def _entry(fields: Sequence[str], key: str, stored: StoredRow, values: FieldValues) -> SortKey:
    entry: SortKey = ()
    for field in fields:
        entry += _sort_key(values[field])
    return (*entry, _NONE, stored[0], key)


def _intersection(ours: list[Range], theirs: list[Range]) -> list[Range]:
    overlaps = ((max(a[0], b[0]), min(a[1], b[1])) for a in ours for b in theirs)
    return [(low, high) for low, high in overlaps if low < high]


def _in_order(
    entries: "SortedList[SortKey]",
    prefix: SortKey,
    levels: Sequence[tuple[list[Range], bool]],
    after: Sequence[Any] | None,
) -> Iterator[SortKey]:
    """The entries that start with `prefix`, sorted by their remaining fields, and then in order of insertion.

    Each level gives one field's ranges and whether it is descending. `after` has a sort key for each, and an offset.
    """
    if not levels:
        yield from entries.irange((*prefix, _NONE, after[0] + 1) if after else prefix, (*prefix, _LAST))
        return
    ranges, is_descending = levels[0]
    if after:
        ranges = _intersection(ranges, [((), (*after[0], _LAST)) if is_descending else (after[0], (_LAST,))])
    for low, high in reversed(ranges) if is_descending else ranges:
        # Take one value at a time, because the rows that share it are read forwards even if the field is descending.
        while entry := next(entries.irange(prefix + low, prefix + high, reverse=is_descending), None):
            value = entry[len(prefix) : len(prefix) + 2]
            yield from _in_order(
                entries, prefix + value, levels[1:], after[1:] if after and value == after[0] else None
            )
            low, high = (low, value) if is_descending else ((*value, _LAST), high)


def _count(matches: Iterable[Candidate]) -> int:
    errors = [(match.offset, match.error) for match in matches]
    for _, error in sorted(each for each in errors if each[1])[:1]:
        assert error is not None
        raise error
    return len(errors)


class _Search:
    """One run of a query. As a context manager, it holds the index and warns if the run was slow."""

    def __init__(self, query: Query, stream: str, view: View) -> None:
        self._query, self._stream, self._view = query, stream, view
        self._table = table = query.table
        self._unindexed = [field for field in query.fields if field not in table.indexed]
        self._loaded = self._returned = 0
        self._index: Index | None = None
        # With no fields, an index still keeps the rows in order of insertion, which spares a large collection a sort.
        is_worth_it = table.indexed or view.size(table.type) > _SHORTEST_CHANGE_LOG
        if view.cache and is_worth_it and (not query.fields or len(self._unindexed) < len(query.fields)):
            name = table if table.indexed else table.type  # Tables that index no field can share one.
            self._index = view.cache.indexes.get(name) or view.cache.indexes.setdefault(name, Index(table))
        self._ranges: dict[str, list[Range]] = {}
        self._is_exact = True
        """Whether the ranges stand for all the conditions."""

    def __enter__(self) -> "_Search":
        if self._index:
            self._index.lock.acquire()
        return self

    def __exit__(self, *error: object) -> None:
        if self._index:
            self._index.lock.release()
        if self._unindexed and error[0] is None:
            self._warn_if_slow()

    def _prepare(self) -> Index | None:
        """The index, moved to the view, if there is one and it can be used."""
        index, cache = self._index, self._view.cache
        if index and cache:
            index.move_to(self._stream, self._view, cache)
        self._began = time.thread_time() if self._unindexed else 0
        if index is None or index.unreadable:
            return None
        for condition in self._query.filter.conditions:
            if (ranges := index.ranges(condition)) is None:
                self._is_exact = False
            else:
                self._ranges[condition.field] = _intersection(self._ranges.get(condition.field, _EVERYTHING), ranges)
        return index

    def find(self, after: Candidate | None) -> list[Candidate]:
        index, query = self._prepare(), self._query
        if index:
            matches = self._find_by(index, after)
        elif query.order:
            matches = self._scan()
        else:
            later = (match for match in self._scan() if after is None or match.offset > after.offset)
            matches = self._first(later)
        page = query.page(matches, after)
        self._returned = len(page)
        return page

    def count(self) -> int:
        if (index := self._prepare()) is None:
            return _count(self._scan())
        fixed, prefixes = self._prefixes(exclude=())
        ranged = [field for field in self._ranges if field not in fixed]
        if self._is_exact and len(ranged) <= 1:
            return self._size(index, fixed, prefixes, ranged)
        return _count(self._unordered(index, fixed, prefixes, ranged[:1]))

    def _find_by(self, index: Index, after: Candidate | None) -> Iterable[Candidate]:
        order, limit = self._query.order, self._query.limit
        if not all(index.can_order(field, after and after.values[field]) for field in order):
            fixed, prefixes = self._prefixes(exclude=())
            return self._unordered(index, fixed, prefixes, [field for field in self._ranges if field not in fixed][:1])
        fixed, prefixes = self._prefixes(exclude=order)
        if ranged := [field for field in self._ranges if field not in (*fixed, *[*order][:1])][:1]:
            # Either sort all the rows in that field's range, or read in order and skip the rows outside it.
            in_range = self._size(index, fixed, prefixes, ranged)
            in_order = self._size(index, fixed, prefixes, [*order])
            if in_range <= (in_order if limit is None else min(in_order, math.isqrt(limit * in_order))):
                return self._unordered(index, fixed, prefixes, ranged)
        entries = index.sorted_by(*fixed, *order)
        levels = [(self._ranges.get(field, _EVERYTHING), is_descending) for field, is_descending in order.items()]
        start = after and [*(_sort_key(after.values[field]) for field in order), after.offset]
        if self._query.newest_first:
            runs = (entries.irange(prefix, (*prefix, _LAST), reverse=True) for prefix in prefixes)
        else:
            runs = (_in_order(entries, prefix, levels, start) for prefix in prefixes)
        return [match for run in runs for match in self._first(self._matches(index, run))]

    def _first(self, matches: Iterable[Candidate]) -> Iterable[Candidate]:
        limit = self._query.limit
        return itertools.islice(matches, limit and min(limit, self._view.size(self._table.type)))

    def _prefixes(self, exclude: Iterable[str]) -> tuple[list[str], list[SortKey]]:
        """The fields that must have one of a few values, and each combination of those values."""
        listed = {field for field, operator, _ in self._query.filter.conditions if operator in ("eq", "in")}
        fields: list[str] = []
        prefixes: list[SortKey] = [()]
        for field in sorted(listed.intersection(self._ranges).difference(exclude)):
            ranges = self._ranges[field]
            is_few = len(prefixes) * len(ranges) <= max(_MOST_PREFIXES, len(prefixes), len(ranges))
            if is_few and all(high == (*low, _LAST) and low for low, high in ranges):
                fields.append(field)
                prefixes = [prefix + low for prefix in prefixes for low, _ in ranges]
        return fields, prefixes

    def _bounds(self, prefixes: list[SortKey], rest: Sequence[str]) -> list[Range]:
        ranges = self._ranges.get(rest[0], _EVERYTHING) if rest else _EVERYTHING
        return [(prefix + low, prefix + high) for prefix in prefixes for low, high in ranges]

    def _size(self, index: Index, fixed: list[str], prefixes: list[SortKey], rest: Sequence[str]) -> int:
        """How many rows have one of the prefixes, and a value of the next field that is in range."""
        entries = index.sorted_by(*fixed, *rest)
        return sum(entries.bisect_left(high) - entries.bisect_left(low) for low, high in self._bounds(prefixes, rest))

    def _unordered(
        self, index: Index, fixed: list[str], prefixes: list[SortKey], rest: Sequence[str]
    ) -> Iterator[Candidate]:
        """The matches among the rows that `_size` counts."""
        entries = index.sorted_by(*fixed, *rest)
        for low, high in self._bounds(prefixes, rest):
            yield from self._matches(index, entries.irange(low, high))

    def _matches(self, index: Index, entries: Iterable[SortKey]) -> Iterator[Candidate]:
        for entry in entries:
            stored, values = index.rows[key := entry[-1]]
            candidate = self._load(key, stored) if self._unindexed else Candidate(stored[0], key, values)
            if verdict := self._query.filter.accepts(candidate.values):
                yield candidate if verdict is True else candidate._replace(error=verdict)

    def _scan(self) -> Iterator[Candidate]:
        rows = self._view.collections.get(self._table.type, EMPTY)
        for key, stored in sorted(rows.items(), key=lambda item: item[1][0], reverse=self._query.newest_first):
            candidate = self._load(key, stored) if self._query.fields else Candidate(stored[0], key, EMPTY)
            if verdict := self._query.filter.accepts(candidate.values):
                yield candidate if verdict is True else candidate._replace(error=verdict)

    def _load(self, key: str, stored: StoredRow) -> Candidate:
        self._loaded += 1
        row = self._table.load(self._stream, key, stored[1])
        return Candidate(stored[0], key, RowValues(self._table, row), row)

    def _warn_if_slow(self) -> None:
        query, table = self._query, self._table
        if not table.is_declared or self._loaded <= 2 * self._returned:
            return
        if self._loaded < _SLOW_SCAN_ROWS and time.thread_time() - self._began < _SLOW_SCAN_SECONDS:
            return
        by_equality_first = sorted(query.filter.conditions, key=lambda each: each.operator not in ("eq", "in"))
        fields = tuple(dict.fromkeys([*(condition.field for condition in by_equality_first), *query.order]))
        if (subject := (table, *sorted(fields))) not in _warned:
            _warned.add(subject)
            index = fields[0] if len(fields) == 1 else fields
            warn(
                f"A query scanned {self._loaded:,} rows of {table.name!r}, and nothing else ran meanwhile. "
                f"Declare the collection with `indexes=[{index!r}]`.",
                stream=self._stream,
            )

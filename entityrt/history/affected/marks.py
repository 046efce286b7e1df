"""The versions of rows that the traced write has reached, and the reads that would see them.

A version is one write to a row, and lasts until the next. It is marked if it is the traced write, or if a wake that was
reached wrote it. A read sees a marked version if the read's view lies within the version, and if the read's result
depends on that row.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

from entityrt.errors import EntityRTError
from entityrt.log.events import Event, row_value
from entityrt.state.queries import FieldValues, Query
from entityrt.state.transactions import RowId


class Influence(NamedTuple):
    """Where an influence comes from, and whether it is only possible."""

    wake: int | None
    """A position in the list of affected wakes, or None for the traced write itself."""
    possible: bool = False


@dataclass(slots=True)
class MarkedVersion:
    """A version of a row that the traced write has reached."""

    row: RowId
    event: Event
    influence: Influence
    unmarked: str | None
    """The row's text before the unbroken run of marked versions that this one ends, or None if it was missing."""
    end: float = math.inf
    """The offset of the next write to the row."""

    def is_in(self, offset: int) -> bool:
        return self.event.offset <= offset < self.end

    @property
    def fields(self) -> set[str]:
        """The fields that carry the influence: those that the traced write changed, or all that a wake wrote."""
        new, old = (row_value(data or "{}") for data in (self.event.data, self.unmarked))
        return {name for name in new if self.influence.wake is not None or name not in old or old[name] != new[name]}


class KeyRead(NamedTuple):
    """A read of one row by its key."""

    row: RowId
    offset: int
    assigned: frozenset[str] = frozenset()
    """For an update with no function: the fields that it sets, and whose old values it therefore does not use."""

    def describe(self, row: str) -> str:
        return f"{'updated' if self.assigned else 'read'} {row}"

    def sees(self, version: MarkedVersion) -> bool:
        return not (self.assigned and self.assigned >= version.fields)


class CollectionRead(NamedTuple):
    """An iteration over a collection, or a query on it. The rows that `find` returns are `KeyRead`s as well."""

    stream: str
    type: str
    offset: int
    overwritten: frozenset[RowId]
    """The rows of which the reader saw its own uncommitted writes."""
    query: Query | None = None
    is_count: bool = False

    @property
    def is_page(self) -> bool:
        """Whether it has a limit, so that a row which matched need not have been returned."""
        return self.query is not None and self.query.limit is not None

    def describe(self, row: str) -> str:
        if self.query is None:
            return f"read {row}"
        return f"took a count changed by {row}" if self.is_count else f"ran a query that no longer finds {row}"

    def sees(self, version: MarkedVersion) -> bool:
        """A query sees a row that it does not return only if its result could differ without the marked versions."""
        if version.row in self.overwritten:
            return False
        if self.query is None:
            return True
        try:
            old, new = (_match(self.query, version.row, data) for data in (version.unmarked, version.event.data))
        except EntityRTError:
            return True
        return (old is None) != (new is None) if self.is_count else old is not None and old != new


def _match(query: Query, row: RowId, data: str | None) -> FieldValues | None:
    """The values that a query sorts a row by, or None if the row does not match."""
    if data is None or not query.fields:
        return None if data is None else {}
    loaded = query.table.load(row.stream, row.key, data)
    return (
        {name: query.table.rows.field(loaded, name) for name in query.order} if query.filter.matches(loaded) else None
    )


RowRead = KeyRead | CollectionRead


@dataclass(slots=True)
class _Versions:
    """The marked versions of one collection."""

    current: dict[str, MarkedVersion] = field(default_factory=dict)
    replaced: list[MarkedVersion] = field(default_factory=list)
    """In the order of their ends. Views are mostly recent, so a search from the last stops soon."""

    def replaced_after(self, offset: int) -> Iterator[MarkedVersion]:
        return takewhile(lambda version: version.end > offset, reversed(self.replaced))


class Marks:
    """All marked versions. Searches give the certain ones before the possible ones."""

    def __init__(self) -> None:
        self._streams: dict[str, dict[tuple[bool, str], _Versions]] = {}
        """By stream, and then by whether the versions are only possible, and by event type."""

    def current(self, row: RowId) -> MarkedVersion | None:
        """The row's newest version, if it is marked."""
        return next((each.current[row.key] for each in self._of(row.stream, row.type) if row.key in each.current), None)

    def end(self, row: RowId, offset: int) -> MarkedVersion | None:
        """Note a write to a row. Returns the marked version that it replaces, if there is one."""
        for versions in self._of(row.stream, row.type):
            if version := versions.current.pop(row.key, None):
                version.end = offset
                versions.replaced.append(version)
                return version
        return None

    def add(self, version: MarkedVersion) -> None:
        collections = self._streams.setdefault(version.row.stream, {})
        versions = collections.setdefault((version.influence.possible, version.row.type), _Versions())
        versions.current[version.row.key] = version

    def in_view(self, stream: str, offset: int, type: str | None = None) -> Iterator[MarkedVersion]:
        """The marked versions that a stream's view at an offset holds, of one event type or of all."""
        for versions in self._of(stream, type):
            yield from (version for version in versions.current.values() if version.is_in(offset))
            yield from (version for version in versions.replaced_after(offset) if version.is_in(offset))

    def seen_by(self, read: RowRead) -> MarkedVersion | None:
        if isinstance(read, CollectionRead):
            return next(filter(read.sees, self.in_view(read.stream, read.offset, read.type)), None)
        for versions in self._of(read.row.stream, read.row.type):
            for version in (versions.current.get(read.row.key), *versions.replaced_after(read.offset)):
                if version and version.row == read.row and version.is_in(read.offset):
                    return version if read.sees(version) else None
        return None

    def _of(self, stream: str, type: str | None) -> list[_Versions]:
        collections = self._streams.get(stream, {})
        return [collections[key] for key in sorted(collections) if type in (None, key[1])]

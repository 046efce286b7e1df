"""Transactions, with snapshot isolation and optimistic concurrency control.

A `Transaction` buffers writes over a snapshot. At the commit, `records_for` compares each written row with the newest
stored one. If another writer has changed it, a write that did not depend on the old row is made again on the new one.
Any other write raises `Conflict`.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Literal, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from entityrt.log.events import Op, Record
from entityrt.state.queries import Query
from entityrt.state.tables import Table
from entityrt.state.views import View


class RowId(NamedTuple):
    stream: str
    type: str
    key: str


class Write(Struct, frozen=True):
    """One change to one row."""

    row: RowId
    verb: Literal["insert", "upsert", "update", "delete", "post"]
    """A post inserts a row under a newly generated key, such as a message, so it needs no view and cannot conflict."""
    data: str | None
    before: str | None = None
    """The row's text in the snapshot, or None if it was missing."""
    redo: Callable[[str | None], str | None] | None = None
    """Makes the same change to another version of the row, or returns None if it cannot."""
    stamp: Callable[[float], str] | None = None
    """Gives the text to store in place of `data`, for a row that depends on the commit's time."""
    must_exist: bool = False
    """Whether a post is refused if its stream does not exist yet."""


class Conflict(Exception):
    """A written row changed after the snapshot, and the write cannot simply be made again."""

    def __init__(self, row: RowId) -> None:
        super().__init__(f"Row {row.key!r} of {row.type!r} in {row.stream} was changed by another writer.")
        self.row = row


class Transaction:
    """A snapshot of some streams and a buffer of writes. Reads see the snapshot with those writes applied."""

    __slots__ = ("_probed", "_read", "_scanned", "is_repeat", "page_ends", "touched", "views", "writes")

    def __init__(self, views: Mapping[str, View], page_ends: dict[RowId, int] | None = None) -> None:
        self.views = dict(views)
        self.page_ends = {} if page_ends is None else page_ends
        """Where the last row of each recent page of `find` was inserted, in case it is deleted before the next."""
        self.writes: list[Write] = []
        self.touched: set[str] = set()
        """The streams that have been accessed since the snapshot was taken."""
        self.is_repeat: Callable[[Write], bool] | None = None
        """Recognizes the writes that an earlier attempt committed, which are then skipped."""
        self._read: set[RowId] = set()
        self._scanned: set[tuple[str, str]] = set()
        self._probed: set[RowId] = set()

    def view(self, stream: str) -> View:
        """A stream's view. Using it does not count as a read of any row."""
        self.touched.add(stream)
        return self.views[stream]

    def get(self, row: RowId) -> str | None:
        self._read.add(row)
        return self.view(row.stream).get(row.type, row.key)

    def has(self, row: RowId) -> bool:
        self._probed.add(row)
        return self.view(row.stream).get(row.type, row.key) is not None

    def scan(self, stream: str, type: str) -> list[tuple[str, str]]:
        self._scanned.add((stream, type))
        return list(self.view(stream).rows(type))

    # These reads guard no write, so a live transaction ignores them. A replay that traces a row logs them.

    def note_read(self, row: RowId, assigned: Collection[str] = ()) -> None:
        """A write has used a row. `assigned` names the fields whose old values it does not use."""

    def note_query(self, stream: str, query: Query, *, is_count: bool) -> None:
        """A query has been run, which depends on rows that it does not return too."""

    def note_size(self, stream: str, table: Table) -> None:
        """A collection's rows have been counted."""

    def write(self, write: Write, check: Callable[[], None] | None = None) -> None:
        """Buffer a write, unless `check` raises. A repeated write is not checked, because it passed the first time."""
        if self.is_repeat and self.is_repeat(write):
            return
        if check:
            check()
        self.writes.append(write)
        self._apply(write)

    def _apply(self, write: Write) -> None:
        if write.verb != "post":
            stream, type, key = write.row
            self.views[stream] = self.views[stream].apply((Record(type, key, "update", write.data),))

    def take(self) -> list[Write]:
        """Empty the buffer, for a commit. The writes stay visible until the snapshot advances."""
        writes, self.writes = self._committable(), []
        return writes

    def advance(self, views: Mapping[str, View]) -> None:
        """Move to a newer snapshot. Writes that are still buffered go on top of it."""
        self.writes = self._committable()
        self._read.clear()
        self._scanned.clear()
        self._probed.clear()
        self.touched.clear()
        self.replace(views)

    def replace(self, views: Mapping[str, View]) -> None:
        """Change the snapshot of some streams, or add more."""
        self.views.update(views)
        for write in self.writes:
            if write.row.stream in views:
                self._apply(write)

    def _committable(self) -> list[Write]:
        """The buffered writes, with no `redo` where the writer may have relied on the old row."""
        return [self._without_unsafe_redo(write) if write.redo else write for write in self.writes]

    def _without_unsafe_redo(self, write: Write) -> Write:
        was_read = write.row in self._read or write.row[:2] in self._scanned
        was_seen_missing = write.before is None and write.row in self._probed
        return replace(write, redo=None) if was_read or was_seen_missing else write


def records_for(writes: Sequence[Write], newest: Callable[[str], View], time: float) -> dict[str, list[Record]]:
    """The events, by stream, that make these writes on the newest rows. Raises `Conflict`."""
    records: dict[str, list[Record]] = {}
    written: dict[RowId, str | None] = {}
    for write in writes:
        stream, type, key = row = write.row
        data, current = write.data, None
        if write.verb != "post":
            current = written[row] if row in written else newest(stream).get(type, key)
            if current != write.before and (data := _redo(write, current)) is None:
                raise Conflict(row)
            written[row] = data
        op: Op = "delete" if data is None else "insert" if current is None else "update"
        records.setdefault(stream, []).append(Record(type, key, op, write.stamp(time) if write.stamp else data))
    return records


def _redo(write: Write, current: str | None) -> str | None:
    try:
        # If a variable in the updater's closure has changed, as in a loop, the updater would now make another change.
        if write.redo is None or write.redo(write.before) != write.data:
            return None
        return write.redo(current)
    except Exception:
        return None  # The handler meets the same error when it runs again, where it can catch it.

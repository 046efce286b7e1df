"""Removing deleted text from a SQLite store's files.

Deleting a row leaves its text in three places, and each needs its own remedy.

1. The row's own bytes and freed pages. `PRAGMA secure_delete` overwrites those with zeros.
2. The unused middle of table pages. When a delete makes SQLite merge pages, it moves the surviving rows and
   leaves their old bytes behind, where no later delete finds them. So after every delete, `_wipe_pages` looks
   through the pages that the WAL holds. Where a page's middle is not blank, it grows one row until the page is
   full, and shrinks the row again. SQLite then blanks the space, and no row moves to another page.
3. The WAL, and the pages of the main file that it supersedes. A TRUNCATE checkpoint removes both. It cannot finish
   while any connection still reads an older state, so it is tried again until it does.

The page and WAL layouts are those of SQLite's documented file format. The files are only ever changed through SQL.
"""

import sqlite3
import struct
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

from entityrt.log.sqlite.connection import has_wal, transact

_CHECKPOINT_WAIT = 50
"""Milliseconds for which one checkpoint waits for readers. Commits wait behind it."""

_TABLE_LEAF = 13
_TABLE_BY_COLUMNS = {13: "events", 4: "snapshots"}
_CHECKSUM_BYTES = 8

T = TypeVar("T")


class Purger:
    """Tracks what is left to do after deletes. Its methods run on the writing connection's thread."""

    def __init__(self, path: str) -> None:
        self._path = Path(path).resolve()
        self._must_wipe = False
        self.is_pending = False

    def delete(self, db: sqlite3.Connection, job: Callable[..., T], *args: object) -> T:
        """Run a job that deletes events or snapshots in a transaction, and then try to purge."""
        with ExitStack() as stack:
            if has_wal(self._path):
                # An open read keeps other processes from resetting the WAL before its pages have been wiped.
                reader = stack.enter_context(closing(sqlite3.connect(self._path, isolation_level=None)))
                reader.execute("BEGIN")
                reader.execute("PRAGMA user_version").fetchall()
            result = transact(db, "BEGIN IMMEDIATE", lambda db: job(db, *args))
            wait = 0 if self.is_pending else _CHECKPOINT_WAIT  # Many deletes must not each wait for one long read.
            self.require()
            with suppress(sqlite3.Error, OSError):  # The commit stands, so its caller must not hear of a failure.
                self._wipe(db)
        self.attempt_quietly(db, wait)
        return result

    def require(self) -> None:
        """Note that the WAL may hold the pages of a delete."""
        self._must_wipe = self.is_pending = has_wal(self._path)

    def attempt(self, db: sqlite3.Connection, wait: int = _CHECKPOINT_WAIT) -> bool:
        """Do what is left to do, and return whether the files are clean."""
        if self.is_pending:
            self._wipe(db)
            (usual,) = db.execute("PRAGMA busy_timeout").fetchone()
            db.execute(f"PRAGMA busy_timeout = {wait}")
            try:
                self.is_pending = bool(db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()[0][0])
            finally:
                db.execute(f"PRAGMA busy_timeout = {usual}")
        return not self.is_pending

    def attempt_quietly(self, db: sqlite3.Connection, wait: int = 0) -> None:
        """Like `attempt`, but a failure only leaves the work pending."""
        with suppress(sqlite3.Error, OSError):
            self.attempt(db, wait)

    def _wipe(self, db: sqlite3.Connection) -> None:
        if self._must_wipe:
            transact(db, "BEGIN IMMEDIATE", lambda db: _wipe_pages(db, Path(f"{self._path}-wal")))
            self._must_wipe = False


class _Padding(NamedTuple):
    """How many bytes a row must grow by to fill its page."""

    table: str
    rowid: int
    size: int


def _wipe_pages(db: sqlite3.Connection, wal: Path) -> None:
    committed: dict[int, _Padding | None] = {}
    uncommitted: dict[int, _Padding | None] = {}
    for number, is_commit, page in _frames(wal):
        uncommitted[number] = _padding_for(page)
        if is_commit:
            committed |= uncommitted
            uncommitted.clear()
    for table, rowid, size in filter(None, committed.values()):
        for (checksum,) in db.execute(f"SELECT checksum FROM {table} WHERE rowid = ?", (rowid,)).fetchall():
            # A blob's type can take one byte more in the row's header than an integer's.
            blob = size + _CHECKSUM_BYTES - 1
            db.execute(f"UPDATE {table} SET checksum = zeroblob(?) WHERE rowid = ?", (blob, rowid))
            db.execute(f"UPDATE {table} SET checksum = ? WHERE rowid = ?", (checksum, rowid))


def _frames(wal: Path) -> Iterator[tuple[int, bool, bytes]]:
    """The page number, the commit flag and the page of each frame. SQLite keeps no locks on this file."""
    with wal.open("rb") as file:
        header = file.read(32)
        size = 24 + int.from_bytes(header[8:12])
        while len(frame := file.read(size)) == size and frame[8:16] == header[16:24]:  # Older frames have other salts.
            yield int.from_bytes(frame[:4]), any(frame[4:8]), frame[24:]


def _padding_for(page: bytes) -> _Padding | None:
    """None unless this is a page of events or snapshots with something in its unused middle."""
    kind, block, cells, content, fragments = struct.unpack_from(">BHHHB", page)
    if kind != _TABLE_LEAF or not cells:
        return None
    middle = page[8 + 2 * cells : content]
    if len(middle) - middle.count(0) < 4:
        return None
    free = len(middle) + fragments
    while block:
        block, size = struct.unpack_from(">HH", page, block)
        free += size

    payload, at = min(_varint(page, start) for start in struct.unpack_from(f">{cells}H", page, 8))
    rowid, at = _varint(page, at)
    header, types = _varint(page, at)
    table = _TABLE_BY_COLUMNS.get(sum(byte < 0x80 for byte in page[types : at + header]))

    # A large row keeps only its remainder in the page, after whole overflow pages have taken the rest.
    overflow, most, least = len(page) - 4, len(page) - 35, (len(page) - 12) * 32 // 255 - 23
    remainder = least + (payload - least) % overflow
    local = payload if payload <= most else remainder if remainder <= most else least
    wanted = min(local + free - 1, most)  # The row's length can take one byte more.
    return _Padding(table, rowid, (wanted - payload) % overflow) if table else None


def _varint(page: bytes, at: int) -> tuple[int, int]:
    """The number at an offset, and the offset after it."""
    value = 0
    while page[at] >= 0x80:
        value, at = value << 7 | page[at] & 0x7F, at + 1
    return value << 7 | page[at], at + 1

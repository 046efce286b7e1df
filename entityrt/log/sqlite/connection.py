"""A SQLite connection on aiosqlite's thread, which runs each transaction as one job.

A switch between threads costs half an fsync, so a transaction pays for only one. A cancelled task also cannot
leave a transaction open, because its job always runs to the end. aiosqlite has no public way to run such a job, so
this module, and no other, uses its private `_execute`, `_conn` and `_thread`. That is why its version is bounded.
"""

import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import aiosqlite

from entityrt.errors import DamagedStore, StoreError, UnsupportedFormat

MEMORY = ":memory:"
BUSY_TIMEOUT = 10.0
_MAX_VARIABLES = 512  # Builds before SQLite 3.32 allow 999 in a statement.
_FEW_ROWS = 16

P = ParamSpec("P")
T = TypeVar("T")


class Connection:
    def __init__(self, path: str, thread: aiosqlite.Connection) -> None:
        self._path = path
        self._thread = thread
        self._closed = False

    @classmethod
    async def open(cls, path: str, *, read_only: bool = False) -> Self:
        # Closing a read-write connection moves a crashed process's WAL into the main file. Closing a read-only
        # one leaves an empty WAL behind if there was none. A reader must do neither.
        mode = ("ro" if has_wal(path) else "rw") if read_only else "rwc"
        uri = "file::memory:" if path == MEMORY else f"{Path(path).absolute().as_uri()}?mode={mode}"
        thread = aiosqlite.connect(uri, uri=True, isolation_level=None, timeout=BUSY_TIMEOUT)
        try:
            connection = cls(path, await thread)
        except sqlite3.Error as error:
            # The thread is ending, and would print a traceback if it found the event loop closed by then.
            thread._thread.join()
            raise _translate(path, error) from error
        if read_only:
            await connection.run(lambda db: db.execute("PRAGMA query_only = ON").close())
        return connection

    async def run(self, job: Callable[Concatenate[sqlite3.Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run `job` on the connection's thread. Cancelling the wait never cuts the job short."""
        if self._closed:
            raise StoreError(f"The store {self._path} is closed.")
        execute: Any = self._thread._execute
        try:
            result: T = await execute(job, self._thread._conn, *args, **kwargs)
        except sqlite3.Error as error:
            raise _translate(self._path, error) from error
        return result

    async def read(self, job: Callable[Concatenate[sqlite3.Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run `job` on one snapshot of the database."""
        return await self.run(transact, "BEGIN", lambda db: job(db, *args, **kwargs))

    async def write(self, job: Callable[Concatenate[sqlite3.Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run `job` under the write lock, and commit unless it raises."""
        return await self.run(transact, "BEGIN IMMEDIATE", lambda db: job(db, *args, **kwargs))

    async def aclose(self) -> None:
        if not self._closed:
            self._closed = True
            await self._thread.close()


def has_wal(path: str | Path) -> bool:
    return os.path.exists(f"{os.path.realpath(path)}-wal")


def transact(db: sqlite3.Connection, begin: str, job: Callable[[sqlite3.Connection], T]) -> T:
    db.execute(begin)
    try:
        result = job(db)
        db.execute("COMMIT")
    finally:
        if db.in_transaction:
            db.execute("ROLLBACK")
    return result


def select_in(db: sqlite3.Connection, sql: str, values: Sequence[object], *leading: object) -> Iterator[Any]:
    """The rows of a statement whose `IN ({})` takes any number of values, after other parameters."""
    for start in range(0, len(values), _MAX_VARIABLES):
        chunk = list(values[start : start + _MAX_VARIABLES])
        # Pad to a power of two, so that a few prepared statements serve every length.
        chunk += chunk[-1:] * ((1 << (len(chunk) - 1).bit_length()) - len(chunk))
        yield from db.execute(sql.format(",".join("?" * len(chunk))), (*leading, *chunk))


def insert_all(db: sqlite3.Connection, sql: str, rows: Sequence[Sequence[object]]) -> None:
    """Run a statement whose `VALUES {}` takes any number of rows.

    `executemany` would give up the GIL for each row, and wait for a busy event loop to hand it back.
    """
    start = 0
    while start < len(rows):
        width = len(rows[0])
        count = min(len(rows) - start, _MAX_VARIABLES // width)
        count = count if count <= _FEW_ROWS else 1 << (count.bit_length() - 1)  # So that few statements are prepared.
        db.execute(_with_rows(sql, count, width), list(chain.from_iterable(rows[start : start + count])))
        start += count


@cache
def _with_rows(sql: str, count: int, width: int) -> str:
    return sql.format(",".join([f"({','.join('?' * width)})"] * count))


def _translate(path: str, error: sqlite3.Error) -> StoreError:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if code == sqlite3.SQLITE_NOTADB:
        return UnsupportedFormat(f"{path} is not an entityrt store: it is not a SQLite database.")
    advice = {
        sqlite3.SQLITE_CANTOPEN: "Check that it is a file, and that its folder exists and can be written.",
        sqlite3.SQLITE_BUSY: f"Another process held its write lock for {BUSY_TIMEOUT:g} seconds.",
        sqlite3.SQLITE_FULL: "Free some space, and work goes on by itself.",
        sqlite3.SQLITE_IOERR: "Check the disk, and that it has space and no quota is used up.",
        sqlite3.SQLITE_CORRUPT: "Restore it from a backup.",
        sqlite3.SQLITE_READONLY: "Check the permissions of the file and its folder.",
    }.get(code, "")
    kind = DamagedStore if code == sqlite3.SQLITE_CORRUPT else StoreError
    return kind(f"The store {path} failed: {error}. {advice}".rstrip())

"""The file's format: recognising its version, and migrating an older one."""

import sqlite3
import time
from typing import get_args

from entityrt.errors import UnsupportedFormat
from entityrt.log.checksums import (
    row_checksum,
    snapshot_checksum,
)
from entityrt.log.events import Op, StoredSnapshot
from entityrt.log.sqlite.connection import BUSY_TIMEOUT, transact

APPLICATION_ID = int.from_bytes(b"enrt")
_OPS = frozenset(get_args(Op))

MIGRATIONS: tuple[tuple[str, ...], ...] = (
    (
        """CREATE TABLE streams (
            id     INTEGER PRIMARY KEY,
            name   TEXT NOT NULL UNIQUE,
            head   INTEGER NOT NULL DEFAULT 0,
            base   INTEGER NOT NULL DEFAULT 0,
            origin INTEGER NOT NULL DEFAULT 0,
            kind   TEXT,
            due    REAL,
            owner  INTEGER,
            token  INTEGER NOT NULL DEFAULT 0
        )""",
        "CREATE INDEX streams_by_due ON streams (kind, due) WHERE due IS NOT NULL",
        """CREATE TABLE events (
            position INTEGER PRIMARY KEY,
            stream   INTEGER NOT NULL,
            offset   INTEGER NOT NULL,
            type     TEXT NOT NULL,
            key      TEXT NOT NULL,
            op       TEXT NOT NULL,
            txid     INTEGER NOT NULL,
            time     REAL NOT NULL,
            entity   TEXT,
            wake     TEXT,
            mark     TEXT,
            data     TEXT
        )""",
        "CREATE UNIQUE INDEX events_by_offset ON events (stream, offset)",
        "CREATE UNIQUE INDEX events_by_mark ON events (mark, stream) WHERE mark IS NOT NULL",
        """CREATE TABLE snapshots (
            stream INTEGER NOT NULL,
            offset INTEGER NOT NULL,
            data   BLOB NOT NULL,
            PRIMARY KEY (stream, offset)
        )""",
        """CREATE TABLE watches (
            source  TEXT NOT NULL,
            watcher INTEGER NOT NULL,
            PRIMARY KEY (source, watcher)
        ) WITHOUT ROWID""",
        "CREATE INDEX watches_by_watcher ON watches (watcher)",
        """CREATE TABLE nodes (
            id      INTEGER PRIMARY KEY AUTOINCREMENT,
            process TEXT NOT NULL,
            kinds   TEXT NOT NULL,
            expires REAL NOT NULL
        )""",
    ),
    (
        # The rows are copied into new tables. Growing them in place would leave stale text in the pages.
        """CREATE TABLE new_events (
            position INTEGER PRIMARY KEY,
            stream   INTEGER NOT NULL,
            offset   INTEGER NOT NULL,
            type     TEXT NOT NULL,
            key      TEXT NOT NULL,
            op       TEXT NOT NULL,
            txid     INTEGER NOT NULL,
            time     REAL NOT NULL,
            entity   TEXT,
            wake     TEXT,
            mark     TEXT,
            checksum INTEGER NOT NULL,
            data     TEXT
        )""",
        """INSERT INTO new_events
        SELECT position, stream, offset, type, key, op, txid, time, entity, wake, mark, event_checksum(
            offset, txid, time, (SELECT CAST(name AS BLOB) FROM streams WHERE id = stream),
            CAST(type AS BLOB), CAST(key AS BLOB), CAST(op AS BLOB), CAST(data AS BLOB),
            CAST(entity AS BLOB), CAST(wake AS BLOB), CAST(mark AS BLOB)
        ), data FROM events ORDER BY position""",
        "DROP TABLE events",
        "ALTER TABLE new_events RENAME TO events",
        "CREATE UNIQUE INDEX events_by_offset ON events (stream, offset)",
        "CREATE UNIQUE INDEX events_by_mark ON events (mark, stream) WHERE mark IS NOT NULL",
        """CREATE TABLE new_snapshots (
            stream   INTEGER NOT NULL,
            offset   INTEGER NOT NULL,
            checksum INTEGER NOT NULL,
            data     BLOB NOT NULL,
            PRIMARY KEY (stream, offset)
        )""",
        """INSERT INTO new_snapshots
        SELECT stream, offset, snapshot_checksum(name, offset, CAST(data AS BLOB)), data
        FROM snapshots CROSS JOIN streams ON id = stream""",
        "DROP TABLE snapshots",
        "ALTER TABLE new_snapshots RENAME TO snapshots",
        """CREATE TABLE questions (
            name   TEXT NOT NULL,
            key    TEXT NOT NULL,
            opened INTEGER NOT NULL,
            latest INTEGER NOT NULL,
            time   REAL NOT NULL,
            txid   INTEGER NOT NULL,
            PRIMARY KEY (name, key)
        ) WITHOUT ROWID""",
        "CREATE INDEX questions_by_age ON questions (time, txid, name, opened)",
        "CREATE TABLE clock (id INTEGER PRIMARY KEY, latest REAL NOT NULL)",
    ),
)
"""The statements that lead from each format version to the next. Released ones never change."""


def check_format(db: sqlite3.Connection, path: str) -> int:
    """The format version of a store that this release can open, or 0 for an empty database."""
    application, version, tables = db.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if application != APPLICATION_ID and (application or version or tables):
        raise UnsupportedFormat(
            f"{path} is not an entityrt store: it is another program's SQLite database. Choose another path."
        )
    if version > len(MIGRATIONS):
        raise UnsupportedFormat(
            f"{path} has format version {version}, which is newer than this release's "
            f"({len(MIGRATIONS)}). Upgrade entityrt to open it."
        )
    return int(version)


def readable_version(db: sqlite3.Connection, path: str) -> int:
    """The format version of a store that is opened read-only, and so is read as it is."""
    if version := check_format(db, path):
        return version
    raise UnsupportedFormat(f"{path} is not an entityrt store: it is empty.")


def prepare(db: sqlite3.Connection, path: str) -> None:
    """Set a connection up for writing, and migrate in one transaction."""
    version = check_format(db, path)
    _use_wal(db)
    db.execute("PRAGMA synchronous = FULL")
    db.execute("PRAGMA secure_delete = ON")  # What is deleted must not linger in free pages.
    db.execute("PRAGMA fullfsync = ON")  # On macOS a plain fsync stops at the drive's cache.
    if version < len(MIGRATIONS):
        transact(db, "BEGIN IMMEDIATE", lambda db: _migrate(db, path))


def _use_wal(db: sqlite3.Connection) -> None:
    # SQLite skips the busy handler here, so processes that start together must retry by themselves.
    deadline = time.monotonic() + BUSY_TIMEOUT
    while True:
        try:
            db.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.005)


def _migrate(db: sqlite3.Connection, path: str) -> None:
    db.create_function("event_checksum", 11, _event_checksum)
    db.create_function("snapshot_checksum", 3, lambda name, *stored: snapshot_checksum(name, StoredSnapshot(*stored)))
    # Look again under the lock: another process may have migrated meanwhile.
    for statements in MIGRATIONS[check_format(db, path) :]:
        for statement in statements:
            db.execute(statement)
    db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    db.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")


def _event_checksum(offset: int, txid: int, time: float, *texts: bytes | None) -> int:
    """An event that is damaged already gets a checksum that fails, and does not stop the migration."""
    stream, type, key, op, data, *rest = (None if text is None else text.decode(errors="replace") for text in texts)
    checksum = row_checksum(stream or "", (offset, type, key, op, data, txid, time, *rest))
    return checksum if op in _OPS else checksum ^ 1

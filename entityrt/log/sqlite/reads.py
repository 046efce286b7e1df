"""Reading events and snapshots. Each function runs on the connection's thread."""

import sqlite3
from collections.abc import Collection, Iterable
from contextlib import closing
from typing import Any, get_args

from entityrt.errors import DamagedStore
from entityrt.log.events import Event, Op, StoredSnapshot
from entityrt.log.sqlite.connection import select_in
from entityrt.log.store import PAGE, StreamInfo

END = 2**63 - 1
_PAGE_BYTES = 8 * 1024 * 1024
_OPS = frozenset(get_args(Op))

EVENTS = "SELECT offset, type, key, op, data, txid, time, entity, wake FROM events"
OF_STREAM = "stream = (SELECT id FROM streams WHERE name = ?)"
_STREAMS = """
    SELECT name, head, base, origin, kind, due, EXISTS (SELECT 1 FROM nodes WHERE nodes.id = owner),
           coalesce((SELECT time FROM events WHERE stream = streams.id AND offset = head), 0)
    FROM streams
    WHERE name >= :first AND name < CAST(:end AS TEXT) AND head > origin AND (:kind IS NULL OR kind = :kind)
    ORDER BY name LIMIT :limit
"""


def read(
    db: sqlite3.Connection, stream: str, after: int, until: int | None, limit: int, types: Collection[str] | None
) -> list[Event]:
    of_types = "" if types is None else f"AND type IN ({','.join('?' * len(types))})"
    cursor = db.execute(
        f"{EVENTS} WHERE {OF_STREAM} AND offset > ? AND offset <= ? {of_types} ORDER BY offset LIMIT ?",
        (stream, min(after, END), END if until is None else min(until, END), *(types or ()), limit),
    )
    events: list[Event] = []
    with closing(cursor):  # A statement left unfinished would pin this connection to an old snapshot.
        if _fill(events, cursor):
            return events
    sql = f"SELECT min(offset) FROM events WHERE {OF_STREAM} AND offset > ? {of_types}"
    (offset,) = db.execute(sql, (stream, events[-1].offset if events else after, *(types or ()))).fetchone()
    raise DamagedStore(f"The event at offset {offset} of {stream} cannot be read. Restore the store from a backup.")


def _fill(page: list[Event], rows: Iterable[Any]) -> bool:
    """False if it stopped at a row that is no event."""
    room = _PAGE_BYTES
    try:
        for row in rows:
            data = row[4] or ""
            if row[3] not in _OPS or type(data) is not str:
                return False
            page.append(Event(*row))
            if (room := room - len(data)) < 0:
                break
    except sqlite3.OperationalError as error:
        if hasattr(error, "sqlite_errorcode"):
            raise
        return False  # Python's own complaint, that some text is not UTF-8.
    return True


def values(db: sqlite3.Connection, stream: str, type: str, after: int, until: int, limit: int) -> list[tuple[int, str]]:
    sql = f"SELECT offset, data FROM events WHERE {OF_STREAM} AND offset > ? AND offset <= ? AND type = ?"
    rows, room = [], _PAGE_BYTES
    with closing(db.execute(f"{sql} ORDER BY offset LIMIT ?", (stream, after, until, type, limit))) as cursor:
        for row in cursor:
            rows.append(row)
            if (room := room - len(row[1])) < 0:
                break
    return rows


def load(db: sqlite3.Connection, stream: str, until: int | None) -> tuple[StoredSnapshot | None, list[Event], int]:
    row = db.execute(
        f"SELECT offset, data FROM snapshots WHERE {OF_STREAM} AND offset <= ? ORDER BY offset DESC LIMIT 1",
        (stream, END if until is None else min(until, END)),
    ).fetchone()
    snapshot = StoredSnapshot(*row) if row else None
    events = read(db, stream, snapshot.offset if snapshot else 0, until, PAGE, None)
    return snapshot, events, heads(db, [stream])[stream]


def heads(db: sqlite3.Connection, streams: Collection[str]) -> dict[str, int]:
    found = dict(select_in(db, "SELECT name, head FROM streams WHERE name IN ({})", list(streams)))
    return {stream: found.get(stream, 0) for stream in streams}


def find(db: sqlite3.Connection, stream: str, marks: Collection[str]) -> list[Event]:
    sql = f"{EVENTS} INDEXED BY events_by_mark WHERE mark = ? AND {OF_STREAM}"
    return [Event(*row) for row in sorted(row for mark in marks for row in db.execute(sql, (mark, stream)))]


def offset_at(db: sqlite3.Connection, stream: str, txid: int) -> int:
    # Txids rise with offsets, so a binary search over the one index does it.
    low, high = 0, heads(db, [stream])[stream]
    while low < high:
        middle = (low + high + 1) // 2
        row = db.execute(f"SELECT txid FROM events WHERE {OF_STREAM} AND offset = ?", (stream, middle)).fetchone()
        low, high = (middle, high) if row is None or row[0] <= txid else (low, middle - 1)
    return low


def streams(db: sqlite3.Connection, prefix: str, after: str, kind: str | None, limit: int) -> list[StreamInfo]:
    # No UTF-8 text holds the byte FF, so this bound follows every name that starts with the prefix.
    bounds = {"first": max(prefix, after + "\0" if after else ""), "end": prefix.encode() + b"\xff"}
    rows = db.execute(_STREAMS, {**bounds, "kind": kind, "limit": limit})
    return [StreamInfo(*row)._replace(held=bool(row[6])) for row in rows]


def last_position(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT coalesce(max(position), 0) FROM events").fetchone()[0])


def changes(db: sqlite3.Connection, version: int, position: int) -> tuple[dict[str, int] | None, int, int]:
    """The heads moved since `position`, or None if no other connection has written since `version`."""
    now = last_position(db)
    (current,) = db.execute("PRAGMA data_version").fetchone()
    if current == version:
        return None, current, now
    sql = "SELECT name, head FROM streams WHERE id IN (SELECT stream FROM events WHERE position > ?)"
    return dict(db.execute(sql, (position,))), current, now

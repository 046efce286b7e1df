"""Reading events and snapshots. Each function runs on the connection's thread.

The argument `checksum` is the SQL for a row's checksum: the column's name, or NULL in a version 1 store.
"""

import sqlite3
from collections.abc import Collection
from contextlib import closing
from typing import Any, get_args

from entityrt.log.checksums import (
    damaged_event,
    verified_events,
    verified_snapshot,
    verified_values,
)
from entityrt.log.events import Event, Op, StoredSnapshot
from entityrt.log.questions import (
    QuestionRow,
    position_after,
    question_row,
)
from entityrt.log.sqlite.connection import select_in
from entityrt.log.store import PAGE, PAGE_BYTES, StreamInfo, bounded

NO_CHECKSUM = "NULL"
_OPS = frozenset(get_args(Op))

EVENT = "offset, type, key, op, data, txid, time, entity, wake, mark"
OF_STREAM = "stream = (SELECT id FROM streams WHERE name = ?)"
_QUESTIONS = """
    SELECT q.time, q.txid, q.name, opened,
           offset, type, e.key, op, data, e.txid, e.time, entity, wake, mark, checksum
    FROM (
        SELECT * FROM {} AS open WHERE (time, txid, name, opened) > (?1, ?2, ?3, ?4)
        ORDER BY time, txid, name, opened LIMIT ?5
    ) AS q
    CROSS JOIN streams USING (name) CROSS JOIN events AS e ON stream = id AND offset = latest
    ORDER BY 1, 2, 3, 4
"""
# The character "0" follows "/", so the range holds exactly the names below the URL.
_IN_TREE = """(
    SELECT * FROM questions WHERE name = ?6
    UNION ALL SELECT * FROM questions WHERE name > ?6 || '/' AND name < ?6 || '0' LIMIT -1
)"""
_STREAMS = """
    SELECT name, head, base, origin, kind, due, EXISTS (SELECT 1 FROM nodes WHERE nodes.id = owner),
           coalesce((SELECT time FROM events WHERE stream = streams.id AND offset = head), 0)
    FROM streams
    WHERE name >= :first AND name < CAST(:end AS TEXT) AND head > origin AND (:kind IS NULL OR kind = :kind)
    ORDER BY name LIMIT :limit
"""


def read(
    db: sqlite3.Connection,
    checksum: str,
    stream: str,
    after: int,
    until: int | None,
    limit: int,
    types: Collection[str] | None,
) -> list[Event]:
    rows = _page(db, f"{EVENT}, {checksum}", 4, stream, after, until, limit, types)
    events = verified_events(stream, rows)
    if checksum == NO_CHECKSUM:
        for event in events:
            if event.op not in _OPS or isinstance(event.data, bytes):
                raise damaged_event(stream, event.offset)
    return events


def values(
    db: sqlite3.Connection, checksum: str, stream: str, type: str, after: int, until: int, limit: int
) -> list[tuple[int, str]]:
    return verified_values(stream, _page(db, f"offset, data, {checksum}", 1, stream, after, until, limit, [type]))


def _page(
    db: sqlite3.Connection,
    columns: str,
    data_at: int,
    stream: str,
    after: int,
    until: int | None,
    limit: int,
    types: Collection[str] | None,
) -> list[Any]:
    """Rows of events, which end early once the values in the column `data_at` are large."""
    of_types = "" if types is None else f"AND type IN ({','.join('?' * len(types))})"
    sql = f"FROM events WHERE {OF_STREAM} {of_types} AND offset > ? AND offset <= ? ORDER BY offset LIMIT ?"
    chosen, end = (stream, *(types or ())), bounded(until)
    rows: list[Any] = []
    room = PAGE_BYTES
    try:
        # A statement left unfinished would keep this connection on an old state of the database.
        with closing(db.execute(f"SELECT {columns} {sql}", (*chosen, bounded(after), end, limit))) as cursor:
            for row in cursor:
                rows.append(row)
                if (room := room - len(row[data_at] or "")) < 0:
                    break
    except sqlite3.OperationalError as error:
        if hasattr(error, "sqlite_errorcode"):
            raise
        # The error is Python's own: the next row has text that is not UTF-8.
        (offset,) = db.execute(f"SELECT offset {sql}", (*chosen, rows[-1][0] if rows else after, end, 1)).fetchone()
        raise damaged_event(stream, offset) from None
    except TypeError:  # The value is a number, where text should be.
        raise damaged_event(stream, rows[-1][0]) from None
    return rows


def rows_to_verify(db: sqlite3.Connection, sql: str, parameters: Any) -> list[Any]:
    """All rows of a query. Text that is not UTF-8 is read loosely, so that its checksum fails and names the event."""
    db.text_factory = lambda text: text.decode(errors="replace")
    try:
        return db.execute(sql, parameters).fetchall()
    finally:
        db.text_factory = str


def load(
    db: sqlite3.Connection, checksum: str, stream: str, until: int | None
) -> tuple[StoredSnapshot | None, list[Event], int]:
    row = db.execute(
        f"SELECT base, offset, CAST(data AS BLOB), {checksum} FROM streams JOIN snapshots ON stream = id "
        "WHERE name = ? AND offset <= ? ORDER BY offset DESC LIMIT 1",
        (stream, bounded(until)),
    ).fetchone()
    snapshot = verified_snapshot(stream, *row) if row else None
    events = read(db, checksum, stream, snapshot.offset if snapshot else 0, until, PAGE, None)
    return snapshot, events, heads(db, [stream])[stream]


def questions(db: sqlite3.Connection, url: str | None, after: QuestionRow | None, limit: int) -> list[QuestionRow]:
    source, tree = ("questions", ()) if url is None else (_IN_TREE, (url,))
    rows = rows_to_verify(db, _QUESTIONS.format(source), (*position_after(after), bounded(limit), *tree))
    return list(map(question_row, rows))


def heads(db: sqlite3.Connection, streams: Collection[str]) -> dict[str, int]:
    found = dict(select_in(db, "SELECT name, head FROM streams WHERE name IN ({})", list(streams)))
    return {stream: found.get(stream, 0) for stream in streams}


def find(db: sqlite3.Connection, checksum: str, stream: str, marks: Collection[str]) -> list[Event]:
    sql = f"SELECT {EVENT}, {checksum} FROM events INDEXED BY events_by_mark WHERE mark = ? AND {OF_STREAM}"
    return verified_events(stream, sorted(row for mark in marks for row in rows_to_verify(db, sql, (mark, stream))))


def offset_at(db: sqlite3.Connection, stream: str, txid: int) -> int:
    # Txids rise with offsets, so a binary search over the index of offsets finds it.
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

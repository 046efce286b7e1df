"""The Archive protocol on SQLite. The module's functions run on a connection's thread.

A restore collects its input in temporary tables, which SQLite keeps in a separate file. A slow source
therefore holds no lock and little memory, and the write lock is taken once, to move everything in.
"""

import sqlite3
import time
from collections.abc import AsyncIterable, Sequence
from contextlib import closing

import anyio

from entityrt.log.archive import Header, Marked, StreamExists, StreamPage
from entityrt.log.checksums import (
    event_row,
    snapshot_checksum,
    verified_events,
    verified_snapshot,
)
from entityrt.log.events import Event
from entityrt.log.questions import (
    LIVE_QUESTIONS,
    QUESTION,
    STALE_INDEX,
)
from entityrt.log.sqlite.connection import MEMORY, Connection, transact
from entityrt.log.sqlite.purge import Purger
from entityrt.log.sqlite.reads import EVENT, NO_CHECKSUM, OF_STREAM, last_position, rows_to_verify
from entityrt.log.sqlite.writes import index_questions

_MARKED = f"""
    SELECT name, {EVENT}, {{}}
    FROM events INDEXED BY events_by_mark JOIN streams ON id = stream
    WHERE mark >= max(:prefix, :mark) AND mark < :end AND (mark, name) > (:mark, :stream)
    ORDER BY mark, name LIMIT :limit
"""
_MARKS = f"SELECT offset, mark FROM events WHERE {OF_STREAM} AND offset > ? AND offset <= ? AND +mark IS NOT NULL"
_WATCHES = "SELECT source FROM watches WHERE watcher = (SELECT id FROM streams WHERE name = ?) ORDER BY source"
_HEADER = """
    SELECT kind, due, origin, base, CAST(data AS BLOB), {}
    FROM streams LEFT JOIN snapshots ON stream = id AND offset = base WHERE name = ?
"""
_RESCHEDULE = "UPDATE streams SET kind = :kind, due = coalesce(min(due, :due), due, :due) WHERE name = :stream"
_WATCH = "INSERT OR IGNORE INTO watches SELECT ?, id FROM streams WHERE name = ?"
_DROP_SNAPSHOT = f"""
    DELETE FROM snapshots WHERE {OF_STREAM} AND offset = ? AND offset != (SELECT base FROM streams WHERE id = stream)
"""
_EXPECTED_QUESTIONS = f"""
    SELECT name, live.key, opened, latest, time, txid FROM ({LIVE_QUESTIONS.format(events="events")}) AS live
    CROSS JOIN streams ON id = live.stream CROSS JOIN events ON events.stream = id AND offset = opened
"""
_STALE_QUESTIONS = f"""
    SELECT DISTINCT name FROM ({_EXPECTED_QUESTIONS} UNION ALL SELECT * FROM questions)
    GROUP BY name, key, opened, latest, time, txid HAVING count(*) = 1
"""
_LAST_CHARACTER = "\U0010ffff"


class SqliteArchive:
    def __init__(self, writer: Connection, reader: Connection, path: str, purger: Purger, checksum: str) -> None:
        self._writer = writer
        self._reader = reader
        self._path = path
        self._purger = purger
        self._checksum = checksum
        self._restoring = anyio.Lock()

    async def last_txid(self) -> int:
        return await self._reader.run(last_position)

    async def in_use_until(self) -> float | None:
        sql = "SELECT max(expires) FROM nodes WHERE expires > ?"
        until: float | None = await self._reader.run(lambda db: db.execute(sql, (time.time(),)).fetchone()[0])
        return until

    async def names(self, after: str = "", limit: int = 2000) -> list[str]:
        sql = "SELECT name FROM streams WHERE name > ? ORDER BY name LIMIT ?"
        return await self._reader.run(lambda db: [name for (name,) in db.execute(sql, (after, limit))])

    async def marked(self, prefix: str, after: tuple[str, str] | None = None, limit: int = 500) -> list[Marked]:
        mark, stream = after or ("", "")
        bounds = {"prefix": prefix, "end": prefix + _LAST_CHARACTER, "mark": mark, "stream": stream, "limit": limit}
        rows = await self._reader.run(rows_to_verify, _MARKED.format(self._checksum), bounds)
        return [Marked(row[-2], stream, *verified_events(stream, [row])) for stream, *row in rows]

    async def marks(self, stream: str, after: int, until: int) -> dict[int, str]:
        return await self._reader.run(lambda db: dict(db.execute(_MARKS, (stream, after, until))))

    async def header(self, stream: str) -> Header:
        return await self._reader.read(_header, self._checksum, stream)

    async def reschedule(self, header: Header) -> None:
        await self._writer.write(_reschedule, header)

    async def restore(self, parts: AsyncIterable[Header | StreamPage]) -> None:
        async with self._restoring:
            try:
                await self._writer.run(_create_staging)
                async for part in parts:
                    await self._writer.run(_stage, part)
                await self._writer.run(self._purger.delete, _move_in)
            finally:
                with anyio.CancelScope(shield=True):
                    await self._writer.run(_drop_staging)

    async def snapshots(self, stream: str) -> list[int]:
        sql = f"SELECT offset FROM snapshots WHERE {OF_STREAM} ORDER BY offset"
        return await self._reader.run(lambda db: [offset for (offset,) in db.execute(sql, (stream,))])

    async def drop_snapshots(self, stream: str, offsets: Sequence[int]) -> None:
        rows = [(stream, offset) for offset in offsets]
        await self._writer.run(self._purger.delete, lambda db: db.executemany(_DROP_SNAPSHOT, rows).close())

    async def backup(self, path: str) -> None:
        if self._path == MEMORY:
            await self._reader.run(_backup, path)
            return
        # On a connection of its own, so that a long copy holds up none of the application's reads.
        source = await Connection.open(self._path, read_only=True)
        try:
            await source.run(_backup, path)
        finally:
            with anyio.CancelScope(shield=True):
                await source.aclose()

    async def verify(self) -> list[str]:
        rows = await self._reader.run(lambda db: db.execute("PRAGMA main.integrity_check").fetchall())
        problems = [f"SQLite reports: {problem}" for (problem,) in rows if problem != "ok"]
        if problems or self._checksum == NO_CHECKSUM:
            return problems
        return await self._reader.run(_stale_questions)

    async def reindex(self) -> None:
        await self._writer.write(_reindex)


def _stale_questions(db: sqlite3.Connection) -> list[str]:
    return [STALE_INDEX.format(stream=stream) for (stream,) in db.execute(_STALE_QUESTIONS)]


def _reindex(db: sqlite3.Connection) -> None:
    db.execute("REINDEX")
    db.execute("DELETE FROM questions")
    db.execute(f"INSERT INTO questions {_EXPECTED_QUESTIONS}")


def _header(db: sqlite3.Connection, checksum: str, stream: str) -> Header:
    for kind, due, origin, base, data, stored in db.execute(_HEADER.format(checksum), (stream,)).fetchall():
        watches = tuple(source for (source,) in db.execute(_WATCHES, (stream,)))
        pruned = None if data is None else verified_snapshot(stream, base, base, data, stored)
        return Header(stream, kind, due, watches, pruned, origin)
    return Header(stream)


def _reschedule(db: sqlite3.Connection, header: Header) -> None:
    db.execute(_RESCHEDULE, header._asdict())
    db.executemany(_WATCH, [(source, header.stream) for source in header.watches])


def _backup(db: sqlite3.Connection, path: str) -> None:
    with closing(sqlite3.connect(path, isolation_level=None)) as copy:
        db.backup(copy)
        # The original's nodes do not run on the copy, and their leases would delay its first start.
        copy.execute("DELETE FROM nodes")
        copy.execute("UPDATE streams SET owner = NULL WHERE owner IS NOT NULL")


_STAGES = {
    "new_streams": "name TEXT PRIMARY KEY, kind, due, head, base, origin, base_checksum, checkpoint",
    "new_watches": "source TEXT, watcher TEXT",
    "new_events": f"name, {EVENT}, checksum",
}
_TAKEN = """
    SELECT name, old.id, old.head = old.origin, EXISTS (SELECT 1 FROM nodes WHERE expires > ?)
    FROM new_streams CROSS JOIN streams AS old USING (name)
"""
_MOVE_STREAMS = """
    INSERT INTO streams (name, kind, due, head, base, origin)
    SELECT name, kind, due, head, base, origin FROM new_streams
"""
_MOVE_BASES = """
    INSERT INTO snapshots SELECT id, new_streams.base, base_checksum, checkpoint
    FROM new_streams CROSS JOIN streams USING (name) WHERE checkpoint IS NOT NULL
"""
_MOVE_WATCHES = "INSERT OR IGNORE INTO watches SELECT source, id FROM new_watches JOIN streams ON name = watcher"
_MOVE_EVENTS = f"""
    INSERT INTO events (position, stream, {EVENT}, checksum)
    SELECT ? + new_events.rowid, id, {EVENT}, checksum
    FROM new_events CROSS JOIN streams USING (name)
"""


def _create_staging(db: sqlite3.Connection) -> None:
    for table, columns in _STAGES.items():
        db.execute(f"CREATE TEMP TABLE {table} ({columns})")


def _stage(db: sqlite3.Connection, part: Header | StreamPage) -> None:
    transact(db, "BEGIN", lambda db: _stage_header(db, part) if isinstance(part, Header) else _stage_page(db, part))


def _move_in(db: sqlite3.Connection) -> None:
    position = last_position(db)
    for name, id, is_deleted, is_running in db.execute(_TAKEN, (time.time(),)).fetchall():
        if is_running or not is_deleted:
            raise StreamExists(name, is_deleted=is_deleted)
        db.execute("DELETE FROM events WHERE stream = ?", (id,))
        db.execute("DELETE FROM snapshots WHERE stream = ?", (id,))
        db.execute("DELETE FROM streams WHERE id = ?", (id,))
    for statement in (_MOVE_STREAMS, _MOVE_BASES, _MOVE_WATCHES):
        db.execute(statement)
    # The next commit's txid is the next position, so the positions must end beyond every txid.
    events, last_txid = db.execute("SELECT count(*), coalesce(max(txid), 0) FROM new_events").fetchone()
    db.execute(_MOVE_EVENTS, (max(position, last_txid - events),))
    questions = db.execute(f"SELECT name, {EVENT} FROM new_events WHERE type = ? ORDER BY rowid", (QUESTION,))
    index_questions(db, ((stream, Event(*event)) for stream, *event, _ in questions))


def _drop_staging(db: sqlite3.Connection) -> None:
    for table in _STAGES:
        db.execute(f"DROP TABLE IF EXISTS temp.{table}")


def _stage_header(db: sqlite3.Connection, header: Header) -> None:
    stream, kind, due, _, base, origin = header
    row = (
        stream,
        kind,
        due,
        header.start,
        header.start,
        origin,
        base and snapshot_checksum(stream, base),
        base and base.data,
    )
    db.execute("INSERT INTO new_streams VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)
    db.executemany("INSERT INTO new_watches VALUES (?, ?)", [(source, header.stream) for source in header.watches])


def _stage_page(db: sqlite3.Connection, page: StreamPage) -> None:
    rows = ((page.stream, *event_row(page.stream, event, page.marks.get(event.offset))) for event in page.events)
    db.executemany("INSERT INTO new_events VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)
    if page.events:
        db.execute("UPDATE new_streams SET head = ? WHERE name = ?", (page.events[-1].offset, page.stream))

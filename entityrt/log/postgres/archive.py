"""The Archive protocol on PostgreSQL. A restore is one transaction, which writes its input in batches."""

from collections.abc import AsyncIterable, AsyncIterator, Sequence

import anyio

from entityrt.log.archive import Header, Marked, StreamExists, StreamPage
from entityrt.log.checksums import (
    verified_events,
    verified_snapshot,
)
from entityrt.log.postgres import reads, writes
from entityrt.log.postgres.database import Database
from entityrt.log.postgres.statements import CHECKSUM, INDEXED, Sql, id_of, prefix_end
from entityrt.log.postgres.transactions import JobResult
from entityrt.log.postgres.writes import EventRow, columns, insert_events, lock, put_snapshot, set_watches
from entityrt.log.questions import (
    LIVE_QUESTIONS,
    STALE_INDEX,
)
from entityrt.log.sqlite import SqliteStore
from entityrt.log.store import PAGE, bounded

_LAST_TXID = "SELECT last_value - (NOT is_called)::int FROM entityrt.txids"
# Taking a txid locks the sequence until the transaction ends.
_TXID_HOLDERS = """
    SELECT virtualtransaction FROM pg_locks
    WHERE relation = 'entityrt.txids'::regclass AND mode = 'RowExclusiveLock'
      AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
"""
_IN_USE_UNTIL = "SELECT date_part('epoch', max(expires)) FROM entityrt.nodes WHERE expires > now()"
_NAMES = f"""
    SELECT name FROM entityrt.streams WHERE left(name, {INDEXED}) >= left($1, {INDEXED}) AND name > $1 AND head > 0
    ORDER BY left(name, {INDEXED}), name LIMIT $2
"""
_MARKED = f"""
    SELECT name, {reads.CHECKED_EVENT} FROM entityrt.events JOIN entityrt.streams ON id = stream
    WHERE left(mark, {INDEXED}) BETWEEN left($1, {INDEXED}) AND $2 AND starts_with(mark, $3) AND (mark, name) > ($4, $5)
    ORDER BY left(mark, {INDEXED}), mark, name LIMIT $6
"""
_MARKS = """
    SELECT "offset", mark FROM entityrt.events
    WHERE stream = $1 AND "offset" > $2 AND "offset" <= $3 AND coalesce(mark = mark, false)
"""
_HEADER = f"""
    SELECT kind, due, origin, base, data, {CHECKSUM},
           ARRAY(SELECT watches.name FROM entityrt.watches WHERE watcher = id ORDER BY 1)
    FROM entityrt.streams LEFT JOIN entityrt.snapshots ON stream = id AND "offset" = base WHERE id = $1
"""
_RESCHEDULE = "UPDATE entityrt.streams SET kind = $2, due = least(due, $3) WHERE id = $1 RETURNING true"
_SNAPSHOTS = 'SELECT "offset" FROM entityrt.snapshots WHERE stream = $1 ORDER BY 1'
_BROKEN_INDEXES = """
    SELECT indexrelid::regclass::text FROM pg_index JOIN pg_class ON pg_class.oid = indrelid
    WHERE relnamespace = (SELECT relnamespace FROM pg_class WHERE oid = 'entityrt.streams'::regclass) AND NOT indisvalid
"""
_TABLES = ("streams", "events", "snapshots", "watches", "nodes", "receipts", "questions")
_QUESTION_COLUMNS = "stream, name, key, opened, latest, time, txid"
_EXPECTED_QUESTIONS = f"""
    SELECT id AS stream, name, live.key, opened, latest, time, txid
    FROM ({LIVE_QUESTIONS.format(events="entityrt.events")}) AS live
    JOIN entityrt.streams ON id = live.stream JOIN entityrt.events ON events.stream = id AND "offset" = opened
"""
_STALE_QUESTIONS = f"""
    SELECT DISTINCT name FROM ({_EXPECTED_QUESTIONS} UNION ALL SELECT {_QUESTION_COLUMNS} FROM entityrt.questions) q
    GROUP BY {_QUESTION_COLUMNS} HAVING count(*) = 1
"""
_REBUILD_QUESTIONS = f"""
    LOCK TABLE entityrt.questions IN EXCLUSIVE MODE;
    DELETE FROM entityrt.questions;
    INSERT INTO entityrt.questions ({_QUESTION_COLUMNS}) {_EXPECTED_QUESTIONS}
"""


class PostgresArchive:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def last_txid(self) -> int:
        # Transactions commit out of order, so wait for those that have taken a txid and have not yet ended.
        txid: int = await self._database.read(Sql.value, _LAST_TXID)
        holders = set(await self._database.read(Sql.column, _TXID_HOLDERS))
        while holders:
            await anyio.sleep(0.002)
            holders.intersection_update(await self._database.read(Sql.column, _TXID_HOLDERS))
        return txid

    async def in_use_until(self) -> float | None:
        until: float | None = await self._database.read(Sql.value, _IN_USE_UNTIL)
        return until

    async def names(self, after: str = "", limit: int = PAGE) -> list[str]:
        return await self._database.read(Sql.column, _NAMES, after, limit)

    async def marked(self, prefix: str, after: tuple[str, str] | None = None, limit: int = 500) -> list[Marked]:
        mark, stream = after or ("", "")
        bounds = (max(prefix, mark), prefix_end(prefix), prefix, mark, stream, limit)
        rows = await self._database.read(Sql.rows, _MARKED, *bounds)
        return [Marked(row[-2], stream, *verified_events(stream, [row])) for stream, *row in rows]

    async def marks(self, stream: str, after: int, until: int) -> dict[int, str]:
        return await self._database.read(_marks, stream, after, until)

    async def header(self, stream: str) -> Header:
        return await self._database.read(_header, stream)

    async def reschedule(self, header: Header) -> None:
        await self._database.write(_reschedule, header)

    async def restore(self, parts: AsyncIterable[Header | StreamPage]) -> None:
        async with self._database.long_transaction(writes=True) as db:
            await _restore(db, parts)

    async def snapshots(self, stream: str) -> list[int]:
        return await self._database.read(Sql.column, _SNAPSHOTS, id_of(stream))

    async def drop_snapshots(self, stream: str, offsets: Sequence[int]) -> None:
        await self._database.write(writes.drop_snapshots, stream, offsets)

    async def backup(self, path: str) -> None:
        copy = await SqliteStore.open(path)
        try:
            async with self._database.long_transaction(writes=False) as db:
                await copy.archive.restore(_dump(db))
        finally:
            await copy.close()

    async def verify(self) -> list[str]:
        broken = await self._database.read(Sql.column, _BROKEN_INDEXES)
        problems = [f"PostgreSQL reports: the index {index} is not valid." for index in broken]
        if self._database.version > 1:
            async with self._database.long_transaction(writes=False) as db:
                problems += [STALE_INDEX.format(stream=stream) for stream in await db.column(_STALE_QUESTIONS)]
        return problems

    async def reindex(self) -> None:
        for table in _TABLES:  # One at a time: holding several tables at once could deadlock with a node.
            async with self._database.long_transaction(writes=True) as db:
                await db.execute(f"REINDEX TABLE entityrt.{table}")
        async with self._database.long_transaction(writes=True) as db:
            if await db.column(_STALE_QUESTIONS):  # A rebuild blocks the commits that ask or answer, so it is rare.
                await db.execute(_REBUILD_QUESTIONS)


async def _marks(db: Sql, stream: str, after: int, until: int) -> dict[int, str]:
    return dict(await db.rows(_MARKS, id_of(stream), bounded(after), bounded(until)))


async def _header(db: Sql, stream: str) -> Header:
    for kind, due, origin, base, data, checksum, watches in await db.rows(_HEADER, id_of(stream)):
        pruned = None if data is None else verified_snapshot(stream, base, base, data, checksum)
        return Header(stream, kind, due, tuple(watches), pruned, origin)
    return Header(stream)


async def _reschedule(db: Sql, header: Header) -> JobResult[None]:
    if await db.value(_RESCHEDULE, id_of(header.stream), header.kind, header.due):
        await set_watches(db, {(source, header.stream): True for source in header.watches})
    return JobResult(None, [header.stream])


async def _dump(db: Sql) -> AsyncIterator[Header | StreamPage]:
    """Every stream, as one transaction sees it."""
    names = await db.column(_NAMES, "", PAGE)
    while names:
        for stream in names:
            yield (header := await _header(db, stream))
            after = header.start
            while events := await reads.read(db, stream, after, None, PAGE, None):
                yield StreamPage(stream, events, await _marks(db, stream, after, after := events[-1].offset))
        names = await db.column(_NAMES, names[-1], PAGE)


_BATCH_BYTES = 4 * 1024 * 1024
_ROW_BYTES = 500

_TAKEN = """
    SELECT name, head = origin, EXISTS (SELECT FROM entityrt.nodes WHERE expires > clock_timestamp())
    FROM entityrt.streams WHERE id = ANY($1) AND head > 0
"""
_SET_UP = """
    WITH tombstones AS (DELETE FROM entityrt.events WHERE stream = ANY($1)),
         snapshots AS (DELETE FROM entityrt.snapshots WHERE stream = ANY($1))
    UPDATE entityrt.streams
    SET kind = new.kind, due = new.due, head = new.start, base = new.start, origin = new.origin, owner = NULL
    FROM unnest($1::uuid[], $2::text[], $3::float8[], $4::bigint[], $5::bigint[]) AS new (id, kind, due, start, origin)
    WHERE streams.id = new.id AND streams.id = ANY($1)
"""
_MOVE_HEADS = """
    UPDATE entityrt.streams SET head = new.head FROM unnest($1::uuid[], $2::bigint[]) AS new (id, head)
    WHERE streams.id = new.id AND streams.id = ANY($1)
"""
# Altering the sequence keeps other nodes from holders on it, so that setting it can never turn it back.
_PASS_TXID = """
    ALTER SEQUENCE entityrt.txids INCREMENT BY 1;
    SELECT setval('entityrt.txids', greatest(last_value, {txid})) FROM entityrt.txids
"""


async def _restore(db: Sql, parts: AsyncIterable[Header | StreamPage]) -> None:
    headers: list[Header] = []
    rows: list[EventRow] = []
    size = last_txid = 0
    async for part in parts:
        if isinstance(part, Header):
            headers.append(part)
            size += _ROW_BYTES + (len(part.base.data) if part.base else 0)
        elif part.events:
            rows += [(part.stream, part.marks.get(event.offset), event) for event in part.events]
            size += sum(_ROW_BYTES + len(event.data or "") for event in part.events)
            last_txid = max(last_txid, *(event.txid for event in part.events))
        if size > _BATCH_BYTES:
            await _write(db, headers, rows)
            headers, rows, size = [], [], 0
    await _write(db, headers, rows)
    if last_txid:
        await db.execute(_PASS_TXID.format(txid=int(last_txid)))


async def _write(db: Sql, headers: list[Header], rows: list[EventRow]) -> None:
    if headers:
        await _make_streams(db, headers)
    if heads := {stream: event.offset for stream, _, event in rows}:
        await insert_events(db, rows)
        await db.execute(_MOVE_HEADS, list(map(id_of, heads)), list(heads.values()))


async def _make_streams(db: Sql, headers: list[Header]) -> None:
    names = [header.stream for header in headers]
    await lock(db, names)
    for name, is_deleted, is_running in await db.rows(_TAKEN, list(map(id_of, names))):
        if is_running or not is_deleted:
            raise StreamExists(name, is_deleted=is_deleted)
    await db.execute(_SET_UP, *columns([(id_of(h.stream), h.kind, h.due, h.start, h.origin) for h in headers]))
    await set_watches(db, {(source, header.stream): True for header in headers for source in header.watches})
    for header in headers:
        if header.base:
            await put_snapshot(db, header.stream, header.base)

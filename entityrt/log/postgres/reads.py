"""Reading events and snapshots. Each read is one statement, so it sees one moment and waits for no lock."""

from collections.abc import Collection

from entityrt.log.checksums import (
    verified_events,
    verified_snapshot,
    verified_values,
)
from entityrt.log.events import Event, StoredSnapshot
from entityrt.log.postgres.statements import CHECKSUM, INDEXED, Sql, id_of, prefix_end
from entityrt.log.questions import (
    QuestionRow,
    position_after,
    question_row,
)
from entityrt.log.store import PAGE, PAGE_BYTES, StreamInfo, bounded

EVENT = '"offset", type, key, op, data, txid, time, entity, wake, mark'
CHECKED_EVENT = f"{EVENT}, {CHECKSUM}"

_PAGE = f"""
    (SELECT *, sum(octet_length(data)) OVER (ORDER BY "offset" ROWS UNBOUNDED PRECEDING EXCLUDE CURRENT ROW) AS before
     FROM (SELECT * FROM entityrt.events WHERE stream = $1 AND {{}} ORDER BY "offset" LIMIT $2) AS first) AS page
    WHERE coalesce(before, 0) <= {PAGE_BYTES} ORDER BY "offset"
"""
_READ = f"""
    SELECT {CHECKED_EVENT}
    FROM {_PAGE.format('"offset" > $3 AND "offset" <= $4 AND ($5::text[] IS NULL OR type = ANY($5))')}
"""
_VALUES = f"""
    SELECT "offset", data, {CHECKSUM} FROM {_PAGE.format('"offset" > $3 AND "offset" <= $4 AND type = $5')}
"""
_LOAD = f"""
    SELECT head, base, at, snapshot, stored,
           ARRAY(SELECT ({CHECKED_EVENT}) FROM {_PAGE.format('"offset" > coalesce(at, 0) AND "offset" <= $3')})
    FROM entityrt.streams LEFT JOIN (
        SELECT "offset", data, {CHECKSUM} FROM entityrt.snapshots
        WHERE stream = $1 AND "offset" <= $3 ORDER BY 1 DESC LIMIT 1
    ) AS last (at, snapshot, stored) ON true
    WHERE id = $1
"""
_HEADS = "SELECT name, head FROM entityrt.streams WHERE id = ANY($1)"
_FIND = f"""
    SELECT found.* FROM unnest($2::text[]) AS text, LATERAL (
        SELECT {CHECKED_EVENT} FROM entityrt.events
        WHERE left(mark, {INDEXED}) = left(text, {INDEXED}) AND mark = text AND uuid_send(stream) = uuid_send($1)
        LIMIT 1
    ) AS found ORDER BY "offset"
"""
# Txids rise with offsets, so a binary search over the index of offsets finds it.
_OFFSET_AT = """
    WITH RECURSIVE search (low, high) AS (
        SELECT base, head FROM entityrt.streams WHERE id = $1
        UNION ALL
        SELECT CASE WHEN later THEN low ELSE middle END, CASE WHEN later THEN middle - 1 ELSE high END
        FROM search,
             LATERAL (SELECT (low + high + 1) / 2) AS m (middle),
             LATERAL (SELECT (SELECT txid > $2 FROM entityrt.events WHERE stream = $1 AND "offset" = middle)) l (later)
        WHERE low < high
    )
    SELECT coalesce(max(low), 0) FROM search
"""
_STREAMS = f"""
    SELECT name, head, base, origin, kind, due, EXISTS (SELECT FROM entityrt.nodes WHERE nodes.id = owner),
           coalesce((SELECT time FROM entityrt.events WHERE stream = id AND "offset" = head), 0)
    FROM entityrt.streams
    WHERE left(name, {INDEXED}) BETWEEN left($1, {INDEXED}) AND $2 AND name >= $1 AND starts_with(name, $3)
      AND head > origin AND ($4::text IS NULL OR kind = $4)
    ORDER BY left(name, {INDEXED}), name LIMIT $5
"""
_QUESTIONS = f"""
    SELECT q.time, q.txid, name, opened, event.* FROM (
        SELECT * FROM {{}} AS open WHERE (time, txid) >= ($1, $2) AND (time, txid, name, opened) > ($1, $2, $3, $4)
        ORDER BY time, txid, name, opened LIMIT $5
    ) AS q, LATERAL (
        SELECT {CHECKED_EVENT} FROM entityrt.events WHERE stream = q.stream AND "offset" = latest OFFSET 0
    ) AS event ORDER BY 1, 2, 3, 4
"""
_IN_TREE = f"""(
    SELECT * FROM entityrt.questions WHERE stream = $6
    UNION ALL SELECT * FROM entityrt.questions
    WHERE left(name, {INDEXED}) BETWEEN left($7, {INDEXED}) AND $8 AND starts_with(name, $7) OFFSET 0
)"""


async def read(
    db: Sql, stream: str, after: int, until: int | None, limit: int, types: Collection[str] | None
) -> list[Event]:
    of_types = None if types is None else list(types)
    rows = await db.rows(_READ, id_of(stream), bounded(limit), bounded(after), bounded(until), of_types)
    return verified_events(stream, rows)


async def values(db: Sql, stream: str, type: str, after: int, until: int, limit: int) -> list[tuple[int, str]]:
    rows = await db.rows(_VALUES, id_of(stream), bounded(limit), bounded(after), bounded(until), type)
    return verified_values(stream, rows)


async def load(db: Sql, stream: str, until: int | None) -> tuple[StoredSnapshot | None, list[Event], int]:
    for head, base, offset, data, checksum, rows in await db.rows(_LOAD, id_of(stream), PAGE, bounded(until)):
        snapshot = None if offset is None else verified_snapshot(stream, base, offset, data, checksum)
        return snapshot, verified_events(stream, rows), head
    return None, [], 0


async def heads(db: Sql, streams: Collection[str]) -> dict[str, int]:
    return dict.fromkeys(streams, 0) | dict(await db.rows(_HEADS, list(map(id_of, streams))))


async def find(db: Sql, stream: str, marks: Collection[str]) -> list[Event]:
    return verified_events(stream, await db.rows(_FIND, id_of(stream), list(marks)))


async def offset_at(db: Sql, stream: str, txid: int) -> int:
    return int(await db.value(_OFFSET_AT, id_of(stream), bounded(txid)))


async def streams(db: Sql, prefix: str, after: str, kind: str | None, limit: int) -> list[StreamInfo]:
    first = max(prefix, after + "\0" if after else "")
    rows = await db.rows(_STREAMS, first, prefix_end(prefix), prefix, kind, bounded(limit))
    return list(map(StreamInfo._make, rows))


async def questions(db: Sql, url: str | None, after: QuestionRow | None, limit: int) -> list[QuestionRow]:
    tree = () if url is None else (id_of(url), f"{url}/", prefix_end(f"{url}/"))
    sql = _QUESTIONS.format(_IN_TREE if tree else "entityrt.questions")
    return list(map(question_row, await db.rows(sql, *position_after(after), bounded(limit), *tree)))

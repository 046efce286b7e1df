"""Nodes, leases and due times.

A stream's `owner` counts only while that id is in `nodes`, so dismissing a node frees all its
leases with one delete. A node's expiry follows the server's clock.
"""

from collections.abc import Collection, Mapping, Sequence

from entityrt.log.commits import Lease
from entityrt.log.postgres.reads import heads
from entityrt.log.postgres.statements import INDEXED, Sql, id_of
from entityrt.log.postgres.transactions import RECEIPTS_KEPT, JobResult, StoreClient
from entityrt.log.postgres.writes import columns, drop_placeholders, lock
from entityrt.log.store import Claimed, Node, Rest, due_times

_FREE = "NOT EXISTS (SELECT FROM entityrt.nodes WHERE nodes.id = owner OFFSET 0)"
_DUE = f"""
    FROM entityrt.streams
    WHERE left(kind, {INDEXED}) = left(wanted, {INDEXED}) AND kind = wanted AND due IS NOT NULL
"""
_JOIN = """
    INSERT INTO entityrt.nodes (process, kinds, expires) VALUES ($1, $2, now() + make_interval(secs => $3)) RETURNING id
"""
# No heartbeat arrives while the server is down, so after a restart every node gets one lease period to return.
_HEARTBEAT = f"""
    WITH extended AS (UPDATE entityrt.nodes SET expires = now() + make_interval(secs => $2) WHERE id = $1),
    dismissed AS (
        DELETE FROM entityrt.nodes WHERE id = ANY(ARRAY(
            SELECT id FROM entityrt.nodes
            WHERE id <> $1 AND expires < now()
              AND (expires > pg_postmaster_start_time() + make_interval(secs => $2)
                   OR now() > pg_postmaster_start_time() + make_interval(secs => $2))
            FOR UPDATE SKIP LOCKED
        )) RETURNING id
    ),
    swept AS (
        DELETE FROM entityrt.receipts WHERE ctid = ANY(ARRAY(
            SELECT ctid FROM entityrt.receipts
            WHERE time < now() - make_interval(secs => {RECEIPTS_KEPT}) LIMIT 10000 FOR UPDATE SKIP LOCKED
        ))
    )
    SELECT id, process, kinds FROM entityrt.nodes WHERE id NOT IN (SELECT id FROM dismissed) ORDER BY id
"""
_NEXT_FREE = f"SELECT min((SELECT due {_DUE} AND {_FREE} ORDER BY due LIMIT 1)) FROM unnest($1::text[]) AS wanted"
_NEXT_DUE = f"""
    SELECT min((SELECT due {_DUE} ORDER BY due LIMIT 1))
    FROM (SELECT unnest($1::text[]) UNION SELECT unnest(kinds) FROM entityrt.nodes) AS kinds (wanted)
"""
_CLAIM = f"""
    WITH free AS MATERIALIZED (
        SELECT first.* FROM unnest($2::text[], $3::bigint[]) AS quotas (wanted, quota), LATERAL (
            SELECT id, name, token, owner {_DUE} AND due <= $4 AND {_FREE}
            ORDER BY due LIMIT quota FOR NO KEY UPDATE SKIP LOCKED
        ) AS first
        WHERE EXISTS (SELECT FROM entityrt.nodes WHERE id = $1)
    ),
    taken AS (UPDATE entityrt.streams SET owner = $1, token = token + 1 WHERE id = ANY(ARRAY(SELECT id FROM free)))
    SELECT ARRAY(SELECT (name, token + 1, owner IS NOT NULL) FROM free),
           min((SELECT due {_DUE} AND {_FREE} AND id NOT IN (SELECT id FROM free) ORDER BY due LIMIT 1))
    FROM unnest($2) AS wanted WHERE EXISTS (SELECT FROM entityrt.nodes WHERE id = $1)
"""
_REST = """
    UPDATE entityrt.streams
    SET due = CASE WHEN sets_due THEN rest.due ELSE streams.due END,
        owner = CASE WHEN NOT releases THEN owner END, token = rest.token + releases::int
    FROM unnest($1::uuid[], $2::bigint[], $3::float8[], $4::bool[], $5::bool[])
        AS rest (id, token, due, sets_due, releases)
    WHERE streams.id = ANY($1) AND (streams.id, streams.token) = (rest.id, rest.token)
"""


async def join(db: Sql, process: str, kinds: Collection[str], ttl: float) -> JobResult[int]:
    return JobResult(await db.value(_JOIN, process, sorted(kinds), ttl))


async def heartbeat(db: Sql, client: StoreClient, node: int, ttl: float) -> JobResult[list[Node]]:
    await client.end_frozen(db, ttl)
    return JobResult(
        [Node(id, process, frozenset(kinds)) for id, process, kinds in await db.rows(_HEARTBEAT, node, ttl)]
    )


async def dismiss(db: Sql, node: int) -> JobResult[None]:
    await db.execute("DELETE FROM entityrt.nodes WHERE id = $1", node)
    return JobResult(None)


async def next_free(db: Sql, kinds: Collection[str]) -> float | None:
    due: float | None = await db.value(_NEXT_FREE, list(kinds))
    return due


async def next_due(db: Sql, kinds: Collection[str]) -> float | None:
    due: float | None = await db.value(_NEXT_DUE, list(kinds))
    return due


async def claim(db: Sql, node: int, quotas: Mapping[str, int], now: float) -> JobResult[Claimed]:
    [(taken, due)] = await db.rows(_CLAIM, node, list(quotas), list(quotas.values()), now)
    return JobResult(Claimed(list(map(Lease._make, taken)), due), keep=bool(taken))


async def held(db: Sql, node: int) -> list[Lease]:
    return [Lease(*row) for row in await db.rows("SELECT name, token FROM entityrt.streams WHERE owner = $1", node)]


async def rest(db: Sql, rests: Sequence[Rest]) -> JobResult[None]:
    # Lock the watched streams too. Otherwise an append in flight would see its watcher as still due, and not wake it.
    streams = {stream for rest in rests for stream in (rest.lease.stream, *(rest.seen or ()))}
    await lock(db, streams)
    now = await heads(db, streams)
    dues = due_times(rests, now)
    released = {rest.lease[:2] for rest in rests if rest.release}
    if rows := [(id_of(key[0]), key[1], dues.get(key), key in dues, key in released) for key in {*dues, *released}]:
        await db.execute(_REST, *columns(rows))
    await drop_placeholders(db, [stream for stream, head in now.items() if not head])
    return JobResult(None)

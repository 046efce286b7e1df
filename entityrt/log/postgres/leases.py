"""Nodes, leases and due times.

A stream's `owner` counts only while that id is in `nodes`, so dismissing a node frees all its
leases with one delete. A node's expiry follows the server's clock.
"""

from collections.abc import Collection, Mapping, Sequence

from entityrt.log.commits import Lease, at_once
from entityrt.log.postgres.reads import heads
from entityrt.log.postgres.statements import INDEXED, Sql, id_of
from entityrt.log.postgres.transactions import RECEIPTS_KEPT, JobResult, StoreClient
from entityrt.log.postgres.writes import columns, drop_placeholders, lock
from entityrt.log.store import CLOCK_TOLERANCE, Claimed, Node, Rest, due_times

_FREE = "NOT EXISTS (SELECT FROM entityrt.nodes WHERE nodes.id = owner OFFSET 0)"
_DUE = f"""
    FROM entityrt.streams
    WHERE left(kind, {INDEXED}) = left(wanted, {INDEXED}) AND kind = wanted AND due IS NOT NULL
"""
_JOIN = """
    INSERT INTO entityrt.nodes (process, kinds, expires) VALUES ($1, $2, now() + make_interval(secs => $3)) RETURNING id
"""
_JOIN_AGAIN = """
    INSERT INTO entityrt.nodes (process, kinds, expires, id) OVERRIDING SYSTEM VALUE
    VALUES ($1, $2, now() + make_interval(secs => $3), $4) ON CONFLICT (id) DO UPDATE SET expires = excluded.expires
"""
_WAIT_FOR_OTHERS = """
    UPDATE entityrt.nodes SET expires = greatest(expires, now() + make_interval(secs => $2 / 2::float8))
    WHERE id = ANY(ARRAY(
        SELECT id FROM entityrt.nodes
        WHERE id <> $1 AND expires > (
            SELECT expires - make_interval(secs => $2 * 0.4) FROM entityrt.nodes
            WHERE id = $1 AND expires < now() + make_interval(secs => $2 / 2)
        )
        FOR UPDATE SKIP LOCKED
    ))
"""
# A blocked event loop may hold the row's lock in a heartbeat, until the server ends that. So read the time afterwards.
_RENEW = """
    SELECT FROM entityrt.nodes WHERE id = {node} FOR UPDATE;
    UPDATE entityrt.nodes SET expires = clock_timestamp() + make_interval(secs => {ttl}) WHERE id = {node}
"""
_FROM_THE_FUTURE = """
    SELECT name FROM entityrt.streams
    WHERE due > $1 AND (SELECT time FROM entityrt.events WHERE stream = id AND "offset" = head) > $2
"""
_NOTE_TIME = "INSERT INTO entityrt.clock VALUES (1, $1) ON CONFLICT (id) DO UPDATE SET latest = $1"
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


async def join(db: Sql, process: str, kinds: Collection[str], ttl: float, again: int | None) -> JobResult[int]:
    if again is None:
        return JobResult(await db.value(_JOIN, process, sorted(kinds), ttl))
    await db.execute(_JOIN_AGAIN, process, sorted(kinds), ttl, again)
    return JobResult(again)


async def heartbeat(db: Sql, client: StoreClient, node: int, ttl: float) -> JobResult[list[Node]]:
    await client.end_frozen(db, ttl)
    await db.execute(_WAIT_FOR_OTHERS, node, ttl)
    return JobResult(
        [Node(id, process, frozenset(kinds)) for id, process, kinds in await db.rows(_HEARTBEAT, node, ttl)]
    )


async def renew(db: Sql, node: int, ttl: float) -> None:
    """The statements go in one message, so they need no further word from a process that may be about to freeze."""
    await db.execute(_RENEW.format(node=int(node), ttl=float(ttl)))


async def note_time(db: Sql, now: float) -> JobResult[None]:
    latest = await db.value("SELECT latest FROM entityrt.clock WHERE id = 1")
    if latest is None or latest > now + CLOCK_TOLERANCE:
        await lock(db, streams := await db.column(_FROM_THE_FUTURE, now, now + CLOCK_TOLERANCE))
        sql = "UPDATE entityrt.streams SET due = $2 WHERE id = ANY($1) AND due > $2"
        await db.execute(sql, list(map(id_of, streams)), at_once(now))
    elif latest >= now:
        return JobResult(None, keep=False)
    await db.execute(_NOTE_TIME, now)
    return JobResult(None)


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

"""Appending commits, saving snapshots and pruning.

A batch locks the rows of its streams, lets `admit` decide which commits to accept, and stores those.
A transaction takes all its row locks in one statement, in order of id, so transactions cannot deadlock.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import copy
from typing import Any

from msgspec.structs import replace

from entityrt.log.checksums import (
    event_row,
    snapshot_checksum,
)
from entityrt.log.commits import Commit, Committed, Refusal, StreamState, admit, at_once, note_unseen, unseen_ranges
from entityrt.log.events import Event, StoredSnapshot
from entityrt.log.postgres.reads import EVENT
from entityrt.log.postgres.statements import INDEXED, Sql, id_of
from entityrt.log.postgres.transactions import JobResult
from entityrt.log.questions import (
    QUESTION,
    index_changes,
)

EventRow = tuple[str, str | None, Event]
"""A stream's name, a mark, and the event."""

_STATEMENT_CHARACTERS = 16 * 1024 * 1024  # One message to the server is limited to a gigabyte.

# Txids are taken under the locks, so they rise with each stream's offsets and follow all that caused them.
_STATES = f"""
    SELECT
        ARRAY(
            SELECT (name, head, kind, due, (SELECT id FROM entityrt.nodes WHERE id = owner), token,
                    EXISTS (SELECT FROM entityrt.watches WHERE source = id OFFSET 0), origin, owner IS NOT NULL)
            FROM entityrt.streams WHERE id = ANY($1)
        ),
        ARRAY(
            SELECT n FROM unnest($2::uuid[], $3::text[]) WITH ORDINALITY AS wanted (id, text, n)
            WHERE EXISTS (
                SELECT FROM entityrt.events
                WHERE left(mark, {INDEXED}) = left(text, {INDEXED}) AND mark = text
                  AND uuid_send(stream) = uuid_send(id) OFFSET 0
            )
        ),
        ARRAY(SELECT nextval('entityrt.txids') FROM generate_series(1, $4) ORDER BY 1)
"""
_UNSEEN = 'SELECT type, key FROM entityrt.events WHERE stream = $1 AND "offset" > $2'
_WRITE = f"""
    WITH moved AS (
        UPDATE entityrt.streams
        SET head = new.head, kind = new.kind, due = new.due, token = new.token,
            owner = CASE WHEN new.token = streams.token THEN streams.owner ELSE new.owner END
        FROM unnest($1::uuid[], $2::bigint[], $3::text[], $4::float8[], $5::bigint[], $6::bigint[])
            AS new (id, head, kind, due, owner, token)
        WHERE streams.id = new.id AND streams.id = ANY($1)
    )
    INSERT INTO entityrt.events (stream, {EVENT}, checksum)
    SELECT * FROM unnest($7::uuid[], $8::bigint[], $9::text[], $10::text[], $11::text[], $12::text[], $13::bigint[],
                         $14::float8[], $15::text[], $16::text[], $17::text[], $18::bigint[])
"""
_CLOSE_QUESTIONS = """
    DELETE FROM entityrt.questions WHERE ctid = ANY(ARRAY(
        SELECT found.ctid FROM unnest($1::uuid[], $2::text[]) AS closed (id, text), LATERAL (
            SELECT ctid FROM entityrt.questions
            WHERE stream = id AND hashtextextended(key, 0) = hashtextextended(text, 0) OFFSET 0
        ) AS found
    ))
"""
_OPEN_QUESTIONS = """
    INSERT INTO entityrt.questions (stream, name, key, opened, latest, time, txid)
    SELECT * FROM unnest($1::uuid[], $2::text[], $3::text[], $4::bigint[], $5::bigint[], $6::float8[], $7::bigint[])
    ON CONFLICT (stream, hashtextextended(key, 0)) DO UPDATE SET latest = excluded.latest
"""
_WATCH = """
    WITH wanted AS (SELECT * FROM unnest($1::uuid[], $2::uuid[], $3::text[], $4::bool[]) AS w (s, w, name, watching)),
    ended AS (
        DELETE FROM entityrt.watches USING wanted
        WHERE watcher = ANY($2) AND (source, watcher) = (s, w) AND NOT watching
    )
    INSERT INTO entityrt.watches SELECT s, w, name FROM wanted WHERE watching ON CONFLICT DO NOTHING
"""
# A watcher whose due time was raised after the locks were taken is not locked yet. Waiting for its
# lock now could deadlock, so if another transaction holds that lock, this one starts again.
_WAKE_WATCHERS = """
    UPDATE entityrt.streams SET due = $2
    WHERE id = ANY(ARRAY(
        SELECT id FROM entityrt.streams
        WHERE id = ANY(ARRAY(SELECT watcher FROM entityrt.watches WHERE source = ANY($1))) AND coalesce(due > $2, true)
        FOR NO KEY UPDATE NOWAIT
    ))
"""


async def append(db: Sql, commits: Sequence[Commit], node: int | None) -> JobResult[list[Committed | Refusal]]:
    ids = {name: id_of(name) for commit in commits for name in commit.appends}
    ids.update((commit.lease.stream, id_of(commit.lease.stream)) for commit in commits if commit.lease)
    now = at_once(commits[0].time) if commits else None
    await lock(db, ids, waking_at=now)
    before, marks, txids = await _read_states(db, commits, ids)
    streams = {name: copy(state) for name, state in before.items()}
    for name, after in unseen_ranges(commits, streams).items():
        note_unseen(streams[name], after, [(type, key) for type, key in await db.rows(_UNSEEN, ids[name], after)])
    verdicts = list(map(_numbered, admit(commits, streams, marks, 0, node), txids))
    moved = {name: state for name, state in streams.items() if state.head != before[name].head}
    if not moved:
        return JobResult(verdicts, keep=False)

    for name, state in moved.items():
        if state.origin != before[name].origin:
            await erase(db, name, state.origin)
    await _store(db, commits, verdicts, ids, moved)
    if watched := [ids[name] for name, state in moved.items() if state.watched]:
        await db.execute(_WAKE_WATCHERS, watched, now)
    await drop_placeholders(db, [name for name, state in streams.items() if not state.head])
    return JobResult(verdicts, moved)


async def _read_states(
    db: Sql, commits: Sequence[Commit], ids: Mapping[str, str]
) -> tuple[dict[str, StreamState], list[tuple[str, str]], list[int]]:
    """What `admit` must know of the store, and a txid for each commit."""
    wanted = [(name, mark) for commit in commits for name, part in commit.appends.items() for mark in part.marks]
    [(rows, found, txids)] = await db.rows(
        _STATES, list(ids.values()), [ids[name] for name, _ in wanted], [mark for _, mark in wanted], len(commits)
    )
    states = {
        name: StreamState(head, kind, due, owner, token, watched, origin, leased and owner is None)
        for name, head, kind, due, owner, token, watched, origin, leased in rows
    }
    return states, [wanted[number - 1] for number in found], txids


def _numbered(verdict: Committed | Refusal, txid: int) -> Committed | Refusal:
    """`admit` counts txids by position, but here other nodes take txids from the same sequence meanwhile."""
    if isinstance(verdict, Refusal):
        return verdict
    events = {name: [replace(event, txid=txid) for event in written] for name, written in verdict.events.items()}
    return replace(verdict, events=events)


async def _store(
    db: Sql,
    commits: Sequence[Commit],
    verdicts: Sequence[Committed | Refusal],
    ids: Mapping[str, str],
    moved: Mapping[str, StreamState],
) -> None:
    """Write the accepted events and watches, except those that a later commit of the batch erased."""
    rows: list[EventRow] = []
    watches: dict[tuple[str, str], bool] = {}
    for commit, verdict in zip(commits, verdicts, strict=True):
        for name, events in verdict.events.items() if isinstance(verdict, Committed) else ():
            part, origin = commit.appends[name], moved[name].origin
            rows += [(name, r.mark, e) for r, e in zip(part.records, events, strict=True) if e.offset >= origin]
            if part.watch and events[-1].offset >= origin:
                watches.update(((source, name), watching) for source, watching in part.watch.items())
    await insert_events(db, rows, [(ids[n], s.head, s.kind, s.due, s.owner, s.token) for n, s in moved.items()])
    await set_watches(db, watches)


async def insert_events(db: Sql, rows: Sequence[EventRow], moves: Sequence[tuple[Any, ...]] = ()) -> None:
    """Insert events and index their questions. `moves` are the streams' new states, written in the same trip."""
    ids = {stream: id_of(stream) for stream in {stream for stream, _, _ in rows}}
    for chunk in _chunks(rows):
        events = columns([(ids[stream], *event_row(stream, event, mark)) for stream, mark, event in chunk])
        await db.execute(_WRITE, *(columns(moves) if moves else [()] * 6), *events)
        moves = ()
    closed, entries = index_changes((stream, event) for stream, _, event in rows if event.type == QUESTION)
    if closed:
        await db.execute(_CLOSE_QUESTIONS, *columns([(ids[stream], key) for stream, key in closed]))
    if entries:
        await db.execute(_OPEN_QUESTIONS, *columns([(ids[entry.stream], *entry) for entry in entries]))


async def set_watches(db: Sql, watches: Mapping[tuple[str, str], bool]) -> None:
    """Begin (True) or end (False) the watch of each (source, watcher)."""
    if rows := [(id_of(source), id_of(watcher), source, on) for (source, watcher), on in watches.items()]:
        await db.execute(_WATCH, *columns(rows))


def columns(rows: Sequence[tuple[Any, ...]]) -> Iterator[tuple[Any, ...]]:
    """Rows as the arrays that `unnest` turns back into them."""
    return zip(*rows, strict=True)


def _chunks(rows: Sequence[EventRow]) -> Iterator[Sequence[EventRow]]:
    start = size = 0
    for end, (_, _, event) in enumerate(rows, 1):
        size += len(event.data or "") + len(event.key) + len(event.entity or "")
        if size > _STATEMENT_CHARACTERS or end == len(rows):
            yield rows[start:end]
            start, size = end, 0


# An upsert that changes nothing still locks the row that it meets, and makes one for a stream that has none.
_LOCK = """
    INSERT INTO entityrt.streams (id, name)
    SELECT * FROM unnest($1::uuid[], $2::text[])
    UNION
    SELECT id, name FROM entityrt.streams
    WHERE id = ANY(ARRAY(SELECT watcher FROM entityrt.watches WHERE source = ANY($1) AND $3::float8 IS NOT NULL))
      AND coalesce(due > $3, true)
    ORDER BY 1
    ON CONFLICT (id) DO UPDATE SET head = 0 WHERE false
"""


async def lock(db: Sql, streams: Collection[str], *, waking_at: float | None = None) -> None:
    """Lock streams, and the watchers of theirs that are not due by `waking_at`. Read them in a later statement."""
    await db.execute(_LOCK, list(map(id_of, streams)), list(streams), waking_at)


async def drop_placeholders(db: Sql, streams: Collection[str]) -> None:
    """Remove the rows that were made only to be locked."""
    if streams:
        await db.execute("DELETE FROM entityrt.streams WHERE id = ANY($1) AND head = 0", list(map(id_of, streams)))


# Under the stream's lock, or the snapshot of a stream that is being erased could outlive it.
_BOUNDS = "SELECT base, head FROM entityrt.streams WHERE id = $1 FOR NO KEY UPDATE"
_FIRST_QUESTION = "SELECT min(opened) FROM entityrt.questions WHERE stream = $1"
_SAVE = """
    INSERT INTO entityrt.snapshots VALUES ($1, $2, $3, $4)
    ON CONFLICT (stream, "offset") DO UPDATE SET data = $3, checksum = $4
"""
_DROP_THROUGH = """
    WITH events AS (DELETE FROM entityrt.events WHERE stream = $1 AND "offset" <= $2),
         snapshots AS (DELETE FROM entityrt.snapshots WHERE stream = $1 AND "offset" <= $2)
    UPDATE entityrt.streams SET base = $2 WHERE id = $1
"""
_SET_ORIGIN = """
    WITH watches AS (DELETE FROM entityrt.watches WHERE watcher = $1),
         questions AS (DELETE FROM entityrt.questions WHERE stream = $1)
    UPDATE entityrt.streams SET origin = $2 WHERE id = $1
"""
_DROP_SNAPSHOTS = """
    DELETE FROM entityrt.snapshots
    WHERE stream = $1 AND "offset" = ANY($2) AND "offset" > (SELECT base FROM entityrt.streams WHERE id = $1)
"""


async def save_snapshot(db: Sql, stream: str, snapshot: StoredSnapshot) -> JobResult[None]:
    for base, _ in await db.rows(_BOUNDS, id_of(stream)):
        if snapshot.data and base < snapshot.offset:
            await put_snapshot(db, stream, snapshot)
    return JobResult(None)


async def put_snapshot(db: Sql, stream: str, snapshot: StoredSnapshot) -> None:
    await db.execute(_SAVE, id_of(stream), *snapshot, snapshot_checksum(stream, snapshot))


async def drop_snapshots(db: Sql, stream: str, offsets: Sequence[int]) -> JobResult[None]:
    await db.execute(_BOUNDS, id_of(stream))
    await db.execute(_DROP_SNAPSHOTS, id_of(stream), list(offsets))
    return JobResult(None)


async def prune(db: Sql, stream: str, checkpoint: StoredSnapshot) -> JobResult[None]:
    for base, head in await db.rows(_BOUNDS, id_of(stream)):
        if base < checkpoint.offset < (await db.value(_FIRST_QUESTION, id_of(stream)) or head):
            await drop_through(db, stream, checkpoint.offset)
            await put_snapshot(db, stream, checkpoint)
    return JobResult(None)


async def erase(db: Sql, stream: str, offset: int) -> None:
    """Drop all that precedes the tombstone at `offset`. The stream must be locked."""
    await drop_through(db, stream, offset - 1)
    await db.execute(_SET_ORIGIN, id_of(stream), offset)


async def drop_through(db: Sql, stream: str, offset: int) -> None:
    timeout, db.timeout = db.timeout, None  # A long history takes as long as it takes.
    await db.execute(_DROP_THROUGH, id_of(stream), offset)
    db.timeout = timeout

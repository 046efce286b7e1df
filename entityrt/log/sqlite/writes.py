"""Appending commits, saving snapshots and pruning.

Each function runs on the connection's thread, inside a transaction that holds the write lock.
"""

import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from copy import copy

from entityrt.log.checksums import (
    event_row,
    snapshot_checksum,
)
from entityrt.log.commits import Commit, Committed, Refusal, StreamState, admit, at_once, note_unseen, unseen_ranges
from entityrt.log.events import Event, StoredSnapshot
from entityrt.log.questions import (
    QUESTION,
    index_changes,
)
from entityrt.log.sqlite.connection import insert_all, select_in
from entityrt.log.sqlite.reads import EVENT, last_position

_STREAMS = """
    SELECT name, id, head, kind, due, (SELECT id FROM nodes WHERE id = owner), token,
           EXISTS (SELECT 1 FROM watches WHERE source = name), origin, owner IS NOT NULL
    FROM streams WHERE name IN ({})
"""
_WATCHED = "SELECT DISTINCT source FROM watches WHERE source IN ({})"
_MARKED = "SELECT name, mark FROM events JOIN streams ON id = stream WHERE mark = ? AND stream = ?"
_UNSEEN = "SELECT type, key FROM events WHERE stream = ? AND offset > ?"
_NEW_STREAM = "INSERT INTO streams (name, head, kind, due, owner, token) VALUES (?, ?, ?, ?, ?, ?)"
_MOVE_HEAD = "UPDATE streams SET head = ? WHERE id = ?"
_MOVE_DUE = "UPDATE streams SET head = ?, kind = ?, due = ? WHERE id = ?"
_MOVE_LEASE = "UPDATE streams SET owner = ?, token = ? WHERE id = ?"
_NEW_EVENTS = f"INSERT OR FAIL INTO events (position, stream, {EVENT}, checksum) VALUES {{}}"
_OPEN_QUESTION = """
    INSERT INTO questions VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (name, key) DO UPDATE SET latest = excluded.latest
"""
_PRUNABLE = """
    SELECT id FROM streams WHERE name = :stream AND base < :offset AND head > :offset
    AND NOT EXISTS (SELECT 1 FROM questions WHERE name = :stream AND opened <= :offset)
"""
_WATCH = "INSERT OR IGNORE INTO watches (source, watcher) VALUES (?, ?)"
_UNWATCH = "DELETE FROM watches WHERE source = ? AND watcher = ?"
_WAKE_WATCHERS = """
    UPDATE streams SET due = :due
    WHERE id IN (SELECT watcher FROM watches WHERE source = :source) AND (due IS NULL OR due > :due)
"""


def append(db: sqlite3.Connection, commits: Sequence[Commit], node: int | None) -> list[Committed | Refusal]:
    names = {name: None for commit in commits for name in commit.appends}
    names.update((commit.lease.stream, None) for commit in commits if commit.lease)
    ids, before = _stream_states(db, list(names))
    streams = {name: copy(state) for name, state in before.items()}
    for name, after in unseen_ranges(commits, streams).items():
        note_unseen(streams[name], after, db.execute(_UNSEEN, (ids[name], after)).fetchall())
    position = last_position(db)
    verdicts = admit(commits, streams, _stored_marks(db, commits, ids), position, node)

    _save_streams(db, ids, before, streams)
    rows: list[tuple[object, ...]] = []
    questions: list[tuple[str, Event]] = []
    for commit, verdict in zip(commits, verdicts, strict=True):
        if isinstance(verdict, Refusal):
            continue
        for name, events in verdict.events.items():
            part, id = commit.appends[name], ids[name]
            for record, event in zip(part.records, events, strict=True):
                if record.op == "erase":
                    rows = [row for row in rows if row[1] != id]
                    questions = [question for question in questions if question[0] != name]
                    _erase(db, name, id, event.offset)
                elif record.type == QUESTION:
                    questions.append((name, event))
                position += 1
                rows.append((position, id, *event_row(name, event, record.mark)))
            for source, watching in part.watch.items() if part.watch else ():
                db.execute(_WATCH if watching else _UNWATCH, (source, id))
    insert_all(db, _NEW_EVENTS, rows)
    if questions:
        index_questions(db, questions)
    for name, stream in streams.items():
        if stream.watched and stream.head != before[name].head:
            db.execute(_WAKE_WATCHERS, {"source": name, "due": at_once(commits[0].time)})
    return verdicts


def _stream_states(db: sqlite3.Connection, names: list[str]) -> tuple[dict[str, int], dict[str, StreamState]]:
    ids: dict[str, int] = {}
    states: dict[str, StreamState] = {}
    for name, id, head, kind, due, owner, token, watched, origin, leased in select_in(db, _STREAMS, names):
        ids[name] = id
        states[name] = StreamState(head, kind, due, owner, token, bool(watched), origin, bool(leased) and owner is None)
    missing = [name for name in names if name not in ids]
    watched = {source for (source,) in select_in(db, _WATCHED, missing)}
    states.update((name, StreamState(watched=name in watched)) for name in missing)
    return ids, states


def _stored_marks(db: sqlite3.Connection, commits: Sequence[Commit], ids: Mapping[str, int]) -> list[tuple[str, str]]:
    return [
        found
        for commit in commits
        for name, part in commit.appends.items()
        if name in ids
        for mark in part.marks
        for found in db.execute(_MARKED, (mark, ids[name]))
    ]


def _save_streams(
    db: sqlite3.Connection,
    ids: dict[str, int],
    before: Mapping[str, StreamState],
    after: Mapping[str, StreamState],
) -> None:
    heads = []
    for name, new in after.items():
        old = before[name]
        if new.head == old.head:
            continue
        if name not in ids:
            columns = (name, new.head, new.kind, new.due, new.owner, new.token)
            ids[name] = db.execute(_NEW_STREAM, columns).lastrowid or 0
            continue
        if (new.kind, new.due) == (old.kind, old.due):
            heads.append((new.head, ids[name]))  # Naming `due` would rewrite a page of its index.
        else:
            db.execute(_MOVE_DUE, (new.head, new.kind, new.due, ids[name]))
        if new.token != old.token:
            db.execute(_MOVE_LEASE, (new.owner, new.token, ids[name]))
    db.executemany(_MOVE_HEAD, heads)


def index_questions(db: sqlite3.Connection, events: Iterable[tuple[str, Event]]) -> None:
    closed, entries = index_changes(events)
    db.executemany("DELETE FROM questions WHERE name = ? AND key = ?", closed)
    db.executemany(_OPEN_QUESTION, entries)


def _erase(db: sqlite3.Connection, stream: str, id: int, offset: int) -> None:
    drop_through(db, id, offset - 1)
    db.execute("UPDATE streams SET origin = ? WHERE id = ?", (offset, id))
    db.execute("DELETE FROM watches WHERE watcher = ?", (id,))
    db.execute("DELETE FROM questions WHERE name = ?", (stream,))


def save_snapshot(db: sqlite3.Connection, stream: str, snapshot: StoredSnapshot, *, replace: bool = False) -> bool:
    """Returns False if nothing was stored. Replacing a snapshot is a delete, which needs a purge."""
    sql = f"""
        INSERT OR {"REPLACE" if replace else "IGNORE"} INTO snapshots
        SELECT id, ?1, ?2, ?3 FROM streams WHERE name = ?4 AND base < ?1
    """
    return db.execute(sql, (snapshot.offset, snapshot_checksum(stream, snapshot), snapshot.data, stream)).rowcount > 0


def prune(db: sqlite3.Connection, stream: str, checkpoint: StoredSnapshot) -> None:
    offset, data = checkpoint
    for (id,) in db.execute(_PRUNABLE, {"stream": stream, "offset": offset}).fetchall():
        drop_through(db, id, offset)
        db.execute(
            "INSERT INTO snapshots VALUES (?, ?, ?, ?)", (id, offset, snapshot_checksum(stream, checkpoint), data)
        )


def drop_through(db: sqlite3.Connection, id: int, offset: int) -> None:
    db.execute("DELETE FROM events WHERE stream = ? AND offset <= ?", (id, offset))
    db.execute("DELETE FROM snapshots WHERE stream = ? AND offset <= ?", (id, offset))
    db.execute("UPDATE streams SET base = ? WHERE id = ?", (offset, id))

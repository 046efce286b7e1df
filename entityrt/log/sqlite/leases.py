"""Nodes, leases and due times. Each function runs on the connection's thread.

A stream's `owner` counts only while that id is in `nodes`, so dismissing a node frees all its
leases with one delete.
"""

import json
import sqlite3
from collections.abc import Collection, Mapping, Sequence
from contextlib import closing
from pathlib import Path

from entityrt.errors import StoreError
from entityrt.log.commits import Lease, at_once
from entityrt.log.sqlite.connection import transact
from entityrt.log.sqlite.reads import heads
from entityrt.log.store import CLOCK_TOLERANCE, Claimed, Node, Rest, due_times

_NOW = "((julianday('now') - 2440587.5) * 86400)"
_FREE = "NOT EXISTS (SELECT 1 FROM nodes WHERE nodes.id = owner)"
_EXTEND = f"UPDATE nodes SET expires = {_NOW} + ? WHERE id = ?"
_WAIT_FOR_OTHERS = f"""
    UPDATE nodes SET expires = max(expires, {_NOW} + :ttl / 2.0)
    WHERE id <> :node
      AND expires > (SELECT expires FROM nodes WHERE id = :node AND expires < {_NOW} + :ttl / 2.0) - :ttl * 0.4
"""
_WAKE_FROM_THE_FUTURE = """
    UPDATE streams SET due = :due
    WHERE due > :now AND (SELECT time FROM events WHERE stream = id AND offset = head) > :future
"""


def join(db: sqlite3.Connection, process: str, kinds: Collection[str], ttl: float, again: int | None) -> int:
    sql = f"INSERT OR REPLACE INTO nodes (id, process, kinds, expires) VALUES (?, ?, ?, {_NOW} + ?)"
    return db.execute(sql, (again, process, json.dumps(sorted(kinds)), ttl)).lastrowid or 0


def heartbeat(db: sqlite3.Connection, node: int, ttl: float) -> list[Node]:
    db.execute(_WAIT_FOR_OTHERS, {"node": node, "ttl": ttl})
    db.execute(_EXTEND, (ttl, node))
    db.execute(f"DELETE FROM nodes WHERE expires < {_NOW}")
    return _members(db)


def renew(path: Path, node: int, ttl: float) -> None:
    """Unlike the other functions, this one runs on the caller's thread, with a connection of its own."""
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=rw", uri=True, isolation_level=None, timeout=ttl)) as db:
            transact(db, "BEGIN IMMEDIATE", lambda db: db.execute(_EXTEND, (ttl, node)))
    except sqlite3.Error as error:
        raise StoreError(f"The store {path} failed: {error}.") from error


def note_time(db: sqlite3.Connection, now: float) -> None:
    (latest,) = db.execute("SELECT max(latest) FROM clock").fetchone()
    if latest is None or latest > now + CLOCK_TOLERANCE:
        db.execute(_WAKE_FROM_THE_FUTURE, {"due": at_once(now), "now": now, "future": now + CLOCK_TOLERANCE})
    elif latest >= now:
        return
    db.execute("INSERT OR REPLACE INTO clock VALUES (1, ?)", (now,))


def _members(db: sqlite3.Connection) -> list[Node]:
    rows = db.execute("SELECT id, process, kinds FROM nodes")
    return [Node(id, process, frozenset(json.loads(kinds))) for id, process, kinds in rows]


def dismiss(db: sqlite3.Connection, node: int) -> None:
    db.execute("DELETE FROM nodes WHERE id = ?", (node,))


def next_free(db: sqlite3.Connection, kinds: Collection[str]) -> float | None:
    return _earliest(db, kinds, _FREE)


def next_due(db: sqlite3.Connection, kinds: Collection[str]) -> float | None:
    return _earliest(db, set(kinds).union(*(node.kinds for node in _members(db))), "1")


def _earliest(db: sqlite3.Connection, kinds: Collection[str], condition: str) -> float | None:
    sql = f"SELECT due FROM streams WHERE kind = ? AND due IS NOT NULL AND {condition} ORDER BY due LIMIT 1"
    return min((float(due) for kind in kinds for (due,) in db.execute(sql, (kind,))), default=None)


def claim(db: sqlite3.Connection, node: int, quotas: Mapping[str, int], now: float) -> Claimed:
    if not db.execute("SELECT 1 FROM nodes WHERE id = ?", (node,)).fetchone():
        return Claimed([], None)
    sql = f"SELECT name, token, owner FROM streams WHERE kind = ? AND due <= ? AND {_FREE} ORDER BY due LIMIT ?"
    leases = [
        Lease(name, token + 1, orphaned=owner is not None)
        for kind, quota in quotas.items()
        for name, token, owner in db.execute(sql, (kind, now, quota))
    ]
    db.executemany(
        "UPDATE streams SET owner = ?, token = ? WHERE name = ?",
        [(node, lease.token, lease.stream) for lease in leases],
    )
    return Claimed(leases, next_free(db, quotas))


def held(db: sqlite3.Connection, node: int) -> list[Lease]:
    return [Lease(*row) for row in db.execute("SELECT name, token FROM streams WHERE owner = ?", (node,))]


def rest(db: sqlite3.Connection, rests: Sequence[Rest]) -> None:
    now = heads(db, {stream for rest in rests for stream in rest.seen or ()})
    db.executemany(
        "UPDATE streams SET due = ? WHERE name = ? AND token = ?",
        [(due, *lease) for lease, due in due_times(rests, now).items()],
    )
    db.executemany(
        "UPDATE streams SET owner = NULL, token = token + 1 WHERE name = ? AND token = ?",
        [rest.lease[:2] for rest in rests if rest.release],
    )

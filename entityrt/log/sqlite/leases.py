"""Nodes, leases and due times. Each function runs on the connection's thread.

A stream's `owner` counts only while that id is in `nodes`, so dismissing a node frees all its
leases with one delete.
"""

import json
import sqlite3
from collections.abc import Collection, Mapping, Sequence

from entityrt.log.commits import Lease
from entityrt.log.sqlite.reads import heads
from entityrt.log.store import Claimed, Node, Rest, due_times

_NOW = "((julianday('now') - 2440587.5) * 86400)"
_FREE = "NOT EXISTS (SELECT 1 FROM nodes WHERE nodes.id = owner)"


def join(db: sqlite3.Connection, process: str, kinds: Collection[str], ttl: float) -> int:
    sql = f"INSERT INTO nodes (process, kinds, expires) VALUES (?, ?, {_NOW} + ?)"
    return db.execute(sql, (process, json.dumps(sorted(kinds)), ttl)).lastrowid or 0


def heartbeat(db: sqlite3.Connection, node: int, ttl: float) -> list[Node]:
    db.execute(f"UPDATE nodes SET expires = {_NOW} + ? WHERE id = ?", (ttl, node))
    db.execute(f"DELETE FROM nodes WHERE expires < {_NOW}")
    return _members(db)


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

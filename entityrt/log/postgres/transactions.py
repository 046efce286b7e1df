"""Write transactions that commit exactly once, however often the connection fails.

Each transaction inserts a receipt, which is a row with a random id. If the reply to COMMIT is lost, the next attempt
waits for the earlier one to end, and looks for its receipt. Receipts also tell other nodes which streams have grown.
"""

import secrets
import time
import zlib
from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass
from typing import Generic, TypeVar

from entityrt.errors import StoreError
from entityrt.log.postgres.statements import Sql, id_of

RECEIPTS_KEPT = 120.0
RECEIPTS_TRUSTED = RECEIPTS_KEPT / 2
"""Seconds within which a receipt's absence proves that there never was one."""

_IDLE_LIMIT = 2
"""Seconds after which the server ends a frozen node's transaction. It doubles on a retry, for slow nodes."""
_KEYS = 2**31 - 1

_BEGIN = """
    BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL idle_in_transaction_session_timeout = '{idle}s';
    SET LOCAL enable_seqscan = off; SET LOCAL jit = off;  -- Behind a proxy, no session keeps these.
    SELECT pg_advisory_xact_lock({space}, {key});
    {prelude}
"""
# A transaction that notifies holds a lock on the whole database through its fsync, so NOTIFY comes after COMMIT.
_COMMIT = """
    INSERT INTO entityrt.receipts (id, writer, streams) VALUES ({receipt}, {writer}, {streams});
    COMMIT;
    NOTIFY "{channel}", '{writer}'
"""
_HAS_RECEIPT = "SELECT true FROM entityrt.receipts WHERE id = $1"
# The idle limit does not run for a node that froze between two messages of one statement.
_END_FROZEN = """
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity AS backend
    WHERE usename = current_user AND datname = current_database() AND state = 'active' AND wait_event_type = 'Client'
      AND state_change < now() - make_interval(secs => $2)
      AND EXISTS (SELECT FROM pg_locks WHERE pid = backend.pid AND (locktype, classid, objsubid) = ('advisory', $1, 2))
"""

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class JobResult(Generic[T]):
    """What a job returns, and whether its transaction is committed."""

    result: T
    grew: Collection[str] | None = ()
    """The streams that it appended to, or None for too many to name."""
    keep: bool = True
    """With False it is rolled back, which costs no fsync."""


@dataclass(frozen=True, slots=True)
class StoreClient:
    """One open store object. Its id in receipts and notifications lets it ignore its own writes."""

    channel: str
    id: int

    @property
    def lock_space(self) -> int:
        """The first half of the key of each advisory lock on this store."""
        return zlib.crc32(f"entityrt {self.channel}".encode()) >> 1

    async def commit(self, db: Sql, receipt: int, grew: Collection[str] | None) -> None:
        streams = "NULL" if grew is None else f"'{{{','.join(map(id_of, grew))}}}'"
        await db.execute(_COMMIT.format(receipt=receipt, writer=self.id, streams=streams, channel=self.channel))

    async def end_frozen(self, db: Sql, lease: float) -> None:
        """End the transactions on this store that have waited a whole lease for their node."""
        await db.execute(_END_FROZEN, self.lock_space, max(lease, _IDLE_LIMIT))


def new_id() -> int:
    return secrets.randbits(63)


class WriteTransaction(Generic[T]):
    def __init__(self, client: StoreClient, job: Callable[[Sql], Awaitable[JobResult[T]]], prelude: str = "") -> None:
        self._client = client
        self._job = job
        self._prelude = prelude
        self._receipt = new_id()
        self._idle_limit = _IDLE_LIMIT
        self._in_doubt: tuple[T, float] | None = None

    async def attempt(self, db: Sql) -> T:
        space, key = self._client.lock_space, self._receipt % _KEYS + 1
        await db.execute(_BEGIN.format(idle=self._idle_limit, space=space, key=key, prelude=self._prelude))
        self._idle_limit = min(2 * self._idle_limit, 4 * _IDLE_LIMIT)
        if self._in_doubt:
            result, sent = self._in_doubt
            if await db.value(_HAS_RECEIPT, self._receipt):
                await db.execute("ROLLBACK")
                return result
            if time.time() - sent > RECEIPTS_TRUSTED:
                raise StoreError("The connection was lost during a commit, too long ago to tell whether it was stored.")
        done = await self._job(db)
        if done.keep:
            self._in_doubt = (done.result, time.time())
            await self._client.commit(db, self._receipt, done.grew)
        else:
            await db.execute("ROLLBACK")
        return done.result

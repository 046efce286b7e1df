"""Learning what other nodes have written, from their receipts. A notification only says when to look.

Transactions commit out of order, so no number can serve as a cursor. A snapshot can: what is new is
whatever was still running, or had not begun, when the last one was taken.
"""

from collections.abc import AsyncIterator, Mapping
from typing import NamedTuple, Self

from entityrt.clock import Notifier
from entityrt.log.postgres.addresses import Address
from entityrt.log.postgres.connections import Pools, connect
from entityrt.log.postgres.sessions import Session
from entityrt.log.postgres.transactions import RECEIPTS_TRUSTED, Author

_BRISK_POLL = 0.005
_GENTLE_POLL = 0.1
_POLL_WHILE_LISTENING = 1.0

_NOW = "pg_current_snapshot()::text, date_part('epoch', now()), date_part('epoch', pg_postmaster_start_time())"
_NEWS = f"""
    WITH news AS (
        SELECT streams FROM entityrt.receipts WHERE writer <> $1 AND xid = ANY($3)
        UNION ALL
        SELECT streams FROM entityrt.receipts
        WHERE writer <> $1 AND xid >= $2 AND xid < pg_snapshot_xmax(pg_current_snapshot())::text::bigint
    )
    SELECT {_NOW}, (SELECT bool_and(streams IS NOT NULL) FROM news),
           ARRAY(SELECT (name, head) FROM entityrt.streams WHERE id = ANY(ARRAY(SELECT unnest(streams) FROM news)))
"""


class _Cursor(NamedTuple):
    unbegun: int
    running: list[int]
    time: float
    server_started: float

    @classmethod
    def at(cls, snapshot: str, time: float, server_started: float) -> Self:
        _, unbegun, running = snapshot.split(":")
        return cls(int(unbegun), [int(xid) for xid in running.split(",") if xid], time, server_started)

    def leads_to(self, later: "_Cursor") -> bool:
        """Not if receipts were swept meanwhile, or the server restarted, which can give a transaction id twice."""
        is_same_life = self.server_started == later.server_started and self.unbegun <= later.unbegun
        return is_same_life and later.time - self.time < RECEIPTS_TRUSTED


class Feed:
    def __init__(self, pools: Pools, author: Author) -> None:
        self._pools = pools
        self._author = author
        self._hinted = False
        self._bell = Notifier()

    async def polling(self) -> AsyncIterator[Mapping[str, int] | None]:
        """For a proxy, which would deliver a notification to whoever has the backend at the time."""
        cursor, pause = await self._pools.run(_begin), _BRISK_POLL
        yield None
        while True:
            await self._bell.wait(pause)
            cursor, is_news, heads = await self._look(cursor)
            pause = _BRISK_POLL if heads else min(pause * 1.3, _GENTLE_POLL)
            if is_news:
                yield heads

    async def listening(self, address: Address) -> AsyncIterator[Mapping[str, int] | None]:
        async with connect(address) as listener:
            listener.add_termination_listener(lambda _: self._bell.notify())
            await listener.add_listener(self._author.channel, self._hint)
            cursor = await self._pools.run(_begin)
            yield None
            while True:
                if not self._hinted:
                    await self._bell.wait(_POLL_WHILE_LISTENING)
                if listener.is_closed():
                    raise ConnectionResetError("the connection that listens was closed")
                self._hinted = False
                cursor, is_news, heads = await self._look(cursor)
                if is_news:
                    yield heads

    def _hint(self, connection: object, process: int, channel: str, author: str) -> None:
        if author != str(self._author.id):
            self._hinted = True
            self._bell.notify()

    async def _look(self, cursor: _Cursor) -> tuple[_Cursor, bool, dict[str, int] | None]:
        [(*now, all_named, heads)] = await self._pools.run(
            lambda db: db.rows(_NEWS, self._author.id, cursor.unbegun, cursor.running)
        )
        later = _Cursor.at(*now)
        if all_named is False or not cursor.leads_to(later):
            return later, True, None
        return later, all_named is not None, dict(heads)


async def _begin(db: Session) -> _Cursor:
    [now] = await db.rows(f"SELECT {_NOW}")
    return _Cursor.at(*now)

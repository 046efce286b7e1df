"""The feed of other nodes' writes, which is read from their receipts. A notification only triggers a poll.

Transactions commit out of order, so no sequence number can serve as a cursor. The cursor is a PostgreSQL snapshot:
the new receipts are those of transactions that were running, or had not begun, when that snapshot was taken.
"""

from collections.abc import AsyncIterator, Mapping
from typing import NamedTuple, Self

from entityrt.clock import Notifier
from entityrt.log.postgres.addresses import Address
from entityrt.log.postgres.connections import Pools, connect
from entityrt.log.postgres.statements import Sql
from entityrt.log.postgres.transactions import RECEIPTS_TRUSTED, StoreClient

_FAST_POLL = 0.005
_SLOW_POLL = 0.1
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
    next_xid: int
    running: list[int]
    time: float
    server_started: float

    @classmethod
    def at(cls, snapshot: str, time: float, server_started: float) -> Self:
        _, next_xid, running = snapshot.split(":")
        return cls(int(next_xid), [int(xid) for xid in running.split(",") if xid], time, server_started)

    def leads_to(self, later: "_Cursor") -> bool:
        """False if receipts may have been deleted since, or if a restart may have reused transaction ids."""
        is_same_server = self.server_started == later.server_started and self.next_xid <= later.next_xid
        return is_same_server and later.time - self.time < RECEIPTS_TRUSTED


class ChangeFeed:
    def __init__(self, pools: Pools, client: StoreClient) -> None:
        self._pools = pools
        self._client = client
        self._notified = False
        self._notifier = Notifier()

    async def polling(self) -> AsyncIterator[Mapping[str, int] | None]:
        """The feed behind a pooling proxy, where a notification would reach whichever client has the backend."""
        cursor, pause = await self._pools.run(_begin), _FAST_POLL
        yield None
        while True:
            await self._notifier.wait(pause)
            cursor, is_news, heads = await self._poll(cursor)
            pause = _FAST_POLL if heads else min(pause * 1.3, _SLOW_POLL)
            if is_news:
                yield heads

    async def listening(self, address: Address) -> AsyncIterator[Mapping[str, int] | None]:
        async with connect(address) as listener:
            listener.add_termination_listener(lambda _: self._notifier.notify())
            await listener.add_listener(self._client.channel, self._on_notification)
            cursor = await self._pools.run(_begin)
            yield None
            while True:
                if not self._notified:
                    await self._notifier.wait(_POLL_WHILE_LISTENING)
                if listener.is_closed():
                    raise ConnectionResetError("the connection that listens was closed")
                self._notified = False
                cursor, is_news, heads = await self._poll(cursor)
                if is_news:
                    yield heads

    def _on_notification(self, connection: object, process: int, channel: str, client: str) -> None:
        if client != str(self._client.id):
            self._notified = True
            self._notifier.notify()

    async def _poll(self, cursor: _Cursor) -> tuple[_Cursor, bool, dict[str, int] | None]:
        [(*now, all_named, heads)] = await self._pools.run(
            lambda db: db.rows(_NEWS, self._client.id, cursor.next_xid, cursor.running)
        )
        later = _Cursor.at(*now)
        if all_named is False or not cursor.leads_to(later):
            return later, True, None
        return later, all_named is not None, dict(heads)


async def _begin(db: Sql) -> _Cursor:
    [now] = await db.rows(f"SELECT {_NOW}")
    return _Cursor.at(*now)

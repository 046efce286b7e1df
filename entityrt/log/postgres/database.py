"""A store's schema on a server, and the ways to run a job on it."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from entityrt.errors import StoreError
from entityrt.log.commits import Commit, Committed, Refusal
from entityrt.log.postgres import migrations, writes
from entityrt.log.postgres.addresses import Address
from entityrt.log.postgres.changes import ChangeFeed
from entityrt.log.postgres.connections import Pools, connect, is_proxied, translate
from entityrt.log.postgres.statements import Sql
from entityrt.log.postgres.transactions import JobResult, StoreClient, WriteTransaction, new_id

P = ParamSpec("P")
T = TypeVar("T")


class Database:
    def __init__(self, address: Address, pools: Pools, *, proxied: bool, read_only: bool, version: int) -> None:
        self._address = address
        self._pools = pools
        self._proxied = proxied
        self._read_only = read_only
        self.version = version
        self.client = StoreClient(address.schema, new_id())
        self._priority = WritePriority(pools, self.client.lock_space)

    @classmethod
    async def open(cls, address: Address, *, read_only: bool) -> Self:
        async with connect(address) as connection:
            db = Sql(connection, address.schema, timeout=None)
            if not read_only:
                await migrations.prepare(db, address)
            version = await migrations.readable_version(db, address)
            proxied = await is_proxied(connection) if address.proxied is None else address.proxied
        pools = await Pools.open(address, proxied=proxied, checksums=version > 1)
        return cls(address, pools, proxied=proxied, read_only=read_only, version=version)

    def close(self) -> None:
        self._pools.close()

    async def read(self, job: Callable[Concatenate[Sql, P], Awaitable[T]], *args: P.args, **kwargs: P.kwargs) -> T:
        return await self._pools.run(lambda db: job(db, *args, **kwargs))

    async def write(
        self, job: Callable[Concatenate[Sql, P], Awaitable[JobResult[T]]], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Run `job` in a transaction, which commits once however often it is attempted."""
        self._require_writable()
        transaction = WriteTransaction(self.client, lambda db: job(db, *args, **kwargs))
        return await self._pools.run(transaction.attempt, writes=True)

    async def commit(self, commits: Sequence[Commit], node: int | None) -> list[Committed | Refusal]:
        """Like `write`, with priority for a node whose commits keep being stale."""
        self._require_writable()
        transaction = WriteTransaction(self.client, lambda db: writes.append(db, commits, node), self._priority.prelude)
        verdicts: list[Committed | Refusal] = []
        try:
            verdicts = await self._pools.run(transaction.attempt, writes=True)
        finally:
            await self._priority.note(verdicts)
        return verdicts

    def run_blocking(
        self, job: Callable[Concatenate[Sql, P], Awaitable[None]], *args: P.args, **kwargs: P.kwargs
    ) -> None:
        """Run `job` once from a thread that has no event loop, on a loop and a connection of its own."""

        async def run() -> None:
            async with connect(self._address) as connection:
                await job(Sql(connection, self._address.schema), *args, **kwargs)

        self._pools.require_open()
        try:
            asyncio.run(run())
        except TimeoutError as error:
            raise translate(self._address, error) from None

    @asynccontextmanager
    async def long_transaction(self, *, writes: bool) -> AsyncIterator[Sql]:
        """One transaction of any duration, on a connection of its own and with no second attempt.

        One that does not write sees the store as it was at one moment.
        """
        self._pools.require_open()
        if writes:
            self._require_writable()
        async with connect(self._address) as connection:
            db = Sql(connection, self._address.schema, timeout=None, checksums=self.version > 1)
            await db.execute(f"BEGIN ISOLATION LEVEL {'READ COMMITTED' if writes else 'REPEATABLE READ READ ONLY'}")
            await db.execute("SET LOCAL idle_in_transaction_session_timeout = 0; SET LOCAL statement_timeout = 0")
            yield db
            if writes:
                await self.client.commit(db, new_id(), grew=None)

    def changes(self) -> AsyncIterator[Mapping[str, int] | None]:
        feed = ChangeFeed(self._pools, self.client)
        return feed.polling() if self._proxied else feed.listening(self._address)

    def _require_writable(self) -> None:
        if self._read_only:
            raise StoreError(f"The store {self._address.shown} was opened read-only.")


_TOLERATED_LOSSES = 1
_SHORTEST_HOLD = 50
_LONGEST_HOLD = 1000
"""Milliseconds. If no batch follows, the server ends the hold, so nothing here needs a timer."""

_SHARE = "SELECT pg_advisory_xact_lock_shared({space}, 0)"
_TAKE = """
    BEGIN;
    SET LOCAL idle_in_transaction_session_timeout = {hold};
    SELECT pg_advisory_xact_lock({space}, 0)
"""


class WritePriority:
    """Lets a node whose commits keep being refused as stale write first.

    Such a node must read before it retries, so it could lose for ever to one that writes the stream without pause.
    Every batch therefore holds one advisory lock in shared mode. A node that keeps losing takes that lock
    exclusively until its next batch is done, and the server grants the lock in order of request.
    """

    def __init__(self, pools: Pools, lock_space: int) -> None:
        self._pools = pools
        self._space = lock_space
        self._losses = 0
        self._holder: Any = None

    @property
    def prelude(self) -> str:
        """What the next batch must run before it locks any stream."""
        return "" if self._holder else _SHARE.format(space=self._space)

    async def note(self, verdicts: Sequence[Committed | Refusal]) -> None:
        """Record a batch's results, which are empty if the batch failed."""
        holder, self._holder = self._holder, None
        if holder:
            await self._pools.end_hold(holder)
        if any(isinstance(verdict, Refusal) and verdict.reason == "stale" for verdict in verdicts):
            self._losses += 1
        else:
            wrote = any(isinstance(verdict, Committed) and verdict.events for verdict in verdicts)
            self._losses = _TOLERATED_LOSSES if holder and wrote else 0  # Under contention, one loss is enough.
        if self._losses > _TOLERATED_LOSSES:
            hold = min(_SHORTEST_HOLD * self._losses, _LONGEST_HOLD)
            with suppress(StoreError):  # The verdicts stand, and only fairness is lost.
                self._holder = await self._pools.hold(_TAKE.format(hold=hold, space=self._space))

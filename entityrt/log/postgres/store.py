"""The Store protocol on PostgreSQL. Nodes lock only the streams that they write, so they work side by side."""

from collections.abc import AsyncIterator, Collection, Mapping, Sequence
from typing import Self

import anyio

from entityrt.log.commits import Commit, Committed, Lease, Refusal
from entityrt.log.events import Event, StoredSnapshot
from entityrt.log.postgres import leases, reads, writes
from entityrt.log.postgres.addresses import Address
from entityrt.log.postgres.archive import PostgresArchive
from entityrt.log.postgres.database import Database
from entityrt.log.questions import (
    QuestionRow,
)
from entityrt.log.store import PAGE, Claimed, Node, Rest, StreamInfo

_AFTER_SKIPPING = 0.005


class PostgresStore:
    def __init__(self, database: Database) -> None:
        self._database = database
        self.archive = PostgresArchive(database)

    @classmethod
    async def open(cls, url: str, *, read_only: bool = False) -> Self:
        return cls(await Database.open(Address.parse(url), read_only=read_only))

    async def close(self) -> None:
        self._database.close()

    async def commit(self, commits: Sequence[Commit], node: int | None = None) -> list[Committed | Refusal]:
        return await self._database.commit(commits, node)

    async def read(
        self,
        stream: str,
        after: int = 0,
        *,
        until: int | None = None,
        limit: int = PAGE,
        types: Collection[str] | None = None,
    ) -> list[Event]:
        return await self._database.read(reads.read, stream, after, until, limit, types)

    async def values(self, stream: str, type: str, after: int, until: int, limit: int) -> list[tuple[int, str]]:
        return await self._database.read(reads.values, stream, type, after, until, limit)

    async def load(self, stream: str, until: int | None = None) -> tuple[StoredSnapshot | None, list[Event], int]:
        return await self._database.read(reads.load, stream, until)

    async def heads(self, streams: Collection[str]) -> dict[str, int]:
        return await self._database.read(reads.heads, streams)

    async def find(self, stream: str, marks: Collection[str]) -> list[Event]:
        return await self._database.read(reads.find, stream, marks)

    async def offset_at(self, stream: str, txid: int) -> int:
        return await self._database.read(reads.offset_at, stream, txid)

    async def streams(
        self, prefix: str = "", *, after: str = "", kind: str | None = None, limit: int = PAGE
    ) -> list[StreamInfo]:
        return await self._database.read(reads.streams, prefix, after, kind, limit)

    async def questions(
        self, url: str | None = None, *, after: QuestionRow | None = None, limit: int = PAGE
    ) -> list[QuestionRow]:
        return await self._database.read(reads.questions, url, after, limit) if self._database.version > 1 else []

    async def save_snapshot(self, stream: str, snapshot: StoredSnapshot) -> None:
        await self._database.write(writes.save_snapshot, stream, snapshot)

    async def prune(self, stream: str, checkpoint: StoredSnapshot) -> None:
        await self._database.write(writes.prune, stream, checkpoint)

    async def purge(self) -> None:
        """The server decides when deleted rows leave its files, so there is nothing to wait for."""

    def changes(self) -> AsyncIterator[Mapping[str, int] | None]:
        return self._database.changes()

    async def join(self, process: str, kinds: Collection[str], ttl: float, again: int | None = None) -> int:
        return await self._database.write(leases.join, process, kinds, ttl, again)

    async def heartbeat(self, node: int, ttl: float) -> list[Node]:
        return await self._database.write(leases.heartbeat, self._database.client, node, ttl)

    def renew(self, node: int, ttl: float) -> None:
        self._database.run_blocking(leases.renew, node, ttl)

    async def note_time(self, now: float) -> None:
        await self._database.write(leases.note_time, now)

    async def dismiss(self, node: int) -> None:
        await self._database.write(leases.dismiss, node)

    async def claim(self, node: int, quotas: Mapping[str, int], now: float) -> Claimed:
        # Most claims find nothing, and need no transaction to learn that.
        due = await self._database.read(leases.next_free, quotas) if quotas else None
        if due is None or due > now:
            return Claimed([], due)
        claimed = await self._database.write(leases.claim, node, quotas, now)
        if not claimed.leases and claimed.next_due is not None and claimed.next_due <= now:
            await anyio.sleep(_AFTER_SKIPPING)  # What is due is locked, and the caller would ask again at once.
        return claimed

    async def held(self, node: int) -> list[Lease]:
        return await self._database.read(leases.held, node)

    async def rest(self, rests: Sequence[Rest]) -> None:
        await self._database.write(leases.rest, rests)

    async def next_due(self, kinds: Collection[str]) -> float | None:
        return await self._database.read(leases.next_due, kinds)

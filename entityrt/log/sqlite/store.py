"""The Store protocol on SQLite, with one connection that writes and one that reads."""

import os
import time
from collections.abc import AsyncIterator, Collection, Mapping, Sequence
from contextlib import AsyncExitStack, aclosing, suppress
from functools import partial
from pathlib import Path
from typing import Self

import anyio

from entityrt.errors import StoreError
from entityrt.log.commits import Commit, Committed, Lease, Refusal
from entityrt.log.events import Event, StoredSnapshot
from entityrt.log.questions import (
    QuestionRow,
)
from entityrt.log.sqlite import leases, migrations, reads, writes
from entityrt.log.sqlite.archive import SqliteArchive
from entityrt.log.sqlite.connection import MEMORY, Connection, has_wal
from entityrt.log.sqlite.purge import Purger
from entityrt.log.store import PAGE, Claimed, Node, Rest, StreamInfo, bounded

# SQLite cannot notify another process, so poll: often while others write, and less often otherwise.
_FAST_POLL = 0.002
_SLOW_POLL = 0.05


_PURGE_PAUSE = 0.2
PURGE_TIMEOUT = 30.0
"""Seconds for which `purge` waits for readers."""


class SqliteStore:
    def __init__(
        self, writer: Connection, reader: Connection, connections: AsyncExitStack, path: str, version: int
    ) -> None:
        self._writer = writer
        self._reader = reader  # It is separate from the writer, so that no read waits for an fsync.
        self._connections = connections
        self._path = path
        self._absolute_path = Path(path).absolute()
        self._version = version
        self._checksum = "checksum" if version > 1 else reads.NO_CHECKSUM
        self._purger = Purger(path)
        self.archive = SqliteArchive(writer, reader, path, self._purger, self._checksum)

    @classmethod
    async def open(cls, path: str, *, read_only: bool = False) -> Self:
        exists = path != MEMORY and Path(path).is_file()
        if read_only and not exists:
            raise StoreError(f"There is no store at {path}. Check the path, or run the application first.")
        if exists and not read_only and not os.access(path, os.W_OK, effective_ids=os.name == "posix"):
            # SQLite would notice too late, and leave read-only WAL files that still block writes after a chmod.
            raise StoreError(f"The store {path} is read-only. Check the permissions of the file and its folder.")
        async with AsyncExitStack() as connections:

            async def connect(*, read_only: bool) -> Connection:
                connection = await Connection.open(path, read_only=read_only)
                connections.push_async_callback(connection.aclose)
                return connection

            if exists and has_wal(path) and not read_only:
                async with aclosing(await Connection.open(path, read_only=True)) as probe:
                    await probe.run(migrations.check_format, path)
            writer = reader = await connect(read_only=read_only)
            if read_only:
                version = await writer.run(migrations.readable_version, path)
                return cls(writer, reader, connections.pop_all(), path, version)
            await writer.run(migrations.prepare, path)
            if path != MEMORY:
                reader = await connect(read_only=True)
            store = cls(writer, reader, connections.pop_all(), path, len(migrations.MIGRATIONS))
        if exists:
            store._purger.require()  # A migration or a killed process may have left deleted text in the WAL.
            await store._retry_purge()
        return store

    async def close(self) -> None:
        with anyio.CancelScope(shield=True):
            with suppress(StoreError):  # It may be closed already.
                await self._retry_purge()
            await self._connections.aclose()

    async def commit(self, commits: Sequence[Commit], node: int | None = None) -> list[Committed | Refusal]:
        for commit in commits:
            for part in commit.appends.values():
                for record in part.records:
                    if record.op == "erase":
                        return await self._writer.run(self._purger.delete, writes.append, commits, node)
        return await self._writer.write(writes.append, commits, node)

    async def read(
        self,
        stream: str,
        after: int = 0,
        *,
        until: int | None = None,
        limit: int = PAGE,
        types: Collection[str] | None = None,
    ) -> list[Event]:
        return await self._reader.run(reads.read, self._checksum, stream, after, until, limit, types)

    async def values(self, stream: str, type: str, after: int, until: int, limit: int) -> list[tuple[int, str]]:
        return await self._reader.run(reads.values, self._checksum, stream, type, after, until, limit)

    async def load(self, stream: str, until: int | None = None) -> tuple[StoredSnapshot | None, list[Event], int]:
        return await self._reader.read(reads.load, self._checksum, stream, until)

    async def heads(self, streams: Collection[str]) -> dict[str, int]:
        return await self._reader.read(reads.heads, streams)

    async def find(self, stream: str, marks: Collection[str]) -> list[Event]:
        return await self._reader.read(reads.find, self._checksum, stream, marks)

    async def offset_at(self, stream: str, txid: int) -> int:
        return await self._reader.read(reads.offset_at, stream, txid)

    async def streams(
        self, prefix: str = "", *, after: str = "", kind: str | None = None, limit: int = PAGE
    ) -> list[StreamInfo]:
        return await self._reader.run(reads.streams, prefix, after, kind, limit)

    async def questions(
        self, url: str | None = None, *, after: QuestionRow | None = None, limit: int = PAGE
    ) -> list[QuestionRow]:
        return await self._reader.run(reads.questions, url, after, limit) if self._version > 1 else []

    async def save_snapshot(self, stream: str, snapshot: StoredSnapshot) -> None:
        if snapshot.data and not await self._writer.write(writes.save_snapshot, stream, snapshot):
            await self._writer.run(self._purger.delete, partial(writes.save_snapshot, replace=True), stream, snapshot)

    async def prune(self, stream: str, checkpoint: StoredSnapshot) -> None:
        await self._writer.run(self._purger.delete, writes.prune, stream, checkpoint)

    async def purge(self) -> None:
        deadline = time.monotonic() + PURGE_TIMEOUT
        while self._purger.is_pending and not await self._writer.run(self._purger.attempt):
            if time.monotonic() > deadline:
                raise StoreError(
                    f"The data is deleted, but its text is still in the files of {self._path}, because another "
                    f"connection has been reading them for {PURGE_TIMEOUT:g} seconds. End that read or backup. "
                    "The text goes as soon as a running application finds no reader in its way."
                )
            await anyio.sleep(_PURGE_PAUSE)

    async def _retry_purge(self) -> None:
        if self._purger.is_pending:
            await self._writer.run(self._purger.attempt_quietly)

    async def changes(self) -> AsyncIterator[Mapping[str, int] | None]:
        # This uses the writer's connection, whose data version ignores this store's own commits.
        _, version, position = await self._writer.read(reads.changes, -1, bounded(None))
        yield None
        pause = _FAST_POLL
        while True:
            await anyio.sleep(pause)
            heads, version, position = await self._writer.read(reads.changes, version, position)
            pause = _FAST_POLL if heads else min(pause * 1.3, _SLOW_POLL)
            if heads is not None:
                yield heads

    async def join(self, process: str, kinds: Collection[str], ttl: float, again: int | None = None) -> int:
        return await self._writer.write(leases.join, process, kinds, ttl, again)

    async def heartbeat(self, node: int, ttl: float) -> list[Node]:
        nodes = await self._writer.write(leases.heartbeat, node, ttl)
        await self._retry_purge()
        return nodes

    def renew(self, node: int, ttl: float) -> None:
        if self._path != MEMORY:
            leases.renew(self._absolute_path, node, ttl)

    async def note_time(self, now: float) -> None:
        await self._writer.write(leases.note_time, now)

    async def dismiss(self, node: int) -> None:
        await self._writer.write(leases.dismiss, node)

    async def claim(self, node: int, quotas: Mapping[str, int], now: float) -> Claimed:
        # Most claims find nothing, and need not take the write lock to learn that.
        due = await self._reader.read(leases.next_free, quotas)
        if due is None or due > now:
            return Claimed([], due)
        return await self._writer.write(leases.claim, node, quotas, now)

    async def held(self, node: int) -> list[Lease]:
        return await self._reader.read(leases.held, node)

    async def rest(self, rests: Sequence[Rest]) -> None:
        await self._writer.write(leases.rest, rests)

    async def next_due(self, kinds: Collection[str]) -> float | None:
        return await self._reader.read(leases.next_due, kinds)

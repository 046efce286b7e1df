"""Transactions on protocol streams, and the look-ups and the periodic sweep that enforce their expiry."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

import anyio
from msgspec.structs import replace

from entityrt.errors import EntityRTError, StoreError
from entityrt.log.commits import Append, Commit
from entityrt.log.events import ERASURE, Record
from entityrt.log.store import all_streams
from entityrt.node import LocalNode, ViewOf
from entityrt.server.streams.records import (
    MESSAGE,
    PREFIX,
    ForkReference,
    Offset,
    StoredStream,
    StreamConfig,
    StreamStatus,
)
from entityrt.state.views import View

T = TypeVar("T")

SWEEP_INTERVAL = 300.0
"""Seconds between sweeps for expired streams."""


class StreamTransaction:
    """One attempt at a commit. The store refuses it if any stream that it has read has changed since."""

    def __init__(self, view_of: ViewOf, now: float) -> None:
        self.now = now
        self.appends: dict[str, Append] = {}
        self._view_of = view_of

    def view(self, name: str) -> View:
        stream = PREFIX + name
        view = self._view_of(stream)
        if stream in self.appends:
            return view.apply(self.appends[stream].records)
        self.appends[stream] = Append([], expected=view.offset)
        return view

    def open(self, name: str) -> StoredStream | None:
        """The stream, after removing it if it has expired."""
        stream = StoredStream.of(name, self.view(name))
        if stream and stream.has_expired(self.now):
            self.remove(stream)
            return self.open(name)
        return stream

    def create(self, name: str, config: StreamConfig, status: StreamStatus, messages: Sequence[str]) -> StoredStream:
        status = replace(status, at=self.view(name).offset + 2, used=self.now)
        append = self.appends[PREFIX + name]
        append.records += [config.record(), status.record(), *map(_note, messages)]
        stream = StoredStream(name, self.view(name), config, status)
        append.due = stream.deadline
        return stream

    def write(
        self, stream: StoredStream, status: StreamStatus, rows: Sequence[Record] = (), messages: Sequence[str] = ()
    ) -> Offset:
        """Add to a stream as it was last opened, and return its new tail."""
        records = list(rows)
        if status is not stream.status or (rows and not messages):
            status = replace(status, at=stream.view.offset + len(rows) + 1, tail=stream.tail.position)
            records.append(status.record(op="update"))
        records += map(_note, messages)
        self.appends[PREFIX + stream.name].records += records
        if not messages:
            return stream.tail
        return Offset(stream.config.generation, stream.view.offset + len(records) + stream.config.shift)

    def remove(self, stream: StoredStream) -> None:
        """Erase a stream, or hide it while forks need it."""
        if stream.view.size(ForkReference.TYPE):
            self.write(stream, replace(stream.status, deleted=True))
            return
        self.appends[PREFIX + stream.name].records.append(ERASURE)
        if stream.config.fork:
            self._release(stream.config.fork.source, stream.name)

    def _release(self, name: str, fork: str) -> None:
        """Remove a fork's reference to its source. A deleted source is erased when its last fork is."""
        source = StoredStream.of(name, self.view(name))
        if source is None:
            return
        self.write(source, source.status, [ForkReference.removal(fork)])
        source = self.open(name)
        if source and source.status.deleted and not source.view.size(ForkReference.TYPE):
            self.remove(source)


def _note(message: str) -> Record:
    return Record(MESSAGE, "", "note", message)


async def commit(node: LocalNode, name: str, decide: Callable[[StreamTransaction], T]) -> T:
    """Run `decide` in a transaction, again after each conflict, and return its result once the commit is durable.

    An error that `decide` raises is also checked against the store first, since it may rest on a stale view.
    """
    result: T | EntityRTError
    erases = False

    def plan(view_of: ViewOf) -> Commit:
        nonlocal result, erases
        transaction = StreamTransaction(view_of, node.now())
        try:
            result = decide(transaction)
        except EntityRTError as error:
            result = error
        erases = any(record is ERASURE for part in transaction.appends.values() for record in part.records)
        return Commit(transaction.appends, transaction.now)

    await node.commit(PREFIX + name, plan)
    if erases:
        await node.store.purge()
    if isinstance(result, EntityRTError):
        raise result
    return result


async def look_up(node: LocalNode, name: str, *, renew: bool = False) -> StoredStream | None:
    """The stream as it is now, or None if it does not exist or has expired. `renew` restarts its TTL."""

    def expire_or_renew(transaction: StreamTransaction) -> StoredStream | None:
        if (stream := transaction.open(name)) and renew and not stream.status.deleted:
            transaction.write(stream, stream.renewed(transaction.now))
        return stream

    stream = StoredStream.of(name, await node.view(PREFIX + name))
    now = node.now()
    if stream and (stream.has_expired(now) or (renew and stream.renewed(now) is not stream.status)):
        return await commit(node, name, expire_or_renew)
    return stream


async def sweep(node: LocalNode) -> None:
    """Erase expired streams. A stream's `due` is only its first deadline, so `look_up` checks for renewals."""
    async for info in all_streams(node.store, PREFIX):
        if info.due is not None and info.due <= node.now():
            await look_up(node, info.name.removeprefix(PREFIX))


async def keep_sweeping(node: LocalNode) -> None:
    while True:
        with suppress(StoreError):  # No request sees an expired stream, so erasing it can wait for the next sweep.
            await sweep(node)
        await anyio.sleep(SWEEP_INTERVAL)

"""Copying a whole store into an empty one, as when an application moves from SQLite to PostgreSQL."""

import os
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass
from hashlib import blake2b
from typing import Literal

import anyio

from entityrt.history.errors import CopyFailed
from entityrt.log.archive import Header, StreamPage
from entityrt.log.backends import opened
from entityrt.log.locations import describe
from entityrt.log.store import Store, dump

Stage = Literal["copying", "verifying"]
OnProgress = Callable[[Stage, int, int], None]
"""Hears how many events a stage has done, and of how many."""

_LONGEST_LEASE = 10.0
"""Seconds to wait for the lease of a process that was killed to run out."""


@dataclass(frozen=True, slots=True)
class StoreCopy:
    """What was copied, and found to be the same in both stores."""

    streams: int
    events: int


async def copy_store(
    source: str | os.PathLike[str], target: str | os.PathLike[str], *, progress: OnProgress | None = None
) -> StoreCopy:
    """Copy every stream, all or none, then read both stores again and compare them.

    Pending messages, parked wakes and timers are events, so they go on in the target. The source is
    only read. No application may be running on it, or the two would part ways.
    """
    async with AsyncExitStack() as stores:
        original = await stores.enter_async_context(opened(source, read_only=True))
        await _require_stopped(original, describe(source))
        copy = await stores.enter_async_context(opened(target))
        if await copy.archive.names(limit=1):
            raise CopyFailed(
                f"{describe(target)} is not empty: an application has run on it, or it was copied into. "
                "Nothing was written. Choose a new store."
            )
        copying = _Copying(original, copy, await original.archive.last_txid(), progress or (lambda *_: None))
        return await copying.run(describe(source), describe(target))


async def _require_stopped(store: Store, shown: str) -> None:
    """A process that was killed is still a member for a few seconds. One that runs shows itself by beating."""
    first = until = await store.archive.in_use_until()
    with anyio.move_on_after(_LONGEST_LEASE):
        while until is not None and until == first:
            await anyio.sleep(0.05)
            until = await store.archive.in_use_until()
    if until is not None:
        raise CopyFailed(f"An application is running on {shown}. Nothing was written. Stop it first.")


@dataclass(frozen=True, slots=True)
class _Copying:
    original: Store
    copy: Store
    last_txid: int
    progress: OnProgress

    async def run(self, source: str, target: str) -> StoreCopy:
        # Offsets stand in for events here, which spares a pass. Pruned ones count as done at once.
        total = sum([head async for _, head in _heads(self.original)])
        await self.copy.archive.restore(self._parts(total, source))
        streams = events = done = 0
        async for stream, head in _heads(self.original):
            digest, count = await _digest(self.original, stream, head)
            if (digest, count) != await _digest(self.copy, stream, None):
                raise CopyFailed(
                    f"{stream} in {target} differs from the original. Do not use that copy: "
                    "make sure that nothing is running on either store, and copy again into a new one."
                )
            await self._bring_snapshots(stream)
            streams, events, done = streams + 1, events + count, done + head
            self.progress("verifying", done, total)
        return StoreCopy(streams, events)

    async def _parts(self, total: int, source: str) -> AsyncIterator[Header | StreamPage]:
        done = 0
        async for stream, head in _heads(self.original):
            async for part in dump(self.original, stream, head):
                yield part
                self.progress("copying", done + (part.events[-1].offset if isinstance(part, StreamPage) else 0), total)
            done += head
        if await self.original.archive.last_txid() != self.last_txid:
            raise CopyFailed(f"{source} changed while it was copied. Nothing was written. Stop the application first.")

    async def _bring_snapshots(self, stream: str) -> None:
        """They are only caches, but without them each entity's first wake would read its whole history."""
        for offset in await self.original.archive.snapshots(stream):
            snapshot, _, _ = await self.original.load(stream, offset)
            if snapshot:
                await self.copy.save_snapshot(stream, snapshot)


async def _heads(store: Store) -> AsyncIterator[tuple[str, int]]:
    after = ""
    while names := await store.archive.names(after):
        for stream_and_head in (await store.heads(names)).items():
            yield stream_and_head
        after = names[-1]


async def _digest(store: Store, stream: str, until: int | None) -> tuple[bytes, int]:
    """A hash of all that a stream holds, however the store cuts it into pages, and its number of events."""
    digest, count = blake2b(), 0
    async for part in dump(store, stream, until):
        if isinstance(part, Header):
            digest.update(repr(part).encode())
        else:
            facts = [(event, part.marks.get(event.offset)) for event in part.events]
            digest.update("".join(map(repr, facts)).encode())
            count += len(facts)
    return digest.digest(), count

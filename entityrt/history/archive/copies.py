"""Copies streams out of a store.

A fork or an export copies one entity's tree at a consistent cut (`cut_at`, `parts_of`). `copy_store`
copies a whole store into an empty one, as when an application moves from SQLite to PostgreSQL.
"""

import os
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any, Literal

import anyio

from entityrt.entities.model.catalog import CATALOG, PublishedType
from entityrt.entities.model.decoding import decode
from entityrt.entities.model.journal import OWN, Entry
from entityrt.entities.model.records import EntityCreated
from entityrt.entities.model.urls import is_url, type_of
from entityrt.errors import DamagedStore, HistoryGone
from entityrt.history.archive.checks import header_for
from entityrt.history.errors import CopyFailed
from entityrt.history.lookup import urls_below
from entityrt.history.reader import view_at
from entityrt.log.archive import Header, StreamPage
from entityrt.log.backends import opened
from entityrt.log.commits import Append, Commit
from entityrt.log.locations import describe
from entityrt.log.store import Store, dump, pages
from entityrt.state.schemas import DB

Stage = Literal["copying", "verifying"]
CopyProgress = Callable[[Stage, int, int], None]
"""Called with the stage, the number of events that it has done, and the total."""

_LEASE_WAIT_SECONDS = 10.0
"""How long to wait for the lease of a killed process to expire."""


@dataclass(frozen=True, slots=True)
class Copied:
    """The contents of a fork, an export or an import."""

    url: str
    streams: dict[str, int]
    """The offset of each stream's last event."""
    events: int


@dataclass(frozen=True, slots=True)
class ConsistentCut:
    """A set of streams as they were just after one commit, so that no event is included without its causes."""

    url: str
    heads: dict[str, int]
    events: int
    types: dict[str, PublishedType]

    @property
    def copied(self) -> Copied:
        return Copied(self.url, self.heads, self.events)


async def cut_at(store: Store, url: str, txid: int) -> ConsistentCut:
    """Find where an entity's tree, and each stream that the tree uses, stood just after the commit `txid`."""
    heads, events = {}, 0
    for stream in await _streams_used(store, url):
        header, head = await store.archive.header(stream), await store.offset_at(stream, txid)
        if header.base and head <= header.start:
            raise HistoryGone(f"{url} uses {stream}, whose history was pruned beyond that point. Choose a later point.")
        if head > header.origin:
            heads[stream] = head
            events += head - header.start
    published = PublishedType.all(await view_at(store, CATALOG))
    kinds = {type_of(stream) for stream in heads if is_url(stream)}
    return ConsistentCut(url, heads, events, {name: type for name, type in published.items() if name in kinds})


async def parts_of(store: Store, cut: ConsistentCut) -> AsyncIterator[Header | StreamPage]:
    """Read a cut's streams in the form that `Archive.restore` takes. Raises `HistoryGone` at a gap."""
    for stream, head in cut.heads.items():
        offset = 0
        async for part in dump(store, stream, head):
            if isinstance(part, Header):
                offset = part.start
                yield await _header_at(store, part, head)
            elif part.events[-1].offset == offset + len(part.events):
                offset += len(part.events)
                yield part
            else:
                break
        if offset != head:
            raise HistoryGone(
                f"{stream} has no event at or soon after offset {offset + 1}. "
                "If it was not pruned or deleted just now, run `entityrt check`."
            )


async def publish_types(store: Store, types: Mapping[str, PublishedType], now: float) -> None:
    """Add the entity types that the store lacks, so that their state can be read without the application."""
    view = await view_at(store, CATALOG)
    if records := [type.record(name) for name, type in types.items() if not PublishedType.get(view, name)]:
        await store.commit([Commit({CATALOG: Append(records)}, now)])


async def _header_at(store: Store, header: Header, head: int) -> Header:
    """Return the header as it was at offset `head`. A stream that has grown since may now wait for other things."""
    stream = header.stream
    if not is_url(stream) or (await store.heads([stream]))[stream] == head:
        return header
    view = await view_at(store, stream, head)
    return header_for(stream, view)._replace(base=header.base, origin=header.origin)


async def _streams_used(store: Store, url: str) -> list[str]:
    """List the entity and, transitively, every descendant and every stream that one of them reads."""
    found, seen = [url], {url}
    for stream in found:
        if is_url(stream):
            new = await _used_directly(store, stream) - seen
            found += sorted(new)
            seen |= new
    return found


async def _used_directly(store: Store, url: str) -> set[str]:
    used = set(await urls_below(store, url))
    used.update((await store.archive.header(url)).watches)
    async for page in pages(store, url, types=[Entry.TYPE, EntityCreated.TYPE]):
        for event in page:
            if event.type == EntityCreated.TYPE:
                used.update(_dbs_in_args(event.value))
            elif event.data and '"reads"' in event.data and (entry := decode(event, Entry)):
                used.update(name for read in entry.looks for name in read.reads)
    return used - {OWN}


def _dbs_in_args(args: Any) -> Iterator[str]:
    """Find the db references in spawn arguments, which cover an entity that has not woken and read them yet."""
    if isinstance(args, dict) and args.keys() == {"id", "schema"} and isinstance(args["id"], str):
        yield DB + args["id"]
    elif isinstance(args, dict | list):
        for part in args.values() if isinstance(args, dict) else args:
            yield from _dbs_in_args(part)


@dataclass(frozen=True, slots=True)
class StoreCopy:
    """The number of streams and events that were copied and verified."""

    streams: int
    events: int


async def copy_store(
    source: str | os.PathLike[str], target: str | os.PathLike[str], *, progress: CopyProgress | None = None
) -> StoreCopy:
    """Copy every stream atomically, then read both stores again and compare them.

    Pending messages, parked wakes and timers are events, so they continue in the target. The source is
    only read. No application may be running on the source, or the two stores would diverge.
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
        copier = _StoreCopier(original, copy, await original.archive.last_txid(), progress or (lambda *_: None))
        return await copier.run(describe(source), describe(target))


async def _require_stopped(store: Store, label: str) -> None:
    """Raise if a node is running on the store.

    A killed process keeps its lease for a few seconds, so this waits to see whether the lease is renewed.
    """
    first = until = await store.archive.in_use_until()
    with anyio.move_on_after(_LEASE_WAIT_SECONDS):
        while until is not None and until == first:
            await anyio.sleep(0.05)
            until = await store.archive.in_use_until()
    if until is not None:
        raise CopyFailed(f"An application is running on {label}. Nothing was written. Stop it first.")


@dataclass(frozen=True, slots=True)
class _StoreCopier:
    original: Store
    copy: Store
    last_txid: int
    progress: CopyProgress

    async def run(self, source: str, target: str) -> StoreCopy:
        # Summing the heads avoids a pass to count the events. Pruned events count as done at once.
        total = sum([head async for _, head in _heads(self.original)])
        await self.copy.archive.restore(self._parts(total, source))
        streams = events = done = 0
        async for stream, head in _heads(self.original):
            digest, count = await _digest(self.original, stream, head)
            try:
                is_same = (digest, count) == await _digest(self.copy, stream, None)
            except DamagedStore:
                is_same = False
            if not is_same:
                raise CopyFailed(
                    f"{stream} in {target} differs from the original. Do not use that copy: "
                    "make sure that nothing is running on either store, and copy again into a new one."
                )
            await self._copy_snapshots(stream)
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

    async def _copy_snapshots(self, stream: str) -> None:
        """Snapshots are only caches, but without them each entity's first wake would read its whole history."""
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
    """Return a hash of a stream's contents that does not depend on page sizes, and the number of its events."""
    digest, count = blake2b(), 0
    async for part in dump(store, stream, until):
        if isinstance(part, Header):
            digest.update(repr(part).encode())
        else:
            marked = [(event, part.marks.get(event.offset)) for event in part.events]
            digest.update("".join(map(repr, marked)).encode())
            count += len(marked)
    return digest.digest(), count

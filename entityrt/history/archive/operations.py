"""The archive's entry points: `StoreArchive`, and the functions that open one.

None of these operations needs the application's code.
"""

import os
import tempfile
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager
from pathlib import Path
from typing import TextIO

from anyio.lowlevel import checkpoint

from entityrt.clock import Clock, Duration, SystemClock, seconds
from entityrt.entities.model import format_1_questions, urls
from entityrt.entities.model.catalog import PublishedType
from entityrt.errors import OffsetOutOfRange
from entityrt.history.archive import checks, retention
from entityrt.history.archive.checks import CheckProgress, CheckReport, make_caches
from entityrt.history.archive.copies import ConsistentCut, Copied, cut_at, parts_of, publish_types
from entityrt.history.archive.exports import ExportReader, write_lines
from entityrt.history.archive.files import Readable, new_file
from entityrt.history.archive.retention import Pruned, RetentionPolicy
from entityrt.history.lookup import Point, find_entity, first_offset, offset_of
from entityrt.history.schemas import Schemas
from entityrt.log.backends import opened
from entityrt.log.locations import is_url
from entityrt.log.store import Store

Location = str | os.PathLike[str]


class StoreArchive:
    """Forks, exports, imports, checks, prunes and backs up one store, even while an application runs on it.

    Only `import_`, `prune` and `check(rebuild=True)` write to the store. A store reports a write only to
    other processes, so a runtime that shares this `Store` object passes `announce` to be told as well.
    """

    def __init__(
        self, store: Store, clock: Clock | None = None, announce: Callable[[], Awaitable[None]] = checkpoint
    ) -> None:
        self._store = store
        self._clock = clock or SystemClock()
        self._announce = announce

    async def fork(self, url: str, *, at: Point | None = None, into: Location) -> Copied:
        """Copy an entity, its descendants and the streams that they use into a new store, as they were at a point.

        `at` is one of the entity's offsets, or a time. It is rounded up to the end of its commit, because
        commits are atomic.
        """
        cut = await self._cut(url, at)
        async with _new_store(into) as store:
            await store.archive.restore(parts_of(self._store, cut))
            await self._finish_restore(store, cut.heads, cut.types)
        return cut.copied

    async def export(self, url: str, file: Location | TextIO) -> Copied:
        """Write an entity's tree, with all that replaying it needs, as JSON Lines. Memory use is bounded."""
        cut = await self._cut(url, None)
        lines = write_lines(cut, parts_of(self._store, cut))
        if isinstance(file, str | os.PathLike):
            with new_file(file, replace=True) as partial, partial.open("w", encoding="utf-8", newline="") as text:
                await _write(lines, text)
        else:
            await _write(lines, file)
        return cut.copied

    async def import_(self, file: Readable) -> Copied:
        """Load an export into the store. On any error, nothing is imported."""
        reader = ExportReader(file)
        await self._store.archive.restore(reader.parts())
        await self._finish_restore(self._store, reader.copied.streams, reader.types)
        await self._announce()
        return reader.copied

    async def check(self, *, rebuild: bool = False, progress: CheckProgress | None = None) -> CheckReport:
        """Verify the log, and check every cache against the log. With `rebuild`, also rebuild the caches."""
        report = await (checks.rebuild if rebuild else checks.check)(self._store, progress)
        await self._announce()
        return report

    async def prune(
        self,
        older_than: Duration | None = None,
        *,
        finished: Duration | None = None,
        type: str | None = None,
        dbs: bool = False,
        dry_run: bool = False,
    ) -> Pruned:
        """Remove the events that are `older_than` an age. Current state is kept, as is all that unfinished work needs.

        With `finished`, also erase each entity tree that has been idle for that long, and with `dbs`, the dbs
        that the tree created. `type` limits both to entities of one type. With neither age, nothing is removed.
        """
        if type is not None:
            (await Schemas(self._store).load()).catalog.require(type)
        policy = RetentionPolicy(_age(older_than, "older_than"), _age(finished, "finished"), type, dbs, dry_run)
        pruned = await retention.prune(self._store, policy, self._clock.now())
        await self._announce()
        return pruned

    async def backup(self, path: Location) -> None:
        """Write a consistent copy of the whole store to a new SQLite file."""
        with new_file(path) as partial:
            await self._store.archive.backup(str(partial))

    async def _cut(self, url: str, at: Point | None) -> ConsistentCut:
        store = self._store
        info = await find_entity(store, url)
        if at is None:
            return await cut_at(store, info.name, await store.archive.last_txid())
        offset, first = await offset_of(store, info, at), first_offset(info) + 1
        if offset < first:
            raise OffsetOutOfRange(f"{info.name} has no event at {at}. Its offsets run from {first} to {info.head}.")
        (event,) = await store.read(info.name, offset - 1, limit=1)
        return await cut_at(store, info.name, event.txid)

    async def _finish_restore(self, store: Store, heads: Mapping[str, int], types: Mapping[str, PublishedType]) -> None:
        """Publish the entity types of restored streams, and build their caches."""
        await publish_types(store, types, self._clock.now())
        for stream, head in heads.items():
            await make_caches(store, stream, head)
        await format_1_questions.add_missing(store, filter(urls.is_url, heads), self._clock.now())


@asynccontextmanager
async def open_archive(location: Location, *, read_only: bool = True) -> AsyncIterator[StoreArchive]:
    """Open a store's archive without an application. A new store's file appears only if the block succeeds."""
    is_new = not read_only and not os.path.exists(location)
    async with _new_store(location) if is_new else opened(location, read_only=read_only) as store:
        yield StoreArchive(store)


@asynccontextmanager
async def open_export(file: Readable) -> AsyncIterator[Store]:
    """Load an export into a temporary store, which is deleted when the block ends."""
    with tempfile.TemporaryDirectory(prefix="entityrt-") as folder:
        async with opened(Path(folder, "export.db")) as store:
            await StoreArchive(store).import_(file)
            yield store


@asynccontextmanager
async def _new_store(location: Location) -> AsyncIterator[Store]:
    if is_url(location) or location == ":memory:":
        async with opened(location) as store:
            yield store
    else:
        with new_file(location) as partial:
            async with opened(partial) as store:
                yield store


def _age(age: Duration | None, name: str) -> float | None:
    return None if age is None else seconds(age, name)


async def _write(pieces: AsyncIterable[str], file: TextIO) -> None:
    async for piece in pieces:
        file.write(piece)

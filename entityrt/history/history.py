"""`History`: all that can be asked of a store's past."""

from collections.abc import AsyncIterator, Callable, Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from entityrt.entities.model.loading import stream_info
from entityrt.entities.model.options import require_count
from entityrt.entities.model.registry import Registry
from entityrt.entities.model.urls import canonical, is_url, parent_of, type_of
from entityrt.errors import UnknownType
from entityrt.history.causes import Causes
from entityrt.history.events import annotate, read_events, tree_streams
from entityrt.history.listing import EntityFilter, EntityInfo, EntityLister, EntityPage, EntityStatus, gather_in_batches
from entityrt.history.lookup import Point, find, find_entity, not_found, offset_before, offset_of, subtree
from entityrt.history.reader import LogReader
from entityrt.history.replay.reports import ReplayReport
from entityrt.history.results import (
    FailedRun,
    State,
    StateDiff,
    StreamEvent,
    TimelineEvent,
    TypeInfo,
    WakeInfo,
    Why,
)
from entityrt.history.runs import failed_runs
from entityrt.history.schemas import Schemas
from entityrt.history.states import diff_between, state_at, why
from entityrt.history.wakes import describe_wake, find_wake, traces
from entityrt.log.store import Store, all_streams
from entityrt.state.views import View

if TYPE_CHECKING:
    from entityrt.history.replay.replayer import Replayer


class History:
    """It only reads, and works beside a running application. Get one from `Runtime.history` or `open_history`.

    A source is an entity's URL, "db:ID" or `db(...)`. A point is an offset or a time, which is in UTC
    unless it says otherwise. Only replay needs the registry.
    """

    def __init__(
        self, store: Store, registry: Registry | None = None, settings: Mapping[str, Any] | None = None
    ) -> None:
        self._store = store
        self._registry = registry
        self._code = registry.types if registry else {}
        self._settings = settings or {}

    # What there is

    async def types(self) -> list[TypeInfo]:
        """The entity types of the registry, and of every application that has run on the store."""
        return (await self._schemas()).entity_types()

    async def entities(
        self,
        *,
        type: str | None = None,
        status: EntityStatus | None = None,
        parent: str | None = None,
        under: str | None = None,
        roots: bool = False,
        tags: Sequence[str] = (),
        after: str | None = None,
        limit: int = 100,
        tokens: bool = False,
    ) -> EntityPage:
        """A page of entities: `parent`'s own children, or `under` and all below it, or with `roots`, the top level.

        A tag is "name" or "name=value". With `tokens`, each has the total of its tree.
        """
        require_count(limit, "limit")
        selection = EntityFilter(type, status, parent, under, roots, tags)
        return await EntityLister(self._store).page(selection, after or "", limit, tokens=tokens)

    async def entity(self, url: str, *, tokens: bool = False) -> EntityInfo:
        census = EntityLister(self._store)
        found = await census.describe([await find_entity(self._store, url)])
        if not found:
            raise await not_found(self._store, canonical(url))
        return (await census.with_tokens(found) if tokens else found)[0]

    async def describe(self, urls: Iterable[str]) -> list[EntityInfo]:
        """Those of these entities that exist."""
        infos = await gather_in_batches([canonical(url) for url in urls], lambda url: stream_info(self._store, url))
        return await EntityLister(self._store).describe([info for info in infos if info])

    async def tree(self, url: str) -> list[str]:
        """The entity, all below it, and the dbs that they have opened."""
        return await tree_streams(self._store, await find_entity(self._store, url))

    # What happened

    async def state(self, source: object, at: Point | None = None) -> State:
        """Rows as they are stored: now, or just after a point."""
        info = await find(self._store, source)
        return await state_at(self._store, await self._schemas(), info, await offset_of(self._store, info, at))

    async def diff(self, source: object, start: Point, end: Point | None = None) -> StateDiff:
        """The rows that differ between two points. `end` is now, unless given."""
        info = await find(self._store, source)
        offsets = [await offset_of(self._store, info, point) for point in (start, end)]
        return await diff_between(self._store, await self._schemas(), info, *offsets)

    async def events(
        self,
        source: object,
        *,
        start: Point | None = None,
        types: Collection[str] = (),
        tree: bool = False,
        follow: bool = False,
    ) -> AsyncIterator[StreamEvent]:
        """Events from a point on. With `tree`, also those of all below the entity and of their dbs, in causal order.

        `types` are event types, or names of collections. With `follow`, it waits for more, for ever.
        """
        info = await find(self._store, source)
        after = await offset_before(self._store, info, start)
        tree = tree and is_url(info.name)
        wanted = await self._event_types(info.name, types, tree=tree) if types else None
        async for logged in read_events(self._store, info.name, after, wanted, tree=tree, follow=follow):
            yield logged

    async def timeline(
        self,
        source: object,
        *,
        start: Point | None = None,
        types: Collection[str] = (),
        tree: bool = False,
        follow: bool = False,
    ) -> AsyncIterator[TimelineEvent]:
        """Like `events`, each with the wake that wrote it and the cause of that wake."""
        events = self.events(source, start=start, types=types, tree=tree, follow=follow)
        async for moment in annotate(self._store, await self._schemas(), events):
            yield moment

    async def wakes(self, url: str, *, start: Point | None = None) -> AsyncIterator[WakeInfo]:
        """An entity's wakes in order, each with its cause, steps and writes."""
        info = await find_entity(self._store, url)
        past, causes = LogReader(self._store), Causes(self._store)
        after = await offset_before(self._store, info, start)
        async for trace in traces(self._store, info.name, after, info.head):
            if trace.is_whole or start is None:
                yield await describe_wake(past, causes, trace)

    async def wake(self, url: str, wake: int | str, *, near: int | None = None) -> WakeInfo:
        """One wake, by its number or the start of its id. `near`, its first offset, spares the search for an id."""
        trace = await find_wake(self._store, await find_entity(self._store, url), wake, (near or 1) - 1)
        return await describe_wake(LogReader(self._store), Causes(self._store), trace)

    async def why(self, source: object, collection: str, key: object, *, limit: int = 100) -> Why:
        """The last writes to a row, each with the chain of wakes behind it, back to the outside message."""
        require_count(limit, "limit")
        info = await find(self._store, source)
        return await why(self._store, await self._schemas(), info, collection, str(key), limit)

    async def failures(self, url: str | None = None, *, type: str | None = None, limit: int = 100) -> list[FailedRun]:
        """Runs that failed for good, newest first: in the whole store, or in an entity and all below it."""
        require_count(limit, "limit")
        root = (await find_entity(self._store, url)).name if url else None
        return await failed_runs(self._store, root, type, limit)

    # What today's code would do

    async def replay(
        self, url: str, *, wake: int | str | None = None, tree: bool = False, pdb: bool = False
    ) -> ReplayReport:
        """Run an entity's recorded wakes with today's code, and compare. Nothing is written, and no step is run.

        `wake` picks one, by its number (from the end, if negative) or the start of its id. `tree` adds
        all entities below. `pdb` stops at the handler's first line, and where it raises.
        """
        info = await find_entity(self._store, url)
        self._require_code(type_of(info.name))
        replayer = await self._replayer(pdb=pdb)
        if wake is not None:
            return await replayer.wake(info, await find_wake(self._store, info, wake))
        return await replayer.entities(await subtree(self._store, info) if tree else [info], keep=True)

    async def replay_all(
        self, *, type: str | None = None, progress: Callable[[int, int], None] | None = None
    ) -> ReplayReport:
        """Replay every recorded wake, or those of one type. `progress` hears how many events are done, of how many."""
        if type is not None:
            self._require_code(type)
        infos = [info async for info in all_streams(self._store, "/", kind=type)]
        # With the wrong application nothing would be replayed, and so nothing would differ.
        roots = [type_of(info.name) for info in infos if not parent_of(info.name)]
        if roots and self._code.keys().isdisjoint(roots):
            self._require_code(roots[0])
        return await (await self._replayer()).entities(infos, keep=False, progress=progress)

    async def _event_types(self, source: str, names: Collection[str], *, tree: bool) -> set[str]:
        """Each name as it stands, and the event type of any collection of that name."""
        names = {names} if isinstance(names, str) else set(names)
        schemas, types = await self._schemas(), set(names)
        for stream in await self.tree(source) if tree else [source]:
            types.update(type for name, type in (await schemas.types(stream, View())).items() if name in names)
        return types

    def _require_code(self, type: str) -> None:
        if type not in self._code:
            raise UnknownType(
                f"Replay needs the code of the entity type {type!r}, and the application has only: "
                f"{', '.join(sorted(self._code)) or 'none'}. Give the registry that defines it (--app)."
            )

    async def _replayer(self, *, pdb: bool = False) -> "Replayer":
        from entityrt.history.replay.replayer import Replayer  # Every `Runtime` would pay for this import.

        return Replayer(self._store, await self._schemas(), self._settings, pdb=pdb)

    async def _schemas(self) -> Schemas:
        return await Schemas(self._store, self._registry).load()

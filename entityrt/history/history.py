"""`History`, the public entry point for queries over a store's past."""

from collections.abc import AsyncIterator, Callable, Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

from entityrt.clock import Clock, SystemClock
from entityrt.entities.model.loading import stream_info
from entityrt.entities.model.options import require_count
from entityrt.entities.model.registry import Registry
from entityrt.entities.model.urls import canonical, is_url, parent_of, type_of
from entityrt.errors import InvalidValue, UnknownType
from entityrt.history.affected.reports import Affected
from entityrt.history.causes import Causes
from entityrt.history.events import annotate, read_events, tree_streams
from entityrt.history.listing import EntityFilter, EntityInfo, EntityLister, EntityPage, EntityStatus, gather_in_batches
from entityrt.history.lookup import Point, find, find_entity, not_found, offset_before, offset_of, subtree
from entityrt.history.questions import Question, list_questions
from entityrt.history.reader import LogReader, view_at
from entityrt.history.replay.options import Backtest, BacktestOptions, Since, time_since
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
from entityrt.history.selections import RowSelection
from entityrt.history.states import diff_between, last_write, state_at, why
from entityrt.history.wakes import describe_wake, find_wake, traces
from entityrt.log.store import Store, all_streams
from entityrt.state.tables import key_text
from entityrt.state.views import View

if TYPE_CHECKING:
    from entityrt.history.replay.code_check import CodeReport
    from entityrt.history.replay.replayer import Replayer


class History:
    """Answers questions about a store's past. It only reads, so it is safe to use while an application runs.

    Get one from `Runtime.history` or `open_history`. A source is an entity's URL, "db:ID" or `db(...)`.
    A point is an offset or a time, and a time without a zone is in UTC.
    Replay needs the registry, and `affected` is more exact with it.
    """

    def __init__(
        self,
        store: Store,
        registry: Registry | None = None,
        settings: Mapping[str, Any] | None = None,
        *,
        clock: Clock | None = None,
    ) -> None:
        self._store = store
        self._clock = clock or SystemClock()
        self._registry = registry
        self._types = registry.types if registry else {}
        self._settings = settings or {}

    # Entities and their types

    async def types(self) -> list[TypeInfo]:
        """List the entity types of the registry, and of every application that has run on the store."""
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
        """List one page of entities. Pass the page's `next` as `after` to get the following page.

        `parent` selects an entity's children, `under` an entity and its descendants, and `roots` the top level.
        A tag is "name" or "name=value". With `tokens`, each entity has the token total of its tree.
        """
        require_count(limit, "limit")
        wanted = EntityFilter(type, status, parent, under, roots, tags)
        return await EntityLister(self._store).page(wanted, after or "", limit, tokens=tokens)

    async def entity(self, url: str, *, tokens: bool = False) -> EntityInfo:
        """Describe one entity. Raises `EntityNotFound`."""
        lister = EntityLister(self._store)
        found = await lister.describe([await find_entity(self._store, url)])
        if not found:
            raise await not_found(self._store, canonical(url))
        return (await lister.with_tokens(found) if tokens else found)[0]

    async def describe(self, urls: Iterable[str]) -> list[EntityInfo]:
        """Describe several entities, leaving out those that do not exist."""
        infos = await gather_in_batches([canonical(url) for url in urls], lambda url: stream_info(self._store, url))
        return await EntityLister(self._store).describe([info for info in infos if info])

    async def tree(self, url: str) -> list[str]:
        """List the streams of an entity, its descendants, and the dbs that they have opened."""
        return await tree_streams(self._store, await find_entity(self._store, url))

    async def questions(self, url: str | None = None) -> list[Question]:
        """List the open questions of the store, or of an entity and its descendants, oldest first."""
        return await list_questions(self._store, None if url is None else canonical(url), self._clock.now())

    # State, events and causes

    async def state(
        self,
        source: object,
        at: Point | None = None,
        *,
        collection: str | None = None,
        where: Mapping[str, Any] | Sequence[str] | None = None,
        order_by: str | Sequence[str] | None = None,
        limit: int | None = None,
        after: str | None = None,
    ) -> State:
        """Return the source's rows as JSON values, either now or just after a point.

        `where`, `order_by` and `limit` are as for `find`, and leave out the collections that lack their fields.
        `where` may also be conditions as text, such as "score>=3". `after` is a key from the last result's `next`.
        """
        if limit is not None:
            require_count(limit, "limit")
        info = await find(self._store, source)
        view = await view_at(self._store, info.name, await offset_of(self._store, info, at))
        selection = RowSelection(where, order_by, limit, after)
        return await state_at(self._store, await self._schemas(), info, view, collection, selection)

    async def diff(self, source: object, start: Point, end: Point | None = None) -> StateDiff:
        """Return the rows that differ between two points. `end` defaults to now."""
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
        """Yield the source's events from a point on. `tree` adds its descendants' and their dbs', in causal order.

        `types` holds event types or collection names. With `follow`, the iterator waits for new events for ever.
        """
        info = await find(self._store, source)
        after = await offset_before(self._store, info, start)
        tree = tree and is_url(info.name)
        wanted = await self._event_types(info.name, types, tree=tree) if types else None
        async for item in read_events(self._store, info.name, after, wanted, tree=tree, follow=follow):
            yield item

    async def timeline(
        self,
        source: object,
        *,
        start: Point | None = None,
        types: Collection[str] = (),
        tree: bool = False,
        follow: bool = False,
    ) -> AsyncIterator[TimelineEvent]:
        """Yield what `events` does, adding the wake that wrote each event and what triggered that wake."""
        events = self.events(source, start=start, types=types, tree=tree, follow=follow)
        async for item in annotate(self._store, await self._schemas(), events):
            yield item

    async def wakes(self, url: str, *, start: Point | None = None) -> AsyncIterator[WakeInfo]:
        """Yield an entity's wakes in order, each with its trigger, steps and writes."""
        info = await find_entity(self._store, url)
        reader, causes = LogReader(self._store), Causes(self._store)
        after = await offset_before(self._store, info, start)
        async for trace in traces(self._store, info.name, after, info.head):
            if trace.is_whole or start is None:
                yield await describe_wake(reader, causes, trace)

    async def wake(self, url: str, wake: int | str, *, near: int | None = None) -> WakeInfo:
        """Describe one wake, given its number or a prefix of its id.

        `near` is the wake's first offset, if known. The search for an id then starts there.
        """
        trace = await find_wake(self._store, await find_entity(self._store, url), wake, (near or 1) - 1)
        return await describe_wake(LogReader(self._store), Causes(self._store), trace)

    async def why(self, source: object, collection: str, key: object, *, limit: int = 100) -> Why:
        """Return the last writes to a row, each with the chain of wakes that led to it from an outside message."""
        require_count(limit, "limit")
        info = await find(self._store, source)
        return await why(self._store, await self._schemas(), info, collection, str(key), limit)

    async def affected(self, source: object, collection: str, key: object, *, at: Point | None = None) -> Affected:
        """Return the wakes that read one write to a row, and all that those influenced in turn.

        The write is the last at or before `at`, and by default the row's last. Wakes are replayed to find which rows
        they read. Where that cannot tell, a wake is included and marked as `possible`.
        """
        from entityrt.history.affected.tracing import ForwardTrace  # Lazy, as replay is.

        info, schemas = await find(self._store, source), await self._schemas()
        until = await offset_of(self._store, info, at)
        write, before = await last_write(self._store, schemas, info, collection, key_text(key), until)
        return await ForwardTrace(self._store, schemas, self._settings).run(info.name, write, before)

    async def failures(self, url: str | None = None, *, type: str | None = None, limit: int = 100) -> list[FailedRun]:
        """List the runs that failed permanently, newest first, in the whole store or in the tree of `url`."""
        require_count(limit, "limit")
        root = (await find_entity(self._store, url)).name if url else None
        return await failed_runs(self._store, root, type, limit)

    # Replay

    async def replay(
        self,
        url: str,
        *,
        wake: int | str | None = None,
        tree: bool = False,
        pdb: bool = False,
        inputs: bool = True,
        since: Since | None = None,
        limit: int | None = None,
        progress: Callable[[int, int], None] | None = None,
        **backtest: Unpack[BacktestOptions],
    ) -> ReplayReport:
        """Run an entity's recorded wakes with the current code, and compare. Nothing is written.

        `wake` picks one wake, by its number (from the end, if negative) or a prefix of its id. `tree` adds
        the entity's descendants. `pdb` stops at the handler's first line, and where the handler raises.
        With `inputs=False`, a step that is given other arguments is no difference. `since` is a time or an age,
        and `limit` takes only so many of the latest wakes.

        No step is run, except those whose names match a pattern in `rerun`. That makes the replay a backtest,
        which also takes `model`, `instructions`, `concurrency` and `announce`.
        """
        info = await find_entity(self._store, url)
        self._require_code(type_of(info.name))
        replayer = await self._replayer(backtest, pdb=pdb, inputs=inputs)
        if wake is not None:
            return await replayer.wake(info, await find_wake(self._store, info, wake))
        infos = await subtree(self._store, info) if tree else [info]
        return await replayer.entities(
            infos, keep=True, progress=progress, **_selection(since, limit, self._clock.now())
        )

    async def replay_all(
        self,
        *,
        type: str | None = None,
        progress: Callable[[int, int], None] | None = None,
        inputs: bool = True,
        since: Since | None = None,
        limit: int | None = None,
        **backtest: Unpack[BacktestOptions],
    ) -> ReplayReport:
        """Replay every recorded wake, or those of one type. A backtest takes only those that recorded a named step.

        `progress` is called with the amount done and the total. The other options are those of `replay`.
        """
        if type is not None:
            self._require_code(type)
        infos = [info async for info in all_streams(self._store, "/", kind=type)]
        # With the wrong application no wake would be replayed, and the report would wrongly say that all match.
        roots = [type_of(info.name) for info in infos if not parent_of(info.name)]
        if roots and self._types.keys().isdisjoint(roots):
            self._require_code(roots[0])
        replayer = await self._replayer(backtest, inputs=inputs)
        return await replayer.entities(
            infos, keep=False, progress=progress, **_selection(since, limit, self._clock.now())
        )

    async def check_code(self, *, progress: Callable[[int, int | None], None] | None = None) -> "CodeReport":
        """Check the registry's code against the store, as `Runtime.check(code=True)` does.

        `progress` is called with the streams done and the total.
        """
        from entityrt.history.replay.code_check import CodeCheck

        return await CodeCheck(self._store, await self._schemas(), self._settings).run(progress)

    async def _event_types(self, source: str, names: Collection[str], *, tree: bool) -> set[str]:
        """Return the given names, plus the event type of each collection that has one of those names."""
        names = {names} if isinstance(names, str) else set(names)
        schemas, types = await self._schemas(), set(names)
        for stream in await self.tree(source) if tree else [source]:
            types.update(type for name, type in (await schemas.types(stream, View())).items() if name in names)
        return types

    def _require_code(self, type: str) -> None:
        if type not in self._types:
            raise UnknownType(
                f"Replay needs the code of the entity type {type!r}, and the application has only: "
                f"{', '.join(sorted(self._types)) or 'none'}. Give the registry that defines it (--app)."
            )

    async def _replayer(self, options: BacktestOptions, *, pdb: bool = False, inputs: bool) -> "Replayer":
        from entityrt.history.replay.replayer import Replayer  # Lazy, so that starting a `Runtime` is quick.

        backtest = Backtest.of(**options)
        if backtest and pdb:
            raise InvalidValue("`pdb` is for a plain replay. In a backtest, put `breakpoint()` in the code.")
        return Replayer(self._store, await self._schemas(), self._settings, pdb=pdb, inputs=inputs, backtest=backtest)

    async def _schemas(self) -> Schemas:
        return await Schemas(self._store, self._registry).load()


def _selection(since: Since | None, limit: int | None, now: float) -> dict[str, Any]:
    if limit is not None:
        require_count(limit, "limit")
    return {"since": time_since(since, now), "limit": limit}

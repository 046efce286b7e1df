"""The engine's side of group commit: the views that a batch is planned on, and what happens once it is stored."""

import asyncio
from collections.abc import Callable, Collection, Mapping, Sequence
from time import perf_counter
from typing import Protocol

from entityrt.engine.diagnostics import Latency
from entityrt.engine.view_cache import ViewCache
from entityrt.errors import StoreError
from entityrt.log.commits import Commit, Committed, Refusal
from entityrt.log.events import Event, Records
from entityrt.log.store import Streams
from entityrt.state.views import View

LARGE_COMMIT = 2000
"""A commit with more writes or streams than this is prepared in stages, so that it does not block the event loop."""


async def between_stages() -> None:
    """Let the event loop take a few turns. With only one, a task that a timer has woken would not get to run."""
    await asyncio.sleep(0.002)


class Draft:
    """The cached views, with the commits that are planned so far in one batch applied on top."""

    def __init__(self, cache: ViewCache) -> None:
        self._cache = cache
        self._views: dict[str, View] = {}
        self._staged: Records = {}

    def view(self, stream: str) -> View:
        view = self._views.get(stream) or self._cache.view(stream)
        if staged := self._staged.pop(stream, None):
            view = self._views[stream] = view.apply(staged)
        return view

    def stage(self, commit: Commit) -> None:
        for stream, append in commit.appends.items():
            self._staged.setdefault(stream, []).extend(append.records)


class LeaseHolder(Protocol):
    """What the committer needs from the scheduler, which takes on the work that commits create."""

    @property
    def node(self) -> int | None: ...

    def request_leases(self, commits: Sequence[Commit]) -> None:
        """Set `claim` on the appends that give work to entities which this node wants to run."""

    def on_commit(self, commit: Commit, result: Committed) -> None: ...

    def request_resync(self) -> None:
        """Check everything against the store, because a write that failed may have landed all the same."""


class Committer:
    """Stores the writer's batches. It then tells the view cache, `on_write` and the scheduler, in that order."""

    def __init__(
        self,
        store: Streams,
        cache: ViewCache,
        scheduler: LeaseHolder,
        latency: Latency,
        on_write: Callable[[Mapping[str, Sequence[Event]]], None],
    ) -> None:
        self._store = store
        self._cache = cache
        self._scheduler = scheduler
        self._latency = latency
        self._on_write = on_write

    def draft(self) -> Draft:
        return Draft(self._cache)

    async def refresh(self, streams: Collection[str]) -> None:
        await self._cache.latest(streams)

    async def write(self, commits: Sequence[Commit]) -> Sequence[Committed | Refusal]:
        if sum([len(commit.appends) for commit in commits]) > LARGE_COMMIT:
            await between_stages()
        self._scheduler.request_leases(commits)
        written: dict[str, list[Event]] = {}
        last: Records = {}
        try:
            started = perf_counter()
            results = await self._store.commit(commits, self._scheduler.node)
            self._latency.observe(perf_counter() - started)
            accepted = [(c, r) for c, r in zip(commits, results, strict=True) if isinstance(r, Committed)]
            for commit, result in accepted:
                for stream, events in result.events.items():
                    written.setdefault(stream, []).extend(events)
                    last[stream] = commit.appends[stream].records
            # Cache the newly leased streams until their actors exist, so that those need not read these events back.
            _pins = [self._cache.pin(lease.stream) for _, result in accepted for lease in result.leases]
            await self._cache.publish(written, last)
        except StoreError:
            self._scheduler.request_resync()
            raise
        self._on_write(written)
        for commit, result in accepted:
            self._scheduler.on_commit(commit, result)
        return results

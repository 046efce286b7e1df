"""`LocalNode`: what flows, the server and the command line may ask of a running engine.

They get it as `runtime.node`, and import nothing from `entityrt.engine`. It is not part of the public API.
"""

from collections import Counter
from collections.abc import Callable, Collection, Coroutine, Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from entityrt.engine.diagnostics import BOUNDS, Latency
from entityrt.engine.engine import Engine
from entityrt.entities.model import runs
from entityrt.entities.model.records import InboxItem
from entityrt.entities.model.urls import type_of
from entityrt.log.commits import Commit
from entityrt.log.store import Store
from entityrt.log.tails import Tails
from entityrt.state.views import View

ViewOf = Callable[[str], View]
"""Gives the view of a stream by the stream's name."""


@dataclass(frozen=True, slots=True)
class Histogram:
    """Durations in seconds, in the form that Prometheus uses."""

    buckets: list[tuple[str, int]]
    """Each upper bound, up to "+Inf", with the number of durations that are at most that long."""
    total: float


@dataclass(frozen=True, slots=True)
class NodeMetrics:
    """What a node holds now and has done since it started. Each mapping has a count for every local entity type."""

    backlog: Mapping[str, int]
    entities: Mapping[str, int]
    conflicts: Mapping[str, int]
    retries: Mapping[str, int]
    failures: Mapping[str, int]
    holds: Mapping[str, int]
    wakes: Histogram
    commits: Histogram


class LocalNode:
    """This process's access to the streams of a running runtime."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._services = engine.services
        self.store: Store = engine.services.store
        """For reading. Write with `commit`, so that cached views and live readers learn of the change."""
        self.tails: Tails = engine.services.tails
        """Follows streams as they grow, until the runtime stops."""

    def now(self) -> float:
        """The time on the runtime's clock, in seconds since the epoch."""
        return self._services.env.clock.now()

    def new_id(self) -> str:
        """A random id, from the runtime's own source of randomness."""
        return self._services.env.new_id()

    async def view(self, stream: str) -> View:
        """A stream's rows, with everything that is durable now."""
        return (await self.views([stream]))[stream]

    async def views(self, streams: Collection[str]) -> dict[str, View]:
        """The rows of several streams at one moment, with everything that is durable now."""
        return await self._services.views.latest(streams)

    async def view_at(self, stream: str, offset: int) -> View:
        """A stream's rows just after the event at an offset. Raises `HistoryGone` if that event was pruned."""
        return (await self._services.views.at(stream, [offset]))[offset]

    async def is_open(self, url: str, run: str) -> bool:
        """Whether a run has been sent and has not ended."""
        return runs.is_open((await self._services.views.open(url)).view, run)

    async def commit(self, stream: str, plan: Callable[[ViewOf], Commit]) -> None:
        """Write the commit that `plan` makes from the newest views, and return once the commit is durable.

        `stream` is the one that the plan mainly reads. If an `expected` offset proves stale, `plan` is called again.
        """
        cache = self._services.views
        _kept_in_cache = cache.pin(stream)
        if not cache.view(stream).offset:
            await cache.latest([stream])  # Loading the view is cheaper than having a commit refused as stale.
        await self._services.writer.commit(lambda draft: plan(draft.view))

    def start_task(self, task: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Run a background task, which is cancelled when the runtime stops."""
        self._services.start(task)

    def metrics(self) -> NodeMetrics:
        metrics, held = self._services.metrics, self._engine.scheduler.held
        backlog: Counter[str] = Counter()
        for url in held:
            backlog[type_of(url)] += self._services.views.view(url).size(InboxItem.TYPE)

        def by_type(counts: Counter[str]) -> dict[str, int]:
            return {type: counts[type] for type in self._services.env.catalog.local}

        return NodeMetrics(
            backlog=by_type(backlog),
            entities=by_type(Counter(map(type_of, held))),
            conflicts=by_type(metrics.conflicts),
            retries=by_type(metrics.retries),
            failures=by_type(metrics.failures),
            holds=by_type(metrics.holds),
            wakes=_histogram(metrics.wakes),
            commits=_histogram(metrics.commits),
        )


def _histogram(latency: Latency) -> Histogram:
    return Histogram(list(zip([*map(str, BOUNDS), "+Inf"], accumulate(latency.counts), strict=True)), latency.total)

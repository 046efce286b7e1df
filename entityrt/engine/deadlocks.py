"""Finds cycles of calls in the stored state, and ends each by cancelling one run.

The wait-for graph has a node for each entity and for each run. A node can make progress if its needs can:

- An entity that is parked, and waits only for other entities' runs, needs any one of those runs. Any other entity
  needs nothing. That includes one that also sleeps, asks or receives, since it may yet take a message.
- An unfinished run needs its entity. If it waits for `ChildFinished` wakes, it also needs any one of those child runs.

Say that A calls B, and B's handler calls A. Then entity A needs run 1 of B, which needs entity B, which needs run 2 of
A, which needs entity A. No node can make progress. Run 2 is still in A's inbox, so it is cancelled with the cycle
as its reason, and B's call raises `Deadlock` from that outcome. A replay reads the same outcome from the journal.

Each entity searches once its own parking is durable, so the last one to park sees the whole cycle, on any node.
The cancel request expects the head of every stream that was read. So it lands only if the cycle really exists at
that moment, and of two nodes that find the same cycle only one ends it.
"""

from collections import defaultdict
from collections.abc import Iterable
from itertools import chain, islice
from typing import NamedTuple

from pydantic_core import from_json

from entityrt.engine.commit import Draft
from entityrt.engine.services import Services
from entityrt.engine.view_cache import CachedView
from entityrt.entities.model import runs
from entityrt.entities.model.commits import appends
from entityrt.entities.model.records import ActiveWake, CancelRequest, InboxItem, OpenRun, asked, awaited, received
from entityrt.errors import DamagedStore
from entityrt.log.commits import Append, Commit
from entityrt.state.views import View


class Waiter(NamedTuple):
    """A node of the wait-for graph: a run, or with no run, the entity itself."""

    url: str
    run: str | None = None


Requirements = list[list[Waiter]]
"""A waiter can make progress if in each of these lists at least one waiter can."""


def waiters(view: View, url: str, run_ids: Iterable[str]) -> list[Waiter]:
    """Those among an entity and some of its runs that could be part of a cycle."""
    active = ActiveWake.get(view)
    found = [Waiter(url)] if active and _waits_only_for_runs(active) else []
    for id in run_ids:
        run = OpenRun.get(view, id)
        if run and (run.parent_run or view.size(received(id))):  # Otherwise no entity waits for it.
            found.append(Waiter(url, id))
    return found


async def end_cycles(services: Services, waiter: Waiter) -> None:
    """End cycles until the waiter can make progress."""
    while True:
        graph = WaitGraph(services)
        # Most searches end at once, so the first follows only one run from each node.
        if await graph.find_cycle(waiter, width=1) is None or (cycle := await graph.find_cycle(waiter)) is None:
            return
        await graph.end(cycle)


class WaitGraph:
    """The part of the wait-for graph that one search has read."""

    def __init__(self, services: Services) -> None:
        self._services = services
        self._views: dict[str, View] = {}
        self._pins: dict[str, CachedView] = {}

    async def find_cycle(self, start: Waiter, width: int | None = None) -> list[Waiter] | None:
        """A cycle that keeps `start` from making progress. With `width`, only a result of None can be relied on."""
        needs: dict[Waiter, Requirements] = {}
        needed_by: defaultdict[Waiter, list[Waiter]] = defaultdict(list)
        free: set[Waiter] = set()
        unread = [start]
        while unread and start not in free:
            if (waiter := unread.pop()) in needs:
                continue
            needs[waiter] = _needs(waiter, await self._view(waiter.url), width)
            for other in chain.from_iterable(needs[waiter]):
                needed_by[other].append(waiter)
                unread.append(other)
            changed = [waiter]
            while changed:
                each = changed.pop()
                if each not in free and all(not free.isdisjoint(choices) for choices in needs[each]):
                    free.add(each)
                    changed += needed_by[each]
        if start in free:
            return None
        path, waiter = {start: 0}, start
        while (waiter := next(choices[0] for choices in needs[waiter] if free.isdisjoint(choices))) not in path:
            path[waiter] = len(path)
        return list(path)[path[waiter] :]

    async def _view(self, url: str) -> View:
        if url not in self._views:
            try:
                self._views |= await self._services.views.latest([url], self._pins)
            except DamagedStore:
                return View()  # Its own node reports the damage.
        return self._views[url]

    async def end(self, cycle: list[Waiter]) -> None:
        """Cancel one run of the cycle, unless any stream that was read has grown since."""
        env = self._services.env
        calls = [place for place, each in enumerate(cycle) if each.run and cycle[place - 1].run is None]
        place = min(calls, key=lambda place: self._cost_of_cancelling(cycle[place]))
        url, run = cycle[place]
        names = [cycle[place - 1].url, *(each.url for each in cycle[place:] + cycle[:place] if each.run)]
        reason = f"The calls form a cycle, so none of them can return: {' -> '.join(names)}."
        request = CancelRequest("cancel", run or "", reason, is_deadlock=True).record(env.new_id())

        def plan(draft: Draft) -> Commit:
            now = env.clock.now()
            if any(draft.view(stream).offset != view.offset for stream, view in self._views.items()):
                return Commit({}, now)
            parts = appends({url: [request]}, now)
            for stream, view in self._views.items():
                parts.setdefault(stream, Append()).expected = view.offset
            return Commit(parts, now)

        await self._services.writer.commit(plan)

    def _cost_of_cancelling(self, waiter: Waiter) -> tuple[bool, ...]:
        """A run that has not begun loses no work. Among those, a call goes before a parent's message."""
        view = self._views[waiter.url]
        item = InboxItem.get(view, waiter.run or "")
        return waiter.run == runs.active_run(view), item is None, item is None or item.caller is None


def _needs(waiter: Waiter, view: View, width: int | None) -> Requirements:
    url, run = waiter
    if view.size(CancelRequest.TYPE) or runs.is_dead(view, url):
        return []
    current = runs.active_run(view)
    if run is None:
        active = ActiveWake.get(view)
        if not (active and current and _waits_only_for_runs(active)):
            return []
        rows: Iterable[tuple[str, str]] = chain(view.rows(asked(current)), view.rows(awaited(current)))
        if all(wait.child_run for wait in active.waits):
            wanted = {wait.child_run for wait in active.waits}
            rows = (row for row in rows if row[0] in wanted)
        others = _runs_in(rows, width)
        return [others] if others else []
    open_run = OpenRun.get(view, run)
    if open_run is None:
        item = InboxItem.get(view, run)
        return [[Waiter(url)]] if item and item.kind != "child" else []
    run = open_run.joined or run
    children = [] if run == current else _runs_in(view.rows(awaited(run)), width)
    return [[Waiter(url)], children] if children else [[Waiter(url)]]


def _runs_in(rows: Iterable[tuple[str, str]], width: int | None) -> list[Waiter]:
    return [Waiter(from_json(url), run) for run, url in islice(rows, width)]


def _waits_only_for_runs(active: ActiveWake) -> bool:
    return bool(active.waits) and all(wait.child_run or wait.reports_after is not None for wait in active.waits)

"""Replays a set of wakes and gathers the report. A finished wake is run again, and an unfinished one is run dry."""

import heapq
import math
import sys
from collections import Counter
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from random import Random
from types import FrameType
from typing import Any, NamedTuple

import anyio

from entityrt.clock import SystemClock
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.journal import HANDLER
from entityrt.entities.model.records import ActiveWake
from entityrt.entities.model.registry import EntityType, Handler
from entityrt.entities.model.urls import type_of
from entityrt.entities.wake.host import Environment
from entityrt.entities.wake.recovery import Recovery
from entityrt.entities.wake.wake import Wake
from entityrt.errors import HistoryGone, ReplayDiverged, full_name
from entityrt.history.lookup import first_offset, is_pruned
from entityrt.history.reader import LogReader
from entityrt.history.replay.backtest import BacktestWake
from entityrt.history.replay.compare import Comparison, changed_error, changed_inputs, differences_of
from entityrt.history.replay.dry_run import DryRunWake
from entityrt.history.replay.effects import Finding
from entityrt.history.replay.options import BACKTEST, Backtest
from entityrt.history.replay.outcomes import judge
from entityrt.history.replay.recorded import inbox_item_of
from entityrt.history.replay.reports import ReplayReport
from entityrt.history.replay.rerun import RerunWake
from entityrt.history.replay.verdicts import Difference, ReplayedWake
from entityrt.history.schemas import Schemas
from entityrt.history.wakes import Trace, step_name, steps_of, traces
from entityrt.log.store import Store, StreamInfo

OnProgress = Callable[[int, int], None]
"""Is called with the number of events that are done and the number that there are. A backtest counts wakes."""

_CUT_SHORT = {
    "unfinished": "It has not ended, and was replayed as far as it has got.",
    "cancelled": "It was cancelled, and was replayed as far as it got.",
    "failed": "The runtime stopped it, and it was replayed as far as it got.",
}


class _Findings(NamedTuple):
    differences: list[Difference]
    failure: Failure | None
    is_cut_short: bool
    checked: set[str]
    """The paths of the steps whose bodies were run."""


class Replayer:
    def __init__(
        self,
        store: Store,
        schemas: Schemas,
        settings: Mapping[str, Any],
        *,
        pdb: bool = False,
        inputs: bool = True,
        backtest: Backtest | None = None,
    ) -> None:
        self._store = store
        self._reader = LogReader(store)
        self._schemas = schemas
        self._env = Environment(schemas.catalog, SystemClock(), Random(), settings)
        self._pdb = pdb
        self._inputs = inputs
        self._backtest = backtest

    async def entities(
        self,
        infos: Sequence[StreamInfo],
        *,
        keep: bool,
        progress: OnProgress | None = None,
        since: float = -math.inf,
        limit: int | None = None,
    ) -> ReplayReport:
        """Replay the wakes of these entities, or the last `limit` that began since a time.

        With `keep`, the report lists those that match too. Without it, a backtest takes only wakes with a named step.
        """
        report = ReplayReport(notes=[note for info in infos for note in _pruning_of(info)])
        wakes = self._wakes_with_code(infos, since, report)
        if self._backtest and not keep:
            wakes = _with_named_steps(wakes, self._backtest, report)
        if limit is not None:
            wakes = _latest(wakes, limit)
        if self._backtest:
            return await self._backtest_all(self._backtest, [trace async for trace in wakes], report, progress)
        *ahead, total = accumulate((info.head for info in infos), initial=0)
        events_before = dict(zip((info.name for info in infos), ahead, strict=True))
        async for trace in wakes:
            report.add(await self._replay(self._type_of(trace), trace), keep=keep)
            if progress:
                progress(events_before[trace.url] + trace.last.offset, total)
        if progress:
            progress(total, total)
        return report

    async def wake(self, info: StreamInfo, trace: Trace) -> ReplayReport:
        report = ReplayReport(notes=_pruning_of(info))
        if self._backtest:
            return await self._backtest_all(self._backtest, [trace], report, None)
        report.add(await self._replay(self._type_of(trace), trace), keep=True)
        return report

    def _type_of(self, trace: Trace) -> EntityType:
        return self._env.catalog.local[type_of(trace.url)]

    async def _wakes_with_code(
        self, infos: Sequence[StreamInfo], since: float, report: ReplayReport
    ) -> AsyncIterator[Trace]:
        unknown: Counter[str] = Counter()
        for info in (info for info in infos if info.updated >= since):
            async for trace in traces(self._store, info.name, first_offset(info), info.head):
                if trace.first.time < since:
                    continue
                if type_of(info.name) in self._env.catalog.local:
                    yield trace
                else:
                    unknown[type_of(info.name)] += 1
        report.not_replayable += unknown.total()
        report.notes += [
            f"The app has no type {name!r}, so its wakes ({count:,}) are not replayable."
            for name, count in unknown.items()
        ]

    async def _backtest_all(
        self, backtest: Backtest, wakes: list[Trace], report: ReplayReport, progress: OnProgress | None
    ) -> ReplayReport:
        report.rerun = list(backtest.rerun)
        if backtest.announce:
            backtest.announce(len(wakes), sum(_named_steps(trace, backtest) for trace in wakes if trace.is_whole))
        waiting, done = iter(enumerate(wakes)), {}

        async def work() -> None:
            reader = LogReader(self._store)  # Its cache is not made for concurrent use.
            for index, trace in waiting:
                done[index] = await self._backtest_one(backtest, reader, trace)
                if progress:
                    progress(len(done), len(wakes))

        try:
            async with anyio.create_task_group() as group:
                for _ in range(min(backtest.concurrency, len(wakes))):
                    group.start_soon(work)
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        for index in sorted(done):
            report.add(done[index], keep=True)
        return report

    async def _backtest_one(self, backtest: Backtest, reader: LogReader, trace: Trace) -> ReplayedWake:
        named = trace.url, trace.id, trace.number
        if not trace.is_whole:
            return ReplayedWake(*named, "not replayable", note="Its beginning was pruned.")
        model = {} if backtest.model is None else {"model": backtest.model}
        env = replace(
            self._env,
            random=Random(f"backtest:{trace.id}"),
            settings={**self._env.settings, **model, BACKTEST: backtest},
        )
        try:
            item = await inbox_item_of(reader, trace)
            origin = await reader.view(trace.url, trace.commits[0].event.offset - 1)
            wake = BacktestWake(env, reader, self._type_of(trace), trace, item, origin, backtest)
            return await judge(reader, self._schemas, trace, wake, await wake.run())
        except HistoryGone as gone:
            return ReplayedWake(*named, "not replayable", note=str(gone))

    async def _replay(self, type: EntityType, trace: Trace) -> ReplayedWake:
        named = trace.url, trace.id, trace.number
        if not trace.is_whole:
            return ReplayedWake(*named, "not replayable", note="Its beginning was pruned.")
        if self._pdb:  # Time at the debugger's prompt is not the handler's.
            type = replace(type, handler=partial(_under_pdb, type.handler), timeout=None)
        self._env.random.seed(trace.id)
        try:
            replay = self._run_dry if trace.status == "unfinished" else self._run_again
            differences, failure, is_cut_short, checked = await replay(type, trace)
        except HistoryGone as gone:
            return ReplayedWake(*named, "not replayable", note=str(gone))
        note = _CUT_SHORT.get(trace.status, _CUT_SHORT["unfinished"]) if is_cut_short else ""
        steps = steps_of(trace)
        unchecked = sum(step.ended is not None and step.path not in checked and step.name[0] != "@" for step in steps)
        return ReplayedWake(
            *named, "different" if differences else "match", differences, failure, note, steps, unchecked
        )

    async def _run_again(self, type: EntityType, trace: Trace) -> _Findings:
        wake = RerunWake(self._env, self._reader, type, trace, await inbox_item_of(self._reader, trace))
        reruns = await wake.rerun()
        differences: list[Difference] = []
        failures: list[Failure | None] = []
        for rerun in reruns:
            comparison = Comparison(self._reader, self._schemas, trace, rerun)
            failures.append(await comparison.failure())
            differences += await self._changed_inputs(wake, trace, rerun.attempt.scope, rerun.recovery)
            differences += await comparison.differences(failures[-1])
        # A step's failure that is as recorded was either caught, or shows in the handler's own traceback.
        failure = next(filter(None, failures if differences else failures[:1]), None)
        return _Findings(
            differences, failure, not (reruns and reruns[0].attempt.ending), {rerun.attempt.scope for rerun in reruns}
        )

    async def _run_dry(self, type: EntityType, trace: Trace) -> _Findings:
        item, head = await inbox_item_of(self._reader, trace), (await self._store.heads([trace.url]))[trace.url]
        wake = DryRunWake(self._env, self._reader, type, trace, item, await self._reader.view(trace.url, head))
        failure = await wake.dry_run()
        differences = [
            difference
            for scope, recovery in wake.recoveries.items()
            for difference in await self._changed_inputs(wake, trace, scope, recovery)
        ]
        if failure and full_name(ReplayDiverged) in failure.classes:
            differences += differences_of(
                trace, HANDLER, [("step", Finding(f"it would not resume. {failure.message}"))]
            )
        elif failure and (active := ActiveWake.get(wake.host.view)) and active.held:
            differences += differences_of(trace, HANDLER, [("error", Finding(f"it would be held again. {failure}"))])
        elif failure:
            # A wake between two attempts may raise as its last attempt did.
            differences += differences_of(
                trace, HANDLER, [("error", changed_error("the handler", trace.error, failure))]
            )
        checked = set(wake.recoveries)
        has_more_requests = any(entry.pieces and entry.scope not in checked for entry, _ in trace.commits)
        if has_more_requests and self._inputs and not (failure or self._pdb):
            # Recovery skips the body of a finished step, but a generator's changed prompt should show all the same.
            again = RerunWake(self._env, self._reader, type, trace, item)
            for rerun in await again.rerun():
                if (scope := rerun.attempt.scope) not in checked:
                    differences += await self._changed_inputs(again, trace, scope, rerun.recovery)
        return _Findings(differences, failure, True, checked)

    async def _changed_inputs(self, wake: Wake, trace: Trace, scope: str, recovery: Recovery) -> list[Difference]:
        """Format 1 recorded no inputs."""
        return await changed_inputs(self._reader, trace, scope, recovery) if self._inputs and wake.format > 1 else []


def _named_steps(trace: Trace, backtest: Backtest) -> int:
    return sum(entry.kind == "start" and backtest.names(step_name(entry.step)) for entry, _ in trace.commits)


async def _with_named_steps(
    wakes: AsyncIterator[Trace], backtest: Backtest, report: ReplayReport
) -> AsyncIterator[Trace]:
    left_out = 0
    async for trace in wakes:
        if _named_steps(trace, backtest):
            yield trace
        else:
            left_out += 1
    if left_out:
        names = " or ".join(map(repr, backtest.rerun))
        report.notes.append(f"Wakes that recorded no step named {names} ({left_out:,}) were left out.")


async def _latest(wakes: AsyncIterator[Trace], limit: int) -> AsyncIterator[Trace]:
    """The `limit` wakes that began last, in the order in which they come."""
    kept: list[tuple[int, int, Trace]] = []
    position = 0
    async for trace in wakes:
        position += 1
        (heapq.heappush if len(kept) < limit else heapq.heappushpop)(kept, (trace.first.txid, position, trace))
    for _, _, trace in sorted(kept, key=lambda each: each[1]):
        yield trace


def _pruning_of(info: StreamInfo) -> list[str]:
    note = f"The history of {info.name} begins at offset {info.base + 1}. Earlier wakes are pruned and not replayable."
    return [note] if is_pruned(info) else []


async def _under_pdb(handle: Handler, ctx: object) -> Any:
    """Run a handler, stopping at its first line, and again where it raises."""
    import bdb
    import pdb

    debugger = pdb.Pdb(nosigint=True)
    running = handle(ctx)
    handler = getattr(running, "cr_frame", None)

    def on_entry(frame: FrameType, event: str, arg: Any) -> Any:
        if frame is not handler:
            return None
        debugger.set_trace(frame)
        return frame.f_trace

    earlier = sys.gettrace()
    sys.settrace(on_entry)
    try:
        return await running
    except Exception as error:
        sys.settrace(earlier)
        if not isinstance(error, bdb.BdbQuit):
            debugger.message(f"The handler raised {error!r}")
            debugger.reset()
            debugger.interaction(None, error.__traceback__)
        raise
    finally:
        sys.settrace(earlier)

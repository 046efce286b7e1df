"""Replays a set of wakes and gathers the report. A finished wake is run again, and an unfinished one is run dry."""

import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from random import Random
from types import FrameType
from typing import Any

from entityrt.clock import SystemClock
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.journal import HANDLER
from entityrt.entities.model.registry import EntityType, Handler
from entityrt.entities.model.urls import type_of
from entityrt.entities.wake.host import Environment
from entityrt.entities.wake.recovery import Recovery
from entityrt.entities.wake.wake import Wake
from entityrt.errors import HistoryGone, ReplayDiverged, full_name
from entityrt.history.lookup import first_offset, is_pruned
from entityrt.history.reader import LogReader
from entityrt.history.replay.compare import Comparison, changed_error, changed_inputs, differences_of
from entityrt.history.replay.dry_run import DryRunWake
from entityrt.history.replay.effects import Finding
from entityrt.history.replay.recorded import inbox_item_of
from entityrt.history.replay.reports import Difference, ReplayedWake, ReplayReport
from entityrt.history.replay.rerun import RerunWake
from entityrt.history.schemas import Schemas
from entityrt.history.wakes import Trace, steps_of, traces
from entityrt.log.store import Store, StreamInfo

OnProgress = Callable[[int, int], None]
"""Is called with the number of events that have been replayed, and the number that there are."""

_CUT_SHORT = {
    "unfinished": "It has not ended, and was replayed as far as it has got.",
    "cancelled": "It was cancelled, and was replayed as far as it got.",
    "failed": "The runtime stopped it, and it was replayed as far as it got.",
}


class Replayer:
    def __init__(
        self, store: Store, schemas: Schemas, settings: Mapping[str, Any], *, pdb: bool = False, inputs: bool = True
    ) -> None:
        self._store = store
        self._reader = LogReader(store)
        self._schemas = schemas
        self._env = Environment(schemas.catalog, SystemClock(), Random(), settings)
        self._pdb = pdb
        self._inputs = inputs

    async def entities(
        self, infos: Sequence[StreamInfo], *, keep: bool, progress: OnProgress | None = None
    ) -> ReplayReport:
        """Replay every wake of these entities. With `keep`, the report lists those that match too."""
        report, done, total = ReplayReport(), 0, sum(info.head for info in infos)
        unknown: Counter[str] = Counter()
        for info in infos:
            type = self._env.catalog.local.get(type_of(info.name))
            report.notes += _pruning_of(info)
            async for trace in traces(self._store, info.name, first_offset(info), info.head):
                if type:
                    report.add(await self._replay(type, trace), keep=keep)
                else:
                    report.not_replayable += 1
                    unknown[type_of(info.name)] += 1
                if progress:
                    progress(done + trace.last.offset, total)
            done += info.head
        report.notes += [
            f"The app has no type {name!r}, so its wakes ({count:,}) are not replayable."
            for name, count in unknown.items()
        ]
        if progress:
            progress(total, total)
        return report

    async def wake(self, info: StreamInfo, trace: Trace) -> ReplayReport:
        report = ReplayReport(notes=_pruning_of(info))
        type = self._env.catalog.local[type_of(trace.url)]
        report.add(await self._replay(type, trace), keep=True)
        return report

    async def _replay(self, type: EntityType, trace: Trace) -> ReplayedWake:
        named = trace.url, trace.id, trace.number
        if not trace.is_whole:
            return ReplayedWake(*named, "not replayable", note="Its beginning was pruned.")
        if self._pdb:  # Time at the debugger's prompt is not the handler's.
            type = replace(type, handler=partial(_under_pdb, type.handler), timeout=None)
        self._env.random.seed(trace.id)
        try:
            replay = self._run_dry if trace.status == "unfinished" else self._run_again
            differences, failure, is_cut_short = await replay(type, trace)
        except HistoryGone as gone:
            return ReplayedWake(*named, "not replayable", note=str(gone))
        note = _CUT_SHORT.get(trace.status, _CUT_SHORT["unfinished"]) if is_cut_short else ""
        return ReplayedWake(
            *named, "different" if differences else "match", differences, failure, note, steps_of(trace)
        )

    async def _run_again(self, type: EntityType, trace: Trace) -> tuple[list[Difference], Failure | None, bool]:
        wake = RerunWake(self._env, self._reader, type, trace, await inbox_item_of(self._reader, trace))
        reruns = await wake.rerun()
        differences: list[Difference] = []
        failures: list[Failure | None] = []
        for rerun in reruns:
            comparison = Comparison(self._reader, self._schemas, trace, rerun)
            failures.append(await comparison.failure())
            differences += self._changed_inputs(wake, trace, rerun.attempt.scope, rerun.recovery)
            differences += await comparison.differences(failures[-1])
        # A step's failure that is as recorded was either caught, or shows in the handler's own traceback.
        failure = next(filter(None, failures if differences else failures[:1]), None)
        return differences, failure, not (reruns and reruns[0].attempt.ending)

    async def _run_dry(self, type: EntityType, trace: Trace) -> tuple[list[Difference], Failure | None, bool]:
        item, head = await inbox_item_of(self._reader, trace), (await self._store.heads([trace.url]))[trace.url]
        wake = DryRunWake(self._env, self._reader, type, trace, item, await self._reader.view(trace.url, head))
        failure = await wake.dry_run()
        differences = [
            difference
            for scope, recovery in wake.recoveries.items()
            for difference in self._changed_inputs(wake, trace, scope, recovery)
        ]
        if failure and full_name(ReplayDiverged) in failure.classes:
            differences += differences_of(
                trace, HANDLER, [("step", Finding(f"it would not resume. {failure.message}"))]
            )
        elif failure:
            # A wake between two attempts may raise as its last attempt did.
            differences += differences_of(
                trace, HANDLER, [("error", changed_error("the handler", trace.error, failure))]
            )
        return differences, failure, True

    def _changed_inputs(self, wake: Wake, trace: Trace, scope: str, recovery: Recovery) -> list[Difference]:
        """Format 1 recorded no inputs."""
        return differences_of(trace, scope, changed_inputs(recovery)) if self._inputs and wake.format > 1 else []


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

"""Choosing wakes, replaying each, and gathering the report."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from random import Random
from typing import Any

from entityrt.clock import SystemClock
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.registry import EntityType
from entityrt.entities.model.urls import type_of
from entityrt.entities.wake.host import Environment
from entityrt.errors import HistoryGone
from entityrt.history.lookup import first_offset, is_pruned
from entityrt.history.reader import LogReader
from entityrt.history.replay.debugging import under_pdb
from entityrt.history.replay.judging import Judge
from entityrt.history.replay.rehearsing import Rehearsal, mail_of
from entityrt.history.replay.reports import Difference, ReplayedWake, ReplayReport
from entityrt.history.schemas import Schemas
from entityrt.history.wakes import Trace, steps_of, traces
from entityrt.log.store import Store, StreamInfo

OnProgress = Callable[[int, int], None]
"""Told how many events have been gone through, and how many there are."""

_CUT_SHORT = {
    "unfinished": "It has not ended, and was replayed as far as it has got.",
    "cancelled": "It was cancelled, and was replayed as far as it got.",
    "failed": "The runtime stopped it, and it was replayed as far as it got.",
}


class Replayer:
    def __init__(self, store: Store, schemas: Schemas, settings: Mapping[str, Any], *, pdb: bool = False) -> None:
        self._store = store
        self._past = LogReader(store)
        self._schemas = schemas
        self._env = Environment(schemas.catalog, SystemClock(), Random(), settings)
        self._enter = under_pdb if pdb else None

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
        differences: list[Difference] = []
        failures: list[Failure | None] = []
        try:
            self._env.random.seed(trace.id)
            rehearsal = Rehearsal(self._env, self._past, type, trace, await mail_of(self._past, trace), self._enter)
            takes = await rehearsal.perform()
            for take in takes:
                judge = Judge(self._past, self._schemas, trace, take)
                failures.append(await judge.failure())
                differences += await judge.differences(failures[-1])
        except HistoryGone as gone:
            return ReplayedWake(*named, "not replayable", note=str(gone))
        note = "" if takes and takes[0].attempt.ending else _CUT_SHORT.get(trace.status, _CUT_SHORT["unfinished"])
        # A step's failure that is as recorded was either caught, or is in the handler's own traceback.
        failure = next(filter(None, failures if differences else failures[:1]), None)
        return ReplayedWake(
            *named, "different" if differences else "match", differences, failure, note, steps_of(trace)
        )


def _pruning_of(info: StreamInfo) -> list[str]:
    note = f"The history of {info.name} begins at offset {info.base + 1}. Earlier wakes are pruned and not replayable."
    return [note] if is_pruned(info) else []

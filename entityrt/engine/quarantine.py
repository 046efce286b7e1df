"""Finds a message whose handler kills the process, without failing or holding up the messages that ran beside it.

A wake stores nothing until it commits, so the first crash does not say which wake caused it. After a crash, the
wakes of all entities that the dead process held are candidates, and are started in ever smaller groups:

1. A candidate stores a count of its starts before it runs.
2. From its second start it begins in a trial: a test in which one group of candidates starts, and no other does for
   a while. Each stores the size of its group first, and clears that if the process survives the trial.
3. After a crash, those that still have a size were in the trial that crashed. All others start first, as one group.
   The group that crashed is split into smaller groups, and so on until one candidate is alone. If no candidate has a
   size, the crash came after its trial had ended, so the trials are made longer. `level` counts how often they were.
4. A crash in a trial of one candidate is counted in `ActiveWake.strikes`. The next process waits a second before it
   runs that candidate again. If it dies in that second, something else is killing it, and the count goes back to 0.
5. After `MAX_STRIKES` such crashes in a row, the run fails with `ProcessDied` and the entity takes its next
   message. If its type holds failed wakes, the wake is held instead.

Each split costs a crash, so short trials split eight ways. With 500 candidates, the groups have 63, then 8, then 1.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable

from msgspec import Struct
from msgspec.structs import replace

from entityrt.clock import resolve
from entityrt.engine.commit import Draft
from entityrt.engine.entity_writer import EntityWriter
from entityrt.entities.model import runs
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.records import ActiveWake, InboxItem, Outcome
from entityrt.limits import MAX_STRIKES
from entityrt.log.commits import Append
from entityrt.log.events import Cause
from entityrt.log.writer import CommitResult
from entityrt.logs import warn

_SHORTEST_TRIAL = 0.25
_GROWTH = 4
_MOST_GROUPS = 8
_GATHERING = 0.05
"""Seconds with no new candidate after which the next trial begins. Candidates arrive as their entities are loaded."""
_PAUSE_TICKS, _TICK = 20, 0.05


class _Candidate(Struct, eq=False):
    active: ActiveWake
    admitted: "asyncio.Future[tuple[int, int]]"
    """Given the size of its group and the level of its trial. A size of 0 means that it needs no trial."""

    @property
    def crashed_group(self) -> int:
        """The size of the group in whose trial the process died, or 0. Format 1 stored only `strikes`."""
        return self.active.group or min(self.active.strikes, 1)


class Quarantine:
    """Runs the wakes of one node's candidates."""

    def __init__(self) -> None:
        self._waiting: list[_Candidate] = []
        self._in_trial = 0
        self._arrivals = 0
        self._is_gathering = False
        self._most_waiting = 0
        self._level_for_others: int | None = None
        """The least level for the trial of the candidates outside the group that crashed. None if no group did."""
        self._skip_trials_until = -math.inf

    async def attempt(
        self,
        writer: EntityWriter,
        cause: Cause,
        item: InboxItem,
        attempt: Callable[[], Awaitable[None]],
        *,
        holds: bool,
    ) -> None:
        active = ActiveWake.get(writer.view) or ActiveWake(cause.wake)
        if active.strikes >= MAX_STRIKES:
            _give_up(writer, cause, item, active.starts + 1, holds)
            self._skip_trials_until = asyncio.get_running_loop().time() + _SHORTEST_TRIAL * _MOST_GROUPS
        elif active.starts:
            await self._attempt_in_trial(writer, cause, active, attempt)
        elif await _store(writer, cause, replace(active, starts=1)):
            await attempt()

    async def _attempt_in_trial(
        self, writer: EntityWriter, cause: Cause, active: ActiveWake, attempt: Callable[[], Awaitable[None]]
    ) -> None:
        loop = asyncio.get_running_loop()
        candidate = self._add(active)
        marked, timer, is_in_trial = active, None, True

        def record_survival(draft: Draft, _: float) -> dict[str, Append]:
            view = draft.view(cause.entity)
            cleared = [replace(marked, strikes=0, group=0).put(view)] if ActiveWake.get(view) == marked else []
            return {cause.entity: Append(cleared)}

        def release() -> None:
            nonlocal is_in_trial
            if is_in_trial:
                is_in_trial, writer.on_proposal = False, None
                # The next group stores its sizes after this commit, so no crash of that group can be counted here.
                if marked is not active:
                    writer.write(record_survival, cause)
                self._remove(candidate)

        try:
            size, level = await candidate.admitted
            if active.strikes:
                await _pause_with_count_cleared(writer, cause, active)
            crashes = active.strikes + 1 if size == 1 else 0
            marked = replace(active, starts=active.starts + 1 if size else 1, strikes=crashes, group=size, level=level)
            if await _store(writer, cause, marked):
                timer = loop.call_later(_SHORTEST_TRIAL * _GROWTH**level if size else 0, release)
                writer.on_proposal = release  # After its first proposal, the wake may only be waiting for a busy row.
                await attempt()
        finally:
            if timer:
                timer.cancel()
            release()

    def _add(self, active: ActiveWake) -> _Candidate:
        candidate = _Candidate(active, asyncio.get_running_loop().create_future())
        self._waiting.append(candidate)
        self._most_waiting = max(self._most_waiting, len(self._waiting))
        self._arrivals += 1
        if candidate.crashed_group:
            # Before another crash counts against this one, all others must survive a longer trial than it had.
            self._level_for_others = max(self._level_for_others or 0, active.level + active.strikes)
        if not self._is_gathering:
            self._gather(-1)
        return candidate

    def _remove(self, candidate: _Candidate) -> None:
        if candidate.admitted.done() and not candidate.admitted.cancelled():
            self._in_trial -= 1
            self._begin_trial()
        elif candidate in self._waiting:
            self._waiting.remove(candidate)

    def _gather(self, arrivals: int) -> None:
        self._is_gathering = arrivals != self._arrivals
        if self._is_gathering:
            asyncio.get_running_loop().call_later(_GATHERING, self._gather, self._arrivals)
        else:
            self._begin_trial()

    def _begin_trial(self) -> None:
        if self._in_trial or self._is_gathering:
            return
        self._waiting = [candidate for candidate in self._waiting if not candidate.admitted.done()]
        if not self._waiting:
            self._most_waiting, self._level_for_others = 0, None
            return
        group, size, level = self._next_group()
        members = set(group)
        self._waiting = [candidate for candidate in self._waiting if candidate not in members]
        self._in_trial = len(group)
        for candidate in group:
            resolve(candidate.admitted, (size, min(level, 8)))

    def _next_group(self) -> tuple[list[_Candidate], int, int]:
        """The candidates to start next, with the size and the level to store for them."""
        others = [candidate for candidate in self._waiting if not candidate.crashed_group]
        if others and asyncio.get_running_loop().time() < self._skip_trials_until:
            return others, 0, 0  # The message that killed the process has just been found.
        if others and self._level_for_others is not None:
            return others, len(others), max(self._level_for_others, *(candidate.active.level for candidate in others))
        first = self._waiting[0]
        if others:
            among, level = self._most_waiting, first.active.level + (first.active.starts > 1)
        else:
            among, level = first.crashed_group, first.active.level
        alike = [candidate for candidate in self._waiting if candidate.crashed_group == first.crashed_group]
        group = alike[: math.ceil(among / max(_MOST_GROUPS >> level, 2))]
        return group, len(group), level


async def _pause_with_count_cleared(writer: EntityWriter, cause: Cause, active: ActiveWake) -> None:
    """Wait a second with the stored count of crashes at 0, so that a crash with another cause resets the count."""
    await _store(writer, cause, replace(active, strikes=0, group=0))
    for _ in range(_PAUSE_TICKS):  # In ticks, so that a process which is short of CPU waits that much longer.
        await asyncio.sleep(_TICK)


async def _store(writer: EntityWriter, cause: Cause, active: ActiveWake) -> bool:
    """Write the wake's row, and return whether it became durable."""
    written: asyncio.Future[CommitResult] = asyncio.get_running_loop().create_future()
    writer.write_ahead({cause.entity: [active.put(writer.view)]}, cause, written)
    await written
    return not writer.failed


def _give_up(writer: EntityWriter, cause: Cause, item: InboxItem, crashes: int, holds: bool) -> None:
    failure = Failure(
        "ProcessDied", f"The process died {crashes} times while handling this message, so it was set aside.", fatal=True
    )
    warn("wake is held until it is resumed" if holds else "run failed", entity=cause.entity, error=str(failure))
    if holds:
        writer.write_ahead({cause.entity: [ActiveWake(cause.wake, held=failure).put(writer.view)]}, cause)
    else:
        writer.write_ahead(runs.settle(writer.view, *cause, item, Outcome("failed", error=failure)), cause)

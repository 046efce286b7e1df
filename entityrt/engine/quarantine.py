"""Finds a message whose handler kills the process, without blaming or holding up the messages that ran beside it.

A wake stores nothing until it commits, so the first crash does not say which wake caused it. After a crash, the
entities that the dead process held are suspects:

1. A suspect stores a count of its starts before it runs.
2. From its second start it begins in a trial: a group of suspects starts, and no other does for a while. Each stores
   the size of its group first, and clears that if the process survives the trial.
3. After a crash, those that still have a size are accused. All others start first, as one group. The accused are split
   into smaller groups, and so on until one is alone. If nobody is accused, the trials were too short, and grow.
4. A death during a trial alone is a strike. The process then waits a second before it runs the suspect again. If it
   dies in that second, something else is killing it, and the strikes are cleared.
5. With `MAX_STRIKES` strikes in a row, the run fails with `ProcessDied` and the entity takes its next message. If
   its type holds failed wakes, the wake is held instead.

Each split costs a crash, so short trials split eight ways. With 500 suspects, the groups have 63, then 8, then 1.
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
"""Seconds with no new suspect after which the next trial begins. Suspects arrive as their entities are loaded."""
_PAUSE_TICKS, _TICK = 20, 0.05


class _Suspect(Struct, eq=False):
    active: ActiveWake
    admitted: "asyncio.Future[tuple[int, int]]"
    """Given the size of its group and the level of its trial. A size of 0 means that it needs no trial."""

    @property
    def accused_among(self) -> int:
        """The size of the group in whose trial the process died, or 0. Format 1 stored only strikes."""
        return self.active.group or min(self.active.strikes, 1)


class Quarantine:
    """Runs the wakes of one node's suspects."""

    def __init__(self) -> None:
        self._waiting: list[_Suspect] = []
        self._on_trial = 0
        self._arrivals = 0
        self._is_gathering = False
        self._most_waiting = 0
        self._accused_level: int | None = None
        """The least level for the trial of those who are not accused, or None if nobody is accused."""
        self._cleared_until = -math.inf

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
            self._cleared_until = asyncio.get_running_loop().time() + _SHORTEST_TRIAL * _MOST_GROUPS
        elif active.starts:
            await self._attempt_on_trial(writer, cause, active, attempt)
        elif await _store(writer, cause, replace(active, starts=1)):
            await attempt()

    async def _attempt_on_trial(
        self, writer: EntityWriter, cause: Cause, active: ActiveWake, attempt: Callable[[], Awaitable[None]]
    ) -> None:
        loop = asyncio.get_running_loop()
        suspect = self._add(active)
        marked, timer, is_on_trial = active, None, True

        def acquit(draft: Draft, _: float) -> dict[str, Append]:
            view = draft.view(cause.entity)
            cleared = [replace(marked, strikes=0, group=0).put(view)] if ActiveWake.get(view) == marked else []
            return {cause.entity: Append(cleared)}

        def release() -> None:
            nonlocal is_on_trial
            if is_on_trial:
                is_on_trial, writer.on_proposal = False, None
                # The next group's marks queue behind this commit, so it cannot crash the process before this lands.
                if marked is not active:
                    writer.write(acquit, cause)
                self._remove(suspect)

        try:
            size, level = await suspect.admitted
            if active.strikes:
                await _pause_without_strikes(writer, cause, active)
            strikes = active.strikes + 1 if size == 1 else 0
            marked = replace(active, starts=active.starts + 1 if size else 1, strikes=strikes, group=size, level=level)
            if await _store(writer, cause, marked):
                timer = loop.call_later(_SHORTEST_TRIAL * _GROWTH**level if size else 0, release)
                writer.on_proposal = release  # After its first proposal, the wake may only be waiting for a busy row.
                await attempt()
        finally:
            if timer:
                timer.cancel()
            release()

    def _add(self, active: ActiveWake) -> _Suspect:
        suspect = _Suspect(active, asyncio.get_running_loop().create_future())
        self._waiting.append(suspect)
        self._most_waiting = max(self._most_waiting, len(self._waiting))
        self._arrivals += 1
        if suspect.accused_among:
            # Before anyone gets another strike, all others must have survived for longer than that suspect's trial.
            self._accused_level = max(self._accused_level or 0, active.level + active.strikes)
        if not self._is_gathering:
            self._gather(-1)
        return suspect

    def _remove(self, suspect: _Suspect) -> None:
        if suspect.admitted.done() and not suspect.admitted.cancelled():
            self._on_trial -= 1
            self._begin_trial()
        elif suspect in self._waiting:
            self._waiting.remove(suspect)

    def _gather(self, arrivals: int) -> None:
        self._is_gathering = arrivals != self._arrivals
        if self._is_gathering:
            asyncio.get_running_loop().call_later(_GATHERING, self._gather, self._arrivals)
        else:
            self._begin_trial()

    def _begin_trial(self) -> None:
        if self._on_trial or self._is_gathering:
            return
        self._waiting = [suspect for suspect in self._waiting if not suspect.admitted.done()]
        if not self._waiting:
            self._most_waiting, self._accused_level = 0, None
            return
        group, size, level = self._next_group()
        members = set(group)
        self._waiting = [suspect for suspect in self._waiting if suspect not in members]
        self._on_trial = len(group)
        for suspect in group:
            resolve(suspect.admitted, (size, min(level, 8)))

    def _next_group(self) -> tuple[list[_Suspect], int, int]:
        """The suspects to start next, with the size and the level to store for them."""
        others = [suspect for suspect in self._waiting if not suspect.accused_among]
        if others and asyncio.get_running_loop().time() < self._cleared_until:
            return others, 0, 0  # The message that killed the process has just been found.
        if others and self._accused_level is not None:
            return others, len(others), max(self._accused_level, *(suspect.active.level for suspect in others))
        first = self._waiting[0]
        if others:
            among, level = self._most_waiting, first.active.level + (first.active.starts > 1)
        else:
            among, level = first.accused_among, first.active.level
        alike = [suspect for suspect in self._waiting if suspect.accused_among == first.accused_among]
        group = alike[: math.ceil(among / max(_MOST_GROUPS >> level, 2))]
        return group, len(group), level


async def _pause_without_strikes(writer: EntityWriter, cause: Cause, active: ActiveWake) -> None:
    await _store(writer, cause, replace(active, strikes=0, group=0))
    for _ in range(_PAUSE_TICKS):  # In ticks, so that a process which is short of CPU waits that much longer.
        await asyncio.sleep(_TICK)


async def _store(writer: EntityWriter, cause: Cause, active: ActiveWake) -> bool:
    """Write the wake's row, and return whether it became durable."""
    written: asyncio.Future[CommitResult] = asyncio.get_running_loop().create_future()
    writer.write_ahead({cause.entity: [active.put(writer.view)]}, cause, written)
    await written
    return not writer.failed


def _give_up(writer: EntityWriter, cause: Cause, item: InboxItem, deaths: int, holds: bool) -> None:
    failure = Failure(
        "ProcessDied", f"The process died {deaths} times while handling this message, so it was set aside.", fatal=True
    )
    warn("wake is held until it is resumed" if holds else "run failed", entity=cause.entity, error=str(failure))
    if holds:
        writer.write_ahead({cause.entity: [ActiveWake(cause.wake, held=failure).put(writer.view)]}, cause)
    else:
        writer.write_ahead(runs.settle(writer.view, *cause, item, Outcome("failed", error=failure)), cause)

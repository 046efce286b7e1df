"""Finds a message whose handler kills the process, without blaming the messages that ran beside it.

A wake stores nothing until it commits, so the first crash does not say which wake caused it. After a crash, the
entities that the dead process held are suspects:

1. A suspect stores a count of its starts before it runs.
2. From its second start it begins alone, with no other suspect starting, for a time that grows with each start.
   It stores a strike first, and clears the strike if the process survives that time.
3. After a strike, the process waits a second before it runs the suspect again. If the process dies in that second,
   something else is killing it, and the strikes are cleared.
4. With `MAX_STRIKES` strikes in a row, the run fails with `ProcessDied` and the entity takes its next message.
"""

import asyncio
from collections.abc import Awaitable, Callable

from msgspec.structs import replace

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

_FIRST_TIME_ALONE = 0.25
_GROWTH = 4
_PAUSE_TICKS, _TICK = 20, 0.05


class Quarantine:
    """Runs the wakes of one node's suspects."""

    def __init__(self) -> None:
        self._alone = asyncio.Lock()

    async def attempt(
        self, writer: EntityWriter, cause: Cause, item: InboxItem, attempt: Callable[[], Awaitable[None]]
    ) -> None:
        active = ActiveWake.get(writer.view) or ActiveWake(cause.wake)
        if active.strikes >= MAX_STRIKES:
            _fail_run(writer, cause, item, active.starts + 1)
        elif active.starts:
            await self._attempt_alone(writer, cause, active, attempt)
        elif await _store(writer, cause, replace(active, starts=1)):
            await attempt()

    async def _attempt_alone(
        self, writer: EntityWriter, cause: Cause, active: ActiveWake, attempt: Callable[[], Awaitable[None]]
    ) -> None:
        with_strike = replace(active, starts=active.starts + 1, strikes=active.strikes + 1)
        is_alone = True

        def clear_strikes(draft: Draft, _: float) -> dict[str, Append]:
            view = draft.view(cause.entity)
            cleared = [replace(with_strike, strikes=0).put(view)] if ActiveWake.get(view) == with_strike else []
            return {cause.entity: Append(cleared)}

        def release() -> None:
            nonlocal is_alone
            if is_alone:
                is_alone, writer.on_proposal = False, None
                # The next suspect's strike queues behind this commit, so it cannot crash the process before this lands.
                writer.write(clear_strikes, cause)
                self._alone.release()

        await self._alone.acquire()
        timer = None
        try:
            if active.strikes:
                await _pause_without_strikes(writer, cause, active)
            if await _store(writer, cause, with_strike):
                time_alone = _FIRST_TIME_ALONE * _GROWTH ** min(active.starts - 1, 8)
                timer = asyncio.get_running_loop().call_later(time_alone, release)
                writer.on_proposal = release  # After its first proposal, the wake may only be waiting for a busy row.
                await attempt()
        finally:
            if timer:
                timer.cancel()
            release()


async def _pause_without_strikes(writer: EntityWriter, cause: Cause, active: ActiveWake) -> None:
    await _store(writer, cause, replace(active, strikes=0))
    for _ in range(_PAUSE_TICKS):  # In ticks, so that a process which is short of CPU waits that much longer.
        await asyncio.sleep(_TICK)


async def _store(writer: EntityWriter, cause: Cause, active: ActiveWake) -> bool:
    """Write the wake's row, and return whether it became durable."""
    written: asyncio.Future[CommitResult] = asyncio.get_running_loop().create_future()
    writer.write_ahead({cause.entity: [active.put(writer.view)]}, cause, written)
    await written
    return not writer.failed


def _fail_run(writer: EntityWriter, cause: Cause, item: InboxItem, deaths: int) -> None:
    failure = Failure(
        "ProcessDied", f"The process died {deaths} times while handling this message, so it was set aside.", fatal=True
    )
    warn("run failed", entity=cause.entity, error=str(failure))
    writer.write_ahead(runs.settle(writer.view, *cause, item, Outcome("failed", error=failure)), cause)

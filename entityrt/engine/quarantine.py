"""Finding a message that kills the process, without blaming those that only ran beside it.

An ordinary wake leaves no trace until it commits, so the first crash tells nothing. After it, the
entities that the dead process held are suspects, and record each start before making it. From its
second start a suspect begins alone, for a time that grows. Deaths in a row within that time convict it,
if the process has shown between them that it lives when the suspect does not run.
"""

import asyncio
from collections.abc import Awaitable, Callable

from msgspec.structs import replace

from entityrt.engine.ledger import Draft
from entityrt.engine.pens import Pen
from entityrt.entities.model import runs
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.records import ActiveWake, InboxItem, Outcome
from entityrt.limits import MAX_STRIKES
from entityrt.log.commits import Append
from entityrt.log.events import Cause
from entityrt.logs import warn

_FIRST_TIME_ALONE = 0.25
_GROWTH = 4
_STEADY_BEATS, _BEAT = 20, 0.05


class Quarantine:
    def __init__(self) -> None:
        self._alone = asyncio.Lock()

    async def attempt(self, pen: Pen, cause: Cause, mail: InboxItem, attempt: Callable[[], Awaitable[None]]) -> None:
        progress = ActiveWake.get(pen.view) or ActiveWake(cause.wake)
        if progress.strikes >= MAX_STRIKES:
            _set_aside(pen, cause, mail, progress.starts + 1)
        elif progress.starts:
            await self._attempt_alone(pen, cause, progress, attempt)
        elif await _record(pen, cause, replace(progress, starts=1)):
            await attempt()

    async def _attempt_alone(
        self, pen: Pen, cause: Cause, progress: ActiveWake, attempt: Callable[[], Awaitable[None]]
    ) -> None:
        accused = replace(progress, starts=progress.starts + 1, strikes=progress.strikes + 1)
        is_alone = True

        def acquit(draft: Draft, _: float) -> dict[str, Append]:
            view = draft.view(cause.entity)
            cleared = [replace(accused, strikes=0).put(view)] if ActiveWake.get(view) == accused else []
            return {cause.entity: Append(cleared)}

        def release() -> None:
            nonlocal is_alone
            if is_alone:
                is_alone, pen.on_proposal = False, None
                # The next suspect's record queues behind this, and so cannot kill the process before it lands.
                pen.write(acquit, cause, lambda _: None)
                self._alone.release()

        await self._alone.acquire()
        timer = None
        try:
            if progress.strikes:
                await _prove_steady(pen, cause, progress)
            if await _record(pen, cause, accused):
                time_alone = _FIRST_TIME_ALONE * _GROWTH ** min(progress.starts - 1, 8)
                timer = asyncio.get_running_loop().call_later(time_alone, release)
                pen.on_proposal = release  # From there on it may only be waiting for its turn at a row.
                await attempt()
        finally:
            if timer:
                timer.cancel()
            release()


async def _prove_steady(pen: Pen, cause: Cause, progress: ActiveWake) -> None:
    """Let the process live a while without the suspect. If it dies all the same, the strikes were not earned."""
    await _record(pen, cause, replace(progress, strikes=0))
    for _ in range(_STEADY_BEATS):  # In beats, so that a process which is starved of CPU waits that much longer.
        await asyncio.sleep(_BEAT)


async def _record(pen: Pen, cause: Cause, progress: ActiveWake) -> bool:
    written = asyncio.Event()
    pen.write_ahead({cause.entity: [progress.put(pen.view)]}, cause, lambda _: written.set())
    await written.wait()
    return not pen.broken


def _set_aside(pen: Pen, cause: Cause, mail: InboxItem, deaths: int) -> None:
    failure = Failure(
        "ProcessDied", f"The process died {deaths} times while handling this message, so it was set aside.", fatal=True
    )
    warn("run failed", entity=cause.entity, error=str(failure))
    pen.write_ahead(runs.settle(pen.view, *cause, mail, Outcome("failed", error=failure)), cause)

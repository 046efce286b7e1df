"""Taking one mail as far as it will go: to a response, a failure, a pause before a retry, or parking."""

import asyncio
from collections.abc import Callable
from functools import partial

from entityrt.engine.hosting import LiveHost
from entityrt.engine.meter import Meter
from entityrt.engine.pens import Pen
from entityrt.engine.services import Services
from entityrt.engine.turns import Turn
from entityrt.entities.model import runs
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.journal import Entry, Journal
from entityrt.entities.model.records import ONLY, ActiveWake, InboxItem, Outcome
from entityrt.entities.model.registry import EntityType
from entityrt.entities.wake.wakes import Ending, Interrupted, Parked, Raised, Returned, Wake
from entityrt.log.events import Cause, Event, Records
from entityrt.log.store import Streams, pages
from entityrt.logs import warn
from entityrt.state.transactions import Conflict
from entityrt.state.views import View

_LOSSES_BEFORE_EXCLUDING = 3
_LOSSES_BEFORE_RESERVING = 5
_SHORTEST_TURN = 1.0


async def attempt(
    services: Services, pen: Pen, type: EntityType, cause: Cause, mail: InboxItem, running: Callable[[Wake], None]
) -> None:
    """Make one attempt at a wake. A conflict uses up no attempt: it queues, and runs the wake again."""
    url, id = cause
    loop = asyncio.get_running_loop()
    began, losses = services.env.clock.now(), 0
    turn: Turn | None = None
    try:
        while True:
            started = loop.time()
            host = LiveHost(services, pen, cause, turn)
            journal = await _journal(services.store, pen.view, cause) if pen.view.size(ActiveWake.TYPE) else Journal()
            wake = Wake(services.env, host, type, url, id, mail, journal, began)
            running(wake)
            conflict = await _conclude(wake, host, pen, await wake.run(), services.meter)
            services.meter.wakes.observe(loop.time() - started)
            wake.discard()
            if conflict is None:
                return
            if turn:
                turn.end()
            losses += 1
            services.meter.conflicts[type.name] += 1
            limit = max(_SHORTEST_TURN, 2 * (loop.time() - started))
            turn = services.turns.join(conflict.row, limit, exclusive=losses >= _LOSSES_BEFORE_EXCLUDING)
            await turn.begun
            if losses >= _LOSSES_BEFORE_RESERVING and conflict.row.stream != url:
                await services.mirrors.latest([conflict.row.stream])
                await services.reservations.reserve(turn, services.env.new_id())
            mail = InboxItem.get(pen.view, id) or mail  # The handler may have changed its payload in place.
    finally:
        if turn:
            turn.end()


async def _journal(store: Streams, view: View, cause: Cause) -> Journal:
    events: list[Event] = []
    async for page in pages(store, cause.entity, view.inserted_at(ActiveWake.TYPE, ONLY), types=[Entry.TYPE]):
        events += page
    return Journal.of(cause.wake, events)


async def _conclude(wake: Wake, host: LiveHost, pen: Pen, ending: Ending, meter: Meter) -> Conflict | None:
    if pen.broken or isinstance(ending, Interrupted):
        return None
    if isinstance(ending, Conflict):
        return ending
    if isinstance(ending, Parked):
        pen.write_ahead({wake.url: [ActiveWake(wake.id, waits=ending.waits).put(pen.view)]}, Cause(wake.url, wake.id))
        return None
    error = await (_respond(wake, host, ending) if isinstance(ending, Returned) else _fail(wake, host, ending, meter))
    if error is None:
        return None
    if isinstance(error, Conflict | Interrupted):
        return await _conclude(wake, host, pen, error, meter)
    if isinstance(ending, Raised):
        raise error
    return await _conclude(wake, host, pen, Raised(error, Failure.of(error)), meter)


async def _respond(wake: Wake, host: LiveHost, ending: Returned) -> Exception | None:
    def close(view: View) -> Records:
        outcome = None if runs.still_waits(view, wake.id, wake.mail) else Outcome("completed", ending.response)
        return runs.settle(view, wake.url, wake.id, wake.mail, outcome)

    # A response that ends the run is stored once, in its outcome.
    goes_on = runs.still_waits(wake.root.transaction.views[wake.url], wake.id, wake.mail)
    return await host.conclude(wake.root.seal("end", value=ending.response if goes_on else None), close)


async def _fail(wake: Wake, host: LiveHost, ending: Raised, meter: Meter) -> Exception | None:
    failure, attempts = ending.failure, wake.journal.failures + 1
    pause = None if failure.fatal else wake.type.retry.pause(attempts)
    (meter.failures if pause is None else meter.retries)[wake.type.name] += 1
    warn(
        "run failed" if pause is None else "wake failed, will retry",
        entity=wake.url,
        attempt=attempts,
        error=str(failure),
    )
    proposal = wake.root.seal("failure", error=failure, forget=wake.escaped(ending.error, wake.root))
    if pause is None:
        outcome = Outcome("failed", error=failure)
        return await host.conclude(
            proposal, partial(runs.settle, url=wake.url, id=wake.id, mail=wake.mail, outcome=outcome)
        )
    now = wake.env.clock.now()
    progress = ActiveWake(wake.id, failed_at=now, retry_at=now + pause)
    return await host.conclude(proposal, lambda view: {wake.url: [progress.put(view)]})

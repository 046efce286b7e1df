"""One attempt at a wake: run the handler, and commit how it ended.

An attempt ends in a response, a failed run, a pause before the next attempt, or a parked or held wake. A conflict does
not end it: the wake queues for the row and is executed again.
"""

import asyncio
from typing import NamedTuple, Protocol

from entityrt.engine.conflicts import RowTurn
from entityrt.engine.entity_writer import EntityWriter
from entityrt.engine.live_host import LiveHost
from entityrt.engine.services import Services
from entityrt.entities.api.context import Context
from entityrt.entities.model import runs
from entityrt.entities.model.arrivals import Arrivals
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.journal import Journal
from entityrt.entities.model.records import ONLY, ActiveWake, EntityCreated, InboxItem, Outcome
from entityrt.entities.model.registry import EntityType
from entityrt.entities.model.resuming import journal_events
from entityrt.entities.wake.runner import Ending, Parked, WakeRunner
from entityrt.entities.wake.scope import Raised, Returned
from entityrt.entities.wake.tasks import Interrupted
from entityrt.entities.wake.wake import Wake
from entityrt.log.events import Cause, Records
from entityrt.logs import warn
from entityrt.state.large_values import let_others_run
from entityrt.state.transactions import Conflict
from entityrt.state.views import View

_LOSSES_BEFORE_EXCLUDING = 3
_SHORTEST_TURN = 1.0
_LARGE_MESSAGE = 1024 * 1024


class Execution(NamedTuple):
    """One execution of a wake. The actor keeps that of a parked wake, to resume it without recovery."""

    runner: WakeRunner
    host: LiveHost
    item: InboxItem
    """The inbox item that it handles. For a resumed run this is not `wake.item`, which is what the code sees."""


class ExecutionOwner(Protocol):
    """What an attempt needs from the actor."""

    type: EntityType
    arrivals: Arrivals
    execution: Execution | None
    """The execution that is running or parked."""

    def poke(self) -> None: ...

    def stop_if_cancelled(self) -> None: ...


async def attempt(
    services: Services, writer: EntityWriter, actor: ExecutionOwner, cause: Cause, item: InboxItem
) -> None:
    """Make one attempt at the wake for an inbox item, or go on with the attempt that is parked in memory."""
    url, id = cause
    loop, type = asyncio.get_running_loop(), actor.type
    began, losses = services.env.clock.now(), 0
    turn: RowTurn | None = None
    missing: set[str] = set()
    # Parsing a large message, handling it and storing the response each take a while, so others run in between.
    is_large = len(writer.view.get(InboxItem.TYPE, id) or "") > _LARGE_MESSAGE
    if is_large:
        await let_others_run()
    try:
        while True:
            started = loop.time()
            if actor.execution is None:
                host = LiveHost(services, writer, actor.arrivals, cause, turn)
                if writer.view.size(ActiveWake.TYPE):
                    after = writer.view.inserted_at(ActiveWake.TYPE, ONLY)
                    journal = Journal.of(await journal_events(services.store, url, id, after))
                elif item.span and item.sender and not item.retries and not await host.events(item.sender, *item.span):
                    writer.write_ahead({url: runs.discard(writer.view, id, item)})  # The changed stream was deleted.
                    return
                else:
                    journal = Journal()
                wake = Wake(services.env, host, type, url, id, item, journal, began)
                host.missing, wake.missing = missing, set(missing)
                actor.execution = Execution(WakeRunner(wake, Context, actor.poke), host, item)
                actor.stop_if_cancelled()
            conflict = await _execute(actor, actor.execution, is_large)
            services.metrics.wakes.observe(loop.time() - started)
            if conflict is None:
                return
            if conflict.row.type == EntityCreated.TYPE:  # Run again, so that `send` raises where it was called.
                missing.add(conflict.row.stream)
                item = InboxItem.get(writer.view, id) or item
                continue
            if turn:
                turn.end()
            losses += 1
            services.metrics.conflicts[type.name] += 1
            limit = max(_SHORTEST_TURN, 2 * (loop.time() - started))
            turn = services.row_queues.join(conflict.row, limit, exclusive=losses >= _LOSSES_BEFORE_EXCLUDING)
            await turn.begun
            if conflict.row.stream != url:
                await services.reservations.prepare(turn, losses, services.env.new_id)
            item = InboxItem.get(writer.view, id) or item  # The handler may have changed the payload in place.
    finally:
        if turn:
            turn.end()


async def _execute(actor: ExecutionOwner, execution: Execution, is_large: bool) -> Conflict | None:
    """Run or resume an execution, and commit how it ended. The actor keeps it only if it has parked."""
    runner, host, _ = execution
    ending: Ending | None = None
    try:
        ending = await runner.run()
        if is_large and not isinstance(ending, Parked):
            await let_others_run()
        return await _conclude(execution, ending)
    finally:
        host.turn = None
        if not isinstance(ending, Parked):
            actor.execution = None
            runner.discard()


async def _conclude(execution: Execution, ending: Ending) -> Conflict | None:
    """Commit how an execution ended, or return the conflict for which it must run again."""
    writer, cause = execution.host.writer, execution.host.cause
    if writer.failed or isinstance(ending, Interrupted):
        return None
    if isinstance(ending, Conflict):
        return ending
    if isinstance(ending, Parked):
        writer.write_ahead({cause.entity: [ActiveWake(cause.wake, waits=ending.waits).put(writer.view)]}, cause)
        return None
    commit = _commit_response(execution, ending) if isinstance(ending, Returned) else _commit_error(execution, ending)
    if (error := await commit) is None:
        return None
    if isinstance(error, Conflict | Interrupted):
        return await _conclude(execution, error)
    if isinstance(ending, Raised):
        raise error
    # The response could not be committed, and that counts as the handler's error.
    return await _conclude(execution, Raised(error, Failure.of(error)))


async def _commit_response(execution: Execution, ending: Returned) -> Exception | None:
    runner, host, item = execution
    root, (url, id) = runner.root, host.cause

    def end_wake(view: View) -> Records:
        outcome = None if runs.still_waits(view, id, item) else Outcome("completed", ending.response)
        return _settle(execution, view, outcome)

    # A response that ends the run is stored in the run's outcome, so the journal need not hold it too.
    run_goes_on = runs.still_waits(root.transaction.views[url], id, item)
    return await host.conclude(root.snapshot.seal("end", value=ending.response if run_goes_on else None), end_wake)


async def _commit_error(execution: Execution, ending: Raised) -> Exception | None:
    root, host = execution.runner.root, execution.host
    wake, failure, metrics = root.wake, ending.failure, host.services.metrics
    (url, id), attempts = host.cause, wake.journal.failures + 1
    # After a divergence the wake goes on under other code, which still needs every result in the journal.
    forget = () if failure.is_divergence else wake.escaped(ending.error, root.path)
    proposal = root.snapshot.seal("failure", error=failure, forget=forget)
    if not failure.fatal and (pause := wake.type.retry.pause(attempts)) is not None:
        now = wake.env.clock.now()
        counter, message, active = metrics.retries, "wake failed, will retry", ActiveWake(id, now, now + pause)
    elif wake.type.on_failure == "hold" and (failure.is_divergence or not failure.fatal):
        counter, message, active = metrics.holds, "wake is held until it is resumed", ActiveWake(id, held=failure)
    else:
        counter, message, active = metrics.failures, "run failed", None
    counter[wake.type.name] += 1
    warn(message, entity=url, attempt=attempts, error=str(failure))
    if active is None:
        return await host.conclude(proposal, lambda view: _settle(execution, view, Outcome("failed", error=failure)))
    return await host.conclude(proposal, lambda view: {url: [active.put(view)]})


def _settle(execution: Execution, view: View, outcome: Outcome | None) -> Records:
    url, id = execution.host.cause
    records = runs.settle(view, url, id, execution.item, outcome)
    if scratch := execution.runner.wake.type.scratch:
        records[url][:0] = scratch.clear(view)
    return records

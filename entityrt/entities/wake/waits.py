"""Calls that wait for word from outside the wake: an answer, or a child's response."""

import math
from functools import partial
from typing import Any

from msgspec.structs import replace
from pydantic_core import from_json

from entityrt.entities.model.failures import Failure
from entityrt.entities.model.journal import Entry, StoredEntry
from entityrt.entities.model.records import (
    Answer,
    InboxItem,
    Outcome,
    WaitCondition,
    asked,
    awaited,
    find_arrival,
    response_of,
)
from entityrt.entities.wake.calls import Call
from entityrt.entities.wake.host import Proposal
from entityrt.entities.wake.scopes import Scope
from entityrt.entities.wake.steps import escape
from entityrt.errors import EntityRTError, WaitTimeout
from entityrt.state.transactions import RowId, Write
from entityrt.state.values import dumps


async def wait_for(scope: Scope, name: str, timeout: float | None) -> Any:
    call = f"@wait:{escape(name, 'The name of a wait')}"
    entry = (await scope.timeline.perform(call, partial(_wait, scope, WaitCondition(name=name), timeout))).entry
    if entry.error:
        raise WaitTimeout(f"Nobody answered {name!r} of {scope.wake.url} in time.")
    return from_json(dumps(entry.value))


async def response(scope: Scope, url: str, timeout: float | None) -> Any:
    run, wake = _next_run(scope, url), scope.wake
    if scope.transaction.view(wake.url).get(awaited(wake.run_id), run) is None:
        # So that the child's run is cancelled if this one is.
        child = dumps(url)
        scope.transaction.write(Write(RowId(wake.url, asked(wake.run_id), run), "upsert", child, None, lambda _: child))
    entry = (
        await scope.timeline.perform("@response", partial(_wait, scope, WaitCondition(child_run=run), timeout))
    ).entry
    if entry.error:
        raise WaitTimeout(f"The run of {url} did not end in time.")
    return response_of(url, run, Outcome.load(dumps(entry.value)))


def _next_run(scope: Scope, url: str) -> str:
    """The oldest run that this scope's messages started in the child; failing that, any that is open."""
    wake = scope.wake
    view, started = scope.transaction.view(wake.url), scope.unanswered.get(url)
    while started:
        chosen = next((run for run in started if run.by_message), started[0])
        started.remove(chosen)
        if not chosen.is_awaited or view.get(awaited(wake.run_id), chosen.id):  # Or else a step has taken it.
            return chosen.id
    claimed = {wake.id, *(wait.child_run for wait in wake.waits.values())}
    for run, child in view.rows(awaited(wake.run_id)):
        if from_json(child) == url and run not in claimed:
            return run
    raise EntityRTError(
        f"This run has nothing under way in {url}, so there is no response to wait for. Send it a message first. "
        'To wait for a run that another step or wake started, spawn the child with `wake="run_finished"`.'
    )


async def _wait(scope: Scope, wait: WaitCondition, timeout: float | None, call: Call) -> StoredEntry:
    wake, clock = scope.wake, scope.wake.env.clock
    assert call.start is not None
    deadline = math.inf if timeout is None else call.start.time + timeout
    with wake.waiting(call, wait if timeout is None else replace(wait, deadline=deadline)):
        while (key := find_arrival(wait, wake.host.view, wake.taken)) is None and clock.now() < deadline:
            await clock.wait(wake.bell, deadline)

    entry = Entry("result", call.step, time=clock.now())
    if key is None:
        proposal = Proposal(replace(entry, error=Failure(WaitTimeout.__name__, "")))
    else:
        wake.taken.add(key)
        view = wake.host.view
        types = (InboxItem.TYPE, awaited(wake.run_id), asked(wake.run_id)) if wait.child_run else (Answer.TYPE,)
        rows = {type: data for type in types if (data := view.get(type, key)) is not None}
        value = from_json(rows[types[0]]).get("outcome" if wait.child_run else "value")
        taking = [Write(RowId(wake.url, type, key), "delete", None, data) for type, data in rows.items()]
        proposal = Proposal(replace(entry, value=value), taking)
    return await wake.commit(lambda _: proposal)

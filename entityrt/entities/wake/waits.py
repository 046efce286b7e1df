"""Waits: calls that end when something arrives in the entity's stream, or when a deadline passes.

There is one mechanism, `wait`. It is given a `WaitCondition`, finds an arrival that meets it, and commits a result
that takes the arrival out of the stream. The kinds of wait differ only in their condition:

    question, wait_for    an answer
    receive               a message in the inbox, or a timer that falls due
    response, call        the report of another entity's run
    sleep                 nothing, so only the deadline

`first` runs awaitables as a race. The waits in a race take their arrivals one at a time and in the order of the log,
so the losers are cancelled before they have taken anything.
"""

import asyncio
import contextvars
import inspect
import math
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from msgspec.structs import replace

from entityrt.clock import SleepNotifier
from entityrt.entities.model import runs, schedules
from entityrt.entities.model.arrivals import Arrival, addresses_of
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.journal import Entry, Rank, StoredEntry
from entityrt.entities.model.records import (
    Answer,
    ControlState,
    InboxItem,
    OpenQuestion,
    Timer,
    WaitCondition,
    question_id,
)
from entityrt.entities.wake.host import Proposal
from entityrt.entities.wake.recovery import NO_INPUT, Call, CallInput
from entityrt.entities.wake.scope import CallScope
from entityrt.entities.wake.wake import OpenWait, Wake
from entityrt.errors import InvalidValue, WaitTimeout
from entityrt.log.events import Record
from entityrt.state.transactions import RowId, Write
from entityrt.state.views import View

_race: contextvars.ContextVar[CallScope | None] = contextvars.ContextVar("entityrt_race", default=None)
"""The scope in which the running task competes in a race."""


@dataclass(slots=True)
class Asking:
    """The question that a wait puts to a person while it waits."""

    question: OpenQuestion
    check: Callable[[object], object] | None = None
    """Raises `InvalidValue` for an answer that does not fit."""
    was_opened: bool = False


async def wait(
    scope: CallScope,
    name: str,
    condition: WaitCondition,
    timeout: float | None,
    *,
    input: CallInput = NO_INPUT,
    asking: Asking | None = None,
) -> Entry:
    """Make a call that waits. Its result holds what arrived, or has an error if the time ran out."""
    work = partial(_wait, scope, condition, timeout, asking)
    on_cancel = partial(_withdraw, scope.wake, asking) if asking else None
    return (await scope.order.perform(name, work, input, on_cancel)).entry


async def _wait(
    scope: CallScope, condition: WaitCondition, timeout: float | None, asking: Asking | None, call: Call
) -> StoredEntry:
    wake = scope.wake
    assert call.start is not None
    id = _question_id(wake, call) if asking else None
    began = wake.journal.restarts.get(call.step, call.start.time)
    condition = replace(condition, question=id, deadline=None if timeout is None else began + timeout)
    if id and asking and asking.check:
        wake.env.answer_checks[id] = asking.check
    try:
        arrival, rank = await _until_ready(scope, call, OpenWait(condition, call.task), asking)
    finally:
        wake.env.answer_checks.pop(id or "", None)
    if arrival and condition.child_run and (sender := runs.reporter(wake.host.view, arrival.key)):
        scope.snapshot.refresh(sender)  # The caller will expect to see the state that this run left.
    entry = Entry("result", call.step, time=wake.env.clock.now(), rank=rank)
    try:
        return await wake.commit(lambda newest: _result(wake, condition, asking, arrival, entry, newest(wake.url)))
    finally:
        if arrival and wake.host.view.get(arrival.type, arrival.key) is None:
            wake.claimed.discard(arrival.key)


async def _until_ready(
    scope: CallScope, call: Call, wait: OpenWait, asking: Asking | None
) -> tuple[Arrival | None, Rank | None]:
    """Return the arrival, now claimed for this wait, or None once the deadline has passed. In a race, also its rank."""
    wake, host, clock = scope.wake, scope.wake.host, scope.wake.env.clock
    began_at, rank = wake.journal.start_offsets.get(call.step, scope.snapshot.offsets[wake.url]), None
    has_turn_for: list[Arrival | None] = []
    times: dict[int, float] = {}
    with wake.waiting(call, wait):
        while True:
            arrival = host.arrivals.first(wait.condition, host.view, wake.claimed)
            timer = host.arrivals.next_timer(wait.condition, host.view)
            due = math.inf if timer is None or timer.due is None else timer.due
            is_due = due <= min(clock.now(), wait.deadline)
            may_be_late = wait.condition.types is not None and clock.now() >= wait.deadline
            if arrival and (is_due or (may_be_late and arrival.offset > began_at)):
                if arrival.offset not in times:
                    events = await host.events(wake.url, arrival.offset - 1, arrival.offset)
                    times[arrival.offset] = events[0].time if events else -math.inf
                    continue
                # A message is too late if it came after the timer or the deadline, however long the wake was away.
                arrival = arrival if times[arrival.offset] < (due if is_due else wait.deadline) else None
            arrival = arrival or (timer if is_due else None)
            if arrival and asking and not _fits(asking, host.view, arrival):
                _reject(wake, asking, arrival)
            elif arrival is None and clock.now() < wait.deadline:
                scope.order.pass_turn(call)
                has_turn_for = []
                if asking and not asking.was_opened:
                    _ask(wake, asking, wait.condition)
                await clock.wait(wait.notifier, min(wait.deadline, due))
            elif wake.is_parked:
                await wake.until_unparked()
            elif _race.get() is scope and has_turn_for != [arrival]:
                by_time = (None, due) if arrival and arrival is timer else (arrival, wait.deadline)
                rank = await _take_turn(scope, call, began_at, *by_time)
                has_turn_for = [arrival]
            elif timer and arrival is timer:
                if fired := await _fire(wake, timer):
                    wake.claimed.add(fired.key)
                    return fired, rank
            else:
                if arrival:
                    wake.claimed.add(arrival.key)
                return arrival, rank


async def _take_turn(scope: CallScope, call: Call, began_at: int, arrival: Arrival | None, deadline: float) -> Rank:
    """Wait until all that ranks before an arrival, or before the deadline, has been delivered. Returns that rank."""
    host = scope.wake.host
    rank = (arrival.offset, 0.0) if arrival else (began_at, deadline)
    await scope.order.take_turn(call, rank)
    if arrival is None:
        # A deadline ranks after the last event that was written before it. Holding the turn while that is looked up
        # keeps later arrivals from going first.
        events = await host.events(scope.url, began_at, host.view.offset)
        rank = max((event.offset for event in events if event.time < deadline), default=began_at), deadline
        await scope.order.take_turn(call, rank)
    return rank


async def _fire(wake: Wake, due: Arrival) -> Arrival | None:
    """Put a due timer's message in the inbox, and return it unless the timer has changed or another wait was quicker.

    The engine fires timers only between wakes, so a `receive` does it for those that it wants.
    """
    records: list[Record] = []

    def build(view: View) -> list[Record]:
        timer, env = Timer.get(view, due.key), wake.env
        records.clear()
        if timer and timer.due == due.due:
            records.extend(schedules.fire(view, due.key, timer, env.clock.now(), env.new_id, wake.id))
        return records

    await wake.append(build)
    view, ids = wake.host.view, [record.key for record in records if record.type == InboxItem.TYPE]
    if ids and ids[0] not in wake.claimed and view.get(InboxItem.TYPE, ids[0]) is not None:
        return Arrival(view.inserted_at(InboxItem.TYPE, ids[0]), InboxItem.TYPE, ids[0])
    return None


def _result(
    wake: Wake, condition: WaitCondition, asking: Asking | None, arrival: Arrival | None, entry: Entry, view: View
) -> Proposal:
    """The commit that ends a wait. It is planned on the newest view, where an answer may have beaten the deadline."""
    id = condition.question
    if arrival is None and id and asking and view.get(Answer.TYPE, id) is not None:
        answer = Arrival(view.offset, Answer.TYPE, id)
        arrival = answer if _fits(asking, view, answer) else None
    if arrival:
        value, records = runs.take_arrival(view, wake.run_id, arrival.type, arrival.key)
        entry = replace(entry, value=value)
    else:
        records = []
        entry = replace(entry, error=Failure(WaitTimeout.__name__, "")) if addresses_of(condition) else entry
    records += _removal(id, view) if id else []
    writes = [
        Write(RowId(wake.url, each.type, each.key), "upsert" if each.data else "delete", each.data, before)
        for each in records
        for before in [view.get(each.type, each.key)]
    ]
    return Proposal(entry, writes)


# Questions. An open question is a row that exists exactly while its wait does, so it is no part of the journal.


def _question_id(wake: Wake, call: Call) -> str:
    return question_id(wake.url, wake.seed, call.step)


def _ask(wake: Wake, asking: Asking, condition: WaitCondition) -> None:
    id, asking.was_opened = condition.question, True
    assert id is not None
    if wake.host.view.get(OpenQuestion.TYPE, id) is not None:
        return  # An earlier execution of the wake has asked it.
    question = replace(asking.question, deadline=condition.deadline, run=wake.run_id)
    wake.append(lambda view: [] if view.get(Answer.TYPE, id) else [question.put(view, id)])


def _withdraw(wake: Wake, asking: Asking, call: Call) -> None:
    """Close the question of a wait that was cancelled. If the whole wake is being stopped, it will ask again."""
    if call.step and wake.tasks.is_running:
        id = _question_id(wake, call)
        if asking.was_opened or wake.host.view.get(OpenQuestion.TYPE, id) is not None:
            wake.append(partial(_removal, id))


def _removal(id: str, view: View) -> list[Record]:
    return [] if view.get(OpenQuestion.TYPE, id) is None else [OpenQuestion.removal(id)]


def _fits(asking: Asking, view: View, arrival: Arrival) -> bool:
    answer = Answer.get(view, arrival.key)
    try:
        if asking.check and answer:
            asking.check(answer.value)
    except InvalidValue:
        return False
    return True


def _reject(wake: Wake, asking: Asking, arrival: Arrival) -> None:
    """Drop an invalid answer and ask again. The process that stored it could check only its JSON Schema."""
    wake.claimed.add(arrival.key)
    wake.append(lambda _: [Answer.removal(arrival.key)], then=partial(wake.claimed.discard, arrival.key))
    asking.was_opened = False


# Races


async def first(scope: CallScope, awaitables: Mapping[str, Awaitable[Any]]) -> tuple[str, Any]:
    order, wake = scope.order, scope.wake
    tasks: dict[asyncio.Task[Any], str] = {}
    winners: list[asyncio.Task[Any]] = []

    async def compete(awaitable: Awaitable[Any]) -> Any:
        _race.set(scope)
        try:
            return await awaitable
        finally:
            # Only an awaitable that is outside the log can end while a wait is taking its arrival. That wait wins.
            while order.taking and not winners and not wake.tasks.is_stopping:
                await wake.changed.wait()
            if not winners and (winner := asyncio.current_task()):
                winners.append(winner)
                _cancel(task for task in tasks if task is not winner)

    order.races += 1
    try:
        if not awaitables or not all(map(inspect.isawaitable, awaitables.values())):
            raise InvalidValue("`first` takes awaitables by name, not yet awaited: `first(late=ctx.sleep(60), ...)`.")
        tasks.update({asyncio.ensure_future(compete(each)): name for name, each in awaitables.items()})
        try:
            await asyncio.wait(tasks)
        except asyncio.CancelledError:
            _cancel(tasks)
            await asyncio.wait(tasks)
            raise
    finally:
        order.races -= 1
        for task in tasks:
            if task.done() and not task.cancelled():
                task.exception()  # A loser's error in its clean-up is dropped with the loser.
        for awaitable in awaitables.values():
            if inspect.iscoroutine(awaitable) and inspect.getcoroutinestate(awaitable) == inspect.CORO_CREATED:
                awaitable.close()
    return tasks[winners[0]], winners[0].result()


def _cancel(tasks: Iterable[asyncio.Task[Any]]) -> None:
    for task in tasks:
        if not task.cancelling():
            task.cancel()


# A step's own waits. They hold no slot either, but they have no result to record.


async def wait_for_retry(wake: Wake, call: Call, failure: Entry) -> None:
    """Wait out the pause after a failed attempt. It also ends if the clock is set back to before the failure."""
    clock, until = wake.env.clock, failure.retry_at or -math.inf
    if failure.time <= clock.now() < until:
        wait = OpenWait(WaitCondition(deadline=until, is_retry=True), call.task, SleepNotifier())
        with wake.waiting(call, wait):
            while failure.time <= clock.now() < until:
                await clock.wait(wait.notifier, until)
    await wake.until_unparked()


async def wait_while_paused(wake: Wake, call: Call) -> None:
    """An operator's pause lets no step's body begin."""
    if wake.host.view.size(ControlState.TYPE):
        with wake.waiting(call, wait := OpenWait(WaitCondition(deadline=0, until_resumed=True), call.task)):
            while wake.host.view.size(ControlState.TYPE):
                await wait.notifier.wait()
        await wake.until_unparked()

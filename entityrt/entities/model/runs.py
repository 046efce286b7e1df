"""Pure functions that compute the events which end a wake or a run.

A run is the handling of one message. It lasts for the message's own wake, and for one more wake for each
child run that it waits for. It ends with an `Outcome`, which is also reported to a waiting parent.
"""

from collections.abc import Iterator
from typing import Any

from msgspec.structs import replace
from pydantic_core import from_json

from entityrt.entities.model.failures import Failure
from entityrt.entities.model.records import (
    ActiveWake,
    Answer,
    CancelRequest,
    Child,
    ControlState,
    EntityCreated,
    InboxItem,
    OpenQuestion,
    OpenRun,
    Outcome,
    StoredValue,
    Subscription,
    Timer,
    asked,
    awaited,
    digest,
    is_question_id,
    received,
    run_of,
)
from entityrt.entities.model.urls import parent_of
from entityrt.errors import Deadlock
from entityrt.log.events import Record, Records
from entityrt.state.values import dumps
from entityrt.state.views import View

_NO_RUN = ("child", "child_deleted", "resume")
_WORK: tuple[type[StoredValue], ...] = (OpenRun, InboxItem, Timer, Subscription, CancelRequest)


def outcome_mark(status: str, run: str) -> str:
    """Return the mark that indexes a run's outcome. Only keyed, failed and cancelled runs are marked."""
    return f"{status}:{run}"


def round_of(run: str, resumes: int) -> str:
    """Return a run's name in marks. It changes when the run is resumed, because a stream takes each mark once."""
    return f"{run}:{resumes}" if resumes else run


def cancel_key(run: str) -> str:
    """Return the key of the request that cancels a run because the run that waited for it has ended."""
    return f"cancel:{run}"


def cancelled_by(parent: str) -> str:
    """Return the reason for which a run ends when its parent calls `child.cancel`."""
    return f"its parent {parent} cancelled it"


def retry_mark(run: str) -> str:
    """Return the mark on the inbox item that retries a failed run, or on the row that opens that run again."""
    return f"retry:{run}"


def is_void(view: View, id: str, item: InboxItem) -> bool:
    """Whether an inbox item should start no wake, because its run, schedule or subscription has ended."""
    if item.kind == "child":
        return view.get(awaited(run_of(id, item)), id) is None
    if item.kind == "resume":
        run = OpenRun.get(view, run_of(id, item))
        return bool(item.resumes) and (run is None or run.resumes != item.resumes)
    if item.kind == "child_deleted" or item.retries:
        return not item.retries
    if item.schedule is not None:
        timer = Timer.get(view, item.schedule)
        return timer is None or timer.raised != id
    if item.kind in ("changed", "timed_out") and item.sender:
        subscription = Subscription.get(view, item.sender)
        return subscription is None or subscription.raised != id
    return False


def discard(view: View, id: str, item: InboxItem) -> list[Record]:
    """Return the events that remove a void item from the inbox."""
    if item.kind == "child_deleted" and item.sender and view.get(Child.TYPE, item.sender) is not None:
        return [InboxItem.removal(id), Child.removal(item.sender)]
    return [InboxItem.removal(id)]


def is_open(view: View, run: str) -> bool:
    """Whether a run has been sent and has not ended."""
    return any(view.get(type, run) is not None for type in (InboxItem.TYPE, OpenRun.TYPE, Timer.TYPE))


def still_waits(view: View, id: str, item: InboxItem) -> bool:
    """Whether the run still waits for a child after this wake. `view` includes the wake's writes."""
    children = awaited(run_of(id, item))
    return view.size(children) > (view.get(children, id) is not None)


def settle(view: View, url: str, id: str, item: InboxItem, outcome: Outcome | None) -> Records:
    """Return the events that end a wake. With an outcome, they also end the wake's run."""
    run_id = run_of(id, item)
    records = {url: _remove_item(view, id, item)}
    if item.kind == "child":
        records[url].append(Record(awaited(run_id), id, "delete"))
    if outcome is not None:
        _end_run(records, view, url, run_id, outcome, OpenRun.get(view, run_id) or item, reported=id)
    elif item.kind not in _NO_RUN:
        records[url].append(open_run(item).record(run_id))
    return records


def take_arrival(view: View, run_id: str, type: str, key: str) -> tuple[Any, list[Record]]:
    """Return the value that a wait gets from an answer, a report or a message, and the events that take it."""
    if type == Answer.TYPE:
        answer = Answer.get(view, key)
        assert answer is not None
        return answer.value, [Answer.removal(key)]
    item = InboxItem.get(view, key)
    assert item is not None
    records = _remove_item(view, key, item)
    if item.outcome:
        records += [Record(rows, key, "delete") for rows in (awaited(run_id), asked(run_id)) if view.get(rows, key)]
        return from_json(item.outcome.dump()), records
    records += [open_run(item, joined=run_id).record(key), Record(received(run_id), key, "insert", "true")]
    return {"payload": item.payload, "type": item.type, "sender": item.sender, "id": key}, records


def reporter(view: View, run: str) -> str | None:
    """Return the URL of the entity whose report of a run is in the inbox."""
    item = InboxItem.get(view, run)
    return item.sender if item else None


def reply(view: View, url: str, run_id: str, outcome: Outcome) -> Records:
    """Return the events that end the run of a received message. There are none if it has ended."""
    records: Records = {url: []}
    if (run := OpenRun.get(view, run_id)) and run.joined:
        _end_run(records, view, url, run_id, outcome, run)
    return records


def runs_to_cancel(view: View, key: str, request: CancelRequest) -> list[str]:
    """List the runs that a cancel request names. What its sender has sent since the request is spared."""
    if request.sender is None:
        return [request.run]
    until = view.inserted_at(CancelRequest.TYPE, key) if view.get(CancelRequest.TYPE, key) else view.offset
    begun = [
        id
        for id, run in OpenRun.all(view).items()
        # Only a parent makes such a request, and a run that reports to no caller reports to the parent.
        if request.sender in (run.caller, run.sender) or (run.parent_run and not run.caller)
    ]
    waiting = [(Timer.TYPE, id, timer.mail) for id, timer in Timer.all(view).items()]
    waiting += [(InboxItem.TYPE, id, item) for id, item in InboxItem.all(view).items()]
    return begun + [
        id
        for type, id, item in waiting
        if item.kind in ("message", "spawned") and item.sender == request.sender and view.inserted_at(type, id) <= until
    ]


def carry_out(view: View, url: str, key: str, request: CancelRequest) -> Iterator[Records]:
    """Yield commits that, in order, cancel the runs that a request names and remove the request."""
    error_type = Deadlock.__name__ if request.is_deadlock else "Cancelled"
    *others, last = runs_to_cancel(view, key, request) or [request.run]
    for run in others:
        if records := cancel(view, url, run, request.reason, error_type):
            view = view.apply(records[url])
            yield records
    records = cancel(view, url, last, request.reason, error_type)
    records.setdefault(url, []).append(CancelRequest.removal(key))
    yield records


def active_run(view: View) -> str | None:
    """Return the id of the run whose wake is under way, if there is one."""
    active = ActiveWake.get(view)
    return run_of(active.wake, item) if active and (item := InboxItem.get(view, active.wake)) else None


def cancel(view: View, url: str, run_id: str, reason: str, error_type: str = "Cancelled") -> Records:
    """Return the events that cancel a run at any stage. There are none if the run has ended."""
    outcome = Outcome("cancelled", error=Failure(error_type, reason))
    active = ActiveWake.get(view)
    if active and (item := InboxItem.get(view, active.wake)) and run_of(active.wake, item) == run_id:
        return settle(view, url, active.wake, item, outcome)
    records: Records = {}
    if run := OpenRun.get(view, run_id):
        records[url] = []
        _end_run(records, view, url, run_id, outcome, run)
    elif (item := InboxItem.get(view, run_id)) and item.kind not in _NO_RUN:
        records[url] = _remove_item(view, run_id, item)
        _end_run(records, view, url, run_id, outcome, item)
    elif (timer := Timer.get(view, run_id)) and timer.recurrence is None:
        records[url] = [Timer.removal(run_id)]
        _end_run(records, view, url, run_id, outcome, timer.mail)
    return records


def started(view: View) -> list[str]:
    """List the runs that have begun and not ended: those that wait for children, and the current one."""
    runs = [run for run, _ in view.rows(OpenRun.TYPE)]
    if active := ActiveWake.get(view):
        current: str | None = active.wake
    else:
        current = None if view.size(ControlState.TYPE) else next((id for id, _ in view.rows(InboxItem.TYPE)), None)
    if current and (item := InboxItem.get(view, current)) and (active or not is_void(view, current, item)):
        runs.append(run_of(current, item))
    return list(dict.fromkeys(runs))


def is_dead(view: View, url: str) -> bool:
    """Whether the entity was killed, or is a deleted child that its parent has sent to since."""
    if ControlState.TYPE in view.collections and ControlState.get(view) == ControlState("killed"):
        return True
    return view.origin > 0 and not view.size(EntityCreated.TYPE) and parent_of(url) is not None


def is_stopped(view: View, url: str) -> bool:
    """Whether the entity is paused or dead."""
    return ControlState.TYPE in view.collections or (view.origin > 0 and is_dead(view, url))


def has_work(view: View) -> bool:
    """Whether the entity has an open run, an inbox item, a timer, a subscription or a cancel request."""
    return any(view.size(kind.TYPE) for kind in _WORK)


def wind_up(view: View, url: str, reason: str) -> Iterator[Records]:
    """Yield commits that, in order, end all of an entity's runs, timers and subscriptions."""
    for kind in _WORK:
        for key, _ in view.rows(kind.TYPE):
            if view.get(kind.TYPE, key) is not None:
                records = cancel(view, url, key, reason) or {url: [kind.removal(key)]}
                view = view.apply(records[url])
                yield records


def open_run(item: InboxItem, joined: str | None = None) -> OpenRun:
    """Return the row that stands for an item's run once the item has left the inbox."""
    message = digest(dumps(item.payload), 16) if item.kind == "message" else None
    sender = item.sender if item.kind in ("message", "spawned") and not item.parent_run else None
    return OpenRun(item.parent_run, item.keyed, message, item.respawns, item.caller, joined, sender=sender)


def _remove_item(view: View, id: str, item: InboxItem) -> list[Record]:
    records = [InboxItem.removal(id)]
    if view.size(ActiveWake.TYPE) and (active := ActiveWake.get(view)) and active.wake == id:
        records.append(ActiveWake.removal())
        # The wake's questions close with it, and no other wake can take the answers to them.
        records += [OpenQuestion.removal(key) for key, _ in view.rows(OpenQuestion.TYPE)]
        records += [Answer.removal(key) for key, _ in view.rows(Answer.TYPE) if is_question_id(key)]
    if item.schedule and (timer := Timer.get(view, item.schedule)) and timer.due is None and timer.raised == id:
        records.append(Timer.removal(item.schedule))
    return records


def _end_run(
    records: Records,
    view: View,
    url: str,
    run_id: str,
    outcome: Outcome,
    origin: OpenRun | InboxItem,
    reported: str = "",
) -> None:
    """Add the events that end a run: its outcome, a report to its parent, and on failure, cancels for its children."""
    own = records[url]
    for waits in (awaited(run_id), asked(run_id)):
        for child_run, child in view.rows(waits) if view.size(waits) else ():
            if child_run != reported:
                own.append(Record(waits, child_run, "delete"))
                if outcome.status != "completed":
                    request = CancelRequest("cancel", child_run, f"the run of {url} that waited for it ended")
                    records.setdefault(from_json(child), []).append(request.record(cancel_key(child_run)))
    for message, _ in view.rows(received(run_id)) if view.size(received(run_id)) else ():
        if joined := OpenRun.get(view, message):
            _end_run(records, view, url, message, outcome, joined)
    if isinstance(origin, OpenRun):
        own.append(OpenRun.removal(run_id))
        if origin.joined:
            own.append(Record(received(origin.joined), run_id, "delete"))
            outcome = replace(outcome, joined=origin.joined)
    needs_mark = origin.keyed or outcome.status != "completed"
    name = round_of(run_id, origin.resumes)
    own.append(outcome.record(run_id, "note", outcome_mark(outcome.status, name) if needs_mark else None))
    if outcome.error and view.get(CancelRequest.TYPE, cancel_key(run_id)):
        return  # The waiting run has ended. If it has been resumed since, a report would fail it again.
    if origin.parent_run and (waiter := origin.caller or parent_of(url)):
        report = InboxItem("child", sender=url, parent_run=origin.parent_run, outcome=outcome)
        records.setdefault(waiter, []).append(report.record(run_id))

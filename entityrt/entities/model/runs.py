"""How wakes and runs end: pure functions from an entity's view to the events that settle them."""

from collections.abc import Iterator

from pydantic_core import from_json

from entityrt.entities.model.failures import Failure
from entityrt.entities.model.records import (
    ActiveWake,
    CancelRequest,
    Child,
    ControlState,
    EntityCreated,
    InboxItem,
    OpenRun,
    Outcome,
    StoredValue,
    Subscription,
    Timer,
    asked,
    awaited,
    digest,
    run_of,
)
from entityrt.entities.model.urls import parent_of
from entityrt.log.events import Record, Records
from entityrt.state.values import dumps
from entityrt.state.views import View

_NO_RUN = ("child", "child_deleted")
_WORK: tuple[type[StoredValue], ...] = (OpenRun, InboxItem, Timer, Subscription, CancelRequest)


def outcome_mark(status: str, run: str) -> str:
    """The mark on the outcome of a run that was sent with an idempotency key, or did not complete."""
    return f"{status}:{run}"


def retry_mark(run: str) -> str:
    """The mark on the inbox item that repeats a failed run."""
    return f"retry:{run}"


def is_void(view: View, id: str, mail: InboxItem) -> bool:
    """Whether a mail wakes nobody, because what it answers to has ended."""
    if mail.kind == "child":
        return view.get(awaited(run_of(id, mail)), id) is None
    if mail.kind == "child_deleted" or mail.retries:
        return not mail.retries
    if mail.schedule is not None:
        timer = Timer.get(view, mail.schedule)
        return timer is None or timer.raised != id
    if mail.kind in ("changed", "timed_out") and mail.sender:
        subscription = Subscription.get(view, mail.sender)
        return subscription is None or subscription.raised != id
    return False


def discard(view: View, id: str, mail: InboxItem) -> list[Record]:
    """The events that take a void mail out of the inbox."""
    if mail.kind == "child_deleted" and mail.sender and view.get(Child.TYPE, mail.sender) is not None:
        return [InboxItem.removal(id), Child.removal(mail.sender)]
    return [InboxItem.removal(id)]


def is_open(view: View, run: str) -> bool:
    """Whether a run has been sent and has not ended."""
    return any(view.get(type, run) is not None for type in (InboxItem.TYPE, OpenRun.TYPE, Timer.TYPE))


def still_waits(view: View, id: str, mail: InboxItem) -> bool:
    """Whether the run goes on after this wake, given the view with the wake's writes."""
    children = awaited(run_of(id, mail))
    return view.size(children) > (view.get(children, id) is not None)


def settle(view: View, url: str, id: str, mail: InboxItem, outcome: Outcome | None) -> Records:
    """The events that end a wake, and with an outcome, its run."""
    run_id = run_of(id, mail)
    records = {url: _take(view, id, mail)}
    if mail.kind == "child":
        records[url].append(Record(awaited(run_id), id, "delete"))
    if outcome is not None:
        _end(records, view, url, run_id, outcome, OpenRun.get(view, run_id) or mail, reported=id)
    elif mail.kind != "child":
        message = digest(dumps(mail.payload), 16) if mail.kind == "message" else None
        records[url].append(OpenRun(mail.parent_run, mail.keyed, message).record(run_id))
    return records


def cancel(view: View, url: str, run_id: str, reason: str) -> Records:
    """The events that end a run wherever it has got to. There are none if it has ended."""
    outcome = Outcome("cancelled", error=Failure("Cancelled", reason))
    progress = ActiveWake.get(view)
    if progress and (mail := InboxItem.get(view, progress.wake)) and run_of(progress.wake, mail) == run_id:
        return settle(view, url, progress.wake, mail, outcome)
    records: Records = {}
    if run := OpenRun.get(view, run_id):
        records[url] = []
        _end(records, view, url, run_id, outcome, run)
    elif (mail := InboxItem.get(view, run_id)) and mail.kind not in _NO_RUN:
        records[url] = _take(view, run_id, mail)
        _end(records, view, url, run_id, outcome, mail)
    elif (timer := Timer.get(view, run_id)) and timer.recurrence is None:
        records[url] = [Timer.removal(run_id)]
        _end(records, view, url, run_id, outcome, timer.mail)
    return records


def started(view: View) -> list[str]:
    """The runs that have begun and not ended: those that wait for children, and the one whose turn it is."""
    runs = [run for run, _ in view.rows(OpenRun.TYPE)]
    if progress := ActiveWake.get(view):
        current: str | None = progress.wake
    else:
        current = None if view.size(ControlState.TYPE) else next((id for id, _ in view.rows(InboxItem.TYPE)), None)
    if current and (mail := InboxItem.get(view, current)) and (progress or not is_void(view, current, mail)):
        runs.append(run_of(current, mail))
    return list(dict.fromkeys(runs))


def is_dead(view: View, url: str) -> bool:
    """Whether the entity was killed, or is a deleted child that its parent has sent to since."""
    if ControlState.TYPE in view.collections and ControlState.get(view) == ControlState("killed"):
        return True
    return view.origin > 0 and not view.size(EntityCreated.TYPE) and parent_of(url) is not None


def is_stopped(view: View, url: str) -> bool:
    """Whether it is paused or dead."""
    return ControlState.TYPE in view.collections or (view.origin > 0 and is_dead(view, url))


def has_work(view: View) -> bool:
    return any(view.size(kind.TYPE) for kind in _WORK)


def wind_up(view: View, url: str, reason: str) -> Iterator[Records]:
    """Commits that in turn end all of an entity's runs, timers and subscriptions."""
    for kind in _WORK:
        for key, _ in view.rows(kind.TYPE):
            if view.get(kind.TYPE, key) is not None:
                records = cancel(view, url, key, reason) or {url: [kind.removal(key)]}
                view = view.apply(records[url])
                yield records


def _take(view: View, id: str, mail: InboxItem) -> list[Record]:
    records = [InboxItem.removal(id)]
    if view.size(ActiveWake.TYPE) and (progress := ActiveWake.get(view)) and progress.wake == id:
        records.append(ActiveWake.removal())
    if mail.schedule and (timer := Timer.get(view, mail.schedule)) and timer.due is None and timer.raised == id:
        records.append(Timer.removal(mail.schedule))
    return records


def _end(
    records: Records,
    view: View,
    url: str,
    run_id: str,
    outcome: Outcome,
    origin: OpenRun | InboxItem,
    reported: str = "",
) -> None:
    own = records[url]
    for waits in (awaited(run_id), asked(run_id)):
        for child_run, child in view.rows(waits) if view.size(waits) else ():
            if child_run != reported:
                own.append(Record(waits, child_run, "delete"))
                if outcome.status != "completed":
                    signal = CancelRequest("cancel", child_run, f"the run of {url} that waited for it ended")
                    records.setdefault(from_json(child), []).append(signal.record(f"cancel:{child_run}"))
    if isinstance(origin, OpenRun):
        own.append(OpenRun.removal(run_id))
    is_sought = origin.keyed or outcome.status != "completed"
    own.append(outcome.record(run_id, "note", outcome_mark(outcome.status, run_id) if is_sought else None))
    if origin.parent_run and (parent := parent_of(url)):
        report = InboxItem("child", sender=url, parent_run=origin.parent_run, outcome=outcome)
        records[parent] = [report.record(run_id)]

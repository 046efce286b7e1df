"""What an entity's view says of it: whether it is busy, what it asks, and when it is next due."""

from datetime import UTC, datetime

from pydantic_core import from_json

from entityrt.entities.model import runs
from entityrt.entities.model.records import ActiveWake, ControlState, InboxItem, OpenRun, Timer, WaitCondition
from entityrt.history.listings import EntityStatus, Question
from entityrt.state.views import View

_END_OF_TIME = datetime(9999, 1, 1, tzinfo=UTC).timestamp()


def busy_status(url: str, view: View, *, held: bool) -> EntityStatus | None:
    """None for an entity with nothing to do."""
    if runs.is_dead(view, url):
        return "killed"
    if view.size(ControlState.TYPE):
        return "paused"
    if progress := ActiveWake.get(view):
        if progress.retry_at is not None:
            return "retrying"
        if progress.waits and _open_waits(view) == list(progress.waits):
            return "parked"
    if view.size(InboxItem.TYPE):
        return "running" if held else "queued"
    return "waiting" if view.size(OpenRun.TYPE) else None


def open_questions(view: View) -> list[Question]:
    return [
        Question(wait.name, None if wait.deadline is None else time_of(wait.deadline))
        for wait in _open_waits(view)
        if wait.name is not None
    ]


def next_timer(view: View) -> datetime | None:
    # Reading them raw spares `ps` the building of a validator.
    dues = [from_json(timer).get("due") for _, timer in view.rows(Timer.TYPE)]
    return min((time_of(due) for due in dues if due is not None), default=None)


def time_of(seconds: float) -> datetime:
    return datetime.fromtimestamp(min(max(seconds, 0), _END_OF_TIME), UTC)


def _open_waits(view: View) -> list[WaitCondition]:
    progress = ActiveWake.get(view)
    if progress is None:
        return []
    from entityrt.entities.model.records import find_arrival

    return [wait for wait in progress.waits if not find_arrival(wait, view)]

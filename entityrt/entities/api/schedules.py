"""Named messages that an entity sends itself: once, at an interval, or by cron."""

from msgspec.structs import replace

from entityrt.entities.api.own_rows import OwnRow
from entityrt.entities.model.records import Recurrence, Timer, message
from entityrt.entities.model.schedules import first_due
from entityrt.entities.wake.scopes import Scope
from entityrt.state.values import check_name


def schedule(scope: Scope, name: str, payload: object, recurrence: Recurrence) -> None:
    wake = scope.wake
    row = _row(scope, name)
    timer = Timer(message(wake.url, payload, name, sender=wake.url, schedule=row.id.key), recurrence=recurrence)
    if row.before is not None:
        old = Timer.load(row.before)
        is_spent = old.due is None and old.raised == wake.id
        if (old.mail, old.recurrence) == (timer.mail, recurrence) and not is_spent:
            return

    def stamp(now: float) -> str:
        return replace(timer, due=first_due(recurrence, now)).dump()

    row.set(timer.dump(), stamp)


def unschedule(scope: Scope, name: str) -> None:
    _row(scope, name).remove()


def _row(scope: Scope, name: str) -> OwnRow:
    return OwnRow(scope, Timer.TYPE, Timer.SCHEDULE + check_name(name, "A schedule's name"))

"""When a schedule is due (once, at an interval, or by cron), and the events by which a timer fires."""

import math
from collections.abc import Callable
from datetime import datetime
from zoneinfo import ZoneInfo

from cronsim import CronSim, CronSimError
from msgspec.structs import replace

from entityrt.clock import Duration, seconds
from entityrt.entities.model.records import InboxItem, Recurrence, Timer
from entityrt.errors import InvalidValue
from entityrt.log.events import Record
from entityrt.state.values import check_name
from entityrt.state.views import View


def recurrence(
    after: Duration | None, every: Duration | None, cron: str | None, tz: str | ZoneInfo | None
) -> Recurrence:
    if [after, every, cron].count(None) != 2:
        raise InvalidValue("A schedule takes exactly one of `after`, `every` and `cron`.")
    if after is not None:
        return Recurrence(after=seconds(after, "after"))
    if every is not None:
        if seconds(every, "every") < 0.001:
            raise InvalidValue(f"`every` must be a millisecond or more, not {every!r}.")
        return Recurrence(every=seconds(every, "every"))
    zone = str(tz or "UTC")
    try:
        ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise InvalidValue(f"No time zone {zone!r}. Give an IANA name such as 'Europe/Paris'.") from None
    try:
        CronSim(check_name(cron, "`cron`"), datetime(2000, 1, 1))
    except CronSimError as error:
        raise InvalidValue(f"{cron!r} is not a cron expression: {error}.") from None
    return Recurrence(cron=cron, tz=zone)


def first_due(recurrence: Recurrence, now: float) -> float | None:
    return now + recurrence.after if recurrence.after is not None else next_due(recurrence, now, now)


def fire(view: View, key: str, timer: Timer, now: float, new_id: Callable[[], str], handled: str = "") -> list[Record]:
    """The events that put a due timer's message in the inbox. `handled` is the message of a wake that is under way."""
    if timer.replaced and timer.replaced[0] <= now < timer.replaced[1]:
        # The clock was set back and has now been corrected, so restore the timer's original due time.
        return [replace(timer, since=timer.replaced[0], due=timer.replaced[1], replaced=None).record(key, "update")]
    if timer.recurrence is None:
        return [Timer.removal(key), timer.mail.record(key)]
    timer = replace(
        timer, due=next_due(timer.recurrence, now if timer.due is None else timer.due, now), since=now, replaced=None
    )
    if timer.raised and timer.raised != handled and view.get(InboxItem.TYPE, timer.raised) is not None:
        return [timer.record(key, "update")]  # The schedule's last message is still in the inbox, and stands for both.
    id = new_id()
    return [replace(timer, raised=id).record(key, "update"), timer.mail.record(id)]


def next_due(recurrence: Recurrence, due: float, now: float) -> float | None:
    """The first time after `now`, so that any number of missed times make one catch-up."""
    if recurrence.every is not None:
        return due + recurrence.every * (math.floor((now - due) / recurrence.every) + 1)
    if recurrence.cron is None:
        return None
    times = CronSim(recurrence.cron, datetime.fromtimestamp(now, ZoneInfo(recurrence.tz or "UTC")))
    # In the hour that repeats when clocks go back, the library can offer a time from its first pass.
    return next((time.timestamp() for time in times if time.timestamp() > now), None)

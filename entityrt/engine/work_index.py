"""An index of one entity's inbox and timers, so that finding the next of either needs no scan."""

import heapq
from collections import deque
from collections.abc import Callable, Iterable

from msgspec.structs import replace

from entityrt.entities.model.records import InboxItem, Timer
from entityrt.entities.model.schedules import next_due
from entityrt.log.events import Event, Record
from entityrt.state.views import View

_TIMERS_AT_ONCE = 1000


class WorkIndex:
    """Inbox items by arrival and timers by due time. An entry that is no longer in the view is dropped when met."""

    def __init__(self, view: View) -> None:
        self._inbox = deque(key for key, _ in view.rows(InboxItem.TYPE))
        self._timers = [
            (timer.due, view.inserted_at(Timer.TYPE, key), key)
            for key, timer in Timer.all(view).items()
            if timer.due is not None
        ]
        heapq.heapify(self._timers)

    def add_item(self, id: str) -> None:
        """Index an inbox item that was written ahead, and so has no event yet."""
        self._inbox.append(id)

    def add_events(self, events: Iterable[Event]) -> None:
        for event in events:
            if event.data is None:
                continue
            if event.type == InboxItem.TYPE:
                self._inbox.append(event.key)
            elif event.type == Timer.TYPE and (due := Timer.load(event.data).due) is not None:
                heapq.heappush(self._timers, (due, event.offset, event.key))

    def next_item(self, view: View) -> str | None:
        """The id of the oldest item in the inbox."""
        while self._inbox and view.get(InboxItem.TYPE, self._inbox[0]) is None:
            self._inbox.popleft()
        return self._inbox[0] if self._inbox else None

    def next_timer(self, view: View) -> float | None:
        """When the earliest timer is due."""
        while self._timers:
            due, _, key = self._timers[0]
            if (timer := Timer.get(view, key)) and timer.due == due:
                return due
            heapq.heappop(self._timers)
        return None

    def fire_timers(self, view: View, now: float, new_id: Callable[[], str]) -> list[Record]:
        """The events that put the messages of due timers in the inbox."""
        fired: dict[str, list[Record]] = {}
        while len(fired) < _TIMERS_AT_ONCE and (due := self.next_timer(view)) is not None and due <= now:
            _, _, key = heapq.heappop(self._timers)
            if key not in fired and (timer := Timer.get(view, key)):
                fired[key] = _fire(view, key, timer, due, now, new_id)
        return [record for records in fired.values() for record in records]


def _fire(view: View, key: str, timer: Timer, due: float, now: float, new_id: Callable[[], str]) -> list[Record]:
    if timer.recurrence is None:
        return [Timer.removal(key), timer.mail.record(key)]
    timer = replace(timer, due=next_due(timer.recurrence, due, now))
    if timer.raised and view.get(InboxItem.TYPE, timer.raised) is not None:
        return [timer.record(key, "update")]  # The schedule's last message is still in the inbox, and stands for both.
    id = new_id()
    return [replace(timer, raised=id).record(key, "update"), timer.mail.record(id)]

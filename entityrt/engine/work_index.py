"""An index of one entity's inbox and timers, so that finding the next of either needs no scan."""

import heapq
import math
from collections import deque
from collections.abc import Callable, Iterable

from msgspec.structs import replace

from entityrt.entities.model.records import InboxItem, Timer
from entityrt.entities.model.schedules import fire, first_due
from entityrt.log.events import Event, Record
from entityrt.log.store import CLOCK_TOLERANCE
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
        self._unchecked = {key for _, _, key in self._timers}
        """The timers that may have been set by a clock that was ahead of the present one."""
        self._misplaced: set[str] = set()
        self._checked_at = -math.inf

    def clock_went_back(self) -> None:
        self._unchecked.update(key for _, _, key in self._timers)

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
                self._unchecked.add(event.key)

    def next_item(self, view: View) -> str | None:
        """The id of the oldest item in the inbox."""
        while self._inbox and view.get(InboxItem.TYPE, self._inbox[0]) is None:
            self._inbox.popleft()
        return self._inbox[0] if self._inbox else None

    def next_timer(self, view: View, now: float) -> float | None:
        """When the earliest timer is due, or now if one must be moved because the clock was set back."""
        if now < self._checked_at - CLOCK_TOLERANCE:
            self.clock_went_back()
            self._checked_at = now
        self._checked_at = max(self._checked_at, now)
        while self._unchecked:
            if (timer := Timer.get(view, key := self._unchecked.pop())) and _was_set_in_the_future(timer, now):
                self._misplaced.add(key)
        return now if self._misplaced else self._earliest(view)

    def _earliest(self, view: View) -> float | None:
        while self._timers:
            due, _, key = self._timers[0]
            if (timer := Timer.get(view, key)) and timer.due == due:
                return due
            heapq.heappop(self._timers)
        return None

    def fire_timers(self, view: View, now: float, new_id: Callable[[], str]) -> list[Record]:
        """The events that put the messages of due timers in the inbox."""
        fired: dict[str, list[Record]] = {}
        self.next_timer(view, now)
        for key in sorted(self._misplaced)[:_TIMERS_AT_ONCE]:
            self._misplaced.remove(key)
            if (timer := Timer.get(view, key)) and _was_set_in_the_future(timer, now):
                fired[key] = [_set_again(timer, now).record(key, "update")]
        while len(fired) < _TIMERS_AT_ONCE and (due := self._earliest(view)) is not None and due <= now:
            _, _, key = heapq.heappop(self._timers)
            if key not in fired and (timer := Timer.get(view, key)):
                fired[key] = fire(view, key, timer, now, new_id)
        return [record for records in fired.values() for record in records]


def _was_set_in_the_future(timer: Timer, now: float) -> bool:
    latest = now + CLOCK_TOLERANCE
    if timer.due is None or timer.due <= latest:
        return False
    if timer.since is not None:
        return timer.since > latest
    # Format 1 did not store when a timer was set, but a schedule cannot be further off than its next time.
    return timer.recurrence is not None and timer.due > (first_due(timer.recurrence, latest) or math.inf)


def _set_again(timer: Timer, now: float) -> Timer:
    """The timer as if it had been set now. The real time that has passed since it was set is not known."""
    assert timer.due is not None
    since = timer.due if timer.since is None else timer.since
    due = first_due(timer.recurrence, now) if timer.recurrence else now + timer.due - since
    return replace(timer, due=due, since=now, replaced=timer.replaced or (since, timer.due))

"""Matches what has arrived in an entity's stream with the waits that it can end.

An arrival is a row: an answer, a message in the inbox, or the report of another entity's run. Each arrival has
addresses, such as ("answer", "approval") or ("message", "cancel"), and each wait listens on addresses. The oldest
arrival at any of a wait's addresses is the one that it takes. A timer has the addresses of the message that it holds,
and arrives when it is due.
"""

from collections.abc import Container, Iterable
from typing import NamedTuple

from entityrt.entities.model import runs
from entityrt.entities.model.records import Answer, ControlState, InboxItem, Timer, WaitCondition
from entityrt.log.events import Event
from entityrt.state.views import View

Address = tuple[str | None, ...]

_ANY_MESSAGE = ("message",)
_RESUMED = ("resumed",)


class Arrival(NamedTuple):
    offset: int
    type: str
    key: str
    due: float | None = None
    """For a timer: when its message arrives."""


def addresses_of(wait: WaitCondition) -> set[Address]:
    """The addresses that a wait listens on. A sleep has none."""
    if wait.child_run is not None:
        return {("report", wait.child_run)}
    if wait.types is not None:
        return {("message", type) for type in wait.types} or {_ANY_MESSAGE}
    if wait.until_resumed:
        return {_RESUMED}
    return {("answer", name) for name in (wait.name, wait.question) if name is not None}


def addresses_reached(event: Event) -> list[Address]:
    """The addresses at which an event arrives."""
    if event.type == ControlState.TYPE:
        return [_RESUMED] if event.data is None else []
    return _addresses_of_row(event.type, event.key, event.data) if event.data else []


def _addresses_of_row(type: str, key: str, data: str) -> list[Address]:
    if type == Answer.TYPE:
        return [("answer", Answer.load(data).name)]
    if type == Timer.TYPE:
        timer = Timer.load(data)
        return [] if timer.due is None else [("message", timer.mail.type), _ANY_MESSAGE]
    if type != InboxItem.TYPE:
        return []
    item = InboxItem.load(data)
    return [("message", item.type), _ANY_MESSAGE] if item.kind == "message" else [("report", key)]


class Arrivals:
    """An index of an entity's arrivals by address, so that a wait does not scan the inbox.

    It is built when a wait first needs it. An entry counts only if its row is still in the view.
    """

    def __init__(self) -> None:
        self._indexes: dict[str, dict[Address, dict[str, None]]] = {}
        """By event type and address, the keys of the rows, oldest first."""
        self._dues: dict[str, float] = {}
        self._addresses: dict[tuple[str, str], list[Address]] = {}

    def note(self, events: Iterable[Event]) -> None:
        """The entity's stream has grown by these events."""
        for event in events if self._indexes else ():
            if event.type in self._indexes:
                self._remove(event.type, event.key)
                if event.data:
                    self._add(event.type, event.key, event.data)

    def first(self, wait: WaitCondition, view: View, claimed: Container[str]) -> Arrival | None:
        """The oldest arrival that ends a wait, leaving out those whose keys are `claimed`."""
        if (run := wait.child_run) is not None:
            has_reported = run not in claimed and view.get(InboxItem.TYPE, run) is not None
            return Arrival(view.inserted_at(InboxItem.TYPE, run), InboxItem.TYPE, run) if has_reported else None
        if wait.reports_after is not None:
            newer = (
                key
                for key, _ in view.rows(InboxItem.TYPE)
                if view.inserted_at(InboxItem.TYPE, key) > wait.reports_after
            )
            reports = (key for key in newer if (item := InboxItem.get(view, key)) and item.kind == "child")
            return next((Arrival(view.inserted_at(InboxItem.TYPE, key), InboxItem.TYPE, key) for key in reports), None)
        type = Answer.TYPE if wait.types is None else InboxItem.TYPE
        found = (self._first_at(type, address, view, claimed) for address in addresses_of(wait))
        return min(filter(None, found), default=None)

    def next_timer(self, wait: WaitCondition, view: View) -> Arrival | None:
        """The earliest of the delayed messages and schedules whose message would end a wait."""
        if wait.types is None or not view.size(Timer.TYPE):
            return None
        keys = [key for address in addresses_of(wait) for key in self._keys_at(Timer.TYPE, address, view)]
        for key in sorted(keys, key=self._dues.__getitem__):
            if view.get(Timer.TYPE, key) is not None:
                return Arrival(view.inserted_at(Timer.TYPE, key), Timer.TYPE, key, self._dues[key])
        return None

    def next_deadline(self, wait: WaitCondition, view: View) -> float | None:
        """When a wait will end if nothing more is written: at its own deadline, or when a matching timer is due."""
        timer = self.next_timer(wait, view)
        return min((time for time in (wait.deadline, timer and timer.due) if time is not None), default=None)

    def _keys_at(self, type: str, address: Address, view: View) -> Iterable[str]:
        if type not in self._indexes:
            self._indexes[type] = {}
            for key, data in view.rows(type):
                self._add(type, key, data)
        return self._indexes[type].get(address, ())

    def _first_at(self, type: str, address: Address, view: View, claimed: Container[str]) -> Arrival | None:
        for key in self._keys_at(type, address, view):
            if key not in claimed and view.get(type, key) is not None and not _is_void(type, key, view):
                return Arrival(view.inserted_at(type, key), type, key)
        return None

    def _add(self, type: str, key: str, data: str) -> None:
        self._addresses[type, key] = addresses = _addresses_of_row(type, key, data)
        if type == Timer.TYPE and (due := Timer.load(data).due) is not None:
            self._dues[key] = due
        for address in addresses:
            self._indexes[type].setdefault(address, {})[key] = None

    def _remove(self, type: str, key: str) -> None:
        index = self._indexes[type]
        if type == Timer.TYPE:
            self._dues.pop(key, None)
        for address in self._addresses.pop((type, key), ()):
            del index[address][key]
            if not index[address]:
                del index[address]


def _is_void(type: str, key: str, view: View) -> bool:
    item = InboxItem.get(view, key) if type == InboxItem.TYPE else None
    return item is not None and runs.is_void(view, key, item)

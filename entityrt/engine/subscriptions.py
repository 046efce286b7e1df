"""Turning what others write to an observed stream into an observer's mail."""

from collections.abc import Callable

from msgspec.structs import replace

from entityrt.entities.model.records import InboxItem, Subscription, concerns
from entityrt.log.commits import at_once
from entityrt.log.events import Record
from entityrt.log.store import Streams, pages
from entityrt.log.tails import Tails
from entityrt.state.views import View

MAX_POSTPONEMENT = 10
"""How many times its debounce a steady writer can hold a wake back."""

_CHANGES_PER_WAKE = 10_000
_PASSED_OVER = 1000
"""Events of no concern after which the cursor is stored, so that a cold start need not read them again."""


class Watch:
    """How far one source has been read beyond its subscription's cursor, and what was found there."""

    def __init__(self, subscription: Subscription, grew: Callable[[], None]) -> None:
        self.subscription = subscription
        self.seen = subscription.cursor
        self.behind = True
        self._grew = grew
        self._found = 0
        self._first = self._last = 0.0

    def __call__(self) -> None:
        self.behind = True
        self._grew()

    @property
    def due(self) -> float | None:
        debounce = self.subscription.debounce
        if not self._found:
            return self.subscription.deadline
        if not debounce or self._found >= _CHANGES_PER_WAKE:
            return at_once(self._first)
        return min(self._last + debounce, self._first + MAX_POSTPONEMENT * debounce)

    async def read(self, store: Streams, source: str, observer: str) -> None:
        self.behind = False
        async for page in pages(store, source, self.seen):
            for event in page:
                if concerns(self.subscription.interest, event, observer):
                    self._first, self._last = self._first if self._found else event.time, event.time
                    self._found += 1
            self.seen = page[-1].offset
            if self._found >= _CHANGES_PER_WAKE:
                self.behind = True
                return

    def fire(self, source: str, now: float, new_id: Callable[[], str]) -> list[Record]:
        old, due = self.subscription, self.due
        if due is None or due > now:
            if self._found or self.seen - old.cursor < _PASSED_OVER:
                return []
            self.subscription = replace(old, cursor=self.seen)
            return [self.subscription.record(source, "update")]
        if self._found:
            mail = InboxItem("changed", sender=source, interest=old.interest, span=(old.cursor, self.seen))
            deadline = None if old.timeout is None else now + old.timeout
        else:
            mail, deadline = InboxItem("timed_out", sender=source), None
        id, self._found = new_id(), 0
        self.subscription = replace(old, cursor=self.seen, deadline=deadline, raised=id)
        return [self.subscription.record(source, "update"), mail.record(id)]


class Subscriptions:
    """An entity's watches, kept in step with its subscription rows."""

    def __init__(self, url: str, store: Streams, tails: Tails, grew: Callable[[], None]) -> None:
        self._url = url
        self._store = store
        self._tails = tails
        self._grew = grew
        self._rows: object = None
        self._watches: dict[str, Watch] = {}

    @property
    def seen(self) -> dict[str, int]:
        return {source: watch.seen for source, watch in self._watches.items()}

    def follow(self, view: View) -> None:
        rows = view.collections.get(Subscription.TYPE)
        if rows is self._rows:
            return
        self._rows = rows
        wanted = Subscription.all(view)
        for source, watch in list(self._watches.items()):
            if wanted.get(source) != watch.subscription:
                self._tails.remove(source, self._watches.pop(source))
        for source, subscription in wanted.items():
            if source not in self._watches:
                self._watches[source] = Watch(subscription, self._grew)
                self._tails.add(source, self._watches[source])

    def close(self) -> None:
        self.follow(View())

    def next_due(self, view: View, now: float) -> float | None:
        """When there is next something to read or to raise."""
        if not self._watches:
            return None
        times = (now if watch.behind else watch.due for watch in self._ready(view).values())
        return min((time for time in times if time is not None), default=None)

    async def read(self, view: View) -> None:
        for source, watch in self._ready(view).items():
            if watch.behind:
                await watch.read(self._store, source, self._url)

    def fire(self, view: View, now: float, new_id: Callable[[], str]) -> list[Record]:
        return [record for source, watch in self._ready(view).items() for record in watch.fire(source, now, new_id)]

    def _ready(self, view: View) -> dict[str, Watch]:
        """Those with no mail waiting. The others gather changes for their next."""
        return {
            source: watch
            for source, watch in self._watches.items()
            if view.get(InboxItem.TYPE, watch.subscription.raised or "") is None
        }

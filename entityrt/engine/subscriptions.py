"""Subscriptions: reading the streams that an entity observes, and putting their changes in its inbox.

A subscription row stores a cursor into its source. The entity's holder reads on from the cursor, and when it has found
changes and the debounce has passed, it commits one inbox item for the whole span together with the new cursor.
"""

import math
from collections.abc import Callable

from msgspec.structs import replace

from entityrt.engine.row_matching import RowMatcher
from entityrt.engine.services import Services
from entityrt.entities.model.records import InboxItem, Subscription, concerns
from entityrt.log.commits import at_once
from entityrt.log.events import Record
from entityrt.log.store import CLOCK_TOLERANCE, Streams, pages
from entityrt.state.views import View

MAX_POSTPONEMENT = 10
"""A steady writer can delay a wake by at most this many times the debounce."""

_CHANGES_PER_WAKE = 10_000
_MAX_SKIPPED = 1000
"""After this many irrelevant events the cursor is stored, so that the next holder need not read them again."""


class SourceReader:
    """How far one source has been read past its subscription's cursor, and how many changes were found there."""

    def __init__(self, subscription: Subscription, matcher: RowMatcher | None, on_growth: Callable[[], None]) -> None:
        self.subscription = subscription
        self.seen = subscription.cursor
        self.behind = True
        self._on_growth = on_growth
        self._matcher = matcher
        self._changes: list[int] = []
        """The offsets of the changes that were found."""
        self._first_time = self._last_time = 0.0
        self._latest_deadline = math.inf

    def source_grew(self) -> None:
        self.behind = True
        self._on_growth()

    def due(self, now: float) -> float | None:
        """When to wake the observer: after the debounce, or with no changes, at the subscription's deadline.

        If the clock has been set back since such a time was computed, the time is computed again from now.
        """
        debounce, deadline, timeout = self.subscription.debounce, self.subscription.deadline, self.subscription.timeout
        if not self._changes:
            if deadline is None or timeout is None:
                return deadline
            if min(deadline, self._latest_deadline) > now + timeout + CLOCK_TOLERANCE:
                self._latest_deadline = now + timeout
            return min(deadline, self._latest_deadline)
        if self._last_time > now + CLOCK_TOLERANCE or self._first_time > now + CLOCK_TOLERANCE:
            self._first_time, self._last_time = min(self._first_time, now), min(self._last_time, now)
        if not debounce or len(self._changes) >= _CHANGES_PER_WAKE:
            return at_once(self._first_time)
        return min(self._last_time + debounce, self._first_time + MAX_POSTPONEMENT * debounce)

    async def read(self, store: Streams, source: str, observer: str) -> None:
        self.behind = False
        async for page in pages(store, source, self.seen):
            changes = [e for e in page if e.op != "erase" and concerns(self.subscription.interest, e, observer)]
            if self._matcher:
                changes = await self._matcher.matches(page, changes)
            if page[0].op == "erase":
                self._changes = []  # The source was deleted, and the changes found so far with it.
            for event in changes:
                self._first_time = self._first_time if self._changes else event.time
                self._last_time = event.time
                self._changes.append(event.offset)
            self.seen = page[-1].offset
            if len(self._changes) >= _CHANGES_PER_WAKE:
                self.behind = True
                return

    def fire(self, source: str, now: float, new_id: Callable[[], str]) -> list[Record]:
        """The events that wake the observer if that is due, and move the cursor."""
        old, due = self.subscription, self.due(now)
        if due is None or due > now:
            if self._changes or self.seen - old.cursor < _MAX_SKIPPED:
                return []
            self.subscription = replace(old, cursor=self.seen)
            return [self.subscription.record(source, "update")]
        if self._changes:
            interest = old.interest
            if self._matcher:
                interest = replace(interest, where=None, schema=None, offsets=frozenset(self._changes))
            item = InboxItem("changed", sender=source, interest=interest, span=(old.cursor, self.seen))
            deadline = None if old.timeout is None else now + old.timeout
        else:
            item, deadline = InboxItem("timed_out", sender=source), None
        id, self._changes, self._latest_deadline = new_id(), [], math.inf
        self.subscription = replace(old, cursor=self.seen, deadline=deadline, raised=id)
        return [self.subscription.record(source, "update"), item.record(id)]


class Subscriptions:
    """One entity's source readers, one for each of its subscription rows."""

    def __init__(self, url: str, services: Services, on_growth: Callable[[], None]) -> None:
        self._url = url
        self._services = services
        self._tails = services.tails
        self._on_growth = on_growth
        self._rows: object = None
        self._readers: dict[str, SourceReader] = {}

    @property
    def seen(self) -> dict[str, int]:
        """The offset up to which each source has been read."""
        return {source: reader.seen for source, reader in self._readers.items()}

    def sync(self, view: View) -> None:
        """Start and stop readers to match the view's subscription rows."""
        rows = view.collections.get(Subscription.TYPE)
        if rows is self._rows:
            return
        self._rows = rows
        wanted = Subscription.all(view)
        for source, reader in list(self._readers.items()):
            if wanted.get(source) != reader.subscription:
                self._tails.remove(source, self._readers.pop(source).source_grew)
        for source, subscription in wanted.items():
            if source not in self._readers:
                interest = subscription.interest
                matcher = RowMatcher(self._services, self._url, source, interest) if interest.where else None
                self._readers[source] = SourceReader(subscription, matcher, self._on_growth)
                self._tails.add(source, self._readers[source].source_grew)

    def close(self) -> None:
        self.sync(View())

    def next_due(self, view: View, now: float) -> float | None:
        """When there is next a source to read or an inbox item to add."""
        if not self._readers:
            return None
        times = (now if reader.behind else reader.due(now) for reader in self._ready(view).values())
        return min((time for time in times if time is not None), default=None)

    async def read(self, view: View) -> None:
        for source, reader in self._ready(view).items():
            if reader.behind:
                await reader.read(self._services.store, source, self._url)

    def fire(self, view: View, now: float, new_id: Callable[[], str]) -> list[Record]:
        return [record for source, reader in self._ready(view).items() for record in reader.fire(source, now, new_id)]

    def _ready(self, view: View) -> dict[str, SourceReader]:
        """The readers that have no item in the inbox. The others save their changes for their next item."""
        return {
            source: reader
            for source, reader in self._readers.items()
            if view.get(InboxItem.TYPE, reader.subscription.raised or "") is None
        }

"""Follows causes backwards through the log.

Every event names the wake that wrote it. A wake's id is the key of the inbox item that triggered it, and
the event that inserted that item names the sender's wake in turn. Following these links ends at a
message from outside, unless part of the history was pruned.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from msgspec.structs import replace as replace_fields

from entityrt.entities.model.decoding import decode
from entityrt.entities.model.journal import Entry
from entityrt.entities.model.loading import WIDEST_BACKWARD_PAGE, events_backwards, pages_backwards, stream_info
from entityrt.entities.model.records import InboxItem, OpenRun, Subscription, Timer, concerns
from entityrt.history.diffs import brief
from entityrt.history.lookup import first_offset
from entityrt.history.reader import BoundedCache
from entityrt.history.results import Link, Origin, Trigger
from entityrt.log.events import Cause, Event
from entityrt.log.store import Store, pages

_CACHED_INBOX_EVENTS = WIDEST_BACKWARD_PAGE

_ENTITIES_COUNTED = 4096
_LONGEST_COUNT = 50_000
"""The most events that are read just to give a wake its number."""


class Delivery(NamedTuple):
    """An inbox item, and the event that put it in an entity's inbox."""

    entity: str
    event: Event
    item: InboxItem

    @property
    def trigger(self) -> Trigger:
        item, event = self.item, self.event
        summary = summary_of(item)
        item = item.original[1] if item.original else item
        payload = item.outcome.response if item.outcome else item.payload
        kind = "child" if item.kind == "child_deleted" else "message" if item.kind == "resume" else item.kind
        sender_wake = event.wake if event.entity == item.sender else None
        return Trigger(kind, summary, payload, item.type, item.sender, sender_wake, event.offset)


def summary_of(item: InboxItem, width: int = 160) -> str:
    """Describe an inbox item in one short line."""
    if item.outcome:
        result = item.outcome.error or brief(item.outcome.response, width)
        return f"child {item.sender} {item.outcome.status}: {result}"
    if item.kind == "resume":
        original = f", {summary_of(item.original[1], width)}" if item.original else ""
        return f"resume of run {item.parent_run}{(item.sender and f' by {item.sender}') or ''}{original}"
    if item.kind == "message":
        return f"{_message_label(item)}: {brief(item.payload, width)}"
    return {
        "spawned": f"spawned by {item.sender}" if item.sender else "spawned from outside",
        "changed": f"changes in {item.sender}",
        "timed_out": f"no change in {item.sender} in time",
        "child_deleted": f"child {item.sender} was deleted",
    }[item.kind]


def _reports_failure(event: Event) -> bool:
    item = decode(event, InboxItem)
    return bool(item and item.outcome and item.outcome.error)


def _begins_wake(event: Event, previous: Event) -> bool:
    """Whether a journal entry is a wake's first, given the entry before it."""
    if event.key != previous.key:
        return True
    if '"began":' not in (event.data or ""):  # Most entries need no decoding.
        return False
    entry, last = decode(event, Entry), decode(previous, Entry)
    return bool(entry and entry.began is not None and last and last.kind == "failure")


def _message_label(item: InboxItem) -> str:
    type = f" {item.type!r}" if item.type else ""
    if item.schedule:
        return f"schedule{type}"
    if item.retries:
        return f"message{type} retry of run {item.retries}"
    return f"message{type} from {item.sender or 'outside'}"


class Causes:
    """Finds what triggered wakes. It caches what it reads, because most queries go on to ask about nearby wakes."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._inbox_events: BoundedCache[Cause, Event] = BoundedCache(_CACHED_INBOX_EVENTS)
        self._hops: dict[tuple[Cause, int], tuple[Link, Event | None]] = {}
        self.numbering = WakeNumbers(store)

    def remember(self, entity: str, event: Event) -> None:
        """Cache an event that the caller has already read, if the event inserts an inbox item."""
        if event.type == InboxItem.TYPE and event.data:
            self._inbox_events.put(Cause(entity, event.key), event)

    async def delivery(self, cause: Cause, txid: int) -> Delivery | None:
        """Find the inbox item of a wake that was running at the commit `txid`. Returns None if it was pruned."""
        cached = self._inbox_events.get(cause)
        # A child's run reports again under the same id if it failed and was resumed.
        if cached is None or cached.txid > txid or _reports_failure(cached):
            until = await self._store.offset_at(cause.entity, txid)
            async for page in pages_backwards(self._store, cause.entity, until, [InboxItem.TYPE]):
                for event in page:
                    self.remember(cause.entity, event)
                if any(event.key == cause.wake and event.data for event in page):
                    break
        found = self._inbox_events.get(cause)
        item = decode(found, InboxItem) if found else None
        return Delivery(cause.entity, found, item) if found and item else None

    async def link(self, cause: Cause, event: Event) -> Link:
        """Describe the wake that wrote an event."""
        delivery = await self.delivery(cause, event.txid)
        number = await self.numbering.number(cause, event.txid)
        return Link(*cause, number, event.timestamp, delivery.trigger if delivery else None)

    async def chain(self, event: Event, limit: int) -> tuple[list[Link], Origin]:
        """Return the wake that wrote an event, the wake that caused that one, and so on, and why the chain ends."""
        links: list[Link] = []
        while cause := event.cause:
            if len(links) == limit:
                return links, "cut"
            # The chains behind one row's writes soon converge, so most hops are in the cache.
            if (cause, event.txid) not in self._hops:
                self._hops[cause, event.txid] = await self._hop(cause, event)
            link, sent = self._hops[cause, event.txid]
            links.append(link)
            if sent is None:
                return links, "gone"
            event = sent
        return links, "outside"

    async def _hop(self, cause: Cause, event: Event) -> tuple[Link, Event | None]:
        """Describe a wake, and find the event by which an earlier wake triggered it."""
        link, delivery = await self.link(cause, event), await self.delivery(cause, event.txid)
        link = replace(link, received=await self._received(cause, event.txid))
        if delivery is None or (sent := await self._sending_event(delivery)) is None:
            return link, None
        return replace(link, trigger=replace(delivery.trigger, sender_wake=sent.wake)), sent

    async def _received(self, cause: Cause, txid: int) -> list[Trigger]:
        """List the messages that a wake had received by the commit `txid`."""
        until = await self._store.offset_at(cause.entity, txid)
        deliveries = []
        async for event in events_backwards(self._store, cause.entity, until, [Entry.TYPE, OpenRun.TYPE]):
            match decode(event, Entry, OpenRun):
                case Entry(began=began) if began is not None or event.key != cause.wake:
                    break
                case OpenRun(joined=str()):
                    deliveries.append(await self.delivery(Cause(cause.entity, event.key), event.txid))
        return [delivery.trigger for delivery in reversed(deliveries) if delivery]

    async def direct_chain(self, cause: Cause, txid: int, limit: int) -> list[Cause]:
        """List a wake and the wakes that led to it, back to the first outside message or timer."""
        chain: list[Cause] = []
        while len(chain) < limit and (delivery := await self.delivery(cause, txid)):
            chain.append(cause)
            sent = await self._sending_event(delivery) if delivery.item.kind == "changed" else delivery.event
            if sent is None or sent.cause is None:
                break
            cause, txid = sent.cause, sent.txid
        return chain

    async def _sending_event(self, delivery: Delivery) -> Event | None:
        """Find the event by which an inbox item's sender caused it.

        The runtime inserts the items for timers and observed changes itself. For those, this is the event
        that set the timer or made the change.
        """
        entity, event, item = delivery
        if item.kind == "resume":  # The wake has updated its own item, so look for the event that inserted it.
            events = events_backwards(self._store, entity, event.offset, [InboxItem.TYPE])
            return await anext((each async for each in events if each.key == event.key and each.op == "insert"), None)
        if event.entity == entity and await self._follows_timer(entity, event):
            event = replace_fields(event, entity=None, wake=None)  # A `receive` fired the timer, but did not set it.
        if event.cause or item.sender is None or item.retries:
            return event
        if item.interest and item.span:
            changes = events_backwards(self._store, item.sender, item.span[1], after=item.span[0])
            return await anext((change async for change in changes if concerns(item.interest, change, entity)), None)
        if item.outcome:  # The child's run was ended by an operator, not by a wake.
            return event
        if item.kind == "timed_out":
            type, key = Subscription.TYPE, item.sender
        else:
            type, key = Timer.TYPE, item.schedule or event.key
        rows = events_backwards(self._store, entity, event.offset, [type])
        return await anext((row async for row in rows if row.key == key and row.cause), None)

    async def _follows_timer(self, entity: str, event: Event) -> bool:
        """Whether the event before an inbox item is the firing of a timer, which is a commit of its own."""
        before = await self._store.read(entity, max(event.offset - 3, 0), until=event.offset - 1)
        return [each.type for each in before if each.txid == event.txid] == [Timer.TYPE]


@dataclass(slots=True)
class _WakeCount:
    """The wakes of one entity that have been numbered, up to an offset."""

    offset: int
    wakes: int = 0
    numbers: BoundedCache[str, dict[int, int]] = field(default_factory=lambda: BoundedCache(_LONGEST_COUNT))
    """By id and first txid. Two wakes share an id if a child's run reports again after it was resumed."""
    last: Event | None = None
    txid: int = 0


class WakeNumbers:
    """Numbers wakes from 1. The numbers are not stored, so wakes are counted from the start of the kept history."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._counts: BoundedCache[str, _WakeCount] = BoundedCache(_ENTITIES_COUNTED)

    async def number(self, cause: Cause, txid: int) -> int | None:
        """Return the number of a wake that was running at the commit `txid`, or None if counting would be slow."""
        entity, wake = cause
        count = self._counts.get(entity)
        if count is None:
            info = await stream_info(self._store, entity)
            count = _WakeCount(first_offset(info) if info else 0)
            self._counts.put(entity, count)
        if wake not in count.numbers or txid > count.txid:
            until = await self._store.offset_at(entity, txid)
            if 0 < until - count.offset <= _LONGEST_COUNT:
                await self._count_until(entity, count, until)
        numbers = count.numbers.get(wake) or {}
        return numbers.get(max((first for first in numbers if first <= txid), default=min(numbers, default=0)))

    async def _count_until(self, entity: str, count: _WakeCount, until: int) -> None:
        async for page in pages(self._store, entity, count.offset, types=[Entry.TYPE]):
            for event in page:
                earlier = count.numbers.get(event.key)
                if earlier is None or count.last is None or _begins_wake(event, count.last):
                    count.wakes += 1
                    count.numbers.put(event.key, {**(earlier or {}), event.txid: count.wakes})
                count.last = event
            count.offset, count.txid = page[-1].offset, page[-1].txid
            if count.offset >= until:
                break

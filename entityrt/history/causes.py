"""Causes: the mail that set each wake off, and the wake that sent that mail."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from entityrt.entities.model.journal import Entry
from entityrt.entities.model.loading import WIDEST_BACKWARD_PAGE, events_backwards, pages_backwards, stream_info
from entityrt.entities.model.records import InboxItem, Subscription, Timer, concerns
from entityrt.history.diffs import brief
from entityrt.history.lookup import first_offset
from entityrt.history.reader import BoundedCache
from entityrt.history.results import Link, Origin, Trigger
from entityrt.log.events import Cause, Event
from entityrt.log.store import Store, pages

_MAILS_KEPT = WIDEST_BACKWARD_PAGE

_ENTITIES_COUNTED = 4096
_LONGEST_COUNT = 50_000
"""Events that are read, at most, only to give a wake its number."""


class Delivery(NamedTuple):
    """A mail, and the event that put it in an entity's inbox."""

    entity: str
    event: Event
    mail: InboxItem

    @property
    def trigger(self) -> Trigger:
        mail, event = self.mail, self.event
        payload = mail.outcome.response if mail.outcome else mail.payload
        kind = "child" if mail.kind == "child_deleted" else mail.kind
        sender_wake = event.wake if event.entity == mail.sender else None
        return Trigger(kind, summary_of(mail), payload, mail.type, mail.sender, sender_wake, event.offset)


def summary_of(mail: InboxItem, width: int = 160) -> str:
    """A mail in a few words."""
    if mail.outcome:
        result = mail.outcome.error or brief(mail.outcome.response, width)
        return f"child {mail.sender} {mail.outcome.status}: {result}"
    if mail.kind == "message":
        return f"{_message_label(mail)}: {brief(mail.payload, width)}"
    return {
        "spawned": f"spawned by {mail.sender}" if mail.sender else "spawned from outside",
        "changed": f"changes in {mail.sender}",
        "timed_out": f"no change in {mail.sender} in time",
        "child_deleted": f"child {mail.sender} was deleted",
    }[mail.kind]


def _message_label(mail: InboxItem) -> str:
    type = f" {mail.type!r}" if mail.type else ""
    if mail.schedule:
        return f"schedule{type}"
    if mail.retries:
        return f"message{type} retry of run {mail.retries}"
    return f"message{type} from {mail.sender or 'outside'}"


class Causes:
    """It remembers what it passes, because the next question is mostly about a neighbour."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._mails: BoundedCache[Cause, Event] = BoundedCache(_MAILS_KEPT)
        self._hops: dict[tuple[Cause, int], tuple[Link, Event | None]] = {}
        self.numbering = Numbering(store)

    def remember(self, entity: str, event: Event) -> None:
        """Take in an event that the caller has read anyway."""
        if event.type == InboxItem.TYPE and event.data:
            self._mails.put(Cause(entity, event.key), event)

    async def delivery(self, cause: Cause, txid: int) -> Delivery | None:
        """The mail of a wake that was under way at a commit. None if it is gone."""
        if cause not in self._mails:
            until = await self._store.offset_at(cause.entity, txid)
            async for window in pages_backwards(self._store, cause.entity, until, [InboxItem.TYPE]):
                for event in window:
                    self.remember(cause.entity, event)
                if cause in self._mails:
                    break
        found = self._mails.get(cause)
        return Delivery(cause.entity, found, InboxItem.load(found.data)) if found and found.data else None

    async def link(self, cause: Cause, event: Event) -> Link:
        """The wake that wrote an event."""
        delivery = await self.delivery(cause, event.txid)
        number = await self.numbering.number(cause, event.txid)
        return Link(*cause, number, event.timestamp, delivery.trigger if delivery else None)

    async def chain(self, event: Event, limit: int) -> tuple[list[Link], Origin]:
        """The wake that wrote an event, the one that caused it, and so on; and where that ends."""
        links: list[Link] = []
        while cause := event.cause:
            if len(links) == limit:
                return links, "cut"
            # The chains of a row's writes soon join, so most hops have been made before.
            if (cause, event.txid) not in self._hops:
                self._hops[cause, event.txid] = await self._hop(cause, event)
            link, sent = self._hops[cause, event.txid]
            links.append(link)
            if sent is None:
                return links, "gone"
            event = sent
        return links, "outside"

    async def _hop(self, cause: Cause, event: Event) -> tuple[Link, Event | None]:
        link, delivery = await self.link(cause, event), await self.delivery(cause, event.txid)
        if delivery is None or (sent := await self._sending(delivery)) is None:
            return link, None
        return replace(link, trigger=replace(delivery.trigger, sender_wake=sent.wake)), sent

    async def unprompted(self, cause: Cause, txid: int, limit: int) -> list[Cause]:
        """A wake and those behind it, for as long as each followed from the last with no timer between."""
        chain: list[Cause] = []
        while len(chain) < limit and (delivery := await self.delivery(cause, txid)):
            chain.append(cause)
            sent = await self._sending(delivery) if delivery.mail.kind == "changed" else delivery.event
            if sent is None or sent.cause is None:
                break
            cause, txid = sent.cause, sent.txid
        return chain

    async def _sending(self, delivery: Delivery) -> Event | None:
        """The event by which a mail's sender brought it about. The runtime itself posts timers and changes."""
        entity, event, mail = delivery
        if event.cause or mail.sender is None or mail.retries:
            return event
        if mail.interest and mail.span:
            changes = events_backwards(self._store, mail.sender, mail.span[1], after=mail.span[0])
            return await anext((change async for change in changes if concerns(mail.interest, change, entity)), None)
        if mail.outcome:  # No wake ended the child's run, so an operator did.
            return event
        if mail.kind == "timed_out":
            type, key = Subscription.TYPE, mail.sender
        else:
            type, key = Timer.TYPE, mail.schedule or event.key
        rows = events_backwards(self._store, entity, event.offset, [type])
        return await anext((row async for row in rows if row.key == key and row.cause), None)


@dataclass(slots=True)
class _Count:
    """How far an entity's wakes have been numbered."""

    offset: int
    wakes: int = 0
    numbers: BoundedCache[str, int] = field(default_factory=lambda: BoundedCache(_LONGEST_COUNT))


class Numbering:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._counts: BoundedCache[str, _Count] = BoundedCache(_ENTITIES_COUNTED)

    async def number(self, cause: Cause, txid: int) -> int | None:
        """The place among its entity's of a wake that was under way at a commit. None if finding it would be slow."""
        entity, wake = cause
        count = self._counts.get(entity)
        if count is None:
            info = await stream_info(self._store, entity)
            count = _Count(first_offset(info) if info else 0)
            self._counts.put(entity, count)
        if wake not in count.numbers:
            until = await self._store.offset_at(entity, txid)
            if 0 < until - count.offset <= _LONGEST_COUNT:
                await self._count_on(entity, count, until)
        return count.numbers.get(wake)

    async def _count_on(self, entity: str, count: _Count, until: int) -> None:
        async for page in pages(self._store, entity, count.offset, types=[Entry.TYPE]):
            for event in page:
                if event.key not in count.numbers:
                    count.wakes += 1
                    count.numbers.put(event.key, count.wakes)
            count.offset = page[-1].offset
            if count.offset >= until:
                break

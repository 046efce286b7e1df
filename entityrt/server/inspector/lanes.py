"""One stream's latest stretch of history, as the timeline draws it."""

from contextlib import aclosing
from dataclasses import dataclass, field
from typing import Literal

from entityrt.entities.model.journal import OWN, Entry
from entityrt.entities.model.loading import events_backwards
from entityrt.entities.model.records import EntityCreated, InboxItem
from entityrt.entities.model.urls import id_of, parent_of
from entityrt.history.diffs import brief
from entityrt.history.results import WakeStatus
from entityrt.history.wakes import Trace, reads_of, traces
from entityrt.log.events import Event
from entityrt.log.store import Store
from entityrt.state.schemas import RESERVED

_LABEL_WIDTH = 60
_MOST_QUEUED = 10
_MOST_MAIL = 5000
"""How far back through the inbox to look for what set a wake off."""


@dataclass(frozen=True, slots=True)
class Moment:
    """A commit. Its txid orders it among those of every stream."""

    txid: int
    time: float

    @classmethod
    def of(cls, event: Event) -> "Moment":
        return cls(event.txid, event.time)


@dataclass(frozen=True, slots=True)
class Arrival:
    """A wake's cause, entering the inbox."""

    kind: str
    """A mail's kind, or "spawn" for the one that came with the entity's birth."""
    label: str
    sender: str | None
    at: Moment


@dataclass(frozen=True, slots=True)
class Bar:
    """A wake."""

    id: str
    status: WakeStatus | Literal["queued"]
    cause: Arrival | None
    start: Moment
    end: Moment
    offset: int | None = None
    """Of its first event."""
    failures: int = 0


@dataclass(frozen=True, slots=True)
class Change:
    """A commit that wrote rows."""

    at: Moment
    writer: str | None
    wake: str | None


@dataclass(slots=True)
class Lane:
    source: str
    wakes: list[Bar] = field(default_factory=list)
    changes: list[Change] = field(default_factory=list)
    earlier: int | None = None
    """The txid up to which there is more than is shown."""


async def db_lane(store: Store, stream: str, head: int, most: int) -> Lane:
    after = max(0, head - most)
    events = await store.read(stream, after, until=head, limit=most)
    rows = {event.txid: event for event in events if not event.type.startswith(RESERVED)}
    changes = [Change(Moment.of(event), event.entity, event.wake) for event in rows.values()]
    is_cut = bool(after and events and events[0].offset == after + 1)
    return Lane(stream, changes=changes, earlier=events[0].txid - 1 if is_cut else None)


async def entity_lane(store: Store, url: str, head: int, most: int) -> tuple[Lane, set[str]]:
    """Its last `most` wakes up to an offset, and the streams that those heard from, read or wrote."""
    lane, neighbours = Lane(url), set[str]()
    last_left_out = await _last_left_out(store, url, head, most)
    found = [trace async for trace in traces(store, url, last_left_out.offset if last_left_out else 0, head)]
    causes, waiting = await _causes(store, url, head, {trace.id for trace in found})
    for trace in found:
        lane.wakes.append(_bar(trace, causes.get(trace.id)))
        for entry, event in trace.commits:
            neighbours.update(effect.stream for effect in entry.effects)
            neighbours.update(stream for stream, _ in reads_of(url, entry.looks))
            if any(effect.stream == OWN and not effect.type.startswith(RESERVED) for effect in entry.effects):
                lane.changes.append(Change(Moment.of(event), url, trace.id))
    lane.wakes += [Bar(id, "queued", causes[id], causes[id].at, causes[id].at) for id in waiting]
    neighbours.update(bar.cause.sender for bar in lane.wakes if bar.cause and bar.cause.sender)
    lane.earlier = last_left_out.txid if last_left_out else None
    return lane, neighbours - {OWN, url}


async def _last_left_out(store: Store, url: str, head: int, most: int) -> Event | None:
    wakes = set()
    async with aclosing(events_backwards(store, url, head, [Entry.TYPE])) as entries:
        async for event in entries:
            wakes.add(event.key)
            if len(wakes) > most:
                return event
    return None


async def _causes(store: Store, url: str, head: int, wakes: set[str]) -> tuple[dict[str, Arrival], list[str]]:
    """The causes of some wakes and of those that wait their turn, and the latter's ids, oldest first."""
    mails: dict[str, Event] = {}
    taken, missing = set(wakes), set(wakes)
    reached_birth, oldest_txid = False, None
    async with aclosing(events_backwards(store, url, head, [InboxItem.TYPE, EntityCreated.TYPE])) as events:
        async for event in events:
            # The rest of the oldest mail's commit may hold the birth, which makes that mail a spawn.
            has_all = bool(wakes) and not missing and event.txid != oldest_txid
            if has_all or len(taken) + len(mails) > _MOST_MAIL:
                break
            if event.type == EntityCreated.TYPE:
                reached_birth = True
            elif event.data is None:
                taken.add(event.key)
            elif event.key in missing or event.key not in taken:
                mails[event.key], oldest_txid = event, event.txid
                missing.discard(event.key)
    waiting = [id for id in reversed(mails) if id not in taken][:_MOST_QUEUED]
    first = next(reversed(mails), None) if reached_birth else None
    causes = {id: _arrival(url, mails[id], id == first) for id in (*wakes, *waiting) if id in mails}
    return causes, waiting


def _arrival(url: str, event: Event, is_first: bool) -> Arrival:
    mail = InboxItem.load(event.data or "{}")
    is_spawn = is_first and mail.sender is not None and mail.sender == parent_of(url)
    return Arrival("spawn" if is_spawn else mail.kind, _label(mail), mail.sender, Moment.of(event))


def _label(mail: InboxItem) -> str:
    if mail.kind == "message":
        text = mail.type or (mail.payload if isinstance(mail.payload, str) else brief(mail.payload))
        return text[:_LABEL_WIDTH]
    if mail.outcome and mail.sender:
        return f"{id_of(mail.sender)[:_LABEL_WIDTH]} {mail.outcome.status}"
    return mail.kind.replace("_", " ")


def _bar(trace: Trace, cause: Arrival | None) -> Bar:
    first, began = trace.first, trace.commits[0].entry.began
    start = Moment(first.txid, first.time if began is None else min(began, first.time))
    failures = sum(entry.kind == "failure" for entry, _ in trace.commits)
    return Bar(trace.id, trace.status, cause, start, Moment.of(trace.last), first.offset, failures)

"""The timeline: a lane for an entity or a db, for the entities below it, and for its neighbours.

A neighbour is another entity that exchanged messages with those entities, or a db that they used. Each lane holds
only its latest wakes or writes up to some commit.
"""

from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import aclosing
from dataclasses import dataclass, field, replace
from heapq import nlargest
from typing import Literal

from entityrt.entities.model.decoding import decode
from entityrt.entities.model.journal import OWN, Entry
from entityrt.entities.model.loading import events_backwards
from entityrt.entities.model.records import EntityCreated, InboxItem
from entityrt.entities.model.urls import id_of, is_url, parent_of
from entityrt.history.diffs import brief
from entityrt.history.lookup import find
from entityrt.history.results import WakeStatus
from entityrt.history.waits import WAIT_TYPES, WaitNarrator, is_wait
from entityrt.history.wakes import Trace, reads_of, traces
from entityrt.limits import INSPECTOR_LANES, INSPECTOR_NEIGHBOURS
from entityrt.log.events import Event
from entityrt.log.store import Store, all_streams, pages
from entityrt.state.schemas import DB, RESERVED

_WAKES = 100
_CHILD_WAKES = 30
_DB_EVENTS = 300
_WAIT_MARKS = 200
_NEIGHBOUR_LOOKAHEAD = 200
"""Events of a neighbour that are read past the end of the other lanes, to show its handling of their last message."""
_LOOKAHEAD = 50
"""Events of each lane that a timeline around a commit shows after that commit."""
_LABEL_WIDTH = 60
_MAX_QUEUED = 10
_MAX_INBOX_EVENTS = 5000
"""How far back through the inbox to search for the cause of a wake."""


@dataclass(frozen=True, slots=True)
class CommitTime:
    """When a commit was made. Its txid orders it among the commits of every stream."""

    txid: int
    time: float

    @classmethod
    def of(cls, event: Event) -> "CommitTime":
        return cls(event.txid, event.time)


@dataclass(frozen=True, slots=True)
class WakeCause:
    """The inbox item that caused a wake, and the commit that delivered it."""

    kind: str
    """The item's kind, or "spawn" for the item that came with the entity's creation."""
    label: str
    sender: str | None
    at: CommitTime


@dataclass(frozen=True, slots=True)
class WakeBar:
    """A wake."""

    id: str
    status: WakeStatus | Literal["queued"]
    cause: WakeCause | None
    start: CommitTime
    end: CommitTime
    offset: int | None = None
    """The offset of the wake's first event."""
    failures: int = 0


@dataclass(frozen=True, slots=True)
class RowCommit:
    """A commit that wrote rows."""

    at: CommitTime
    writer: str | None
    wake: str | None


@dataclass(frozen=True, slots=True)
class WaitMark:
    """Something that happened to a wait, in words."""

    at: CommitTime
    verb: str
    text: str


@dataclass(slots=True)
class Lane:
    source: str
    wakes: list[WakeBar] = field(default_factory=list)
    changes: list[RowCommit] = field(default_factory=list)
    waits: list[WaitMark] = field(default_factory=list)
    earlier: int | None = None
    """The txid up to which there is more than is shown."""


async def db_lane(store: Store, stream: str, head: int, limit: int) -> Lane:
    after = max(0, head - limit)
    events = await store.read(stream, after, until=head, limit=limit)
    rows = {event.txid: event for event in events if not event.type.startswith(RESERVED)}
    changes = [RowCommit(CommitTime.of(event), event.entity, event.wake) for event in rows.values()]
    is_cut = bool(after and events and events[0].offset == after + 1)
    return Lane(stream, changes=changes, earlier=events[0].txid - 1 if is_cut else None)


async def entity_lane(store: Store, url: str, head: int, limit: int) -> tuple[Lane, set[str]]:
    """An entity's last `limit` wakes up to an offset, and the streams that caused them or that they read or wrote."""
    lane, neighbours = Lane(url), set[str]()
    last_left_out = await _last_left_out(store, url, head, limit)
    found = [trace async for trace in traces(store, url, last_left_out.offset if last_left_out else 0, head)]
    causes, waiting = await _causes(store, url, head, {trace.id for trace in found})
    for trace in found:
        lane.wakes.append(_bar(trace, causes.get(trace.id)))
        for entry, event in trace.own_commits:
            neighbours.update(effect.stream for effect in entry.effects)
            neighbours.update(stream for stream, _ in reads_of(url, entry.looks))
            if any(effect.stream == OWN and not effect.type.startswith(RESERVED) for effect in entry.effects):
                lane.changes.append(RowCommit(CommitTime.of(event), url, trace.id))
    lane.wakes += [WakeBar(id, "queued", causes[id], causes[id].at, causes[id].at) for id in waiting]
    neighbours.update(bar.cause.sender for bar in lane.wakes if bar.cause and bar.cause.sender)
    if waited := [trace for trace in found if any(is_wait(entry.step) for entry, _ in trace.commits)]:
        lane.waits = await _wait_marks(store, url, waited[0].first.offset - 1, head)
    lane.earlier = last_left_out.txid if last_left_out else None
    return lane, neighbours - {OWN, url}


async def _wait_marks(store: Store, url: str, after: int, head: int) -> list[WaitMark]:
    narrator, marks = WaitNarrator(), deque[WaitMark](maxlen=_WAIT_MARKS)
    async for page in pages(store, url, after, until=head, types=WAIT_TYPES):
        marks += (WaitMark(CommitTime.of(event), *line) for event in page if (line := narrator.line(url, event)))
    return list(marks)


async def _last_left_out(store: Store, url: str, head: int, limit: int) -> Event | None:
    wakes = set()
    async with aclosing(events_backwards(store, url, head, [Entry.TYPE])) as entries:
        async for event in entries:
            wakes.add(event.key)
            if len(wakes) > limit:
                return event
    return None


async def _causes(store: Store, url: str, head: int, wakes: set[str]) -> tuple[dict[str, WakeCause], list[str]]:
    """The causes of the given wakes and of the queued wakes, and the ids of the queued wakes, oldest first."""
    inserts: dict[str, Event] = {}
    taken, missing = set(wakes), set(wakes)
    reached_creation, oldest_txid = False, None
    async with aclosing(events_backwards(store, url, head, [InboxItem.TYPE, EntityCreated.TYPE])) as events:
        async for event in events:
            # The rest of the oldest item's commit may hold the entity's creation, which makes that item a spawn.
            has_all = bool(wakes) and not missing and event.txid != oldest_txid
            if has_all or len(taken) + len(inserts) > _MAX_INBOX_EVENTS:
                break
            if event.type == EntityCreated.TYPE:
                reached_creation = True
            elif event.data is None:
                taken.add(event.key)
            elif event.key in missing or event.key not in taken:
                inserts[event.key], oldest_txid = event, event.txid
                missing.discard(event.key)
    waiting = [id for id in reversed(inserts) if id not in taken][:_MAX_QUEUED]
    first = next(reversed(inserts), None) if reached_creation else None
    causes = {id: _cause(url, inserts[id], id == first) for id in (*wakes, *waiting) if id in inserts}
    return causes, waiting


def _cause(url: str, event: Event, is_first: bool) -> WakeCause:
    item = decode(event, InboxItem)
    assert item is not None
    is_spawn = is_first and item.sender is not None and item.sender == parent_of(url)
    return WakeCause("spawn" if is_spawn else item.kind, _label(item), item.sender, CommitTime.of(event))


def _label(item: InboxItem) -> str:
    if item.kind == "message":
        text = item.type or (item.payload if isinstance(item.payload, str) else brief(item.payload))
        return text[:_LABEL_WIDTH]
    if item.outcome and item.sender:
        return f"{id_of(item.sender)[:_LABEL_WIDTH]} {item.outcome.status}"
    return item.kind.replace("_", " ")


def _bar(trace: Trace, cause: WakeCause | None) -> WakeBar:
    first, began = trace.first, trace.own_commits[0].entry.began
    start = CommitTime(first.txid, first.time if began is None else min(began, first.time))
    failures = sum(entry.kind == "failure" for entry, _ in trace.own_commits)
    return WakeBar(trace.id, trace.status, cause, start, CommitTime.of(trace.last), first.offset, failures)


@dataclass(frozen=True, slots=True)
class InspectorTimeline:
    lanes: list[Lane]
    """The source and the entities below it, then the neighbouring entities, then the dbs."""
    until: int | None
    """The txid at which the lanes end, or None if they reach the present."""
    hidden_neighbours: list[str]
    hidden_below: int = 0
    """How many entities below the source have no lane."""


def is_source(stream: str) -> bool:
    """Whether a stream is an entity's or a db's."""
    return is_url(stream) or stream.startswith(DB)


async def timeline(store: Store, source: str, until: int | None, scale: int) -> InspectorTimeline:
    """The latest of what happened up to a txid. `scale` multiplies the limits on the number of lanes."""
    root, neighbour_limit = (await find(store, source)).name, scale * INSPECTOR_NEIGHBOURS
    if not is_url(root):
        lane = await db_lane(store, root, await head_at(store, root, until), _DB_EVENTS)
        writers = (change.writer or "" for change in lane.changes)
        return await _with_neighbours(store, [lane], writers, until, neighbour_limit)

    below = [info async for info in all_streams(store, f"{root}/")]
    latest = [info.name for info in nlargest(scale * INSPECTOR_LANES - 1, below, key=lambda info: info.updated)]
    lanes, neighbours = [], set[str]()
    for url in (root, *latest):
        head = await head_at(store, url, until)
        lane, others = await entity_lane(store, url, head, _WAKES if url == root else _CHILD_WAKES)
        lanes.append(lane if url == root else replace(lane, changes=[]))
        neighbours.update(other for other in others if not f"{other}/".startswith(f"{root}/"))
    whole = await _with_neighbours(store, _in_tree_order(lanes), neighbours, until, neighbour_limit)
    return replace(whole, hidden_below=len(below) - len(latest))


async def timeline_around(store: Store, source: str, txid: int, scale: int) -> InspectorTimeline:
    """A timeline that holds a commit, and goes on a little after it."""
    lanes, ends = (await timeline(store, source, txid, scale)).lanes, list[int]()
    for lane in lanes:
        if lane is lanes[0] or not is_url(lane.source):
            offset = await store.offset_at(lane.source, txid) + _LOOKAHEAD
            ends += [event.txid for event in await store.read(lane.source, offset, limit=1)]
    return await timeline(store, source, min(ends, default=None), scale)


async def head_at(store: Store, stream: str, txid: int | None) -> int:
    """The stream's head as a commit left it, or with None, now."""
    return (await store.heads([stream]))[stream] if txid is None else await store.offset_at(stream, txid)


def _in_tree_order(lanes: Sequence[Lane]) -> list[Lane]:
    """Each entity comes before those under it, and siblings in the order in which they first appear."""
    began = {lane.source: min((bar.start.txid for bar in lane.wakes), default=0) for lane in lanes}

    def path(lane: Lane) -> list[tuple[int, str]]:
        parts = lane.source.split("/")
        lineage = ["/".join(parts[:end]) for end in range(3, len(parts) + 1, 2)]
        return [(began.get(url, 0), url) for url in lineage]

    return sorted(lanes, key=path)


async def _with_neighbours(
    store: Store, own: list[Lane], streams: Iterable[str], until: int | None, limit: int
) -> InspectorTimeline:
    names = sorted(filter(is_source, set(streams)), key=lambda name: (is_url(name), name))
    ends = [bar.end.txid for lane in own for bar in lane.wakes]
    ends += [change.at.txid for lane in own for change in lane.changes]
    last = max(ends, default=0)
    others = []
    for name in names[:limit]:
        head = await head_at(store, name, until)
        if is_url(name):
            # A busy neighbour's latest wakes may have come long after those of the other lanes.
            head = min(head, await store.offset_at(name, last) + _NEIGHBOUR_LOOKAHEAD)
            others.append(_related_wakes((await entity_lane(store, name, head, _WAKES))[0], own))
        else:
            others.append(_related_writes(await db_lane(store, name, head, _DB_EVENTS), own))
    return InspectorTimeline([*own, *sorted(others, key=lambda lane: not is_url(lane.source))], until, names[limit:])


def _related_wakes(lane: Lane, own: Sequence[Lane]) -> Lane:
    """Keep only those wakes of a neighbour that caused, or were caused by, something in the `own` lanes."""
    sources = {each.source for each in own}
    caused = {bar.cause.at.txid for each in own for bar in each.wakes if bar.cause and bar.cause.sender == lane.source}
    caused.update(change.at.txid for each in own for change in each.changes if change.writer == lane.source)

    def is_part(bar: WakeBar) -> bool:
        if bar.cause and bar.cause.sender in sources:
            return True
        return any(bar.start.txid <= at <= bar.end.txid for at in caused)

    return Lane(lane.source, list(filter(is_part, lane.wakes)))


def _related_writes(lane: Lane, own: Sequence[Lane]) -> Lane:
    """Keep only those writes to a db that came after the first wake in the `own` lanes."""
    start = min((bar.start.txid for each in own for bar in each.wakes), default=0)
    earlier = lane.earlier if lane.earlier and lane.earlier >= start else None
    return Lane(lane.source, changes=[change for change in lane.changes if change.at.txid >= start], earlier=earlier)

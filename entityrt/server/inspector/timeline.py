"""Which lanes tell the story of an entity or a db."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from heapq import nlargest

from entityrt.entities.model.urls import is_url
from entityrt.history.lookup import find
from entityrt.limits import INSPECTOR_LANES, INSPECTOR_NEIGHBOURS
from entityrt.log.store import Store, all_streams
from entityrt.server.inspector.changes import is_source
from entityrt.server.inspector.lanes import Bar, Lane, db_lane, entity_lane

_WAKES = 100
_CHILD_WAKES = 30
_DB_EVENTS = 300
_AFTERMATH = 200
"""Events of a neighbour past the story's end, which hold its handling of the last that it was sent."""


@dataclass(frozen=True, slots=True)
class Timeline:
    lanes: list[Lane]
    """The source and the entities under it, then the others that they dealt with, then dbs."""
    left_out: int
    """How many more lanes there would be."""


async def timeline(store: Store, source: str, until: int | None) -> Timeline:
    """The latest of what happened up to a txid."""
    root = (await find(store, source)).name
    if not is_url(root):
        lane = await db_lane(store, root, await offset_by(store, root, until), _DB_EVENTS)
        return await _with_neighbours(store, [lane], (change.writer or "" for change in lane.changes), until)

    below = [info async for info in all_streams(store, f"{root}/")]
    latest = [info.name for info in nlargest(INSPECTOR_LANES - 1, below, key=lambda info: info.updated)]
    lanes, neighbours = [], set[str]()
    for url in (root, *latest):
        head = await offset_by(store, url, until)
        lane, others = await entity_lane(store, url, head, _WAKES if url == root else _CHILD_WAKES)
        lanes.append(lane if url == root else replace(lane, changes=[]))
        neighbours.update(other for other in others if not f"{other}/".startswith(f"{root}/"))
    whole = await _with_neighbours(store, _as_tree(lanes), neighbours, until)
    return replace(whole, left_out=whole.left_out + len(below) - len(latest))


async def offset_by(store: Store, stream: str, txid: int | None) -> int:
    """The stream's head as a commit left it, or with None, now."""
    return (await store.heads([stream]))[stream] if txid is None else await store.offset_at(stream, txid)


def _as_tree(lanes: Sequence[Lane]) -> list[Lane]:
    """Each entity comes before those under it, and siblings in the order in which they first appear."""
    began = {lane.source: min((bar.start.txid for bar in lane.wakes), default=0) for lane in lanes}

    def path(lane: Lane) -> list[tuple[int, str]]:
        parts = lane.source.split("/")
        lineage = ["/".join(parts[:end]) for end in range(3, len(parts) + 1, 2)]
        return [(began.get(url, 0), url) for url in lineage]

    return sorted(lanes, key=path)


async def _with_neighbours(store: Store, own: list[Lane], streams: Iterable[str], until: int | None) -> Timeline:
    names = sorted(filter(is_source, set(streams)), key=lambda name: (is_url(name), name))
    ends = [bar.end.txid for lane in own for bar in lane.wakes]
    ends += [change.at.txid for lane in own for change in lane.changes]
    last = max(ends, default=0)
    others = []
    for name in names[:INSPECTOR_NEIGHBOURS]:
        head = await offset_by(store, name, until)
        if is_url(name):
            # A busy neighbour's latest wakes may have come long after the story.
            head = min(head, await store.offset_at(name, last) + _AFTERMATH)
            others.append(_touching((await entity_lane(store, name, head, _WAKES))[0], own))
        else:
            others.append(_since(await db_lane(store, name, head, _DB_EVENTS), own))
    return Timeline([*own, *sorted(others, key=lambda lane: not is_url(lane.source))], len(names) - len(others))


def _touching(lane: Lane, own: Sequence[Lane]) -> Lane:
    """A neighbour has a life of its own: keep the wakes that caused, or were caused by, something in the story."""
    sources = {each.source for each in own}
    caused = {bar.cause.at.txid for each in own for bar in each.wakes if bar.cause and bar.cause.sender == lane.source}
    caused.update(change.at.txid for each in own for change in each.changes if change.writer == lane.source)

    def is_part(bar: Bar) -> bool:
        if bar.cause and bar.cause.sender in sources:
            return True
        return any(bar.start.txid <= at <= bar.end.txid for at in caused)

    return Lane(lane.source, list(filter(is_part, lane.wakes)))


def _since(lane: Lane, own: Sequence[Lane]) -> Lane:
    """A db may be far older than the story."""
    start = min((bar.start.txid for each in own for bar in each.wakes), default=0)
    earlier = lane.earlier if lane.earlier and lane.earlier >= start else None
    return Lane(lane.source, changes=[change for change in lane.changes if change.at.txid >= start], earlier=earlier)

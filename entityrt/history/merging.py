"""The events of one stream, or of an entity's whole tree, in causal order."""

import heapq
from collections import deque
from collections.abc import AsyncIterator, Collection, Iterable, Mapping

import anyio

from entityrt.entities.model.journal import Entry
from entityrt.history.families import family
from entityrt.history.results import Logged
from entityrt.history.sources import stream_info
from entityrt.log.events import Event
from entityrt.log.store import PAGE, Store, StreamInfo, pages
from entityrt.state.schemas import DB

_POLL = 0.05
_SMALLEST_PAGE = 32


class Tree:
    """An entity, all below it, and the dbs that they use, found anew as they grow."""

    def __init__(self, store: Store, root: StreamInfo) -> None:
        self._store = store
        self._root = root
        self._searched: dict[str, int] = {}
        self._dbs: set[str] = set()

    async def streams(self) -> list[str]:
        members = await family(self._store, await stream_info(self._store, self._root.name) or self._root)
        for info in members:
            after = self._searched.get(info.name, 0)
            async for page in pages(self._store, info.name, after, until=info.head, types=[Entry.TYPE]):
                self._dbs.update(_dbs_in(page))
            self._searched[info.name] = info.head
        dbs = [name for name, head in sorted((await self._store.heads(self._dbs)).items()) if head]
        return [*(info.name for info in members), *dbs]


def _dbs_in(entries: Iterable[Event]) -> set[str]:
    names: set[str] = set()
    for event in entries:
        if event.data and f'"{DB}' in event.data:  # Most name no db, and need not be parsed.
            entry = Entry.load(event.data)
            names.update(*(look.reads for look in entry.looks), (effect.stream for effect in entry.effects))
    return {name for name in names if name.startswith(DB)}


async def merged(
    store: Store, info: StreamInfo, after: int, types: Collection[str] | None, *, tree: bool, follow: bool
) -> AsyncIterator[Logged]:
    """From an offset of the source. Other streams join in from the commit that follows it."""
    members = Tree(store, info) if tree else None
    since = await _txid_before(store, info.name, after) if after else 0
    cursors = {info.name: after}
    while True:
        seen = await store.archive.last_txid()
        streams = await members.streams() if members else [info.name]
        for stream in streams:
            if stream not in cursors:
                cursors[stream] = await store.offset_at(stream, since) if since else 0
        heads = await store.heads(streams)
        if members and await store.archive.last_txid() != seen:
            # A newer commit may have made a stream that is not listed, so leave those for the next round.
            for stream, head in heads.items():
                if head != cursors[stream]:
                    heads[stream] = max(cursors[stream], await store.offset_at(stream, seen))
        async for logged in _merge(store, cursors, heads, types):
            yield logged
        if not follow:
            return
        cursors |= heads
        await anyio.sleep(_POLL)
        while await store.archive.last_txid() == seen:
            await anyio.sleep(_POLL)


async def _txid_before(store: Store, stream: str, after: int) -> int:
    """The last commit that precedes all of a stream's events after an offset."""
    following = await store.read(stream, after, limit=1)
    return following[0].txid - 1 if following else await store.archive.last_txid()


async def _merge(
    store: Store, cursors: Mapping[str, int], heads: Mapping[str, int], types: Collection[str] | None
) -> AsyncIterator[Logged]:
    limit = max(_SMALLEST_PAGE, PAGE // len(heads))
    ahead: dict[str, deque[Event]] = {stream: deque() for stream in heads}
    heap: list[tuple[int, bool, str, Event]] = []

    async def advance(stream: str, after: int) -> None:
        events = ahead[stream]
        if not events and after < heads[stream]:
            events += await store.read(stream, after, until=heads[stream], limit=limit, types=types)
        if events:
            event = events.popleft()
            # Within a commit the writer's own stream leads, since its journal entry tells what the rest is.
            heapq.heappush(heap, (event.txid, event.entity != stream, stream, event))

    for stream in heads:
        await advance(stream, cursors[stream])
    while heap:
        *_, stream, event = heapq.heappop(heap)
        yield Logged(stream, event)
        await advance(stream, event.offset)

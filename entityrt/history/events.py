"""Reads the events of one stream, or of an entity's whole tree, in commit order.

A tree is an entity, its descendants, and the dbs that their journals name. A commit's txid is greater
than that of every commit that caused it, so merging the streams by txid gives a causal order.
"""

import heapq
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Collection, Iterable, Mapping
from typing import Literal, get_args

import anyio

from entityrt.entities.model.decoding import decode
from entityrt.entities.model.journal import Entry
from entityrt.entities.model.urls import is_url
from entityrt.history.causes import Causes
from entityrt.history.lookup import is_in_tree, subtree, urls_below
from entityrt.history.reader import LogReader
from entityrt.history.results import StreamEvent, TimelineEvent
from entityrt.history.schemas import Schemas
from entityrt.history.wakes import Journaled, request_of
from entityrt.log.events import Event, Operation
from entityrt.log.store import PAGE, Store, StreamInfo, pages
from entityrt.state.schemas import DB, RESERVED

_POLL_SECONDS = 0.05
_SMALLEST_PAGE = 32
_ROW_OPS = get_args(Operation)


class MergedEvents:
    """A cursor over a stream or a tree. Each `read` yields what was committed since the one before.

    Reading starts after the commit `since`, or in the source itself, after `offset` if that is given.
    `dbs` chooses the tree's dbs: all that it has ever "used", or those that it has "written" since the start.
    Between reads, call `mark_grown` with the streams that have new events. Only those are read again,
    so following a wide tree costs no more than its busy part.
    """

    def __init__(
        self,
        store: Store,
        source: str,
        since: int,
        *,
        offset: int | None = None,
        types: Collection[str] | None = None,
        tree: bool = True,
        dbs: Literal["used", "written"] = "used",
    ) -> None:
        self._store = store
        self._source = source
        self._since = since
        self._offset = offset
        self._types = types
        self._is_tree = tree
        self._only_written = dbs == "written"
        self._cursors: dict[str, int] = {}
        self._grown: set[str] | None = None
        """The streams that have unread events. None means that any stream may have."""

    def mark_grown(self, streams: Iterable[str] | None) -> None:
        """Note that these streams have new events, or with None, that any stream may have."""
        if streams is None or self._grown is None:
            self._grown = None
        else:
            self._grown.update(
                name for name in streams if name in self._cursors or (self._is_tree and is_in_tree(name, self._source))
            )

    async def read(self) -> AsyncIterator[StreamEvent]:
        """Yield the unread events, up to the last commit at the time of the call."""
        store, grown, self._grown = self._store, self._grown, set()
        if grown == set():
            return
        until = await store.archive.last_txid()
        if grown is None:
            grown = {self._source, *self._cursors, *(await urls_below(store, self._source) if self._is_tree else ())}
        heads = await store.heads(grown)
        heads |= await store.heads(await self._add_streams(heads))
        if self._is_tree and await store.archive.last_txid() != until:
            # A newer commit may also have written to a stream that is not listed here, so it is left for the next read.
            for stream, head in heads.items():
                if head != self._cursors[stream]:
                    heads[stream] = max(self._cursors[stream], await store.offset_at(stream, until))
                    self.mark_grown([stream] if heads[stream] != head else [])
        unread = {name: head for name, head in heads.items() if head > self._cursors[name]}
        async for item in merge_streams(store, self._cursors, unread, self._types):
            yield item
        self._cursors.update(unread)

    async def _add_streams(self, heads: Mapping[str, int]) -> set[str]:
        """Give each new stream a cursor, and return the dbs that the unread journal entries name."""
        dbs: set[str] = set()
        for stream, head in heads.items():
            is_new = stream not in self._cursors
            cursor = await self._cursor(stream)
            if self._is_tree and is_url(stream):
                after = 0 if is_new and not self._only_written else cursor
                dbs |= await _dbs_in_journal(self._store, stream, after, head, only_written=self._only_written)
        for db in dbs:
            await self._cursor(db)
        return dbs

    async def _cursor(self, stream: str) -> int:
        if stream not in self._cursors:
            if stream == self._source and self._offset is not None:
                self._cursors[stream] = self._offset
            else:
                self._cursors[stream] = await self._store.offset_at(stream, self._since) if self._since else 0
        return self._cursors[stream]


async def merge_streams(
    store: Store, cursors: Mapping[str, int], heads: Mapping[str, int], types: Collection[str] | None = None
) -> AsyncGenerator[StreamEvent, None]:
    """Merge streams by txid, from their cursors to `heads`, holding one page of each in memory."""
    limit = max(_SMALLEST_PAGE, PAGE // max(1, len(heads)))
    unread: dict[str, deque[Event]] = {stream: deque() for stream in heads}
    heap: list[tuple[int, bool, str, Event]] = []

    async def push_next(stream: str, after: int) -> None:
        events = unread[stream]
        if not events and after < heads[stream]:
            events += await store.read(stream, after, until=heads[stream], limit=limit, types=types)
        if events:
            event = events.popleft()
            # Within a commit the writer's own stream comes first, because its journal entry explains the rest.
            heapq.heappush(heap, (event.txid, event.entity != stream, stream, event))

    for stream in heads:
        await push_next(stream, cursors[stream])
    while heap:
        *_, stream, event = heapq.heappop(heap)
        yield StreamEvent(stream, event)
        await push_next(stream, event.offset)


async def read_events(
    store: Store, source: str, after: int, types: Collection[str] | None, *, tree: bool, follow: bool
) -> AsyncIterator[StreamEvent]:
    """Yield the events after an offset of the source. A tree's other streams start at the same commit."""
    since = await _txid_before(store, source, after) if after else 0
    merged = MergedEvents(store, source, since, offset=after, types=types, tree=tree)
    while True:
        seen = await store.archive.last_txid()
        async for item in merged.read():
            yield item
        if not follow:
            return
        await anyio.sleep(_POLL_SECONDS)
        while await store.archive.last_txid() == seen:
            await anyio.sleep(_POLL_SECONDS)
        merged.mark_grown(None)


async def _txid_before(store: Store, stream: str, after: int) -> int:
    """Return the last txid that precedes all of a stream's events after an offset."""
    following = await store.read(stream, after, limit=1)
    return following[0].txid - 1 if following else await store.archive.last_txid()


async def tree_streams(store: Store, root: StreamInfo) -> list[str]:
    """List an entity, its descendants, and the dbs that they have read or written."""
    members = await subtree(store, root)
    dbs: set[str] = set()
    for info in members:
        dbs |= await _dbs_in_journal(store, info.name, 0, info.head, only_written=False)
    return [*(info.name for info in members), *sorted(db for db, head in (await store.heads(dbs)).items() if head)]


async def _dbs_in_journal(store: Store, url: str, after: int, until: int, *, only_written: bool) -> set[str]:
    dbs: set[str] = set()
    async for page in pages(store, url, after, until=until, types=[Entry.TYPE]):
        dbs.update(*(_dbs_in_entry(event, only_written=only_written) for event in page))
    return dbs


def _dbs_in_entry(event: Event, *, only_written: bool) -> set[str]:
    """Return the dbs that a journal entry names. Any other event names none."""
    # Most entries name no db, and searching their text is much faster than parsing it.
    entry = decode(event, Entry) if event.data and f'"{DB}' in event.data else None
    if entry is None:
        return set()
    names = {effect.stream for effect in entry.effects}
    if not only_written:
        names.update(*(read.reads for read in entry.looks))
    return {name for name in names if name.startswith(DB)}


async def annotate(store: Store, schemas: Schemas, events: AsyncIterator[StreamEvent]) -> AsyncIterator[TimelineEvent]:
    """Add to each event the wake that wrote it and the collections that it changed."""
    causes, reader, wake = Causes(store), LogReader(store), None
    async for item in events:
        stream, event = item.stream, item.event
        causes.remember(stream, event)
        if not (cause := event.cause):
            wake = None
        elif wake is None or (wake.entity, wake.wake) != cause:
            wake = await causes.link(cause, event)
        is_row = event.op in _ROW_OPS and not event.type.startswith(RESERVED)
        collection = await schemas.collection(stream, event.type) if is_row else None
        shared = {db: await schemas.names(db) for db in _dbs_in_entry(event, only_written=True)}
        start = decode(event, Entry) if event.data and '"pieces"' in event.data else None
        request = await request_of(reader, stream, Journaled(start, event)) if start and start.pieces else None
        yield TimelineEvent(stream, event, wake, collection, shared, request)

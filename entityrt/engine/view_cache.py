"""This process's cache of views, for the streams that it is using. It holds only what is durable.

A view stays cached while something refers to its `CachedView`: an actor, a running wake, or the short list of recently
read streams. Commits made here are applied to it directly. What other processes wrote is read from the store.
"""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Collection, Coroutine, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import anyio.to_thread

from entityrt.clock import resolve
from entityrt.entities.model import loading
from entityrt.errors import HistoryGone, StoreError
from entityrt.log.events import Event, Record
from entityrt.log.store import Streams
from entityrt.state import snapshots
from entityrt.state.views import View

MAX_RECENT = 256

StartTask = Callable[[Callable[[], Coroutine[Any, Any, None]]], None]


class CachedView:
    """One stream's view, which the cache keeps up to date for as long as this object lives."""

    def __init__(self, stream: str) -> None:
        self.stream = stream
        self.view = View()
        self.listener: Callable[[Sequence[Event]], None] | None = None
        """Called with events as they are applied, or with no events if the view had to be loaded again."""
        self.loaded = False
        self.head = 0
        """The highest offset that is known to be stored."""
        self.fetched = 0
        """The highest offset that was read from the store, and did not come from a commit made here."""
        self.foreign_head = 0
        """The highest offset that another process is known to have written."""
        self.snapshot_history = 0
        """The view's `history` when its last snapshot was taken."""
        self.fetching = asyncio.Lock()
        self.expected: tuple[list[Record], View] | None = None
        """The last records that were written ahead and the view that they gave, which saves applying them twice."""

    def apply(self, events: Sequence[Event], last: list[Record] | None = None) -> None:
        """Apply the new ones among consecutive events. `last` is the records of their last commit, if made here."""
        self.loaded |= events[0].offset == 1  # A new stream has nothing else to load.
        known = self.view.offset + 1 - events[0].offset
        new = events[known:] if known > 0 else events
        if self.loaded and loading.continues(self.view, new):
            self.view = self._view_after(new, last)
            if self.listener:
                self.listener(new)

    def _view_after(self, events: Sequence[Event], last: list[Record] | None) -> View:
        if self.expected and self.expected[0] is last:
            view, self.expected = self.expected[1], None
            # An entity's writer stops at a failed commit, so equal offsets mean that nobody else wrote in between.
            if view.offset == events[-1].offset:
                return view
        return self.view.apply(events)


class ViewCache:
    """Reads views through the cache, and saves a snapshot of a stream when one is due."""

    def __init__(self, store: Streams, start: StartTask) -> None:
        self._store = store
        self._start = start
        self._cached: WeakValueDictionary[str, CachedView] = WeakValueDictionary()
        self._recent: OrderedDict[str, tuple[CachedView, float]] = OrderedDict()
        self._head_requests: list[tuple[Collection[str], asyncio.Future[dict[str, int]]]] = []

    def view(self, stream: str) -> View:
        """The stream as this process last saw it, or an empty view if it is not cached."""
        cached = self._cached.get(stream)
        return cached.view if cached else View()

    def pin(self, stream: str) -> CachedView:
        """The stream's entry in the cache, which may not be loaded yet."""
        cached = self._cached.get(stream)
        if cached is None:
            cached = self._cached[stream] = CachedView(stream)
        return cached

    async def open(self, stream: str) -> CachedView:
        """The stream's entry in the cache, with everything that is durable now."""
        cached = self.pin(stream)
        if cached.loaded or cached.fetching.locked():
            cached.head = max((await self._heads([stream]))[stream], cached.head)
        await self._fetch(cached)
        return cached

    async def latest(self, streams: Collection[str], pins: dict[str, CachedView] | None = None) -> dict[str, View]:
        """Views of one moment, with everything that is durable now. Their entries are added to `pins`."""
        entries = {stream: self._keep_recent(self.pin(stream)) for stream in streams}
        if pins is not None:
            pins.update(entries)
        if len(entries) == 1:
            return {stream: (await self.open(stream)).view for stream in entries}
        heads = await self._heads(entries)
        await self.catch_up(heads, load=True)
        # A commit made here reaches all views at once, but a fetch may have moved one view past the others.
        if all(cached.fetched <= heads[stream] for stream, cached in entries.items()):
            return {stream: cached.view for stream, cached in entries.items()}
        return {stream: (await self.at(stream, [head]))[head] for stream, head in heads.items()}

    async def at(self, stream: str, offsets: Collection[int]) -> dict[int, View]:
        """The stream's view at each of some offsets."""
        now = self.view(stream)
        past = await loading.views_at(self._store, stream, {offset for offset in offsets if offset != now.offset})
        return {offset: past.get(offset, now) for offset in offsets}

    async def before(self, stream: str, offsets: Mapping[str, int]) -> View:
        """The stream's view just before the first commit that moved any of some other streams past its offset."""
        txids = [(await self._store.read(other, offset, limit=1))[0].txid for other, offset in offsets.items()]
        offset = await self._store.offset_at(stream, min(txids) - 1)
        return (await self.at(stream, [offset]))[offset]

    async def catch_up(self, heads: Mapping[str, int] | None, *, load: bool = False) -> None:
        """Fetch what other processes wrote up to these heads, or with None, to the head of every cached stream."""
        for stream, head in (await self._heads(list(self._cached)) if heads is None else heads).items():
            if cached := self._cached.get(stream):
                cached.head = max(cached.head, head)
                if heads is not None and not load:
                    cached.foreign_head = max(cached.foreign_head, head)
                if cached.loaded or load:
                    await self._fetch(cached)

    async def publish(self, written: Mapping[str, Sequence[Event]], last: Mapping[str, list[Record]]) -> None:
        """Apply a batch that was committed here to all its views at once. `last` is as for `CachedView.apply`."""
        gaps = {
            stream: events[0].offset - 1
            for stream, events in written.items()
            if (cached := self._cached.get(stream)) and events[0].offset > cached.view.offset + 1
        }
        if gaps:
            await self.catch_up(gaps)
        for stream, events in written.items():
            if cached := self._cached.get(stream):
                cached.head = max(cached.head, events[-1].offset)
                cached.apply(events, last[stream])
                cached.snapshot_history = min(cached.snapshot_history, cached.view.history)  # An erase resets it.
                if snapshots.is_due(cached.view, cached.snapshot_history):
                    cached.snapshot_history = cached.view.history
                    self._start(partial(self._save_snapshot, stream, cached.view))

    def forget_unused(self, since: float) -> None:
        """Stop keeping the streams that were last read before a time on the event loop's clock."""
        while self._recent and next(iter(self._recent.values()))[1] < since:
            self._recent.popitem(last=False)

    def _keep_recent(self, cached: CachedView) -> CachedView:
        self._recent[cached.stream] = (cached, asyncio.get_running_loop().time())
        self._recent.move_to_end(cached.stream)
        if len(self._recent) > MAX_RECENT:
            self._recent.popitem(last=False)
        return cached

    async def _fetch(self, cached: CachedView) -> None:
        if cached.loaded and cached.view.offset >= cached.head:
            return
        async with cached.fetching:
            if not cached.loaded:
                await self._load(cached)
            # A commit that lands during a fetch cannot be applied across the gap, and only raises `head`.
            while cached.view.offset < cached.head:
                try:
                    page = await loading.page_after(self._store, cached.stream, cached.view, cached.head)
                except HistoryGone:
                    await self._load(cached)
                else:
                    cached.fetched = page[-1].offset
                    cached.apply(page)

    async def _load(self, cached: CachedView) -> None:
        view, cached.snapshot_history = await loading.load(self._store, cached.stream)
        if view.offset > cached.view.offset or not cached.loaded:
            cached.view, cached.loaded, cached.fetched = view, True, view.offset
            if cached.listener:
                cached.listener(())

    async def _heads(self, streams: Collection[str]) -> dict[str, int]:
        """The streams' heads in the store. All requests in one iteration of the event loop share one query."""
        future: asyncio.Future[dict[str, int]] = asyncio.get_running_loop().create_future()
        if not self._head_requests:
            self._start(self._query_heads)
        self._head_requests.append((streams, future))
        return await future

    async def _query_heads(self) -> None:
        requests, self._head_requests = self._head_requests, []
        try:
            heads = await self._store.heads({stream for streams, _ in requests for stream in streams})
        except StoreError as error:
            for _, future in requests:
                if not future.done():
                    future.set_exception(error)
        else:
            for streams, future in requests:
                resolve(future, {stream: heads[stream] for stream in streams})

    async def _save_snapshot(self, stream: str, view: View) -> None:
        # If the stream is erased meanwhile, the store drops the snapshot, because it lies before the stream's base.
        with suppress(StoreError):  # A snapshot is only a cache, and the next one will do.
            await self._store.save_snapshot(stream, await anyio.to_thread.run_sync(snapshots.pack, view))

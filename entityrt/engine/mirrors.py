"""This process's current views of the streams that it is using. They hold only what is durable."""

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

Start = Callable[[Callable[[], Coroutine[Any, Any, None]]], None]


class Mirror:
    """One stream's view, kept current for as long as anything refers to it."""

    def __init__(self, stream: str) -> None:
        self.stream = stream
        self.view = View()
        self.listener: Callable[[Sequence[Event]], None] | None = None
        """Hears the events as they are applied. With none, the view has jumped over pruned ones."""
        self.loaded = False
        self.head = 0
        """The highest offset that is known to be stored."""
        self.fetched = 0
        """The highest offset that was read from the store, rather than handed over by a commit."""
        self.snapshot_history = 0
        self.filling = asyncio.Lock()
        self.foreseen: tuple[list[Record], View] | None = None
        """The holder's last records, with the view that they lead to if nobody else writes first."""

    def take(self, events: Sequence[Event], last: list[Record] | None = None) -> None:
        """Apply those of some consecutive events that come next. They end with the records `last`."""
        self.loaded |= events[0].offset == 1  # A new stream has nothing else to load.
        known = self.view.offset + 1 - events[0].offset
        news = events[known:] if known > 0 else events
        if self.loaded and loading.continues(self.view, news):
            self.view = self._after(news, last)
            if self.listener:
                self.listener(news)

    def _after(self, events: Sequence[Event], last: list[Record] | None) -> View:
        if self.foreseen and self.foreseen[0] is last:
            view, self.foreseen = self.foreseen[1], None
            # A pen stops at a failed commit, so the offsets agree only if nobody else wrote in between.
            if view.offset == events[-1].offset:
                return view
        return self.view.apply(events)


class Mirrors:
    def __init__(self, store: Streams, start: Start) -> None:
        self._store = store
        self._start = start
        self._mirrors: WeakValueDictionary[str, Mirror] = WeakValueDictionary()
        self._recent: OrderedDict[str, tuple[Mirror, float]] = OrderedDict()
        self._asking: list[tuple[Collection[str], asyncio.Future[dict[str, int]]]] = []

    def view(self, stream: str) -> View:
        """The stream as this process last saw it: empty, if it is not mirrored."""
        mirror = self._mirrors.get(stream)
        return mirror.view if mirror else View()

    async def open(self, stream: str) -> Mirror:
        """A mirror that includes all that is durable now."""
        mirror = self.pin(stream)
        if mirror.loaded or mirror.filling.locked():
            mirror.head = max((await self._heads([stream]))[stream], mirror.head)
        await self._fill(mirror)
        return mirror

    async def latest(self, streams: Collection[str], pins: dict[str, Mirror] | None = None) -> dict[str, View]:
        """Views of one moment that includes all that is durable now. `pins` keeps their mirrors."""
        mirrors = {stream: self._keep(self.pin(stream)) for stream in streams}
        if pins is not None:
            pins.update(mirrors)
        if len(mirrors) == 1:
            return {stream: (await self.open(stream)).view for stream in mirrors}
        heads = await self._heads(mirrors)
        await self.catch_up(heads, load=True)
        # Commits made here reach all mirrors in one go, but a fetch may have carried just one ahead.
        if all(mirror.fetched <= heads[stream] for stream, mirror in mirrors.items()):
            return {stream: mirror.view for stream, mirror in mirrors.items()}
        return {stream: (await self.at(stream, [head]))[head] for stream, head in heads.items()}

    async def at(self, stream: str, offsets: Collection[int]) -> dict[int, View]:
        now = self.view(stream)
        past = await loading.views_at(self._store, stream, {offset for offset in offsets if offset != now.offset})
        return {offset: past.get(offset, now) for offset in offsets}

    async def before(self, stream: str, offsets: Mapping[str, int]) -> View:
        """The stream just before the first of some others moved past its offset."""
        missed = [(await self._store.read(other, offset, limit=1))[0].txid for other, offset in offsets.items()]
        offset = await self._store.offset_at(stream, min(missed) - 1)
        return (await self.at(stream, [offset]))[offset]

    async def catch_up(self, heads: Mapping[str, int] | None, *, load: bool = False) -> None:
        """Fetch what others wrote: up to these heads, or with None, to wherever they are."""
        for stream, head in (await self._heads(list(self._mirrors)) if heads is None else heads).items():
            if mirror := self._mirrors.get(stream):
                mirror.head = max(mirror.head, head)
                if mirror.loaded or load:
                    await self._fill(mirror)

    async def publish(self, written: Mapping[str, Sequence[Event]], last: Mapping[str, list[Record]]) -> None:
        """Apply a batch that this process committed, to all its mirrors in one go. `last` is as for `take`."""
        gaps = {
            stream: events[0].offset - 1
            for stream, events in written.items()
            if (mirror := self._mirrors.get(stream)) and events[0].offset > mirror.view.offset + 1
        }
        if gaps:
            await self.catch_up(gaps)
        for stream, events in written.items():
            if mirror := self._mirrors.get(stream):
                mirror.head = max(mirror.head, events[-1].offset)
                mirror.take(events, last[stream])
                mirror.snapshot_history = min(mirror.snapshot_history, mirror.view.history)  # An erase resets it.
                if snapshots.is_due(mirror.view, mirror.snapshot_history):
                    mirror.snapshot_history = mirror.view.history
                    self._start(partial(self._save_snapshot, stream, mirror.view))

    def forget_unused(self, since: float) -> None:
        """Let go of those last asked for before a time on the event loop's clock."""
        while self._recent and next(iter(self._recent.values()))[1] < since:
            self._recent.popitem(last=False)

    def pin(self, stream: str) -> Mirror:
        """The stream's mirror, which may not be loaded yet."""
        mirror = self._mirrors.get(stream)
        if mirror is None:
            mirror = self._mirrors[stream] = Mirror(stream)
        return mirror

    def _keep(self, mirror: Mirror) -> Mirror:
        self._recent[mirror.stream] = (mirror, asyncio.get_running_loop().time())
        self._recent.move_to_end(mirror.stream)
        if len(self._recent) > MAX_RECENT:
            self._recent.popitem(last=False)
        return mirror

    async def _fill(self, mirror: Mirror) -> None:
        if mirror.loaded and mirror.view.offset >= mirror.head:
            return
        async with mirror.filling:
            if not mirror.loaded:
                await self._load(mirror)
            # A commit that lands meanwhile cannot be applied across the gap, and only raises `head`.
            while mirror.view.offset < mirror.head:
                try:
                    page = await loading.page_after(self._store, mirror.stream, mirror.view, mirror.head)
                except HistoryGone:
                    await self._load(mirror)
                else:
                    mirror.fetched = page[-1].offset
                    mirror.take(page)

    async def _load(self, mirror: Mirror) -> None:
        view, mirror.snapshot_history = await loading.load(self._store, mirror.stream)
        if view.offset > mirror.view.offset or not mirror.loaded:
            mirror.view, mirror.loaded, mirror.fetched = view, True, view.offset
            if mirror.listener:
                mirror.listener(())

    async def _heads(self, streams: Collection[str]) -> dict[str, int]:
        """All who ask in one turn of the event loop share one query."""
        future: asyncio.Future[dict[str, int]] = asyncio.get_running_loop().create_future()
        if not self._asking:
            self._start(self._ask)
        self._asking.append((streams, future))
        return await future

    async def _ask(self) -> None:
        asking, self._asking = self._asking, []
        try:
            heads = await self._store.heads({stream for streams, _ in asking for stream in streams})
        except StoreError as error:
            for _, future in asking:
                if not future.done():
                    future.set_exception(error)
        else:
            for streams, future in asking:
                resolve(future, {stream: heads[stream] for stream in streams})

    async def _save_snapshot(self, stream: str, view: View) -> None:
        with suppress(StoreError):  # It is only a cache, and the next one will do.
            await self._store.save_snapshot(stream, await anyio.to_thread.run_sync(snapshots.pack, view))

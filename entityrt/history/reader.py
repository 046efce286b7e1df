"""Random access to the log: a stream's view at any offset, and the events of a range or of a commit."""

from bisect import bisect_right, insort
from collections import OrderedDict
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Generic, TypeVar

from entityrt.entities.model import loading
from entityrt.errors import HistoryGone
from entityrt.log.events import Event
from entityrt.log.store import PAGE, Store, pages
from entityrt.state.views import EVENT_WEIGHT, View

K = TypeVar("K")
V = TypeVar("V")

_CACHED_STREAMS = 32
_VIEWS_PER_STREAM = 48
_MAX_CACHED_WEIGHT = 32 * 1024 * 1024
_READ_AHEAD = 100

_offset = attrgetter("offset")


class BoundedCache(Generic[K, V]):
    """A mapping that keeps only the keys that were put most recently."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: OrderedDict[K, V] = OrderedDict()

    def __contains__(self, key: K) -> bool:
        return key in self._values

    def get(self, key: K) -> V | None:
        return self._values.get(key)

    def put(self, key: K, value: V) -> None:
        self._values[key] = value
        self._values.move_to_end(key)
        if len(self._values) > self._size:
            self._values.popitem(last=False)


async def view_at(store: Store, stream: str, offset: int | None = None) -> View:
    """Load a stream's view just after an offset, by default its head. For many views, `LogReader` is cheaper."""
    if offset == 0:
        return View()
    view, _ = await loading.load(store, stream, offset)
    return view


@dataclass(slots=True)
class _StreamCache:
    """Recent views of one stream, by offset. A view built from another shares its rows, so each costs little."""

    views: list[View] = field(default_factory=list)
    ahead: list[Event] = field(default_factory=list)
    """Events that were read beyond the view that was last asked for."""
    loaded: int = 0
    """The total weight of the views that were loaded from the store, which share no rows with each other."""

    def nearest(self, offset: int) -> View | None:
        """Return the closest view at or before an offset, unless loading a snapshot would be cheaper."""
        at = bisect_right(self.views, offset, key=_offset)
        view = self.views[at - 1] if at else None
        return view if view and offset - view.offset <= max(PAGE, view.weight // EVENT_WEIGHT) else None

    def keep(self, view: View) -> None:
        """Add a view. If the cache is full, drop the view that is closest to the one before it."""
        views = self.views
        if len(views) == _VIEWS_PER_STREAM:
            del views[min(range(1, len(views)), key=lambda at: views[at].offset - views[at - 1].offset)]
        insort(views, view, key=_offset)


class LogReader:
    """Reads views and events. It caches views, so asking for many offsets of a stream reads the stream about once."""

    def __init__(self, store: Store, streams: int = _CACHED_STREAMS) -> None:
        self.store = store
        self._streams: BoundedCache[str, _StreamCache] = BoundedCache(streams)

    async def view(self, stream: str, offset: int) -> View:
        """Return the stream's view just after an offset. Raises `HistoryGone`."""
        if not offset:
            return View()
        cache = self._streams.get(stream) or _StreamCache()
        self._streams.put(stream, cache)
        view = cache.nearest(offset)
        if view and view.offset == offset:
            return view
        if view is None:
            view = await view_at(self.store, stream, offset)
            cache.loaded += view.weight
            if cache.loaded > _MAX_CACHED_WEIGHT:
                cache.views, cache.loaded = [], view.weight
        ahead = cache.ahead if cache.ahead and cache.ahead[0].offset == view.offset + 1 else []
        while view.offset < offset:
            ahead = ahead or await loading.page_after(self.store, stream, view, offset + _READ_AHEAD)
            count = offset - view.offset
            view, ahead = view.apply(ahead[:count]), ahead[count:]
        if view.offset != offset:
            raise HistoryGone(f"{stream} was deleted, and its history with it.")
        cache.ahead = ahead
        cache.keep(view)
        return view

    async def view_before(self, stream: str, txid: int) -> View:
        """Return the stream's view just before a commit."""
        return await self.view(stream, await self.store.offset_at(stream, txid - 1))

    async def events(self, stream: str, after: int, until: int) -> list[Event]:
        """Return every event with `after < offset <= until`. Raises `HistoryGone`."""
        events = [event async for page in pages(self.store, stream, after, until=until) for event in page]
        if len(events) < until - after:
            raise HistoryGone(f"The events of {stream} after offset {after} were pruned or deleted.")
        return events

    async def commit(self, stream: str, txid: int) -> list[Event]:
        """Return the events that one commit wrote to a stream, unless they were pruned."""
        after, until = await self.store.offset_at(stream, txid - 1), await self.store.offset_at(stream, txid)
        found = pages(self.store, stream, after, until=until)
        return [event async for page in found for event in page if event.txid == txid]

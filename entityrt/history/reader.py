"""A memory of bounded size, for readers that go through streams of any length."""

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

_MAX_REELS = 32
_VIEWS_A_REEL = 48
_HEAVIEST_REEL = 32 * 1024 * 1024
_READ_AHEAD = 100

_offset = attrgetter("offset")


class BoundedCache(Generic[K, V]):
    """The values that were put last."""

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
    """The stream just after an offset, by default its last. For many looks, `LogReader` is cheaper."""
    if offset == 0:
        return View()
    view, _ = await loading.load(store, stream, offset)
    return view


@dataclass(slots=True)
class _Reel:
    """Places in one stream. Views that were built from one another share their rows, so many cost little."""

    views: list[View] = field(default_factory=list)
    ahead: list[Event] = field(default_factory=list)
    """What follows the view that was last asked for."""
    loaded: int = 0
    """The weight of the views that were loaded anew, and so share nothing."""

    def near(self, offset: int) -> View | None:
        """A view from which it is cheaper to go on than to load."""
        at = bisect_right(self.views, offset, key=_offset)
        view = self.views[at - 1] if at else None
        return view if view and offset - view.offset <= max(PAGE, view.weight // EVENT_WEIGHT) else None

    def keep(self, view: View) -> None:
        views = self.views
        if len(views) == _VIEWS_A_REEL:
            del views[min(range(1, len(views)), key=lambda at: views[at].offset - views[at - 1].offset)]
        insort(views, view, key=_offset)


class LogReader:
    """It keeps its places in the streams last used, so that many looks at one read it about once."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._reels: BoundedCache[str, _Reel] = BoundedCache(_MAX_REELS)

    async def view(self, stream: str, offset: int) -> View:
        """The stream just after an offset. Raises `HistoryGone`."""
        if not offset:
            return View()
        reel = self._reels.get(stream) or _Reel()
        self._reels.put(stream, reel)
        view = reel.near(offset)
        if view and view.offset == offset:
            return view
        if view is None:
            view = await view_at(self.store, stream, offset)
            reel.loaded += view.weight
            if reel.loaded > _HEAVIEST_REEL:
                reel.views, reel.loaded = [], view.weight
        ahead = reel.ahead if reel.ahead and reel.ahead[0].offset == view.offset + 1 else []
        while view.offset < offset:
            ahead = ahead or await loading.page_after(self.store, stream, view, offset + _READ_AHEAD)
            count = offset - view.offset
            view, ahead = view.apply(ahead[:count]), ahead[count:]
        if view.offset != offset:
            raise HistoryGone(f"{stream} was deleted, and its history with it.")
        reel.ahead = ahead
        reel.keep(view)
        return view

    async def view_before(self, stream: str, txid: int) -> View:
        """The stream as a commit found it."""
        return await self.view(stream, await self.store.offset_at(stream, txid - 1))

    async def events(self, stream: str, after: int, until: int) -> list[Event]:
        """Every event of a range. Raises `HistoryGone`."""
        events = [event async for page in pages(self.store, stream, after, until=until) for event in page]
        if len(events) < until - after:
            raise HistoryGone(f"The events of {stream} after offset {after} were pruned or deleted.")
        return events

    async def commit(self, stream: str, txid: int) -> list[Event]:
        """What is kept of one commit's events in a stream."""
        after, until = await self.store.offset_at(stream, txid - 1), await self.store.offset_at(stream, txid)
        found = pages(self.store, stream, after, until=until)
        return [event async for page in found for event in page if event.txid == txid]

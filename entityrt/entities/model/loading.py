"""Reads a stream from the store: its view at an offset, or its events from newest to oldest.

A view is built from the last snapshot and the events after it.
"""

from collections.abc import AsyncGenerator, AsyncIterator, Collection, Sequence

from entityrt.entities.model.records import DbCreated
from entityrt.errors import DamagedStore, EntityRTError, HistoryGone
from entityrt.log.events import Event
from entityrt.log.store import PAGE, StreamInfo, Streams, pages
from entityrt.state import snapshots
from entityrt.state.views import View

WIDEST_BACKWARD_PAGE = 2 * PAGE
_FIRST_BACKWARD_PAGE = 64


async def load(store: Streams, stream: str, until: int | None = None) -> tuple[View, int]:
    """Return the view at an offset, by default the head, and the `history` of the snapshot that it was built on."""
    snapshot, events, head = await store.load(stream, until)
    until = head if until is None else min(until, head)
    base = snapshots.unpack(snapshot) if snapshot else View()
    if base is not None:
        view, history = base.apply(events) if continues(base, events) else base, base.history
    else:
        assert snapshot is not None
        view, history = await load(store, stream, snapshot.offset - 1)  # The snapshot is damaged: use an earlier one.
    return await advance(store, stream, view, until), history


async def advance(store: Streams, stream: str, view: View, until: int) -> View:
    """Apply the stream's events to a view, up to an offset."""
    while view.offset < until:
        view = view.apply(await page_after(store, stream, view, until))
    return view


async def views_at(store: Streams, stream: str, offsets: Collection[int]) -> dict[int, View]:
    """Return the views at several offsets. Those that lie close together are built from one read."""
    views: dict[int, View] = {}
    view: View | None = None
    ahead: list[Event] = []
    last = max(offsets, default=0)
    for offset in sorted(offsets):
        if view is None or not view.offset or offset - view.offset > PAGE:
            view, ahead = (await load(store, stream, offset))[0] if offset else View(), []
        while view.offset < offset:
            ahead = ahead or await page_after(store, stream, view, last)
            count = offset - view.offset
            view, ahead = view.apply(ahead[:count]), ahead[count:]
        views[offset] = view
    return views


async def maker_of(store: Streams, db: StreamInfo) -> str | None:
    """Return the URL of the entity that created a db, if an entity did."""
    view, _ = await load(store, db.name, max(db.base, db.origin + 1))
    created = DbCreated.get(view)
    return created.maker if created else None


def continues(view: View, page: Sequence[Event]) -> bool:
    """Whether events follow on from a view, with none missing."""
    if not page:
        return False
    first = page[0].offset if page[0].op == "erase" else view.offset + 1
    return page[-1].offset == first + len(page) - 1


async def page_after(store: Streams, stream: str, view: View, until: int) -> list[Event]:
    """Read the next events for a view. Raises `HistoryGone` or `DamagedStore` if some are missing."""
    page = await store.read(stream, view.offset, until=until)
    if not continues(view, page):
        raise await _gap(store, stream, view.offset, page)
    return page


async def _gap(store: Streams, stream: str, after: int, page: Sequence[Event]) -> EntityRTError:
    info = await stream_info(store, stream)
    if info is None:
        return HistoryGone(f"{stream} was deleted, and its history with it.")
    if after < info.base:
        start = max(info.base, info.origin)
        return HistoryGone(f"The history of {stream} begins at offset {start}: what came before was pruned or deleted.")
    missing = next((at for at, event in enumerate(page, after + 1) if event.offset != at), after + 1)
    return DamagedStore(f"The event at offset {missing} of {stream} is missing. Restore the store from a backup.")


async def pages_backwards(
    store: Streams, stream: str, until: int, types: Collection[str] | None = None, *, after: int = 0
) -> AsyncIterator[list[Event]]:
    """Read the events with `after < offset <= until` in pages, the newest page first. Each page is oldest first.

    Pages start small and grow, because most searches end close to `until`.
    """
    width = _FIRST_BACKWARD_PAGE
    while until > after:
        start = max(after, until - width)
        yield [event async for page in pages(store, stream, start, until=until, types=types) for event in page]
        until, width = start, min(width * 4, WIDEST_BACKWARD_PAGE)


async def events_backwards(
    store: Streams, stream: str, until: int, types: Collection[str] | None = None, *, after: int = 0
) -> AsyncGenerator[Event, None]:
    """Read the events with `after < offset <= until`, newest first."""
    async for page in pages_backwards(store, stream, until, types, after=after):
        for event in reversed(page):
            yield event


async def stream_info(store: Streams, stream: str) -> StreamInfo | None:
    """Return what the store knows about a stream, or None if the stream does not exist."""
    return next((info for info in await store.streams(stream, limit=1) if info.name == stream), None)

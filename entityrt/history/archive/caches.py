"""What a store keeps beside a stream's events, worked out again from them."""

from entityrt.entities.model import loading
from entityrt.entities.model.records import ActiveWake, CancelRequest, ControlState, InboxItem, Subscription, Timer
from entityrt.entities.model.urls import is_url, type_of
from entityrt.history.past import view_at
from entityrt.log.archive import Header
from entityrt.log.commits import at_once
from entityrt.log.store import Store
from entityrt.state import snapshots
from entityrt.state.views import View

_WORK = (InboxItem.TYPE, ActiveWake.TYPE, CancelRequest.TYPE, Subscription.TYPE, Timer.TYPE)


def header_for(url: str, view: View) -> Header:
    """An entity with any work is due at once. The first node to look at it finds the true time."""
    due = at_once(0) if any(map(view.size, _WORK)) else None
    return Header(url, type_of(url), due, tuple(source for source, _ in view.rows(Subscription.TYPE)))


def lost_from(header: Header, view: View) -> str | None:
    """What an entity's header lacks, for it to wake when it should."""
    needed = header_for(header.stream, view)
    if header.kind != needed.kind:
        return "its type"
    if view.size(ControlState.TYPE):
        return None
    if missing := set(needed.watches) - set(header.watches):
        return f"its subscription to {min(missing)}"
    if view.size(ActiveWake.TYPE):
        return None  # A wake that is parked may rightly wait for ever.
    if header.due is None and view.size(InboxItem.TYPE):
        return "track of its inbox"
    timers = (Timer.load(data).due for _, data in view.rows(Timer.TYPE))
    if any(due is not None and (header.due is None or due < header.due) for due in timers):
        return "track of a timer"
    return None


async def make_caches(store: Store, stream: str, head: int) -> None:
    """Give a stream that has no snapshots those that it would have got while it grew, and see that it will wake."""
    base = (await store.archive.header(stream)).base
    view = await view_at(store, stream, base.offset if base else 0)
    last = view.history
    while view.offset < head:
        view = view.apply(await loading.page_after(store, stream, view, head))
        if snapshots.is_due(view, last):
            await store.save_snapshot(stream, snapshots.pack(view))
            last = view.history
    if is_url(stream) and lost_from(await store.archive.header(stream), view):
        await store.archive.reschedule(header_for(stream, view))

"""How much of history the unfinished work in a store still needs."""

from dataclasses import dataclass, field

from entityrt.entities.model.journal import Entry
from entityrt.entities.model.records import ActiveWake, Answer, ControlState, InboxItem, OpenRun, Subscription, Timer
from entityrt.entities.model.runs import has_work
from entityrt.history.past import view_at
from entityrt.history.traces import reads_of
from entityrt.history.unfinished import message_of
from entityrt.log.store import Store, StreamInfo, all_streams, pages
from entityrt.state.views import View


@dataclass(slots=True)
class Needs:
    txid: int
    """Later commits are all needed: a wake that has yet to record what it read may have read there."""
    floors: dict[str, int] = field(default_factory=dict)
    """By stream, the earliest offset whose view is needed, with the events after it."""
    read: set[str] = field(default_factory=set)
    """The streams that some entity other than themselves observes, or has read in an unfinished wake."""
    unfinished: set[str] = field(default_factory=set)
    """The entities that have something left to do, now or later."""
    mid_run: set[str] = field(default_factory=set)
    """Those of them with a run that has begun or is queued."""

    def keep(self, stream: str, offset: int) -> None:
        self.floors[stream] = min(offset, self.floors.get(stream, offset))


async def needs_of(store: Store) -> Needs:
    needs = Needs(await store.archive.last_txid())
    async for info in all_streams(store, "/"):
        await _add(needs, store, info, await view_at(store, info.name))
    return needs


async def _add(needs: Needs, store: Store, info: StreamInfo, view: View) -> None:
    url, standing, progress = info.name, ControlState.get(view), ActiveWake.get(view)
    is_killed = standing == ControlState("killed")
    if has_work(view) or (not is_killed and (standing or view.size(Answer.TYPE))):
        needs.unfinished.add(url)
    if view.size(OpenRun.TYPE) or view.size(InboxItem.TYPE):
        needs.mid_run.add(url)

    # These events carry the marks that refuse a message to a dead entity, and a second one with the same key.
    marks = [f"run:{key}" for type in (InboxItem, Timer, OpenRun) for key, _ in view.rows(type.TYPE)]
    if marks or is_killed:
        for event in await store.find(url, [ControlState.KILLED, *marks]):
            needs.keep(url, event.offset - 1)
    for offset in await _messages(store, url, view):
        needs.keep(url, offset - 1)
    for source, offset in await _reads(store, url, view):
        needs.keep(source, offset)
        if source != url:
            needs.read.add(source)

    is_parked = progress is not None and bool(progress.waits)
    if view.size(InboxItem.TYPE) and (progress or (info.held and not standing)) and not is_parked:
        oldest, _ = next(view.rows(InboxItem.TYPE))
        for event in await store.read(url, view.inserted_at(InboxItem.TYPE, oldest) - 1, limit=1):
            needs.txid = min(needs.txid, event.txid - 1)


async def _messages(store: Store, url: str, view: View) -> list[int]:
    """Where the oldest mail and the oldest run came in. If one fails, `retry` looks there."""
    offsets = [view.inserted_at(InboxItem.TYPE, key) for key, _ in view.rows(InboxItem.TYPE)][:1]
    for run, _ in view.rows(OpenRun.TYPE):
        if event := await message_of(store, url, view, run):
            return [*offsets, event.offset]
    return offsets


async def _reads(store: Store, url: str, view: View) -> list[tuple[str, int]]:
    reads = [(source, subscription.cursor) for source, subscription in Subscription.all(view).items()]
    reads += [(mail.sender, mail.span[0]) for mail in InboxItem.all(view).values() if mail.sender and mail.span]
    if progress := ActiveWake.get(view):
        async for page in pages(store, url, view.inserted_at(InboxItem.TYPE, progress.wake), types=[Entry.TYPE]):
            for event in page:
                if event.key == progress.wake and event.data:
                    reads += reads_of(url, Entry.load(event.data).looks)
    return reads

"""Retention: removing old history and finished entities, and nothing that unfinished work needs."""

import secrets
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from datetime import UTC, datetime

from entityrt.entities.model.commits import appends
from entityrt.entities.model.journal import Entry
from entityrt.entities.model.loading import maker_of
from entityrt.entities.model.records import ActiveWake, Answer, ControlState, InboxItem, OpenRun, Subscription, Timer
from entityrt.entities.model.runs import has_work
from entityrt.entities.model.urls import parent_of
from entityrt.errors import HistoryGone
from entityrt.history.lookup import first_offset, lineage, offset_of
from entityrt.history.reader import view_at
from entityrt.history.runs import message_of
from entityrt.history.wakes import reads_of
from entityrt.log.commits import Append, Commit, Committed
from entityrt.log.events import ERASURE
from entityrt.log.store import Store, StreamInfo, all_streams, pages
from entityrt.state import snapshots
from entityrt.state.schemas import DB
from entityrt.state.views import View


@dataclass(frozen=True, slots=True)
class RetentionPolicy:
    """Ages are in seconds. With neither, everything is kept."""

    older_than: float | None = None
    finished: float | None = None
    type: str | None = None
    dbs: bool = False
    dry_run: bool = False


@dataclass(slots=True)
class Pruned:
    events: int = 0
    """How many were removed."""
    trimmed: dict[str, int] = field(default_factory=dict)
    """The streams that lost their early history, each with the offset of its first event now."""
    erased: list[str] = field(default_factory=list)
    """The finished entities that are gone, and their dbs."""


@dataclass(slots=True)
class NeededHistory:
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


async def prune(store: Store, policy: RetentionPolicy, now: float) -> Pruned:
    pruned = Pruned()
    if policy.finished is None and policy.older_than is None:
        return pruned
    needs = await needed_history(store)
    if policy.finished is not None:
        async for tree in _finished_trees(store, policy, needs, now - policy.finished):
            if policy.dry_run or await _erase(store, tree, now):
                pruned.erased += [info.name for info in tree]
                pruned.events += sum(info.head - first_offset(info) for info in tree)
    if policy.older_than is not None:
        erased = set(pruned.erased)
        async for info in _trimmable(store, policy.type):
            if info.name not in erased and (cut := await _last_to_go(store, info, needs, now - policy.older_than)):
                if not policy.dry_run:
                    await store.prune(info.name, snapshots.pack(await view_at(store, info.name, cut)))
                pruned.trimmed[info.name] = cut + 1
                pruned.events += cut - first_offset(info)
    return pruned


async def _trimmable(store: Store, type: str | None) -> AsyncIterator[StreamInfo]:
    """The entities of one type, or all entities and dbs."""
    async for info in all_streams(store, "/", kind=type):
        yield info
    if type is None:
        async for info in all_streams(store, DB):
            yield info


async def _last_to_go(store: Store, info: StreamInfo, needs: NeededHistory, cutoff: float) -> int | None:
    """The last offset that can go. It ends a commit, and a stream's last commit always stays."""
    try:
        old = await offset_of(store, info, datetime.fromtimestamp(max(cutoff, 0), UTC))
    except HistoryGone:
        return None
    cut = min(old, needs.floors.get(info.name, old), info.head - 1)
    following = await store.read(info.name, cut, limit=1) if cut > first_offset(info) else []
    if not following:
        return None
    cut = await store.offset_at(info.name, min(following[0].txid - 1, needs.txid))
    return cut if cut > first_offset(info) else None


async def _finished_trees(
    store: Store, policy: RetentionPolicy, needs: NeededHistory, cutoff: float
) -> AsyncIterator[list[StreamInfo]]:
    """Each largest tree in which nothing is left to do and nothing has happened since the cutoff, root first."""

    def is_spent(info: StreamInfo) -> bool:
        return info.updated <= cutoff and info.name not in needs.unfinished and info.name not in needs.read

    entities = [info async for info in all_streams(store, "/")]
    alive = {url for info in entities if not is_spent(info) for url in lineage(info.name)}
    trees: dict[str, list[StreamInfo]] = {}
    roots: dict[str, str] = {}
    for info in entities:  # In order of name, so a parent comes before its children.
        url = info.name
        # An ancestor in the middle of a run may be about to read what its children left.
        may_go = url not in alive and needs.mid_run.isdisjoint(lineage(url))
        if root := roots.get(parent_of(url) or ""):
            roots[url] = root
            trees[root].append(info)
        elif may_go and policy.type in (None, info.kind):
            roots[url] = url
            trees[url] = [info]
    if policy.dbs:
        async for info in all_streams(store, DB):
            if is_spent(info) and (maker := await maker_of(store, info)) and maker in roots:
                trees[roots[maker]].append(info)
    for tree in trees.values():
        yield tree


async def _erase(store: Store, tree: list[StreamInfo], now: float) -> bool:
    """All of it or none: a message that arrived since it was judged finished saves the whole tree."""
    parts = {info.name: Append([ERASURE], expected=info.head, seize=True) for info in tree}
    root = tree[0].name
    if parent := parent_of(root):
        parts |= appends({parent: [InboxItem("child_deleted", sender=root).record(secrets.token_hex(16))]}, now)
        parts[parent].must_exist = True
    (verdict,) = await store.commit([Commit(parts, now)])
    return isinstance(verdict, Committed)


async def needed_history(store: Store) -> NeededHistory:
    needs = NeededHistory(await store.archive.last_txid())
    async for info in all_streams(store, "/"):
        await _add(needs, store, info, await view_at(store, info.name))
    return needs


async def _add(needs: NeededHistory, store: Store, info: StreamInfo, view: View) -> None:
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

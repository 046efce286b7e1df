"""Removes old history and finished entities, while keeping all that unfinished work needs.

Pruning first scans every entity to find the history that is still needed (`needed_history`). It then erases
finished trees, and replaces the old events of the other streams with a checkpoint of their state.
"""

import secrets
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from datetime import UTC, datetime

from entityrt.entities.model.commits import appends
from entityrt.entities.model.decoding import decode
from entityrt.entities.model.journal import Entry
from entityrt.entities.model.loading import maker_of
from entityrt.entities.model.records import ActiveWake, Answer, ControlState, InboxItem, OpenRun, Subscription, Timer
from entityrt.entities.model.resuming import journal_events
from entityrt.entities.model.runs import has_work
from entityrt.entities.model.urls import parent_of
from entityrt.errors import HistoryGone
from entityrt.history.lookup import first_offset, lineage, offset_of
from entityrt.history.reader import view_at
from entityrt.history.runs import message_of
from entityrt.history.wakes import reads_of
from entityrt.log.commits import Append, Commit, Committed
from entityrt.log.events import ERASURE
from entityrt.log.questions import QUESTION
from entityrt.log.store import Store, StreamInfo, all_streams
from entityrt.state import snapshots
from entityrt.state.schemas import DB
from entityrt.state.views import View


@dataclass(frozen=True, slots=True)
class RetentionPolicy:
    """What to remove, as `StoreArchive.prune` describes it. Ages are in seconds."""

    older_than: float | None = None
    finished: float | None = None
    type: str | None = None
    dbs: bool = False
    dry_run: bool = False


@dataclass(slots=True)
class Pruned:
    """What a prune removed, or in a dry run, would remove."""

    events: int = 0
    """The number of events removed."""
    trimmed: dict[str, int] = field(default_factory=dict)
    """The streams that lost their early history, each with the offset of its first remaining event."""
    erased: list[str] = field(default_factory=list)
    """The finished entities that were erased, and their dbs."""


@dataclass(slots=True)
class NeededHistory:
    """The history that a store's unfinished work still needs."""

    txid: int
    """Every later commit is needed, because a running wake may have read it without recording that yet."""
    floors: dict[str, int] = field(default_factory=dict)
    """For each stream, the earliest offset whose view is needed. All events after that offset are needed too."""
    read: set[str] = field(default_factory=set)
    """The streams that another entity observes, or has read in an unfinished wake."""
    unfinished: set[str] = field(default_factory=set)
    """The entities that have something left to do, now or later."""
    mid_run: set[str] = field(default_factory=set)
    """The entities with a run that has begun or is queued."""

    def keep(self, stream: str, offset: int) -> None:
        self.floors[stream] = min(offset, self.floors.get(stream, offset))


async def prune(store: Store, policy: RetentionPolicy, now: float) -> Pruned:
    pruned = Pruned()
    if policy.finished is None and policy.older_than is None:
        return pruned
    needed = await needed_history(store)
    if policy.finished is not None:
        async for tree in _finished_trees(store, policy, needed, now - policy.finished):
            if policy.dry_run or await _erase(store, tree, now):
                pruned.erased += [info.name for info in tree]
                pruned.events += sum(info.head - first_offset(info) for info in tree)
    if policy.older_than is not None:
        erased = set(pruned.erased)
        async for info in _trimmable(store, policy.type):
            if info.name not in erased and (
                last := await _last_removable(store, info, needed, now - policy.older_than)
            ):
                if not policy.dry_run:
                    await store.prune(info.name, snapshots.pack(await view_at(store, info.name, last)))
                pruned.trimmed[info.name] = last + 1
                pruned.events += last - first_offset(info)
    await store.purge()
    return pruned


async def _trimmable(store: Store, type: str | None) -> AsyncIterator[StreamInfo]:
    """List the entities of one type, or else all entities and dbs."""
    async for info in all_streams(store, "/", kind=type):
        yield info
    if type is None:
        async for info in all_streams(store, DB):
            yield info


async def _last_removable(store: Store, info: StreamInfo, needed: NeededHistory, cutoff: float) -> int | None:
    """Return the last offset that can be removed. It ends a commit, and is never in the stream's last commit."""
    try:
        old = await offset_of(store, info, datetime.fromtimestamp(max(cutoff, 0), UTC))
    except HistoryGone:
        return None
    last = min(old, needed.floors.get(info.name, old), info.head - 1)
    following = await store.read(info.name, last, limit=1) if last > first_offset(info) else []
    if not following:
        return None
    last = await store.offset_at(info.name, min(following[0].txid - 1, needed.txid))
    return last if last > first_offset(info) else None


async def _finished_trees(
    store: Store, policy: RetentionPolicy, needed: NeededHistory, cutoff: float
) -> AsyncIterator[list[StreamInfo]]:
    """Yield each largest tree that has no work left and no event since the cutoff, with its root first."""

    def is_finished(info: StreamInfo) -> bool:
        return info.updated <= cutoff and info.name not in needed.unfinished and info.name not in needed.read

    entities = [info async for info in all_streams(store, "/")]
    alive = {url for info in entities if not is_finished(info) for url in lineage(info.name)}
    trees: dict[str, list[StreamInfo]] = {}
    roots: dict[str, str] = {}
    for info in entities:  # In order of name, so a parent comes before its children.
        url = info.name
        # An ancestor in the middle of a run may be about to read its children's state.
        is_removable = url not in alive and needed.mid_run.isdisjoint(lineage(url))
        if root := roots.get(parent_of(url) or ""):
            roots[url] = root
            trees[root].append(info)
        elif is_removable and policy.type in (None, info.kind):
            roots[url] = url
            trees[url] = [info]
    if policy.dbs:
        async for info in all_streams(store, DB):
            if is_finished(info) and (maker := await maker_of(store, info)) and maker in roots:
                trees[roots[maker]].append(info)
    for tree in trees.values():
        yield tree


async def _erase(store: Store, tree: list[StreamInfo], now: float) -> bool:
    """Erase a tree atomically. Returns False, erasing nothing, if any of its streams has grown since it was listed."""
    parts = {info.name: Append([ERASURE], expected=info.head, seize=True) for info in tree}
    root = tree[0].name
    if parent := parent_of(root):
        parts |= appends({parent: [InboxItem("child_deleted", sender=root).record(secrets.token_hex(16))]}, now)
        parts[parent].must_exist = True
    (verdict,) = await store.commit([Commit(parts, now)])
    return isinstance(verdict, Committed)


async def needed_history(store: Store) -> NeededHistory:
    needed = NeededHistory(await store.archive.last_txid())
    async for info in all_streams(store, "/"):
        await _add_entity(needed, store, info, await view_at(store, info.name))
    return needed


async def _add_entity(needed: NeededHistory, store: Store, info: StreamInfo, view: View) -> None:
    """Add the history that one entity's unfinished work needs."""
    url, control, active = info.name, ControlState.get(view), ActiveWake.get(view)
    is_killed = control == ControlState("killed")
    if has_work(view) or (not is_killed and (control or view.size(Answer.TYPE))):
        needed.unfinished.add(url)
    for key, _ in view.rows(QUESTION):
        needed.keep(url, view.inserted_at(QUESTION, key) - 1)
    if view.size(OpenRun.TYPE) or view.size(InboxItem.TYPE):
        needed.mid_run.add(url)

    # The store needs these marks to refuse messages to a killed entity, and messages with a repeated key.
    marks = [f"run:{key}" for type in (InboxItem, Timer, OpenRun) for key, _ in view.rows(type.TYPE)]
    if marks or is_killed:
        for event in await store.find(url, [ControlState.KILLED, *marks]):
            needed.keep(url, event.offset - 1)
    for offset in await _message_offsets(store, url, view):
        needed.keep(url, offset - 1)
    for source, offset in await _needed_reads(store, url, view):
        needed.keep(source, offset)
        if source != url:
            needed.read.add(source)

    is_parked = active is not None and bool(active.waits)
    if view.size(InboxItem.TYPE) and (active or (info.held and not control)) and not is_parked:
        oldest, _ = next(view.rows(InboxItem.TYPE))
        for event in await store.read(url, view.inserted_at(InboxItem.TYPE, oldest) - 1, limit=1):
            needed.txid = min(needed.txid, event.txid - 1)


async def _message_offsets(store: Store, url: str, view: View) -> list[int]:
    """Return the offsets of the oldest queued message and the oldest open run's message, which `retry` would read."""
    offsets = [view.inserted_at(InboxItem.TYPE, key) for key, _ in view.rows(InboxItem.TYPE)][:1]
    has_oldest = False
    for id, run in OpenRun.all(view).items():
        # A run that was resumed is older than its row.
        if (run.resumes or not has_oldest) and (event := await message_of(store, url, view, id)):
            offsets.append(event.offset)
            has_oldest = has_oldest or not run.resumes
    return offsets


async def _needed_reads(store: Store, url: str, view: View) -> list[tuple[str, int]]:
    """List the streams and offsets that the entity's subscriptions and its unfinished wake will read again."""
    reads = [(source, subscription.cursor) for source, subscription in Subscription.all(view).items()]
    reads += [(item.sender, item.span[0]) for item in InboxItem.all(view).values() if item.sender and item.span]
    if active := ActiveWake.get(view):
        for event in await journal_events(store, url, active.wake, view.inserted_at(InboxItem.TYPE, active.wake)):
            if entry := decode(event, Entry):
                reads += reads_of(url, entry.looks) + ([(url, event.offset - 1)] if entry.began is not None else [])
    return reads

"""Builds the inbox item that retries a failed run, from what the log says about that run.

Spawning a child that exists sends it nothing, so a retried run would get no reports from children that the failed run
spawned. The new item therefore lists them in a `SpawnTree`, and the first spawn of each sends its message again. Each
message to a child passes on that child's part of the tree, so the same holds for grandchildren.
"""

from collections.abc import AsyncIterator

from msgspec.structs import replace

from entityrt.entities.model.decoding import decode
from entityrt.entities.model.journal import Entry
from entityrt.entities.model.loading import events_backwards
from entityrt.entities.model.records import Child, InboxItem, Outcome, SpawnTree, Timer
from entityrt.entities.model.resuming import last_ending
from entityrt.entities.model.urls import parent_of
from entityrt.errors import HistoryGone
from entityrt.log.events import Event
from entityrt.log.store import Streams, pages


async def retry_item(store: Streams, url: str, failed: str, outcome: Event, retry: str) -> InboxItem:
    """The item that repeats the run `failed`, which ended with `outcome`, as the run `retry`."""
    # The search goes backwards, because most runs are short.
    async for event in events_backwards(store, url, outcome.offset, [InboxItem.TYPE, Timer.TYPE]):
        match decode(event, InboxItem, Timer) if event.key == failed else None:
            case (InboxItem() as item) | Timer(item):
                # If the failed run was a retry too, it may have failed before it came to some of its spawns.
                tree = await _add_spawns(item.respawns or SpawnTree(), store, url, {failed}, event.offset)
                respawns = replace(tree, retry=retry) if tree.children else None
                return replace(item, parent_run=None, keyed=True, retries=failed, respawns=respawns)
    raise HistoryGone(f"The message of run {failed} of {url} was pruned. Send it again instead.")


async def _add_spawns(tree: SpawnTree, store: Streams, url: str, run_ids: set[str], after: int) -> SpawnTree:
    """Add what some runs of an entity spawned, and what the runs that they started in its children spawned."""
    children = dict(tree.children)
    started: dict[str, set[str]] = {}
    first_txid: dict[str, int] = {}
    async for event, entry in _journal_of(store, url, run_ids, after):
        for effect in entry.effects:
            if effect.type == Child.TYPE and effect.verb == "insert":
                children[effect.key] = replace(children.get(effect.key, SpawnTree()), was_spawned=True)
            elif effect.type == InboxItem.TYPE and effect.verb == "post" and parent_of(effect.stream) == url:
                started.setdefault(effect.stream, set()).add(effect.key)
                first_txid.setdefault(effect.stream, event.txid)
    for child, child_runs in started.items():
        before = await store.offset_at(child, first_txid[child] - 1)
        below = await _add_spawns(children.get(child, SpawnTree()), store, child, child_runs, before)
        if below.was_spawned or below.children:
            children[child] = below
    return replace(tree, children=children)


async def _journal_of(store: Streams, url: str, run_ids: set[str], after: int) -> AsyncIterator[tuple[Event, Entry]]:
    """The journal entries of all wakes of some runs that began after an offset."""
    wakes, still_open = set(run_ids), set(run_ids)
    resumed_at = max([(await last_ending(store, url, run)).resumed_at for run in run_ids])
    async for page in pages(store, url, after, types=[Entry.TYPE, InboxItem.TYPE, Outcome.TYPE]):
        for event in page:
            match decode(event, Entry, InboxItem):
                case Entry() as entry if event.key in wakes:
                    yield event, entry
                case InboxItem(kind="child", parent_run=run) if run in run_ids:
                    wakes.add(event.key)
                case InboxItem(kind="resume", parent_run=str(run)) if run in run_ids:
                    wakes.add(event.key)
                case None if event.type == Outcome.TYPE:
                    still_open.discard(event.key)
        if page[-1].offset < resumed_at:
            still_open = set(run_ids)
        elif not still_open:
            return

"""Retention: removing old history and finished entities, and nothing that unfinished work needs."""

import secrets
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from datetime import UTC, datetime

from entityrt.entities.model.commits import appends
from entityrt.entities.model.loading import maker_of
from entityrt.entities.model.records import InboxItem
from entityrt.entities.model.urls import parent_of
from entityrt.errors import HistoryGone
from entityrt.history.archive.needs import Needs, needs_of
from entityrt.history.families import lineage
from entityrt.history.past import view_at
from entityrt.history.points import first_offset, offset_of
from entityrt.log.commits import Append, Commit, Committed
from entityrt.log.events import ERASURE
from entityrt.log.store import Store, StreamInfo, all_streams
from entityrt.state import snapshots
from entityrt.state.schemas import DB


@dataclass(frozen=True, slots=True)
class Policy:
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


async def prune(store: Store, policy: Policy, now: float) -> Pruned:
    pruned = Pruned()
    if policy.finished is None and policy.older_than is None:
        return pruned
    needs = await needs_of(store)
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


async def _last_to_go(store: Store, info: StreamInfo, needs: Needs, cutoff: float) -> int | None:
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


async def _finished_trees(store: Store, policy: Policy, needs: Needs, cutoff: float) -> AsyncIterator[list[StreamInfo]]:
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

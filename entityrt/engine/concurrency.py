"""Limits on how much work a node takes on, and how trees share it. A tree is a top-level entity and all below it.

An entity with work passes three queues. In each, a tree with thousands of entities delays another by only one turn:

1. The store's order of claims. `ClaimOrder` gives a tree's entities later and later due times. `Load` lets a node that
   one tree has filled take a few entities of other trees.
2. `StartQueue`, which lets a few entities at a time load and start, so that no turn of the event loop is long.
3. `Slots`, which bound the wakes that run at once.
"""

import asyncio
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

from entityrt.clock import Notifier
from entityrt.entities.model.registry import EntityType
from entityrt.log.commits import Append

T = TypeVar("T")

_SHARED_QUOTA = 16
"""How many entities a node claims at a time if other nodes run their type, so that one does not take a whole burst."""
_LARGEST_QUOTA = 256
_STARTS_AT_ONCE = 16
_RANKS_KEPT = 10.0

CLAIM_SPACING = 5.0
"""Seconds between the due times of a tree's entities. In any overload, one of them is claimed this often."""


def tree_of(url: str) -> str:
    end = url.find("/", url.find("/", 1) + 1)
    return url if end < 0 else url[:end]


@dataclass(frozen=True, slots=True)
class Capacity:
    """The limits that `Runtime` was given."""

    concurrency: int
    """How many wakes run at once. A type with no limit of its own may use three quarters of them."""
    max_idle: int
    idle_timeout: float
    max_inbox: int


class FairQueue(Generic[T]):
    """A queue in which trees take turns. Each tree's items keep their order."""

    def __init__(self) -> None:
        self.trees: OrderedDict[str, deque[T]] = OrderedDict()

    def push(self, tree: str, item: T) -> None:
        self.trees.setdefault(tree, deque()).append(item)

    def pop(self) -> tuple[str, T]:
        tree, items = self.trees.popitem(last=False)
        item = items.popleft()
        if items:
            self.trees[tree] = items
        return tree, item


class Slots:
    """A semaphore that trees take in turns, and that does not yield to the event loop when a slot is free.

    Taking a slot also takes one of `within`, which is a wider limit. While fewer than `limit` trees hold all the slots,
    a tree with none gets one of `spare` more, and need not wait for a slow wake of another to end.
    """

    def __init__(self, limit: int, within: "Slots | None" = None, spare: int = 0) -> None:
        self.limit = limit
        self._within = within
        self._spare = spare
        self._free = limit
        self._held: dict[str, int] = {}
        self._waiting: FairQueue[asyncio.Future[None]] = FairQueue()

    def try_acquire(self, tree: str) -> bool:
        if self._has_slot(tree) and (self._within is None or self._within.try_acquire(tree)):
            self._take(tree)
            return True
        return False

    async def acquire(self, tree: str) -> None:
        await self._acquire_own(tree)
        try:
            if self._within:
                await self._within.acquire(tree)
        except asyncio.CancelledError:
            self._release_own(tree)
            raise

    def release(self, tree: str) -> None:
        if self._within:
            self._within.release(tree)
        self._release_own(tree)

    def _has_slot(self, tree: str) -> bool:
        return self._free > 0 or (self._free > -self._spare and tree not in self._held and len(self._held) < self.limit)

    def _take(self, tree: str) -> None:
        self._free -= 1
        self._held[tree] = self._held.get(tree, 0) + 1

    async def _acquire_own(self, tree: str) -> None:
        if self._has_slot(tree):
            self._take(tree)
            return
        waiter: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._waiting.push(tree, waiter)
        try:
            await waiter
        except asyncio.CancelledError:
            if not waiter.cancelled():
                self._release_own(tree)
            raise

    def _release_own(self, tree: str) -> None:
        self._free += 1
        if left := self._held.pop(tree) - 1:
            self._held[tree] = left
        while self._free > 0 and self._waiting.trees:
            tree, waiter = self._waiting.pop()
            if not waiter.done():
                self._take(tree)
                waiter.set_result(None)


class StartQueue:
    """Limits how many entities load and begin a wake at the same time, or in one iteration of the event loop.

    Without it, one commit could put thousands of tasks on the loop, and as many reads ahead of any other.
    """

    def __init__(self) -> None:
        self.is_held_back: Callable[[], bool] = bool
        """Whether so many commits are waiting that the entities in this queue should wait for the disk."""
        self._starting = self._left = 0
        self._waiting: FairQueue[Callable[[], None]] = FairQueue()
        self._changed = Notifier()
        self._loop = asyncio.get_running_loop()

    def enter(self, tree: str, start: Callable[[], None]) -> None:
        """Call `start` in the tree's turn. `leave` must follow once."""
        if self._starting < _STARTS_AT_ONCE and tree not in self._waiting.trees:
            self._starting += 1
            start()
        else:
            self._waiting.push(tree, start)

    def leave(self) -> None:
        if not self._left:
            self._loop.call_soon(self._on_next_turn)
        self._left += 1

    def _on_next_turn(self) -> None:
        self._starting, self._left = self._starting - self._left, 0
        self.go_on()

    def go_on(self) -> None:
        """Start more entities if there is room. Call it when `is_held_back` may have changed."""
        if self._waiting.trees:
            self._changed.notify()

    async def run(self) -> None:
        while True:
            while self._starting < _STARTS_AT_ONCE and self._waiting.trees and not self.is_held_back():
                self._starting += 1
                self._waiting.pop()[1]()
            await self._changed.wait()


class ClaimOrder:
    """Counts the entities that each tree has lately left in the store for a later claim."""

    def __init__(self) -> None:
        self._ranks: OrderedDict[tuple[str, str], tuple[int, float]] = OrderedDict()

    def spread(self, key: tuple[str, str], appends: list[Append], time: float) -> None:
        """Space out the due times of a type's entities in a tree. They all stay in the past. `time` is the loop's."""
        while self._ranks and next(iter(self._ranks.values()))[1] < time - _RANKS_KEPT:
            self._ranks.popitem(last=False)
        first, _ = self._ranks.pop(key, (0, time))
        self._ranks[key] = first + len(appends), time
        for rank, append in enumerate(appends, first):
            if append.due is not None and append.due < 0:  # Otherwise it is a timer's, which comes last anyway.
                append.due += rank * CLAIM_SPACING

    def reset(self, types: Collection[str]) -> None:
        """Forget the counts of types that have no entity left to claim."""
        for key in [key for key in self._ranks if key[0] in types]:
            del self._ranks[key]


class Load:
    """For each entity type, the slots that its wakes run in and how many more of its entities to claim."""

    def __init__(self, types: Mapping[str, EntityType], concurrency: int) -> None:
        self.busy: Counter[str] = Counter()
        """How many entities of each type are held here and have work."""
        self.shared: Collection[str] = ()
        """The types that other nodes run too."""
        self.backlogged: set[str] = set()
        """The types that may have entities waiting to be claimed."""
        self.starts = StartQueue()
        self._busy_trees: dict[str, dict[str, int]] = {name: {} for name in types}
        overall, share = Slots(concurrency), concurrency - concurrency // 4
        self.slots = {
            name: Slots(min(type.concurrency, concurrency), overall)
            if type.concurrency
            else Slots(share, overall, spare=(concurrency + 4) // 8)
            for name, type in types.items()
        }

    def count_busy(self, type: str, tree: str, change: int) -> None:
        self.busy[type] += change
        trees = self._busy_trees[type]
        if count := trees.pop(tree, 0) + change:
            trees[tree] = count

    def quota(self, type: str) -> int:
        """How many entities of the type to claim now."""
        return min(self._room(type), _SHARED_QUOTA if type in self.shared else _LARGEST_QUOTA)

    def quota_for_other_trees(self, type: str) -> int:
        """How many entities of trees with no work here to claim now, even if larger trees have filled the node."""
        surplus = min(self.busy[type] - len(self._busy_trees[type]), max(self.slots[type].limit // 4, 4))
        return min(self._room(type) + surplus, _SHARED_QUOTA) if surplus else 0

    def quota_in_commit(self, type: str, tree: str, *, is_first: bool) -> int:
        """How many entities to claim with the batch that gives them work. `is_first` marks a tree's first in it."""
        quota = 0 if type in self.backlogged else self.quota(type)
        return (
            max(quota, self.quota_for_other_trees(type)) if is_first and tree not in self._busy_trees[type] else quota
        )

    def is_full(self, type: str, tree: str) -> bool:
        """Whether another node would get the work of one more entity done sooner."""
        if type not in self.shared or self._room(type) > 0:
            return False
        return tree in self._busy_trees[type] or self.quota_for_other_trees(type) <= 0

    def is_contended(self, type: str) -> bool:
        """Whether holding one entity of the type may keep another from running."""
        return (type in self.backlogged or type in self.shared) and self._room(type) <= 0

    def wants_more(self, type: str) -> bool:
        """Whether enough room has come free to make another claim worthwhile."""
        return type in self.backlogged and self._room(type) >= self.slots[type].limit // 2

    def _room(self, type: str) -> int:
        # Holding twice as many entities as can run keeps the slots full, and leaves the rest to other nodes.
        return 2 * self.slots[type].limit - self.busy[type]

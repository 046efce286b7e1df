"""Limits on how much work a node takes on: how many wakes run at once, and how many entities it claims."""

import asyncio
from collections import Counter, deque
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from entityrt.entities.model.registry import EntityType

_SHARED_QUOTA = 16
"""How many entities a node claims at a time if other nodes run their type, so that one does not take a whole burst."""


@dataclass(frozen=True, slots=True)
class Capacity:
    """The limits that `Runtime` was given."""

    concurrency: int
    """How many wakes run at once. A type with no limit of its own may use three quarters of them."""
    max_idle: int
    idle_timeout: float
    max_inbox: int


class Slots:
    """A first-come, first-served semaphore that does not yield to the event loop when a slot is free.

    Taking a slot also takes one of `within`, which is a wider limit.
    """

    def __init__(self, limit: int, within: "Slots | None" = None) -> None:
        self.limit = limit
        self._within = within
        self._free = limit
        self._waiting: deque[asyncio.Future[None]] = deque()

    def try_acquire(self) -> bool:
        if self._free and (self._within is None or self._within.try_acquire()):
            self._free -= 1
            return True
        return False

    async def acquire(self) -> None:
        await self._acquire_own()
        try:
            if self._within:
                await self._within.acquire()
        except asyncio.CancelledError:
            self._release_own()
            raise

    def release(self) -> None:
        if self._within:
            self._within.release()
        self._release_own()

    async def _acquire_own(self) -> None:
        if self._free:
            self._free -= 1
            return
        waiter: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._waiting.append(waiter)
        try:
            await waiter
        except asyncio.CancelledError:
            if not waiter.cancelled():
                self._release_own()
            raise

    def _release_own(self) -> None:
        while self._waiting:
            if not (waiter := self._waiting.popleft()).done():
                waiter.set_result(None)
                return
        self._free += 1


class Load:
    """For each entity type, the slots that its wakes run in and how many more of its entities to claim."""

    def __init__(self, types: Mapping[str, EntityType], concurrency: int) -> None:
        self.busy: Counter[str] = Counter()
        """How many entities of each type are held here and have work."""
        self.shared: Collection[str] = ()
        """The types that other nodes run too."""
        self.backlogged: set[str] = set()
        """The types that may have entities waiting to be claimed."""
        overall, share = Slots(concurrency), concurrency - concurrency // 4
        self.slots = {name: Slots(min(type.concurrency or share, concurrency), overall) for name, type in types.items()}

    def quota(self, type: str) -> int:
        """How many entities of the type to claim now."""
        return min(self._room(type), _SHARED_QUOTA) if type in self.shared else self._room(type)

    def is_full(self, type: str) -> bool:
        """Whether another node would get more work of the type done sooner."""
        return type in self.shared and self._room(type) <= 0

    def is_contended(self, type: str) -> bool:
        """Whether holding one entity of the type may keep another from running."""
        return (type in self.backlogged or type in self.shared) and self._room(type) <= 0

    def wants_more(self, type: str) -> bool:
        """Whether enough room has come free to make another claim worthwhile."""
        return type in self.backlogged and self._room(type) >= self.slots[type].limit // 2

    def _room(self, type: str) -> int:
        # Holding twice as many entities as can run keeps the slots full, and leaves the rest to other nodes.
        return 2 * self.slots[type].limit - self.busy[type]

"""How much a node takes on."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from entityrt.engine.slots import Slots
from entityrt.entities.model.registry import EntityType

_AT_A_TIME = 16
"""Entities that a node takes in one go if others could too, so that the quickest does not get a whole burst."""


@dataclass(frozen=True, slots=True)
class Capacity:
    concurrency: int
    """Wakes that run at once. A type with no bound of its own may use all but a quarter of them."""
    max_idle: int
    idle_timeout: float
    max_inbox: int


class Load:
    """By type: the slots that wakes run in, and how many more entities the node should hold."""

    def __init__(self, types: Mapping[str, EntityType], concurrency: int) -> None:
        self.busy: Counter[str] = Counter()
        """Entities held here that have work."""
        self.shared: Collection[str] = ()
        """The types that other nodes run too."""
        self.crowded: set[str] = set()
        """The types that may have entities waiting to be claimed."""
        overall, share = Slots(concurrency), concurrency - concurrency // 4
        self.slots = {name: Slots(min(type.concurrency or share, concurrency), overall) for name, type in types.items()}

    def quota(self, type: str) -> int:
        return min(self._room(type), _AT_A_TIME) if type in self.shared else self._room(type)

    def is_full(self, type: str) -> bool:
        """Whether more work of the type would be done sooner by another node."""
        return type in self.shared and self._room(type) <= 0

    def is_contended(self, type: str) -> bool:
        """Whether holding an entity may keep another from its turn."""
        return (type in self.crowded or type in self.shared) and self._room(type) <= 0

    def wants_more(self, type: str) -> bool:
        return type in self.crowded and self._room(type) >= self.slots[type].limit // 2

    def _room(self, type: str) -> int:
        """Holding twice what can run keeps the slots full, and leaves the rest to other nodes."""
        return 2 * self.slots[type].limit - self.busy[type]

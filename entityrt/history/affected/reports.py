"""The result of `History.affected`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal

from entityrt.entities.model.failures import Failure
from entityrt.history.results import StepInfo, WakeStatus
from entityrt.log.events import Operation

Via = Literal["row", "message", "spawn", "response", "timer", "subscription", "cancel", "unknown"]
"""What carried the influence to a wake. It is "unknown" if the history that would tell was pruned or deleted."""


@dataclass(frozen=True, slots=True)
class WrittenRow:
    """One write to one of the application's rows."""

    source: str
    collection: str
    key: str
    operation: Operation
    value: Any
    offset: int


@dataclass(frozen=True, slots=True)
class SentItem:
    """Something that a wake sent to an entity, or in the case of a reply, to whoever sent it a message."""

    kind: Literal["message", "spawn", "timer", "subscription", "reply", "cancel"]
    to: str
    """An entity's URL. For a subscription it is the observed source, and for a reply the id of the message's run."""
    type: str | None = None
    value: Any = None
    """The payload, the reply, or the args of a spawn."""


@dataclass(slots=True)
class AffectedWake:
    """A wake that the write reached, and what the wake did from then on."""

    entity: str
    wake: str
    """The wake's id."""
    via: Via
    reason: str
    """How the write reached it, in words."""
    possible: bool
    """True if the wake may have been reached, but the record does not prove it."""
    parent: int | None
    """The position in `Affected.wakes` of the wake that influenced it. None if the write itself did."""
    time: datetime
    txid: int
    """The first of its commits that the write could have changed."""
    number: int | None = None
    """As in `WakeInfo`."""
    status: WakeStatus | None = None
    """None if its own record was pruned or deleted."""
    response: Any = None
    error: Failure | None = None
    writes: list[WrittenRow] = field(default_factory=list)
    sent: list[SentItem] = field(default_factory=list)
    steps: list[StepInfo] = field(default_factory=list)
    """Its steps, without the waits."""


@dataclass(frozen=True, slots=True)
class Affected:
    """One write, and the wakes that it reached."""

    write: WrittenRow
    """If the write was pruned, this is the row as the kept history first shows it."""
    wakes: list[AffectedWake]
    """In the order in which they were reached."""
    notes: list[str]
    """What made the answer less exact, such as missing code or pruned history."""

    def tree(self) -> Iterator[tuple[AffectedWake, list[AffectedWake]]]:
        """Yield each wake with those that it influenced, depth first. It uses no recursion, as chains can be long."""
        children: dict[int | None, list[int]] = {}
        for index, wake in enumerate(self.wakes):
            children.setdefault(wake.parent, []).append(index)
        stack = children.get(None, [])[::-1]
        while stack:
            below = children.get(index := stack.pop(), [])
            yield self.wakes[index], [self.wakes[child] for child in below]
            stack += reversed(below)

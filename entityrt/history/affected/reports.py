"""The result of `History.affected`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal

from entityrt.entities.model.failures import Failure
from entityrt.history.conversations import MODEL_STEP, without_call_id
from entityrt.history.diffs import brief
from entityrt.history.results import StepInfo, WakeStatus
from entityrt.log.events import Operation

Via = Literal["row", "message", "spawn", "response", "timer", "subscription", "cancel", "retry", "unknown"]
"""What carried the influence to a wake. It is "unknown" if the history that would tell was pruned or deleted."""

_VERBS = {
    "message": "sent to",
    "spawn": "spawned",
    "timer": "set a timer for",
    "subscription": "subscribed to",
    "reply": "replied",
    "cancel": "cancelled a run of",
}


@dataclass(frozen=True, slots=True)
class TracedWrite:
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
    writes: list[TracedWrite] = field(default_factory=list)
    sent: list[SentItem] = field(default_factory=list)
    steps: list[StepInfo] = field(default_factory=list)
    """Its steps, without the waits."""

    def actions(self, width: int) -> Iterator[tuple[str, str]]:
        """Describe what the wake did, each action as a verb and the rest, with values cut to `width`."""
        for step in self.steps:
            result = f"failed: {step.error}" if step.error else f"→ {brief(step.result, width)}"
            ending = "" if step.name == MODEL_STEP and not step.error else f" {result}"
            yield "took step", without_call_id(step.name) + (ending if step.ended else " (unfinished)")
        for row in self.writes:
            name = f"{row.collection} {row.key!r}" + ("" if row.source == self.entity else f" in {row.source}")
            yield ("deleted", name) if row.value is None else ("wrote", f"{name}: {brief(row.value, width)}")
        for item in self.sent:
            subject = "" if item.kind == "reply" else f"{item.to} {item.type!r}" if item.type else item.to
            value = "" if item.value is None else brief(item.value, width)
            yield _VERBS[item.kind], ": ".join(filter(None, [subject, value]))
        if self.error:
            yield "was cancelled" if self.status == "cancelled" else "failed", str(self.error)
        elif self.response is not None:
            yield "answered", brief(self.response, width)
        if self.status == "unfinished":
            yield "has not ended", ""


@dataclass(frozen=True, slots=True)
class Affected:
    """One write, and the wakes that it reached."""

    write: TracedWrite
    """If the write was pruned, this is the row as the kept history first shows it."""
    wakes: list[AffectedWake]
    """In the order in which they were reached."""
    notes: list[str]
    """What made the answer less exact, such as missing code or pruned history."""

    @property
    def summary(self) -> str:
        if not self.wakes:
            return "No wake has read this write."
        possible, entities = sum(wake.possible for wake in self.wakes), len({wake.entity for wake in self.wakes})
        wakes = "1 wake" if len(self.wakes) == 1 else f"{len(self.wakes):,} wakes"
        where = "1 entity" if entities == 1 else f"{entities:,} entities"
        return f"It reached {wakes} of {where}" + (f", {possible:,} of them only possibly." if possible else ".")

    def tree(self) -> Iterator[tuple[AffectedWake, int, bool]]:
        """Yield the wakes depth first, each with its depth from 0 and whether it is the last of its siblings."""
        children: dict[int | None, list[int]] = {}
        for index, wake in enumerate(self.wakes):
            children.setdefault(wake.parent, []).append(index)
        stack = [(index, 0) for index in reversed(children.get(None, []))]  # A chain can be too long for recursion.
        while stack:
            index, depth = stack.pop()
            yield self.wakes[index], depth, index == children[self.wakes[index].parent][-1]
            stack += ((child, depth + 1) for child in reversed(children.get(index, [])))

"""The results of a replay."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

from entityrt.entities.model.failures import Failure
from entityrt.history.diffs import contrast
from entityrt.history.results import FieldChange, StepInfo

Kind = Literal["effect", "response", "error", "step", "input"]
Verdict = Literal["match", "different", "not replayable"]


@dataclass(frozen=True, slots=True, repr=False)
class Difference:
    """One thing that today's code does differently. It prints as a diff."""

    entity: str
    wake: str
    number: int
    kind: Kind
    subject: str
    """What differs and how, in words."""
    fields: list[FieldChange]
    """Each `before` is from the record, and each `after` from the replay."""
    recorded: Any = None
    replayed: Any = None
    text: str = field(init=False)

    def __post_init__(self) -> None:
        heading = f"{self.entity}, wake {self.number}: {self.subject}"
        object.__setattr__(self, "text", "\n".join([heading, *(f"  {line}" for line in self.lines())]))

    def lines(self) -> Iterator[str]:
        """The diff without its heading: "-" for the record and "+" for the replay."""
        for change in self.fields:
            label = f"{change.path}: " if change.path else ""
            before, after = contrast(change.before, change.after)
            if change.change != "added":
                yield f"- {label}{before}"
            if change.change != "removed":
                yield f"+ {label}{after}"

    def __repr__(self) -> str:
        return self.text


@dataclass(frozen=True, slots=True)
class ReplayedWake:
    entity: str
    id: str
    number: int
    verdict: Verdict
    differences: list[Difference] = field(default_factory=list)
    error: Failure | None = None
    """What the handler raised in the replay, with its traceback."""
    note: str = ""
    """Why it could not be replayed, or was replayed only in part."""
    steps: list[StepInfo] = field(default_factory=list)
    """As recorded. For a flow, this is the tree of its blocks."""


@dataclass(slots=True)
class ReplayReport:
    matches: bool = True
    """Whether no wake differs. One that is not replayable does not differ: see `not_replayable`."""
    replayed: int = 0
    not_replayable: int = 0
    differences: list[Difference] = field(default_factory=list)
    wakes: list[ReplayedWake] = field(default_factory=list)
    """Every wake of one entity or tree. For a whole store, only those with more to say than "match"."""
    notes: list[str] = field(default_factory=list)
    """What was left out, and why."""

    def add(self, wake: ReplayedWake, *, keep: bool) -> None:
        if wake.verdict == "not replayable":
            self.not_replayable += 1
        else:
            self.replayed += 1
        self.differences += wake.differences
        self.matches = not self.differences
        if keep or wake.verdict != "match" or wake.error:
            self.wakes.append(wake)

    @property
    def summary(self) -> str:
        different = sum(wake.verdict == "different" for wake in self.wakes)
        wakes = "1 wake" if self.replayed == 1 else f"{self.replayed:,} wakes"
        if different:
            text = f"{different:,} of {wakes} {'differs' if different == 1 else 'differ'}."
        else:
            text = f"Match: {wakes} replayed." if self.replayed else "No wake was replayed."
        return f"{text} {self.not_replayable:,} not replayable." if self.not_replayable else text

    def __str__(self) -> str:
        return "\n".join([*map(str, self.differences), *self.notes, self.summary])

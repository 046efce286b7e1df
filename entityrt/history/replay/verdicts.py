"""What a replay or a backtest finds out about one wake."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

from entityrt.entities.model.failures import Failure
from entityrt.history.diffs import brief, changed_sentences, contrast
from entityrt.history.listing import Tokens
from entityrt.history.results import FieldChange, StepInfo

Kind = Literal["effect", "response", "error", "step", "input"]
Verdict = Literal["match", "same", "different", "stopped", "failed", "not replayable"]
"""A replay says "match" where a backtest says "same". Only a backtest stops at a call, or has its provider fail."""

_LONGEST_UNSPLIT = 200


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
            texts = [text for text in (change.before, change.after) if isinstance(text, str)]
            is_long = self.kind == "input" and len(texts) == 2 and max(map(len, texts)) > _LONGEST_UNSPLIT
            if is_long and (parts := list(changed_sentences(*texts))):
                yield from (f"{sign} {label}{brief(part, 2000)}" for sign, part in parts)
                continue
            before, after = contrast(change.before, change.after)
            if change.change != "added":
                yield f"- {label}{before}"
            if change.change != "removed":
                yield f"+ {label}{after}"

    def __repr__(self) -> str:
        return self.text


def tokens_text(*each: Tokens) -> str:
    """The sum of some token counts, in words."""
    return f"{sum(tokens.input for tokens in each):,} in, {sum(tokens.output for tokens in each):,} out"


@dataclass(frozen=True, slots=True)
class WrittenRow:
    """A row as a wake left it."""

    source: str
    collection: str
    key: str
    value: Any
    """None if the wake deleted it."""

    @property
    def label(self) -> str:
        return f"row {self.key!r} of {self.collection} in {self.source}"


@dataclass(frozen=True, slots=True)
class WakeResult:
    """What a wake did, either as it was recorded or in a backtest."""

    response: Any
    error: Failure | None
    tool_calls: list[dict[str, Any]]
    """The `tool` and `args` of each call that a model asked for."""
    rows: list[WrittenRow]
    sent: list[dict[str, Any]]
    """Its messages, spawns, timers and replies, each with its `kind` and whom it is `to`."""
    requests: int
    tokens: Tokens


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
    unchecked: int = 0
    """How many of those steps gave their recorded result without their body being run."""
    message: Any = None
    """This and the fields below are set by a backtest. It is the message's payload, or the child's response."""
    recorded: WakeResult | None = None
    replayed: WakeResult | None = None
    stopped_at: list[dict[str, Any]] = field(default_factory=list)
    """The `step` and `args` of each call that it would have made next, and that the record cannot answer."""
    steps_run: int = 0
    """How many named steps really ran."""

"""The results of a replay or a backtest."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from entityrt.entities.model.failures import Failure
from entityrt.errors import InvalidDefinition
from entityrt.history.diffs import brief, changed_sentences, contrast
from entityrt.history.listing import Tokens
from entityrt.history.results import FieldChange, StepInfo

if TYPE_CHECKING:
    from pydantic_evals import Dataset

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
    unchecked: int = 0
    """How many step bodies came from the record, and so were not checked."""
    rerun: list[str] = field(default_factory=list)
    """For a backtest, the patterns of the steps that really ran."""

    def add(self, wake: ReplayedWake, *, keep: bool) -> None:
        if wake.verdict == "not replayable":
            self.not_replayable += 1
        else:
            self.replayed += 1
        self.differences += wake.differences
        self.unchecked += wake.unchecked
        self.matches = not self.differences
        if keep or wake.verdict != "match" or wake.error:
            self.wakes.append(wake)

    @property
    def summary(self) -> str:
        verdicts = Counter(wake.verdict for wake in self.wakes)
        wakes = "1 wake" if self.replayed == 1 else f"{self.replayed:,} wakes"
        if self.rerun and self.replayed:
            failed = f", {verdicts['failed']:,} failed at the provider" if verdicts["failed"] else ""
            counts = ", ".join(f"{verdicts[each]:,} {each}" for each in ("same", "different", "stopped"))
            text = f"{wakes} run again: {counts}{failed}."
        elif different := verdicts["different"]:
            text = f"{different:,} of {wakes} {'differs' if different == 1 else 'differ'}."
        else:
            text = f"Match: {wakes} replayed." if self.replayed else "No wake was replayed."
        return f"{text} {self.not_replayable:,} not replayable." if self.not_replayable else text

    @property
    def remarks(self) -> list[str]:
        """The notes, and then what a backtest has spent or what a match does not cover."""
        if self.rerun and self.replayed:
            old = tokens_text(*(wake.recorded.tokens for wake in self.wakes if wake.recorded))
            new = tokens_text(*(wake.replayed.tokens for wake in self.wakes if wake.replayed))
            run = sum(wake.steps_run for wake in self.wakes)
            return [*self.notes, f"Named steps run: {run:,}. Tokens as recorded: {old}. Tokens now: {new}."]
        if self.matches and self.unchecked:
            bodies, verb = (
                ("1 step body", "was") if self.unchecked == 1 else (f"{self.unchecked:,} step bodies", "were")
            )
            return [*self.notes, f"{bodies} came from the record and {verb} not checked."]
        return self.notes

    def __str__(self) -> str:
        return "\n".join([*map(str, self.differences), *self.remarks, self.summary])

    def dataset(self) -> "Dataset[dict[str, Any], Any, ReplayedWake]":
        """A backtest's wakes as pydantic-evals cases, to be scored with `await dataset.evaluate(report.response_to)`.

        A case's inputs are the wake's `entity`, `wake` and `message`. Its expected output is the recorded response,
        and its metadata is the `ReplayedWake`.
        """
        try:
            from pydantic_evals import Case, Dataset
        except ImportError:
            raise InvalidDefinition("A dataset needs pydantic-evals. Run `pip install 'entityrt[evals]'`.") from None
        if not self.rerun:
            raise InvalidDefinition('Only a backtest has new responses to score. Replay with `rerun=["model"]`.')
        cases = [
            Case(
                name=f"{wake.entity}, wake {wake.number}",
                inputs={"entity": wake.entity, "wake": wake.number, "message": wake.message},
                expected_output=wake.recorded.response,
                metadata=wake,
            )
            for wake in self.wakes
            if wake.recorded
        ]
        return Dataset(name="backtest", cases=cases)

    def response_to(self, inputs: dict[str, Any]) -> Any:
        """The task for `dataset`: the response that a case's wake gave in this backtest. Raises if it gave none."""
        wake = next(each for each in self.wakes if (each.entity, each.number) == (inputs["entity"], inputs["wake"]))
        if wake.replayed is None or wake.error or wake.verdict == "stopped":
            raise RuntimeError(f"The wake gave no response: {wake.error or wake.differences[0].subject}")
        return wake.replayed.response

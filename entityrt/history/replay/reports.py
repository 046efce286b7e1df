"""The report of a replay or a backtest, as text, as a page and as a dataset."""

from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from entityrt.errors import InvalidDefinition
from entityrt.history.replay import page
from entityrt.history.replay.verdicts import Difference, ReplayedWake, tokens_text

if TYPE_CHECKING:
    from pydantic_evals import Dataset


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
    verdicts: dict[str, int] = field(default_factory=dict)
    """How many of the replayed wakes have each verdict."""
    rerun: list[str] = field(default_factory=list)
    """For a backtest, the patterns of the steps that really ran."""

    def add(self, wake: ReplayedWake, *, keep: bool) -> None:
        if wake.verdict == "not replayable":
            self.not_replayable += 1
        else:
            self.replayed += 1
            self.verdicts[wake.verdict] = self.verdicts.get(wake.verdict, 0) + 1
        self.differences += wake.differences
        self.unchecked += wake.unchecked
        self.matches = not self.differences
        if keep or wake.verdict != "match" or wake.error:
            self.wakes.append(wake)

    @property
    def summary(self) -> str:
        verdicts = Counter(self.verdicts)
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

    def html(self) -> str:
        """One page, with the record and today's run of each wake side by side."""
        wakes = sorted(self.wakes, key=lambda wake: wake.verdict in ("same", "match"))
        return page.render(self.summary, self.remarks, wakes)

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

"""The options of a replay, and of a backtest: a replay in which some steps really run."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from typing import Any, TypedDict

from entityrt.clock import Duration, seconds
from entityrt.entities.model.options import require_count
from entityrt.errors import InvalidValue
from entityrt.history.conversations import without_call_id

BACKTEST = "entityrt:backtest"
"""The setting under which the code that runs in a backtest finds its `Backtest`."""


Since = datetime | Duration
"""A time, which is in UTC unless it has a zone, or an age."""


def time_since(since: Since | None, now: float) -> float:
    if isinstance(since, datetime):
        return since.replace(tzinfo=since.tzinfo or UTC).timestamp()
    return -math.inf if since is None else now - seconds(since, "since")


class BacktestOptions(TypedDict, total=False):
    """The keyword arguments that make a replay a backtest. `Backtest` describes each."""

    rerun: Iterable[str]
    model: Any
    instructions: str | Mapping[str, str] | None
    concurrency: int
    announce: Callable[[int, int], None] | None


@dataclass(frozen=True, slots=True)
class Backtest:
    rerun: tuple[str, ...]
    """Patterns, as in a shell, for the names of the steps that really run."""
    model: Any = None
    """A model or a model's name, which answers every request in place of the model that the code chooses."""
    instructions: str | Mapping[str, str] | None = None
    """Instructions for every request in place of the code's, or a mapping from some of the code's to new ones."""
    concurrency: int = 8
    """How many wakes run at once."""
    announce: Callable[[int, int], None] | None = None
    """Is called before anything runs, with the number of wakes and of the named steps that their records hold."""

    @classmethod
    def of(cls, rerun: Iterable[str] | None = None, **options: Any) -> "Backtest | None":
        """Check the options. Returns None for a plain replay."""
        patterns = (rerun,) if isinstance(rerun, str) else tuple(rerun or ())
        backtest = cls(patterns, **options)
        require_count(backtest.concurrency, "concurrency")
        if not all(isinstance(pattern, str) and pattern for pattern in patterns):
            raise InvalidValue(f'`rerun` takes the names of steps, as in `rerun=["model"]`, not {patterns!r}.')
        if not patterns and (backtest.model is not None or backtest.instructions is not None):
            raise InvalidValue('Another model or other instructions change nothing without `rerun=["model"]`.')
        return backtest if patterns else None

    def names(self, step: str) -> bool:
        """Whether a step is named. A wait never is, and a tool call is also known as "tool:NAME"."""
        names = () if step.startswith("@") else (step, without_call_id(step))
        return any(name == pattern or fnmatchcase(name, pattern) for name in names for pattern in self.rerun)

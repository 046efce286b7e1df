"""Following a record as a debugger does. Recovery stops at the first surprise; this notes it and goes on."""

import asyncio
import math
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import takewhile

from msgspec.structs import replace

from entityrt.entities.model.journal import Entry, RecordedRead
from entityrt.entities.wake.replaying import Replay
from entityrt.errors import ReplayDiverged
from entityrt.history.replay.scripts import Attempt
from entityrt.state.transactions import Transaction, Write
from entityrt.state.views import View

_LONGEST_TICK = 0.05
"""The most that one turn of the event loop counts as waiting, so that time at a breakpoint does not."""


@dataclass(slots=True)
class Stretch:
    """The handler's work from one call to the next: as recorded, and as done now."""

    starts: list[Entry] = field(default_factory=list)
    """The recorded calls that it spans. Their effects are its effects."""
    skipped: list[Entry] = field(default_factory=list)
    """Those of them that were not made now."""
    writes: list[Write] = field(default_factory=list)


class Audit(Replay):
    """It never lets the record end, so no step's body runs and nothing is committed."""

    def __init__(
        self,
        url: str,
        attempt: Attempt,
        views: Mapping[tuple[str, int], View],
        transaction: Transaction,
        stop: Callable[[], None],
    ) -> None:
        super().__init__(url, attempt.script, views)
        self.stretches = [Stretch()]
        self.is_over = False
        self.unrecorded: str | None = None
        """The stem of a call that the record lacks, at which the replay stopped."""
        self.is_stuck = False
        """Whether it stopped because the handler waits for something that the record does not bring."""
        self._attempt = attempt
        self._transaction = transaction
        self._stop = stop
        self._has_ended = False
        self._is_hurried = False
        self._waited = 0.0
        self._ticked = asyncio.get_running_loop().time()

    def claim(self, stem: str, branch: str) -> Entry | None:
        start = super().claim(stem, branch)
        if self.is_over or self._has_ended:
            return start
        if start is None or not any(move is start for move in self.moves):
            # With several tasks, a record that was cut short may lack any one's next call.
            if self._attempt.ending or not self.forked:
                self.unrecorded = stem
                self.finish()
            return None
        self._has_ended = start is self._attempt.end
        if not self.forked and not branch:
            for move in self._starts_before(start):
                self._skip(move)
                self.moves.remove(move)
        return start

    def passes(self, start: Entry, made: Container[str], transaction: Transaction) -> bool:
        if self.is_over:
            return False
        if start is self._attempt.end:
            self._reach_end()
            return False
        before = transaction.writes
        if self.forked and super().passes(start, made, transaction):
            left = set(map(id, transaction.writes))
            self._close(start, [write for write in before if id(write) not in left])
        elif start.step in made and (not self.forked or self._gives_up()):
            transaction.writes = []
            self._close(start, before)
        elif start.step not in made and self._gives_up():
            self._skip(start)
        else:
            return False
        self._waited = 0.0
        return True

    @property
    def patience(self) -> float:
        return math.inf  # `passes` is asked all along, and keeps its own count.

    def diverged(self, writes: Iterable[Write], then: str) -> ReplayDiverged:
        self.is_stuck |= not self.is_over
        self.finish()
        return super().diverged(writes, then)

    def finish(self) -> None:
        """End the replay. The last stretch takes what is left of the record and of the buffer."""
        if not self.is_over:
            self.is_over = True
            self.stretches[-1].starts += [move for move in self.moves if isinstance(move, Entry)]
            self.stretches[-1].writes = list(self._transaction.writes)
            self._stop()

    def _reach_end(self) -> None:
        if self._has_ended or self._attempt.ending is None:
            self.finish()
        elif self._is_overdue():
            self.is_stuck = True
            self.finish()

    def _starts_before(self, start: Entry) -> list[Entry]:
        earlier = takewhile(lambda move: move is not start, self.moves)
        return [move for move in earlier if isinstance(move, Entry)]

    def _close(self, start: Entry, writes: list[Write]) -> None:
        self.stretches[-1].starts.append(start)
        self.stretches[-1].writes = writes
        self.stretches.append(Stretch())

    def _skip(self, start: Entry) -> None:
        """Go past a call that is not made. The handles still move as they did when its result came."""
        self.stretches[-1].starts.append(start)
        self.stretches[-1].skipped.append(start)
        for at, move in enumerate(self.moves):
            if isinstance(move, RecordedRead) and move.step == start.step:
                self.moves[at] = replace(move, step=None)
                break

    def _gives_up(self) -> bool:
        """Whether to stop waiting for a task to do what is recorded next. After once, it waits only a moment."""
        is_late = self._is_overdue() or (self._is_hurried and self._waited > _LONGEST_TICK)
        self._is_hurried |= is_late
        return is_late

    def _is_overdue(self) -> bool:
        last, self._ticked = self._ticked, asyncio.get_running_loop().time()
        self._waited += min(self._ticked - last, _LONGEST_TICK)
        return self._waited > super().patience

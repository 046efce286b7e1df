"""Runs a finished wake again, and keeps all that it does for comparison with its record.

It uses recovery's own mechanism, with two changes. The journal never ends, so no step's body runs and nothing is
committed. And where recovery would stop at a difference, this notes the difference and goes on.
"""

import bdb
import contextvars
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Mapping
from contextlib import aclosing
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import msgspec

from entityrt.entities.api.context import Context
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.journal import (
    ATOMIC,
    HANDLER,
    MAIN_TASK,
    Entry,
    RecordedRead,
    ScopeJournal,
    StoredEntry,
    stem_of,
)
from entityrt.entities.model.records import InboxItem
from entityrt.entities.model.registry import EntityType
from entityrt.entities.wake.host import Environment, Proposal, Proposer
from entityrt.entities.wake.recovery import Call, Recovery
from entityrt.entities.wake.runner import WakeRunner
from entityrt.entities.wake.scope import CallScope, Raised, Returned
from entityrt.entities.wake.tasks import Interrupted
from entityrt.entities.wake.wake import Wake
from entityrt.history.reader import LogReader
from entityrt.history.replay.recorded import END, Attempt, Attempts, ReplayHost
from entityrt.history.wakes import Trace, reads_of
from entityrt.state.transactions import Transaction, Write
from entityrt.state.views import View

Views = dict[str, dict[int, View]]


@dataclass(slots=True)
class CodeSegment:
    """The code's work from one call to the next, as it is recorded and as it was done now."""

    starts: list[Entry] = field(default_factory=list)
    """The recorded starts that it spans. Their effects are its recorded effects."""
    skipped: list[Entry] = field(default_factory=list)
    """Those of them that were not made now."""
    writes: list[Write] = field(default_factory=list)


class ComparingRecovery(Recovery):
    """Follows a scope's journal to its end whatever the code does, and splits the code's writes into segments."""

    def __init__(self, scope: CallScope, attempt: Attempt, views: Mapping[tuple[str, int], View]) -> None:
        super().__init__(scope.url, attempt.scope_journal, views)
        self.segments = [CodeSegment()]
        self.is_over = False
        self.unrecorded: str | None = None
        """The stem of a call that the record lacks, at which the replay stopped."""
        self.is_stuck = False
        """Whether it stopped because the code waits for something that the record does not bring."""
        self._beyond_the_record: str | None = None
        """The stem of such a call, if it is a difference only in case the code does not end without it."""
        self._scope = scope
        self._attempt = attempt
        self._unmade = Counter(stem_of(start.step) for start in attempt.scope_journal.starts)

    def hold(self, call: Call) -> None:
        super().hold(call)
        self._unmade[call.stem] -= 1
        # With several tasks, a record that was cut short or ends in an error may lack the next call of any of them.
        if self._unmade[call.stem] >= 0 or self.is_over:
            return
        ending, has_tasks = self._attempt.ending, self.forked or call.branch.name != MAIN_TASK
        if has_tasks and (ending is None or ending.error):
            self._beyond_the_record = self._beyond_the_record or call.stem
        else:
            self.unrecorded = call.stem
            self.finish()

    def passes(self, start: Entry, transaction: Transaction) -> bool:
        if self.is_over:
            return False
        if start is self._attempt.end:
            if self._attempt.ending is None or self.pair(start):
                self.finish()
            return False
        before = transaction.writes
        if self.forked and super().passes(start, transaction):
            left = set(map(id, transaction.writes))
            self._end_segment(start, [write for write in before if id(write) not in left])
        elif not self.forked and self.pair(start):
            transaction.writes = []
            self._end_segment(start, before)
        else:
            return False
        return True

    def give_up(self, transaction: Transaction, ending: str = "") -> None:
        move, self.gives_up_at_once = self.moves[0], True
        if isinstance(move, RecordedRead):
            self.moves[0] = msgspec.structs.replace(move, step=None, opened=None)
        elif move is self._attempt.end:
            self.is_stuck = not self.is_over
            self.unrecorded = self.unrecorded or self._beyond_the_record
            self.finish()
        elif move.step in self.paired:
            writes, transaction.writes = transaction.writes, []
            self._end_segment(move, writes)
            self.moves.popleft()
        else:
            self._skip(move)

    def finish(self) -> None:
        """End the replay. The last segment takes what is left of the record and of the buffer."""
        if not self.is_over:
            self.is_over = True
            if self._attempt.ending and self._attempt.ending.error and self.forked:
                # The failure cut some tasks off, and by chance another of them may have got as far as the call now.
                results = self._attempt.journal.results
                self.changed_inputs = [change for change in self.changed_inputs if change[0].step in results]
            self.segments[-1].starts += [move for move in self.moves if isinstance(move, Entry)]
            self.segments[-1].writes = list(self._scope.transaction.writes)
            self._scope.tasks.stop(Interrupted())

    def _end_segment(self, start: Entry, writes: list[Write]) -> None:
        self.segments[-1].starts.append(start)
        self.segments[-1].writes = writes
        self.segments.append(CodeSegment())

    def _skip(self, start: Entry) -> None:
        """Go past a call that is not made. The views still move as they did when its result came."""
        self.moves.popleft()
        self._unmade[stem_of(start.step)] -= 1
        self.segments[-1].starts.append(start)
        self.segments[-1].skipped.append(start)
        for at, move in enumerate(self.moves):
            if isinstance(move, RecordedRead) and move.step == start.step:
                self.moves[at] = msgspec.structs.replace(move, step=None)
                break


@dataclass(slots=True)
class ScopeRerun:
    """What one scope did when it was run again."""

    attempt: Attempt
    views: Views
    recovery: ComparingRecovery = field(init=False)
    ending: Returned | Raised | None = None
    """None if the replay stopped before the scope's code ended."""
    atomics: list[tuple[StoredEntry, Proposal]] = field(default_factory=list)
    """Each `atomic` as it is recorded, and as it comes out now."""
    forked: bool = False


class _PureBody(NamedTuple):
    """The body of a pure step that has yet to be run again."""

    path: str
    run: Callable[[], Awaitable[Any]]
    began: float
    variables: contextvars.Context


class RerunWake(Wake):
    """Runs the handler, and then the body of each pure step that it met. Each of them is the root scope in turn."""

    def __init__(self, env: Environment, reader: LogReader, type: EntityType, trace: Trace, item: InboxItem) -> None:
        self._reader, self._trace, self._attempts = reader, trace, Attempts(trace)
        self._bodies: deque[_PureBody] = deque()
        self._rerun = ScopeRerun(self._attempts.last(HANDLER), {})
        super().__init__(env, self._new_host(), type, trace.url, trace.id, item, self._rerun.attempt.journal, 0.0)

    async def rerun(self) -> list[ScopeRerun]:
        """The list is empty if the record holds nothing that the handler did."""
        if self._rerun.attempt.is_empty:
            return []
        runner = WakeRunner(self, Context)
        runner.limit_time()
        reruns = [await self._run_scope(runner.root, runner.handle, contextvars.Context())]
        while self._bodies:
            body = self._bodies.popleft()
            self._rerun = ScopeRerun(self._attempts.last(body.path), {})
            if not self._rerun.attempt.is_empty:
                self.journal = self._rerun.attempt.journal
                scope = CallScope(self, body.path)
                scope.snapshot.now = body.began
                reruns.append(await self._run_scope(scope, body.run, body.variables))
        return reruns

    def _new_host(self) -> ReplayHost:
        return ReplayHost(self._reader, self._trace.url, self._rerun.attempt.txid, self._rerun.views)

    async def _run_scope(
        self, scope: CallScope, work: Callable[[], Awaitable[Any]], variables: contextvars.Context
    ) -> ScopeRerun:
        rerun, self._root = self._rerun, scope
        rerun.views |= await _recorded_views(self._reader, self._trace, rerun.attempt)
        async with aclosing(host := self._new_host()):
            self.host = host
            scope.start(partial(self._run_to_the_end, work), variables)
            ending = await scope.finish()
        if host.read_error:
            raise host.read_error
        if isinstance(ending, Raised) and not rerun.recovery.is_over:  # It has passed its timeout.
            rerun.ending = ending
            rerun.recovery.finish()
        if isinstance(rerun.ending, Raised) and isinstance(rerun.ending.error, bdb.BdbQuit):
            raise rerun.ending.error
        rerun.forked = rerun.recovery.forked or scope.tasks.forked
        return rerun

    async def _run_to_the_end(self, work: Callable[[], Awaitable[Any]]) -> None:
        rerun, scope = self._rerun, self._root
        ending: Returned | Raised
        try:
            ending = Returned(await work())
        except (KeyboardInterrupt, GeneratorExit):
            raise
        except BaseException as error:
            ending = Raised(error, Failure.of(error))
        if scope.tasks.is_running:
            rerun.ending = ending
            await scope.order.perform(END, None)

    def recovery(self, scope: str, journal: ScopeJournal, views: Mapping[tuple[str, int], View]) -> Recovery:
        self._rerun.recovery = ComparingRecovery(self._root, self._rerun.attempt, views)
        return self._rerun.recovery

    def delivered_atomic(self, result: StoredEntry, again: Proposer) -> None:
        rerun, reads = self._rerun, dict(_atomic_reads(self.url, result))
        proposal = again(lambda stream: rerun.views[stream][reads[stream]] if stream in reads else View())
        rerun.atomics.append((result, proposal))

    def delivered_pure(self, result: StoredEntry, body: Callable[[], Awaitable[Any]], began: float) -> None:
        self._bodies.append(_PureBody(result.entry.scope, body, began, contextvars.copy_context()))

    def cancelled_pure(self, body: Callable[[], Awaitable[Any]], began: float, call: Call) -> None:
        if self._trace.status == "unfinished" and call.step in self._attempts:
            self._bodies.append(_PureBody(call.step, body, began, contextvars.copy_context()))


async def _recorded_views(reader: LogReader, trace: Trace, attempt: Attempt) -> Views:
    """All the views that the attempt read. With them at hand, no wait for the store can reorder its tasks."""
    url = trace.url
    reads = set(reads_of(url, tuple(move for move in attempt.scope_journal.moves if isinstance(move, RecordedRead))))
    if attempt.scope == HANDLER:
        reads.add((url, trace.commits[0].event.offset - 1))
    for path, result in attempt.journal.results.items():
        if stem_of(path) == f"{attempt.scope}/{ATOMIC}":
            reads.update(_atomic_reads(url, result))
    views: Views = {}
    for stream, offset in sorted(reads):
        views.setdefault(stream, {})[offset] = await reader.view(stream, offset)
    return views


def _atomic_reads(url: str, result: StoredEntry) -> list[tuple[str, int]]:
    return [*reads_of(url, result.entry.looks), (url, result.offset - 1)]

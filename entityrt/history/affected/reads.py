"""Finds out what a recorded wake read.

The journal says only which views each commit had. To learn the rows, the wake is replayed with transactions that log
their reads. That accounts for a commit only if the code that led up to it was run again and did what the record says.
For any other commit, every row in its views may have been read.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from random import Random
from typing import Any

from entityrt.clock import SystemClock
from entityrt.entities.model.journal import ATOMIC, HANDLER, StoredEntry, escaped_name, scope_of
from entityrt.entities.model.records import ONLY, EntityCreated
from entityrt.entities.model.urls import type_of
from entityrt.entities.wake.host import Environment
from entityrt.errors import HistoryGone
from entityrt.history.affected.closures import may_read_rows
from entityrt.history.affected.marks import CollectionRead, KeyRead, RowRead
from entityrt.history.conversations import MODEL_STEP, answer_in
from entityrt.history.reader import LogReader
from entityrt.history.replay.compare import Comparison
from entityrt.history.replay.recorded import inbox_item_of
from entityrt.history.replay.rerun import RerunWake, ScopeRerun
from entityrt.history.schemas import Schemas
from entityrt.history.wakes import Journaled, Trace, reads_of, trail
from entityrt.state.queries import Query
from entityrt.state.tables import Table
from entityrt.state.transactions import RowId, Transaction, Write
from entityrt.state.views import View

StreamOffset = tuple[str, int]


def views_of(trace: Trace) -> dict[int, list[StreamOffset]]:
    """By the txid of each commit, the views that its scope had since the scope's commit before."""
    views: dict[int, list[StreamOffset]] = {}
    held: dict[str, dict[str, int]] = {HANDLER: {trace.url: trace.commits[0].event.offset - 1}}
    for entry, event in trace.commits:
        if entry.kind != "emit":
            before, moves = held.setdefault(entry.scope, {}), reads_of(trace.url, entry.looks)
            views[event.txid] = [*before.items(), *moves]
            if entry.kind == "start":  # The attempt after a failure goes on from the last start.
                before.update(moves)
    return views


@dataclass(slots=True)
class WakeReads:
    """What one wake read, by the txid of the first commit that came after each read."""

    rows: dict[int, dict[RowRead, None]] = field(default_factory=dict)
    doubts: dict[int, str] = field(default_factory=dict)
    """For each commit that may have followed from other reads too: why those are not known."""
    assigned: dict[RowId, frozenset[str]] = field(default_factory=dict)
    """For each row that it read, the fields that every one of those reads assigned."""


class _LoggingTransaction(Transaction):
    """Reports each read that does not merely see the transaction's own write."""

    def __init__(self, offsets: Mapping[str, int], report: Callable[[RowRead], None]) -> None:
        super().__init__({})
        self._offsets = offsets
        self._report = report
        self._written: set[RowId] = set()

    def get(self, row: RowId) -> str | None:
        self.note_read(row)
        return super().get(row)

    def has(self, row: RowId) -> bool:
        self.note_read(row)
        return super().has(row)

    def scan(self, stream: str, type: str) -> list[tuple[str, str]]:
        self._report(CollectionRead(stream, type, self._offsets[stream], frozenset(self._written)))
        return super().scan(stream, type)

    def note_read(self, row: RowId, assigned: Collection[str] = ()) -> None:
        if row not in self._written:
            self._report(KeyRead(row, self._offsets[row.stream], frozenset(assigned)))

    def note_query(self, stream: str, query: Query, *, is_count: bool) -> None:
        offset, written = self._offsets[stream], frozenset(self._written)
        self._report(CollectionRead(stream, query.table.type, offset, written, query, is_count))

    def note_size(self, stream: str, table: Table) -> None:
        self.note_query(stream, Query(table), is_count=True)

    def write(self, write: Write, check: Callable[[], None] | None = None) -> None:
        super().write(write, check)
        self._written.add(write.row)

    def advance(self, views: Mapping[str, View]) -> None:
        super().advance(views)
        self._written = {write.row for write in self.writes}


class _LoggingWake(RerunWake):
    """A replay that keeps the reads of each scope, and the steps whose bodies had no way to read."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.reads: dict[str, list[tuple[int, RowRead]]] = {}
        """By scope, each read with the txid of the scope's next commit."""
        self.without_handles: set[str] = set()
        self._requests = _model_requests(self._trace)
        self._results = {entry.scope: event.txid for entry, event in self._trace.commits if entry.kind == "result"}

    def transaction(self, scope: str, offsets: Mapping[str, int]) -> Transaction:
        def report(read: RowRead) -> None:
            if escaped_name(scope) == ATOMIC:
                self.reads.setdefault(scope_of(scope), []).append((self._results[scope], read))
            elif not (recovery := self._rerun.recovery).is_over:
                txid = self._rerun.attempt.starts[recovery.next_start.step].event.txid
                self.reads.setdefault(scope, []).append((txid, read))

        return _LoggingTransaction(offsets, report)

    def delivered_impure(self, result: StoredEntry, fn: Callable[..., Any], args: Sequence[Any]) -> None:
        if result.entry.scope not in self._requests and not may_read_rows([fn, *args]):
            self.without_handles.add(result.entry.scope)


def _model_requests(trace: Trace) -> set[str]:
    """The paths of an agent's model requests, whose bodies only call the model. Format 1 kept no `pieces`."""
    return {
        entry.step or entry.scope
        for entry, _ in trace.commits
        if escaped_name(entry.step or entry.scope) == MODEL_STEP and (entry.pieces or answer_in(entry.value))
    }


class ReadFinder:
    """Replays wakes to find their reads."""

    def __init__(self, reader: LogReader, schemas: Schemas, settings: Mapping[str, Any]) -> None:
        self._reader = reader
        self._schemas = schemas
        self._env = Environment(schemas.catalog, SystemClock(), Random(), settings)
        self.missing_types: set[str] = set()

    async def find(self, trace: Trace, views: Mapping[int, Sequence[StreamOffset]]) -> WakeReads:
        reads, explained, harmless = WakeReads(), set[int](), _model_requests(trace)
        doubt = ""
        try:
            if type_of(trace.url) not in self._env.catalog.local:
                self.missing_types.add(type_of(trace.url))
                doubt = "its code was not given"
            for attempt in () if doubt else _attempts(trace):
                wake, matching, differs = await self._replay(attempt)
                doubt = doubt or ("the wake differs under today's code" if differs else "")
                for rerun in matching:
                    explained.update(_commits_of(rerun, attempt))
                    harmless.update(path for path in wake.without_handles if scope_of(path) == rerun.attempt.scope)
                    _add(reads, wake.reads.get(rerun.attempt.scope, []), views)
                if "args" in vars(getattr(wake, "context", wake)):  # `ctx.args` is cached once it has been read.
                    row = RowId(trace.url, EntityCreated.TYPE, ONLY)
                    _add(reads, [(trace.first.txid, KeyRead(row, trace.first.offset - 1))], views)
        except HistoryGone:
            doubt = "part of what the wake saw was pruned or deleted"
        recorded = {entry.scope for entry, _ in trace.commits if entry.kind != "emit"}
        for entry, event in trace.commits:
            if event.txid not in explained and entry.scope not in harmless:
                reads.doubts[event.txid] = doubt or _not_replayed(entry.scope)
            elif entry.step and entry.step not in recorded | harmless and not escaped_name(entry.step).startswith("@"):
                reads.doubts[event.txid] = _not_replayed(entry.step)  # The step is unfinished, and recorded no views.
        return reads

    async def _replay(self, trace: Trace) -> tuple[_LoggingWake, list[ScopeRerun], bool]:
        """Returns the replay, its scopes that match the record, and whether any does not."""
        self._env.random.seed(trace.id)
        type, item = self._env.catalog.local[type_of(trace.url)], await inbox_item_of(self._reader, trace)
        wake = _LoggingWake(self._env, self._reader, type, trace, item)
        reruns, matching = await wake.rerun(), []
        for rerun in reruns:
            comparison = Comparison(self._reader, self._schemas, trace, rerun)
            differences = await comparison.differences(await comparison.failure())
            if not (differences or (wake.format > 1 and _has_other_inputs(rerun))):
                matching.append(rerun)
        return wake, matching, len(matching) < len(reruns)


def _attempts(trace: Trace) -> list[Trace]:
    """The record as it stood after each of the handler's failed attempts, and then the whole of it."""
    *earlier, _ = (entry for entry, _ in trace.commits)
    ends = [at + 1 for at, entry in enumerate(earlier) if (entry.kind, entry.scope) == ("failure", HANDLER)]
    return [*(replace(trace, commits=trace.commits[:end], outcome=None, closed_by=None) for end in ends), trace]


def _has_other_inputs(rerun: ScopeRerun) -> bool:
    """The input of a wait is left out, since it can be the id of a run, which differs in every replay."""
    return any(not escaped_name(start.step).startswith("@") for start, _ in rerun.recovery.changed_inputs)


def _commits_of(rerun: ScopeRerun, trace: Trace) -> list[int]:
    """The txids of the commits whose code a scope's replay has run."""
    attempt = rerun.attempt
    starts = (start for start in attempt.scope_journal.starts if start is not attempt.end or attempt.ending)
    commits: list[Journaled] = [attempt.starts[start.step] for start in starts]
    if atomics := {result.offset for result, _ in rerun.atomics}:
        commits += (commit for commit in trace.commits if commit.event.offset in atomics)
    return [commit.event.txid for commit in commits]


def _add(reads: WakeReads, found: Sequence[tuple[int, RowRead]], views: Mapping[int, Sequence[StreamOffset]]) -> None:
    first_seen = {view: txid for txid in reversed([*views]) for view in views[txid]} if found else {}
    for txid, read in found:
        stream = read.row.stream if isinstance(read, KeyRead) else read.stream
        # In a replay, one of several tasks can come to a view sooner than it did.
        reads.rows.setdefault(max(txid, first_seen.get((stream, read.offset), 0)), {})[read] = None
        if isinstance(read, KeyRead):
            reads.assigned[read.row] = read.assigned & reads.assigned.get(read.row, read.assigned)


def _not_replayed(scope: str) -> str:
    if trail(scope):
        return f"the body of step {trail(scope)!r} is not replayed"
    return "the wake was stopped before it recorded that far"

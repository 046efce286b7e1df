"""Compares a replayed wake with the recorded one: its calls, inputs, writes, results and errors."""

import re
from collections.abc import AsyncIterator, Iterable, Iterator
from typing import Any

from entityrt.entities.model.failures import Failure
from entityrt.entities.model.journal import HANDLER, Entry, call_label, escaped_name
from entityrt.entities.wake.recovery import Recovery
from entityrt.entities.wake.scope import Raised, Returned
from entityrt.history.diffs import ABSENT, aligned_changes, changed_fields
from entityrt.history.reader import LogReader
from entityrt.history.replay.effects import EffectComparison, Finding, RecordedEffect, effects_of
from entityrt.history.replay.rerun import CodeSegment, ScopeRerun
from entityrt.history.replay.verdicts import Difference, Kind
from entityrt.history.results import FieldChange
from entityrt.history.schemas import Schemas
from entityrt.history.wakes import Trace, request_of, trail

_ADDRESS = re.compile(r"\bat 0x[0-9a-fA-F]+")


class Comparison:
    """The comparison of one scope."""

    def __init__(self, reader: LogReader, schemas: Schemas, trace: Trace, rerun: ScopeRerun) -> None:
        self._reader = reader
        self._trace = trace
        self._rerun = rerun
        self._recovery = rerun.recovery
        self._attempt = rerun.attempt
        self._catalog = schemas.catalog
        self._is_handler = rerun.attempt.scope == HANDLER
        self._effects = EffectComparison(
            reader, schemas, trace.url, trace.commits[0].entry.began or 0.0, ordered=not rerun.forked
        )

    async def failure(self) -> Failure | None:
        """What the scope fails with now: its code's error, or that of a commit which could not have landed."""
        if isinstance(ending := self._rerun.ending, Raised):
            return ending.failure
        if self._attempt.ending and self._attempt.ending.error:
            for write in self._recovery.segments[-1].writes:
                if write.must_exist and not await self._reader.store.offset_at(write.row.stream, self._trace.last.txid):
                    return Failure.of(self._catalog.not_found(write.row.stream))
        return None

    async def differences(self, failure: Failure | None) -> list[Difference]:
        found = [each async for each in self._findings(failure)]
        return differences_of(self._trace, self._attempt.scope, found)

    async def _findings(self, failure: Failure | None) -> AsyncIterator[tuple[Kind, Finding]]:
        *segments, last = self._recovery.segments
        is_cut = self._rerun.ending is None
        # A failure drops the buffer, and a record that stops early does not say what it held.
        if failure is None and not (is_cut and self._recovery.unrecorded is None):
            segments.append(last)
        if self._recovery.forked and segments:
            segments = [_joined(segments)]
        for segment in segments:
            is_partial = is_cut and failure is None and (segment is last or self._recovery.forked)
            async for finding in self._effects.compare(self._recorded(segment), segment.writes, partial=is_partial):
                yield "effect", finding
            for start in segment.skipped:
                yield "step", Finding(f"{call_label(start.step)} is recorded, but no longer made")
        async for each in self._atomics():
            yield each
        for each in self._ending(failure, last):
            yield each

    def _recorded(self, segment: CodeSegment) -> list[RecordedEffect]:
        return list(effects_of(self._attempt.starts[start.step]._replace(entry=start) for start in segment.starts))

    async def _atomics(self) -> AsyncIterator[tuple[Kind, Finding]]:
        commits = {commit.event.offset: commit for commit in self._trace.commits} if self._rerun.atomics else {}
        for recorded, proposal in self._rerun.atomics:
            old, new = recorded.entry, proposal.entry
            if old.error or new.error:
                yield "error", changed_error("`atomic`", old.error, new.error)
            else:
                yield "step", Finding("the result of `atomic` differs", old.value, new.value)
            if not new.error:
                effects = list(effects_of([commits[recorded.offset]]))
                async for finding in self._effects.compare(effects, proposal.writes):
                    yield "effect", finding

    def _ending(self, failure: Failure | None, last: CodeSegment) -> Iterator[tuple[Kind, Finding]]:
        old, new = self._attempt.ending, self._rerun.ending
        who, result = ("the handler", "the response") if self._is_handler else ("the body", "the result")
        if failure:
            yield "error", changed_error(who, old.error if old else None, failure)
        elif self._recovery.unrecorded:
            yield "step", Finding(_unrecorded(self._recovery.unrecorded, last, self._attempt.end))
        elif self._recovery.is_stuck:
            yield "step", Finding(f"{who} now waits for something that the record does not bring")
        elif old and isinstance(new, Returned):
            if old.error is None:
                recorded = self._trace.response if self._is_handler else old.value
                yield "response", Finding(f"{result} differs", recorded, new.response)
            else:
                yield "error", changed_error(who, old.error, None)
                if new.response is not None:
                    yield "response", Finding(f"{result} differs", ABSENT, new.response)


def differences_of(trace: Trace, scope: str, findings: Iterable[tuple[Kind, Finding]]) -> list[Difference]:
    """Turn a scope's findings into differences, leaving out those whose two values are equal."""
    differences = []
    for kind, (subject, recorded, replayed) in findings:
        if (fields := changed_fields(recorded, replayed)) or recorded is ABSENT:
            subject = _in_scope(scope, subject)
            values = _or_none(recorded), _or_none(replayed)
            differences.append(Difference(trace.url, trace.id, trace.number, kind, subject, fields, *values))
    return differences


async def changed_inputs(reader: LogReader, trace: Trace, scope: str, recovery: Recovery) -> list[Difference]:
    """The calls of a scope that were given other arguments, with both values if they were kept."""
    differences: list[Difference] = []
    starts = {each.entry.step: each for each in trace.commits if each.entry.pieces} if recovery.changed_inputs else {}
    for start, now in recovery.changed_inputs:
        if escaped_name(start.step) in ("@response", "@call"):
            continue  # Their input is only the id of a run. The message that started it is compared as a write.
        if start.pieces and now.in_pieces:
            before = await request_of(reader, trace.url, starts[start.step])
            fields = _request_changes(before, now.values)
            # Each later request of the run repeats a changed prompt or tool, which is worth saying once.
            if fields and any(fields == each.fields for each in differences):
                continue
        else:
            before = start.args
            fields = [] if before is None or now.values is None else changed_fields(before, now.values)
        subject = _in_scope(scope, f"the input of {call_label(start.step)} differs")
        differences.append(Difference(trace.url, trace.id, trace.number, "input", subject, fields, before, now.values))
    return differences


def _request_changes(before: dict[str, list[Any]], after: dict[str, list[Any]]) -> list[FieldChange]:
    def named_parts(request: dict[str, list[Any]]) -> dict[str, Any]:
        parts: dict[str, Any] = {name: request[name][0] for name in ("instructions", "settings") if name in request}
        return {"settings": {}, **parts, "tools": {tool["name"]: tool for tool in request.get("tools", ())}}

    old, new = named_parts(before), named_parts(after)
    fields = changed_fields(old, new)
    if old["tools"].keys() == new["tools"].keys() and list(old["tools"]) != list(new["tools"]):
        fields.append(FieldChange("the order of tools", "changed", list(old["tools"]), list(new["tools"])))
    return [*fields, *aligned_changes(before.get("messages", []), after.get("messages", []), "messages")]


def _in_scope(scope: str, subject: str) -> str:
    return subject if scope == HANDLER else f"in step {trail(scope)}, {subject}"


def _joined(segments: list[CodeSegment]) -> CodeSegment:
    """With several tasks, chance decides which commit carries an effect."""
    joined = CodeSegment()
    for segment in segments:
        joined.starts += segment.starts
        joined.skipped += segment.skipped
        joined.writes += segment.writes
    return joined


def changed_error(who: str, old: Failure | None, new: Failure | None) -> Finding:
    if old is None:
        subject = "now raises"
    elif new is None:
        subject = "no longer raises"
    else:
        subject = "raises another error"
    before, after = (_ADDRESS.sub("at 0x…", str(error)) if error else ABSENT for error in (old, new))
    return Finding(f"{who} {subject}", before, after)


def _unrecorded(stem: str, last: CodeSegment, end: Entry) -> str:
    following = next(start for start in last.starts if start not in last.skipped)
    there = "ends there" if following is end else f"goes on with {call_label(following.step)}"
    return f"{call_label(f'{stem}#')} is new, so the replay stops at it; the record {there}"


def _or_none(value: Any) -> Any:
    return None if value is ABSENT else value

"""From a take to its differences from the record."""

import re
from collections.abc import AsyncIterator, Iterator
from typing import Any

from entityrt.entities.model.failures import Failure
from entityrt.entities.model.journal import HANDLER, Entry
from entityrt.entities.wake.wakes import Raised, Returned
from entityrt.history.diffs import ABSENT, changed_fields
from entityrt.history.reader import LogReader
from entityrt.history.replay.auditing import Stretch
from entityrt.history.replay.effects import Effects, Finding, Recorded, effects_of
from entityrt.history.replay.rehearsing import Take
from entityrt.history.replay.reports import Difference, Kind
from entityrt.history.schemas import Schemas
from entityrt.history.wakes import Trace, call_label, trail

_ADDRESS = re.compile(r"\bat 0x[0-9a-fA-F]+")


class Judge:
    def __init__(self, past: LogReader, schemas: Schemas, trace: Trace, take: Take) -> None:
        self._past = past
        self._trace = trace
        self._take = take
        self._audit = take.audit
        self._attempt = take.attempt
        self._catalog = schemas.catalog
        self._is_handler = take.attempt.scope == HANDLER
        self._effects = Effects(past, schemas, trace.url, trace.commits[0].entry.began or 0.0, ordered=not take.forked)

    async def failure(self) -> Failure | None:
        """What it fails with now: the scope's error, or that of a commit which could not have landed."""
        if isinstance(ending := self._take.ending, Raised):
            return ending.failure
        if self._attempt.ending and self._attempt.ending.error:
            for write in self._audit.stretches[-1].writes:
                if write.must_exist and not await self._past.store.offset_at(write.row.stream, self._trace.last.txid):
                    return Failure.of(self._catalog.not_found(write.row.stream))
        return None

    async def differences(self, failure: Failure | None) -> list[Difference]:
        differences = [self._difference(kind, finding) async for kind, finding in self._findings(failure)]
        return [difference for difference in differences if difference]

    def _difference(self, kind: Kind, finding: Finding) -> Difference | None:
        subject, recorded, replayed = finding
        fields = changed_fields(recorded, replayed)
        if not fields and recorded is not ABSENT:
            return None
        trace = self._trace
        subject = subject if self._is_handler else f"in step {trail(self._attempt.scope)}, {subject}"
        return Difference(
            trace.url, trace.id, trace.number, kind, subject, fields, _or_none(recorded), _or_none(replayed)
        )

    async def _findings(self, failure: Failure | None) -> AsyncIterator[tuple[Kind, Finding]]:
        *stretches, last = self._audit.stretches
        is_cut = self._take.ending is None
        # A failure drops the buffer, and a record that stops short says nothing of it.
        if failure is None and not (is_cut and self._audit.unrecorded is None):
            stretches.append(last)
        if self._audit.forked and stretches:
            stretches = [_joined(stretches)]
        for stretch in stretches:
            is_partial = is_cut and failure is None and (stretch is last or self._audit.forked)
            async for finding in self._effects.compare(self._recorded(stretch), stretch.writes, partial=is_partial):
                yield "effect", finding
            for start in stretch.skipped:
                yield "step", Finding(f"{call_label(start.step)} is recorded, but no longer made")
        async for each in self._atomics():
            yield each
        for each in self._ending(failure, last):
            yield each

    def _recorded(self, stretch: Stretch) -> list[Recorded]:
        return list(effects_of(self._attempt.starts[start.step] for start in stretch.starts))

    async def _atomics(self) -> AsyncIterator[tuple[Kind, Finding]]:
        commits = {commit.event.offset: commit for commit in self._trace.commits} if self._take.atomics else {}
        for recorded, proposal in self._take.atomics:
            old, new = recorded.entry, proposal.entry
            if old.error or new.error:
                yield "error", _errors("`atomic`", old.error, new.error)
            else:
                yield "step", Finding("the result of `atomic` differs", old.value, new.value)
            if not new.error:
                effects = list(effects_of([commits[recorded.offset]]))
                async for finding in self._effects.compare(effects, proposal.writes):
                    yield "effect", finding

    def _ending(self, failure: Failure | None, last: Stretch) -> Iterator[tuple[Kind, Finding]]:
        old, new = self._attempt.ending, self._take.ending
        who, result = ("the handler", "the response") if self._is_handler else ("the body", "the result")
        if failure:
            yield "error", _errors(who, old.error if old else None, failure)
        elif self._audit.unrecorded:
            yield "step", Finding(_unrecorded(self._audit.unrecorded, last, self._attempt.end))
        elif self._audit.is_stuck:
            yield "step", Finding(f"{who} now waits for something that the record does not bring")
        elif old and isinstance(new, Returned):
            if old.error is None:
                recorded = self._trace.response if self._is_handler else old.value
                yield "response", Finding(f"{result} differs", recorded, new.response)
            else:
                yield "error", _errors(who, old.error, None)
                if new.response is not None:
                    yield "response", Finding(f"{result} differs", ABSENT, new.response)


def _joined(stretches: list[Stretch]) -> Stretch:
    """With several tasks, chance decides which commit carries an effect."""
    joined = Stretch()
    for stretch in stretches:
        joined.starts += stretch.starts
        joined.skipped += stretch.skipped
        joined.writes += stretch.writes
    return joined


def _errors(who: str, old: Failure | None, new: Failure | None) -> Finding:
    if old is None:
        subject = "now raises"
    elif new is None:
        subject = "no longer raises"
    else:
        subject = "raises another error"
    before, after = (_ADDRESS.sub("at 0x…", str(error)) if error else ABSENT for error in (old, new))
    return Finding(f"{who} {subject}", before, after)


def _unrecorded(stem: str, last: Stretch, end: Entry) -> str:
    following = next(start for start in last.starts if start not in last.skipped)
    there = "ends there" if following is end else f"goes on with {call_label(following.step)}"
    return f"{call_label(f'{stem}#')} is new, so the replay stops at it; the record {there}"


def _or_none(value: Any) -> Any:
    return None if value is ABSENT else value

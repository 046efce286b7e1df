"""What a wake keeps and what it forgets when an operator resumes it, after it was held or its run failed.

A resumed wake follows the journal that it had, so it repeats nothing that is recorded. One more entry, of the kind
"resume", gives it fresh attempts and forgets the waits whose bad results made it fail. The wake of a failed run has
ended, so a new wake goes on in its place, and the "resume" entry says where the old wake's entries are.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from entityrt.entities.model.failures import Failure
from entityrt.entities.model.journal import HANDLER, Entry, Journal, RecordedRead, escaped_name, scope_of
from entityrt.entities.model.records import InboxItem, Outcome
from entityrt.entities.model.runs import outcome_mark, retry_mark, round_of
from entityrt.errors import WaitTimeout
from entityrt.log.events import Event
from entityrt.log.store import Streams, pages

_RESPONSES = ("@response", "@call")


class LastEnding(NamedTuple):
    """What the store's marks say about a run since it was last resumed."""

    resumes: int
    """How often the run has been resumed."""
    resumed_at: int
    """The offset at which that last happened, or 0."""
    outcome: Event | None
    """None if the run is open, or if it completed with no mark."""
    retry: Event | None
    """The inbox item of the run that started this one again from the top."""

    @property
    def failure(self) -> Event | None:
        """The outcome, if the run failed or was cancelled."""
        return self.outcome if self.outcome and Outcome.load(self.outcome.data or "").error else None


async def last_ending(store: Streams, url: str, run: str) -> LastEnding:
    resumes = resumed_at = 0
    while True:
        name = round_of(run, resumes)
        marks = [*(outcome_mark(status, name) for status in ("completed", "failed", "cancelled")), retry_mark(name)]
        found = {event.type: event for event in await store.find(url, marks)}
        outcome, retry = found.pop(Outcome.TYPE, None), found.pop(InboxItem.TYPE, None)
        if not found:
            return LastEnding(resumes, resumed_at, outcome, retry)
        # The mark is on the row that opened the run again.
        resumes, resumed_at = resumes + 1, found.popitem()[1].offset


async def journal_events(store: Streams, url: str, wake: str, after: int, until: int | None = None) -> list[Event]:
    """A wake's journal entries between two offsets, after those that it inherited."""
    found = pages(store, url, after, until=until, types=[Entry.TYPE])
    own = [event async for page in found for event in page if event.key == wake]
    return [*await inherited_events(store, url, Entry.load(own[0].data or "")), *own] if own else []


async def inherited_events(store: Streams, url: str, first: Entry) -> list[Event]:
    """The entries of the failed wakes that a wake continues, given its first entry. Some may have been pruned."""
    return [
        event
        for after, until in first.inherits
        async for page in pages(store, url, after, until=until, types=[Entry.TYPE])
        for event in page
    ]


def spans_of(events: Sequence[Event]) -> tuple[tuple[int, int], ...]:
    """The value of `Entry.inherits` that stands for these journal events."""
    spans: dict[str, tuple[int, int]] = {}
    for event in events:
        spans[event.key] = spans.get(event.key, (event.offset - 1,))[0], event.offset
    return tuple(spans.values())


def resume_entry(journal: Journal, now: float, inherits: tuple[tuple[int, int], ...] = ()) -> Entry:
    """The "resume" entry. It forgets the waits that made the wake fail: failed responses and uncaught timeouts."""
    forget = [
        result.scope
        for scope in journal.scopes
        if _runs_again(journal, scope)
        for result in _failed_waits(journal, scope, journal.errors.get(scope))
    ]
    return Entry("resume", time=now, forget=tuple(forget), inherits=inherits)


def _runs_again(journal: Journal, scope: str) -> bool:
    return scope == HANDLER or (scope not in journal.results and _runs_again(journal, scope_of(scope)))


def _failed_waits(journal: Journal, scope: str, error: Failure | None) -> Iterator[Entry]:
    moves = journal.scopes[scope].moves
    # A result that the code has acted on is kept, as when it caught a child's failure and started another child.
    last_action = max((at for at, move in enumerate(moves) if isinstance(move, Entry) and _acts(move)), default=0)
    acted_on = {move.step for move in moves[:last_action] if isinstance(move, RecordedRead)}
    for start in journal.scopes[scope].starts:
        if (stored := journal.results.get(start.step)) is None:
            continue
        result = stored.entry
        if result.error:
            is_timeout = escaped_name(start.step).startswith("@") and result.error.type == WaitTimeout.__name__
            if is_timeout and error and error.type == WaitTimeout.__name__ and start.step not in acted_on:
                yield result
        elif escaped_name(start.step) in _RESPONSES and (failure := result.value.get("error")):
            was_raised = error is not None and failure["message"] in error.traceback and "RunFailed" in error.traceback
            if was_raised or start.step not in acted_on:
                yield result


def _acts(start: Entry) -> bool:
    """Whether a start does more than wait for a run that was under way already."""
    return escaped_name(start.step) not in _RESPONSES or any(effect.verb == "post" for effect in start.effects)

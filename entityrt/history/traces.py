"""Traces: what each wake left in its entity's stream."""

from collections.abc import AsyncGenerator
from dataclasses import dataclass, field
from typing import NamedTuple

from entityrt.entities.model.failures import Failure
from entityrt.entities.model.journal import HANDLER, OWN, Entry, RecordedRead
from entityrt.entities.model.records import ActiveWake, Outcome
from entityrt.history.results import WakeStatus
from entityrt.log.events import Event
from entityrt.log.store import Streams, pages


class Journaled(NamedTuple):
    """A journal entry, and the event that holds it."""

    entry: Entry
    event: Event


@dataclass(slots=True)
class Trace:
    url: str
    id: str
    number: int
    """Counted from where the reading began."""
    commits: list[Journaled] = field(default_factory=list)
    outcome: Outcome | None = None
    """Its run's, if that ended with this wake."""
    closed_by: Event | None = None
    """An event of the commit that ended it."""

    @property
    def first(self) -> Event:
        return self.commits[0].event

    @property
    def last(self) -> Event:
        return self.closed_by or self.commits[-1].event

    @property
    def is_whole(self) -> bool:
        """Whether it begins with the wake's first entry."""
        return self.commits[0].entry.began is not None

    @property
    def ending(self) -> Entry | None:
        """How the handler's last attempt returned or raised. None if it did neither."""
        entry = self.commits[-1].entry
        return entry if entry.scope == HANDLER and entry.kind in ("end", "failure") else None

    @property
    def status(self) -> WakeStatus:
        if self.outcome:
            return self.outcome.status
        return "unfinished" if self.closed_by is None else "completed"

    @property
    def response(self) -> object:
        if self.outcome:
            return self.outcome.response
        return self.ending.value if self.ending else None

    @property
    def error(self) -> Failure | None:
        ended = self.outcome or self.ending
        return ended.error if ended else None

    def add(self, event: Event) -> None:
        assert event.data is not None
        entry = Entry.load(event.data)
        self.commits.append(Journaled(entry, event))
        if entry.kind == "end":
            self.closed_by = event

    def note(self, event: Event) -> None:
        """Take in an outcome, or a change to the row that says a wake is under way."""
        if event.type == ActiveWake.TYPE:
            if event.op == "delete" and self.closed_by is None:
                self.closed_by = event
        elif event.data and (event.wake == self.id or (self.closed_by and self.closed_by.txid == event.txid)):
            self.outcome, self.closed_by = Outcome.load(event.data), event


async def traces(store: Streams, url: str, after: int = 0, until: int | None = None) -> AsyncGenerator[Trace, None]:
    """An entity's wakes in order. They never overlap, so each is whole by the time the next begins."""
    trace: Trace | None = None
    async for page in pages(store, url, after, until=until, types=(Entry.TYPE, Outcome.TYPE, ActiveWake.TYPE)):
        for event in page:
            if event.type != Entry.TYPE:
                if trace:
                    trace.note(event)
                continue
            if trace and (trace.closed_by or trace.id != event.key):
                yield trace
                trace = Trace(url, event.key, trace.number + 1)
            trace = trace or Trace(url, event.key, 1)
            trace.add(event)
    if trace:
        yield trace


def reads_of(url: str, looks: tuple[RecordedRead, ...]) -> list[tuple[str, int]]:
    """The streams and offsets that an entity's scope looked at, in order."""
    return [(url if name == OWN else name, offset) for look in looks for name, offset in look.reads.items()]

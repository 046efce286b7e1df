"""Reads recorded wakes from an entity's stream, and describes their steps and writes.

Every commit of a wake holds one journal entry. A `Trace` groups the entries of one wake with its outcome.
The functions at the end turn the journal's call paths, such as "/checkout#0/charge#0", into words.
"""

from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from urllib.parse import unquote

from entityrt.entities.model.decoding import decode
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.journal import (
    ATOMIC,
    COMMIT,
    HANDLER,
    OWN,
    Entry,
    RecordedRead,
    escaped_name,
    scope_of,
)
from entityrt.entities.model.pieces import read_pieces
from entityrt.entities.model.records import ActiveWake, Outcome, run_of
from entityrt.entities.model.resuming import inherited_events
from entityrt.history.causes import Causes
from entityrt.history.conversations import answer_in
from entityrt.history.errors import WakeNotFound
from entityrt.history.lookup import first_offset, time_of
from entityrt.history.reader import LogReader
from entityrt.history.results import StepInfo, WakeInfo, WakeStatus, Written
from entityrt.log.events import Cause, Event
from entityrt.log.store import Store, StreamInfo, Streams, pages

_SHORTEST_ID = 8
"""Digits are taken as a wake's number if they are fewer than this, and otherwise as a prefix of its id."""


class Journaled(NamedTuple):
    """A journal entry, and the event that holds it."""

    entry: Entry
    event: Event


@dataclass(slots=True)
class Trace:
    """The record of one wake: its journal entries in order, and how it ended."""

    url: str
    id: str
    number: int
    """The wake's position, counted from 1 at the offset where reading began."""
    commits: list[Journaled] = field(default_factory=list)
    outcome: Outcome | None = None
    """The outcome of the wake's run, if the run ended with this wake."""
    closed_by: Event | None = None
    """An event of the commit that ended the wake. None if the wake is unfinished."""
    inherited: int = 0
    """How many of `commits` were made by the failed wakes in whose place this one went on."""

    @property
    def own_commits(self) -> list[Journaled]:
        return self.commits[self.inherited :]

    @property
    def first(self) -> Event:
        return self.commits[self.inherited].event

    @property
    def last(self) -> Event:
        return self.closed_by or self.commits[-1].event

    @property
    def is_whole(self) -> bool:
        """Whether the trace begins with the wake's first entry, and not partway through the wake."""
        return self.commits[0].entry.began is not None

    @property
    def ending(self) -> Entry | None:
        """The entry in which the handler's last attempt returned or raised. None if it did neither."""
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
        """Take in the next journal entry, outcome or change to the `ActiveWake` row."""
        match decode(event, Entry, Outcome):
            case Entry() as entry:
                self.commits.append(Journaled(entry, event))
                if entry.kind == "end":
                    self.closed_by = event
            case Outcome(joined=None) as outcome:
                if event.wake == self.id or (self.closed_by and self.closed_by.txid == event.txid):
                    self.outcome, self.closed_by = outcome, event
            case None if event.op == "delete" and self.closed_by is None:
                self.closed_by = event


async def traces(store: Streams, url: str, after: int = 0, until: int | None = None) -> AsyncGenerator[Trace, None]:
    """Yield an entity's wakes in order. Wakes never overlap, so each is complete when the next begins."""
    trace: Trace | None = None
    async for page in pages(store, url, after, until=until, types=(Entry.TYPE, Outcome.TYPE, ActiveWake.TYPE)):
        for event in page:
            if event.type == Entry.TYPE and (trace is None or trace.closed_by or trace.id != event.key):
                if trace:
                    yield trace
                trace = Trace(url, event.key, trace.number + 1 if trace else 1)
            if trace:
                trace.add(event)
                if len(trace.commits) == 1 and not trace.inherited and trace.commits[0].entry.inherits:
                    earlier = await inherited_events(store, url, trace.commits[0].entry)
                    trace.commits[:0] = [Journaled(Entry.load(each.data or ""), each) for each in earlier]
                    trace.inherited = len(earlier)
    if trace:
        yield trace


def reads_of(url: str, recorded: tuple[RecordedRead, ...]) -> list[tuple[str, int]]:
    """List in order the streams and offsets that an entity read, given a journal entry's recorded reads."""
    return [(url if name == OWN else name, offset) for read in recorded for name, offset in read.reads.items()]


async def find_wake(store: Store, info: StreamInfo, wake: int | str, after: int = 0) -> Trace:
    """Find a wake by its number (from the end, if negative) or a prefix of its id.

    The search for an id starts after the offset `after`. Raises `WakeNotFound`.
    """
    text = str(wake).strip()
    number = wake if isinstance(wake, int) else _number_in(text)
    after = max(first_offset(info), after if number is None else 0)
    count = 0
    async with aclosing(traces(store, info.name, after, info.head)) as found:
        async for trace in found:
            if trace.number == number or (number is None and text and trace.id.startswith(text)):
                return trace
            count = trace.number
    if number is not None and -count <= number < 0:
        return await find_wake(store, info, count + 1 + number)
    has = f"Its wakes run from 1 to {count}" if count else "It has none on record"
    raise WakeNotFound(f"{info.name} has no wake {wake}. {has}: `entityrt log {info.name}` lists them.")


def _number_in(text: str) -> int | None:
    if text == "last":
        return -1
    return int(text) if len(text) < _SHORTEST_ID and text.removeprefix("-").isdecimal() else None


async def describe_wake(reader: LogReader, causes: Causes, trace: Trace) -> WakeInfo:
    cause, first, last = Cause(trace.url, trace.id), trace.first, trace.last
    delivery = await causes.delivery(cause, first.txid)
    failures = [entry.error for entry, _ in trace.own_commits if (entry.kind, entry.scope) == ("failure", HANDLER)]
    return WakeInfo(
        trace.url,
        trace.id,
        await causes.numbering.number(cause, first.txid),
        run_of(trace.id, delivery.item) if delivery else trace.id,
        delivery.trigger if delivery else None,
        trace.status,
        len(failures),
        trace.response,
        trace.error,
        first.timestamp,
        last.timestamp,
        first.txid,
        last.txid,
        first.offset,
        await reader.store.offset_at(trace.url, last.txid),
        await _with_requests(reader, trace, steps_of(trace)),
        [
            Written(stream, event.offset, event.type, event.key, event.operation, event.value)
            for stream, event in await written_events(reader, trace.url, trace.own_commits)
        ],
    )


def steps_of(trace: Trace) -> list[StepInfo]:
    """List a wake's steps, each just before the steps inside it."""
    scopes: dict[str, dict[str, StepInfo]] = {}
    for entry, event in trace.commits:
        if entry.kind == "start" and not is_bookkeeping(entry.step):
            path, began = entry.step, time_of(entry.time)  # The commit's own time may be later.
            step = StepInfo(step_name(path), path, depth_of(path), "unfinished", None, None, began, None, entry.args)
            scopes.setdefault(entry.scope, {})[path] = step
        elif entry.kind == "result":
            siblings = scopes.get(scope_of(entry.scope), {})
            if started := siblings.get(entry.scope):
                ended = replace(started, result=entry.value, error=entry.error, ended=event.timestamp)
                siblings[entry.scope] = replace(ended, status="failed" if entry.error else "completed")

    def inside(scope: str) -> Iterator[StepInfo]:
        for path, step in scopes.get(scope, {}).items():
            yield step
            yield from inside(path)

    return list(inside(HANDLER))


async def _with_requests(reader: LogReader, trace: Trace, steps: list[StepInfo]) -> list[StepInfo]:
    requests = {
        each.entry.step: await request_of(reader, trace.url, each) for each in trace.commits if each.entry.pieces
    }
    return [replace(step, request=requests.get(step.path), answer=answer_in(step.result)) for step in steps]


async def request_of(reader: LogReader, url: str, start: Journaled) -> dict[str, list[Any]]:
    """Return what a model request sent, given the commit that started it."""
    view = await reader.view(url, await reader.store.offset_at(url, start.event.txid))
    return read_pieces(start.entry.pieces, view)


async def written_events(reader: LogReader, url: str, commits: list[Journaled]) -> list[tuple[str, Event]]:
    """List the events that the code of a wake wrote in these commits, each with its stream."""
    written: list[tuple[str, Event]] = []
    for entry, commit in commits:
        rows = {(effect.stream or url, effect.type, effect.key) for effect in entry.effects}
        for stream in dict.fromkeys(effect.stream or url for effect in entry.effects):
            events = await reader.commit(stream, commit.txid)
            written += ((stream, event) for event in events if (stream, event.type, event.key) in rows)
    return written


def step_name(path: str) -> str:
    """Return a call's name as the code gave it: "fetch" for a step, "@wait:approval" for a wait, or "@atomic"."""
    return unquote(escaped_name(path))


def depth_of(path: str) -> int:
    """Return the number of steps that enclose a call."""
    return path.count("/") - 1


def is_bookkeeping(path: str) -> bool:
    """Whether a call only commits, as `commit` and `atomic` do. Such calls are not shown as steps."""
    return escaped_name(path) in (COMMIT, ATOMIC)


def trail(path: str) -> str:
    """Name the steps that enclose a scope, as in "checkout > charge"."""
    return " > ".join(step_name(part) for part in path.split("/")[1:] if not is_bookkeeping(part))

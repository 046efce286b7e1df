"""What a replay is given: the journal of a scope's last attempt, and a `Host` that shows the log as it stood."""

import asyncio
import contextvars
from collections.abc import Callable, Collection, Coroutine, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from msgspec.structs import replace

from entityrt.entities.model.arrivals import Arrivals
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.journal import HANDLER, Entry, Journal, ScopeJournal, StoredEntry, scope_of
from entityrt.entities.model.records import InboxItem
from entityrt.entities.wake.host import Proposer
from entityrt.errors import HistoryGone, StoreError
from entityrt.history.reader import LogReader
from entityrt.history.wakes import Journaled, Trace
from entityrt.log.events import Event, Record
from entityrt.state.views import View

T = TypeVar("T")

END = "@end"
"""A call that stands for a return or a raise, so that the code's last segment is followed like any other."""

_LONGEST_GAP = 60.0


@dataclass(frozen=True, slots=True)
class Attempt:
    """The record of one scope's last attempt."""

    scope: str
    journal: Journal
    """The scope's part of this journal ends with the start `end`."""
    end: Entry
    ending: Entry | None
    """The entry in which the scope's code returned or raised. None if the record stops before that."""
    starts: dict[str, Journaled]
    """The commit of each call's start, and of the end."""

    @property
    def scope_journal(self) -> ScopeJournal:
        return self.journal.scopes[self.scope]

    @property
    def is_empty(self) -> bool:
        """Whether the scope was stopped before it made a call, so that there is nothing to compare."""
        return self.ending is None and self.scope_journal.starts == [self.end]

    @property
    def txid(self) -> int:
        """The txid of its last commit."""
        return self.starts[self.end.step].event.txid


class Attempts:
    """Splits a wake's trace by scope."""

    def __init__(self, trace: Trace) -> None:
        self._commits: dict[str, list[Journaled]] = {}
        """By scope: its own entries, and the results of its calls."""
        for commit in trace.commits:
            entry = commit.entry
            if entry.kind == "resume":  # It can forget calls of any scope, and each scope is told of its own.
                for scope in dict.fromkeys([HANDLER, *map(scope_of, entry.forget)]):
                    own = tuple(step for step in entry.forget if scope_of(step) == scope)
                    self._commits.setdefault(scope, []).append(commit._replace(entry=replace(entry, forget=own)))
                continue
            self._commits.setdefault(entry.scope, []).append(commit)
            if entry.kind == "result":
                self._commits.setdefault(scope_of(entry.scope), []).append(_forgetting_nothing(commit))

    def __contains__(self, scope: str) -> bool:
        return scope in self._commits

    def last(self, scope: str) -> Attempt:
        *earlier, last = self._commits[scope]
        # What the last failure forgets concerns an attempt that never came.
        commits = [*earlier, _forgetting_nothing(last)]
        journal = journal_of(commits)
        own = journal.scopes.setdefault(scope, ScopeJournal())

        ending = last.entry if _ends(last.entry, scope) else None
        gap = min(max(last.event.time - earlier[-1].event.time, 0.0), _LONGEST_GAP) if earlier else 0.0
        end = replace(ending or Entry("end", scope), kind="start", step=f"{scope}/{END}#0", gap=gap)
        own.add(end)
        starts = {commit.entry.step: commit for commit in commits if commit.entry.kind == "start"}
        return Attempt(scope, journal, end, ending, starts | {end.step: Journaled(end, last.event)})


def _ends(entry: Entry, scope: str) -> bool:
    """Whether the scope's own code returned or raised in this entry, as opposed to being stopped by the runtime."""
    is_imposed = entry.error is not None and _is_imposed(entry.error, scope)
    return entry.scope == scope and entry.kind in ("end", "result", "failure") and not is_imposed


def _is_imposed(error: Failure, scope: str) -> bool:
    if error.classes:
        return error.imposed
    # Format 1 stored only the bare name of the class.
    return error.type == "HandlerTimeout" if scope == HANDLER else error.type == "TimeoutError" or error.is_conflict


def _forgetting_nothing(commit: Journaled) -> Journaled:
    return commit._replace(entry=replace(commit.entry, forget=())) if commit.entry.forget else commit


def journal_of(commits: list[Journaled]) -> Journal:
    return Journal(StoredEntry(event.offset, entry) for entry, event in commits)


async def inbox_item_of(reader: LogReader, trace: Trace) -> InboxItem:
    """The item that caused a wake. Raises `HistoryGone`."""
    if item := InboxItem.get(await reader.view(trace.url, trace.first.offset - 1), trace.id):
        return item
    raise HistoryGone("Its message is no longer in the log.")


class ReplayHost:
    """Reads from the log, and writes nothing: a commit's future is never resolved."""

    def __init__(self, reader: LogReader, url: str, txid: int, known: Mapping[str, Mapping[int, View]]) -> None:
        """`known` has views by stream and offset. Any other stream is shown as the commit `txid` found it."""
        self.arrivals = Arrivals()
        self.reads_in_flight = 0
        self.read_error: Exception | None = None
        """Why a read failed. The handler gets the error too, but it is not the handler's fault."""
        self._reader = reader
        self._url = url
        self._txid = txid
        self._known = known
        self._fetched: dict[str, View] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    @property
    def view(self) -> View:
        return self.cached(self._url)

    def cached(self, stream: str) -> View:
        views = self._known.get(stream)
        return views[max(views)] if views else self._fetched.get(stream, View())

    async def latest(self, streams: Collection[str]) -> dict[str, View]:
        return {stream: await self.before(stream, {}) for stream in streams}

    async def before(self, stream: str, offsets: Mapping[str, int]) -> View:
        if stream not in self._known and stream not in self._fetched:
            self._fetched[stream] = await self._read(self._reader.view_before(stream, self._txid))
        return self.cached(stream)

    async def views_at(self, stream: str, offsets: Collection[int]) -> dict[int, View]:
        known = self._known.get(stream, {})
        return {
            at: known[at] if at in known else await self._read(self._reader.view(stream, at)) for at in sorted(offsets)
        }

    async def events(self, stream: str, after: int, until: int) -> list[Event]:
        return await self._read(self._reader.events(stream, after, until))

    async def _read(self, read: Coroutine[Any, Any, T]) -> T:
        self.reads_in_flight += 1
        try:
            return await read
        except (HistoryGone, StoreError) as error:
            self.read_error = error
            raise
        finally:
            self.reads_in_flight -= 1

    def commit(self, proposer: Proposer, *, urgent: bool = True) -> "asyncio.Future[StoredEntry | Exception]":
        return asyncio.get_running_loop().create_future()

    def append(self, build: Callable[[View], list[Record]]) -> "asyncio.Future[Any]":
        return asyncio.get_running_loop().create_future()

    def start(self, task: Callable[[], Coroutine[Any, Any, None]]) -> None:
        started = contextvars.Context().run(asyncio.create_task, task())
        self._tasks.add(started)
        started.add_done_callback(self._tasks.discard)

    async def aclose(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

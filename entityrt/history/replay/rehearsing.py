"""Running one recorded wake again, and keeping all that it does for comparison."""

import asyncio
import bdb
import contextvars
from collections import deque
from collections.abc import Awaitable, Callable, Mapping
from contextlib import aclosing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from entityrt.entities.model.failures import Failure, is_unwinding
from entityrt.entities.model.journal import HANDLER, RecordedRead, ScopeJournal, StoredEntry, stem_of
from entityrt.entities.model.records import InboxItem
from entityrt.entities.model.registry import EntityType
from entityrt.entities.wake.host import Environment, Proposal, Proposer
from entityrt.entities.wake.replaying import Replay
from entityrt.entities.wake.scopes import Scope
from entityrt.entities.wake.wakes import Interrupted, Raised, Returned, Wake
from entityrt.errors import HistoryGone
from entityrt.history.reader import LogReader
from entityrt.history.replay.auditing import Audit
from entityrt.history.replay.hosting import PastHost
from entityrt.history.replay.scripts import END, Attempt, Attempts
from entityrt.history.wakes import ATOMIC, Trace, reads_of
from entityrt.state.values import plain
from entityrt.state.views import View

Enter = Callable[[Awaitable[Any]], Awaitable[Any]]
"""Awaits the handler's coroutine, in a debugger for instance."""

Views = dict[str, dict[int, View]]


@dataclass(slots=True)
class Take:
    """What one scope did when it was run again."""

    attempt: Attempt
    views: Views
    audit: Audit = field(init=False)
    ending: Returned | Raised | None = None
    """None if the replay stopped before the scope ended."""
    atomics: list[tuple[StoredEntry, Proposal]] = field(default_factory=list)
    """Each as recorded, and as it comes out now."""
    forked: bool = False


class _Body(NamedTuple):
    """A pure step that has yet to be run again."""

    path: str
    run: Callable[[], Awaitable[Any]]
    began: float
    variables: contextvars.Context


class Rehearsal(Wake):
    """It runs the handler, and then each pure step that it met, each as the root scope in its turn."""

    def __init__(
        self, env: Environment, past: LogReader, type: EntityType, trace: Trace, mail: InboxItem, enter: Enter | None
    ) -> None:
        self._past, self._trace, self._attempts = past, trace, Attempts(trace)
        self._handler, self._enter = type.handler, enter
        self._bodies: deque[_Body] = deque()
        self._take = Take(self._attempts.last(HANDLER), {})
        # Time at a debugger's prompt is not the handler's.
        to_its_end = replace(type, handler=self._handle_to_the_end, timeout=None if enter else type.timeout)
        super().__init__(env, self._new_host(), to_its_end, trace.url, trace.id, mail, self._take.attempt.journal, 0.0)

    async def perform(self) -> list[Take]:
        """There is no take if the record holds nothing that the handler did."""
        if self._take.attempt.is_empty:
            return []
        takes = [await self._run_scope(self._handle, contextvars.copy_context())]
        while self._bodies:
            body = self._bodies.popleft()
            self._take = Take(self._attempts.last(body.path), {})
            if not self._take.attempt.is_empty:
                self.journal, self.root = self._take.attempt.journal, Scope(self, body.path)
                self.root.now = body.began
                takes.append(await self._run_scope(partial(self._to_the_end, body.run), body.variables))
        return takes

    def _new_host(self) -> PastHost:
        return PastHost(self._past, self._trace.url, self._take.attempt.txid, self._take.views)

    async def _run_scope(self, work: Callable[[], Awaitable[Any]], variables: contextvars.Context) -> Take:
        take = self._take
        take.views |= await _recorded_views(self._past, self._trace, take.attempt)
        async with aclosing(host := self._new_host()):
            self.host = host
            # In a task of its own, as live: the code may cancel its task, or leave variables set in it.
            await asyncio.create_task(self._follow_the_record(work), context=variables)
        if host.trouble:
            raise host.trouble
        if isinstance(take.ending, Raised) and isinstance(take.ending.error, bdb.BdbQuit):
            raise take.ending.error
        take.forked = take.audit.forked or self.root.forked
        return take

    async def _follow_the_record(self, work: Callable[[], Awaitable[Any]]) -> None:
        try:
            await self.root.run(work)
        except Interrupted:
            pass  # That is how the audit ends it.
        except Exception as error:
            if not self._take.audit.is_over:
                self._take.ending = Raised(error, Failure.of(error))
                self._take.audit.finish()

    async def _handle_to_the_end(self, ctx: Any) -> None:
        async def handle() -> Any:
            running = self._handler(ctx)
            return plain(await (self._enter(running) if self._enter else running), f"The response of {self.url}")

        await self._to_the_end(handle)

    async def _to_the_end(self, work: Callable[[], Awaitable[Any]]) -> None:
        ending: Returned | Raised
        try:
            ending = Returned(await work())
        except BaseException as error:
            if is_unwinding(error):
                raise
            ending = Raised(error, Failure.of(error))
        if not self._take.audit.is_over:
            self._take.ending = ending
        await self.root.timeline.perform(END, None)

    def follow(self, script: ScopeJournal, views: Mapping[tuple[str, int], View]) -> Replay:
        scope, take = self.root, self._take
        take.audit = Audit(self.url, take.attempt, views, scope.transaction, lambda: scope.abort(Interrupted()))
        return take.audit

    def delivered_atomic(self, result: StoredEntry, again: Proposer) -> None:
        take, reads = self._take, dict(_atomic_reads(self.url, result))
        proposal = again(lambda stream: take.views[stream][reads[stream]] if stream in reads else View())
        take.atomics.append((result, proposal))

    def delivered_pure(self, result: StoredEntry, body: Callable[[], Awaitable[Any]], began: float) -> None:
        self._bodies.append(_Body(result.entry.scope, body, began, contextvars.copy_context()))


async def mail_of(past: LogReader, trace: Trace) -> InboxItem:
    if mail := InboxItem.get(await past.view(trace.url, trace.first.offset - 1), trace.id):
        return mail
    raise HistoryGone("Its message is no longer in the log.")


async def _recorded_views(past: LogReader, trace: Trace, attempt: Attempt) -> Views:
    """All that the attempt read. With it at hand, no wait for the store can change the order of its tasks."""
    url = trace.url
    looks = tuple(move for move in attempt.script.moves if isinstance(move, RecordedRead))
    reads = set(reads_of(url, looks))
    if attempt.scope == HANDLER:
        reads.add((url, trace.first.offset - 1))
    for path, result in attempt.journal.results.items():
        if stem_of(path) == f"{attempt.scope}/{ATOMIC}":
            reads.update(_atomic_reads(url, result))
    views: Views = {}
    for stream, offset in sorted(reads):
        views.setdefault(stream, {})[offset] = await past.view(stream, offset)
    return views


def _atomic_reads(url: str, result: StoredEntry) -> list[tuple[str, int]]:
    return [*reads_of(url, result.entry.looks), (url, result.offset - 1)]

"""Scopes. The handler is one, and so is each attempt at a step's body.

A scope has its own snapshot (`snapshot.py`), tasks (`tasks.py`) and order of calls (`ordering.py`). This module
puts the three together, and runs a function in them from its first line to its end.
"""

import asyncio
import contextvars
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property
from random import Random
from typing import Any

from msgspec import Struct

from entityrt.entities.model.failures import Failure
from entityrt.entities.model.journal import HANDLER, OWN, RecordedRead, ScopeJournal
from entityrt.entities.model.urls import parent_of
from entityrt.entities.wake.ordering import CallOrder
from entityrt.entities.wake.snapshot import ScopeSnapshot
from entityrt.entities.wake.tasks import Interrupted, ScopeTasks, tracking_tasks
from entityrt.entities.wake.wake import Wake
from entityrt.errors import HistoryGone, ReplayDiverged, WakeEnded
from entityrt.state.transactions import Conflict, Transaction
from entityrt.state.views import View

_LINGER = 2.0
"""Seconds that a scope which has raised waits for the steps that it left running, so that they need not run again."""

current: contextvars.ContextVar["CallScope | None"] = contextvars.ContextVar("entityrt_scope", default=None)


class Returned(Struct, frozen=True):
    response: Any


class Raised(Struct, frozen=True):
    error: BaseException
    failure: Failure


ScopeEnding = Returned | Raised | Conflict | Interrupted


class ChildRun(Struct, frozen=True):
    """A run that a scope has started in a child."""

    id: str
    by_message: bool
    is_awaited: bool


class CallScope:
    def __init__(self, wake: Wake, path: str, parent: "CallScope | None" = None) -> None:
        self.wake = wake
        self.url = wake.url
        self.path = path
        self.parent = parent
        self.snapshot: ScopeSnapshot = ScopeSnapshot(wake, path, parent.snapshot if parent else None)
        self.transaction = self.snapshot.transaction
        self.tasks: ScopeTasks = ScopeTasks(parent.tasks if parent else None)
        self.children: dict[CallScope, None] = {}
        """The bodies of its steps that are running."""
        self.emitted = 0
        """How many times it has called `emit`, counting calls that an earlier attempt had made too."""
        self.has_emitted = False
        self.spawned = 0
        self.child_runs: dict[str, deque[ChildRun]] = {}
        """By child, the runs that this scope has started and `response` has not taken."""
        self.is_loading = False
        """Whether it is reading the views that its recovery needs."""
        self._gone: dict[tuple[str, int], HistoryGone] = {}
        """The recorded views of children that have been deleted since, by stream and offset."""
        self._order: CallOrder | None = None
        self._ending: ScopeEnding = Interrupted()
        if parent is None:
            wake.tasks = self.tasks

    @cached_property
    def random(self) -> Random:
        return Random(f"{self.wake.seed}{self.path}")

    @property
    def closed(self) -> bool:
        return self.tasks.closed

    @property
    def order(self) -> CallOrder:
        if self.snapshot.newest:
            raise WakeEnded("`atomic` runs a plain function to its end, so no step or wait can start inside it.")
        if self._order is None:
            self._order = CallOrder(self.snapshot, self.tasks, Counter())
        return self._order

    def is_blocked(self) -> bool:
        """Whether only something from outside the wake can move it on."""
        return self.tasks.is_running and self._order is not None and self._order.is_blocked

    def walk(self) -> Iterator["CallScope"]:
        """This scope and all that are running inside it."""
        yield self
        for child in self.children:
            yield from child.walk()

    # What a context and its handles call, on the handler's scope

    def active(self) -> "CallScope":
        """The scope of the code that is running now."""
        scope = current.get()
        if scope is None or scope.wake is not self.wake:
            scope = self
        tasks = scope.tasks
        if tasks.closed or (tasks.parent and tasks.root.closed):
            over = "wake" if tasks.root.closed else f"step {scope.path[1:]}"
            raise WakeEnded(
                f"A context or handle of {self.url} was used after its {over} ended. Handles last for one "
                "wake: get a new one from `ctx` in each, and await every task before returning."
            )
        if not tasks.forked and tasks.main and self.wake.is_on_loop:
            tasks.forked = asyncio.current_task() is not tasks.main
        return scope

    def transaction_for(self, stream: str) -> Transaction:
        """The running code's transaction, for a handle on a stream."""
        scope = self.active()
        transaction = scope.snapshot.transaction_for(stream)
        if scope._gone and (gone := scope._gone.get((stream, scope.snapshot.offsets[stream]))):
            raise gone
        return transaction

    async def open(self, stream: str, *, observe: bool = True) -> None:
        """Add a stream to the snapshot. One that is not observed is a child's, or is only checked for existence."""
        snapshot = self.snapshot
        is_new = stream not in snapshot.offsets
        recovery = snapshot.recovery if snapshot.is_recovering else None
        if not is_new:
            snapshot.transaction_for(stream)
        elif not (self.tasks.forked or (recovery and recovery.forked)):
            await snapshot.open(stream)
        # Other tasks may have used the scope during that trip to the store.
        had_to_wait = recovery and recovery.opens_left[stream] > len(self.order.waiting_to_open(stream))
        if had_to_wait or (is_new and (self.tasks.forked or stream not in snapshot.offsets)):
            await self.order.open(stream)
        if stream != self.url:
            (snapshot.observed.add if observe else snapshot.follow)(stream)

    # Running

    def start(self, work: Callable[[], Awaitable[Any]], variables: contextvars.Context) -> None:
        """Begin to run `work` in a task of its own, with these context variables."""
        if self.parent:
            self.parent.children[self] = None
        self.tasks.start(self._main(work), variables)

    async def finish(self, until: Callable[[], bool] = lambda: False) -> ScopeEnding | None:
        """Wait for the code to end, and say how it did. Returns None if `until` holds first.

        The writes that are still buffered then are the caller's to commit. Cancelling the caller stops the code.
        """
        tasks = self.tasks
        try:
            while tasks.is_running:
                if until():
                    return None
                await tasks.changed.wait()
        except asyncio.CancelledError:
            tasks.stop(Interrupted())
            raise
        finally:
            if tasks.stop_reason:
                try:
                    await tasks.wait_for_clean_up()
                finally:
                    self._close()
        reason = tasks.stop_reason
        if reason is None or isinstance(reason, Conflict | Interrupted):
            return reason or self._ending
        return Raised(reason, Failure.of(reason, imposed=isinstance(reason, TimeoutError)))

    async def _main(self, work: Callable[[], Awaitable[Any]]) -> None:
        self.tasks.begin()
        current.set(self)
        try:
            if self.tasks.is_running:
                with nullcontext() if self.parent else tracking_tasks():
                    self._ending = Returned(await self._run(work))
        except (KeyboardInterrupt, GeneratorExit):
            raise
        except BaseException as error:  # Even `sys.exit` is only this code's own failure.
            if self.tasks.is_running:
                self._ending = Raised(error, Failure.of(error))
        finally:
            self._close()

    async def _run(self, work: Callable[[], Awaitable[Any]]) -> Any:
        await self._begin()
        try:
            value = await work()
        except Exception:
            if self._order and self.tasks.is_running:
                await self._order.close(_LINGER)
            raise
        if self._order and self.tasks.is_running:
            try:
                self._order.check_recovered()
            except ReplayDiverged as error:
                self.wake.abort(error)  # It ends the whole wake, so that no enclosing scope can catch it.
                self.tasks.stop(Interrupted())
            else:
                await self._order.close()
        return value

    def _close(self) -> None:
        if self.tasks.closed:
            return
        if self._order:
            self._order.abandon()
        self.tasks.close()
        if self.parent:
            self.parent.children.pop(self, None)
        self.wake.notify()

    async def _begin(self) -> None:
        """Take the first snapshot: of the present, or if the scope has a journal, of the past that it recorded."""
        wake, snapshot = self.wake, self.snapshot
        inherited = self.parent.snapshot.followed if self.parent else []
        journal = wake.journal.scopes.get(self.path)
        if journal is None:
            # The handler's first read need not be recorded, because the offset of the wake's first entry gives it.
            # That is not so in a resumed wake, since other wakes may have run after that entry.
            snapshot.see(await snapshot.latest(inherited), record=self.parent is not None or wake.journal.was_resumed)
            return
        self.is_loading = True
        views = await self._recorded_views(journal)
        if self.path == HANDLER:
            snapshot.see({wake.url: views[OWN, wake.journal.origin or 0]}, record=False)
        # A step starts from its first recorded read. What its parent has opened since joins when recovery ends.
        present = await snapshot.latest({*inherited, *(name or wake.url for name, _ in views)})
        self._order = CallOrder(snapshot, self.tasks, journal.started.copy())
        self._order.begin_recovery(wake.recovery(self.path, journal, views), present)
        self.is_loading = False

    async def _recorded_views(self, journal: ScopeJournal) -> dict[tuple[str, int], View]:
        wake = self.wake
        wanted: dict[str, set[int]] = {OWN: {wake.journal.origin or 0}} if self.path == HANDLER else {}
        for move in journal.moves:
            for name, offset in move.reads.items() if isinstance(move, RecordedRead) else ():
                wanted.setdefault(name, set()).add(offset)
        # To recognise an update that a loose start has committed, recovery needs the row that it was made to.
        updated = {effect.stream for start in journal.forgotten for effect in start.effects if effect.verb == "update"}
        for read in (read for start in journal.forgotten for read in start.looks):
            for name in updated & read.reads.keys():
                wanted.setdefault(name, set()).add(read.reads[name])
        return {
            (name, offset): view
            for name, offsets in wanted.items()
            for offset, view in (await self._views_at(name or wake.url, offsets)).items()
        }

    async def _views_at(self, stream: str, offsets: set[int]) -> dict[int, View]:
        """Load recorded views. Those of a deleted child raise only when read, since the code may never read them."""
        try:
            return await self.wake.host.views_at(stream, offsets)
        except HistoryGone as gone:
            if parent_of(stream) != self.url:
                raise
            if len(offsets) > 1:
                return {at: (await self._views_at(stream, {at}))[at] for at in sorted(offsets)}
            self._gone |= {(stream, at): gone for at in offsets}
            return {at: View(at) for at in offsets}

    @contextmanager
    def on_newest(self, newest: Callable[[str], View]) -> Iterator[None]:
        """Run plain code in this scope, on the newest views of the streams that its parent follows."""
        assert self.parent is not None
        self.snapshot.newest = newest
        self.snapshot.see({stream: newest(stream) for stream in (self.url, *self.parent.snapshot.followed)})
        token = current.set(self)
        try:
            yield
        finally:
            self.tasks.closed = True
            current.reset(token)

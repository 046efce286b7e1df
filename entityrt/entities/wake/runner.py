"""Runs a wake's handler until it ends or parks, and resumes it after it has parked.

A wake parks when every one of its tasks waits. Parking does not stop those tasks. It only tells the engine that the
wake needs no slot, and what it waits for. While the engine keeps the runner, calling `run` again goes on from the same
line. Once the engine has stopped it, the next runner recovers from the journal.
"""

import asyncio
import contextvars
import math
from collections.abc import Callable, Sequence
from typing import Any

from msgspec import Struct

from entityrt.clock import seconds
from entityrt.entities.model.causes import Change, Changed, ChildFinished, Message, Spawned, TimedOut, WakeCause
from entityrt.entities.model.journal import HANDLER
from entityrt.entities.model.records import WaitCondition, concerns
from entityrt.entities.model.sources import as_source
from entityrt.entities.wake.activity import timeout_of
from entityrt.entities.wake.scope import CallScope, ScopeEnding
from entityrt.entities.wake.wake import Wake
from entityrt.errors import Fatal, HandlerTimeout, InvalidValue
from entityrt.log.events import Event
from entityrt.state.values import plain

ContextFactory = Callable[[CallScope, WakeCause], Any]
"""Makes the `ctx` for a handler."""

_PARKING_DELAY = 0.02
"""Parking costs a commit, so a wake first waits this many seconds in case what it waits for is on its way."""
_LONGEST_PARKING_DELAY = 0.5
_REPORTS_LISTED = 64


class Parked(Struct, frozen=True):
    """The wake can go on only when one of these conditions is met."""

    waits: tuple[WaitCondition, ...]


Ending = ScopeEnding | Parked


class WakeRunner:
    def __init__(self, wake: Wake, make_context: ContextFactory, on_ready: Callable[[], None] | None = None) -> None:
        """`on_ready` is called when a parked wake has something to do."""
        self.wake = wake
        self.root = CallScope(wake, HANDLER)
        self.is_ready = False
        """Whether it is parked, and needs `run` to be called."""
        self._make_context = make_context
        self._on_ready = on_ready
        self._parking: asyncio.TimerHandle | None = None
        self._parked = Parked(())
        wake.on_change = self._on_change

    async def run(self) -> Ending:
        """Start or resume the handler. When it has returned, the root scope's writes are the caller's to commit."""
        wake = self.wake
        if wake.is_parked:
            self._unpark()
        else:
            self.limit_time()
            # The handler inherits no context variables, because they would differ in the next execution.
            self.root.start(self.handle, contextvars.Context())
        ending = await self.root.finish(until=lambda: wake.is_parked)
        if ending is None:
            return self._parked
        while wake.writes_in_flight:
            await wake.changed.wait()
        return ending

    def limit_time(self) -> None:
        """Apply the `timeout` of the entity's type."""
        if (timeout := self.wake.type.timeout) is not None:
            limit = seconds(timeout, "timeout")
            passed = f"The handler of {self.wake.url} passed its timeout of {limit:g} seconds."
            self.wake.tasks.limit_time(limit, lambda: HandlerTimeout(passed))

    async def handle(self) -> Any:
        wake = self.wake
        wake.context = self._make_context(self.root, await self._cause())
        return plain(await wake.type.handler(wake.context), f"The response of {wake.url}")

    async def _cause(self) -> WakeCause:
        wake, item = self.wake, self.wake.item
        if item.kind == "message":
            try:
                payload = wake.type.load_payload(item.payload, item.type, wake.url)
            except InvalidValue as refusal:  # Its sender had another version of the model, or only its JSON Schema.
                raise Fatal(str(refusal)) from refusal
            return Message(payload, item.type, item.sender, id=wake.id)
        if item.kind == "spawned":
            return Spawned()
        assert item.sender is not None
        if outcome := item.outcome:
            error = None if outcome.error is None else str(outcome.error)
            return ChildFinished(item.sender, outcome.status, outcome.response, error)
        if not (item.interest and item.span):
            return TimedOut(as_source(item.sender))
        names = item.interest.names
        changes = [
            Change(names.get(e.type, e.type), e.operation, e.key, e.value, e.offset, e.entity)
            for e in await wake.host.events(item.sender, *item.span)
            if concerns(item.interest, e, wake.url)
        ]
        return Changed(as_source(item.sender), changes)

    def note(self, events: Sequence[Event]) -> None:
        """The entity's stream has grown by these events."""
        if self.wake.note(events) and self.wake.is_parked:
            self._become_ready()

    def discard(self) -> None:
        """Undo the reference cycles of a wake that is over. Collecting them would cost a sixth of its time."""
        if self._parking:
            self._parking.cancel()
        self.wake.on_change = None
        vars(self.wake).pop("context", None)

    # Parking

    def _on_change(self) -> None:
        if self.wake.is_parked:
            self._become_ready()
        elif self.wake.waits:
            self._park_after(_PARKING_DELAY)

    def _become_ready(self) -> None:
        was_ready, self.is_ready = self.is_ready, True
        if self._on_ready and not was_ready:
            self._on_ready()

    def _park_after(self, delay: float) -> None:
        if self._parking:
            self._parking.cancel()
        loop = asyncio.get_running_loop()
        self._parking = loop.call_later(delay, self._park, delay, context=contextvars.Context())

    def _park(self, delay: float) -> None:
        wake = self.wake
        if not (wake.waits and wake.tasks.is_running):
            return
        if wake.writes_in_flight or not self.root.is_blocked():
            # A task that is busy outside `ctx` does not say when it begins to wait, so check again.
            self._park_after(min(2 * delay, _LONGEST_PARKING_DELAY))
            return
        for scope in self.root.walk():
            scope.tasks.pause_time_limit()
        wake.is_parked, self._parked = True, Parked(self._conditions())
        wake.tasks.changed.notify()

    def _conditions(self) -> tuple[WaitCondition, ...]:
        wake = self.wake
        conditions = [wait.condition for wait in wake.waits]
        if len(reports := [each for each in conditions if each.child_run]) > _REPORTS_LISTED:
            # Listing them all at each parking would make a wait for n children store n² conditions.
            deadline = min((each.deadline for each in reports if each.deadline is not None), default=None)
            conditions = [each for each in conditions if not each.child_run]
            conditions.append(WaitCondition(reports_after=wake.host.view.offset, deadline=deadline))
        if (timeout := self._next_timeout()) != math.inf:
            remaining = timeout - asyncio.get_running_loop().time()
            conditions.append(WaitCondition(deadline=wake.env.clock.now() + remaining, in_memory=True))
        return tuple(conditions)

    def _next_timeout(self) -> float:
        """When a timeout that the application has put around a wait will fire, on the event loop's clock."""
        tasks = [task for scope in self.root.walk() for task in (scope.tasks.main, *scope.tasks.others) if task]
        # A task cannot enter a timeout while it stays in one wait, so the deadline found last time still holds.
        known = {wait.task: wait for wait in self.wake.waits}
        timeouts = []
        for task in tasks:
            if (wait := known.get(task)) and wait.timeout is None:
                wait.timeout = timeout_of(task)
            timeouts.append(timeout_of(task) if wait is None or wait.timeout is None else wait.timeout)
        now = asyncio.get_running_loop().time()
        return min((timeout for timeout in timeouts if timeout > now), default=math.inf)

    def _unpark(self) -> None:
        wake = self.wake
        wake.is_parked = self.is_ready = False
        for scope in self.root.walk():
            scope.tasks.restart_time_limit()
        now = wake.env.clock.now()
        for wait in wake.waits:
            if wait.deadline <= now or wait.condition.types is not None:  # A timer may be due for a `receive`.
                wait.notifier.notify()
        wake.notify()

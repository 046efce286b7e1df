"""An entity while this node holds its lease: the loop that runs its wakes, one at a time.

`Actor.poke` is called whenever something may have changed. If there is work, the actor's task carries out cancel and
kill requests, puts due timers and observed changes in the inbox, and then makes an attempt at each inbox item in turn.
If there is none, the actor tells the scheduler when it next will have some.
"""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Protocol

from entityrt.clock import Notifier
from entityrt.engine import deadlocks
from entityrt.engine.attempts import Execution, attempt
from entityrt.engine.concurrency import Load, tree_of
from entityrt.engine.entity_writer import EntityWriter
from entityrt.engine.quarantine import Quarantine
from entityrt.engine.resumes import Resumer
from entityrt.engine.services import Services
from entityrt.engine.subscriptions import Subscriptions
from entityrt.engine.work_index import WorkIndex
from entityrt.entities.model import runs
from entityrt.entities.model.arrivals import Arrivals
from entityrt.entities.model.records import ActiveWake, CancelRequest, ControlState, InboxItem, OpenRun, run_of
from entityrt.entities.model.registry import EntityType
from entityrt.entities.wake.tasks import Interrupted
from entityrt.errors import DamagedStore, RuntimeClosed, StoreError
from entityrt.log.commits import Lease, at_once
from entityrt.log.events import ERASURE, Cause, Event
from entityrt.log.store import Rest
from entityrt.log.writer import CommitResult
from entityrt.state.views import View

_KILLED = ControlState("killed").dump()
_CONTROL_TYPES = frozenset({CancelRequest.TYPE, ControlState.TYPE, ERASURE.type})
_ENDINGS_AT_ONCE = 4096
_MAX_AHEAD = 256
_MAX_TIME_AHEAD = 0.05
"""Seconds that an entity may run ahead of the disk before it checks its timers and cancel requests again."""
_DAMAGED_PAUSE = 60.0
"""Seconds for which an entity with a damaged stream is left alone."""


class ActorOwner(Protocol):
    """What an actor needs from the scheduler."""

    @property
    def stopping(self) -> bool: ...

    @property
    def quarantine(self) -> Quarantine: ...

    @property
    def load(self) -> Load: ...

    def mark_busy(self, actor: "Actor") -> None: ...

    def mark_idle(self, actor: "Actor") -> None: ...

    def preempt(self, actor: "Actor") -> bool:
        """Release the entity if it has had its share of time while others wait, and return whether it did."""

    def drop(self, actor: "Actor", reason: Exception, rest: Rest | None = None) -> None:
        """Release an entity whose state in memory can no longer be trusted. It resumes from the store."""


class Actor:
    def __init__(self, services: Services, owner: ActorOwner, type: EntityType, lease: Lease) -> None:
        self.url = lease.stream
        self.tree = tree_of(self.url)
        self.type = type
        self.lease = lease
        self.alarm: float | None = None
        """While the entity is idle, the time at which it next has work."""
        self.retrying = False
        """Whether a wake is waiting for its next attempt."""
        self.is_queued = False
        """Whether the entity is waiting for its turn or a slot, with all its commits on disk."""
        self.must_stay = False
        """Whether the entity must stay in memory while it is idle, for a retry or for an asyncio timeout."""
        self.arrivals = Arrivals()
        self.execution: Execution | None = None
        """The execution of a wake that is running, or that is parked in memory."""
        self._services = services
        self._owner = owner
        self._subscriptions = Subscriptions(self.url, services, self.poke)
        self._writer: EntityWriter | None = None
        self._index = WorkIndex(View())
        self._unindexed: list[Event] = []
        self._events_for_waits: list[Event] = []
        """Events that have not been passed to the wake's waits yet."""
        self._cancelled_runs: set[str] = set()
        self._new_waiters: list[deadlocks.Waiter] = []
        """Where to search for a deadlock: the entity, or runs of it, that have just begun to wait for other runs."""
        self._quarantined_wakes = _MAX_AHEAD if lease.orphaned else 0
        """How many wakes to run in quarantine. The last holder died, perhaps this many wakes ahead of the disk."""
        self._has_control_requests = False
        self._running = False
        self._closed = False
        self._is_starting = False
        """Whether the entity has its turn in the start queue."""
        self._has_task = False
        self._task_wakeup = Notifier()
        self._slots = owner.load.slots[type.name]
        self._loop = asyncio.get_running_loop()
        self._cached = services.views.pin(self.url)

    def poke(self) -> None:
        """Start working if there is work, or else tell the scheduler when there next will be."""
        writer = self._writer
        if self._events_for_waits and writer and not writer.ahead:  # A view that is ahead lacks others' writes.
            events, self._events_for_waits = self._events_for_waits, []
            if self.execution:
                self.execution.runner.note(events)
        if self._running or self._closed or (writer and writer.ahead):
            return  # It is poked again when the work ends, or when the commits are durable.
        if writer:
            self._update_indexes(view := writer.view)
            self.alarm = self._next_due(view)
            if self._owner.stopping or self.alarm is None or self.alarm > self._services.env.clock.now():
                if self._quarantined_wakes and not view.size(ActiveWake.TYPE):
                    self._quarantined_wakes = 0
                self._owner.mark_idle(self)
                return
        self._owner.mark_busy(self)
        if not (writer and self._owner.preempt(self)):
            self._running = self.is_queued = True
            self._owner.load.starts.enter(self.tree, self._take_turn)

    def check_timers(self) -> None:
        """Check every timer again, because the clock has been set back."""
        self._index.clock_went_back()
        self.poke()

    def is_free(self) -> bool:
        """Whether the entity is idle, and a new message would be the next thing that it handles."""
        writer = self._writer
        if not writer or writer.ahead or self._running or self._closed or self._owner.stopping:
            return False
        view = writer.view
        if InboxItem.TYPE in view.collections or runs.is_stopped(view, self.url):
            return False
        is_due = self.alarm is not None and self.alarm <= self._services.env.clock.now()
        return not is_due and not self._owner.load.is_full(self.type.name, self.tree)

    def deliver(self, id: str, item: InboxItem) -> "asyncio.Future[CommitResult]":
        """Commit a message and start its wake at once, so that both can share one fsync. It must be `is_free`."""
        assert self._writer is not None
        self._running = True
        self._owner.mark_busy(self)
        self._start()
        result = self._writer.write_first_message(item.record(id))
        self._index.add_item(id)
        return result

    def idle_report(self, *, release: bool = False) -> Rest:
        """End the actor's task, and return what to tell the store about the entity now that it is idle."""
        assert self._writer is not None
        self._task_wakeup.notify()
        view = self._writer.view
        # No source is read while a wake is under way or the entity is paused, so none can make it due.
        seen = {} if view.size(ActiveWake.TYPE) or view.size(ControlState.TYPE) else self._subscriptions.seen
        return Rest(self.lease, self.alarm, None if self.retrying else {**seen, self.url: view.offset}, release)

    def close(self) -> None:
        """Stop for good. Work that is not committed is left to the next holder."""
        self._closed = True
        self._task_wakeup.notify()
        self._subscriptions.close()
        if self._cached.listener == self._on_events:
            self._cached.listener = None
        if self._writer:
            self._writer.failed = True
        self.interrupt()

    def interrupt(self) -> None:
        """Stop the running or parked wake, if there is one. It commits nothing as it unwinds."""
        if self.execution:
            runner = self.execution.runner
            runner.wake.abort(Interrupted())
            if runner.wake.is_parked:  # No attempt is waiting for it to end.
                self.execution = None
                runner.discard()
                with suppress(RuntimeClosed):
                    self._services.start(runner.root.tasks.wait_for_clean_up)

    def stop_if_cancelled(self) -> None:
        """Stop the wake if its run has been cancelled or the actor is closed."""
        if self.execution and (self._closed or self.execution.runner.wake.run_id in self._cancelled_runs):
            self.interrupt()

    # The actor's task

    def _take_turn(self) -> None:
        self._is_starting, self.is_queued = True, False
        if self._closed:
            self._running = False
            self._end_turn()
        else:
            self._start()

    def _end_turn(self) -> None:
        if self._is_starting:
            self._is_starting = False
            self._owner.load.starts.leave()

    def _start(self) -> None:
        if self._has_task:
            self._task_wakeup.notify()
        else:
            self._has_task = True
            self._services.start(self._work)

    async def _work(self) -> None:
        # The task stays until `idle_report`, because starting one costs a third as much as a small wake.
        while self._running and not self.is_queued:
            try:
                await self._drain_inbox(self._writer or await self._load())
            except DamagedStore as error:
                await self._set_aside(error)
            except Exception as error:
                self._owner.drop(self, error)
            finally:
                self._running = False
                self._end_turn()
            self.poke()
            if (self.is_queued or not self._running) and not self._closed:
                await self._task_wakeup.wait()
        self._has_task = False

    async def _load(self) -> EntityWriter:
        cached = await self._services.views.open(self.url)
        self._index = WorkIndex(cached.view)
        self._new_waiters = deadlocks.waiters(cached.view, self.url, OpenRun.all(cached.view))
        self._writer = EntityWriter(self._services, self.lease, cached, self.poke, partial(self._owner.drop, self))
        if not self._closed:
            cached.listener = self._on_events
        return self._writer

    async def _set_aside(self, error: DamagedStore) -> None:
        """Tell the callers of a damaged entity, and release it with a later due time, so that `idle` need not wait."""
        services, rest = self._services, None
        due = services.env.clock.now() + _DAMAGED_PAUSE
        with suppress(StoreError):
            rest = Rest(self.lease, due, await services.store.heads([self.url]), release=True)
        for listener in services.damage_listeners:
            listener(self.url, DamagedStore(f"{self.url} cannot go on, and keeps its messages. {error}"))
        self._owner.drop(self, error, rest)

    async def _drain_inbox(self, writer: EntityWriter) -> None:
        """Handle inbox items until there are none, or until it is time to let the disk catch up."""
        loop = self._loop
        if not writer.ahead:
            if self._closed:
                return
            await self._between_wakes(writer)
        self._end_turn()
        started = loop.time()
        while (id := self._next_item(writer)) is not None:
            if not self._slots.try_acquire(self.tree):
                self.is_queued = not writer.ahead
                await self._slots.acquire(self.tree)
                self.is_queued = False
            try:
                if self._closed or self._owner.stopping or self._has_control_requests:
                    return
                await self._handle(writer, id)
            finally:
                self._slots.release(self.tree)
            present = writer.view.collections
            if InboxItem.TYPE not in present or ActiveWake.TYPE in present:
                return  # A wake that is under way can go on only once its journal is on disk.
            if not writer.ahead or writer.ahead >= _MAX_AHEAD or loop.time() - started > _MAX_TIME_AHEAD:
                return
            await asyncio.sleep(0)

    async def _between_wakes(self, writer: EntityWriter) -> None:
        """Carry out kill and cancel requests, and put due timers and observed changes in the inbox."""
        env = self._services.env
        self._update_indexes(writer.view)
        self._cancelled_runs.clear()
        self._has_control_requests = False
        if runs.is_dead(writer.view, self.url):
            for records in islice(runs.wind_up(writer.view, self.url, "the entity was killed"), _ENDINGS_AT_ONCE):
                writer.write_ahead(records)
            return
        for key, request in CancelRequest.all(writer.view).items():
            for records in runs.carry_out(writer.view, self.url, key, request):
                writer.write_ahead(records)
            # A deadlock search skips an entity that has a cancel request, so search again now that it is gone.
            self._new_waiters += deadlocks.waiters(writer.view, self.url, [])
        while self._new_waiters and not writer.ahead:
            self._end_turn()
            await deadlocks.end_cycles(self._services, self._new_waiters.pop())
        # A wake that is under way must find the entity's rows as it left them.
        if writer.ahead or writer.view.size(ActiveWake.TYPE) or writer.view.size(ControlState.TYPE):
            return
        await self._subscriptions.read(writer.view)
        self._update_indexes(view := writer.view)
        now = env.clock.now()
        if fired := self._index.fire_timers(view, now, env.new_id) + self._subscriptions.fire(view, now, env.new_id):
            writer.write_ahead({self.url: fired})
            for record in fired:
                if record.type == InboxItem.TYPE:
                    self._index.add_item(record.key)

    def _next_item(self, writer: EntityWriter) -> str | None:
        """The id of the inbox item to handle now: that of the wake under way if it can resume, or else the oldest."""
        view = writer.view
        if InboxItem.TYPE not in view.collections or runs.is_stopped(view, self.url):
            return None
        active = ActiveWake.get(view)
        if active is None:
            return self._index.next_item(view)
        now = self._services.env.clock.now()
        resumes = self._resumes_at(active, view, now)
        return active.wake if not writer.ahead and resumes is not None and resumes <= now else None

    async def _handle(self, writer: EntityWriter, id: str) -> None:
        view = writer.view
        item = InboxItem.get(view, id)
        if item is None:  # Only the lease's holder removes items, so the lease was lost during the wait for a slot.
            writer.fail(Interrupted("another node held it meanwhile"))
            return
        if runs.is_void(view, id, item) and not view.size(ActiveWake.TYPE):
            writer.write_ahead({self.url: runs.discard(view, id, item)})
            return
        cause, active = Cause(self.url, id), ActiveWake.get(view)
        if active.is_resuming if active else item.kind == "resume" and item.original is None:
            if not writer.ahead:  # Otherwise the log lacks some of what the entity has done.
                writer.write_ahead(await Resumer(self._services, self.type, view, cause, item).prepare(), cause)
            return
        run = partial(attempt, self._services, writer, self, cause, item)
        if self._quarantined_wakes:
            self._quarantined_wakes -= 1
            await self._owner.quarantine.attempt(writer, cause, item, run, holds=self.type.on_failure == "hold")
        else:
            await run()
        if ActiveWake.TYPE in (present := writer.view.collections) or OpenRun.TYPE in present:
            self._new_waiters += deadlocks.waiters(writer.view, self.url, [run_of(id, item)])

    # Following the entity's stream

    def _on_events(self, events: Sequence[Event]) -> None:
        if self._closed:
            return
        if not events:  # The view was loaded again, so the indexes have missed events.
            self._owner.drop(self, Interrupted())
            return
        self._unindexed += events
        for event in events:
            if event.type in _CONTROL_TYPES:
                self._on_control_event(event)
        self.arrivals.note(events)
        self.stop_if_cancelled()
        if self.execution:
            self._events_for_waits += events
        self.poke()

    def _on_control_event(self, event: Event) -> None:
        if event.op == "erase" or (event.type == ControlState.TYPE and event.data == _KILLED):
            self._owner.drop(self, Interrupted())  # The commit that wrote this event also ended the lease.
        elif event.type == ControlState.TYPE:
            self._has_control_requests = True
        elif event.data:
            self._cancelled_runs.update(
                runs.runs_to_cancel(self._cached.view, event.key, CancelRequest.load(event.data))
            )
            self._has_control_requests = True

    def _update_indexes(self, view: View) -> None:
        """Index the durable events. No commit may be ahead, because the view could then lack some of them."""
        self._index.add_events(self._unindexed)
        self._unindexed.clear()
        self._subscriptions.sync(view)

    def _next_due(self, view: View) -> float | None:
        now, present = self._services.env.clock.now(), view.collections
        active = ActiveWake.get(view)
        is_stopped = ControlState.TYPE in present
        waits = active.waits if active and not is_stopped else ()
        awaits_retry = active is not None and active.retry_at is not None and not is_stopped
        self.retrying = awaits_retry or any(wait.is_retry for wait in waits)
        self.must_stay = self.retrying or any(wait.in_memory for wait in waits)
        if CancelRequest.TYPE in present or (runs.is_dead(view, self.url) and runs.has_work(view)):
            return at_once(now)
        if self._new_waiters and not runs.is_dead(view, self.url):
            return at_once(now)
        if is_stopped:
            return None
        if active:
            return self._resumes_at(active, view, now)
        if InboxItem.TYPE in present:
            return at_once(now)
        timer, change = self._index.next_timer(view, now), self._subscriptions.next_due(view, now)
        return change if timer is None else timer if change is None else min(timer, change)

    def _resumes_at(self, active: ActiveWake, view: View, now: float) -> float | None:
        """When a wake that is under way can go on, or None if only an arrival or an operator can resume it."""
        if active.held:
            return None
        if active.retry_at is not None:
            clock_went_back = now < (active.failed_at or now)
            return now if clock_went_back else active.retry_at
        if self.execution:
            is_ready = self.execution.runner.is_ready
        else:
            # A timeout or a retry's pause is watched by the wake's own tasks, so they must be running.
            is_ready = any(
                wait.in_memory or wait.is_retry or self.arrivals.first(wait, view, {active.wake})
                for wait in active.waits
            )
        if is_ready or not active.waits:
            return at_once(now)
        deadlines = (self.arrivals.next_deadline(wait, view) for wait in active.waits)
        return min((deadline for deadline in deadlines if deadline is not None), default=None)

"""An entity while this node holds it: its view, its agenda, and a task whenever there is work."""

import asyncio
from collections.abc import Sequence
from functools import partial
from itertools import islice
from typing import Protocol

from entityrt.clock import Notifier, resolve
from entityrt.engine.agenda import Agenda
from entityrt.engine.attempts import attempt
from entityrt.engine.capacity import Load
from entityrt.engine.pens import Pen
from entityrt.engine.quarantine import Quarantine
from entityrt.engine.services import Services
from entityrt.engine.subscriptions import Subscriptions
from entityrt.entities.model import runs
from entityrt.entities.model.records import ActiveWake, CancelRequest, ControlState, InboxItem, find_arrival
from entityrt.entities.model.registry import EntityType
from entityrt.entities.wake.wakes import Interrupted, Wake
from entityrt.errors import DamagedStore
from entityrt.log.commits import Lease, at_once
from entityrt.log.events import ERASURE, Cause, Event
from entityrt.log.store import Rest
from entityrt.log.writer import Verdict
from entityrt.state.views import View

_KILLED = ControlState("killed").dump()
_ORDERS = frozenset({CancelRequest.TYPE, ControlState.TYPE, ERASURE.type})
_ENDINGS_AT_ONCE = 4096
_MAX_AHEAD = 256
_LONGEST_SPRINT = 0.05
"""Seconds that an entity may run ahead of the disk before it looks at its timers and signals again."""


class Keeper(Protocol):
    """The scheduler, as an actor sees it."""

    @property
    def stopping(self) -> bool: ...

    @property
    def quarantine(self) -> Quarantine: ...

    @property
    def load(self) -> Load: ...

    def busy(self, actor: "Actor") -> None: ...

    def idle(self, actor: "Actor") -> None: ...

    def gives_way(self, actor: "Actor") -> bool:
        """Take the entity back, if it has had a fair share and others are waiting to be claimed."""

    def drop(self, actor: "Actor", reason: Exception, rest: Rest | None = None) -> None: ...


class Actor:
    def __init__(self, services: Services, keeper: Keeper, type: EntityType, lease: Lease) -> None:
        self.url = lease.stream
        self.type = type
        self.lease = lease
        self.alarm: float | None = None
        """While idle: when it next has work."""
        self.retrying = False
        self.is_queued = False
        """Whether it is waiting for a slot, with all that it has done on disk."""
        self._services = services
        self._keeper = keeper
        self._subscriptions = Subscriptions(self.url, services.store, services.tails, self.poke)
        self._pen: Pen | None = None
        self._agenda = Agenda(View())
        self._unnoted: list[Event] = []
        self._wake: Wake | None = None
        self._cancelled: set[str] = set()
        self._suspect_wakes = _MAX_AHEAD if lease.orphaned else 0
        """The dead holder may have been this many wakes ahead of the disk, and any of them may have killed it."""
        self._has_orders = False
        self._running = False
        self._closed = False
        self._has_task = False
        self._bell = Notifier()
        self._slots = keeper.load.slots[type.name]
        self._loop = asyncio.get_running_loop()
        self._mirror = services.mirrors.pin(self.url)

    def poke(self) -> None:
        """Start on whatever there is to do, or else tell the keeper when there next will be something."""
        pen = self._pen
        if self._running or self._closed or (pen and pen.ahead):
            return  # It is poked again when that ends.
        if pen:
            self._catch_up(view := pen.view)
            self.alarm = self._next_due(view)
            if self._keeper.stopping or self.alarm is None or self.alarm > self._services.env.clock.now():
                if self._suspect_wakes and not view.size(ActiveWake.TYPE):
                    self._suspect_wakes = 0
                self._keeper.idle(self)
                return
        self._start()

    def is_free(self) -> bool:
        """Whether it is idle, and a mail would be the next thing that it takes."""
        pen = self._pen
        if not pen or pen.ahead or self._running or self._closed or self._keeper.stopping:
            return False
        view = pen.view
        if InboxItem.TYPE in view.collections or runs.is_stopped(view, self.url):
            return False
        is_due = self.alarm is not None and self.alarm <= self._services.env.clock.now()
        return not is_due and not self._keeper.load.is_full(self.type.name)

    def offer(self, id: str, mail: InboxItem) -> "asyncio.Future[Verdict]":
        """If `is_free`: commit a mail and start its wake at once, so that both can share one fsync."""
        assert self._pen is not None
        verdict: asyncio.Future[Verdict] = self._loop.create_future()
        self._start()
        self._pen.write_first(mail.record(id), partial(resolve, verdict))
        self._agenda.add(id)
        return verdict

    def rest(self, *, release: bool = False) -> Rest:
        """What the store should know of this entity while it is idle."""
        assert self._pen is not None
        self._bell.notify()
        view = self._pen.view
        # It looks at no source while a wake is under way, or while it is paused.
        seen = {} if view.size(ActiveWake.TYPE) or view.size(ControlState.TYPE) else self._subscriptions.seen
        return Rest(self.lease, self.alarm, None if self.retrying else {**seen, self.url: view.offset}, release)

    def close(self) -> None:
        """Stop for good. What is not committed is left to the next holder."""
        self._closed = True
        self._bell.notify()
        self._subscriptions.close()
        if self._mirror.listener == self._hear:
            self._mirror.listener = None
        if self._pen:
            self._pen.broken = True
        self.interrupt()

    def interrupt(self) -> None:
        """Stop the running wake, if there is one, so that it commits nothing as it unwinds."""
        if self._wake:
            self._wake.abort(Interrupted())

    def _start(self) -> None:
        self._running = True
        self._keeper.busy(self)
        if self._has_task:
            self._bell.notify()
        else:
            self._has_task = True
            self._services.start(self._work)

    async def _work(self) -> None:
        """It stays until the entity rests, because starting a task costs a third as much as a small wake."""
        while self._running:
            try:
                await self._drain(self._pen or await self._load())
            except DamagedStore as error:
                store, now = self._services.store, self._services.env.clock.now()
                self._keeper.drop(self, error, await self._services.damage.shelve(store, self.lease, error, now))
            except Exception as error:
                self._keeper.drop(self, error)
            finally:
                self._running = False
            self.poke()
            if not self._running and not self._closed:
                await self._bell.wait()
        self._has_task = False

    async def _load(self) -> Pen:
        mirror = await self._services.mirrors.open(self.url)
        self._agenda = Agenda(mirror.view)
        self._pen = Pen(self._services, self.lease, mirror, self.poke, lambda why: self._keeper.drop(self, why))
        if not self._closed:
            mirror.listener = self._hear
        return self._pen

    def _hear(self, events: Sequence[Event]) -> None:
        if self._closed:
            return
        if not events:
            self._keeper.drop(self, Interrupted())
            return
        self._unnoted += events
        for event in events:
            if event.type in _ORDERS:
                self._note_order(event)
        if self._wake:
            self._running_wake(self._wake)
            self._wake.bell.notify()
        self.poke()

    def _note_order(self, event: Event) -> None:
        if _seizes(event):
            self._keeper.drop(self, Interrupted())
        elif event.type == ControlState.TYPE:
            self._has_orders = True
        elif event.data:
            self._cancelled.add(CancelRequest.load(event.data).run)
            self._has_orders = True

    def _running_wake(self, wake: Wake) -> None:
        self._wake = wake
        if self._closed or wake.run_id in self._cancelled:
            wake.abort(Interrupted())

    def _catch_up(self, view: View) -> None:
        """Index what has become durable. Only with nothing ahead does the view include all of that."""
        self._agenda.note(self._unnoted)
        self._unnoted.clear()
        self._subscriptions.follow(view)

    def _next_due(self, view: View) -> float | None:
        now, present = self._services.env.clock.now(), view.collections
        progress = ActiveWake.get(view)
        is_stopped = ControlState.TYPE in present
        self.retrying = progress is not None and progress.retry_at is not None and not is_stopped
        if CancelRequest.TYPE in present or (runs.is_dead(view, self.url) and runs.has_work(view)):
            return at_once(now)
        if is_stopped:
            return None
        if progress:
            return _resumes_at(progress, view, now)
        if InboxItem.TYPE in present:
            return at_once(now)
        timer, change = self._agenda.next_timer(view), self._subscriptions.next_due(view, now)
        return change if timer is None else timer if change is None else min(timer, change)

    async def _drain(self, pen: Pen) -> None:
        """Take mail until there is none, or until it is time to let the disk catch up."""
        loop = self._loop
        if not pen.ahead:
            if self._closed or self._keeper.gives_way(self):
                return
            await self._attend(pen)
        started = loop.time()
        while (id := self._next_mail(pen)) is not None:
            if not self._slots.take_if_free():
                self.is_queued = not pen.ahead
                await self._slots.take()
                self.is_queued = False
            try:
                if self._closed or self._keeper.stopping or self._has_orders:
                    return
                await self._take(pen, id)
            finally:
                self._slots.give_back()
            waiting = pen.view.collections
            if InboxItem.TYPE not in waiting or ActiveWake.TYPE in waiting:
                return  # A wake's journal must be on disk before it can go on.
            if not pen.ahead or pen.ahead >= _MAX_AHEAD or loop.time() - started > _LONGEST_SPRINT:
                return
            await asyncio.sleep(0)

    async def _attend(self, pen: Pen) -> None:
        """Between wakes: obey signals, and put due timers and changes in the inbox."""
        env = self._services.env
        self._catch_up(pen.view)
        self._cancelled.clear()
        self._has_orders = False
        if runs.is_dead(pen.view, self.url):
            for records in islice(runs.wind_up(pen.view, self.url, "the entity was killed"), _ENDINGS_AT_ONCE):
                pen.write_ahead(records)
            return
        for key, signal in CancelRequest.all(pen.view).items():
            records = runs.cancel(pen.view, self.url, signal.run, signal.reason)
            records.setdefault(self.url, []).append(CancelRequest.removal(key))
            pen.write_ahead(records)
        # A wake that is under way must find the entity's rows as it left them.
        if pen.ahead or pen.view.size(ActiveWake.TYPE) or pen.view.size(ControlState.TYPE):
            return
        await self._subscriptions.read(pen.view)
        self._catch_up(view := pen.view)
        now = env.clock.now()
        if raised := self._agenda.fire(view, now, env.new_id) + self._subscriptions.fire(view, now, env.new_id):
            pen.write_ahead({self.url: raised})
            for record in raised:
                if record.type == InboxItem.TYPE:
                    self._agenda.add(record.key)

    def _next_mail(self, pen: Pen) -> str | None:
        view = pen.view
        if InboxItem.TYPE not in view.collections or runs.is_stopped(view, self.url):
            return None
        progress = ActiveWake.get(view)
        if progress is None:
            return self._agenda.next_mail(view)
        now = self._services.env.clock.now()
        resumes = _resumes_at(progress, view, now)
        return progress.wake if not pen.ahead and resumes is not None and resumes <= now else None

    async def _take(self, pen: Pen, id: str) -> None:
        view = pen.view
        mail = InboxItem.get(view, id)
        if mail is None:  # Only a holder takes mail, so the lease was lost while it waited for a slot.
            pen.snap(Interrupted("another node held it meanwhile"))
            return
        if runs.is_void(view, id, mail) and not view.size(ActiveWake.TYPE):
            pen.write_ahead({self.url: runs.discard(view, id, mail)})
            return
        cause = Cause(self.url, id)
        run = partial(attempt, self._services, pen, self.type, cause, mail, self._running_wake)
        try:
            if self._suspect_wakes:
                self._suspect_wakes -= 1
                await self._keeper.quarantine.attempt(pen, cause, mail, run)
            else:
                await run()
        finally:
            self._wake = None


def _seizes(event: Event) -> bool:
    """Whether the commit that wrote an event also took the lease away."""
    return event.op == "erase" or (event.type == ControlState.TYPE and event.data == _KILLED)


def _resumes_at(progress: ActiveWake, view: View, now: float) -> float | None:
    if progress.retry_at is not None:
        return progress.retry_at if now >= (progress.failed_at or now) else now  # Else the clock was set back.
    if not progress.waits or any(find_arrival(wait, view) for wait in progress.waits):
        return at_once(now)
    return min((wait.deadline for wait in progress.waits if wait.deadline is not None), default=None)

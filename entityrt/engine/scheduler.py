"""Decides which entities this node holds: it claims those that are due, and releases those that stay idle.

The store keeps a `due` time and a lease for each entity. A lease arrives in one of two ways: with a commit made here
that gives the entity work, or from a claim, which takes entities that are due and free. Each lease gets an `Actor`.
When the actor has been idle for a moment, the scheduler reports its next due time to the store. After `idle_timeout`
it releases the lease.
"""

import asyncio
import math
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping, Sequence

from entityrt.clock import Notifier
from entityrt.engine.actor import Actor
from entityrt.engine.concurrency import CLAIM_SPACING, Capacity, ClaimOrder, Load, tree_of
from entityrt.engine.quarantine import Quarantine
from entityrt.engine.services import Services
from entityrt.entities.model.registry import EntityType
from entityrt.entities.model.urls import type_of
from entityrt.entities.wake.tasks import Interrupted
from entityrt.errors import StoreError
from entityrt.log.commits import Append, Commit, Committed, Lease, at_once
from entityrt.log.store import CLOCK_TOLERANCE, Rest
from entityrt.logs import warn

_REPORT_IDLE_AFTER = 0.1
"""Seconds that an entity is idle before the store is told, so that a busy entity never pays for that write."""
_TIME_SLICE = 1.0
"""Seconds that an entity may stay busy while others wait to be claimed."""
_PAUSE_AFTER_ERROR = 0.5
_TICK = 1.0
_NOTE_TIME_EVERY = 60.0

CatchUp = Callable[[None], Awaitable[None]]


class Scheduler:
    services: Services
    """Assigned after construction, because the services in turn need the scheduler."""

    def __init__(self, types: Mapping[str, EntityType], capacity: Capacity) -> None:
        self.node: int | None = None
        self.stopping = False
        self.went_quiet = Notifier()
        """Notified when the last busy entity goes idle."""
        self.quarantine = Quarantine()
        self.load = Load(types, capacity.concurrency)
        self._claim_order = ClaimOrder()
        self._types = types
        self._capacity = capacity
        self._actors: dict[str, Actor] = {}
        # These three give the time on the event loop's clock since which an actor has been busy or idle.
        self._busy: dict[Actor, float] = {}
        self._idle: dict[Actor, float] = {}
        self._idle_unreported: dict[Actor, float] = {}
        self._releases: list[tuple[float, Rest]] = []
        """Leases to give back, each with the earliest time at which to do so."""
        self._alarm = math.inf
        self._claim_at = self._last_time = self._noted_time = -math.inf
        self._needs_resync = False
        self._reporting = asyncio.Lock()
        self._wakeup = Notifier()
        self._was_woken = False
        self._time = asyncio.get_running_loop().time

    @property
    def is_busy(self) -> bool:
        return bool(self._busy)

    @property
    def is_retrying(self) -> bool:
        return any(actor.retrying for actor in self._idle)

    @property
    def next_alarm(self) -> float | None:
        """The next time at which an idle entity held here has work, a retry included."""
        return min((actor.alarm for actor in self._idle if actor.alarm is not None), default=None)

    @property
    def held(self) -> list[str]:
        return list(self._actors)

    def actor(self, url: str) -> Actor | None:
        return self._actors.get(url)

    def request_claim(self, at: float = -math.inf) -> None:
        """Make the scheduler ask the store for due entities at this time, or sooner."""
        if at < self._claim_at:
            self._claim_at = at
            self._wake_task()

    def _wake_task(self) -> None:
        self._was_woken = True
        self._wakeup.notify()

    # What actors call

    def mark_busy(self, actor: Actor) -> None:
        if actor not in self._busy:
            # An idle entity that gets work while the node is full is preempted at once, for another node to take.
            is_surplus = self._idle.pop(actor, None) is not None and self.load.is_full(actor.type.name, actor.tree)
            self._idle_unreported.pop(actor, None)
            self._busy[actor] = -math.inf if is_surplus else self._time()
            self.load.count_busy(actor.type.name, actor.tree, 1)

    def mark_idle(self, actor: Actor) -> None:
        self._unmark(actor)
        self._idle[actor] = self._idle_unreported[actor] = self._time()
        if actor.alarm is not None and actor.alarm < self._alarm:
            self._alarm = actor.alarm
            self._wake_task()
        elif len(self._idle) > self._capacity.max_idle:
            self._wake_task()

    def preempt(self, actor: Actor) -> bool:
        if not self.load.is_contended(actor.type.name) or self._time() - self._busy[actor] < _TIME_SLICE:
            return False
        self._release(actor, actor.idle_report(release=True)._replace(due=at_once(self.services.env.clock.now())))
        return True

    def drop(self, actor: Actor, reason: Exception, rest: Rest | None = None) -> None:
        if self._actors.get(actor.url) is actor:
            if not self.stopping and (reason.args or not isinstance(reason, Interrupted)):
                warn("entity will be reloaded", entity=actor.url, reason=f"{type(reason).__name__}: {reason}")
            pause = 0.0 if isinstance(reason, Interrupted) else _PAUSE_AFTER_ERROR
            self._release(actor, rest or _release_only(actor.lease), pause)

    def interrupt_all(self) -> None:
        for actor in list(self._actors.values()):
            actor.interrupt()

    def _release(self, actor: Actor, rest: Rest, pause: float = 0.0) -> None:
        del self._actors[actor.url]
        self._unmark(actor)
        actor.close()
        self._releases.append((self._time() + pause, rest))
        self._wake_task()

    def _unmark(self, actor: Actor) -> None:
        self._idle.pop(actor, None)
        self._idle_unreported.pop(actor, None)
        if self._busy.pop(actor, None) is not None:
            name = actor.type.name
            self.load.count_busy(name, actor.tree, -1)
            if self.load.wants_more(name):
                self.request_claim()
            if not self._busy:
                self.went_quiet.notify()

    # What the committer calls

    def request_leases(self, commits: Sequence[Commit]) -> None:
        if self.stopping:
            return
        taken: Counter[str] = Counter()
        left: dict[tuple[str, str], list[Append]] = {}
        for commit in commits:
            for url, append in commit.appends.items():
                if append.due is None or append.due > commit.time or url in self._actors:
                    continue
                kind, tree = key = append.kind or "", tree_of(url)
                if kind in self._types and not left.get(key):
                    append.claim = taken[kind] < self.load.quota_in_commit(kind, tree, is_first=key not in left)
                    taken[kind] += append.claim
                unclaimed = left.setdefault(key, [])
                if not append.claim and commit.cause and tree != url:
                    unclaimed.append(append)
        for key, appends in left.items():
            if appends:
                self._claim_order.spread(key, appends, self._time())

    def on_commit(self, commit: Commit, result: Committed) -> None:
        for lease in result.leases:
            self._start_actor(lease)
        if result.woke_watchers:
            self.request_claim()
        for url, append in commit.appends.items():
            if append.due is not None and append.due < self._claim_at and url not in self._actors:
                self.request_claim(append.due)

    def request_resync(self) -> None:
        self._needs_resync = True
        self._wake_task()

    def _start_actor(self, lease: Lease) -> None:
        if old := self._actors.get(lease.stream):
            if old.lease.token > lease.token:
                return
            self.drop(old, Interrupted("another node held it meanwhile"))
        if not self.stopping:
            actor = self._actors[lease.stream] = Actor(self.services, self, self._types[type_of(lease.stream)], lease)
            actor.poke()

    # The scheduler's task

    async def run(self, catch_up: CatchUp) -> None:
        clock = self.services.env.clock
        while True:
            self._was_woken = False
            try:
                if self._needs_resync:
                    await self._resync(catch_up)
                await self.follow_clock()
                self._poke_due(clock.now())
                self._evict()
                await self.report_idle(self._time() - _REPORT_IDLE_AFTER)
                if self._claim_at <= clock.now() and not self.stopping:
                    await self._claim(clock.now())
            except StoreError as error:
                warn("the store failed, will retry", error=str(error))
                self._needs_resync = True
                await asyncio.sleep(_PAUSE_AFTER_ERROR)
            if not self._was_woken:
                will_report = self._busy or self._idle_unreported or self._releases
                until = math.inf if self.stopping else min(self._alarm, self._claim_at)
                await clock.wait(self._wakeup, until, _REPORT_IDLE_AFTER if will_report else _TICK)

    async def follow_clock(self) -> None:
        """If the clock was set back, have the entities check their timers: those held here, and those in the store."""
        now = self.services.env.clock.now()
        last, self._last_time = self._last_time, now
        if now < last and not self.stopping:
            for actor in [actor for actor in self._idle if actor.alarm is not None]:
                actor.check_timers()
        if now < last - CLOCK_TOLERANCE or abs(now - self._noted_time) > _NOTE_TIME_EVERY:
            self._noted_time = -math.inf
            await self.services.store.note_time(now)
            self._noted_time = now
            self.request_claim()

    def _poke_due(self, now: float) -> None:
        if self._alarm <= now and not self.stopping:
            due = [actor for actor in self._idle if actor.alarm is not None and actor.alarm <= now]
            for actor in due:
                actor.poke()
            alarm = self.next_alarm
            self._alarm = math.inf if alarm is None else alarm

    def _evict(self) -> None:
        cutoff, excess = self._time() - self._capacity.idle_timeout, len(self._idle) - self._capacity.max_idle
        self.services.views.forget_unused(cutoff)
        if self.stopping and self._busy:  # The last wakes may take long, and the other entities need not wait for them.
            for actor in [*self._idle, *(actor for actor in self._busy if actor.is_queued)]:
                self._release(actor, self._final_report(actor))
        evicted: list[Actor] = []
        for actor, since in self._idle.items():
            if since > cutoff and len(evicted) >= excess:
                break
            if not actor.must_stay:
                evicted.append(actor)
        for actor in evicted:
            self._release(actor, actor.idle_report(release=True))

    async def report_idle(self, idle_since: float = math.inf) -> None:
        """Tell the store when the entities that have gone idle next have work, and which leases are released."""
        async with self._reporting:  # Two reports about one entity must not arrive out of order.
            actors = [actor for actor, since in self._idle_unreported.items() if since <= idle_since]
            now = self._time()
            releases = [rest for at, rest in self._releases if at <= now]
            if not actors and not releases:
                return
            self._releases = [release for release in self._releases if release[0] > now]
            for actor in actors:
                del self._idle_unreported[actor]
            try:
                await self.services.store.rest([*(actor.idle_report() for actor in actors), *releases])
            except BaseException:  # This includes cancellation, when a caller of `Runtime.idle` gives up.
                self.request_resync()
                raise
            finally:
                if releases:
                    self.request_claim()

    async def release_all(self) -> None:
        """Release every lease, so that the next holders know that this process did not crash."""
        if rests := [*map(self._final_report, self._actors.values()), *(rest for _, rest in self._releases)]:
            await self.services.store.rest(rests)

    def _final_report(self, actor: Actor) -> Rest:
        return actor.idle_report(release=True) if actor in self._idle else _release_only(actor.lease)

    async def _claim(self, now: float) -> None:
        assert self.node is not None
        self._claim_at = math.inf
        quotas = {name: room for name in self._types if (room := self.load.quota(name)) > 0}
        self.load.backlogged = self._types.keys() - quotas.keys()
        claimed = await self.services.store.claim(self.node, quotas, now)
        taken = Counter(type_of(lease.stream) for lease in claimed.leases)
        self.load.backlogged.update(name for name, quota in quotas.items() if taken[name] == quota)
        self._claim_order.reset(self._types.keys() - self.load.backlogged)
        for lease in claimed.leases:
            self._start_actor(lease)
        if claimed.next_due is not None:
            self.request_claim(claimed.next_due)
        full = (name for name in self._types if name not in quotas)
        if spare := {name: room for name in full if (room := self.load.quota_for_other_trees(name)) > 0}:
            # Only the first of a tree's entities is due this early.
            for lease in (await self.services.store.claim(self.node, spare, at_once(now) + CLAIM_SPACING / 2)).leases:
                self._start_actor(lease)

    async def _resync(self, catch_up: CatchUp) -> None:
        """After a write that may or may not have landed, read the views and the leases from the store again."""
        assert self.node is not None
        self._needs_resync = False
        await catch_up(None)
        actors = list(self._actors.values())
        ours = await self.services.store.held(self.node)
        held = {lease[:2] for lease in ours}
        for lost in (actor for actor in actors if actor.lease[:2] not in held):
            self.drop(lost, Interrupted("this process missed its heartbeats and lost the lease"))
        pending = {rest.lease[:2] for _, rest in self._releases}
        for lease in ours:
            actor = self._actors.get(lease.stream)
            if (actor is None or actor.lease.token < lease.token) and lease[:2] not in pending:
                self._releases.append((0.0, _release_only(lease)))
        self._idle_unreported.update(self._idle)
        self.request_claim()


def _release_only(lease: Lease) -> Rest:
    """A report that releases a lease and leaves the entity's due time as it is."""
    return Rest(lease, None, None, release=True)

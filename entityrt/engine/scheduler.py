"""Which entities this node holds: claiming those that are due, and letting go of those that are not."""

import asyncio
import math
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping, Sequence

from entityrt.clock import Notifier
from entityrt.engine.actors import Actor
from entityrt.engine.capacity import Capacity, Load
from entityrt.engine.quarantine import Quarantine
from entityrt.engine.services import Services
from entityrt.entities.model.registry import EntityType
from entityrt.entities.model.urls import type_of
from entityrt.entities.wake.wakes import Interrupted
from entityrt.errors import StoreError
from entityrt.log.commits import Commit, Committed, Lease, at_once
from entityrt.log.store import Rest
from entityrt.logs import warn

_REST_AFTER = 0.1
"""An entity's `due` is left low this long after its work, so that a busy one never pays to raise it."""
_FAIR_SHARE = 1.0
_AFTER_TROUBLE = 0.5
_TICK = 1.0

Resync = Callable[[None], Awaitable[None]]


class Scheduler:
    services: Services
    """Set once they exist, because they in turn need the scheduler."""

    def __init__(self, types: Mapping[str, EntityType], capacity: Capacity) -> None:
        self.node: int | None = None
        self.stopping = False
        self.calmed = Notifier()
        """Rings when the last busy entity goes idle."""
        self.quarantine = Quarantine()
        self.load = Load(types, capacity.concurrency)
        self._types = types
        self._capacity = capacity
        self._actors: dict[str, Actor] = {}
        self._busy: dict[Actor, float] = {}
        self._idle: dict[Actor, float] = {}
        self._unrested: dict[Actor, float] = {}
        self._releases: list[tuple[float, Rest]] = []
        self._alarm = math.inf
        self._next_free = self._last_time = -math.inf
        self._doubtful = False
        self._resting = asyncio.Lock()
        self._bell = Notifier()
        self._stirred = False
        self._time = asyncio.get_running_loop().time

    @property
    def is_busy(self) -> bool:
        return bool(self._busy)

    @property
    def is_retrying(self) -> bool:
        return any(actor.retrying for actor in self._idle)

    @property
    def next_alarm(self) -> float | None:
        """The next time at which an entity held here has work, a retry included."""
        return min((actor.alarm for actor in self._idle if actor.alarm is not None), default=None)

    @property
    def held(self) -> list[str]:
        return list(self._actors)

    def actor(self, url: str) -> Actor | None:
        return self._actors.get(url)

    def look(self, at: float = -math.inf) -> None:
        """An entity that nobody holds may be due by this time."""
        if at < self._next_free:
            self._next_free = at
            self._stir()

    def _stir(self) -> None:
        self._stirred = True
        self._bell.notify()

    # What actors call

    def busy(self, actor: Actor) -> None:
        if actor not in self._busy:
            is_surplus = self._idle.pop(actor, None) is not None and self.load.is_full(actor.type.name)
            self._unrested.pop(actor, None)
            self._busy[actor] = -math.inf if is_surplus else self._time()
            self.load.busy[actor.type.name] += 1

    def idle(self, actor: Actor) -> None:
        self._unlist(actor)
        self._idle[actor] = self._unrested[actor] = self._time()
        if actor.alarm is not None and actor.alarm < self._alarm:
            self._alarm = actor.alarm
            self._stir()
        elif len(self._idle) > self._capacity.max_idle:
            self._stir()

    def gives_way(self, actor: Actor) -> bool:
        if not self.load.is_contended(actor.type.name) or self._time() - self._busy[actor] < _FAIR_SHARE:
            return False
        self._let_go(actor, actor.rest(release=True)._replace(due=at_once(self.services.env.clock.now())))
        return True

    def drop(self, actor: Actor, reason: Exception, rest: Rest | None = None) -> None:
        """Give up an entity that can no longer be trusted. It resumes from the store."""
        if self._actors.get(actor.url) is actor:
            if not self.stopping and (reason.args or not isinstance(reason, Interrupted)):
                warn("entity will be reloaded", entity=actor.url, reason=f"{type(reason).__name__}: {reason}")
            pause = 0.0 if isinstance(reason, Interrupted) else _AFTER_TROUBLE
            self._let_go(actor, rest or Rest(actor.lease, None, None, release=True), pause)

    def drop_all(self, reason: Exception) -> None:
        for actor in list(self._actors.values()):
            self.drop(actor, reason)

    def interrupt(self) -> None:
        for actor in self._busy:
            actor.interrupt()

    def _let_go(self, actor: Actor, rest: Rest, pause: float = 0.0) -> None:
        del self._actors[actor.url]
        self._unlist(actor)
        actor.close()
        self._releases.append((self._time() + pause, rest))
        self._stir()

    def _unlist(self, actor: Actor) -> None:
        self._idle.pop(actor, None)
        self._unrested.pop(actor, None)
        if self._busy.pop(actor, None) is not None:
            name = actor.type.name
            self.load.busy[name] -= 1
            if self.load.wants_more(name):
                self.look()
            if not self._busy:
                self.calmed.notify()

    # What the ledger calls

    def bid(self, commits: Sequence[Commit]) -> None:
        if self.stopping:
            return
        room: dict[str, int] = {}
        for commit in commits:
            for url, append in commit.appends.items():
                if append.due is None or url in self._actors:
                    continue
                kind = append.kind or ""
                if append.due <= commit.time and kind in self._types and kind not in self.load.crowded:
                    room[kind] = room.get(kind, self.load.quota(kind)) - 1
                    append.claim = room[kind] >= 0

    def committed(self, commit: Commit, verdict: Committed) -> None:
        for lease in verdict.leases:
            self._admit(lease)
        if verdict.woke_watchers:
            self.look()
        for url, append in commit.appends.items():
            if append.due is not None and url not in self._actors:
                self.look(append.due)

    def doubt(self) -> None:
        self._doubtful = True
        self._stir()

    def _admit(self, lease: Lease) -> None:
        if old := self._actors.get(lease.stream):
            if old.lease.token > lease.token:
                return
            self.drop(old, Interrupted("another node held it meanwhile"))
        if not self.stopping:
            actor = self._actors[lease.stream] = Actor(self.services, self, self._types[type_of(lease.stream)], lease)
            actor.poke()

    # Its own task

    async def run(self, resync: Resync) -> None:
        clock = self.services.env.clock
        while True:
            self._stirred = False
            try:
                if self._doubtful:
                    await self._recover(resync)
                self._sound_alarms(clock.now())
                self._evict()
                await self.rest(self._time() - _REST_AFTER)
                if self._next_free <= clock.now() and not self.stopping:
                    await self._claim(clock.now())
            except StoreError as error:
                warn("the store failed, will retry", error=str(error))
                self._doubtful = True
                await asyncio.sleep(_AFTER_TROUBLE)
            if not self._stirred:
                has_chores = self._busy or self._unrested or self._releases
                until = math.inf if self.stopping else min(self._alarm, self._next_free)
                await clock.wait(self._bell, until, _REST_AFTER if has_chores else _TICK)

    def _sound_alarms(self, now: float) -> None:
        went_back, self._last_time = now < self._last_time, now
        if (self._alarm <= now or went_back) and not self.stopping:
            for actor in [actor for actor in self._idle if actor.alarm is not None]:
                if went_back or (actor.alarm or 0) <= now:
                    actor.poke()
            alarm = self.next_alarm
            self._alarm = math.inf if alarm is None else alarm

    def _evict(self) -> None:
        cutoff, excess = self._time() - self._capacity.idle_timeout, len(self._idle) - self._capacity.max_idle
        self.services.mirrors.forget_unused(cutoff)
        if self.stopping and self._busy:  # The last wakes may take long, and the rest need not wait for them.
            for actor in [*self._idle, *(actor for actor in self._busy if actor.is_queued)]:
                self._let_go(actor, self._parting(actor))
        evicted: list[Actor] = []
        for actor, since in self._idle.items():
            if since > cutoff and len(evicted) >= excess:
                break
            if not actor.retrying:
                evicted.append(actor)
        for actor in evicted:
            self._let_go(actor, actor.rest(release=True))

    async def rest(self, idle_since: float = math.inf) -> None:
        """Tell the store when entities that have gone idle next need work, and which are released."""
        async with self._resting:  # Two words about one entity must not arrive out of order.
            actors = [actor for actor, since in self._unrested.items() if since <= idle_since]
            now = self._time()
            releases = [rest for at, rest in self._releases if at <= now]
            if not actors and not releases:
                return
            self._releases = [release for release in self._releases if release[0] > now]
            for actor in actors:
                del self._unrested[actor]
            try:
                await self.services.store.rest([*(actor.rest() for actor in actors), *releases])
            except BaseException:  # Cancelled too, if whoever waits for `idle` gives up.
                self.doubt()
                raise
            finally:
                if releases:
                    self.look()

    async def release_all(self) -> None:
        """Let go of everything, so that the next holders know that this process did not die."""
        if rests := [*map(self._parting, self._actors.values()), *(rest for _, rest in self._releases)]:
            await self.services.store.rest(rests)

    def _parting(self, actor: Actor) -> Rest:
        return actor.rest(release=True) if actor in self._idle else Rest(actor.lease, None, None, release=True)

    async def _claim(self, now: float) -> None:
        assert self.node is not None
        self._next_free = math.inf
        quotas = {name: room for name in self._types if (room := self.load.quota(name)) > 0}
        self.load.crowded = self._types.keys() - quotas.keys()
        claimed = await self.services.store.claim(self.node, quotas, now)
        taken = Counter(type_of(lease.stream) for lease in claimed.leases)
        self.load.crowded.update(name for name, quota in quotas.items() if taken[name] == quota)
        for lease in claimed.leases:
            self._admit(lease)
        if claimed.next_due is not None:
            self.look(claimed.next_due)

    async def _recover(self, resync: Resync) -> None:
        """After a write whose outcome is unknown, take the store's word for everything."""
        assert self.node is not None
        self._doubtful = False
        await resync(None)
        ours = await self.services.store.held(self.node)
        pending = {rest.lease[:2] for _, rest in self._releases}
        for lease in ours:
            actor = self._actors.get(lease.stream)
            if (actor is None or actor.lease.token < lease.token) and lease[:2] not in pending:
                self._releases.append((0.0, Rest(lease, None, None, release=True)))
        self._unrested.update(self._idle)
        self.look()

"""One node: its parts wired together, started and stopped."""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from contextvars import Context
from dataclasses import dataclass
from random import Random
from typing import Any

import anyio
from anyio.abc import TaskGroup

from entityrt.clock import Clock
from entityrt.engine.callers import Callers
from entityrt.engine.capacity import Capacity
from entityrt.engine.ledger import Draft, Ledger
from entityrt.engine.lifecycle import Lifecycle
from entityrt.engine.membership import Membership
from entityrt.engine.meter import Meter
from entityrt.engine.mirrors import Mirror, Mirrors
from entityrt.engine.reservations import Reservations
from entityrt.engine.scheduler import Scheduler
from entityrt.engine.services import Services
from entityrt.engine.stalls import watch_for_stalls
from entityrt.engine.turns import Turns
from entityrt.entities.model.catalog import CATALOG, Catalog
from entityrt.entities.model.registry import Registry
from entityrt.entities.wake.host import Environment
from entityrt.errors import RuntimeClosed, StoreError
from entityrt.log.commits import Append, Commit
from entityrt.log.events import Event
from entityrt.log.store import Store
from entityrt.log.tails import Tails
from entityrt.log.writer import Writer

_IDLE_POLL = 0.01
_RECONNECT = 0.5


@dataclass(frozen=True, slots=True)
class Options:
    clock: Clock
    random: Random
    settings: Mapping[str, Any]
    capacity: Capacity
    lease: float
    work: bool


class _Tasks:
    """A task group that can be handed out before it is entered."""

    def __init__(self) -> None:
        self._group: TaskGroup | None = None

    @asynccontextmanager
    async def open(self) -> AsyncIterator[TaskGroup]:
        try:
            async with anyio.create_task_group() as self._group:
                yield self._group
        finally:
            self._group = None

    def start(self, task: Callable[[], Coroutine[Any, Any, None]]) -> None:
        if self._group is None:
            raise RuntimeClosed("The runtime has stopped.")
        # In a clean context: a wake must not see the variables of whoever happened to set it off.
        Context().run(self._group.start_soon, task)


class Engine:
    def __init__(self, store: Store, registry: Registry, options: Options) -> None:
        self._plumbing = _Tasks()
        self._work = _Tasks()
        self._catalog = Mirror(CATALOG)
        catalog = Catalog(registry, lambda: self._catalog.view)
        self._types = catalog.local if options.work else {}
        self.scheduler = Scheduler(self._types, options.capacity)
        env, meter = Environment(catalog, options.clock, options.random, options.settings), Meter()
        mirrors = Mirrors(store, self._plumbing.start)
        writer = Writer(Ledger(store, mirrors, self.scheduler, meter.commits, self._announce))
        reservations = Reservations(writer, env.clock)
        self.services = Services(
            env, store, writer, mirrors, Tails(store), Turns(), reservations, meter, self._work.start
        )
        self.scheduler.services = self.services
        self.callers = Callers(self.services, self.scheduler, options.capacity.max_inbox)
        self.lifecycle = Lifecycle(self.services, self.callers)
        self._membership = Membership(store, self.scheduler, self._types.keys(), options.lease)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Leaving cancels whatever still runs. Call `drain` first to give it time."""
        services = self.services
        try:
            async with self._plumbing.open():
                self._plumbing.start(services.writer.run)
                try:
                    await self._publish_types()
                    await self._membership.join()
                    async with self._work.open() as work:
                        work.start_soon(self._listen)
                        work.start_soon(watch_for_stalls)
                        work.start_soon(self._membership.run)
                        work.start_soon(self.scheduler.run, self.hear)
                        try:
                            yield
                        finally:
                            self.scheduler.stopping = True
                            work.cancel_scope.cancel()
                            self.scheduler.interrupt()
                finally:
                    services.writer.close()
        finally:
            self.callers.close()
            services.tails.close()
            self.scheduler.calmed.notify()
        with suppress(StoreError):  # Without these, the lease runs out and the next holder looks for itself.
            await self.scheduler.release_all()
            await self._membership.leave()

    async def drain(self) -> None:
        """Start no more wakes, and return once the running ones have ended."""
        self.scheduler.stopping = True
        await self.calm()

    async def calm(self) -> None:
        """Return when no entity is at work in this process, or the engine has stopped."""
        while self.scheduler.is_busy and not self.services.tails.closed:
            await self.scheduler.calmed.wait()

    async def idle(self) -> None:
        env = self.services.env
        while not self.scheduler.stopping:
            await self.calm()
            if self.scheduler.stopping:
                break
            await self.scheduler.rest()
            due = await self.services.store.next_due(self._types)
            if not self.scheduler.is_busy:
                if due is None or due > env.clock.now():
                    return
                await self.scheduler.calmed.wait(_IDLE_POLL)
        raise RuntimeClosed("The runtime stopped before it was idle.")

    async def learn_types(self) -> None:
        """Catch up with the types that other processes have published."""
        self._catalog = await self.services.mirrors.open(CATALOG)

    async def _publish_types(self) -> None:
        env = self.services.env

        def plan(draft: Draft) -> Commit:
            view = draft.view(CATALOG)
            return Commit({CATALOG: Append(env.catalog.unpublished(view), expected=view.offset)}, env.clock.now())

        await self.learn_types()
        if env.catalog.unpublished(self._catalog.view):
            await self.services.writer.commit(plan)

    def _announce(self, written: Mapping[str, Sequence[Event]]) -> None:
        self.callers.written(written)
        self.services.tails.grew(written)

    async def _listen(self) -> None:
        while True:
            with suppress(StoreError):
                async for heads in self.services.store.changes():
                    await self.hear(heads)
            await asyncio.sleep(_RECONNECT)

    async def hear(self, heads: Mapping[str, int] | None) -> None:
        """Others have written up to these heads, or with None, perhaps anywhere."""
        self.callers.grew(heads)
        self.services.tails.grew(heads)
        self.scheduler.look()
        await self.services.mirrors.catch_up(heads)

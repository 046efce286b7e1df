"""The engine: it builds the parts of one node, and starts and stops their tasks."""

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping, Sequence
from contextlib import asynccontextmanager
from contextvars import Context
from dataclasses import dataclass
from random import Random
from typing import Any

import anyio
from anyio.abc import TaskGroup

from entityrt.clock import Clock
from entityrt.engine.callers import Callers
from entityrt.engine.commit import Committer, Draft
from entityrt.engine.concurrency import Capacity
from entityrt.engine.conflicts import Reservations, RowQueues
from entityrt.engine.control import Control
from entityrt.engine.diagnostics import Metrics, watch_for_stalls
from entityrt.engine.heartbeat import Heartbeat
from entityrt.engine.scheduler import Scheduler
from entityrt.engine.services import Services
from entityrt.engine.view_cache import CachedView, ViewCache
from entityrt.entities.model.catalog import CATALOG, Catalog
from entityrt.entities.model.registry import Registry
from entityrt.entities.wake.host import Environment
from entityrt.errors import RuntimeClosed, StoreError
from entityrt.log.backends import open_store
from entityrt.log.commits import Append, Commit
from entityrt.log.events import Event
from entityrt.log.store import Store
from entityrt.log.tails import Tails
from entityrt.log.writer import Writer
from entityrt.logs import warn

_IDLE_POLL = 0.01
_RECONNECT = 0.5


@dataclass(frozen=True, slots=True)
class Options:
    """The arguments of `Runtime` that concern the engine."""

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
        # The task gets an empty context, so that a wake does not see the context variables of its sender.
        Context().run(self._group.start_soon, task)


class Engine:
    def __init__(self, store: Store, registry: Registry, options: Options) -> None:
        self._store_tasks = _Tasks()
        """The writer, reads of heads and snapshots. At shutdown these are awaited."""
        self._work_tasks = _Tasks()
        """Everything else. At shutdown these are cancelled."""
        self._published_types = CachedView(CATALOG)
        catalog = Catalog(registry, lambda: self._published_types.view)
        self._types = catalog.local if options.work else {}
        self.scheduler = Scheduler(self._types, options.capacity)
        env, metrics = Environment(catalog, options.clock, options.random, options.settings), Metrics()
        views = ViewCache(store, self._store_tasks.start)
        writer = Writer(Committer(store, views, self.scheduler, metrics.commits, self._on_local_write))
        reservations = Reservations(writer, views, env.clock)
        self.services = Services(
            env,
            store,
            writer,
            views,
            Tails(store),
            RowQueues(),
            reservations,
            metrics,
            self._work_tasks.start,
            self.scheduler.request_resync,
        )
        self.scheduler.services = self.services
        self.scheduler.load.starts.is_held_back, writer.on_room = writer.is_crowded, self.scheduler.load.starts.go_on
        self.callers = Callers(self.services, self.scheduler, options.capacity.max_inbox)
        self.control = Control(self.services, self.callers)
        self._heartbeat = Heartbeat(store, self.scheduler, self._types.keys(), options.lease)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Run the node during the block. Leaving it cancels running wakes, so call `drain` first to let them end."""
        services = self.services
        try:
            async with self._store_tasks.open():
                self._store_tasks.start(services.writer.run)
                try:
                    await self._publish_types()
                    await self._heartbeat.join()
                    async with self._work_tasks.open() as work:
                        work.start_soon(self._follow_other_processes)
                        work.start_soon(watch_for_stalls, self._heartbeat.lease, self._heartbeat.renew)
                        work.start_soon(self._heartbeat.run)
                        work.start_soon(self.scheduler.load.starts.run)
                        work.start_soon(self.scheduler.run, self.catch_up)
                        try:
                            yield
                        finally:
                            self.scheduler.stopping = True
                            work.cancel_scope.cancel()
                            self.scheduler.interrupt_all()
                finally:
                    services.writer.close()
        finally:
            self.callers.close()
            services.tails.close()
            self.scheduler.went_quiet.notify()
        try:
            await self.scheduler.release_all()
            await self._heartbeat.leave()
        except StoreError as error:
            warn("the leases could not be released, and will run out instead", error=str(error))

    async def drain(self) -> None:
        """Start no more wakes, and return once the running ones have ended."""
        self.scheduler.stopping = True
        await self.wait_until_quiet()

    async def wait_until_quiet(self) -> None:
        """Return when no entity is busy in this process, or when the engine has stopped."""
        while self.scheduler.is_busy and not self.services.tails.closed:
            await self.scheduler.went_quiet.wait()

    async def idle(self) -> None:
        """Return when no entity is busy in this process and none in the store is due."""
        env = self.services.env
        while not self.scheduler.stopping:
            await self.scheduler.follow_clock()
            await self.wait_until_quiet()
            if self.scheduler.stopping:
                break
            await self.scheduler.report_idle()
            due = await self.services.store.next_due(self._types)
            if not self.scheduler.is_busy:
                if due is None or due > env.clock.now():
                    return
                await self.scheduler.went_quiet.wait(_IDLE_POLL)
        raise RuntimeClosed("The runtime stopped before it was idle.")

    async def learn_types(self) -> None:
        """Read the entity types that other processes have published."""
        self._published_types = await self.services.views.open(CATALOG)

    async def _publish_types(self) -> None:
        env = self.services.env

        def plan(draft: Draft) -> Commit:
            view = draft.view(CATALOG)
            return Commit({CATALOG: Append(env.catalog.unpublished(view), expected=view.offset)}, env.clock.now())

        await self.learn_types()
        if env.catalog.unpublished(self._published_types.view):
            await self.services.writer.commit(plan)

    def _on_local_write(self, written: Mapping[str, Sequence[Event]]) -> None:
        self.callers.on_local_write(written)
        self.services.tails.grew(written)

    async def _follow_other_processes(self) -> None:
        while True:
            try:
                async for heads in self.services.store.changes():
                    await self.catch_up(heads)
            except StoreError as error:
                warn("listening for other processes' writes failed, will retry", error=str(error))
            await asyncio.sleep(_RECONNECT)

    async def catch_up(self, heads: Mapping[str, int] | None) -> None:
        """React to other processes having written up to these heads. With None, any stream may have changed."""
        self.callers.on_remote_write(heads)
        self.services.tails.grew(heads)
        self.scheduler.request_claim()
        await self.services.views.catch_up(heads)


class EngineTask:
    """Opens the store and runs an engine in a task of its own, from `start` to `stop`.

    In the caller's task, the engine's task groups would wrap the caller's exceptions in groups. They would also be
    cancelled with the caller, before they could flush commits and release leases.
    """

    def __init__(self, store: str | os.PathLike[str] | Store, build: Callable[[Store], Engine]) -> None:
        self._store = store
        self._build = build
        self._task: asyncio.Task[None] | None = None
        self.engine: Engine | None = None

    async def start(self) -> None:
        if self._task is not None:
            raise RuntimeClosed("This runtime is running already. Make another to open the store twice.")
        loop = asyncio.get_running_loop()
        started: asyncio.Future[None] = loop.create_future()
        self._grace: asyncio.Future[float] = loop.create_future()
        self._task = task = loop.create_task(self._run(started), name="entityrt")
        try:
            await asyncio.wait([started, task], return_when=asyncio.FIRST_COMPLETED)
        except BaseException:
            await self.stop(0)
            raise
        if task.done():
            await self.stop(0)

    async def stop(self, grace: float) -> None:
        """Give running wakes `grace` seconds to end. If an error stopped the engine earlier, raise that error."""
        task, self._task = self._task, None
        if task is not None:
            self._grace.set_result(grace)
            with anyio.CancelScope(shield=True):
                await asyncio.shield(task)

    async def _run(self, started: "asyncio.Future[None]") -> None:
        given = self._store
        store = await open_store(given) if isinstance(given, str | os.PathLike) else given
        try:
            engine = self._build(store)
            async with engine.running():
                self.engine = engine
                started.set_result(None)
                with anyio.move_on_after(await asyncio.shield(self._grace)):
                    await engine.drain()
        except BaseExceptionGroup as group:
            raise _unwrap(group) from None
        finally:
            self.engine = None
            if store is not given:
                await store.close()


def _unwrap(group: BaseExceptionGroup[BaseException]) -> BaseException:
    """The group's exception if it has only one, or else the group."""
    error: BaseException = group
    while isinstance(error, BaseExceptionGroup) and len(error.exceptions) == 1:
        error = error.exceptions[0]
    return error

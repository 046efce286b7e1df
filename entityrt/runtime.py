"""`Runtime`: an application running on a store."""

import os
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, aclosing, asynccontextmanager, contextmanager, nullcontext
from datetime import datetime
from random import Random
from typing import TYPE_CHECKING, Any, BinaryIO, Self, TextIO, TypeVar, overload

import anyio

from entityrt.agents import WORKER
from entityrt.clock import Clock, Duration, SystemClock, seconds
from entityrt.engine.concurrency import Capacity
from entityrt.engine.engine import Engine, EngineTask, Options
from entityrt.entities.model.catalog import schema_for
from entityrt.entities.model.options import require_count
from entityrt.entities.model.records import Answer, InboxItem, birth, message, response_of
from entityrt.entities.model.registry import Registry
from entityrt.entities.model.sources import Db, Entity, Stream, as_source
from entityrt.entities.model.urls import canonical, type_of, url_for
from entityrt.errors import (
    CallTimeout,
    EntityNotFound,
    InvalidDefinition,
    InvalidValue,
    OffsetOutOfRange,
    RuntimeClosed,
)
from entityrt.history import History, ReplayReport
from entityrt.limits import MAX_INBOX
from entityrt.log.backends import open_store
from entityrt.log.events import Event
from entityrt.log.store import Store, pages
from entityrt.node import LocalNode
from entityrt.state.schemas import DB, Schema, read_only
from entityrt.state.values import check_name, plain

if TYPE_CHECKING:
    from entityrt.history.archive import CheckReport, Copied, Pruned, StoreArchive
    from entityrt.history.archive.operations import Location

S = TypeVar("S", bound=Schema)

_NO_LIMIT = nullcontext()


class Runtime:
    """Runs a registry's entities while it is entered with `async with`.

    `store` is a SQLite path, ":memory:", or an open `Store`, which is then left open. At most
    `concurrency` wakes run at once. An entity leaves memory after `idle_timeout` without work, or
    sooner if more than `max_idle` are idle. On exit, running wakes get `grace` to finish. If the
    process dies, others take its entities over after `lease`. Outside senders are refused while
    `max_inbox` messages wait for an entity. Workers use `model`, a pydantic-ai model or its name.
    Handlers see `settings` on `ctx`. With `work=False` it runs no handler, and leaves that to other processes.
    """

    def __init__(
        self,
        registry: Registry,
        store: str | os.PathLike[str] | Store = "entityrt.db",
        *,
        work: bool = True,
        concurrency: int = 1024,
        max_idle: int = 1000,
        idle_timeout: Duration = 30.0,
        grace: Duration = 3.0,
        lease: Duration = 6.0,
        max_inbox: int = MAX_INBOX,
        model: object = None,
        settings: Mapping[str, Any] | None = None,
        clock: Clock | None = None,
        random: Random | None = None,
    ) -> None:
        if not isinstance(registry, Registry):
            raise InvalidDefinition(f"A Runtime takes a Registry first and the store second, not {registry!r}.")
        require_count(concurrency, "concurrency")
        require_count(max_inbox, "max_inbox")
        self.registry = registry
        self._grace = seconds(grace, "grace")
        options = Options(
            clock or SystemClock(),
            random or Random(),
            {**(settings or {}), **({} if model is None else {"model": model})},
            Capacity(concurrency, max_idle, seconds(idle_timeout, "idle_timeout"), max_inbox),
            seconds(lease, "lease"),
            work,
        )
        self._engine_task = EngineTask(store, lambda opened: Engine(opened, registry.with_defaults(WORKER), options))

    # Starting and stopping

    async def __aenter__(self) -> Self:
        await self._engine_task.start()
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *details: object) -> None:
        is_interrupted = kind is not None and not issubclass(kind, Exception)
        await self._engine_task.stop(0 if is_interrupted else self._grace)

    @property
    def is_running(self) -> bool:
        """Whether the runtime has been entered and has not stopped."""
        return self._engine_task.engine is not None

    @property
    def node(self) -> LocalNode:
        """Access to streams for flows, the server and the command line. It is not part of the public API."""
        return LocalNode(self.engine)

    @property
    def engine(self) -> Engine:
        """The running engine, for this class, `TestRuntime` and entityrt's tests. It is not part of the public API."""
        if self._engine_task.engine is None:
            raise RuntimeClosed(
                "The runtime is not running. Use it inside `async with Runtime(...) as runtime:`, "
                "or if it is mounted in a web app, give that app the `lifespan`."
            )
        return self._engine_task.engine

    # Starting runs

    async def spawn(
        self, type: str, id: str, args: object = None, *, tags: Mapping[str, str] | Iterable[str] | None = None
    ) -> str:
        """Create a top-level entity and return its URL. If it exists, its first args stand."""
        await self._know(type)
        created = birth(self.engine.services.env.catalog.dump_args(type, args), tags)
        await self.engine.callers.spawn(url := url_for(type, id), created)
        return url

    async def send(
        self,
        url: str,
        payload: object = None,
        *,
        type: str | None = None,
        after: Duration | None = None,
        idempotency_key: str | None = None,
    ) -> str:
        """Send a message, and return its run's id once it is durable. The same key gives the same run."""
        url, run, mail = await self._message(url, payload, type, idempotency_key)
        await self.engine.callers.send(url, run, mail, None if after is None else seconds(after, "after"))
        return run

    async def call(
        self,
        url: str,
        payload: object = None,
        *,
        type: str | None = None,
        idempotency_key: str | None = None,
        timeout: Duration | None = None,
    ) -> Any:
        """Send a message, and return its run's response once that is durable.

        Raises `RunFailed`, or after `timeout`, `CallTimeout`, which leaves the run going.
        """
        url, run, mail = await self._message(url, payload, type, idempotency_key)
        with _within(timeout, url, run):
            return response_of(url, run, await self.engine.callers.call(url, run, mail))

    async def response(self, url: str, run: str, *, timeout: Duration | None = None) -> Any:
        """Like `call`, for a run that was already sent."""
        url = canonical(url)
        with _within(timeout, url, run):
            return response_of(url, run, await self.engine.callers.outcome(url, run))

    async def answer(self, url: str, name: str, value: object = None) -> None:
        """Give a value to the entity's `ctx.wait_for(name)`: the one that is waiting, or else its next."""
        engine, url = self.engine, canonical(url)
        answer = Answer(check_name(name, "The name of a wait"), plain(value, f"The answer to {name!r}"))
        if not (await engine.services.views.open(url)).view.exists:
            raise EntityNotFound(f"No entity {url} to answer.")
        await engine.callers.post(url, [answer.record(engine.services.env.new_id())], must_exist=True)

    async def _message(
        self, url: str, payload: object, type: str | None, key: str | None
    ) -> tuple[str, str, InboxItem]:
        url, engine = canonical(url), self.engine
        if type_of(url) not in engine.services.env.catalog.local:
            await self._know(type_of(url))
        if key is not None:
            check_name(key, "An idempotency key")
        keyed = {} if key is None else {"keyed": True, "nonce": self.node.new_id()}
        return url, engine.callers.run_id(url, key), message(url, payload, type, **keyed)

    async def _know(self, type: str) -> None:
        catalog = self.engine.services.env.catalog
        if not (isinstance(type, str) and catalog.knows(type)):
            await self.engine.learn_types()
            catalog.require(type)

    async def idle(self) -> None:
        """Return when nothing in the store is running, runnable, due or awaiting a retry.

        Future timers, debounces that have not run out, and parked wakes do not count.
        """
        await self.engine.idle()

    # An operator's orders. Each returns once it is durable.

    async def cancel(self, url: str, run: str | None = None) -> list[str]:
        """Cancel a run, or all that the entity has begun, with the child runs that they wait for.

        Returns the runs' ids. Messages that are still queued go on.
        """
        return await self.engine.control.cancel(canonical(url), run)

    async def pause(self, url: str) -> None:
        """Start no wake or step of the entity until `resume`. It keeps its messages."""
        await self.engine.control.pause(canonical(url))

    async def resume(self, url: str) -> None:
        await self.engine.control.resume(canonical(url))

    async def kill(self, url: str) -> list[str]:
        """End an entity and its children for good, and return their URLs. Their state and history stay."""
        return await self.engine.control.kill(canonical(url))

    async def delete(self, url: str, *, dbs: bool = False) -> list[str]:
        """Kill an entity and its children, and erase them; with `dbs`, also the dbs that they made.

        With "db:ID" in place of a URL, erase that db. Returns what was erased. Those names can then be used anew.
        """
        if isinstance(url, str) and url.startswith(DB):
            return await self.engine.control.delete_db(as_source(url).stream)
        return await self.engine.control.delete(canonical(url), dbs=dbs)

    async def retry(self, url: str, run: str) -> str:
        """Send a failed run's message again, and return the new run's id. Asking twice sends it once."""
        return await self.engine.control.retry(canonical(url), run)

    # Reading

    @overload
    async def read(self, source: Db[S] | Entity[S], *, at: int | None = None) -> S: ...
    @overload
    async def read(self, source: object, *, at: int | None = None) -> Any: ...
    async def read(self, source: object, *, at: int | None = None) -> Any:
        """The read-only collections of an entity or a db: now, or just after the event at offset `at`."""
        services, source = self.engine.services, as_source(source)
        stream = source.stream
        view = (await services.views.latest([stream]))[stream]
        if isinstance(source, Db):
            schema = schema_for(source, view)
        elif isinstance(source, Stream):
            raise InvalidValue(f"{stream} has no collections to read. Use `events`.")
        elif view.exists:
            schema = source.schema or services.env.catalog.schema(stream, view)
        else:
            await self._know(type_of(stream))
            raise EntityNotFound(f"No entity {stream}. Spawn it or send it a message first.")
        if at is not None:
            if not isinstance(at, int) or not 0 <= at <= view.offset:
                raise OffsetOutOfRange(f"{stream} has no offset {at!r}. Its events run from 1 to {view.offset}.")
            view = (await services.views.at(stream, [at]))[at]
        return read_only(schema, stream, view)

    async def events(self, source: object, *, after: int | None = None, live: bool = False) -> AsyncIterator[Event]:
        """The events of an entity or a db after an offset. With `live`, wait for more until the runtime stops."""
        services, stream = self.engine.services, as_source(source).stream
        if not isinstance(after, int | None):
            raise OffsetOutOfRange(f"`after` must be an event's offset, not {after!r}.")
        start = after or 0
        reading: Any = services.tails.follow(stream, start) if live else pages(services.store, stream, start)
        async with aclosing(reading):
            async for page in reading:
                for event in page:
                    yield event

    @property
    def history(self) -> History:
        """The store's past: entities, state at any point, causes, failures and replay."""
        services = self.engine.services
        return History(services.store, services.env.catalog.registry, services.env.settings)

    async def replay(self, url: str, *, wake: int | str | None = None, tree: bool = False) -> ReplayReport:
        """Run an entity's recorded wakes with today's code, changing nothing, and report how they differ.

        `wake` picks one by its number or id. `tree` adds all entities below.
        """
        return await self.history.replay(url, wake=wake, tree=tree)

    # Moving and keeping. `StoreArchive` tells the details, and does the same with no application.

    async def fork(self, url: str, *, at: int | datetime | str | None = None, into: "Location") -> "Copied":
        """Copy an entity, its children and all that they use into a new store, as they stood at a point."""
        return await self._archivist.fork(url, at=at, into=into)

    async def export(self, url: str, file: "Location | TextIO") -> "Copied":
        """Write all that replay needs for an entity's tree, as JSON Lines."""
        return await self._archivist.export(url, file)

    async def import_(self, file: "Location | BinaryIO") -> "Copied":
        """Read an export into the store: all of it, or on any error, nothing."""
        return await self._archivist.import_(file)

    async def check(self, *, rebuild: bool = False) -> "CheckReport":
        """Verify the log, and every cache against it. With `rebuild`, make the caches anew."""
        return await self._archivist.check(rebuild=rebuild)

    async def backup(self, path: "Location") -> None:
        """Copy the whole store, as it stands at one moment, to a new SQLite file."""
        await self._archivist.backup(path)

    async def prune(
        self,
        older_than: Duration | None = None,
        *,
        finished: Duration | None = None,
        type: str | None = None,
        dbs: bool = False,
        dry_run: bool = False,
    ) -> "Pruned":
        """Remove history `older_than` an age, and erase entities that have been `finished` for as long."""
        return await self._archivist.prune(older_than, finished=finished, type=type, dbs=dbs, dry_run=dry_run)

    @property
    def _archivist(self) -> "StoreArchive":
        from entityrt.history.archive import StoreArchive

        engine = self.engine
        return StoreArchive(engine.services.store, engine.services.env.clock, lambda: engine.catch_up(None))


@asynccontextmanager
async def open_history(
    store: str | os.PathLike[str] | Store, registry: Registry | None = None, settings: Mapping[str, Any] | None = None
) -> AsyncIterator[History]:
    """The history of a store, which is neither created nor changed. Only replay needs `registry` and `settings`."""
    opened = await open_store(store, read_only=True) if isinstance(store, str | os.PathLike) else store
    try:
        yield History(opened, registry and registry.with_defaults(WORKER), settings)
    finally:
        if opened is not store:
            await opened.close()


def _within(timeout: Duration | None, url: str, run: str) -> AbstractContextManager[None]:
    return _NO_LIMIT if timeout is None else _limit(seconds(timeout, "timeout"), url, run)


@contextmanager
def _limit(limit: float, url: str, run: str) -> Iterator[None]:
    with anyio.move_on_after(limit) as scope:
        yield
    if scope.cancelled_caught:
        raise CallTimeout(f"The run {run} of {url} did not end within {limit:g} seconds. It goes on.") from None

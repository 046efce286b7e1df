"""`Runtime`, which runs an application on a store, and is how code outside a handler talks to entities."""

import os
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, aclosing, asynccontextmanager, contextmanager, nullcontext
from datetime import datetime
from random import Random
from typing import TYPE_CHECKING, Any, BinaryIO, Literal, Self, TextIO, TypeVar, Unpack, overload

import anyio

from entityrt.agents import WORKER
from entityrt.clock import Clock, Duration, SystemClock, seconds
from entityrt.engine.concurrency import Capacity
from entityrt.engine.engine import Engine, EngineTask, Options
from entityrt.engine.questions import store_answer
from entityrt.entities.model import format_1_questions
from entityrt.entities.model.catalog import schema_for
from entityrt.entities.model.options import OnFailure, require_count, require_on_failure
from entityrt.entities.model.records import Answer, InboxItem, creation_row, response_of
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
from entityrt.history.questions import Question
from entityrt.history.replay.options import BacktestOptions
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
    from entityrt.history.replay.code_check import CodeReport

S = TypeVar("S", bound=Schema)

_NO_LIMIT = nullcontext()


class Runtime:
    """Runs a registry's entities while it is entered with `async with`.

        async with Runtime(registry, "app.db") as runtime:
            response = await runtime.call("/counter/a", 1)

    Args:
        registry: The entity types to run.
        store: A SQLite path, ":memory:", a postgresql:// URL, or an open `Store`, which is left open.
        work: With False, this process only sends and reads, and other processes run the handlers.
        concurrency: The most wakes that run at once.
        max_idle: The most idle entities that stay in memory.
        idle_timeout: How long an idle entity stays in memory.
        grace: How long running wakes get to finish on exit. Those that do not finish resume on the next start.
        lease: How long after this process dies other processes take its entities over.
        max_inbox: External senders get `InboxFull` while this many messages wait for an entity.
        on_failure: With "hold", a wake that diverges or uses up its attempts is kept until `resume`, and its run does
            not fail. A type's own `on_failure` comes first.
        model: The pydantic-ai model, or its name, for workers and for agents that name none.
        settings: Values that handlers see as `ctx.settings`.
        clock: The source of time, for tests.
        random: The source of ids, for tests.

    Every duration is a number of seconds or a timedelta.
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
        on_failure: OnFailure = "fail",
        model: object = None,
        settings: Mapping[str, Any] | None = None,
        clock: Clock | None = None,
        random: Random | None = None,
    ) -> None:
        if not isinstance(registry, Registry):
            raise InvalidDefinition(f"A Runtime takes a Registry first and the store second, not {registry!r}.")
        require_count(concurrency, "concurrency")
        require_count(max_inbox, "max_inbox")
        require_on_failure(on_failure)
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
        self._engine_task = EngineTask(
            store, lambda opened: Engine(opened, registry.with_defaults(WORKER, on_failure=on_failure), options)
        )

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
        """Create a top-level entity and return its URL, "/type/id".

        An entity that exists already keeps its args. `tags` are labels that listings can filter by.
        Raises `UnknownType`, or `InvalidArgs` if `args` do not fit the type.
        """
        await self._require_type(type)
        created = creation_row(self.engine.services.env.catalog.dump_args(type, args), tags)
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
        """Send a message, and return the id of its run once the message is durable. `response` waits for the run.

        The entity is created if it does not exist and needs no args. `type` is the message's type, and `after` delays
        its delivery. Sending again with the same `idempotency_key` stores nothing, and returns the same run.
        """
        url, run, item = await self._prepare_message(url, payload, type, idempotency_key)
        await self.engine.callers.send(url, run, item, None if after is None else seconds(after, "after"))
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
        """Send a message as `send` does, and return its run's response once the response is durable.

        Raises `RunFailed` if the run fails or is cancelled. After `timeout` it raises `CallTimeout`, and the run
        continues.
        """
        url, run, item = await self._prepare_message(url, payload, type, idempotency_key)
        with _call_timeout(timeout, url, run):
            return response_of(url, run, await self.engine.callers.call(url, run, item))

    async def response(self, url: str, run: str, *, timeout: Duration | None = None) -> Any:
        """Wait for the response of a run that was already sent. It returns and raises as `call` does."""
        url = canonical(url)
        with _call_timeout(timeout, url, run):
            return response_of(url, run, await self.engine.callers.outcome(url, run))

    async def questions(self, url: str | None = None) -> list[Question]:
        """The open questions of the store, or of an entity and its descendants, oldest first.

        They include each `ctx.wait_for` that is waiting, and each tool call that waits for approval or a result.
        """
        if await format_1_questions.complete_store(self.engine.services.store, self.node.now()):
            await self.engine.catch_up(None)
        return await self.history.questions(url)

    async def answer(self, url: str, name: str, value: object = None, *, by: str | None = None) -> None:
        """Answer one of the entity's questions. `by` says who answered, for the log.

        `name` is a question's id, which takes one answer: a second or late one raises `QuestionClosed`, and a value
        that does not fit raises `InvalidValue`. It can also be the name of a `ctx.wait_for`. The value then goes to
        the call that is waiting, or else is kept for the next one.
        """
        name, by = check_name(name, "The name of a wait"), None if by is None else check_name(by, "`by`")
        answer = Answer(name, plain(value, f"The answer to {name!r}"), by)
        await store_answer(self.engine.services, canonical(url), answer)

    async def _prepare_message(
        self, url: str, payload: object, type: str | None, key: str | None
    ) -> tuple[str, str, InboxItem]:
        url, engine = canonical(url), self.engine
        if type_of(url) not in engine.services.env.catalog.local:
            await self._require_type(type_of(url))
        if key is not None:
            check_name(key, "An idempotency key")
        keyed = {} if key is None else {"keyed": True, "nonce": self.node.new_id()}
        return url, engine.callers.run_id(url, key), engine.services.env.catalog.message(url, payload, type, **keyed)

    async def _require_type(self, type: str) -> None:
        """Raise `UnknownType` unless the type is in the registry, or another process has published it."""
        catalog = self.engine.services.env.catalog
        if not (isinstance(type, str) and catalog.knows(type)):
            await self.engine.learn_types()
            catalog.require(type)

    async def idle(self) -> None:
        """Return when nothing in the store is running, runnable, due or awaiting a retry.

        It does not wait for future timers, for debounces that have not expired, or for parked or held wakes.
        """
        await self.engine.idle()

    # Controlling entities. Each method returns once its effect is durable.

    async def cancel(self, url: str, run: str | None = None) -> list[str]:
        """Cancel one run, or every run that the entity has started, with the child runs that they wait for.

        Returns the ids of the cancelled runs. Without `run`, messages that are still queued are handled as usual.
        """
        return await self.engine.control.cancel(canonical(url), run)

    async def pause(self, url: str) -> None:
        """Start no wake or step of the entity until `resume`. Its messages are kept, and new ones are accepted."""
        await self.engine.control.pause(canonical(url))

    async def resume(self, url: str) -> None:
        """Let a paused entity run again, and give a held wake fresh attempts from where it stopped."""
        await self.engine.control.resume(canonical(url))

    async def kill(self, url: str) -> list[str]:
        """Stop an entity and its children permanently, and return their URLs. Their state and history are kept."""
        return await self.engine.control.kill(canonical(url))

    async def delete(self, url: str, *, dbs: bool = False) -> list[str]:
        """Kill an entity and its children, and erase their data. With `dbs`, also erase the dbs that they created.

        With "db:ID" in place of a URL, erase that db. Returns the names that were erased, which can be used again.
        """
        if isinstance(url, str) and url.startswith(DB):
            return await self.engine.control.delete_db(as_source(url).stream)
        return await self.engine.control.delete(canonical(url), dbs=dbs)

    async def retry(self, url: str, run: str, *, resume: bool = False) -> str:
        """Run a failed or cancelled run again, and return the id to wait on. A second call returns the same id.

        By default its message is sent again as a new run, which repeats its steps. With `resume`, the run itself goes
        on from where it stopped, as do the child runs that failed or were cancelled with it. No finished step, answer
        or child run is then repeated, and idempotency keys stay the same.
        """
        return await self.engine.control.retry(canonical(url), run, resume=resume)

    # Reading

    @overload
    async def read(self, source: Db[S] | Entity[S], *, at: int | None = None) -> S: ...
    @overload
    async def read(self, source: object, *, at: int | None = None) -> Any: ...
    async def read(self, source: object, *, at: int | None = None) -> Any:
        """Read the collections of an entity or a db: as they are now, or just after the event at offset `at`.

        `source` is an entity's URL, `entity(url, Schema)` or `db(id, Schema)`. The result is a read-only snapshot.
        Raises `EntityNotFound` or `DbNotFound` if the source does not exist.
        """
        node, source = self.node, as_source(source)
        stream = source.stream
        view = await node.view(stream)
        if isinstance(source, Db):
            schema = schema_for(source, view)
        elif isinstance(source, Stream):
            raise InvalidValue(f"{stream} has no collections to read. Use `events`.")
        elif view.exists:
            schema = source.schema or self.engine.services.env.catalog.schema(stream, view)
        else:
            await self._require_type(type_of(stream))
            raise EntityNotFound(f"No entity {stream}. Spawn it or send it a message first.")
        if at is not None:
            if not isinstance(at, int) or not 0 <= at <= view.offset:
                raise OffsetOutOfRange(f"{stream} has no offset {at!r}. Its events run from 1 to {view.offset}.")
            view = await node.view_at(stream, at)
        return read_only(schema, stream, view)

    async def events(self, source: object, *, after: int | None = None, live: bool = False) -> AsyncIterator[Event]:
        """The events of an entity or a db after an offset. With `live`, wait for more until the runtime stops."""
        node, stream = self.node, as_source(source).stream
        if not isinstance(after, int | None):
            raise OffsetOutOfRange(f"`after` must be an event's offset, not {after!r}.")
        start = after or 0
        reading: Any = node.tails.follow(stream, start) if live else pages(node.store, stream, start)
        async with aclosing(reading):
            async for page in reading:
                for event in page:
                    yield event

    @property
    def history(self) -> History:
        """The store's past: entities, state at any point, causes, failures and replay."""
        services = self.engine.services
        return History(services.store, services.env.catalog.registry, services.env.settings, clock=services.env.clock)

    async def replay(
        self,
        url: str,
        *,
        wake: int | str | None = None,
        tree: bool = False,
        inputs: bool = True,
        **backtest: Unpack[BacktestOptions],
    ) -> ReplayReport:
        """Run an entity's recorded wakes with the current code, and report how they differ. Nothing is written.

        `wake` picks one wake by its number or id. `tree` adds the entity's descendants. With `inputs=False`, a step
        that is given other arguments is no difference. The steps that `rerun` names really run: see `History.replay`.
        """
        return await self.history.replay(url, wake=wake, tree=tree, inputs=inputs, **backtest)

    # Copying and maintaining the store. `open_archive` offers the same methods without an application.

    async def fork(self, url: str, *, at: int | datetime | str | None = None, into: "Location") -> "Copied":
        """Copy an entity, its descendants and the streams that they use into a new store at `into`.

        They are copied as they were at `at`, which is one of the entity's offsets or a time, and by default now.
        """
        return await self._archive.fork(url, at=at, into=into)

    async def export(self, url: str, file: "Location | TextIO") -> "Copied":
        """Write everything that a replay of an entity's tree needs to a path or a text file, as JSON Lines."""
        return await self._archive.export(url, file)

    async def import_(self, file: "Location | BinaryIO") -> "Copied":
        """Read an export into the store. If there is any error, nothing is imported."""
        return await self._archive.import_(file)

    @overload
    async def check(self, *, code: Literal[True]) -> "CodeReport": ...
    @overload
    async def check(self, *, rebuild: bool = False, code: bool = False) -> "CheckReport": ...
    async def check(self, *, rebuild: bool = False, code: bool = False) -> "CheckReport":
        """Verify the log, and every cache against the log. With `rebuild`, also rebuild the caches from the log.

        With `code`, check this runtime's code against the store instead, and change nothing. The problems are then the
        rows that its models refuse, the unfinished wakes that would not resume, and the types with work but no handler.
        """
        if code and rebuild:
            raise InvalidValue("A check of the code changes nothing, so it cannot `rebuild`. Make two calls.")
        if code:
            return await self.history.check_code()
        return await self._archive.check(rebuild=rebuild)

    async def backup(self, path: "Location") -> None:
        """Copy the whole store, as it is at one moment, to a new SQLite file."""
        await self._archive.backup(path)

    async def prune(
        self,
        older_than: Duration | None = None,
        *,
        finished: Duration | None = None,
        type: str | None = None,
        dbs: bool = False,
        dry_run: bool = False,
    ) -> "Pruned":
        """Remove the events that are `older_than` an age. Current state is kept, as is all that unfinished work needs.

        With `finished`, also erase each entity tree that has been idle for that long, and with `dbs`, the dbs that the
        tree created. `type` limits both to one entity type. `dry_run` only reports what would be removed.
        """
        return await self._archive.prune(older_than, finished=finished, type=type, dbs=dbs, dry_run=dry_run)

    @property
    def _archive(self) -> "StoreArchive":
        from entityrt.history.archive import StoreArchive

        engine = self.engine
        return StoreArchive(engine.services.store, engine.services.env.clock, lambda: engine.catch_up(None))


@asynccontextmanager
async def open_history(
    store: str | os.PathLike[str] | Store, registry: Registry | None = None, settings: Mapping[str, Any] | None = None
) -> AsyncIterator[History]:
    """Open a store read-only, and give its `History` for the duration of an `async with` block.

    Only replay needs `registry` and `settings`.
    """
    opened = await open_store(store, read_only=True) if isinstance(store, str | os.PathLike) else store
    try:
        yield History(opened, registry and registry.with_defaults(WORKER), settings)
    finally:
        if opened is not store:
            await opened.close()


def _call_timeout(timeout: Duration | None, url: str, run: str) -> AbstractContextManager[None]:
    """Raise `CallTimeout` if the block outlasts `timeout`. A call with no timeout pays for no cancel scope."""
    return _NO_LIMIT if timeout is None else _time_limit(seconds(timeout, "timeout"), url, run)


@contextmanager
def _time_limit(limit: float, url: str, run: str) -> Iterator[None]:
    with anyio.move_on_after(limit) as scope:
        yield
    if scope.cancelled_caught:
        raise CallTimeout(f"The run {run} of {url} did not end within {limit:g} seconds. It goes on.") from None

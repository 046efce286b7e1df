"""The `ctx` that a handler is given."""

from collections.abc import Awaitable, Callable, Generator, Iterable, Mapping
from datetime import UTC, datetime
from functools import cached_property, partial
from random import Random
from typing import TYPE_CHECKING, Any, Generic, Literal, cast, overload
from uuid import UUID
from zoneinfo import ZoneInfo

from typing_extensions import TypeVar

from entityrt.clock import Duration, seconds
from entityrt.entities.api import emitting, observing, schedules, sending
from entityrt.entities.api.handles import ChildHandle, EntityHandle
from entityrt.entities.model.catalog import schema_for
from entityrt.entities.model.causes import WakeCause
from entityrt.entities.model.journal import COMMIT
from entityrt.entities.model.options import OnChange, Retry
from entityrt.entities.model.records import ONLY, EntityCreated, FirstWakeDone, awaited, message
from entityrt.entities.model.schedules import recurrence
from entityrt.entities.model.sources import Db, Entity, Stream, as_source, db
from entityrt.entities.model.urls import canonical, parent_of, type_of
from entityrt.entities.wake import steps, waits
from entityrt.errors import InvalidValue
from entityrt.logs import Logger
from entityrt.state.rows import Binding
from entityrt.state.schemas import Schema

if TYPE_CHECKING:
    from structlog.typing import FilteringBoundLogger

    from entityrt.entities.model.registry import Registry
    from entityrt.entities.wake.wakes import Wake

State = TypeVar("State", bound=Schema, default=Any)
Args = TypeVar("Args", default=dict[str, Any])
S = TypeVar("S", bound=Schema)
T = TypeVar("T")


class _Done:
    def __await__(self) -> Generator[None, None, None]:
        yield from ()


class Context(Generic[State, Args]):
    """One wake's view of the world. All that it changes commits together, or not at all."""

    def __init__(self, wake: "Wake", cause: WakeCause) -> None:
        self._wake = wake
        self._origin = wake.root.transaction.views[wake.url]
        self.entity_url: str = wake.url
        self.wake: WakeCause = cause
        """Why the entity is awake."""
        self.state = cast("State", self._handle(wake.type.state, wake.url))
        """The entity's own collections."""

    @cached_property
    def args(self) -> Args:
        """What the entity was spawned with: a dict, or its type's `args` model."""
        return cast(
            "Args",
            self._wake.type.load_args((EntityCreated.get(self._origin) or EntityCreated()).args, self.entity_url),
        )

    @property
    def parent(self) -> str | None:
        """The parent's URL, or None at the top level."""
        return parent_of(self.entity_url)

    @property
    def first_wake(self) -> bool:
        """True until a handler of this entity has committed. It does not change during a wake."""
        return self._origin.get(FirstWakeDone.TYPE, ONLY) is None

    @property
    def run_id(self) -> str:
        """The id of the run that this wake belongs to."""
        return self._wake.run_id

    @property
    def pending(self) -> int:
        """How many child runs this run still waits for: with those just started, without the one being reported."""
        wake = self._wake
        view, children = wake.scope().transaction.view(wake.url), awaited(wake.run_id)
        return view.size(children) - (view.get(children, wake.id) is not None)

    @property
    def settings(self) -> Mapping[str, Any]:
        """What the process passed as `Runtime(settings=...)`. It is not stored."""
        return self._wake.env.settings

    @property
    def registry(self) -> "Registry":
        """The application's definitions."""
        return self._wake.env.catalog.registry

    # Shared state and other entities

    async def mkdb(self, id: str, schema: type[S], *, exist_ok: bool = False, owned: bool = True) -> S:
        """Create a db and return its handle. Raises `DbExists` if it is there, unless `exist_ok`.

        Deleting or pruning this entity with its dbs spares one that is not `owned`.
        """
        source = db(id, schema)
        await observing.mkdb(self._wake.scope(), source, exist_ok, owned)
        return await self.observe(source)

    @overload
    async def observe(self, source: Db[S], wake: OnChange | None = None) -> S: ...
    @overload
    async def observe(self, source: Entity[S], wake: OnChange | None = None) -> EntityHandle[S]: ...
    @overload
    async def observe(self, source: object, wake: OnChange | None = None) -> Any: ...
    async def observe(self, source: object, wake: OnChange | None = None) -> Any:
        """Open a db to read and write, or an entity to read and send to.

        With `wake`, also subscribe to what others change there, or append to a `stream(name)`, until `unobserve`.
        """
        scope, catalog = self._wake.scope(), self._wake.env.catalog
        source = as_source(source)
        if isinstance(source, Entity):
            catalog.require(type_of(source.url))
        await scope.open(source.stream)
        view = scope.transaction.views[source.stream]
        handle: Schema | EntityHandle[Any] | Stream
        if isinstance(source, Db):
            schema = schema_for(source, view)
            handle = self._handle(schema, source.stream)
        elif isinstance(source, Stream):
            schema, handle = observing.Messages, source
        else:
            schema = source.schema or catalog.schema(source.url, view)
            kind = ChildHandle if parent_of(source.url) == self.entity_url else EntityHandle
            handle = kind(self._wake, source.url, source.schema)
        if wake is not None:
            observing.subscribe(scope, source.stream, schema, wake)
        return handle

    def unobserve(self, source: object) -> Awaitable[None]:
        """End the subscription to a db or an entity, if there is one. Awaiting it, as `observe` is, is optional."""
        observing.unsubscribe(self._wake.scope(), as_source(source).stream)
        return _Done()

    async def spawn(
        self,
        type: str,
        id: str,
        args: object = None,
        *,
        initial_message: object = None,
        wake: Literal["run_finished"] | OnChange | None = None,
        tags: Mapping[str, str] | Iterable[str] | None = None,
    ) -> ChildHandle[Any]:
        """Create a child. If it exists, this only returns its handle: the first args stand, and nothing is sent.

        With `wake="run_finished"`, each run that this entity starts in it comes back as a `ChildFinished`.
        """
        if not (wake is None or wake == "run_finished" or isinstance(wake, OnChange)):
            raise InvalidValue(f'`wake` must be "run_finished" or an `OnChange(...)`, not {wake!r}.')
        scope = self._wake.scope()
        first = None
        if initial_message is not None:
            first = message(f"child {id!r}", initial_message, None, sender=self.entity_url)
        url = await sending.spawn(scope, type, id, args, first, wake == "run_finished", tags)
        if isinstance(wake, OnChange):
            observing.subscribe(scope, url, self._wake.env.catalog.schema(url, scope.transaction.views[url]), wake)
        return ChildHandle(self._wake, url)

    def send(self, url: str, payload: object, *, type: str | None = None, after: Duration | None = None) -> None:
        """Send a message with the next commit. With `after`, it arrives that long after the commit."""
        sending.send(self._wake.scope(), canonical(url), payload, type, after)

    def schedule(
        self,
        name: str,
        payload: object = None,
        *,
        after: Duration | None = None,
        every: Duration | None = None,
        cron: str | None = None,
        tz: str | ZoneInfo | None = None,
    ) -> None:
        """Send this entity a message whose type is `name`: once, at an interval, or by cron in `tz` (UTC).

        Setting the same schedule again changes nothing. Setting another under its name replaces it.
        """
        schedules.schedule(self._wake.scope(), name, payload, recurrence(after, every, cron, tz))

    def unschedule(self, name: str) -> None:
        """End a schedule, if there is one. A message of it that is still in the inbox is dropped."""
        schedules.unschedule(self._wake.scope(), name)

    def emit(self, type: str, value: object = None) -> None:
        """Append a progress event to this entity's stream now, whether or not the wake goes on to commit."""
        emitting.emit(self._wake.scope(), type, value)

    # Calls that commit

    @overload
    async def step(
        self,
        name: str,
        fn: Callable[..., Any],
        *args: Any,
        returns: type[T],
        retry: Retry | None = None,
        timeout: Duration | None = None,
        pure: bool = False,
    ) -> T: ...
    @overload
    async def step(
        self,
        name: str,
        fn: Callable[..., Awaitable[T]],
        *args: Any,
        returns: Any = None,
        retry: Retry | None = None,
        timeout: Duration | None = None,
        pure: bool = False,
    ) -> T: ...
    @overload
    async def step(
        self,
        name: str,
        fn: Callable[..., T],
        *args: Any,
        returns: Any = None,
        retry: Retry | None = None,
        timeout: Duration | None = None,
        pure: bool = False,
    ) -> T: ...
    async def step(
        self,
        name: str,
        fn: Callable[..., Any],
        *args: Any,
        returns: Any = None,
        retry: Retry | None = None,
        timeout: Duration | None = None,
        pure: bool = False,
    ) -> Any:
        """Do outside work once: commit the effects so far, run `fn(*args)` and record its result.

        A plain function runs in a thread. The result comes back as decoded from the record, typed by
        `returns` or `fn`'s annotation. If `fn` still raises after `retry`, this raises `StepFailed`.
        `pure` promises that `fn` reaches the outside only through steps of its own, so a replay may check it.
        """
        limit = None if timeout is None else seconds(timeout, "timeout")
        return await steps.step(self._wake.scope(), name, fn, args, returns, retry or steps.ONCE, limit, pure=pure)

    async def atomic(self, fn: Callable[[], T], *, returns: Any = None) -> T:
        """Run a plain function on the newest rows, serializably, then commit and record its result.

        `fn` may run more than once. If it raises, its writes are dropped and the error comes through.
        """
        return cast("T", await steps.atomic(self._wake.scope(), fn, returns))

    async def commit(self) -> None:
        """Make the effects so far durable and visible."""
        await self._wake.scope().timeline.perform(COMMIT, None)

    async def wait_for(self, name: str, *, timeout: Duration | None = None) -> Any:
        """Park until `Runtime.answer` gives a value for `name`. Raises `WaitTimeout` after `timeout`."""
        limit = None if timeout is None else seconds(timeout, "timeout")
        return await waits.wait_for(self._wake.scope(), name, limit)

    # The same on every replay

    def now(self) -> datetime:
        """In UTC: when the wake began, or when the last step or wait that has returned ended."""
        return datetime.fromtimestamp(self._wake.scope().now, UTC)

    def uuid(self) -> UUID:
        return UUID(int=self.random.getrandbits(128), version=4)

    @property
    def random(self) -> Random:
        return self._wake.scope().random

    @property
    def idempotency_key(self) -> str:
        """Names the running step (or outside one, the wake) alike in every attempt, for outside services."""
        return str(UUID(int=Random(f"key:{self._wake.seed}{self._wake.scope().path}").getrandbits(128), version=4))

    @cached_property
    def log(self) -> "FilteringBoundLogger":
        """A logger with structlog's methods, whose lines name this entity and wake. Logging never raises."""
        return cast("FilteringBoundLogger", Logger(entity=self.entity_url, wake=self._wake.id))

    def _handle(self, schema: type[S], stream: str) -> S:
        return schema(Binding(stream, partial(self._wake.transaction, stream), writable=True))

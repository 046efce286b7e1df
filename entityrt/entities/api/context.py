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
from entityrt.entities.api import messaging, observing, waiting
from entityrt.entities.api.handles import ChildHandle, EntityHandle
from entityrt.entities.model.catalog import schema_for
from entityrt.entities.model.causes import Message, WakeCause
from entityrt.entities.model.journal import COMMIT
from entityrt.entities.model.options import OnChange, Retry
from entityrt.entities.model.records import ONLY, EntityCreated, FirstWakeDone, QuestionAudience, awaited
from entityrt.entities.model.registry import Registry
from entityrt.entities.model.schedules import recurrence
from entityrt.entities.model.sources import Db, Entity, Stream, as_source, db
from entityrt.entities.model.urls import canonical, parent_of, type_of
from entityrt.entities.wake import steps, waits
from entityrt.entities.wake.scope import CallScope
from entityrt.errors import InvalidValue
from entityrt.logs import Logger
from entityrt.state.rows import Binding
from entityrt.state.schemas import Schema
from entityrt.state.values import check_name

if TYPE_CHECKING:
    from structlog.typing import FilteringBoundLogger

State = TypeVar("State", bound=Schema, default=Any)
Args = TypeVar("Args", default=dict[str, Any])
S = TypeVar("S", bound=Schema)
T = TypeVar("T")


class _Done:
    def __await__(self) -> Generator[None, None, None]:
        yield from ()


class Context(Generic[State, Args]):
    """All that a handler can do during one wake. The changes between two commits are stored all or none."""

    def __init__(self, root: CallScope, cause: WakeCause) -> None:
        self._root = root
        self._wake = wake = root.wake
        self._origin = root.transaction.views[wake.url]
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
        """How many child runs this run waits for. It counts those just started, but not the one in `ctx.wake`."""
        wake = self._wake
        view, children = self._root.active().transaction.view(wake.url), awaited(wake.run_id)
        return view.size(children) - (view.get(children, wake.id) is not None)

    @property
    def settings(self) -> Mapping[str, Any]:
        """What the process passed as `Runtime(settings=...)`. It is not stored."""
        return self._wake.env.settings

    @property
    def registry(self) -> Registry:
        """The application's definitions."""
        return self._wake.env.catalog.registry

    # Shared state and other entities

    async def mkdb(self, id: str, schema: type[S], *, exist_ok: bool = False, owned: bool = True) -> S:
        """Create a db and return its handle. Raises `DbExists` if it is there, unless `exist_ok`.

        Deleting or pruning this entity with its dbs spares one that is not `owned`.
        """
        source = db(id, schema)
        await observing.mkdb(self._root.active(), source, exist_ok, owned)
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
        scope, catalog = self._root.active(), self._wake.env.catalog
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
            handle = kind(self._root, source.url, source.schema)
        if wake is not None:
            observing.subscribe(scope, source.stream, schema, wake)
        return handle

    def unobserve(self, source: object) -> Awaitable[None]:
        """End the subscription to a db or an entity, if there is one. The result need not be awaited."""
        observing.unsubscribe(self._root.active(), as_source(source).stream)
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
        """Create a child. If it exists, this only returns its handle: its args do not change, and nothing is sent.

        With `wake="run_finished"`, each run that this entity starts in it comes back as a `ChildFinished`.
        """
        if not (wake is None or wake == "run_finished" or isinstance(wake, OnChange)):
            raise InvalidValue(f'`wake` must be "run_finished" or an `OnChange(...)`, not {wake!r}.')
        scope = self._root.active()
        url = await messaging.spawn(scope, type, id, args, initial_message, wake == "run_finished", tags)
        if isinstance(wake, OnChange):
            observing.subscribe(scope, url, self._wake.env.catalog.schema(url, scope.transaction.views[url]), wake)
        return ChildHandle(self._root, url)

    def send(self, url: str, payload: object, *, type: str | None = None, after: Duration | None = None) -> None:
        """Send a message with the next commit. With `after`, it arrives that long after the commit."""
        messaging.send(self._root.active(), canonical(url), payload, type, after)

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
        observing.schedule(self._root.active(), name, payload, recurrence(after, every, cron, tz))

    def unschedule(self, name: str) -> None:
        """End a schedule, if there is one. A message of it that is still in the inbox is dropped."""
        observing.unschedule(self._root.active(), name)

    def emit(self, type: str, value: object = None) -> None:
        """Append a progress event to this entity's stream now, whether or not the wake goes on to commit."""
        messaging.emit(self._root.active(), type, value)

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
        keep_args: bool = False,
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
        keep_args: bool = False,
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
        keep_args: bool = False,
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
        keep_args: bool = False,
    ) -> Any:
        """Do outside work once: commit the effects so far, run `fn(*args)` and record its result.

        A plain function runs in a thread. The result comes back as decoded from the record, typed by
        `returns` or `fn`'s annotation. If `fn` still raises after `retry`, this raises `StepFailed`.
        `pure` promises that `fn` reaches the outside only through steps of its own, so a replay may check it.
        A digest of the arguments is recorded, and with `keep_args`, their values too.
        """
        limit = None if timeout is None else seconds(timeout, "timeout")
        options, input = (
            steps.StepOptions(returns, retry or steps.ONCE, limit, pure),
            steps.input_of(args, name, keep=keep_args),
        )
        return await steps.step(self._root.active(), name, fn, args, input, options)

    async def atomic(self, fn: Callable[[], T], *, returns: Any = None) -> T:
        """Run a plain function on the newest rows, serializably, then commit and record its result.

        `fn` may run more than once. If it raises, its writes are dropped and the error comes through.
        """
        return cast("T", await steps.atomic(self._root.active(), fn, returns))

    async def commit(self) -> None:
        """Make the effects so far durable and visible."""
        await self._root.active().order.perform(COMMIT, None)

    # Waiting. A wake whose tasks all wait is parked: it holds no slot, and it outlasts a restart.

    async def sleep(self, duration: Duration) -> None:
        """Wait until this much time has passed on the runtime's clock."""
        await waiting.sleep(self._root.active(), duration)

    async def receive(self, *types: str, timeout: Duration | None = None) -> Message:
        """Take the oldest message of these types, or of any type, from the inbox, and wait if there is none.

        The message starts no wake. Its run ends as this run does, or sooner with `reply`. After `timeout` this
        raises `WaitTimeout`, so `timeout=0` checks the inbox without waiting.
        """
        return await waiting.receive(self._root.active(), types, timeout)

    def reply(self, message: Message, value: object = None) -> None:
        """End the run of a received message with this response, at the next commit. Only the first reply counts."""
        messaging.reply(self._root.active(), message, value)

    @overload
    async def question(
        self, prompt: str, *, data: object = None, timeout: Duration | None = None, audience: QuestionAudience = "user"
    ) -> bool: ...
    @overload
    async def question(
        self,
        prompt: str,
        *,
        data: object = None,
        answer: type[T],
        timeout: Duration | None = None,
        audience: QuestionAudience = "user",
    ) -> T: ...
    @overload
    async def question(
        self,
        prompt: str,
        *,
        data: object = None,
        answer: Any,
        timeout: Duration | None = None,
        audience: QuestionAudience = "user",
    ) -> Any: ...
    async def question(
        self,
        prompt: str,
        *,
        data: object = None,
        answer: Any = bool,
        timeout: Duration | None = None,
        audience: QuestionAudience = "user",
    ) -> Any:
        """Ask a person, and return their answer as a value of the type `answer`.

        `Runtime.questions` lists the question with its `data` until `Runtime.answer` is given its id. After
        `timeout` it closes, and this raises `WaitTimeout`. With `audience="operator"`, the application's own users
        can neither see nor answer it.
        """
        return await waiting.question(self._root.active(), prompt, data, answer, timeout, audience)

    async def wait_for(self, name: str, *, timeout: Duration | None = None) -> Any:
        """Wait until `Runtime.answer` gives a value for `name`. Raises `WaitTimeout` after `timeout`."""
        return await waiting.wait_for(self._root.active(), name, timeout)

    async def call(
        self, url: str, payload: object = None, *, type: str | None = None, timeout: Duration | None = None
    ) -> Any:
        """Send a message to any entity, and wait for the response of the run that it starts.

        Raises `RunFailed` if that run does not complete, `Deadlock` if that entity is in turn waiting for this one,
        and `WaitTimeout` after `timeout`.
        """
        return await waiting.call(self._root.active(), canonical(url), payload, type, timeout)

    async def first(self, **awaitables: Awaitable[Any]) -> tuple[str, Any]:
        """Return the name and value of the awaitable that is ready first, by the order in the log.

        The others are cancelled and take nothing: a message stays in the inbox, and a question closes.
        """
        return await waits.first(self._root.active(), awaitables)

    # Values that are the same whenever the wake runs again

    def patched(self, name: str) -> bool:
        """Whether to run new code. It is False while the wake follows a record that was made without this call."""
        return self._root.active().snapshot.patched(check_name(name, "The name of a patch"))

    def now(self) -> datetime:
        """In UTC: when the wake began, or when the last step or wait that has returned ended."""
        return datetime.fromtimestamp(self._root.active().snapshot.now, UTC)

    def uuid(self) -> UUID:
        return UUID(int=self.random.getrandbits(128), version=4)

    @property
    def random(self) -> Random:
        return self._root.active().random

    @property
    def idempotency_key(self) -> str:
        """A key for outside services. It names the running step, or else the wake, and is the same in every attempt."""
        return str(UUID(int=Random(f"key:{self._wake.seed}{self._root.active().path}").getrandbits(128), version=4))

    @cached_property
    def log(self) -> "FilteringBoundLogger":
        """A logger with structlog's methods, whose lines name this entity and wake. Logging never raises."""
        return cast("FilteringBoundLogger", Logger(entity=self.entity_url, wake=self._wake.id))

    def _handle(self, schema: type[S], stream: str) -> S:
        return schema(Binding(stream, partial(self._root.transaction_for, stream), writable=True))

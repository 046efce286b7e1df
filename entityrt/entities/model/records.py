"""The runtime's own rows in an entity's stream. Their event types and field names are the stored format.

The inbox, timers, open runs and subscriptions are collections like any other, so one transaction
covers them together with the handler's rows, and one snapshot loads them all.
"""

import hashlib
import re
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any, ClassVar, Literal, Self

from msgspec import DecodeError, field
from msgspec.json import Decoder, Encoder
from pydantic_core import to_jsonable_python

from entityrt.entities.model.causes import Status
from entityrt.entities.model.failures import Failure
from entityrt.errors import DamagedStore, RunFailed
from entityrt.log.events import Event, Op, Operation, Record
from entityrt.log.questions import QUESTION
from entityrt.log.structs import Value
from entityrt.state.large_values import LARGE, collector_paused
from entityrt.state.schemas import RESERVED
from entityrt.state.values import check_name
from entityrt.state.views import View

ONLY = "self"
"""The key in a collection that has a single row."""


_QUESTION_ID = re.compile("q_[0-9a-f]{20}")
_ENCODER = Encoder(enc_hook=to_jsonable_python)  # The hook takes subclasses of `str` and the like.
_decoder: Callable[[Any], Decoder[Any]] = cache(Decoder)


class StoredValue(Value, frozen=True, omit_defaults=True):
    """The value of the events of one of the runtime's types. Fields that have their default are not stored."""

    TYPE: ClassVar[str]

    def dump(self) -> str:
        return _ENCODER.encode(self).decode()

    @classmethod
    def load(cls, data: str) -> Self:
        if len(data) > LARGE:
            with collector_paused():
                large: Self = _decoder(cls).decode(data)
                return large
        loaded: Self = _decoder(cls).decode(data)
        return loaded

    @classmethod
    def get(cls, view: View, key: str = ONLY) -> Self | None:
        data = view.get(cls.TYPE, key)
        try:
            return None if data is None else cls.load(data)
        except DecodeError as error:
            offset = view.inserted_at(cls.TYPE, key)
            raise DamagedStore(
                f"The {cls.TYPE} row written at offset {offset} cannot be read. Restore the store from a backup."
            ) from error

    @classmethod
    def all(cls, view: View) -> dict[str, Self]:
        return {key: row for key, _ in view.rows(cls.TYPE) if (row := cls.get(view, key))}

    def record(self, key: str = ONLY, op: Op = "insert", mark: str | None = None) -> Record:
        return Record(self.TYPE, key, op, self.dump(), mark)

    def put(self, view: View, key: str = ONLY) -> Record:
        return self.record(key, "insert" if view.get(self.TYPE, key) is None else "update")

    @classmethod
    def removal(cls, key: str = ONLY) -> Record:
        return Record(cls.TYPE, key, "delete")


def digest(text: str, size: int = 6) -> str:
    return hashlib.blake2b(text.encode(), digest_size=size).hexdigest()


class EntityCreated(StoredValue, frozen=True):
    """The args and tags that an entity was spawned with. An entity that a message created has no such row."""

    TYPE = f"{RESERVED}entity"
    args: dict[str, Any] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)


class FirstWakeDone(StoredValue, frozen=True):
    """This row exists once a handler of the entity has committed. Until then `ctx.first_wake` is true."""

    TYPE = f"{RESERVED}woken"


class Outcome(StoredValue, frozen=True):
    """How a run ended. It is an event that no view holds, keyed by the run's id."""

    TYPE = f"{RESERVED}outcome"
    status: Status
    response: Any = None
    error: Failure | None = None
    joined: str | None = None
    """For a message that `ctx.receive` took: the run that took it."""


class ChangeFilter(Value, frozen=True, omit_defaults=True):
    """Which events of a source concern an observer."""

    names: dict[str, str]
    """Collection names by event type."""
    only_named: bool = False
    ops: tuple[Operation, ...] | None = None
    where: dict[str, Any] | None = None
    schema: str | None = None
    """With `where`: the name of the Schema whose models read the rows."""
    offsets: frozenset[int] | None = None
    """In an inbox item, in place of `where`: the changes that matched it."""


class SpawnTree(Value, frozen=True, omit_defaults=True):
    """An entity's descendants that a failed run spawned, directly or through its child runs."""

    children: "dict[str, SpawnTree]" = field(default_factory=dict)
    """The subtree of each child, by its URL."""
    was_spawned: bool = False
    """Whether the failed run spawned this child. If not, it only sent to it."""
    retry: str | None = None
    """At the root of a tree, the id of the run that an operator's retry started."""


class InboxItem(StoredValue, frozen=True):
    """A message or other cause that waits in the inbox. Its key is the id of its wake and of the run that it starts."""

    TYPE = f"{RESERVED}inbox"
    kind: Literal["message", "spawned", "child", "changed", "timed_out", "child_deleted", "resume"] = "message"
    payload: Any = None
    type: str | None = None
    sender: str | None = None
    """The entity that sent it, or the stream that changed."""
    parent_run: str | None = None
    """The run that waits for this one. In a report, it is the run that the report is for."""
    keyed: bool = False
    """Whether a caller may come back for the outcome with an idempotency key."""
    nonce: str | None = None
    """Random text that distinguishes a keyed message from an erased or pruned one with the same key and id."""
    outcome: Outcome | None = None
    """In a report: how the other run ended. The item's key is that run's id."""
    schedule: str | None = None
    """The key of the schedule that sent it."""
    interest: ChangeFilter | None = None
    span: tuple[int, int] | None = None
    """For changes to an observed stream: they come after the first offset, up to and including the second."""
    retries: str | None = None
    """The failed run whose inbox item this is a copy of."""
    respawns: SpawnTree | None = None
    """In a retried run or a run below one, the children that a spawn starts again."""
    caller: str | None = None
    """For a message from `ctx.call`: the entity to report to, in place of the parent."""
    resumes: int = 0
    """In a "resume" item, which lets the failed run `parent_run` go on: that run's `OpenRun.resumes`. It is 0 until
    the run is reopened. Such an item is a request from `sender`, and `payload` is the id of the sender's own run."""
    original: "tuple[str, InboxItem] | None" = None
    """In a "resume" item, once it is known: the id and item of the failed wake that it continues."""


class Recurrence(Value, frozen=True, omit_defaults=True):
    """A schedule as the handler stated it."""

    after: float | None = None
    every: float | None = None
    cron: str | None = None
    tz: str | None = None


class Timer(StoredValue, frozen=True):
    """A message that is not due yet. A schedule is keyed by `SCHEDULE` and its name, and any other by its run's id."""

    TYPE = f"{RESERVED}timer"
    SCHEDULE = "schedule:"
    mail: InboxItem
    """The inbox item to add when the timer is due. The field's name is part of the stored format."""
    due: float | None = None
    recurrence: Recurrence | None = None
    raised: str | None = None
    """The key of the last item that this schedule put in the inbox. Any other item of the schedule is discarded."""
    since: float | None = None
    """When `due` was set."""
    replaced: tuple[float, float] | None = None
    """The `since` and `due` that the timer had before it was set again, because the clock had gone back."""


class Subscription(StoredValue, frozen=True):
    """An `OnChange`, keyed by the observed stream."""

    TYPE = f"{RESERVED}subscription"
    interest: ChangeFilter
    cursor: int
    """The source's offset up to which changes have been put in the inbox."""
    debounce: float = 0.0
    timeout: float | None = None
    deadline: float | None = None
    raised: str | None = None
    """The key of the last item that this subscription put in the inbox. Any other item of it is discarded."""


class Child(StoredValue, frozen=True):
    """A child that the entity spawned, keyed by its URL."""

    TYPE = f"{RESERVED}child"
    wakes_parent: bool = False
    respawned_by: str | None = None
    """The last retry that started the child again. Each retry does so only once."""


class OpenRun(StoredValue, frozen=True):
    """A run that has outlived its first wake, keyed by its id."""

    TYPE = f"{RESERVED}run"
    parent_run: str | None = None
    keyed: bool = False
    message: str | None = None
    """A digest of the payload that started it."""
    respawns: SpawnTree | None = None
    """As in the inbox item that started it."""
    caller: str | None = None
    """As in the inbox item that started it."""
    joined: str | None = None
    """For a message that `ctx.receive` took: the run that took it, and with which it ends."""
    resumes: int = 0
    """How often it has been opened again after it failed or was cancelled."""
    sender: str | None = None
    """The entity that sent its message, if the run reports to nobody."""


def awaited(run: str) -> str:
    """The collection of child runs that a run waits for: each child's URL, keyed by its run's id."""
    return f"{RESERVED}awaited:{run}"


def asked(run: str) -> str:
    """The collection of other runs whose response a run has asked for. They do not keep that run open."""
    return f"{RESERVED}asked:{run}"


def received(run: str) -> str:
    """The collection that lists, by their keys, the messages which a run has received and not replied to."""
    return f"{RESERVED}received:{run}"


class WaitCondition(Value, frozen=True, omit_defaults=True):
    """What ends a wait: an arrival of one kind, or the deadline. With no kind, the wait is a sleep."""

    name: str | None = None
    """An answer under this name."""
    child_run: str | None = None
    """The report of this run of another entity."""
    deadline: float | None = None
    question: str | None = None
    """The answer to the question with this id."""
    types: tuple[str, ...] | None = None
    """A message of one of these types, or if there are none, of any."""
    reports_after: int | None = None
    """Any report after this offset. It stands for a long list of waits for `child_run`."""
    until_resumed: bool = False
    """The end of an operator's pause."""
    is_retry: bool = False
    """Whether the deadline is that of a step's next attempt."""
    in_memory: bool = False
    """Whether the deadline is that of an asyncio timeout, which can fire only while the wake is in memory."""


QuestionAudience = Literal["user", "operator"]


class OpenQuestion(StoredValue, frozen=True):
    """A question that waits for its answer, keyed by its id."""

    TYPE = QUESTION
    prompt: str
    data: Any = None
    schema: dict[str, Any] = field(default_factory=dict)
    """The JSON Schema of an answer."""
    deadline: float | None = None
    name: str | None = None
    """For a `wait_for`: its name, by which it can be answered too."""
    run: str = ""
    audience: QuestionAudience = "operator"
    """Whether the entity's own user may see and answer it. An operator always may."""

    def has_lapsed(self, now: float) -> bool:
        return self.deadline is not None and self.deadline <= now


class ActiveWake(StoredValue, frozen=True):
    """This row exists while a wake has a journal but has not ended. It is inserted with the journal's first entry."""

    TYPE = f"{RESERVED}wake"
    wake: str
    failed_at: float | None = None
    retry_at: float | None = None
    waits: tuple[WaitCondition, ...] = ()
    starts: int = 0
    """How often it was started after a crash, since it last committed anything."""
    strikes: int = 0
    """How many times in a row the process has crashed while this wake was in a trial alone. See `quarantine.py`."""
    held: Failure | None = None
    """Why it waits for an operator. It has diverged or used up its attempts, and its type does not let it fail."""
    is_resuming: bool = False
    """Whether an operator has ended the hold, and the journal's "resume" entry is not written yet."""
    group: int = 0
    """While the wake is in a trial after a crash, how many wakes that trial has."""
    level: int = 0
    """How many times its trial has been made longer."""


class Answer(StoredValue, frozen=True):
    """An answer from outside, kept until a wait takes it. `name` is a question's id, or the name of a `wait_for`."""

    TYPE = f"{RESERVED}answer"
    name: str
    value: Any = None
    by: str | None = None
    """Who gave it."""


class CancelRequest(StoredValue, frozen=True):
    """A request to cancel a run. The entity's holder carries it out before it takes the next inbox item."""

    TYPE = f"{RESERVED}signal"
    action: Literal["cancel"]
    run: str
    reason: str = ""
    sender: str | None = None
    """In place of `run`: every run that this entity started before the request."""
    is_deadlock: bool = False
    """Whether the run is cancelled to end a cycle of calls. Its caller then gets `Deadlock`."""


class ControlState(StoredValue, frozen=True):
    """This row exists while an operator has paused or killed the entity. Any process may write it."""

    TYPE = f"{RESERVED}standing"
    KILLED = "killed"
    """The mark on a kill's event. The store refuses messages from outside once a stream has it."""
    status: Literal["paused", "killed"]


class DbCreated(StoredValue, frozen=True):
    """The first row of a db's stream: the description of the schema that it was made with."""

    TYPE = f"{RESERVED}db"
    schema: dict[str, Any]
    maker: str | None = None
    """The entity that made it. The event's cause says so too, but pruning keeps only the row."""


class Reservation(StoredValue, frozen=True):
    """Reserves a db's row for a writer that keeps losing conflicts. Its key is a digest of the row's type and key."""

    TYPE = f"{RESERVED}reservation"
    id: str
    seconds: float


def run_of(id: str, item: InboxItem) -> str:
    """The id of the run that an inbox item's wake belongs to."""
    return item.parent_run if item.kind in ("child", "resume") and item.parent_run else id


def concerns(interest: ChangeFilter, event: Event, observer: str) -> bool:
    if event.op == "emit" or event.entity == observer or event.type.startswith(RESERVED):
        return False
    if interest.offsets is not None:
        return event.offset in interest.offsets
    return (not interest.only_named or event.type in interest.names) and (
        interest.ops is None or event.operation in interest.ops
    )


def question_id(url: str, seed: str, step: str) -> str:
    """The id of the question that a wake's call asks. It is the same in every execution of the wake."""
    return "q_" + digest(f"{url}\n{seed}\n{step}", 10)


def tool_question(name: str, tool: str, args: object) -> OpenQuestion:
    """The question for an agent's tool call. `name` starts with "approve:", or else asks for the call's result."""
    data = {"tool": tool, "args": args}
    if not name.startswith("approve:"):
        return OpenQuestion(f"What is the result of {tool}?", data, name=name)
    meaning = "True approves the call. False refuses it, and so does a text that gives the reason."
    return OpenQuestion(f"Approve {tool}?", data, {"type": "boolean", "description": meaning}, name=name)


def is_question_id(name: str) -> bool:
    return _QUESTION_ID.fullmatch(name) is not None


def response_of(url: str, run: str, outcome: Outcome) -> Any:
    """The response of a run that has ended. Raises `RunFailed` if the run did not complete."""
    if error := outcome.error:
        raise RunFailed(url, run, outcome.status, str(error), error_type=error.type, traceback=error.traceback)
    return outcome.response


def creation_row(args: dict[str, Any], tags: Mapping[str, str] | Iterable[str] | None) -> EntityCreated:
    """Build the first row of a spawned entity. Tags are names with values, and a bare name has the value ""."""
    if isinstance(tags, str):
        tags = [tags]
    pairs = tags if isinstance(tags, Mapping) else dict.fromkeys(tags or (), "")
    return EntityCreated(
        args, {check_name(name, "A tag"): check_name(value, f"Tag {name!r}") for name, value in pairs.items()}
    )

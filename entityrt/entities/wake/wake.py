"""The state that all scopes of one execution of a wake share: its identity, its journal and its open waits."""

import asyncio
import math
import threading
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from msgspec.structs import replace

from entityrt.clock import Notifier, resolve
from entityrt.entities.model.arrivals import Address, addresses_of, addresses_reached
from entityrt.entities.model.journal import Journal, ScopeJournal, StoredEntry, scope_of
from entityrt.entities.model.pieces import PieceWriter
from entityrt.entities.model.records import InboxItem, WaitCondition, digest, run_of
from entityrt.entities.model.registry import EntityType
from entityrt.entities.wake.host import Environment, Host, Proposal, Proposer
from entityrt.entities.wake.recovery import Call, Recovery
from entityrt.entities.wake.tasks import ScopeTasks, Task
from entityrt.log.events import Event, Record
from entityrt.state.transactions import Transaction, Write
from entityrt.state.views import View

_RAISED_BY = "_entityrt_raised_by"


@dataclass(eq=False, slots=True)
class OpenWait:
    """A call that cannot go on until something arrives or a deadline passes."""

    condition: WaitCondition
    task: Task | None
    notifier: Notifier = field(default_factory=Notifier)
    timeout: float | None = None
    """When a timeout that the task has put around the wait will fire, once that has been looked up."""

    @property
    def deadline(self) -> float:
        return math.inf if self.condition.deadline is None else self.condition.deadline


class Wake:
    """One execution of a wake. With an empty journal it runs live, and otherwise it recovers first."""

    context: Any
    """The handler's `ctx`, while the handler runs."""
    tasks: ScopeTasks
    """The handler's tasks."""

    def __init__(
        self,
        env: Environment,
        host: Host,
        type: EntityType,
        url: str,
        id: str,
        item: InboxItem,
        journal: Journal,
        began: float,
    ) -> None:
        self.env = env
        self.host = host
        self.type = type
        self.url = url
        self.run_id = run_of(id, item)
        id, item = item.original or (id, item)  # In a resumed run, the code sees the failed wake's id and item.
        self.id = id
        self.item = item
        self.journal = journal
        self.began = began if journal.began is None else journal.began
        self.format = 1 if journal.origin is not None and journal.seed is None else 2
        """The storage format in which the wake began. Code that changes its steps or ids must check it."""
        self.seed = id if self.format == 1 else journal.seed or digest(f"{url}\n{id}\n{item.nonce}", 12)
        """What the wake's ids, random numbers and idempotency keys are drawn from. No two wakes share one."""
        self.changed = Notifier()
        """Notified whenever a call starts, waits or ends, and whenever a commit lands."""
        self.on_change: Callable[[], None] | None = None
        self.writes_in_flight = 0
        self.is_parked = False
        self.waits: dict[OpenWait, None] = {}
        self.claimed = {id}
        """The keys of the arrivals that waits are about to take, and of the inbox item that began this wake."""
        self.unpatched: set[str] = set()
        """The names for which `ctx.patched` has returned False."""
        self.missing: set[str] = set()
        """The entities to which an earlier execution could not send, because they do not exist."""
        self._listeners: dict[Address, dict[OpenWait, None]] = {}
        self._loop = asyncio.get_running_loop()
        self._thread = threading.get_ident()

    def abort(self, reason: Exception) -> None:
        """Stop the handler, so that it commits nothing more."""
        self.tasks.stop(reason)
        self.notify()

    def notify(self) -> None:
        self.changed.notify()
        if self.on_change:
            self.on_change()

    @property
    def is_on_loop(self) -> bool:
        """False in the thread of a step's plain function."""
        return threading.get_ident() == self._thread

    def on_loop(self, action: Callable[[], None]) -> None:
        """Do something on the event loop: at once, or from a step's thread, soon."""
        if self.is_on_loop:
            action()
        else:
            self._loop.call_soon_threadsafe(action)

    # Committing

    def first_fields(self) -> dict[str, Any]:
        """The fields that only the wake's first journal entry carries."""
        return {"began": self.began, "seed": self.seed} if self.journal.origin is None else {}

    async def until_unparked(self) -> None:
        """A parked wake holds no slot, so it asks the engine for one before it commits again."""
        if self.is_parked:
            self.notify()
        while self.is_parked:
            await self.changed.wait()

    async def commit(self, proposer: Proposer) -> StoredEntry:
        """Commit, and return once that is durable. Raises the commit's error, such as `Conflict`."""
        await self.until_unparked()
        if self.tasks.closed:
            raise asyncio.CancelledError  # Only a task that the handler left behind gets here.
        written: StoredEntry | Exception = await self._track(self.host.commit(proposer))
        if isinstance(written, Exception):
            raise written
        return written

    def propose(
        self, proposal: Proposal, *, urgent: bool = True, pieces: Mapping[str, Sequence[Any]] | None = None
    ) -> "asyncio.Future[StoredEntry | Exception]":
        """Queue a commit without waiting for it. `pieces` is the input of the call that it starts."""

        def with_pieces(newest: Callable[[str], View]) -> Proposal:
            ranges, writes = self._pieces.plan(pieces or {}, newest(self.url))
            return Proposal(replace(proposal.entry, pieces=ranges), [*proposal.writes, *writes])

        return self._track(self.host.commit(with_pieces if pieces else lambda _: proposal, urgent=urgent))

    @cached_property
    def _pieces(self) -> PieceWriter:
        return PieceWriter(self.url)

    def append(self, build: Callable[[View], list[Record]], then: Callable[[], None] | None = None) -> Awaitable[Any]:
        """Write to the entity's stream outside the journal. The wake neither parks nor ends until that has landed."""
        landed = self._track(self.host.append(build))
        if then:
            landed.add_done_callback(lambda _: then())
        return landed

    def _track(self, write: "asyncio.Future[Any]") -> "asyncio.Future[Any]":
        """The caller gets a future of its own, so that the journal learns of the commit even if the caller is gone."""
        written = self._loop.create_future()

        def landed(_: object) -> None:
            self.writes_in_flight -= 1
            if isinstance(result := write.result(), StoredEntry):
                self.journal.add(result)
            resolve(written, result)
            self.notify()

        self.writes_in_flight += 1
        write.add_done_callback(landed)
        return written

    def attribute(self, error: BaseException, step: str) -> None:
        """Note on an error that a call raised it, because the call failed or was cancelled."""
        vars(error)[_RAISED_BY] = self.seed, step

    def escaped(self, error: BaseException, scope: str) -> tuple[str, ...]:
        """The scope's calls that raised this error, an error in its group, or an error that it was raised `from`."""
        calls = (vars(part).get(_RAISED_BY, (None, "")) for part in _parts(error, set()))
        return tuple(dict.fromkeys(step for seed, step in calls if seed == self.seed and scope_of(step) == scope))

    # Waiting

    @contextmanager
    def waiting(self, call: Call, wait: OpenWait) -> Iterator[None]:
        """During the block, arrivals notify the wait, and the call does not keep the wake from parking."""
        addresses = addresses_of(wait.condition)
        call.is_waiting, self.waits[wait] = True, None
        for address in addresses:
            self._listeners.setdefault(address, {})[wait] = None
        self.notify()
        try:
            yield
        finally:
            call.is_waiting = False
            del self.waits[wait]
            for address in addresses:
                del self._listeners[address][wait]
                if not self._listeners[address]:
                    del self._listeners[address]

    def note(self, events: Sequence[Event]) -> bool:
        """Tell the waits that these new events of the entity concern. Returns whether there was such a wait."""
        if not self._listeners:
            return False
        reached = [wait for event in events for to in addresses_reached(event) for wait in self._listeners.get(to, ())]
        for wait in reached:
            wait.notifier.notify()
        return bool(reached)

    # What a replay overrides

    def recovery(self, scope: str, journal: ScopeJournal, views: Mapping[tuple[str, int], View]) -> Recovery:
        """What checks a scope's calls against its journal."""
        return Recovery(self.url, journal, views)

    def transaction(self, scope: str, offsets: Mapping[str, int]) -> Transaction:
        """A new scope's transaction. `offsets` goes on showing where the scope's views stand."""
        return Transaction({})

    async def before_work(self, call: Call) -> StoredEntry | None:
        """A call has no recorded result, and is about to do its work. A result that this returns replaces the work."""
        return None

    def new_post_id(self, write: Write) -> str:
        """The id for a message or timer that the journal does not have."""
        return self.env.new_id()

    def delivered_atomic(self, result: StoredEntry, again: Proposer) -> None:
        """The result of an `atomic` has reached its caller. `again` runs its function on any rows."""

    def delivered_pure(self, result: StoredEntry, body: Callable[[], Awaitable[Any]], began: float) -> None:
        """The result of a pure step has reached its caller. Its body is safe to run again."""

    def cancelled_pure(self, body: Callable[[], Awaitable[Any]], began: float, call: Call) -> None:
        """The caller of a pure step was stopped before it got a result."""

    def delivered_impure(self, result: StoredEntry, fn: Callable[..., Any], args: Sequence[Any]) -> None:
        """The result of any other step has reached its caller. Its function must not be run."""


def _parts(error: BaseException | None, seen: set[int]) -> Iterator[BaseException]:
    if error is None or id(error) in seen:
        return
    seen.add(id(error))
    yield error
    # `anyio.fail_after` does not raise its error `from` the cancellation, as `asyncio.timeout` does.
    cause = error.__cause__ or (error.__context__ if isinstance(error.__context__, asyncio.CancelledError) else None)
    for inner in (*(error.exceptions if isinstance(error, BaseExceptionGroup) else ()), cause):
        yield from _parts(inner, seen)

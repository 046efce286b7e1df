"""One execution of a wake's handler."""

import asyncio
import threading
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import anyio
from msgspec import Struct

from entityrt.clock import Notifier, resolve, seconds
from entityrt.entities.api.context import Context
from entityrt.entities.model.causes import Change, Changed, ChildFinished, Message, Spawned, TimedOut, WakeCause
from entityrt.entities.model.failures import Failure, is_unwinding
from entityrt.entities.model.journal import HANDLER, Journal, ScopeJournal, StoredEntry, scope_of
from entityrt.entities.model.records import InboxItem, WaitCondition, concerns, digest, run_of
from entityrt.entities.model.registry import EntityType
from entityrt.entities.model.sources import as_source
from entityrt.entities.wake.calls import Call
from entityrt.entities.wake.host import Environment, Host, Proposal, Proposer
from entityrt.entities.wake.replaying import Replay
from entityrt.entities.wake.scopes import Scope, current
from entityrt.entities.wake.unwinding import Unwinder
from entityrt.errors import HandlerTimeout, WakeEnded
from entityrt.state.transactions import Conflict, Transaction
from entityrt.state.values import plain
from entityrt.state.views import View

_QUIET_BEFORE_PARKING = 0.02
_TICKS_BEFORE_PARKING = 200


class Parked(Exception):
    """The wake can only go on with word from outside."""

    def __init__(self, waits: tuple[WaitCondition, ...]) -> None:
        self.waits = waits


class Interrupted(Exception):
    """The wake was stopped from outside, and nothing more of it may commit."""


class Returned(Struct, frozen=True):
    response: Any


class Raised(Struct, frozen=True):
    error: BaseException
    failure: Failure


Ending = Returned | Raised | Conflict | Parked | Interrupted


class Wake:
    """With an empty journal it runs live. Otherwise it follows the journal first."""

    context: Context[Any, Any]

    def __init__(
        self,
        env: Environment,
        host: Host,
        type: EntityType,
        url: str,
        id: str,
        mail: InboxItem,
        journal: Journal,
        began: float,
    ) -> None:
        self.env = env
        self.host = host
        self.type = type
        self.url = url
        self.id = id
        self.mail = mail
        self.run_id = run_of(id, mail)
        self.journal = journal
        self.began = began if journal.began is None else journal.began
        self.format = 1 if journal.origin is not None and journal.seed is None else 2
        """The storage format in which the wake began. Code that changes its steps or ids must check it."""
        self.seed = id if self.format == 1 else journal.seed or digest(f"{url}\n{id}\n{mail.nonce}", 12)
        self.root = Scope(self, HANDLER)
        self.bell = Notifier()
        """Rings when any call moves on, or the entity's stream grows."""
        self.waits: dict[str, WaitCondition] = {}
        self.taken: set[str] = set()
        """Answers and reports that a wait is committing as its own."""
        self.raised: dict[int, tuple[BaseException, str]] = {}
        """The errors that failed calls have raised, by identity, each with its step."""
        self.loading = 0
        """How many tasks wait for code to load. Meanwhile the wake neither parks nor counts as diverged."""
        self._in_flight = 0
        self._is_parked = False
        self._parking: asyncio.Handle | None = None
        self._loop = asyncio.get_running_loop()
        self._thread = threading.get_ident()

    async def run(self) -> Ending:
        """Run the handler. The root scope's buffer is left for the caller to commit or drop."""
        ending: Ending
        try:
            ending = Returned(plain(await self.root.run(self._handle), f"The response of {self.url}"))
        except (Conflict, Parked, Interrupted) as stop:
            ending = stop
        except BaseException as error:
            if is_unwinding(error):
                raise
            ending = Raised(error, Failure.of(error))
        finally:
            if self._parking:
                self._parking.cancel()
        while self._in_flight:
            await self.bell.wait()
        return ending

    async def _handle(self) -> Any:
        context = self.context = Context(self, await self._cause())
        if self.type.timeout is None:
            return await self.type.handler(context)
        with Unwinder(limit := seconds(self.type.timeout, "timeout")):
            return await self.type.handler(context)
        raise HandlerTimeout(f"The handler of {self.url} passed its timeout of {limit:g} seconds.")

    async def _cause(self) -> WakeCause:
        mail = self.mail
        if mail.kind == "message":
            return Message(mail.payload, mail.type, mail.sender)
        if mail.kind == "spawned":
            return Spawned()
        assert mail.sender is not None
        if outcome := mail.outcome:
            error = None if outcome.error is None else str(outcome.error)
            return ChildFinished(mail.sender, outcome.status, outcome.response, error)
        if not (mail.interest and mail.span):
            return TimedOut(as_source(mail.sender))
        names = mail.interest.names
        changes = [
            Change(names.get(e.type, e.type), e.operation, e.key, e.value, e.offset, e.entity)
            for e in await self.host.events(mail.sender, *mail.span)
            if concerns(mail.interest, e, self.url)
        ]
        return Changed(as_source(mail.sender), changes)

    def first_fields(self) -> dict[str, Any]:
        """The fields that only the wake's first journal entry carries."""
        return {"began": self.began, "seed": self.seed} if self.journal.origin is None else {}

    def abort(self, reason: Exception) -> None:
        self.root.abort(reason)

    def discard(self) -> None:
        """Undo the reference cycles of a wake that is over. Collecting them would cost a sixth of its time."""
        vars(self).pop("context", None)
        self.root.discard()

    # What a debugger overrides

    def follow(self, script: ScopeJournal, views: Mapping[tuple[str, int], View]) -> Replay:
        """What walks a scope along its record."""
        return Replay(self.url, script, views)

    def delivered_atomic(self, result: StoredEntry, again: Proposer) -> None:
        """An atomic's result has reached its caller. `again` runs its function on any rows."""

    def delivered_pure(self, result: StoredEntry, body: Callable[[], Awaitable[Any]], began: float) -> None:
        """The result of a pure step has reached its caller. Its body is safe to run again."""

    # What handles and the context call

    def scope(self) -> Scope:
        """The scope of the code that is running."""
        scope = current.get()
        if scope is None or scope.wake is not self:
            scope = self.root
        if scope.closed or self.root.closed:
            over = "wake" if self.root.closed else f"step {scope.path[1:]}"
            raise WakeEnded(
                f"A context or handle of {self.url} was used after its {over} ended. Handles last for one "
                "wake: get a new one from `ctx` in each, and await every task before returning."
            )
        if not scope.forked and scope.task and threading.get_ident() == self._thread:
            scope.forked = asyncio.current_task(self._loop) is not scope.task
        return scope

    def transaction(self, stream: str) -> Transaction:
        transaction = self.scope().transaction
        if stream not in transaction.views:
            raise WakeEnded(f"The handle on {stream} was opened in another step. Open it here with `ctx.observe`.")
        return transaction

    def on_loop(self, action: Callable[[], None]) -> None:
        """Do something on the event loop, which a step's thread is not."""
        if threading.get_ident() == self._thread:
            action()
        else:
            self._loop.call_soon_threadsafe(action)

    # What calls use

    def propose(self, proposal: Proposal, *, urgent: bool = True) -> "asyncio.Future[StoredEntry | Exception]":
        return self._submit(lambda _: proposal, urgent)

    async def commit(self, proposer: Proposer) -> StoredEntry:
        if self.root.closed or self._is_parked:
            # Its task is about to be cancelled. A wait that ended now would leave the wake parked on it for ever.
            await anyio.sleep_forever()
        verdict = await self._submit(proposer)
        if isinstance(verdict, Exception):
            raise verdict
        return verdict

    def _submit(self, proposer: Proposer, urgent: bool = True) -> "asyncio.Future[StoredEntry | Exception]":
        # The caller gets a future of its own: the journal must learn of the commit even if the caller is cancelled.
        shielded: asyncio.Future[StoredEntry | Exception] = self._loop.create_future()

        def record(committed: "asyncio.Future[StoredEntry | Exception]") -> None:
            self._in_flight -= 1
            if isinstance(result := committed.result(), StoredEntry):
                self.journal.add(result)
            resolve(shielded, result)
            self.stir()

        self._in_flight += 1
        self.host.commit(proposer, urgent=urgent).add_done_callback(record)
        return shielded

    def escaped(self, error: BaseException, scope: Scope) -> tuple[str, ...]:
        """The scope's failed steps whose error this is, holds, or was raised `from`."""
        steps = (self.raised[id(part)][1] for part in _parts(error, set()) if id(part) in self.raised)
        return tuple(dict.fromkeys(step for step in steps if scope_of(step) == scope.path))

    def stir(self) -> None:
        """Something moved. Park if nothing else does for a moment, and only waits are left."""
        self.bell.notify()
        if self._parking:
            self._parking.cancel()
        if self.waits and not self.root.closed:
            self._parking = self._loop.call_later(_QUIET_BEFORE_PARKING, self._park)

    @contextmanager
    def waiting(self, call: Call, wait: WaitCondition) -> Iterator[None]:
        """Let the wake park for as long as a call needs word from outside."""
        call.waiting, self.waits[call.step] = True, wait
        self.stir()
        try:
            yield
        finally:
            call.waiting = False
            del self.waits[call.step]

    def _park(self, ticks: int = _TICKS_BEFORE_PARKING) -> None:
        if not self.waits or not self.root.is_blocked or self._in_flight or self.loading:
            return
        if ticks and self.root.forked:
            # On a busy machine the moment can pass while another branch is still on its way to its next call.
            self._parking = self._loop.call_soon(self._park, ticks - 1)
        else:
            self._is_parked = True
            self.abort(Parked(tuple(self.waits.values())))


def _parts(error: BaseException | None, seen: set[int]) -> Iterator[BaseException]:
    if error is None or id(error) in seen:
        return
    seen.add(id(error))
    yield error
    for inner in (*(error.exceptions if isinstance(error, BaseExceptionGroup) else ()), error.__cause__):
        yield from _parts(inner, seen)

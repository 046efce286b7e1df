"""Steps and atomics: calls that run a function once and record its result."""

import asyncio
import contextvars
import inspect
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any

from msgspec.structs import replace
from pydantic import PydanticUserError, ValidationError
from pydantic_core import from_json

from entityrt.clock import sleep_until
from entityrt.entities.model.failures import Failure, is_unwinding
from entityrt.entities.model.journal import StoredEntry
from entityrt.entities.model.options import Retry
from entityrt.entities.model.records import ControlState, WaitCondition
from entityrt.entities.wake.calls import Call
from entityrt.entities.wake.host import Proposal
from entityrt.entities.wake.scopes import Scope
from entityrt.entities.wake.threads import in_thread
from entityrt.entities.wake.unwinding import Unwinder
from entityrt.errors import (
    InvalidDefinition,
    InvalidValue,
    ReplayDiverged,
    StepConflict,
    StepFailed,
    WakeEnded,
    full_name,
)
from entityrt.state.annotations import return_type
from entityrt.state.transactions import Conflict
from entityrt.state.values import Codec, check_name, codec, dumps, explain, plain
from entityrt.state.views import View

ONCE = Retry(attempts=1)
_ESCAPES = str.maketrans({character: f"%{ord(character):02X}" for character in "%/#@"})


def escape(name: str, what: str) -> str:
    """A user's name for a call, in a form that cannot be mistaken for a path or a built-in call."""
    return check_name(name, what).translate(_ESCAPES)


class ResultType:
    """A result's trip to the record and back: typed by `returns` or the annotation, else as plain JSON."""

    def __init__(self, fn: Callable[..., Any], returns: Any, what: str) -> None:
        self._what = what
        self._codec: Codec[Any] | None = None
        declared = return_type(fn) if returns is None else returns
        if declared is not Any:
            try:
                self._codec = codec(declared)
            except PydanticUserError as error:
                if returns is not None:
                    raise InvalidDefinition(f"{what} cannot be stored as {returns!r}: {error.message}") from error

    def dump(self, value: object) -> Any:
        try:
            return from_json(self._codec.encode(value, self._what)[0]) if self._codec else plain(value, self._what)
        except ValidationError as error:
            raise InvalidValue(f"{self._what} does not fit its declared type: {explain(error)}.") from error

    def load(self, recorded: object) -> Any:
        data = dumps(recorded)
        try:
            return self._codec.load(data) if self._codec else from_json(data)
        except ValidationError as error:
            raise InvalidValue(f"{self._what}, as recorded, no longer fits its type: {explain(error)}.") from error


async def step(
    scope: Scope,
    name: str,
    fn: Callable[..., Any],
    args: Sequence[Any],
    returns: Any,
    retry: Retry,
    timeout: float | None,
    *,
    pure: bool = False,
) -> Any:
    if not callable(fn):
        if inspect.iscoroutine(fn):
            fn.close()
        raise InvalidDefinition(
            f"Step {name!r} needs the function itself, not a call: `ctx.step({name!r}, fn, *args)`."
        )
    if not isinstance(retry, Retry):
        raise InvalidDefinition(f"The `retry` of step {name!r} must be a `Retry(attempts=...)`, not {retry!r}.")
    result_type = ResultType(fn, returns, f"The result of step {name!r}")

    async def work() -> Any:
        value = fn(*args) if _is_async(fn) else await in_thread(partial(fn, *args))
        return result_type.dump(await value if inspect.isawaitable(value) else value)

    body = work if timeout is None else partial(_within, timeout, work)
    began = scope.now
    result = await scope.timeline.perform(escape(name, "A step's name"), partial(_attempt, scope, body, retry))
    if pure:
        scope.wake.delivered_pure(result, body, began)
    if failure := result.entry.error:
        kind = StepConflict if failure.is_conflict else StepFailed
        error = kind(
            name,
            str(failure),
            error_type=failure.type,
            traceback=failure.traceback,
            fatal=failure.fatal,
            error_classes=failure.classes,
        )
        scope.wake.raised[id(error)] = (error, result.entry.scope)
        raise error
    return result_type.load(result.entry.value)


async def _within(timeout: float, work: Callable[[], Awaitable[Any]]) -> Any:
    with Unwinder(timeout):
        return await work()
    raise TimeoutError(f"it timed out after {timeout:g} seconds")


def _is_async(fn: Any) -> bool:
    return inspect.iscoroutinefunction(fn) or inspect.iscoroutinefunction(type(fn).__call__)


async def _attempt(parent: Scope, body: Callable[[], Any], retry: Retry, call: Call) -> StoredEntry:
    """Run a step's body until it succeeds or may not be tried again, and commit how it ended."""
    wake, clock = parent.wake, parent.wake.env.clock
    failures = 0
    while True:
        if wake.host.view.size(ControlState.TYPE):
            await _sit_out_pause(parent, call)
        scope = call.body = Scope(wake, call.step, parent)
        try:
            value = await scope.run(body)
            return await _commit(scope, scope.seal("result", value=value, time=clock.now()))
        except Conflict as conflict:
            advice = "A step's body is not repeated for a conflict: change contended rows inside `ctx.atomic`."
            failure, forget, pause = (
                Failure(Conflict.__name__, f"{conflict} {advice}", classes=(full_name(Conflict),), imposed=True),
                (),
                None,
            )
        except BaseException as error:
            if is_unwinding(error):
                raise
            failures += 1
            failure, forget = Failure.of(error), wake.escaped(error, scope)  # type: ignore[assignment]
            pause = None if failure.fatal else retry.pause(failures)
        kind: Any = "result" if pause is None else "failure"
        result = await _commit(scope, scope.seal(kind, error=failure, forget=forget, time=clock.now()))
        if pause is None:
            return result
        await sleep_until(clock, clock.now() + pause)


async def _sit_out_pause(scope: Scope, call: Call) -> None:
    wake = scope.wake
    with wake.waiting(call, WaitCondition(deadline=0)):
        while wake.host.view.size(ControlState.TYPE):
            await wake.bell.wait()


async def _commit(scope: Scope, proposal: Proposal) -> StoredEntry:
    if scope.is_abandoned:
        raise asyncio.CancelledError
    return await scope.wake.commit(lambda _: proposal)


async def atomic(parent: Scope, fn: Callable[[], Any], returns: Any) -> Any:
    """The function runs when its batch is formed, on rows that nothing can change before it lands."""
    if not callable(fn) or _is_async(fn):
        raise InvalidDefinition(
            "`atomic` takes a plain function with no arguments: it cannot await while it has the rows."
        )
    wake, context, now = parent.wake, contextvars.copy_context(), parent.now
    result_type = ResultType(fn, returns, "The result of `atomic`")
    raised: BaseException | None = None

    def propose(path: str, newest: Callable[[str], View]) -> Proposal:
        nonlocal raised
        scope = Scope(wake, path, parent)
        scope.now = now
        try:
            with scope.on({stream: newest(stream) for stream in parent.offsets}):
                raised, ending = None, {"value": result_type.dump(fn())}
        except BaseException as error:
            if is_unwinding(error):
                raise
            raised, ending = error, {"error": Failure.of(error)}
        proposal = scope.seal("result", time=wake.env.clock.now(), **ending)
        return replace(proposal, guards=scope.transaction.touched)

    def propose_live(path: str, newest: Callable[[str], View]) -> Proposal:
        if wake.root.closed:
            # Its handles are dead, and what `fn` then raised would stand as its result when the wake resumes.
            raise WakeEnded(f"The wake of {wake.url} ended before its `atomic` could run.")
        return context.run(propose, path, newest)

    async def commit(call: Call) -> StoredEntry:
        return await wake.commit(partial(propose_live, call.step))

    result = await parent.timeline.perform("@atomic", commit)
    entry = result.entry
    wake.delivered_atomic(result, lambda newest: context.run(propose, entry.scope, newest))
    if entry.error is None:
        return result_type.load(entry.value)
    if raised is None:
        # An exception cannot be stored, so get it back by running the function on the same rows.
        reads = {name or wake.url: offset for look in entry.looks for name, offset in look.reads.items()}
        reads[wake.url] = result.offset - 1
        views = {name: (await wake.host.views_at(name, [offset]))[offset] for name, offset in reads.items()}
        propose(entry.scope, lambda stream: views.get(stream, View()))
    error = raised or ReplayDiverged(f"`atomic` is recorded as raising {entry.error}, but now it returns.")
    wake.raised[id(error)] = (error, entry.scope)
    raise error

"""Steps and atomics: calls that run a function once and record its result."""

import asyncio
import contextvars
import inspect
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import msgspec
from msgspec.structs import replace
from pydantic import BaseModel, PydanticUserError, ValidationError
from pydantic_core import from_json

from entityrt.entities.model.failures import Failure
from entityrt.entities.model.journal import ATOMIC, StoredEntry, escape
from entityrt.entities.model.options import Retry
from entityrt.entities.model.records import digest
from entityrt.entities.wake.host import Proposal
from entityrt.entities.wake.recovery import NO_INPUT, Call, CallInput
from entityrt.entities.wake.scope import CallScope, Raised, Returned, ScopeEnding
from entityrt.entities.wake.tasks import in_thread
from entityrt.entities.wake.waits import wait_for_retry, wait_while_paused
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
from entityrt.state.large_values import parse, sparing_the_loop
from entityrt.state.transactions import Conflict
from entityrt.state.values import Codec, codec, dumps, explain, plain
from entityrt.state.views import View

ONCE = Retry(attempts=1)

Body = Callable[[], Awaitable[Any]]


@dataclass(frozen=True, slots=True)
class StepOptions:
    returns: Any = None
    retry: Retry = ONCE
    timeout: float | None = None
    pure: bool = False


class ResultType:
    """Turns a result into JSON and back: by `returns` or the function's annotation, or else as plain JSON."""

    def __init__(self, fn: Callable[..., Any], returns: Any, what: str) -> None:
        self._what = what
        self._codec: Codec[Any] | None = None
        self._ready: tuple[object, Any] | None = None
        """The last result as JSON and as it reads back, which spares `load` the work."""
        declared = return_type(fn) if returns is None else returns
        if declared is not Any:
            try:
                self._codec = codec(declared)
            except PydanticUserError as error:
                if returns is not None:
                    raise InvalidDefinition(f"{what} cannot be stored as {returns!r}: {error.message}") from error

    def dump(self, value: object) -> Any:
        try:
            if self._codec is None:
                recorded = plain(value, self._what)
                self._ready = recorded, parse(dumps(recorded)) if isinstance(recorded, (dict, list)) else recorded
            else:
                data, loaded = self._codec.encode(value, self._what)
                self._ready = parse(data), loaded
            return self._ready[0]
        except ValidationError as error:
            raise InvalidValue(f"{self._what} does not fit its declared type: {explain(error)}.") from error

    def load(self, recorded: object) -> Any:
        ready, self._ready = self._ready, None
        if ready and ready[0] is recorded:
            return ready[1]
        data = dumps(recorded)
        try:
            return self._codec.load(data) if self._codec else parse(data)
        except ValidationError as error:
            raise InvalidValue(f"{self._what}, as recorded, no longer fits its type: {explain(error)}.") from error


# Inputs


def _as_json(value: object) -> Any:
    """What msgspec cannot encode by itself. A model is not dumped, because that could use up an iterator in it."""
    if isinstance(value, BaseModel):
        return dict(value) if value.__pydantic_extra__ else value.__dict__
    if as_json := getattr(type(value), "__entityrt_json__", None):
        return as_json(value)
    if isinstance(value, str):
        return str.__str__(value)
    raise TypeError


_INPUTS = msgspec.json.Encoder(enc_hook=_as_json, order="sorted")


def input_of(args: Sequence[object], name: str, *, keep: bool) -> CallInput:
    """A digest of those arguments that JSON can hold, and with `keep`, their values. Any other counts as null.

    A caller that knows better, as `agents` does, passes the `CallInput` itself as the first argument.
    """
    if args and isinstance(args[0], CallInput):
        return args[0]
    texts: list[str | None] = []
    for arg in args:
        try:
            texts.append(_INPUTS.encode(arg).decode())
        except (TypeError, ValueError, RecursionError, OverflowError, AttributeError, msgspec.EncodeError):
            texts.append(None)
    if not any(texts):
        return NO_INPUT
    text = f"[{','.join(each or 'null' for each in texts)}]"
    return CallInput(digest(text, 8), plain(from_json(text), f"The arguments of step {name!r}") if keep else None)


# Steps


async def step(
    scope: CallScope, name: str, fn: Callable[..., Any], args: Sequence[Any], input: CallInput, options: StepOptions
) -> Any:
    if not callable(fn):
        if inspect.iscoroutine(fn):
            fn.close()
        raise InvalidDefinition(
            f"Step {name!r} needs the function itself, not a call: `ctx.step({name!r}, fn, *args)`."
        )
    if not isinstance(options.retry, Retry):
        raise InvalidDefinition(f"The `retry` of step {name!r} must be a `Retry(attempts=...)`, not {options.retry!r}.")
    result_type = ResultType(fn, options.returns, f"The result of step {name!r}")

    async def body() -> Any:
        value = fn(*args) if _is_async(fn) else await in_thread(partial(fn, *args))
        value = await value if inspect.isawaitable(value) else value
        return await sparing_the_loop(value, partial(result_type.dump, value))

    began = scope.snapshot.now
    work = partial(_run_attempts, scope, body, options)
    on_cancel = partial(scope.wake.cancelled_pure, body, began) if options.pure else None
    result = await scope.order.perform(escape(name, "A step's name"), work, input, on_cancel, pure=options.pure)
    if options.pure:
        scope.wake.delivered_pure(result, body, began)
    else:
        scope.wake.delivered_impure(result, fn, args)
    if failure := result.entry.error:
        error = (StepConflict if failure.is_conflict else StepFailed)(
            name,
            str(failure),
            error_type=failure.type,
            traceback=failure.traceback,
            fatal=failure.fatal,
            error_classes=failure.classes,
        )
        scope.wake.attribute(error, result.entry.scope)
        raise error
    return result_type.load(result.entry.value)


def _is_async(fn: Any) -> bool:
    return inspect.iscoroutinefunction(fn) or inspect.iscoroutinefunction(type(fn).__call__)


async def _run_attempts(parent: CallScope, body: Body, options: StepOptions, call: Call) -> StoredEntry:
    """Run a step's body until it succeeds or may not be tried again, and commit how it ended."""
    wake, clock = parent.wake, parent.wake.env.clock
    while True:
        # The failures come from the journal, so that their number and the pause after the last outlast a restart.
        failures = wake.journal.step_failures.get(call.step, ())
        if failures:
            await wait_for_retry(wake, call, failures[-1])
        await wait_while_paused(wake, call)
        scope = CallScope(wake, call.step, parent)
        ending = await _run_body(scope, body, options.timeout, call)
        if isinstance(ending, Returned):
            try:
                return await _commit(scope, scope.snapshot.seal("result", value=ending.response, time=clock.now()))
            except Conflict as conflict:
                ending = conflict
            except Exception as error:
                ending = Raised(error, Failure.of(error))
        if isinstance(ending, Raised):
            failure, forget = ending.failure, wake.escaped(ending.error, scope.path)
            pause = None if failure.fatal else options.retry.pause(len(failures) + 1)
        elif isinstance(ending, Conflict):
            failure, forget, pause = _conflict_failure(ending), (), None
        else:
            wake.abort(ending)
            raise asyncio.CancelledError
        now = clock.now()
        if pause is None:
            return await _commit(scope, scope.snapshot.seal("result", error=failure, forget=forget, time=now))
        await _commit(
            scope, scope.snapshot.seal("failure", error=failure, forget=forget, time=now, retry_at=now + pause)
        )


async def _run_body(scope: CallScope, body: Body, timeout: float | None, call: Call) -> ScopeEnding:
    if timeout is not None:
        scope.tasks.limit_time(timeout, lambda: TimeoutError(f"it timed out after {timeout:g} seconds"))
    call.is_body_blocked = scope.is_blocked
    scope.start(body, contextvars.copy_context())
    try:
        ending = await scope.finish()
    finally:
        call.is_body_blocked = None
    assert ending is not None
    return ending


def _conflict_failure(conflict: Conflict) -> Failure:
    advice = "A step's body is not repeated for a conflict: change contended rows inside `ctx.atomic`."
    return Failure(Conflict.__name__, f"{conflict} {advice}", classes=(full_name(Conflict),), imposed=True)


async def _commit(scope: CallScope, proposal: Proposal) -> StoredEntry:
    if scope.tasks.is_orphaned:
        raise asyncio.CancelledError
    return await scope.wake.commit(lambda _: proposal)


# Atomics


async def atomic(parent: CallScope, fn: Callable[[], Any], returns: Any) -> Any:
    """Run a plain function while its batch is being formed, on rows that nothing can change before it lands."""
    if not callable(fn) or _is_async(fn):
        raise InvalidDefinition(
            "`atomic` takes a plain function with no arguments: it cannot await while it has the rows."
        )
    wake, variables, now = parent.wake, contextvars.copy_context(), parent.snapshot.now
    result_type = ResultType(fn, returns, "The result of `atomic`")
    raised: BaseException | None = None

    def run(path: str, newest: Callable[[str], View]) -> Proposal:
        nonlocal raised
        scope = CallScope(wake, path, parent)
        scope.snapshot.now = now
        try:
            with scope.on_newest(newest):
                raised, ending = None, {"value": result_type.dump(fn())}
        except (KeyboardInterrupt, GeneratorExit):
            raise
        except BaseException as error:
            raised, ending = error, {"error": Failure.of(error)}
        proposal = scope.snapshot.seal("result", time=wake.env.clock.now(), **ending)
        return replace(proposal, guards=scope.transaction.touched)

    def propose(path: str, newest: Callable[[str], View]) -> Proposal:
        return variables.copy().run(run, path, newest)

    def propose_live(path: str, newest: Callable[[str], View]) -> Proposal:
        if wake.tasks.closed:
            # Its handles would raise, and that error would stand as its result when the wake resumes.
            raise WakeEnded(f"The wake of {wake.url} ended before its `atomic` could run.")
        return propose(path, newest)

    result = await parent.order.perform(ATOMIC, lambda call: wake.commit(partial(propose_live, call.step)))
    entry = result.entry
    wake.delivered_atomic(result, partial(propose, entry.scope))
    if entry.error is None:
        return result_type.load(entry.value)
    if raised is None:
        # An exception cannot be stored, so get it back by running the function on the same rows.
        reads = {name or wake.url: offset for read in entry.looks for name, offset in read.reads.items()}
        reads[wake.url] = result.offset - 1
        views = {name: (await wake.host.views_at(name, [offset]))[offset] for name, offset in reads.items()}
        propose(entry.scope, lambda stream: views.get(stream, View()))
    error = raised or ReplayDiverged(f"`atomic` is recorded as raising {entry.error}, but now it returns.")
    wake.attribute(error, entry.scope)
    raise error

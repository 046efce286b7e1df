"""The kinds of wait that a handler can make. Each builds a condition for `wake.waits`, and reads the result."""

from collections.abc import Sequence
from functools import partial
from typing import Any, get_args

from pydantic import PydanticUserError, TypeAdapter, ValidationError
from pydantic_core import from_json

from entityrt.clock import Duration, seconds
from entityrt.entities.api import messaging
from entityrt.entities.model.causes import Message
from entityrt.entities.model.format_1_questions import AGENT_SLEEP
from entityrt.entities.model.journal import escape
from entityrt.entities.model.records import (
    OpenQuestion,
    Outcome,
    QuestionAudience,
    WaitCondition,
    asked,
    awaited,
    digest,
    response_of,
)
from entityrt.entities.wake.recovery import NO_INPUT, CallInput
from entityrt.entities.wake.scope import CallScope
from entityrt.entities.wake.waits import Asking, wait
from entityrt.errors import Deadlock, EntityRTError, InvalidDefinition, InvalidValue, WaitTimeout
from entityrt.state.transactions import RowId, Write
from entityrt.state.values import check_name, codec, dumps, explain, plain


def _limit(timeout: Duration | None) -> float | None:
    return None if timeout is None else seconds(timeout, "timeout")


def _copy(recorded: object) -> Any:
    """The journal keeps its own value, which the handler must not be able to change."""
    return from_json(dumps(recorded))


async def sleep(scope: CallScope, duration: Duration) -> None:
    length = seconds(duration, "duration")
    # The length is kept for the log. It has no digest, since code may well compute it from the time of day.
    await wait(scope, "@sleep", WaitCondition(), length, input=CallInput(values={"seconds": length}))


async def receive(scope: CallScope, types: Sequence[str], timeout: Duration | None) -> Message:
    names = tuple(sorted({check_name(type, "A message's type") for type in types}))
    input = CallInput(digest(dumps(names), 8), {"types": list(names)})
    limit, began = _limit(timeout), scope.snapshot.now
    while True:
        entry = await wait(scope, "@receive", WaitCondition(types=names), limit, input=input)
        if entry.error:
            kind = f" of type {' or '.join(map(repr, names))}" if names else ""
            raise WaitTimeout(f"No message{kind} reached {scope.url} in time.")
        fields = _copy(entry.value)
        try:
            fields["payload"] = scope.wake.type.load_payload(fields["payload"], fields["type"], scope.url)
            return Message(**fields)
        except InvalidValue as error:  # Its sender had another version of the model, or only its JSON Schema.
            messaging.refuse(scope, fields["id"], error)
        limit, began = limit and max(limit - (entry.time - began), 0), entry.time


# Answers


async def wait_for(scope: CallScope, name: str, timeout: Duration | None, shown: OpenQuestion | None = None) -> Any:
    """`shown` is what listings show in place of the bare name."""
    call = f"@wait:{escape(name, 'The name of a wait')}"
    is_sleep = name == AGENT_SLEEP and scope.wake.format == 1
    asking = None if is_sleep else Asking(shown or OpenQuestion(name, name=name))
    input = CallInput(digest(dumps(shown.data), 8), shown.data) if shown else NO_INPUT
    entry = await wait(scope, call, WaitCondition(name=name), _limit(timeout), input=input, asking=asking)
    if entry.error:
        raise WaitTimeout(f"Nobody answered {name!r} of {scope.url} in time.")
    return _copy(entry.value)


async def question(
    scope: CallScope,
    prompt: str,
    data: object,
    answer: Any,
    timeout: Duration | None,
    audience: QuestionAudience,
) -> Any:
    if not isinstance(prompt, str):
        raise InvalidValue(f"A question's prompt must be text, not {prompt!r:.200}.")
    if audience not in get_args(QuestionAudience):
        raise InvalidValue(f'`audience` must be "user" or "operator", not {audience!r}.')
    shown = plain({"prompt": prompt, "data": data}, f"The question {prompt!r:.80}")
    try:
        schema = from_json(dumps(TypeAdapter(answer).json_schema()))
    except PydanticUserError as error:
        raise InvalidDefinition(
            f"The `answer` of a question must be a type that JSON can hold: {error.message}"
        ) from error
    load = partial(_load_answer, prompt, answer)
    asking = Asking(OpenQuestion(shown["prompt"], shown["data"], schema, audience=audience), load)
    input = CallInput(digest(dumps(shown), 8), shown)
    entry = await wait(scope, "@question", WaitCondition(), _limit(timeout), input=input, asking=asking)
    if entry.error:
        raise WaitTimeout(f"Nobody answered the question {prompt!r:.200} of {scope.url} in time.")
    return load(entry.value)


def _load_answer(prompt: str, type: Any, value: object) -> Any:
    try:
        return codec(type).load(dumps(value))
    except ValidationError as error:
        raise InvalidValue(f"The answer to {prompt!r:.200} does not fit: {explain(error)}.") from error


# Other entities' runs


async def response(scope: CallScope, url: str, timeout: Duration | None) -> Any:
    limit = _limit(timeout)
    return await _response(scope, "@response", url, _next_run(scope, url), limit)


async def call(scope: CallScope, url: str, payload: object, type: str | None, timeout: Duration | None) -> Any:
    if url == scope.url:
        raise Deadlock(f"The call cannot return, because the calls form a cycle: {url} -> {url}. Use `ctx.send`.")
    limit = _limit(timeout)
    return await _response(scope, "@call", url, await messaging.start_call(scope, url, payload, type), limit)


async def _response(scope: CallScope, name: str, url: str, run: str, timeout: float | None) -> Any:
    wake = scope.wake
    if scope.transaction.view(wake.url).get(awaited(wake.run_id), run) is None:
        # This row makes the other run be cancelled if this one is.
        other = dumps(url)
        scope.transaction.write(Write(RowId(wake.url, asked(wake.run_id), run), "upsert", other, None, lambda _: other))
    entry = await wait(
        scope, name, WaitCondition(child_run=run), timeout, input=CallInput(digest(run, 8), {"url": url})
    )
    if entry.error:
        raise WaitTimeout(f"The run of {url} did not end in time.")
    outcome = Outcome.load(dumps(entry.value))
    if outcome.status == "cancelled" and outcome.error and outcome.error.type == Deadlock.__name__:
        raise Deadlock(outcome.error.message)
    return response_of(url, run, outcome)


def _next_run(scope: CallScope, url: str) -> str:
    """The oldest run that this scope's messages started in the child, or failing that, any that is open."""
    wake = scope.wake
    view, started = scope.transaction.view(wake.url), scope.child_runs.get(url)
    while started:
        chosen = next((run for run in started if run.by_message), started[0])
        started.remove(chosen)
        if not chosen.is_awaited or view.get(awaited(wake.run_id), chosen.id):  # Otherwise a step has taken it.
            return chosen.id
    claimed = {wake.id, *(wait.condition.child_run for wait in wake.waits)}
    for run, child in view.rows(awaited(wake.run_id)):
        if from_json(child) == url and run not in claimed:
            return run
    raise EntityRTError(
        f"This run has nothing under way in {url}, so there is no response to wait for. Send it a message first. "
        'To wait for a run that another step or wake started, spawn the child with `wake="run_finished"`.'
    )

"""An agent's waits for a person: approvals, and results that come from outside.

Each is a `wait_for` of the wake, and is listed as a question for operators. An answer that nothing waits for is
kept under its name. So each asking has a name that no other asking has, even if the provider reuses its call ids:
otherwise a second or late "yes" would approve the next call.
"""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from random import Random
from typing import Any

import anyio
from pydantic import JsonValue
from pydantic_ai import DeferredToolRequests, DeferredToolResults, ToolCallPart, ToolDenied
from pydantic_ai.durable_exec import ExternalEventError, ExternalEventWaiter
from pydantic_ai.exceptions import ToolFailed

from entityrt.agents import events
from entityrt.agents.context import current_context, in_format_1_wake, wait_for_answer
from entityrt.agents.live_output import emit_call
from entityrt.clock import Duration
from entityrt.entities.model.answers import verdict_in
from entityrt.entities.model.records import tool_question
from entityrt.errors import WaitTimeout

_FORMAT_1_YES = {"y", "yes", "true", "ok", "approve", "approved", "allow"}
"""A wake of format 1 may have recorded "Yes." as a refusal, and must take it so again."""
_TIMED_OUT = "Nobody answered in time."

_id_source: ContextVar[Random | None] = ContextVar("entityrt_question_ids")


@contextmanager
def question_ids() -> Iterator[None]:
    """Give the agent run in this block its own sequence of ids, seeded from `ctx.uuid()`.

    If concurrent runs drew from `ctx` when they ask, a replay could give one run's id to another.
    """
    token = _id_source.set(None if in_format_1_wake() else Random(current_context().uuid().int))
    try:
        yield
    finally:
        _id_source.reset(token)


async def wait_for_answers(requests: DeferredToolRequests, timeout: Duration | None) -> DeferredToolResults:
    """Wait for a verdict on each call that needs approval, and for the result of each that is done outside."""
    approvals: dict[str, Any] = {}
    results: dict[str, Any] = {}

    async def wait_for_approval(call: ToolCallPart, name: str) -> None:
        try:
            approvals[call.tool_call_id] = _verdict(await _ask(call, name, timeout))
        except WaitTimeout:
            approvals[call.tool_call_id] = ToolDenied(_TIMED_OUT)

    async def wait_for_result(call: ToolCallPart, name: str) -> None:
        try:
            results[call.tool_call_id] = await _ask(call, name, timeout)
        except WaitTimeout:
            results[call.tool_call_id] = ToolFailed(_TIMED_OUT)

    async with anyio.create_task_group() as group:
        for call in requests.approvals:
            group.start_soon(wait_for_approval, call, _question_name("approve", call))
        for call in requests.calls:
            group.start_soon(wait_for_result, call, _question_name("result", call))
    return requests.build_results(approvals=approvals, calls=results)


def _question_name(kind: str, call: ToolCallPart) -> str:
    source = _id_source.get()
    id = call.tool_call_id if source is None else f"{source.getrandbits(64):016x}"
    return f"{kind}:{call.tool_name}:{id}"


async def _ask(call: ToolCallPart, name: str, timeout: Duration | None) -> Any:
    args = emit_call(events.QUESTION, call, name=name)
    return await wait_for_answer(tool_question(name, call.tool_name, args), timeout)


def _verdict(answer: object) -> bool | ToolDenied:
    if isinstance(answer, str):
        is_yes = answer.strip().lower() in _FORMAT_1_YES if in_format_1_wake() else verdict_in(answer)
        return is_yes or ToolDenied(f"The call was refused: {answer}")
    return answer is True


class AnswerWaiter(ExternalEventWaiter):
    """Waits for pydantic-ai's external events. The resume token is the name to give to `Runtime.answer`."""

    async def wait(
        self, name: str, *, ask: Callable[[str], Awaitable[JsonValue]], timeout: timedelta | None
    ) -> JsonValue:
        ctx = current_context()
        token = f"{name}:{ctx.uuid()}"
        answer: JsonValue = await ctx.step(f"ask:{name}", ask, token, returns=Any)
        try:
            return await ctx.wait_for(token, timeout=timeout) if answer is None else answer
        except WaitTimeout:
            raise ExternalEventError(_TIMED_OUT) from None

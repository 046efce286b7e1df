"""Runs each of pydantic-ai's durable operations, such as a model request or a tool call, as a step.

The steps' names and the shape of their results are part of the storage format.
"""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from contextvars import ContextVar
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

from pydantic_ai import durable_exec as pai
from pydantic_ai.exceptions import ToolFailed
from pydantic_ai.models import Model
from pydantic_ai.usage import RunUsage

from entityrt.agents.context import (
    checks_agent_steps,
    current_backtest,
    current_context,
    discard_writes,
    in_format_1_wake,
)
from entityrt.agents.inputs import ToolParams, request_input, tool_input, with_instructions
from entityrt.agents.model_errors import RequestRetry, error_to_raise, error_to_store
from entityrt.agents.models import chosen_model
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.options import Retry
from entityrt.entities.model.records import digest
from entityrt.entities.wake.recovery import NO_INPUT, CallInput
from entityrt.errors import StepConflict, StepFailed
from entityrt.history.conversations import MODEL_STEP
from entityrt.state.values import plain

Params = TypeVar("Params")
Result = TypeVar("Result")

in_model_step = ContextVar("entityrt_in_model_step", default=False)
"""True in the body of a model request's step."""

backtest_model = ContextVar[Model | None]("entityrt_backtest_model", default=None)
"""In the body of a model request's step, the model that a backtest has put in place of the run's."""

_LONGEST_LABEL = 200

_ERROR_RESULTS = ("model_retry", "tool_failed", "validation_error")
"""The kinds of result that pydantic-ai makes from a tool's error. As with any error, the tool's writes are dropped."""

_USAGE = "usage"
"""The key, in a tool's recorded result, of what the agents that the tool ran have spent."""


class StepBackend(pai.DurableOperationBackend[None]):
    """The object through which pydantic-ai hands its operations to entityrt."""

    def __init__(self, retry: Retry) -> None:
        self._retry = retry

    def bind(self, operation: pai.DurableOperation[Params, Any, Result]) -> "_Step[Params, Result]":
        is_tool = isinstance(operation.operation_id, pai.ToolsetCallToolId)
        return (_ToolStep if is_tool else _Step)(operation, self._retry)

    def config_for_tool(self, operation: object, *, tool: object | None, tool_name: str) -> None:
        return None

    def registrations(self) -> Sequence[Callable[..., object]]:
        return ()


@dataclass(frozen=True)
class _Step(Generic[Params, Result]):
    operation: pai.DurableOperation[Params, Any, Result]
    retry: Retry

    async def __call__(self, params: Any, *, config: object | None = None) -> Result:
        name, input = _step_name(self.operation.operation_id, params), NO_INPUT
        if isinstance(params, pai.ModelRequestParams):
            if (backtest := current_backtest()) and backtest.instructions is not None:
                params = with_instructions(params, backtest.instructions)
            if name == MODEL_STEP:
                input = request_input(params)
        elif isinstance(params, ToolParams):
            input = tool_input(params)
        retry = RequestRetry(self.retry) if self.operation.config_role == "model" else None
        try:
            recorded = await current_context().step(name, self._perform, input, params, retry, returns=Any, retry=retry)
        except StepFailed as failure:
            if error := error_to_raise(failure):
                raise error from failure
            raise
        return self.operation.result_codec.load(recorded)

    async def _perform(self, _: CallInput, params: Params, retry: RequestRetry | None) -> Any:
        try:
            async with _model_step(isinstance(self.operation.operation_id, pai.ModelRequestId)):
                with pai.durable_unit_scope():
                    result = await self.operation.handler(params)
            if self.operation.config_role == "tool" and getattr(result, "kind", None) in _ERROR_RESULTS:
                discard_writes()
            return self.operation.result_codec.dump(result)
        except Exception as error:
            if retry:
                retry.record(error)
            if (stored := error_to_store(error, retry)) is error:
                raise
            raise stored from None


@asynccontextmanager
async def _model_step(is_request: bool) -> AsyncIterator[None]:
    """Set this module's context variables. The body of a step has its own copy of them, so none needs a reset."""
    in_model_step.set(is_request)
    if is_request and (backtest := current_backtest()) and backtest.model is not None:
        async with chosen_model(current_context(), backtest.model) as model:
            backtest_model.set(model)
            yield
    else:
        yield


class _ToolStep(_Step[Any, Result]):
    """A tool call. Its errors go to the model unless they are `Fatal`, and what it spends is part of its result.

    A tool can run another agent with `usage=run.usage`. A finished tool does not run again in a replay, so
    that spending must come from the record. The tool therefore gets a copy of the run's usage. What it adds
    to the copy is recorded with its result, and is added to the run when the step returns, live or replayed.
    """

    async def __call__(self, params: ToolParams, *, config: object | None = None) -> Result:
        ctx, name, usage = current_context(), _step_name(self.operation.operation_id, params), params.ctx.usage
        before, own = copy(usage), copy(usage)

        def spent() -> object:
            added = own - before
            return pai.JSON_CODEC.dump(RunUsage, added) if added.has_values() or added.unmeasured_requests else None

        def charge(recorded: object) -> None:
            if recorded:
                usage.incr(pai.JSON_CODEC.load(RunUsage, recorded))

        try:
            own_params = replace(params, ctx=replace(params.ctx, usage=own))
            recorded = await ctx.step(
                name, self._call_tool, tool_input(params), own_params, spent, returns=Any, pure=_is_pure(params)
            )
        except StepFailed as failure:
            if failure.fatal:
                if error := error_to_raise(failure):
                    raise error from failure
                raise
            if isinstance(failure, StepConflict) and not in_format_1_wake():
                # The conflict has discarded the result, and the usage with it.
                charge(await ctx.step(f"usage:{_call_label(params)}", spent, returns=Any))
            raise ToolFailed(failure.error) from None
        charge(recorded.pop(_USAGE, None))
        return self.operation.result_codec.load(recorded)

    async def _call_tool(self, input: CallInput, params: ToolParams, spent: Callable[[], object]) -> Any:
        try:
            result = await self._perform(input, params, None)
            if usage := spent():
                return plain({**result, _USAGE: usage}, f"The result of the tool {params.name!r}")
            return result
        except Exception as error:
            if not (usage := spent()) or (failure := Failure.of(error)).fatal:
                raise
            # A failed step has no value in which to record the usage, so this one returns the tool's error.
            discard_writes()
            return {"kind": "tool_failed", "message": str(failure), _USAGE: usage}


def _is_pure(params: ToolParams) -> bool:
    """Whether the tool was made with `metadata={"pure": True}`, which promises what `step(pure=True)` does."""
    definition = (
        (params.tool and params.tool.tool_def) if isinstance(params, pai.ToolsetCallToolParams) else params.tool_def
    )
    return bool(definition and (definition.metadata or {}).get("pure") is True) and checks_agent_steps()


def _step_name(id: pai.DurableOperationId, params: Any) -> str:
    """No step's name contains the model's name, so an interrupted wake can go on under another model."""
    match id:
        case pai.ModelRequestId():
            return MODEL_STEP
        case pai.ToolsetCallToolId():
            return f"tool:{_call_label(params)}"
        case pai.ToolsetValidateToolArgumentsId():
            return f"validate:{_call_label(params)}"
        case pai.ToolsetGetToolsId(toolset_id=toolset):
            return f"tools:{toolset or ''}".rstrip(":")
        case pai.ToolsetGetInstructionsId(toolset_id=toolset):
            return f"instructions:{toolset or ''}".rstrip(":")
    return pai.JournalOperationNamer("").operation_name(id).lstrip("_")


def _call_label(params: ToolParams) -> str:
    """The tool's name and the call's id, which keeps parallel calls apart in whatever order they start."""
    label = f"{params.name}:{params.ctx.tool_call_id}"
    if len(label) <= _LONGEST_LABEL or in_format_1_wake():
        return label[:_LONGEST_LABEL]
    return f"{label[:_LONGEST_LABEL]}:{digest(label)}"

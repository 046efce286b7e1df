"""Each of pydantic-ai's durable operations as a step. The steps' names are part of the stored format."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from pydantic_ai import durable_exec as pai
from pydantic_ai.exceptions import ToolFailed

from entityrt.agents.ambient import current_context, current_scope
from entityrt.agents.faults import Patience, as_raised, as_stored
from entityrt.entities.model.options import Retry
from entityrt.errors import StepFailed

Params = TypeVar("Params")
Result = TypeVar("Result")

serving = ContextVar("entityrt_serving", default=False)
"""True in the body of a model request's step."""

_LONGEST_LABEL = 200

_REFUSALS = ("model_retry", "tool_failed", "validation_error")
"""pydantic-ai turns these errors of a tool's into results. Its writes must go, as they do with any other error."""


class StepBackend(pai.DurableOperationBackend[None]):
    def __init__(self, retry: Retry) -> None:
        self._retry = retry

    def bind(self, operation: pai.DurableOperation[Params, Any, Result]) -> "_Step[Params, Result]":
        return _Step(operation, self._retry)

    def config_for_tool(self, operation: object, *, tool: object | None, tool_name: str) -> None:
        return None

    def registrations(self) -> Sequence[Callable[..., object]]:
        return ()


@dataclass(frozen=True, slots=True)
class _Step(Generic[Params, Result]):
    operation: pai.DurableOperation[Params, Any, Result]
    retry: Retry

    async def __call__(self, params: Params, *, config: object | None = None) -> Result:
        id = self.operation.operation_id
        patience = Patience(self.retry) if self.operation.config_role == "model" else None
        try:
            recorded = await current_context().step(
                _name(id, params), self._perform, params, patience, returns=Any, retry=patience
            )
        except StepFailed as failure:
            if isinstance(id, pai.ToolsetCallToolId) and not failure.fatal:
                raise ToolFailed(failure.error) from None
            if raised := as_raised(failure):
                raise raised from failure
            raise
        return self.operation.result_codec.load(recorded)

    async def _perform(self, params: Params, patience: Patience | None) -> object:
        token = serving.set(isinstance(self.operation.operation_id, pai.ModelRequestId))
        try:
            with pai.durable_unit_scope():
                result = await self.operation.handler(params)
            if self.operation.config_role == "tool" and getattr(result, "kind", None) in _REFUSALS:
                current_scope().transaction.take()
            return self.operation.result_codec.dump(result)
        except Exception as error:
            if patience:
                patience.note(error)
            if (stored := as_stored(error, patience)) is error:
                raise
            raise stored from None
        finally:
            serving.reset(token)


def _name(id: pai.DurableOperationId, params: Any) -> str:
    """No name holds the model's, so a wake that was cut off can go on under another."""
    match id:
        case pai.ModelRequestId():
            return "model"
        case pai.ToolsetCallToolId():
            return f"tool:{_call(params)}"
        case pai.ToolsetValidateToolArgumentsId():
            return f"validate:{_call(params)}"
        case pai.ToolsetGetToolsId(toolset_id=toolset):
            return f"tools:{toolset or ''}".rstrip(":")
        case pai.ToolsetGetInstructionsId(toolset_id=toolset):
            return f"instructions:{toolset or ''}".rstrip(":")
    return pai.JournalOperationNamer("").operation_name(id).lstrip("_")


def _call(params: pai.ToolsetCallToolParams | pai.DynamicToolsetCallToolParams) -> str:
    # The id keeps parallel calls of one tool apart, in whatever order they start.
    return f"{params.name}:{params.ctx.tool_call_id}"[:_LONGEST_LABEL]

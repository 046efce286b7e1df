"""Collects the messages of one run as they were made, whatever a history processor does to them later."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

from pydantic_ai import AgentRunResult, RunContext
from pydantic_ai.capabilities import AbstractCapability, CapabilityOrdering, WrapModelRequestHandler
from pydantic_ai.messages import ModelMessage, ModelResponse
from pydantic_ai.models import ModelRequestContext

_CONVERSATION_PARTS = ("user-prompt", "text", "thinking", "file", "tool-call", "tool-return", "retry-prompt")


@dataclass
class TurnRecorder(AbstractCapability[Any]):
    """Copies the messages that were added to the history since the last request, before any processor sees them.

    What a processor returns replaces the run's history, so `result.new_messages()` can lack the prompt, hold a
    tool result without its call, or hold a summary of earlier turns.
    """

    _recorded: list[ModelMessage] = field(default_factory=list)
    _history_length: int | None = None
    """The length of the run's history when the last request was sent."""

    @classmethod
    def get_serialization_name(cls) -> str | None:
        return None

    def get_ordering(self) -> CapabilityOrdering:
        return CapabilityOrdering(position="outermost")

    async def wrap_model_request(
        self, ctx: RunContext[Any], *, request_context: ModelRequestContext, handler: WrapModelRequestHandler
    ) -> ModelResponse:
        start = self._history_length
        if start is None:
            start = len(ctx.messages)
            while start and ctx.messages[start - 1].run_id == ctx.run_id:
                start -= 1
        self._recorded += map(_copy, ctx.messages[start:])
        self._history_length = len(ctx.messages)
        return await handler(request_context)

    async def prepare_model_request(
        self, ctx: RunContext[Any], request_context: ModelRequestContext
    ) -> ModelRequestContext:
        self._history_length = len(ctx.messages)  # The processors have run by now.
        return request_context

    def turn(self, result: AgentRunResult[Any]) -> list[ModelMessage]:
        """The messages to remember of the run that gave this result."""
        reported = result.new_messages()
        if self._history_length is None:
            return reported
        recorded = [*self._recorded, *result.all_messages()[self._history_length :]]
        # pydantic-ai adds bookkeeping parts of its own as it prepares a request. Keep those if nothing else differs.
        return reported if _conversation(reported) == _conversation(recorded) else recorded


def _copy(message: Any) -> ModelMessage:
    # A processor may edit parts in place. A part's `metadata` may hold any object, so only its content is copied.
    parts = [
        replace(part, **{name: deepcopy(getattr(part, name)) for name in ("content", "args") if hasattr(part, name)})
        if part.part_kind in _CONVERSATION_PARTS
        else part
        for part in message.parts
    ]
    copied: ModelMessage = replace(message, parts=parts)
    return copied


def _conversation(messages: Sequence[ModelMessage]) -> list[object]:
    return [part for message in messages for part in message.parts if part.part_kind in _CONVERSATION_PARTS]

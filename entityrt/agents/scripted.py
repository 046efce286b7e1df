"""A model that follows a script, for tests and for running offline."""

import inspect
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import anyio
from pydantic_ai.messages import ModelMessage, ModelResponse, TextPart, ToolCallPart
from pydantic_ai.models.function import AgentInfo, DeltaToolCall, DeltaToolCalls, FunctionModel

from entityrt.agents.context import current_context, in_handler
from entityrt.agents.stand_in import improvise
from entityrt.entities.model.records import digest


@dataclass(frozen=True, slots=True)
class ToolCall:
    """A scripted reply that calls the tool `name`."""

    name: str
    args: Mapping[str, Any] = field(default_factory=dict)


ReplyPart = str | ToolCall | ToolCallPart
Reply = ReplyPart | Sequence[ReplyPart] | Exception
ReplySource = Reply | Callable[[list[ModelMessage], AgentInfo], Reply | Awaitable[Reply]]


class ScriptedModel(FunctionModel):
    """Gives each request the next of `replies`, and goes on giving the last. With none, it is the stand-in.

    A reply is text, a `ToolCall`, a list of those, an exception to raise, or a function of the messages
    and pydantic-ai's `AgentInfo` that returns one. Each word that is streamed takes `pace` seconds.
    """

    def __init__(self, *replies: ReplySource, pace: float = 0.0) -> None:
        name = "scripted" if replies else "stand-in"
        super().__init__(self._respond, stream_function=self._stream, model_name=name)
        self.requests: list[list[ModelMessage]] = []
        """The messages of each request so far."""
        self._replies = replies or (improvise,)
        self._pace = pace

    async def _respond(self, messages: list[ModelMessage], info: AgentInfo) -> ModelResponse:
        source = self._replies[min(len(self.requests), len(self._replies) - 1)]
        self.requests.append(list(messages))
        reply = source(messages, info) if callable(source) else source
        if inspect.isawaitable(reply):
            reply = await reply
        if isinstance(reply, Exception):
            raise reply
        # Call ids are derived from the step, so that a seeded simulation gives the same ids every time.
        origin = current_context().idempotency_key if in_handler() else len(messages)
        parts = [reply] if isinstance(reply, ReplyPart) else reply
        return ModelResponse([_part(given, f"call_{digest(f'{origin}:{n}', 4)}") for n, given in enumerate(parts)])

    async def _stream(self, messages: list[ModelMessage], info: AgentInfo) -> AsyncIterator[str | DeltaToolCalls]:
        for index, part in enumerate((await self._respond(messages, info)).parts):
            if isinstance(part, ToolCallPart):
                yield {index: DeltaToolCall(part.tool_name, tool_call_id=part.tool_call_id)}
                async for word in self._words(part.args_as_json_str()):
                    yield {index: DeltaToolCall(json_args=word)}
            elif isinstance(part, TextPart):
                async for word in self._words(part.content):
                    yield word

    async def _words(self, text: str) -> AsyncIterator[str]:
        for word in re.split(r"(?<= )", text) if self._pace else [text]:
            await anyio.sleep(self._pace)
            yield word


def _part(given: ReplyPart, id: str) -> TextPart | ToolCallPart:
    if isinstance(given, str):
        return TextPart(given)
    return (
        ToolCallPart(given.name, dict(given.args), id)
        if isinstance(given, ToolCall)
        else replace(given, tool_call_id=id)
    )

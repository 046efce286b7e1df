"""Streams each model request, and emits the agent's text, tool calls and usage to the entity's stream."""

import asyncio
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager
from typing import Any

from pydantic_ai import RunContext
from pydantic_ai.exceptions import ModelConnectionError, ModelRetry, ToolFailed, ToolFailedError, ToolRetryError
from pydantic_ai.messages import (
    ModelMessage,
    ModelResponse,
    PartDeltaEvent,
    PartStartEvent,
    TextPart,
    TextPartDelta,
    ThinkingPart,
    ToolCallPart,
)
from pydantic_ai.models import Model, ModelRequestParameters, StreamedResponse
from pydantic_ai.models.fallback import FallbackModel
from pydantic_ai.models.function import FunctionModel
from pydantic_ai.models.wrapper import WrapperModel
from pydantic_ai.settings import ModelSettings
from pydantic_core import to_json

from entityrt.agents import events
from entityrt.agents.context import current_context
from entityrt.agents.private_api import adapters_of
from entityrt.agents.redaction import register_keys
from entityrt.errors import InvalidValue

_BATCH_SECONDS = 0.05
_LONGEST_SHOWN = 2000

_SEND_A_FINISH_REASON = {"anthropic", "bedrock", "cohere", "google", "groq", "huggingface", "mistral", "openai", "xai"}
"""The adapters whose protocols end every response with a finish reason. An application's own model need give none."""


class EmittingModel(WrapperModel):
    """Wraps the model for one request, inside that request's step."""

    def __init__(self, wrapped: Model, stream: bool) -> None:
        super().__init__(wrapped)
        register_keys(wrapped)
        self._streams = stream and _can_stream(wrapped)

    async def request(
        self,
        messages: list[ModelMessage],
        model_settings: ModelSettings | None,
        model_request_parameters: ModelRequestParameters,
    ) -> ModelResponse:
        if self._streams:
            async with self.wrapped.request_stream(messages, model_settings, model_request_parameters) as streamed:
                await _read_stream(streamed)
            return _emit_response(streamed.get())
        response = await self.wrapped.request(messages, model_settings, model_request_parameters)
        if _has_failed(response):
            raise _unfinished(response)
        _repair(response)
        if response.text:
            current_context().emit(events.TEXT, {"text": response.text})
        return _emit_response(response)

    @asynccontextmanager
    async def request_stream(
        self,
        messages: list[ModelMessage],
        model_settings: ModelSettings | None,
        model_request_parameters: ModelRequestParameters,
        run_context: RunContext[Any] | None = None,
    ) -> AsyncIterator[StreamedResponse]:
        # The stream can be read to its end here, because pydantic-ai makes the run's events from the recorded response.
        async with super().request_stream(messages, model_settings, model_request_parameters, run_context) as streamed:
            await _read_stream(streamed)
            yield streamed
        _emit_response(streamed.get())


def _can_stream(model: Model) -> bool:
    match model:
        case WrapperModel():
            return _can_stream(model.wrapped)
        case FallbackModel():
            return False  # It cannot fall back once a stream has begun.
        case FunctionModel():
            return model.stream_function is not None
    return type(model).request_stream is not Model.request_stream


async def _read_stream(streamed: StreamedResponse) -> None:
    """Read a stream to its end and emit its text. Raise an error that is retried if the response is not whole."""
    had_usage = False
    with _TextBatcher() as batcher:
        async for event in streamed:
            if isinstance(event, PartStartEvent | PartDeltaEvent):
                had_usage = had_usage or streamed.usage.has_values()
            match event:
                case (
                    PartStartEvent(part=TextPart(content=text))
                    | PartDeltaEvent(delta=TextPartDelta(content_delta=text))
                ) if text:
                    batcher.add(text)
    response = streamed.get()
    ends_with_usage = response.usage.has_values() and not had_usage
    if _has_failed(response) or _was_cut(response, adapters_of(streamed), ends_with_usage):
        raise _unfinished(response)
    _repair(response)


def _was_cut(response: ModelResponse, adapters: set[str], ends_with_usage: bool) -> bool:
    """Whether a stream was closed half-way, as a proxy may do. pydantic-ai would take the first half for the whole."""
    if response.state != "complete":
        return response.state == "incomplete"
    if not adapters & _SEND_A_FINISH_REASON or (response.provider_details or {}).get("finish_reason"):
        return False
    if "openai" in adapters and response.finish_reason == "stop":
        # pydantic-ai has made this reason up. Some servers send none, but do close with a chunk that holds the usage.
        return not ends_with_usage
    return response.finish_reason is None


def _has_failed(response: ModelResponse) -> bool:
    """Whether the provider says that it failed while it was writing the response."""
    return str((response.provider_details or {}).get("finish_reason")).lower() in ("error", "failed")


def _unfinished(response: ModelResponse) -> ModelConnectionError:
    message = "The stream ended before the response did. If it always does, use `stream=False`."
    if _has_failed(response):
        message = "The provider failed before the response was finished."
    return ModelConnectionError(response.model_name or "the model", message)


class _TextBatcher:
    """Joins the pieces of text that arrive within `_BATCH_SECONDS` into one event."""

    def __init__(self) -> None:
        self._pieces: list[str] = []
        self._timer: asyncio.TimerHandle | None = None

    def __enter__(self) -> "_TextBatcher":
        return self

    def __exit__(self, *details: object) -> None:
        self._flush()

    def add(self, text: str) -> None:
        self._pieces.append(text)
        self._timer = self._timer or asyncio.get_running_loop().call_later(_BATCH_SECONDS, self._flush)

    def _flush(self) -> None:
        if self._timer:
            self._timer.cancel()
            text, self._pieces, self._timer = "".join(self._pieces), [], None
            current_context().emit(events.TEXT, {"text": _storable(text)})


def _repair(response: ModelResponse) -> None:
    """Make the response's text storable, and give each of its tool calls an id that no other of them has."""
    ids: set[str] = set()
    for part in response.parts:
        if isinstance(part, TextPart | ThinkingPart):
            part.content = _storable(part.content)
        elif isinstance(part, ToolCallPart):
            part.args = _storable(part.args) if isinstance(part.args, str) else part.args
            while part.tool_call_id in ids:  # Approvals, steps and results are all matched to a call by its id.
                part.tool_call_id += f"_{len(ids)}"
            ids.add(part.tool_call_id)


def _emit_response(response: ModelResponse) -> ModelResponse:
    for call in response.tool_calls:
        emit_call(events.TOOL_CALL, call, id=call.tool_call_id)
    spent = {"input_tokens": response.usage.input_tokens, "output_tokens": response.usage.output_tokens}
    current_context().emit(events.USAGE, {"model": response.model_name, **spent})
    return response


def emit_call(type: str, call: ToolCallPart, **fields: str) -> dict[str, Any]:
    """Emit an event about a tool call, and return its `args`. Arguments that cannot be stored are shown as text."""
    event, args = {**fields, "tool": call.tool_name}, call.args_as_dict()
    try:
        current_context().emit(type, {**event, "args": args})
    except InvalidValue:
        args = {"text": _shown(str(call.args))}
        current_context().emit(type, {**event, "args": args})
    return args


async def emit_tool_result(call: ToolCallPart, running: Awaitable[Any]) -> Any:
    """Wait for a running tool, and emit its result or its error."""
    event = {"id": call.tool_call_id, "tool": call.tool_name}
    try:
        result = await running
    except (ToolFailed, ToolFailedError, ModelRetry, ToolRetryError) as error:
        current_context().emit(events.TOOL_RESULT, {**event, "error": _shown(str(error))})
        raise
    current_context().emit(events.TOOL_RESULT, {**event, "result": _shown(result)})
    return result


def _shown(value: object) -> str:
    text = value if isinstance(value, str) else to_json(value, bytes_mode="base64", fallback=repr).decode()
    return _storable(text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}…")


def _storable(text: str) -> str:
    """Join the halves of a surrogate pair that came in two deltas, and replace a half that is alone."""
    return text if text.isascii() else text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")

"""What the journal keeps of a model request and of a tool call, in the form that `history.conversations` describes.

An input must be the same in every replay of unchanged code, under any model. So it has no timestamp, id, usage or
model name, and nothing that only concerns the connection. It never holds a key.
"""

import hashlib
import json
import re
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

from pydantic_ai import RunContext
from pydantic_ai import durable_exec as pai
from pydantic_ai.messages import InstructionPart, ModelMessage, ModelMessagesTypeAdapter, ModelRequest, SystemPromptPart
from pydantic_ai.tools import ToolDefinition
from pydantic_core import from_json, to_jsonable_python

from entityrt.agents.redaction import REDACTED, redactor, register_keys
from entityrt.entities.model.records import digest
from entityrt.entities.wake.recovery import CallInput
from entityrt.errors import InvalidValue
from entityrt.history.conversations import messages_of
from entityrt.limits import MAX_TURN_LENGTH
from entityrt.state.values import plain

ToolParams = pai.ToolsetCallToolParams | pai.DynamicToolsetCallToolParams

_CONNECTION_SETTINGS = ("timeout", "request_timeout", "first_event_timeout", "max_retries")
_SECRET_NAME = re.compile(r"(key|token|secret|password|credentials?|authorization|cookie)$", re.IGNORECASE)
_UNUSED = {"__all__": {"usage", "instructions", "metadata", "provider_details"}}
_SCALARS = (str, int, float, bool, type(None))

_unadapted = ContextVar[tuple[object, list[ModelMessage]]]("entityrt_unadapted_messages")


def note_messages(run: RunContext[Any], messages: Sequence[ModelMessage]) -> None:
    """Remember a request's messages before pydantic-ai adapts them to one model, as it does system prompts."""
    _unadapted.set(((run.run_id, run.run_step), list(messages)))


def _messages(params: pai.ModelRequestParams) -> list[ModelMessage]:
    request, messages = _unadapted.get((None, []))
    if request != (params.run_context.run_id, params.run_context.run_step):
        return params.messages
    # A response that the provider has suspended is sent back to be continued.
    is_continued = params.messages[-1].kind == "response" and messages[-1].kind == "request"
    return [*messages, params.messages[-1]] if is_continued else messages


def request_input(params: pai.ModelRequestParams) -> CallInput:
    """The instructions, messages, tool definitions and settings of a request."""
    register_keys(params.run_context.model)
    given = params.model_request_parameters
    dumped = ModelMessagesTypeAdapter.dump_json(_messages(params), exclude=_UNUSED, fallback=_type_name, warnings=False)
    messages = _without_files(from_json(dumped)) if b'"binary"' in dumped else from_json(dumped)
    tools = [_tool(tool) for tool in (*given.function_tools, *given.output_tools)]
    tools += [{"name": tool.kind, "native": _without_secrets(_json(tool))} for tool in given.native_tools]
    if given.output_object and not given.output_tools:
        tools.append({"name": "output", "parameters": _json(given.output_object.json_schema)})
    request: dict[str, list[Any]] = {
        "instructions": [text] if (text := _instructions(params)) else [],
        "tools": tools,
        "settings": [settings] if (settings := _settings(params.model_settings or {})) else [],
        "messages": [each for message in messages for each in messages_of(message)],
    }
    # The digest is taken first, since which keys there are to remove depends on the process.
    hash, redact = _digest(request), redactor()
    pieces = {name: items for name, items in request.items() if items}
    try:
        pieces = plain(_map_texts(pieces, lambda text: _cut(redact(text))), "A request")
    except InvalidValue:  # Checking the pieces one by one is slower, but each has a row of its own.
        pieces = {name: [_storable(item, redact) for item in items] for name, items in pieces.items()}
    return CallInput(hash, pieces, in_pieces=True)


def tool_input(params: ToolParams) -> CallInput:
    """The arguments of a tool call. Nested ones are taken as the model sent them, without generated defaults."""
    calls = (
        part for message in reversed(params.ctx.messages) for part in message.parts if part.part_kind == "tool-call"
    )
    call = next((call for call in calls if call.tool_call_id == params.ctx.tool_call_id), None)
    sent = _json(call.args_as_dict() if call and call.tool_name == params.name else params.tool_args)
    # A hook or an approval may have changed an argument since.
    args = sent | {name: value for name, value in params.tool_args.items() if name in sent and type(value) in _SCALARS}
    return CallInput(_digest(args), _storable(args, redactor()))


def with_instructions(params: pai.ModelRequestParams, edits: str | Mapping[str, str]) -> pai.ModelRequestParams:
    """The request with other instructions. A mapping replaces only the instructions and system prompts that it has."""
    old = _instructions(params)
    texts = {old: edits} if isinstance(edits, str) else edits

    def edit(message: ModelRequest) -> ModelRequest:
        parts = [
            replace(part, content=texts.get(part.content, part.content)) if isinstance(part, SystemPromptPart) else part
            for part in message.parts
        ]
        return replace(message, parts=parts, instructions=texts.get(old, message.instructions))

    given = params.model_request_parameters
    if old in texts:
        given = replace(given, instruction_parts=[InstructionPart(texts[old])] if texts[old] else [])
    messages = [edit(message) if isinstance(message, ModelRequest) else message for message in params.messages]
    return replace(params, messages=messages, model_request_parameters=given)


def _instructions(params: pai.ModelRequestParams) -> str:
    if (parts := params.model_request_parameters.instruction_parts) is not None:
        return "\n\n".join(part.content for part in parts)
    requests = (message for message in reversed(params.messages) if isinstance(message, ModelRequest))
    return next((request.instructions or "" for request in requests), "")


def _tool(tool: ToolDefinition) -> dict[str, Any]:
    described = {"name": tool.name, "description": tool.description, "parameters": _json(tool.parameters_json_schema)}
    return described if tool.strict is None else {**described, "strict": tool.strict}


def _settings(settings: Mapping[str, Any]) -> Any:
    kept = {name: value for name, value in settings.items() if name not in _CONNECTION_SETTINGS}
    if headers := kept.get("extra_headers"):
        kept["extra_headers"] = dict.fromkeys(headers, REDACTED)
    return _without_secrets(_json(kept))


def _without_secrets(value: Any) -> Any:
    if isinstance(value, dict):
        return {
            name: REDACTED if _SECRET_NAME.search(name) or name == "headers" else _without_secrets(part)
            for name, part in value.items()
        }
    return [_without_secrets(part) for part in value] if isinstance(value, list) else value


def _without_files(value: Any) -> Any:
    """Replace the bytes of each image or document by their number and a digest."""
    if isinstance(value, dict):
        if value.get("kind") == "binary" and isinstance(data := value.get("data"), str):
            size = len(data.rstrip("=")) * 3 // 4
            return {"file": value.get("media_type"), "bytes": size, "digest": digest(data, 10)}
        return {name: _without_files(part) for name, part in value.items()}
    return [_without_files(part) for part in value] if isinstance(value, list) else value


def _json(value: object) -> Any:
    return to_jsonable_python(value, bytes_mode="base64", fallback=_type_name)


def _type_name(value: object) -> str:
    return f"<{type(value).__name__}>"


def _digest(value: object) -> str:
    return hashlib.blake2b(json.dumps(value, sort_keys=True).encode(), digest_size=8).hexdigest()


def _storable(value: Any, redact: Callable[[str], str]) -> Any:
    """A value without keys, and with very long texts cut. Keeping an input must never make a call fail."""
    try:
        return plain(_map_texts(value, lambda text: _cut(redact(text))), "An input")
    except InvalidValue:
        text = _cut(redact(json.dumps(value)))
        return {"role": value["role"], "content": text} if isinstance(value, dict) and "role" in value else text


def _map_texts(value: Any, change: Callable[[str], str]) -> Any:
    if isinstance(value, dict):
        return {name: _map_texts(part, change) for name, part in value.items()}
    if isinstance(value, list):
        return [_map_texts(part, change) for part in value]
    return change(value) if isinstance(value, str) else value


def _cut(text: str) -> str:
    if len(text) <= MAX_TURN_LENGTH:
        return text
    return f"{text[:MAX_TURN_LENGTH]}\n[{len(text) - MAX_TURN_LENGTH:,} more characters were sent]"

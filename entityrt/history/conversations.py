"""Reads the recorded steps of agents as conversations, without importing pydantic-ai.

The input of a model request has up to four lists: `instructions`, `tools`, `settings` and `messages`. Each message
is one part of what was said, and has a `role`:

    {"role": "user", "content": "The tea was cold."}
    {"role": "assistant", "tool": "refund", "args": {"amount": 5}}
    {"role": "tool", "tool": "refund", "content": "paid"}

The other roles are "system" and "thinking". The result of a request is pydantic-ai's `ModelResponse` as JSON.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

from pydantic_core import from_json

MODEL_STEP = "model"

_ROLES = {"user-prompt": "user", "system-prompt": "system", "thinking": "thinking"}
_NAMED_BY_CALL = re.compile(r"((?:tool|validate|usage|@wait:approve|@wait:result):[^:]*):")
"""Matches the names that have the form "kind:tool:id"."""
_NOT_SENT = ("timestamp", "id", "tool_call_id", "metadata", "provider_name", "provider_details", "context_id")


def without_call_id(name: str) -> str:
    """A step's name without the part that a model draws at random: "tool:refund" for "tool:refund:call_17"."""
    return found[1] if (found := _NAMED_BY_CALL.match(name)) else name


def response_in(result: Any) -> dict[str, Any] | None:
    """The model's response in a step's result, or None if the step was no model request."""
    response = result.get("response", result) if isinstance(result, dict) else None
    is_response = isinstance(response, dict) and response.get("kind") == "response" and "parts" in response
    return response if is_response else None


def answer_in(result: Any) -> list[dict[str, Any]] | None:
    """The model's response in a step's result as messages, or None if the step was no model request."""
    return None if (response := response_in(result)) is None else list(messages_of(response))


def messages_of(message: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Turn each part of one of pydantic-ai's messages, given as JSON, into a message of a conversation."""
    speaker = "assistant" if message["kind"] == "response" else "user"
    for part in message["parts"]:
        kind, tool = part["part_kind"], part.get("tool_name")
        if tool and "args" in part:
            yield {"role": "assistant", "tool": tool, "args": arguments_of(part)}
        elif tool:
            outcome = part.get("outcome", "retried")
            result = {"role": "tool", "tool": tool, "content": part.get("content")}
            yield result if outcome == "success" else {**result, "outcome": outcome}
        elif "content" in part:
            yield {"role": _ROLES.get(kind, speaker), "content": part["content"]}
        else:
            yield {"role": speaker, "content": {name: value for name, value in part.items() if name not in _NOT_SENT}}


def arguments_of(call: dict[str, Any]) -> Any:
    """The arguments of a tool call part. Some providers give them as JSON text, which may be broken."""
    try:
        args = call["args"] or {}
        return from_json(args, allow_inf_nan=False) if isinstance(args, str) else args
    except ValueError:
        return call["args"]


def spoken(message: Any) -> tuple[str, str]:
    """Who says a message, and what they say as text."""
    if "args" in message:
        return "calls", f"{message['tool']} {_text(message['args'])}"
    if "tool" in message:
        return "tool", f"{message['tool']}: {_text(message['content'])}"
    return message["role"], _text(message["content"])


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

"""The replies of the offline stand-in model, which reads the shared rows, adds one, and says what it did.

It understands nothing. Its words are stock phrases around the topic and the last row that it read. It makes
up a tool's arguments, or a structured output, from the JSON Schema.
"""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from uuid import UUID

from pydantic_ai.messages import ModelMessage, ToolCallPart, ToolReturnPart, UserPromptPart
from pydantic_ai.models.function import AgentInfo

from entityrt.agents.context import current_context, in_handler
from entityrt.entities.model.records import digest

_POINTS = (
    "what it costs to change course later matters more than what it costs today",
    "the people who live with the result should weigh most",
    "habit is not evidence, and most of the case against rests on habit",
    "the simple choice is the one that survives a change of team",
    "the rare cases decide it, since either way handles the common ones",
    "what can be measured points one way, and the rest is taste",
    "a rule that tools can enforce beats one that people must remember",
    "the newcomer's first day is the fairest test",
    "consistency is worth more than being right in each single case",
)

_FORMATS = {
    "date-time": "2030-01-01T00:00:00Z",
    "date": "2030-01-01",
    "time": "12:00:00Z",
    "duration": "PT1M",
    "email": "stand-in@example.com",
    "uri": "https://example.com/",
    "ipv4": "192.0.2.1",
    "ipv6": "2001:db8::1",
    "base64url": "AAAA",
    "binary": "AAAA",
}
_IDENTIFIER = re.compile(r"(^|_)(key|id|name|slug)$")
_MAX_DEPTH = 3
"""Deeper than this, lists are empty and optional values are null, so that a recursive schema ends."""


class _Hints(NamedTuple):
    """What the stand-in makes values from."""

    prompt: str
    instructions: str
    prose: str
    """What to put in a field of free text."""
    unique: str
    """Hexadecimal digits that no other request has."""
    seed: int

    def stated(self, field: str) -> str | None:
        """The value that the prompt or the instructions give as `field=value`."""
        found = re.findall(rf"\b{re.escape(field)}=([\w.-]*\w)", f"{self.instructions}\n{self.prompt}")
        return found[-1] if field and found else None

    def pick(self, field: str, options: list[Any]) -> Any:
        """The option that is mentioned first, or else any."""
        for text in (self.stated(field) or "", self.instructions, self.prompt):
            places = {
                found.start(): option
                for option in options
                if (found := re.search(rf"\b{re.escape(str(option))}\b", text, re.IGNORECASE))
            }
            if len(places) == 1 or (places and text is self.prompt):
                return places[min(places)]
        return options[self.seed % len(options)]


def improvise(messages: list[ModelMessage], info: AgentInfo) -> str | ToolCallPart:
    """The stand-in's reply to one request."""
    prompt, results = _this_turn(messages)
    seed = digest(f"{current_context().entity_url if in_handler() else ''}{info.instructions}{prompt}")
    topic, read = _topic(prompt), [row for result in results for row in _rows(result.content)]
    tools = {tool.name: tool for tool in info.function_tools}
    # Workers that can read each other's rows take the points in turn, so that no point is made twice.
    can_read = any(name.startswith("read_") for name in tools)
    point = _POINTS[(int(digest(topic) if can_read else seed, 16) + len(read)) % len(_POINTS)]
    rebuttal = f"To the claim that {_gist(read[-1])}, I answer: " if read else f"On “{topic}” I hold this: "
    unique = digest(current_context().idempotency_key, 4) if in_handler() else seed
    hints = _Hints(prompt, info.instructions or "", f"{rebuttal}{point}.", unique, int(seed, 16))
    if read:
        hints = hints._replace(prose=f"On “{topic}”. {hints.prose}")

    written = next((result for result in results if result.tool_name.startswith("write_")), None)
    writer = next((name for name in tools if name.startswith("write_")), None)
    if writer and not written:
        reader = writer.replace("write_", "read_", 1)
        if reader in tools and not results:
            return ToolCallPart(reader, {})
        return ToolCallPart(writer, _sample(tools[writer].parameters_json_schema, hints))
    if info.output_tools:
        return ToolCallPart(info.output_tools[0].name, _sample(info.output_tools[0].parameters_json_schema, hints))
    if written:
        return hints.prose if written.outcome == "success" else f"My row was refused: {written.content}"
    return _reply(prompt, topic, hints, earlier=len(_prompts(messages)) - 1)


def _prompts(messages: Sequence[ModelMessage]) -> list[int]:
    return [at for at, message in enumerate(messages) if any(isinstance(p, UserPromptPart) for p in message.parts)]


def _this_turn(messages: Sequence[ModelMessage]) -> tuple[str, list[ToolReturnPart]]:
    parts = [part for message in messages[max(_prompts(messages), default=0) :] for part in message.parts]
    prompt = "\n".join(str(part.content) for part in parts if isinstance(part, UserPromptPart))
    return prompt, [part for part in parts if isinstance(part, ToolReturnPart)]


def _topic(prompt: str) -> str:
    first = prompt.strip().partition("\n")[0]
    return _clip(re.sub(r"^\w+: +", "", first), 200)


def _rows(content: object) -> list[dict[str, Any]]:
    rows = content.get("rows") if isinstance(content, dict) else None
    return [row for row in rows if isinstance(row, dict)] if isinstance(rows, list) else []


def _gist(row: dict[str, Any]) -> str:
    """The last clause of the row's longest text. In a row that the stand-in wrote, that is one of `_POINTS`."""
    return _clip(max(map(str, row.values()), key=len, default="").rpartition(": ")[2].rstrip("."), 120)


def _reply(prompt: str, topic: str, hints: _Hints, earlier: int) -> str:
    """A reply in text. If the prompt has a list, the reply agrees with one item of it."""
    items = re.findall(r"^- ([^:\n]+): (.+)$", prompt, re.MULTILINE)
    if items:
        label, text = items[hints.seed % len(items)]
        return f"On “{topic}”, of the {len(items)} heard, {label} carries it: {_gist({'text': text})}."
    return f"{hints.prose} (Earlier turns that I recall: {earlier}.)" if earlier else hints.prose


def _clip(text: str, width: int) -> str:
    text = " ".join(text.split())
    return text if len(text) <= width else f"{text[: width - 1]}…"


def _sample(schema: Mapping[str, Any], hints: _Hints) -> Any:
    """Make up a value that fits a JSON Schema."""
    return _Sampler(schema.get("$defs", {}), hints).value(schema, "", 0)


class _Sampler(NamedTuple):
    definitions: Mapping[str, Any]
    hints: _Hints

    def value(self, schema: Any, field: str, depth: int) -> Any:
        if not isinstance(schema, Mapping):
            schema = {}
        if "$ref" in schema:
            return self.value(self.definitions.get(schema["$ref"].rpartition("/")[2]), field, depth)
        if "const" in schema:
            return schema["const"]
        if "enum" in schema:
            return self.hints.pick(field, schema["enum"])
        if options := schema.get("anyOf") or schema.get("oneOf") or schema.get("allOf"):
            is_nullable = {"type": "null"} in options
            return None if is_nullable and depth > _MAX_DEPTH else self.value(options[0], field, depth)
        match schema.get("type", "string"):
            case "object":
                return self._object(schema, depth + 1)
            case "array":
                return self._array(schema, field, depth + 1)
            case "integer" | "number":
                return self._number(schema, field)
            case "boolean":
                return self.hints.pick(field, [True, False])
            case "null":
                return None
        return self._string(schema, field)

    def _object(self, schema: Mapping[str, Any], depth: int) -> dict[str, Any]:
        properties = schema.get("properties", {})
        fields = {name: self.value(properties.get(name), name, depth) for name in schema.get("required", ())}
        is_free = depth == 1 and schema.get("additionalProperties") is True
        return {"text": self.hints.prose, **fields} if is_free else fields

    def _array(self, schema: Mapping[str, Any], field: str, depth: int) -> list[Any]:
        if "prefixItems" in schema:
            return [self.value(item, field, depth) for item in schema["prefixItems"]]
        count = min(max(schema.get("minItems", 0), depth <= _MAX_DEPTH), schema.get("maxItems", math.inf))
        return [self._nth(n).value(schema.get("items"), field, depth) for n in range(count)]

    def _nth(self, n: int) -> "_Sampler":
        hints = self.hints
        prose = f"{hints.prose} ({n + 1})" if n else hints.prose
        return _Sampler(
            self.definitions, hints._replace(prose=prose, unique=f"{hints.unique}{n:x}", seed=hints.seed + n)
        )

    def _number(self, schema: Mapping[str, Any], field: str) -> float:
        number: float = int(self.hints.unique[-7:], 16) if _IDENTIFIER.search(field) else 1
        with suppress(ValueError):
            number = int(self.hints.stated(field) or "")
        above, below = schema.get("exclusiveMinimum", -math.inf), schema.get("exclusiveMaximum", math.inf)
        margin = 1 if schema["type"] == "integer" else min((below - above) / 2, 0.5)
        number = min(max(number, schema.get("minimum", above + margin)), schema.get("maximum", below - margin))
        step = schema.get("multipleOf")
        return math.ceil(number / step) * step if step else number

    def _string(self, schema: Mapping[str, Any], field: str) -> str:
        hints, format = self.hints, schema.get("format", "")
        if format.startswith("uuid"):
            return str(UUID(hints.unique.ljust(32, "0")[:32], version=4))
        text = (
            hints.stated(field) or _FORMATS.get(format) or (hints.unique if _IDENTIFIER.search(field) else hints.prose)
        )
        return text.ljust(schema.get("minLength", 0), ".")[: schema.get("maxLength")]

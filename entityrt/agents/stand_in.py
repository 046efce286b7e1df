"""What the offline stand-in does: read the shared rows, add one, and say what it did.

It understands nothing. Its words are stock phrases around the topic and the last row that it read.
"""

import re
from collections.abc import Sequence
from typing import Any

from pydantic_ai.messages import ModelMessage, ToolCallPart, ToolReturnPart, UserPromptPart
from pydantic_ai.models.function import AgentInfo

from entityrt.agents.ambient import current_context, in_handler
from entityrt.agents.samples import Cues, sample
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


def improvise(messages: list[ModelMessage], info: AgentInfo) -> str | ToolCallPart:
    prompt, results = _this_turn(messages)
    seed = digest(f"{current_context().entity_url if in_handler() else ''}{info.instructions}{prompt}")
    topic, read = _topic(prompt), [row for result in results for row in _rows(result.content)]
    tools = {tool.name: tool for tool in info.function_tools}
    # Those who can read one another take the points in turn, so that none is made twice.
    can_read = any(name.startswith("read_") for name in tools)
    point = _POINTS[(int(digest(topic) if can_read else seed, 16) + len(read)) % len(_POINTS)]
    rebuttal = f"To the claim that {_gist(read[-1])}, I answer: " if read else f"On “{topic}” I hold this: "
    unique = digest(current_context().idempotency_key, 4) if in_handler() else seed
    cues = Cues(prompt, info.instructions or "", f"{rebuttal}{point}.", unique, int(seed, 16))
    if read:
        cues = cues._replace(prose=f"On “{topic}”. {cues.prose}")

    written = next((result for result in results if result.tool_name.startswith("write_")), None)
    writer = next((name for name in tools if name.startswith("write_")), None)
    if writer and not written:
        reader = writer.replace("write_", "read_", 1)
        if reader in tools and not results:
            return ToolCallPart(reader, {})
        return ToolCallPart(writer, sample(tools[writer].parameters_json_schema, cues))
    if info.output_tools:
        return ToolCallPart(info.output_tools[0].name, sample(info.output_tools[0].parameters_json_schema, cues))
    if written:
        return cues.prose if written.outcome == "success" else f"My row was refused: {written.content}"
    return _reply(prompt, topic, cues, earlier=len(_prompts(messages)) - 1)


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
    """The end of the row's longest text, which in a row of the stand-in's is its point."""
    return _clip(max(map(str, row.values()), key=len, default="").rpartition(": ")[2].rstrip("."), 120)


def _reply(prompt: str, topic: str, cues: Cues, earlier: int) -> str:
    """With a list in the prompt, side with one item of it."""
    items = re.findall(r"^- ([^:\n]+): (.+)$", prompt, re.MULTILINE)
    if items:
        label, text = items[cues.seed % len(items)]
        return f"On “{topic}”, of the {len(items)} heard, {label} carries it: {_gist({'text': text})}."
    return f"{cues.prose} (Earlier turns that I recall: {earlier}.)" if earlier else cues.prose


def _clip(text: str, width: int) -> str:
    text = " ".join(text.split())
    return text if len(text) <= width else f"{text[: width - 1]}…"

"""An entity's conversation: whole turns, appended to its stream and recalled through a window."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel
from pydantic_core import from_json

from entityrt.entities.model.options import require_count
from entityrt.errors import InvalidDefinition
from entityrt.limits import MAX_TURN_LENGTH
from entityrt.state.schemas import Collection, Schema
from entityrt.state.values import dumps

if TYPE_CHECKING:
    from pydantic_ai.messages import ModelMessage

_CHARACTERS_PER_TOKEN = 4


def tokens_in(characters: int) -> int:
    """An estimate that needs no tokenizer."""
    return characters // _CHARACTERS_PER_TOKEN + 1


class Turn(BaseModel):
    """A prompt and all that followed from it, so a tool call is never apart from its result."""

    number: int
    tokens: int
    messages: list[dict[str, Any]]


class Conversation(Schema):
    """The state of an entity that has a `Memory`. Subclass it to add collections."""

    turns = Collection(Turn, type="agent:turn", primary_key="number")


@dataclass(frozen=True, slots=True)
class Memory:
    """Recalls the latest `turns`, or as many of them as fit in about `tokens`.

    Every turn stays in the stream, but only those in reach of the window stay rows. So neither a
    turn nor loading the entity costs more as the conversation grows.
    """

    state: Conversation
    turns: int = 50
    tokens: int | None = 100_000

    def __post_init__(self) -> None:
        if not isinstance(self.state, Conversation):
            raise InvalidDefinition(
                f"A Memory takes `ctx.state` of an entity whose state is `Conversation` or a subclass of it, not "
                f"{self.state!r}. Define the type with `state=Conversation`."
            )
        require_count(self.turns, "turns")
        if self.tokens is not None:
            require_count(self.tokens, "tokens")

    def recall(self) -> "list[ModelMessage]":
        """The messages in the window, oldest first."""
        from pydantic_ai.messages import ModelMessagesTypeAdapter

        window: list[Turn] = []
        spent = 0
        for turn in self.state.turns.to_list()[: -self.turns - 1 : -1]:
            spent += turn.tokens
            if self.tokens is not None and spent > self.tokens:
                break
            window.append(turn)
        stored = [message for turn in reversed(window) for message in turn.messages]
        return ModelMessagesTypeAdapter.validate_json(dumps(stored))

    def remember(self, messages: "Sequence[ModelMessage]", now: datetime) -> None:
        """Append a finished turn. It commits with the handler's other effects."""
        from pydantic_ai.messages import ModelMessagesTypeAdapter

        stored = from_json(ModelMessagesTypeAdapter.dump_json(list(messages)))
        parts = [part for message in stored for part in message["parts"]]
        for stamped in (*stored, *parts):
            # pydantic-ai reads the wall clock, and a replay must write the same row.
            if stamped.get("timestamp"):
                stamped["timestamp"] = now.isoformat()
        for message in stored:
            message.pop("model_id", None)  # Today's choice of model, which need not be the one that answered.
        size = _shrink(parts)

        rows = self.state.turns
        oldest = next((turn.number for turn in rows), 1)
        number = oldest + len(rows)
        rows.insert(Turn(number=number, tokens=tokens_in(size), messages=stored))
        for forgotten in range(oldest, number + 1 - self.turns):
            rows.delete(forgotten)


def _shrink(parts: list[dict[str, Any]]) -> int:
    """Leave out the largest contents until the turn fits in a row. Return the size of what is left."""
    sizes = [(len(dumps(part[field])), part, field) for part in parts for field in ("content", "args") if field in part]
    total = sum(size for size, _, _ in sizes)
    for size, part, field in sorted(sizes, key=lambda entry: entry[0], reverse=True):
        if total <= MAX_TURN_LENGTH:
            break
        note = f"[{size:,} characters, too many to remember]"
        part[field] = {"omitted": note} if field == "args" else note
        total -= size
    return total

"""An entity's conversation: whole turns are appended to its stream, and the latest are sent to the model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic import BaseModel

from entityrt.agents.stored_messages import dump_messages, estimate_tokens, load_messages
from entityrt.entities.model.options import require_count
from entityrt.errors import InvalidDefinition
from entityrt.state.schemas import Collection, Schema

if TYPE_CHECKING:
    from pydantic_ai.messages import ModelMessage

T = TypeVar("T")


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

    Every turn stays in the stream, but only the latest `turns` stay rows. So neither a turn nor loading
    the entity costs more as the conversation grows.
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
        window = latest_that_fit(self.state.turns.to_list()[-self.turns :], self.tokens, _tokens_of)
        return load_messages([message for turn in window for message in turn.messages])

    def remember(self, messages: "Sequence[ModelMessage]", now: datetime) -> None:
        """Append a finished turn. It commits with the handler's other effects."""
        rows, stored = self.state.turns, dump_messages(messages, now)
        oldest = next((turn.number for turn in rows), 1)
        number = oldest + len(rows)
        rows.insert(Turn(number=number, tokens=estimate_tokens(stored), messages=stored))
        for forgotten in range(oldest, number + 1 - self.turns):
            rows.delete(forgotten)


def latest_that_fit(turns: Sequence[T], tokens: int | None, tokens_of: Callable[[T], int]) -> list[T]:
    """The latest of the turns that together cost at most `tokens`. Both lists are oldest first.

    The first turn that does not fit ends the window, unless that turn alone costs over half of `tokens`.
    It is then skipped, so that one large turn does not hide all those before it.
    """
    if tokens is None:
        return list(turns)
    window, left = [], tokens
    for turn in reversed(turns):
        cost = tokens_of(turn)
        if cost <= left:
            window.append(turn)
            left -= cost
        elif cost <= tokens // 2:
            break
    return window[::-1]


def _tokens_of(turn: Turn) -> int:
    # Format 1 counted a file's base64 as text. Only a large figure can be far off, so only that is worked out again.
    return turn.tokens if turn.tokens < 2000 else estimate_tokens(turn.messages)

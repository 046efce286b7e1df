"""What some entities were told, said and answered, as one transcript."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from entityrt.agents import events as agent
from entityrt.entities.model.records import InboxItem, Outcome
from entityrt.limits import INSPECTOR_TURNS
from entityrt.log.events import Event
from entityrt.log.store import Store, pages
from entityrt.server.inspector.timeline import offset_by

_EVENTS = 4000
"""How many of the latest are read, from all the entities together."""

_MOST_LINES = 60


@dataclass(slots=True)
class Line:
    """An emitted event, or all the text that one attempt at a step has streamed."""

    type: str
    value: Any
    step: str
    attempt: int
    superseded: bool = False


@dataclass(slots=True)
class Turn:
    """What can be heard of one wake."""

    entity: str
    wake: str
    txid: int
    time: float
    message: InboxItem | None = None
    lines: list[Line] = field(default_factory=list)
    outcome: Outcome | None = None

    def hear(self, event: Event) -> None:
        step, attempt, value = event.key.rsplit(":", 2)[0], event.attempt or 1, event.value
        same_step = [line for line in self.lines if line.step == step]
        for line in same_step:
            line.superseded |= line.attempt < attempt
        last = same_step[-1] if same_step and not same_step[-1].superseded else None
        if event.type != agent.TEXT or not isinstance(value, dict):
            self.lines.append(Line(event.type, value, step, attempt))
        elif last and last.type == agent.TEXT:
            last.value = f"{last.value}{value.get('text', '')}"
        else:
            self.lines.append(Line(agent.TEXT, value.get("text", ""), step, attempt))
        del self.lines[:-_MOST_LINES]


async def output(store: Store, urls: Sequence[str], until: int | None) -> list[Turn]:
    """The latest turns up to a txid, oldest first."""
    turns = []
    for url in urls:
        head = await offset_by(store, url, until)
        latest = pages(store, url, max(0, head - _EVENTS // len(urls)), until=head)
        turns += _turns(url, [event async for page in latest for event in page])
    return sorted(turns, key=lambda turn: turn.txid)[-INSPECTOR_TURNS:]


def _turns(url: str, events: Sequence[Event]) -> list[Turn]:
    turns: dict[str, Turn] = {}
    mails: dict[str, str] = {}

    def turn_of(wake: str, event: Event) -> Turn:
        if wake not in turns:
            turns[wake] = Turn(url, wake, event.txid, event.time)
        return turns[wake]

    for event in events:
        if event.op == "emit" and event.wake:
            turn_of(event.wake, event).hear(event)
        elif event.type == InboxItem.TYPE and event.data:
            mails[event.key] = event.data
        elif event.type == Outcome.TYPE and event.data:
            turn_of(event.wake or event.key, event).outcome = Outcome.load(event.data)
        elif event.wake in mails:
            turn_of(event.wake, event)
    heard = []
    for turn in list(turns.values())[-2 * INSPECTOR_TURNS :]:
        mail = InboxItem.load(mails[turn.wake]) if turn.wake in mails else None
        if mail and mail.kind == "message":
            turn.message = mail
        if turn.message or turn.lines or (turn.outcome and turn.outcome != Outcome("completed")):
            heard.append(turn)
    return heard

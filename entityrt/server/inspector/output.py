"""The Output tab: the messages, emitted events and responses of some entities, as one transcript."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import AsyncExitStack, aclosing
from dataclasses import dataclass, field
from typing import Any

from entityrt.agents import events as agent
from entityrt.entities.model.decoding import decode, emit_key
from entityrt.entities.model.loading import events_backwards
from entityrt.entities.model.records import Answer, InboxItem, Outcome
from entityrt.history.causes import Causes
from entityrt.history.waits import WaitNarrator
from entityrt.limits import INSPECTOR_TURNS
from entityrt.log.events import Cause, Event
from entityrt.log.store import Store
from entityrt.server.inspector.timeline import head_at

WAIT = "entityrt:wait"
"""The type of the lines that describe a wait. No handler can emit it."""

_EVENTS_PER_WAKE = 4000
"""How many of a wake's latest events are read, at a scale of 1."""

_WAKES_READ = 10 * INSPECTOR_TURNS
"""How many wakes are read in search of those that have output, at a scale of 1."""


@dataclass(slots=True)
class OutputLine:
    """An emitted event, something that happened to a wait, or all the text that one attempt at a step has streamed."""

    type: str
    value: Any
    step: str
    attempt: int
    superseded: bool = False
    """Whether a later attempt at the step has emitted anything."""


@dataclass(slots=True)
class WakeOutput:
    """The message that caused one wake, what the wake emitted, and the outcome of its run."""

    entity: str
    wake: str
    txid: int
    time: float
    lines: list[OutputLine] = field(default_factory=list)
    outcome: Outcome | None = None
    message: InboxItem | None = None
    is_cut: bool = False
    """Whether the wake's earlier events were not read."""


@dataclass(frozen=True, slots=True)
class Transcript:
    wakes: list[WakeOutput]
    """Oldest first."""
    earlier: int | None
    """The txid up to which output is left out, if any is."""


async def transcript(store: Store, urls: Sequence[str], until: int | None, scale: int) -> Transcript:
    """The latest output up to a txid. `scale` multiplies every limit on how much is read."""
    causes, shown, left_out = Causes(store), list[WakeOutput](), list[int]()
    async with AsyncExitStack() as stack:
        readers = {
            url: await stack.enter_async_context(aclosing(_wakes_backwards(store, url, until, scale))) for url in urls
        }
        newest = {url: wake for url, reader in readers.items() if (wake := await anext(reader, None))}
        for _ in range(scale * _WAKES_READ):
            if not newest or len(shown) == scale * INSPECTOR_TURNS:
                break
            wake = newest.pop(max(newest, key=lambda url: newest[url].txid))
            if previous := await anext(readers[wake.entity], None):
                newest[wake.entity] = previous
            if cause := await causes.delivery(Cause(wake.entity, wake.wake), wake.txid):
                item = decode(cause.event, InboxItem)
                wake.message = item if item and item.kind == "message" else None
            if wake.message or wake.lines or wake.outcome not in (None, Outcome("completed")):
                shown.append(wake)
            if wake.is_cut:
                left_out.append(wake.txid - 1)
    left_out += [wake.txid for wake in newest.values()]
    return Transcript(shown[::-1], max(left_out, default=None))


async def _wakes_backwards(store: Store, url: str, until: int | None, scale: int) -> AsyncGenerator[WakeOutput, None]:
    """An entity's wakes, newest first. It stops after a wake that has too many events to read whole."""
    wake, events = None, list[Event]()
    answers: list[Event] = []  # No wake writes an answer, so each is shown with the wake that was last at work.
    async with aclosing(events_backwards(store, url, await head_at(store, url, until))) as backwards:
        async for event in backwards:
            # A run that an operator ended has an outcome which no wake wrote. The outcome's key is the run's id.
            writer = event.wake if event.entity == url else event.key if event.type == Outcome.TYPE else None
            if writer is None:
                answers += [event] if event.type == Answer.TYPE and event.data else []
                continue
            if wake is not None and (writer != wake or len(events) >= scale * _EVENTS_PER_WAKE):
                yield _output_of(url, wake, events[::-1], is_cut=writer == wake)
                if writer == wake:
                    return
                events = []
            wake = writer
            events += [*answers, event]
            answers = []
    if wake is not None:
        yield _output_of(url, wake, events[::-1], is_cut=False)


def _output_of(url: str, wake: str, events: Sequence[Event], *, is_cut: bool) -> WakeOutput:
    output = WakeOutput(url, wake, events[0].txid, events[0].time, is_cut=is_cut)
    last_of_step: dict[str, OutputLine] = {}
    waits = WaitNarrator()
    for event in events:
        if (outcome := decode(event, Outcome)) and not outcome.joined:
            output.outcome = outcome
        if wait := waits.line(url, event):
            output.lines.append(OutputLine(WAIT, wait._asdict(), "", 0))
        if event.op != "emit":
            continue
        (step, attempt, _), value = emit_key(event), event.value
        is_text, last = event.type == agent.TEXT and isinstance(value, dict), last_of_step.get(step)
        if is_text and last and (last.type, last.attempt) == (agent.TEXT, attempt):
            last.value = f"{last.value}{value.get('text', '')}"
        else:
            last_of_step[step] = OutputLine(event.type, value.get("text", "") if is_text else value, step, attempt)
            output.lines.append(last_of_step[step])
    for line in output.lines:
        line.superseded = line.type != WAIT and line.attempt < last_of_step[line.step].attempt
    return output

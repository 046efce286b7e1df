"""What `entityrt run` shows while it waits: the current activity of an entity and its descendants.

`TreeActivity` applies each new event to its model of the tree, and returns the updates that a display should print.
"""

import shlex
from collections.abc import AsyncIterable, Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from entityrt.agents import STAND_IN_NOTICE, Conversation
from entityrt.agents import events as agent
from entityrt.agents.models import STAND_IN
from entityrt.cli.printing import as_text
from entityrt.cli.prompts import waited_for
from entityrt.cli.questions import waiting_text
from entityrt.entities.model.decoding import decode, emit_key
from entityrt.entities.model.journal import HANDLER, Entry, scope_of
from entityrt.entities.model.records import (
    ControlState,
    EntityCreated,
    InboxItem,
    OpenQuestion,
    Outcome,
)
from entityrt.entities.model.urls import is_url
from entityrt.history.listing import busy_status
from entityrt.history.questions import open_questions
from entityrt.history.reader import view_at
from entityrt.history.results import StreamEvent
from entityrt.history.schemas import Schemas
from entityrt.history.wakes import step_name
from entityrt.log.events import Event, Operation, row_value
from entityrt.log.store import Store
from entityrt.state.schemas import RESERVED, tables_of
from entityrt.state.views import View

_MEMORY = {table.type for table in tables_of(Conversation).values()}
_LONGEST_NOTICE = 300


@dataclass(frozen=True, slots=True)
class RowWritten:
    """A write to a row. `by` is the entity that made the write."""

    stream: str
    by: str | None
    collection: str
    key: str
    operation: Operation
    fields: dict[str, Any]
    """The whole of a new row, or what an update changed."""


@dataclass(frozen=True, slots=True)
class Notice:
    """A line of text about an entity, or about the whole run if `url` is None."""

    url: str | None
    text: str
    style: str = ""
    plain_only: bool = False
    """Whether to leave the notice out on a terminal, where the tree or the log lines already show the same."""
    is_question: bool = False
    """Whether it names a question, which need not be done if that question is asked at the terminal."""


Update = RowWritten | Notice
Display = Callable[[Sequence[Update]], None]


class StreamedText(NamedTuple):
    attempt: int
    text: str


@dataclass(slots=True)
class EntityActivity:
    """What one entity is doing."""

    url: str
    view: View
    ended: str = "idle"
    """How its last run ended."""
    current_step: str = ""
    tokens: int = 0
    streaming: dict[str, StreamedText] = field(default_factory=dict)
    """The text so far of each model request that is under way, by its step."""
    last_text: str = ""

    @property
    def status(self) -> str:
        return busy_status(self.url, self.view, held=True) or self.ended


class TreeActivity:
    """The state of an entity's tree, kept current from the commit `since` onwards."""

    def __init__(self, store: Store, schemas: Schemas, url: str, since: int) -> None:
        self.url = url
        self.entities: dict[str, EntityActivity] = {}
        self.uses_stand_in = False
        self._store = store
        self._schemas = schemas
        self._since = since
        self._dbs: dict[str, View] = {}

    async def load(self) -> "TreeActivity":
        """Load the entity and the descendants that it is waiting for."""
        urls = [self.url]
        for url in urls:
            urls += (other for other in waited_for((await self._entity(url)).view) if other not in self.entities)
        return self

    def initial_updates(self) -> Iterator[Update]:
        for entity in self.entities.values():
            yield from _blocked_notices(entity.url, View(), entity.view)

    async def apply_all(self, events: AsyncIterable[StreamEvent]) -> list[Update]:
        """Apply whole commits, and return the updates to show for them."""
        # Within a commit, shared rows come first, so that they are shown before the entity's "completed" line.
        ordered = sorted([item async for item in events], key=lambda item: (item.event.txid, is_url(item.stream)))
        return [update for item in ordered for update in await self._apply(item.stream, item.event)]

    async def _apply(self, stream: str, event: Event) -> list[Update]:
        entity = await self._entity(stream) if is_url(stream) else None
        before = entity.view if entity else self._dbs.get(stream) or await self._view(stream)
        if entity:
            entity.view = before.apply([event])
        else:
            self._dbs[stream] = before.apply([event])
        if event.type in _MEMORY or _is_flow_bookkeeping(event):
            return []
        if event.op == "emit":
            return list(self._emit_notices(entity, event)) if entity else []
        if event.type.startswith(RESERVED):
            return list(_runtime_notices(entity, before, event)) if entity else []
        return [await self._row(stream, before, event)] if event.data != before.get(event.type, event.key) else []

    async def _entity(self, url: str) -> EntityActivity:
        if url not in self.entities:
            self.entities[url] = EntityActivity(url, await self._view(url))
        return self.entities[url]

    async def _view(self, stream: str) -> View:
        return await view_at(self._store, stream, await self._store.offset_at(stream, self._since))

    async def _row(self, stream: str, before: View, event: Event) -> RowWritten:
        old, new = _fields(before.get(event.type, event.key)), _fields(event.data)
        changed = {name: value for name, value in new.items() if name not in old or old[name] != value}
        collection = await self._schemas.collection(stream, event.type)
        return RowWritten(stream, event.entity, collection, event.key, event.operation, changed)

    def _emit_notices(self, entity: EntityActivity, event: Event) -> Iterator[Notice]:
        url, value = entity.url, event.value
        step, attempt, _ = emit_key(event)
        match event.type, value:
            case agent.TEXT, {"text": str(text)}:
                # A new attempt's text replaces the text of the attempt that was interrupted.
                so_far = entity.streaming.get(step)
                entity.last_text = (so_far.text if so_far and so_far.attempt == attempt else "") + text
                entity.streaming[step], entity.current_step = StreamedText(attempt, entity.last_text), ""
            case agent.USAGE, {"input_tokens": int(read), "output_tokens": int(written)}:
                entity.tokens += read + written
                if value.get("model") == STAND_IN and not self.uses_stand_in:
                    self.uses_stand_in = True
                    yield Notice(None, STAND_IN_NOTICE, "yellow")
                if (streaming := entity.streaming.pop(step, None)) and streaming.attempt == attempt:
                    yield Notice(url, f"says: {streaming.text}", plain_only=True)
            case agent.TOOL_CALL, {"tool": str(tool)}:
                entity.current_step = f"calling {tool}"
                yield Notice(url, f"calls {tool}", plain_only=True)
            case agent.TOOL_RESULT, {"tool": str(tool)}:
                entity.current_step = f"called {tool}"
                if "error" in value:
                    yield Notice(url, f"{tool} failed: {as_text(value['error'], _LONGEST_NOTICE)}", "yellow")
            case agent.QUESTION, _:
                pass  # The question's own notice has the tool and its arguments.
            case _:
                yield Notice(url, f"{event.type} {as_text(value, _LONGEST_NOTICE)}", "dim")


def _runtime_notices(entity: EntityActivity, before: View, event: Event) -> Iterator[Notice]:
    """The notices for one of the runtime's own events."""
    url = entity.url
    if event.type in (OpenQuestion.TYPE, ControlState.TYPE):
        yield from _blocked_notices(url, before, entity.view)
    match decode(event, EntityCreated, InboxItem, Outcome, Entry):
        case EntityCreated():
            yield Notice(url, "spawned", plain_only=True)
        case InboxItem() as item:
            entity.last_text = entity.last_text if before.size(InboxItem.TYPE) else ""
            if item.kind == "message" and item.sender is None:
                yield Notice(url, f"receives: {as_text(item.payload, _LONGEST_NOTICE)}", "bold")
        case Outcome(status=status, error=error):
            entity.ended, entity.current_step, entity.streaming = status, "", {}
            yield Notice(url, f"{status}: {error}" if error else status, plain_only=True)
        case Entry(kind="start") as entry if scope_of(entry.step) == HANDLER and not entry.is_commit_call:
            entity.current_step = entity.current_step if entity.tokens else step_name(entry.step).removeprefix("@")
        case Entry(kind="failure") as entry:
            whose = f" of {step_name(entry.scope)}" if entry.scope else ""
            reason = as_text(str(entry.error), _LONGEST_NOTICE)
            yield Notice(url, f"attempt {entry.attempt}{whose} failed: {reason}", plain_only=True)


def _blocked_notices(url: str, before: View, after: View) -> Iterator[Notice]:
    """Notices for a new pause or question, each with the command that unblocks the entity."""
    if ControlState.get(after) == ControlState("paused") != ControlState.get(before):
        yield Notice(url, f"is paused. To go on: {shlex.join(['entityrt', 'resume', url])}", "magenta")
    for question in open_questions(url, after):
        if before.get(OpenQuestion.TYPE, question.id) is None:
            yield Notice(url, waiting_text(question), "magenta", is_question=True)


def _is_flow_bookkeeping(event: Event) -> bool:
    """Whether the event is a flow's internal record, as opposed to its state or its journal."""
    if not event.type.startswith("flow:"):
        return False
    from entityrt.flows.records import JOURNAL
    from entityrt.flows.storage import VERSION

    is_state = event.type.endswith(("field", "entry")) and not event.key.endswith(VERSION)
    return not (is_state or event.type == JOURNAL)


def _fields(data: str | None) -> dict[str, Any]:
    value = {} if data is None else row_value(data)
    return value if isinstance(value, dict) else {"value": value}

"""What an entity's tree is doing now, and what each event means to someone who is watching."""

import shlex
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pydantic_core import from_json

from entityrt.agents import STAND_IN_NOTICE, Conversation
from entityrt.agents import events as agent
from entityrt.agents.choosing import STAND_IN
from entityrt.cli.printing import as_text
from entityrt.entities.model.journal import HANDLER, Entry, scope_of
from entityrt.entities.model.records import ActiveWake, ControlState, EntityCreated, InboxItem, Outcome, asked, awaited
from entityrt.entities.model.urls import is_url
from entityrt.history.listing import busy_status, open_questions
from entityrt.history.reader import view_at
from entityrt.history.schemas import Schemas
from entityrt.history.wakes import step_name
from entityrt.log.events import Event, Operation
from entityrt.log.store import Store
from entityrt.state.schemas import RESERVED, tables_of
from entityrt.state.views import View

_MEMORY = {table.type for table in tables_of(Conversation).values()}
_LONGEST_REMARK = 300


@dataclass(frozen=True, slots=True)
class RowWritten:
    stream: str
    by: str | None
    collection: str
    key: str
    operation: Operation
    fields: dict[str, Any]
    """The whole of a new row, or what an update changed."""


@dataclass(frozen=True, slots=True)
class Remark:
    url: str | None
    text: str
    style: str = ""
    is_for_plain: bool = False
    """Whether a terminal leaves it out, because its tree or the logs there tell it already."""


Happening = RowWritten | Remark
Screen = Callable[[Sequence[Happening]], None]


class Speech(NamedTuple):
    attempt: str
    text: str


@dataclass(slots=True)
class Figure:
    """One entity in the scene."""

    url: str
    view: View
    ended: str = "idle"
    """How its last run ended."""
    doing: str = ""
    tokens: int = 0
    speech: dict[str, Speech] = field(default_factory=dict)
    """The text so far of each model request that is under way, by its step."""
    said: str = ""

    @property
    def status(self) -> str:
        return busy_status(self.url, self.view, held=True) or self.ended


class Scene:
    def __init__(self, store: Store, schemas: Schemas, url: str, since: int) -> None:
        self.url = url
        self.figures: dict[str, Figure] = {}
        self.uses_stand_in = False
        self._store = store
        self._schemas = schemas
        self._since = since
        self._dbs: dict[str, View] = {}

    async def load(self) -> "Scene":
        """Begin with the entity, and the children that it is waiting for."""
        urls = [self.url]
        for url in urls:
            view = (await self._figure(url)).view
            waits = [type for type in view.collections if type.startswith((awaited(""), asked("")))]
            urls += dict.fromkeys(from_json(child) for type in waits for _, child in view.rows(type))
        return self

    def opening(self) -> Iterator[Happening]:
        for figure in self.figures.values():
            yield from _hindrances(figure.url, View(), figure.view)

    async def take(self, stream: str, event: Event) -> list[Happening]:
        figure = await self._figure(stream) if is_url(stream) else None
        before = figure.view if figure else self._dbs.get(stream) or await self._view(stream)
        if figure:
            figure.view = before.apply([event])
        else:
            self._dbs[stream] = before.apply([event])
        if event.type in _MEMORY or _is_flow_bookkeeping(event):
            return []
        if event.op == "emit":
            return list(self._emitted(figure, event)) if figure else []
        if event.type.startswith(RESERVED):
            return list(_told(figure, before, event)) if figure else []
        return [await self._row(stream, before, event)] if event.data != before.get(event.type, event.key) else []

    async def _figure(self, url: str) -> Figure:
        if url not in self.figures:
            self.figures[url] = Figure(url, await self._view(url))
        return self.figures[url]

    async def _view(self, stream: str) -> View:
        return await view_at(self._store, stream, await self._store.offset_at(stream, self._since))

    async def _row(self, stream: str, before: View, event: Event) -> RowWritten:
        old, new = _fields(before.get(event.type, event.key)), _fields(event.data)
        changed = {name: value for name, value in new.items() if name not in old or old[name] != value}
        collection = await self._schemas.collection(stream, event.type)
        return RowWritten(stream, event.entity, collection, event.key, event.operation, changed)

    def _emitted(self, figure: Figure, event: Event) -> Iterator[Remark]:
        url, value = figure.url, event.value
        step, attempt, _ = event.key.rsplit(":", 2)
        match event.type, value:
            case agent.TEXT, {"text": str(text)}:
                # An earlier attempt's text was cut off, and this supersedes it.
                so_far = figure.speech.get(step)
                figure.said = (so_far.text if so_far and so_far.attempt == attempt else "") + text
                figure.speech[step], figure.doing = Speech(attempt, figure.said), ""
            case agent.USAGE, {"input_tokens": int(read), "output_tokens": int(written)}:
                figure.tokens += read + written
                if value.get("model") == STAND_IN and not self.uses_stand_in:
                    self.uses_stand_in = True
                    yield Remark(None, STAND_IN_NOTICE, "yellow")
                if (speech := figure.speech.pop(step, None)) and speech.attempt == attempt:
                    yield Remark(url, f"says: {speech.text}", is_for_plain=True)
            case agent.TOOL_CALL, {"tool": str(tool)}:
                figure.doing = f"calling {tool}"
                yield Remark(url, f"calls {tool}", is_for_plain=True)
            case agent.TOOL_RESULT, {"tool": str(tool)}:
                figure.doing = f"called {tool}"
                if "error" in value:
                    yield Remark(url, f"{tool} failed: {as_text(value['error'], _LONGEST_REMARK)}", "yellow")
            case agent.QUESTION, {"tool": str(tool), "args": args}:
                yield Remark(url, f"wants to call {tool} with {as_text(args)}", "magenta")
            case _:
                yield Remark(url, f"{event.type} {as_text(value, _LONGEST_REMARK)}", "dim")


def _told(figure: Figure, before: View, event: Event) -> Iterator[Remark]:
    """What one of the runtime's own events says."""
    url = figure.url
    if event.type == EntityCreated.TYPE:
        yield Remark(url, "spawned", is_for_plain=True)
    elif event.type in (ActiveWake.TYPE, ControlState.TYPE):
        yield from _hindrances(url, before, figure.view)
    elif event.type == InboxItem.TYPE and event.data:
        figure.said = figure.said if before.size(InboxItem.TYPE) else ""
        if (mail := InboxItem.load(event.data)).kind == "message" and mail.sender is None:
            yield Remark(url, f"receives: {as_text(mail.payload, _LONGEST_REMARK)}", "bold")
    elif event.type == Outcome.TYPE and event.data:
        outcome = Outcome.load(event.data)
        figure.ended, figure.doing, figure.speech = outcome.status, "", {}
        yield Remark(url, f"{outcome.status}: {outcome.error}" if outcome.error else outcome.status, is_for_plain=True)
    elif event.type == Entry.TYPE and event.data:
        entry = Entry.load(event.data)
        if entry.kind == "start" and scope_of(entry.step) == HANDLER and not entry.is_commit_call:
            figure.doing = figure.doing if figure.tokens else step_name(entry.step).removeprefix("@")
        elif entry.kind == "failure":
            whose = f" of {step_name(entry.scope)}" if entry.scope else ""
            error = as_text(str(entry.error), _LONGEST_REMARK)
            yield Remark(url, f"attempt {entry.attempt}{whose} failed: {error}", is_for_plain=True)


def _hindrances(url: str, before: View, after: View) -> Iterator[Remark]:
    """What has come up that only a person can resolve, with the command that does."""
    if ControlState.get(after) == ControlState("paused") != ControlState.get(before):
        yield Remark(url, f"is paused. To go on: {shlex.join(['entityrt', 'resume', url])}", "magenta")
    old, new = ({question.name for question in open_questions(view)} for view in (before, after))
    for name in sorted(new - old):
        yield Remark(url, f"waits for an answer: {shlex.join(['entityrt', 'answer', url, name, 'VALUE'])}", "magenta")


def _is_flow_bookkeeping(event: Event) -> bool:
    """Whether a flow wrote it for itself, so that someone who watches a request has no use for it."""
    if not event.type.startswith("flow:"):
        return False
    from entityrt.flows.records import JOURNAL
    from entityrt.flows.storage import VERSION

    is_state = event.type.endswith(("field", "entry")) and not event.key.endswith(VERSION)
    return not (is_state or event.type == JOURNAL)


def _fields(data: str | None) -> dict[str, Any]:
    value = {} if data is None else from_json(data)
    return value if isinstance(value, dict) else {"value": value}

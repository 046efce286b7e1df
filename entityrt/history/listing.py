"""What a listing tells of each entity. It is apart from the other results so that `ps` loads only these."""

import asyncio
from collections import Counter
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Sequence
from contextlib import aclosing
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, TypeVar, get_args

from pydantic_core import from_json

from entityrt.entities.model import loading, runs
from entityrt.entities.model.records import (
    ONLY,
    ActiveWake,
    Child,
    ControlState,
    EntityCreated,
    InboxItem,
    OpenRun,
    Outcome,
    Timer,
    WaitCondition,
    find_arrival,
)
from entityrt.entities.model.urls import canonical, id_of, parent_of, type_of
from entityrt.errors import HistoryGone, InvalidValue
from entityrt.history.lookup import find_entity, is_in_tree, lineage, time_of, urls_below
from entityrt.limits import RUNAWAY_CHAIN
from entityrt.log.events import Cause, Event
from entityrt.log.store import Store, StreamInfo, pages
from entityrt.state.views import View

EntityStatus = Literal["idle", "queued", "running", "waiting", "parked", "retrying", "failed", "paused", "killed"]
"""`waiting` is for children's runs, `parked` for an answer or a response, and `failed` is idle after a failed run."""

if TYPE_CHECKING:
    from entityrt.history.causes import Causes

S = TypeVar("S")
T = TypeVar("T")

USAGE = "agent:usage"
"""The type of the emitted events whose `input_tokens` and `output_tokens` are totalled."""

_AT_ONCE = 128
_LAST_EVENTS = 64
_NEEDS_A_NODE = ("queued", "running", "retrying")


@dataclass(frozen=True, slots=True)
class Tokens:
    input: int = 0
    output: int = 0

    def __add__(self, other: "Tokens") -> "Tokens":
        return Tokens(self.input + other.input, self.output + other.output)


@dataclass(frozen=True, slots=True)
class Question:
    """A `wait_for` that is open."""

    name: str
    deadline: datetime | None


@dataclass(frozen=True, slots=True)
class EntityInfo:
    url: str
    type: str
    id: str
    parent: str | None
    status: EntityStatus
    backlog: int
    """Messages that it has not finished with, including the one in hand."""
    last_activity: datetime
    head: int
    args: dict[str, Any]
    tags: dict[str, str]
    children: int
    questions: list[Question]
    next_timer: datetime | None
    tokens: Tokens | None = None
    """What it and all entities under it have used. None unless asked for."""
    runaway: bool = False
    """Whether it is part of a long chain of wakes that goes on with no word from outside and no timer."""


@dataclass(frozen=True, slots=True)
class EntityPage:
    entities: list[EntityInfo]
    """Each parent comes just before its children."""
    next: str | None
    """What to pass as `after` for the next page, if there is one."""


@dataclass(slots=True)
class EntityFilter:
    """Which entities to list, as `History.entities` takes it."""

    type: str | None = None
    status: EntityStatus | None = None
    parent: str | None = None
    under: str | None = None
    roots: bool = False
    tags: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.status not in (None, *get_args(EntityStatus)):
            raise InvalidValue(f"No status {self.status!r}. There are: {', '.join(get_args(EntityStatus))}.")
        self.parent = canonical(self.parent) if self.parent else None
        self.under = canonical(self.under) if self.under else None
        self.tags = [self.tags] if isinstance(self.tags, str) else self.tags

    @property
    def root(self) -> str | None:
        return self.parent or self.under

    def may_hold(self, info: StreamInfo) -> bool:
        """As far as can be told without loading the entity."""
        return (
            (self.parent is None or parent_of(info.name) == self.parent)
            and (self.under is None or is_in_tree(info.name, self.under))
            and not (self.roots and parent_of(info.name))
            and (self.status not in _NEEDS_A_NODE or info.held or info.due is not None)
        )

    def holds(self, entity: EntityInfo) -> bool:
        tags = {*entity.tags, *(f"{name}={value}" for name, value in entity.tags.items())}
        return self.status in (None, entity.status) and tags.issuperset(self.tags)


class EntityLister:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._runaways: set[str] = set()

    async def page(self, selection: EntityFilter, after: str, limit: int, *, tokens: bool) -> EntityPage:
        found: list[EntityInfo] = []
        async with aclosing(self._candidates(selection, after, min(limit + 1, _AT_ONCE))) as batches:
            async for batch in batches:
                found += filter(selection.holds, await self.describe(batch))
                if len(found) > limit:
                    break
        if not found and selection.root:
            await find_entity(self._store, selection.root)
        last = found[limit - 1].url if len(found) > limit else None
        entities = sorted(self._flagged(found[:limit]), key=lambda entity: entity.url.split("/"))
        return EntityPage(await self.with_tokens(entities) if tokens else entities, last)

    async def _candidates(
        self, selection: EntityFilter, after: str, size: int
    ) -> AsyncGenerator[list[StreamInfo], None]:
        prefix = selection.root or "/"
        while page := await self._store.streams(prefix, after=after, kind=selection.type, limit=4 * _AT_ONCE):
            after, candidates = page[-1].name, list(filter(selection.may_hold, page))
            for start in range(0, len(candidates), size):
                yield candidates[start : start + size]

    async def describe(self, infos: Sequence[StreamInfo]) -> list[EntityInfo]:
        if any(info.held for info in infos) and await self._store.archive.in_use_until() is None:
            infos = [info._replace(held=False) for info in infos]  # Their holder died, and nobody has noticed yet.
        return self._flagged(filter(None, await gather_in_batches(infos, self._describe)))

    async def with_tokens(self, entities: Sequence[EntityInfo]) -> list[EntityInfo]:
        urls: set[str] = set()
        for entity in entities:
            if entity.children and entity.url not in urls:
                urls.update(await urls_below(self._store, entity.url))
            urls.add(entity.url)
        totals = {entity.url: Tokens() for entity in entities}
        for url, spent in zip(urls, await gather_in_batches(list(urls), self._spent), strict=True):
            for counted in totals.keys() & set(lineage(url)):
                totals[counted] += spent
        return [replace(entity, tokens=totals[entity.url]) for entity in entities]

    async def _spent(self, url: str) -> Tokens:
        spent = Tokens()
        async for page in pages(self._store, url, types=[USAGE]):
            for usage in (event.value for event in page):
                match usage:
                    case {"input_tokens": int(input), "output_tokens": int(output)}:
                        spent += Tokens(input, output)
        return spent

    async def _describe(self, info: StreamInfo) -> EntityInfo | None:
        url = info.name
        try:
            view, _ = await loading.load(self._store, url, info.head)
        except HistoryGone:  # It was deleted since it was listed.
            return None
        status = busy_status(url, view, held=info.held) or await self._resting_status(info)
        if status in ("queued", "running", "waiting"):
            await self._look_for_a_runaway(info)
        # Reading it raw spares `ps` the building of a validator.
        birth = EntityCreated(**from_json(view.get(EntityCreated.TYPE, ONLY) or "{}"))
        return EntityInfo(
            url,
            type_of(url),
            id_of(url),
            parent_of(url),
            status,
            view.size(InboxItem.TYPE),
            datetime.fromtimestamp(info.updated, UTC),
            info.head,
            birth.args,
            birth.tags,
            view.size(Child.TYPE),
            open_questions(view),
            next_timer(view),
        )

    async def _last_events(self, info: StreamInfo, type: str) -> list[Event]:
        return await self._store.read(info.name, max(0, info.head - _LAST_EVENTS), until=info.head, types=[type])

    async def _resting_status(self, info: StreamInfo) -> EntityStatus:
        outcomes = await self._last_events(info, Outcome.TYPE)
        return "failed" if outcomes and outcomes[-1].value["status"] == "failed" else "idle"

    async def _look_for_a_runaway(self, info: StreamInfo) -> None:
        url = info.name
        if url in self._runaways:
            return
        mails = [event for event in await self._last_events(info, InboxItem.TYPE) if event.data]
        if not mails or "sender" not in mails[-1].value:
            return
        chain = await self._causes.unprompted(Cause(url, mails[-1].key), mails[-1].txid, RUNAWAY_CHAIN)
        if len(chain) == RUNAWAY_CHAIN:
            # Those that it keeps coming back to are part of it, even if they are idle at this moment.
            visits = Counter(cause.entity for cause in chain)
            self._runaways |= {url, *(entity for entity, count in visits.items() if count > 2)}

    @cached_property
    def _causes(self) -> "Causes":
        from entityrt.history.causes import Causes  # It is slow to import, and only a busy entity needs it.

        return Causes(self._store)

    def _flagged(self, entities: Iterable[EntityInfo]) -> list[EntityInfo]:
        return [replace(entity, runaway=True) if entity.url in self._runaways else entity for entity in entities]


async def gather_in_batches(items: Sequence[S], ask: Callable[[S], Awaitable[T]]) -> list[T]:
    """Ask about many at a time, so that the store's answers overlap with the work on them."""
    answers: list[T] = []
    for start in range(0, len(items), _AT_ONCE):
        answers += await asyncio.gather(*map(ask, items[start : start + _AT_ONCE]))
    return answers


def busy_status(url: str, view: View, *, held: bool) -> EntityStatus | None:
    """None for an entity with nothing to do."""
    if runs.is_dead(view, url):
        return "killed"
    if view.size(ControlState.TYPE):
        return "paused"
    if progress := ActiveWake.get(view):
        if progress.retry_at is not None:
            return "retrying"
        if progress.waits and _open_waits(view) == list(progress.waits):
            return "parked"
    if view.size(InboxItem.TYPE):
        return "running" if held else "queued"
    return "waiting" if view.size(OpenRun.TYPE) else None


def open_questions(view: View) -> list[Question]:
    return [
        Question(wait.name, None if wait.deadline is None else time_of(wait.deadline))
        for wait in _open_waits(view)
        if wait.name is not None
    ]


def next_timer(view: View) -> datetime | None:
    # Reading them raw spares `ps` the building of a validator.
    dues = [from_json(timer).get("due") for _, timer in view.rows(Timer.TYPE)]
    return min((time_of(due) for due in dues if due is not None), default=None)


def _open_waits(view: View) -> list[WaitCondition]:
    progress = ActiveWake.get(view)
    if progress is None:
        return []
    return [wait for wait in progress.waits if not find_arrival(wait, view)]

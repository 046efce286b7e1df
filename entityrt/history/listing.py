"""Lists entities with their current status, backlog and token usage.

`entityrt ps` imports only this part of history, so the result classes are here and not in `results`.
"""

import asyncio
from collections import Counter
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Sequence
from contextlib import aclosing
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, TypeVar, get_args

from entityrt.entities.model import loading, runs
from entityrt.entities.model.arrivals import Arrivals
from entityrt.entities.model.decoding import decode
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.format_1_questions import missing_in
from entityrt.entities.model.records import (
    ActiveWake,
    Child,
    ControlState,
    EntityCreated,
    InboxItem,
    OpenRun,
    Outcome,
    Timer,
    WaitCondition,
)
from entityrt.entities.model.urls import canonical, id_of, parent_of, type_of
from entityrt.errors import HistoryGone, InvalidValue
from entityrt.history.lookup import find_entity, is_in_tree, lineage, time_of, urls_below
from entityrt.history.questions import Question, open_questions
from entityrt.limits import RUNAWAY_CHAIN
from entityrt.log.events import Cause, Event
from entityrt.log.store import Store, StreamInfo, pages
from entityrt.state.views import View

EntityStatus = Literal[
    "idle", "queued", "running", "waiting", "parked", "retrying", "held", "failed", "paused", "killed"
]
"""An entity is `waiting` for its children's runs, `parked` while its wake is in a wait, `held` when a wake that could
not go on waits for an operator, or `failed` when it is idle
after a failed run."""

if TYPE_CHECKING:
    from entityrt.history.causes import Causes

S = TypeVar("S")
T = TypeVar("T")

USAGE = "agent:usage"
"""The type of the emitted events whose `input_tokens` and `output_tokens` are totalled."""

_BATCH = 128
_LAST_EVENTS = 64
_NEEDS_A_NODE = ("queued", "running", "retrying")


@dataclass(frozen=True, slots=True)
class Tokens:
    """A count of model tokens."""

    input: int = 0
    output: int = 0

    def __add__(self, other: "Tokens") -> "Tokens":
        return Tokens(self.input + other.input, self.output + other.output)


@dataclass(frozen=True, slots=True)
class EntityInfo:
    """An entity's current status."""

    url: str
    type: str
    id: str
    parent: str | None
    status: EntityStatus
    backlog: int
    """The number of messages in its inbox, including the one being handled."""
    last_activity: datetime
    head: int
    args: dict[str, Any]
    tags: dict[str, str]
    children: int
    questions: list[Question]
    next_timer: datetime | None
    tokens: Tokens | None = None
    """The tokens that it and its descendants have used. None unless they were asked for."""
    runaway: bool = False
    """Whether it is part of a long chain of wakes with no outside message or timer in it."""
    error: Failure | None = None
    """Why it is held, if it is."""


@dataclass(frozen=True, slots=True)
class EntityPage:
    """One page of a listing."""

    entities: list[EntityInfo]
    """Each parent comes just before its children."""
    next: str | None
    """What to pass as `after` for the next page, if there is one."""


@dataclass(slots=True)
class EntityFilter:
    """Which entities to list. The fields are the arguments of `History.entities`."""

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

    def may_match(self, info: StreamInfo) -> bool:
        """Apply the conditions that can be tested without loading the entity."""
        return (
            (self.parent is None or parent_of(info.name) == self.parent)
            and (self.under is None or is_in_tree(info.name, self.under))
            and not (self.roots and parent_of(info.name))
            and (self.status not in _NEEDS_A_NODE or info.held or info.due is not None)
        )

    def matches(self, entity: EntityInfo) -> bool:
        tags = {*entity.tags, *(f"{name}={value}" for name, value in entity.tags.items())}
        return self.status in (None, entity.status) and tags.issuperset(self.tags)


class EntityLister:
    """Builds the `EntityInfo`s for one query."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._runaways: set[str] = set()

    async def page(self, wanted: EntityFilter, after: str, limit: int, *, tokens: bool) -> EntityPage:
        found: list[EntityInfo] = []
        async with aclosing(self._candidates(wanted, after, min(limit + 1, _BATCH))) as batches:
            async for batch in batches:
                found += filter(wanted.matches, await self.describe(batch))
                if len(found) > limit:
                    break
        if not found and wanted.root:
            await find_entity(self._store, wanted.root)
        last = found[limit - 1].url if len(found) > limit else None
        entities = sorted(self._flag_runaways(found[:limit]), key=lambda entity: entity.url.split("/"))
        return EntityPage(await self.with_tokens(entities) if tokens else entities, last)

    async def _candidates(self, wanted: EntityFilter, after: str, size: int) -> AsyncGenerator[list[StreamInfo], None]:
        prefix = wanted.root or "/"
        while page := await self._store.streams(prefix, after=after, kind=wanted.type, limit=4 * _BATCH):
            after, candidates = page[-1].name, list(filter(wanted.may_match, page))
            for start in range(0, len(candidates), size):
                yield candidates[start : start + size]

    async def describe(self, infos: Sequence[StreamInfo]) -> list[EntityInfo]:
        """Describe these entities, leaving out any that has been deleted since it was listed."""
        if any(info.held for info in infos) and await self._store.archive.in_use_until() is None:
            infos = [info._replace(held=False) for info in infos]  # No node is alive, so these leases are stale.
        return self._flag_runaways(filter(None, await gather_in_batches(infos, self._describe)))

    async def with_tokens(self, entities: Sequence[EntityInfo]) -> list[EntityInfo]:
        """Add to each entity the token total of its tree."""
        urls: set[str] = set()
        for entity in entities:
            if entity.children and entity.url not in urls:
                urls.update(await urls_below(self._store, entity.url))
            urls.add(entity.url)
        totals = {entity.url: Tokens() for entity in entities}
        for url, used in zip(urls, await gather_in_batches(list(urls), self._tokens_used), strict=True):
            for counted in totals.keys() & set(lineage(url)):
                totals[counted] += used
        return [replace(entity, tokens=totals[entity.url]) for entity in entities]

    async def _tokens_used(self, url: str) -> Tokens:
        used = Tokens()
        async for page in pages(self._store, url, types=[USAGE]):
            for usage in (event.value for event in page):
                match usage:
                    case {"input_tokens": int(input), "output_tokens": int(output)}:
                        used += Tokens(input, output)
        return used

    async def _describe(self, info: StreamInfo) -> EntityInfo | None:
        url = info.name
        try:
            view, _ = await loading.load(self._store, url, info.head)
        except HistoryGone:  # It was deleted since it was listed.
            return None
        status = busy_status(url, view, held=info.held) or await self._idle_status(info)
        if status in ("queued", "running", "waiting"):
            await self._detect_runaway(info)
        missing = await missing_in(self._store, url, view)
        created = EntityCreated.get(view) or EntityCreated()
        return EntityInfo(
            url,
            type_of(url),
            id_of(url),
            parent_of(url),
            status,
            view.size(InboxItem.TYPE),
            datetime.fromtimestamp(info.updated, UTC),
            info.head,
            created.args,
            created.tags,
            view.size(Child.TYPE),
            [*open_questions(url, view), *(Question.of(url, each.id, each.question) for each in missing)],
            next_timer(view),
            error=held_error(view) if status == "held" else None,
        )

    async def _last_events(self, info: StreamInfo, type: str) -> list[Event]:
        return await self._store.read(info.name, max(0, info.head - _LAST_EVENTS), until=info.head, types=[type])

    async def _idle_status(self, info: StreamInfo) -> EntityStatus:
        outcomes = await self._last_events(info, Outcome.TYPE)
        last = decode(outcomes[-1], Outcome) if outcomes else None
        return "failed" if last and last.status == "failed" else "idle"

    async def _detect_runaway(self, info: StreamInfo) -> None:
        """Follow the causes of the entity's latest message, and note the entities involved if the chain is too long."""
        url = info.name
        if url in self._runaways:
            return
        items = [event for event in await self._last_events(info, InboxItem.TYPE) if event.data]
        last = decode(items[-1], InboxItem) if items else None
        if last is None or last.sender is None:
            return
        chain = await self._causes.direct_chain(Cause(url, items[-1].key), items[-1].txid, RUNAWAY_CHAIN)
        if len(chain) == RUNAWAY_CHAIN:
            # Entities that recur in the chain are part of the loop, even if they are idle at this moment.
            visits = Counter(cause.entity for cause in chain)
            self._runaways |= {url, *(entity for entity, count in visits.items() if count > 2)}

    @cached_property
    def _causes(self) -> "Causes":
        from entityrt.history.causes import Causes  # Slow to import, and needed only for a busy entity.

        return Causes(self._store)

    def _flag_runaways(self, entities: Iterable[EntityInfo]) -> list[EntityInfo]:
        return [replace(entity, runaway=True) if entity.url in self._runaways else entity for entity in entities]


async def gather_in_batches(items: Sequence[S], query: Callable[[S], Awaitable[T]]) -> list[T]:
    """Run a query for each item, a batch at a time, so that store reads overlap with the work on their results."""
    results: list[T] = []
    for start in range(0, len(items), _BATCH):
        results += await asyncio.gather(*map(query, items[start : start + _BATCH]))
    return results


def busy_status(url: str, view: View, *, held: bool) -> EntityStatus | None:
    """Return the status that an entity's view implies, or None if the entity has nothing to do.

    `held` says whether a node holds the entity's lease.
    """
    if runs.is_dead(view, url):
        return "killed"
    if held_error(view):
        return "held"
    if view.size(ControlState.TYPE):
        return "paused"
    if active := ActiveWake.get(view):
        if active.retry_at is not None or any(wait.is_retry for wait in active.waits):
            return "retrying"
        if active.waits and _open_waits(view) == list(active.waits):
            return "parked"
    if view.size(InboxItem.TYPE):
        return "running" if held else "queued"
    return "waiting" if view.size(OpenRun.TYPE) else None


def held_error(view: View) -> Failure | None:
    """Return the error for which the entity's wake is held, if it is."""
    active = ActiveWake.get(view)
    return active.held if active else None


def next_timer(view: View) -> datetime | None:
    """Return the time at which the entity's earliest timer is due."""
    dues = [timer.due for timer in Timer.all(view).values()]
    return min((time_of(due) for due in dues if due is not None), default=None)


def _open_waits(view: View) -> list[WaitCondition]:
    active = ActiveWake.get(view)
    if active is None:
        return []
    arrivals = Arrivals()
    return [wait for wait in active.waits if not arrivals.first(wait, view, {active.wake})]

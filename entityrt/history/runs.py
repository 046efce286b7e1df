"""Finds runs: those that failed, those that are unfinished, and the one that ended last."""

import heapq
from collections.abc import Awaitable, Callable, Collection

from pydantic_core import from_json

from entityrt.entities.model.decoding import decode
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.loading import events_backwards
from entityrt.entities.model.records import ActiveWake, InboxItem, OpenRun, Outcome, asked, awaited, digest
from entityrt.entities.model.runs import is_open, outcome_mark, retry_mark
from entityrt.entities.model.urls import type_of
from entityrt.errors import RunNotFound
from entityrt.history.causes import Causes
from entityrt.history.lookup import find, is_in_tree
from entityrt.history.reader import view_at
from entityrt.history.results import FailedRun
from entityrt.log.archive import Marked, all_marked
from entityrt.log.events import Cause, Event
from entityrt.log.store import Store
from entityrt.state.values import dumps
from entityrt.state.views import View


async def failed_runs(store: Store, under: str | None, type: str | None, limit: int) -> list[FailedRun]:
    """List the latest failed runs, newest first. Their outcomes are indexed by mark, so no stream is scanned."""
    newest: list[tuple[int, Marked]] = []
    async for marked in all_marked(store.archive, outcome_mark("failed", "")):
        if _matches(marked, under, type):
            heapq.heappush(newest, (marked.event.txid, marked))
            if len(newest) > limit:
                heapq.heappop(newest)
    causes = Causes(store)
    return [await _describe_failure(store, causes, marked) for _, marked in sorted(newest, reverse=True)]


def _matches(marked: Marked, under: str | None, type: str | None) -> bool:
    return (
        marked.event.type == Outcome.TYPE
        and (under is None or is_in_tree(marked.stream, under))
        and type in (None, type_of(marked.stream))
    )


async def _describe_failure(store: Store, causes: Causes, marked: Marked) -> FailedRun:
    mark, url, event = marked
    run, outcome = event.key, decode(event, Outcome)
    assert outcome is not None
    assert outcome.error is not None
    delivery = await causes.delivery(Cause(url, run), event.txid)
    retried = bool(await store.find(url, [retry_mark(mark.removeprefix(outcome_mark("failed", "")))]))
    trigger = delivery.trigger if delivery else None
    return FailedRun(url, run, event.wake, event.offset, event.timestamp, trigger, outcome.error, retried)


async def unfinished_runs(store: Store, url: str, like: InboxItem | None = None) -> list[str]:
    """List an entity's unfinished runs, oldest first. With `like`, list only the oldest that has that message."""
    view = await view_at(store, url)
    begun, queued = OpenRun.all(view), InboxItem.all(view)
    if like is None:
        return [*begun, *(id for id, item in queued.items() if item.kind in ("message", "spawned"))]
    message = digest(dumps(like.payload), 16)
    for id, run in begun.items():
        event = await message_of(store, url, view, id) if run.message == message else None
        if event and (item := decode(event, InboxItem)) and _content(item) == _content(like):
            return [id]
    return [id for id, item in queued.items() if _content(item) == _content(like)][:1]


async def message_of(store: Store, url: str, view: View, run: str) -> Event | None:
    """Find the event that inserted an open run's message. Returns None if it was pruned."""
    async for event in events_backwards(store, url, view.inserted_at(OpenRun.TYPE, run), [InboxItem.TYPE]):
        if event.key == run and event.data:
            return event
    return None


async def held_wake_of(
    views: Callable[[Collection[str]], Awaitable[dict[str, View]]], url: str, run: str
) -> tuple[str, Failure] | None:
    """Find a held entity that keeps a run from ending: the run's own, or that of a run which it waits for."""
    waited_for, seen = {(url, run)}, set[tuple[str, str]]()
    while runs := sorted(waited_for - seen):
        seen |= waited_for
        found = await views({entity for entity, _ in runs})
        for entity, id in runs:
            view = found[entity]
            if (active := ActiveWake.get(view)) and active.held and is_open(view, id):
                return entity, active.held
            waited_for |= {(from_json(to), key) for rows in (awaited(id), asked(id)) for key, to in view.rows(rows)}
    return None


async def last_run(store: Store, url: str) -> str:
    """Return the id of the entity's run that ended last."""
    info = await find(store, url)
    async for event in events_backwards(store, url, info.head, [Outcome.TYPE]):
        return event.key
    raise RunNotFound(f"{url} has no run to resume. Give it a message.")


def _content(item: InboxItem) -> tuple[object, ...]:
    return item.kind, item.sender, item.type, dumps(item.payload)

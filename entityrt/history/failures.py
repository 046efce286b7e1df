"""Runs that failed for good."""

import heapq

from entityrt.entities.model.records import Outcome
from entityrt.entities.model.runs import outcome_mark, retry_mark
from entityrt.entities.model.urls import type_of
from entityrt.history.causes import Causes
from entityrt.history.families import is_in_family
from entityrt.history.results import FailedRun
from entityrt.log.archive import Marked, all_marked
from entityrt.log.events import Cause
from entityrt.log.store import Store


async def failed_runs(store: Store, under: str | None, type: str | None, limit: int) -> list[FailedRun]:
    """The newest, first. Their outcomes are marked, so this reads nothing else of the log."""
    newest: list[tuple[int, Marked]] = []
    async for marked in all_marked(store.archive, outcome_mark("failed", "")):
        if _is_chosen(marked, under, type):
            heapq.heappush(newest, (marked.event.txid, marked))
            if len(newest) > limit:
                heapq.heappop(newest)
    causes = Causes(store)
    return [await _describe(store, causes, marked) for _, marked in sorted(newest, reverse=True)]


def _is_chosen(marked: Marked, under: str | None, type: str | None) -> bool:
    return (
        marked.event.type == Outcome.TYPE
        and (under is None or is_in_family(marked.stream, under))
        and type in (None, type_of(marked.stream))
    )


async def _describe(store: Store, causes: Causes, marked: Marked) -> FailedRun:
    _, url, event = marked
    run, error = event.key, Outcome.load(event.data or "").error
    assert error is not None
    delivery = await causes.delivery(Cause(url, run), event.txid)
    retried = bool(await store.find(url, [retry_mark(run)]))
    trigger = delivery.trigger if delivery else None
    return FailedRun(url, run, event.wake, event.offset, event.timestamp, trigger, error, retried)

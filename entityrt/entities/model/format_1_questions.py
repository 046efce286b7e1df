"""Gives question rows to the wakes that were parked in storage format 1, which had no such rows.

Such a wake names what it waits for only in its `ActiveWake` row, so the store's index of open questions lacks it.
Finding those wakes takes one pass over the store's entities. A `QuestionsComplete` row in the stream of published types
says that the pass is not needed: a new store begins with that row, and the pass ends by writing it.
"""

from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from msgspec.structs import replace

from entityrt.entities.model import loading, runs
from entityrt.entities.model.catalog import CATALOG, QuestionsComplete
from entityrt.entities.model.records import (
    ONLY,
    ActiveWake,
    Answer,
    CancelRequest,
    InboxItem,
    OpenQuestion,
    question_id,
    run_of,
    tool_question,
)
from entityrt.errors import DamagedStore, HistoryGone
from entityrt.log.commits import Append, Commit, Refusal
from entityrt.log.store import Streams, all_streams, pages
from entityrt.state.views import View

AGENT_SLEEP = "agent:sleep"
"""In format 1, an agent's sleep was a `wait_for` of this name."""
_AGENT_QUESTION = "agent:question"


class MissingQuestion(NamedTuple):
    """A question that is open but has no row. `view` is its entity's, and `wait` its place in the wake's waits."""

    time: float
    url: str
    id: str
    question: OpenQuestion
    view: View
    wait: int


async def missing_in(store: Streams, url: str, view: View) -> list[MissingQuestion]:
    """The entity's open questions that have no row. It reads nothing unless the wake was parked in format 1."""
    active = ActiveWake.get(view)
    waits: dict[str, list[tuple[int, float | None]]] = {}
    for place, wait in enumerate(active.waits if active else ()):
        if wait.name is not None and wait.name != AGENT_SLEEP and not wait.question:
            waits.setdefault(wait.name, []).append((place, wait.deadline))
    if not (waits and active and (item := InboxItem.get(view, active.wake))) or runs.is_dead(view, url):
        return []
    run = run_of(active.wake, item)
    if any(request.run == run for request in CancelRequest.all(view).values()):
        return []
    # The journal is slow to import, and `entityrt ps` needs it only for such a wake.
    from entityrt.entities.model.journal import Entry, Journal, escape, escaped_name

    began, types = view.inserted_at(ActiveWake.TYPE, ONLY), [Entry.TYPE, _AGENT_QUESTION]
    events = [event async for page in pages(store, url, began, until=view.offset, types=types) for event in page]
    journal = Journal.of([event for event in events if event.key == active.wake])
    starts = [start for scope in journal.scopes.values() for start in scope.starts if start.step not in journal.results]
    tool_calls: list[Any] = [event.value for event in events if event.type == _AGENT_QUESTION]
    answers = Counter(answer.name for answer in Answer.all(view).values())
    missing = []
    for name, named in waits.items():
        # Earlier starts of this name with no result belong to waits that were cancelled.
        latest = [start for start in starts if escaped_name(start.step) == f"@wait:{escape(name, 'A name')}"]
        for start, (place, deadline) in list(zip(latest[-len(named) :], named, strict=False))[answers[name] :]:
            question = replace(_question(name, tool_calls), deadline=deadline, run=run)
            id = question_id(url, active.wake, start.step)
            if not (view.get(OpenQuestion.TYPE, id) or answers[id]):  # Otherwise today's code has asked it since.
                missing.append(MissingQuestion(start.time, url, id, question, view, place))
    return missing


def _question(name: str, tool_calls: list[Any]) -> OpenQuestion:
    for call in reversed(tool_calls):
        match call:
            case {"name": str(called), "tool": str(tool), "args": args} if called == name:
                return tool_question(name, tool, args)
    return OpenQuestion(name, name=name)


async def find_missing(store: Streams, urls: Iterable[str]) -> list[MissingQuestion]:
    """The open questions of these entities that have no row, oldest first."""
    missing: list[MissingQuestion] = []
    for url in urls:
        try:
            missing += await missing_in(store, url, (await loading.load(store, url))[0])
        except (HistoryGone, DamagedStore):
            continue  # It was deleted meanwhile, or it could not take an answer anyway.
    return sorted(missing, key=lambda each: each.time)


async def entities_to_search(store: Streams, root: str | None = None) -> list[str] | None:
    """The entities of the store or of a tree, or None if no question in the store can be missing."""
    if await store.find(CATALOG, [QuestionsComplete.MARK]):
        return None
    below = [info.name async for info in all_streams(store, f"{root or ''}/")]
    return [root, *below] if root else below


async def add_missing(store: Streams, urls: Iterable[str], now: float) -> None:
    """Write the rows that these entities lack."""
    while missing := await find_missing(store, urls):
        by_entity: dict[str, list[MissingQuestion]] = {}
        for each in missing:
            by_entity.setdefault(each.url, []).append(each)
        results = await store.commit([Commit({url: _append(found)}, now) for url, found in by_entity.items()])
        urls = [result.stream for result in results if isinstance(result, Refusal)]


def _append(missing: list[MissingQuestion]) -> Append:
    """One entity's rows. Its waits get their questions' ids too, so that an answer by id resumes the wake."""
    view, ids = missing[0].view, {each.wait: each.id for each in missing}
    active = ActiveWake.get(view)
    assert active is not None
    waits = tuple(replace(wait, question=ids.get(place, wait.question)) for place, wait in enumerate(active.waits))
    rows = [each.question.put(view, each.id) for each in missing]
    return Append([*rows, replace(active, waits=waits).put(view)], expected=view.offset)


async def complete_store(store: Streams, now: float) -> bool:
    """Write all the rows that the store lacks. Returns False if that had been done before."""
    if (urls := await entities_to_search(store)) is None:
        return False
    await add_missing(store, urls, now)
    await store.commit([Commit({CATALOG: Append([QuestionsComplete().marked()])}, now)])
    return True

"""Lists open questions, from the store's index of them."""

import asyncio
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from entityrt.entities.model.format_1_questions import entities_to_search, find_missing
from entityrt.entities.model.records import ControlState, OpenQuestion, QuestionAudience
from entityrt.history.lookup import time_of
from entityrt.log.questions import QuestionRow
from entityrt.log.store import PAGE, Store
from entityrt.state.views import View


@dataclass(frozen=True, slots=True)
class Question:
    """A question that waits for its answer: a `ctx.question`, a `ctx.wait_for`, or an agent's tool call."""

    id: str
    """What to give to `Runtime.answer`. It belongs to this one asking."""
    url: str
    prompt: str
    data: Any
    schema: dict[str, Any]
    """The JSON Schema of an answer. It is empty if any value will do."""
    deadline: datetime | None
    name: str
    """The name of a `wait_for`, by which it can be answered too. For any other question, its id."""
    audience: QuestionAudience
    """Whether the entity's or flow's own user may see and answer it, or only an operator."""

    @classmethod
    def of(cls, url: str, id: str, row: OpenQuestion) -> "Question":
        deadline = None if row.deadline is None else time_of(row.deadline)
        return cls(id, url, row.prompt, row.data, row.schema, deadline, row.name or id, row.audience)


def open_questions(url: str, view: View, now: float | None = None) -> list[Question]:
    """The questions in an entity's view, oldest first. With `now`, those whose time has run out are left out."""
    if not view.size(OpenQuestion.TYPE) or ControlState.get(view) == ControlState("killed"):
        return []
    rows = OpenQuestion.all(view).items()
    return [Question.of(url, id, row) for id, row in rows if now is None or not row.has_lapsed(now)]


async def list_questions(store: Store, root: str | None, now: float) -> list[Question]:
    """The open questions of the store or of a tree, oldest first."""
    missing = await find_missing(store, await entities_to_search(store, root) or ())
    found = {(each.url, each.id): each.question for each in missing}
    last: QuestionRow | None = None
    while page := await store.questions(root, after=last):
        found.update(((row.stream, row.key), OpenQuestion.load(row.data)) for row in page)
        last = page[-1]
        if len(page) < PAGE:
            break
    # A killed entity keeps its rows until a node has ended its runs.
    urls = list({url for url, _ in found})
    kills = await asyncio.gather(*(store.find(url, [ControlState.KILLED]) for url in urls))
    killed = {url for url, kill in zip(urls, kills, strict=True) if kill}
    return [Question.of(url, id, row) for (url, id), row in found.items() if not (url in killed or row.has_lapsed(now))]

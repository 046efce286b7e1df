"""The operators' routes for questions: listing those that are open, and answering one."""

from typing import Any, Self

from pydantic import BaseModel, Field, model_validator

from entityrt.entities.model.urls import canonical
from entityrt.history.lookup import find_entity
from entityrt.history.questions import Question
from entityrt.server.bodies import Body
from entityrt.server.entities import UrlReply
from entityrt.server.errors import ANSWER_REFUSALS
from entityrt.server.requests import HttpRequest
from entityrt.server.routing import Routes

routes = Routes("entities", "operators", prefix="/v1")


class QuestionsQuery(BaseModel):
    limit: int | None = Field(None, ge=1, description="Only this many of the oldest.")


class AllQuestionsQuery(QuestionsQuery):
    under: str | None = Field(None, description="Only this entity and all below it.")


class AnswerBody(Body):
    id: str | None = Field(None, pattern="^q_[0-9a-f]{20}$", description="The question's id. It takes one answer.")
    name: str | None = Field(None, description="In place of `id`: the name of a `wait_for`, which need not wait yet.")
    value: Any = None
    by: str | None = Field(None, min_length=1, description="Who answers, for the log. An auth hook overrides it.")

    @model_validator(mode="after")
    def _names_one_question(self) -> Self:
        if (self.id is None) == (self.name is None):
            raise ValueError("give either the `id` of a question or the `name` of a wait")
        return self


@routes.on("GET", "/questions")
async def list_questions(request: HttpRequest, query: AllQuestionsQuery) -> list[Question]:
    """The open questions, oldest first."""
    if query.under is not None:
        await find_entity(request.node.store, canonical(query.under))
    return (await request.runtime.questions(query.under))[: query.limit]


@routes.on("GET", "/questions/{url:url}")
async def list_entity_questions(request: HttpRequest, url: str, query: QuestionsQuery) -> list[Question]:
    """The open questions of an entity and all below it, oldest first."""
    return await list_questions(request, AllQuestionsQuery(under=url, limit=query.limit))


@routes.on("POST", "/answer/{url:url}", refusals=ANSWER_REFUSALS)
async def answer(request: HttpRequest, url: str, body: AnswerBody) -> UrlReply:
    """Answer one of the entity's questions by its id, or a `wait_for` by its name."""
    by = (request.identity and request.identity.user_id) or body.by or "HTTP"
    await request.runtime.answer(url, body.id or body.name or "", body.value, by=by)
    return UrlReply(url=canonical(url))

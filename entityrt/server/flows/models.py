"""The request and response models of the flow routes. Their fields are in camelCase; a flow's own names are kept."""

from base64 import urlsafe_b64decode, urlsafe_b64encode
from dataclasses import asdict
from datetime import datetime
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator
from pydantic.alias_generators import to_camel

from entityrt import flows
from entityrt.flows import Metadata, RequestNotFound
from entityrt.limits import MAX_FLOW_PAGE, MAX_ID_LENGTH, MAX_SESSION_ID_BYTES

Id = Annotated[str, Field(min_length=1, max_length=MAX_ID_LENGTH)]


def request_id(run: str, session: str) -> str:
    """The id of a request over HTTP. It includes the session's id, which the client may not know."""
    return f"{run}.{urlsafe_b64encode(session.encode()).decode().rstrip('=')}"


def split_request_id(id: str) -> tuple[str, str]:
    """Split a request's id into the run's id and the session's id."""
    run, _, encoded = id.rpartition(".")
    try:
        session = urlsafe_b64decode(f"{encoded}==").decode()
    except ValueError:
        session = ""
    if not (run and session):
        raise RequestNotFound(f"No request {id!r:.200}. Use the `requestId` that its action answered with.")
    return run, session


# Requests


class Claims(BaseModel):
    """The user and org that a caller claims to be. They are ignored if the server has an auth hook."""

    model_config = ConfigDict(alias_generator=to_camel)

    user_id: Id | None = None
    org_id: Id | None = None


class SessionBody(Claims):
    model_config = ConfigDict(extra="forbid", strict=True)

    session_id: Id | None = None

    @field_validator("session_id")
    @classmethod
    def _fits_a_request_id(cls, id: str | None) -> str | None:
        if id and len(id.encode()) > MAX_SESSION_ID_BYTES:
            raise ValueError(f"it is longer than {MAX_SESSION_ID_BYTES} bytes of UTF-8")
        return id


class CreateSessionBody(SessionBody):
    title: str | None = None
    description: str | None = None
    tags: list[str] = []


class RunActionBody(SessionBody):
    input: Any = None


class UserAnswerBody(Claims):
    model_config = ConfigDict(extra="forbid", strict=True)

    value: Any


class PageQuery(Claims):
    limit: int = Field(50, ge=1, le=MAX_FLOW_PAGE)
    cursor: str | None = Field(None, description="The last page's `nextCursor`.")


class SessionStateQuery(PageQuery):
    flow_kind: str | None = Field(None, description="Needed only if several flows have a session of this id.")


class EventsQuery(Claims):
    after: int | None = Field(None, ge=0, description="An event's id, for a client that cannot set `Last-Event-ID`.")


# Responses


class ResponseBody(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, validate_by_name=True)


class FlowInfo(ResponseBody):
    kind: str
    actions: list[str]


class FlowList(ResponseBody):
    flows: list[FlowInfo]


class SessionResponse(ResponseBody):
    session_id: str
    flow_kind: str
    user_id: str
    org_id: str | None
    metadata: Metadata
    turns: int
    created_at: datetime
    updated_at: datetime

    @classmethod
    def of(cls, kind: str, info: flows.SessionInfo) -> Self:
        shared = {name: getattr(info, name) for name in cls.model_fields if hasattr(info, name)}
        return cls(session_id=info.id, flow_kind=kind, **shared)


class SessionList(ResponseBody):
    sessions: list[SessionResponse]
    next_cursor: str | None


class RequestAccepted(ResponseBody):
    request_id: str


class AbortResult(ResponseBody):
    aborted: bool = Field(description="False if the request had ended already.")


class ItemResponse(ResponseBody):
    id: int
    request_id: str
    turn: int
    type: str
    role: str
    content: Any
    created_at: datetime

    @classmethod
    def of(cls, item: flows.Item, session: str) -> Self:
        return cls.model_validate(dict(item) | {"request_id": request_id(item.request_id, session)})


class QuestionResponse(ResponseBody):
    id: str
    request_id: str
    prompt: str
    data: Any
    answer_schema: dict[str, Any] = Field(alias="schema", description="The JSON Schema of an answer.")
    deadline: datetime | None

    @classmethod
    def of(cls, question: flows.UserQuestion, session: str) -> Self:
        return cls.model_validate(asdict(question) | {"request_id": request_id(question.request_id, session)})


class QuestionList(ResponseBody):
    questions: list[QuestionResponse] = Field(description="Oldest first.")


class AnswerAccepted(ResponseBody):
    question_id: str


class SessionState(ResponseBody):
    session: SessionResponse | None = Field(description="Null while the request that will create it waits its turn.")
    client_data: dict[str, dict[str, Any]] = Field(description="By scope and name.")
    resources: dict[str, dict[str, dict[str, Any]]] = Field(description="By scope and name.")
    versions: dict[str, int] = Field(description="By scope, to compare with the `version` of a `state_change`.")
    event_id: int = Field(description="The state includes the changes of all events up to this id.")
    open_requests: list[str]
    questions: list[QuestionResponse] = Field(description="The open ones that are meant for the user, oldest first.")
    items: list[ItemResponse] = Field(description="The latest items, oldest first.")
    next_cursor: str | None = Field(description="The cursor for earlier items.")


def event(source: flows.RequestEvent, session: str) -> dict[str, Any]:
    data = source.data
    if source.type == "item_added":
        data = {"item": ItemResponse.of(flows.Item.model_validate(data["item"]), session)}
    elif source.type == "question_opened":
        data = {"question": QuestionResponse.of(flows.UserQuestion(**data["question"]), session)}
    elif source.type == "question_closed":
        data = {"questionId": data["question_id"]}
    return {"id": source.id, "type": source.type, "requestId": request_id(source.request_id, session), **data}

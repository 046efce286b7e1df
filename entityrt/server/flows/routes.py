"""The HTTP routes for flows: sessions, actions, their events, and client data."""

from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress

from pydantic_core import to_json

from entityrt.entities.model.loading import stream_info
from entityrt.errors import InvalidValue, RunFailed
from entityrt.flows import (
    ClientDataFailed,
    Flow,
    InvalidRequest,
    RequestNotFound,
    Session,
    SessionNotFound,
    Snapshot,
    UserBindingMismatchError,
    flows_of,
)
from entityrt.logs import warn
from entityrt.server.errors import ANSWER_REFUSALS, HttpError, Statuses
from entityrt.server.flows import models
from entityrt.server.flows.callers import Caller, hiding_other_users, no_session
from entityrt.server.requests import HttpRequest
from entityrt.server.responses import EventStream, sse
from entityrt.server.routing import Routes

_STATUSES: Statuses = {UserBindingMismatchError: 404, ClientDataFailed: 500}

routes = Routes("flows", "users", prefix="/api/flows", statuses=_STATUSES)

_KEY = {"Idempotency-Key": "In one session, the same key gives the same request, also after a restart."}
_RESUME = {"Last-Event-ID": "Send the events after this one."}


@routes.on("GET", "")
async def list_flows(request: HttpRequest) -> models.FlowList:
    """The application's flows and their actions."""
    flows = flows_of(request.runtime.registry).values()
    return models.FlowList(flows=[models.FlowInfo(kind=flow.kind, actions=list(flow.actions)) for flow in flows])


@routes.on("POST", "/{kind}/sessions", status=201)
async def create_session(request: HttpRequest, kind: str, body: models.CreateSessionBody) -> models.SessionResponse:
    """Create a session. Given the id of one that exists, set its metadata."""
    caller = Caller.of(request, body)
    flow = caller.flow(kind)
    id = body.session_id or f"sess_{request.runtime.node.new_id()}"
    session = await caller.session(flow, id)
    metadata = body.model_dump(include={"title", "description", "tags"}, exclude_unset=True)
    try:
        with hiding_other_users(id):
            return models.SessionResponse.of(kind, await session.open(**metadata))
    except RunFailed:  # The failure's text may quote private state.
        raise HttpError(409, f"Session {id!r} could not be opened. The server's log says why.") from None


@routes.on("GET", "/{kind}/sessions")
async def list_sessions(request: HttpRequest, kind: str, query: models.PageQuery) -> models.SessionList:
    """A user's sessions, newest first."""
    caller = Caller.of(request, query)
    page = await caller.flow(kind).list_sessions(
        request.runtime,
        user_id=caller.user_id,
        org_id=caller.org_id,
        tenant_id=caller.tenant_id,
        limit=query.limit,
        cursor=query.cursor,
    )
    return models.SessionList(
        sessions=[models.SessionResponse.of(kind, info) for info in page.items], next_cursor=page.next_cursor
    )


@routes.on("GET", "/sessions/{session_id}/state")
async def session_state(request: HttpRequest, session_id: str, query: models.SessionStateQuery) -> models.SessionState:
    """A session's client data, and a page of its items."""
    flow, session = await _find(Caller.of(request, query), session_id, query.flow_kind)
    snapshot = await _snapshot(session)
    # Read the items after the snapshot, so that they include everything up to its `event_id`.
    items = await session.items(limit=query.limit, cursor=query.cursor)
    return models.SessionState(
        session=models.SessionResponse.of(flow.kind, snapshot.session) if snapshot.session else None,
        client_data=snapshot.client_data,
        resources=snapshot.resources,
        versions=snapshot.versions,
        event_id=snapshot.event_id,
        open_requests=[models.request_id(run, session_id) for run in snapshot.open_requests],
        questions=[models.QuestionResponse.of(question, session_id) for question in snapshot.questions],
        items=[models.ItemResponse.of(item, session_id) for item in items.items],
        next_cursor=items.next_cursor,
    )


async def _find(caller: Caller, id: str, kind: str | None) -> tuple[Flow, Session]:
    found = []
    for flow in flows_of(caller.runtime.registry).values() if kind is None else [caller.flow(kind)]:
        with suppress(SessionNotFound):
            session = await caller.session(flow, id)
            if await stream_info(caller.runtime.node.store, session.url):
                found.append((flow, session))
    if len(found) > 1:
        kinds = ", ".join(flow.kind for flow, _ in found)
        raise InvalidRequest(f"Several flows have a session {id!r}: {kinds}. Name one with `flowKind`.")
    if not found:
        raise no_session(id)
    return found[0]


async def _snapshot(session: Session) -> Snapshot:
    try:
        snapshot = await session.snapshot()
        if snapshot.session is None:
            if not snapshot.open_requests:
                raise no_session(session.id)
            await session.request(snapshot.open_requests[0])  # The session belongs to this request's sender.
    except (RequestNotFound, UserBindingMismatchError):
        raise no_session(session.id) from None
    except ClientDataFailed as error:
        warn("client data failed", entity=session.url, error=f"{error} {error.__cause__!r}")
        raise
    return snapshot


@routes.on("POST", "/{kind}/actions/{action}", status=202, headers=_KEY)
async def run_action(
    request: HttpRequest, kind: str, action: str, body: models.RunActionBody
) -> models.RequestAccepted:
    """Start an action. The response comes once the request is durable. Follow its events for the result."""
    caller = Caller.of(request, body)
    session = await caller.session(caller.flow(kind), body.session_id)
    with hiding_other_users(session.id):
        started = await session.start(action, body.input, idempotency_key=request.idempotency_key)
    return models.RequestAccepted(request_id=models.request_id(started.id, session.id))


@routes.on("GET", "/{kind}/requests/{request_id}/stream", media_type="text/event-stream", headers=_RESUME)
async def request_events(request: HttpRequest, kind: str, request_id: str, query: models.EventsQuery) -> EventStream:
    """Stream a request's events, up to its last. Disconnecting cancels nothing."""
    caller = Caller.of(request, query)
    after = _event_id(request.fields.get("last-event-id")) or query.after
    session, found = await caller.request(caller.flow(kind), request_id)

    async def events() -> AsyncGenerator[bytes, None]:
        nonlocal after  # `EventStream` may close this generator for a stalled reader, and start another.
        async with aclosing(found.events(after)) as happening:
            async for event in happening:
                data = to_json(models.event(event, session.id), by_alias=True)
                after = event.id
                yield sse(data, event=event.type, id=event.id)

    return EventStream(request, events)


def _event_id(header: str | None) -> int | None:
    if header and not (header.isascii() and header.isdecimal() and len(header) < 19):
        raise InvalidValue(f"Last-Event-ID must be the id of an event, not {header!r:.80}.")
    return int(header) if header else None


@routes.on("POST", "/{kind}/requests/{request_id}/abort")
async def abort_request(request: HttpRequest, kind: str, request_id: str, body: models.Claims) -> models.AbortResult:
    """Cancel a request, queued or running. What it has written stays."""
    caller = Caller.of(request, body)
    _, found = await caller.request(caller.flow(kind), request_id)
    return models.AbortResult(aborted=await found.abort())


@routes.on("GET", "/{kind}/sessions/{session_id}/questions")
async def list_session_questions(
    request: HttpRequest, kind: str, session_id: str, query: models.Claims
) -> models.QuestionList:
    """A session's open questions that are meant for its user."""
    session = await _existing(Caller.of(request, query), kind, session_id)
    with hiding_other_users(session_id):
        questions = await session.questions()
    return models.QuestionList(questions=[models.QuestionResponse.of(each, session_id) for each in questions])


@routes.on("POST", "/{kind}/sessions/{session_id}/questions/{question_id}/answer", refusals=ANSWER_REFUSALS)
async def answer_session_question(
    request: HttpRequest, kind: str, session_id: str, question_id: str, body: models.UserAnswerBody
) -> models.AnswerAccepted:
    """Answer one of a session's questions, as its user. A question takes one answer."""
    session = await _existing(Caller.of(request, body), kind, session_id)
    with hiding_other_users(session_id):
        await session.answer(question_id, body.value)
    return models.AnswerAccepted(question_id=question_id)


async def _existing(caller: Caller, kind: str, id: str) -> Session:
    """A session that exists and is the caller's. Any other is refused with one and the same error."""
    session = await caller.session(caller.flow(kind), id)
    try:
        await session.info()
    except (SessionNotFound, UserBindingMismatchError):
        raise no_session(id) from None
    return session

"""The routes that the inspector's page calls. They are not a public API, and change with the page.

Even those that only read take POST, because a query can name more sources than a URL has room for.
"""

from collections.abc import AsyncIterator
from functools import partial
from heapq import nlargest
from typing import Annotated, Any, get_args

from pydantic import BaseModel, Field
from starlette.responses import Response

from entityrt.entities.model.loading import stream_info
from entityrt.entities.model.urls import is_url, url_for
from entityrt.history.listing import EntityInfo, EntityStatus
from entityrt.history.results import TypeInfo, WakeInfo, Why
from entityrt.history.waits import answer_to
from entityrt.history.wakes import trail
from entityrt.limits import INSPECTOR_FAILURES, INSPECTOR_MATCHES, INSPECTOR_ROWS, INSPECTOR_SOURCES
from entityrt.log.store import Store, StreamInfo, all_streams
from entityrt.server.entities import NamedSpawnBody
from entityrt.server.errors import HttpError
from entityrt.server.inspector.changes import changes
from entityrt.server.inspector.output import Transcript, transcript
from entityrt.server.inspector.tables import SourceTables, TableFilter, row_writes, tables
from entityrt.server.inspector.timeline import InspectorTimeline, timeline, timeline_around
from entityrt.server.requests import HttpRequest
from entityrt.server.responses import EventStream
from entityrt.server.routing import Routes
from entityrt.state.schemas import DB

routes = Routes("inspector", "operators", prefix="/inspector/api")

_RECENT = 12
_WRITES = 100
_VALUE_WIDTH = 200
_QUESTIONS = 100

Txid = Annotated[int, Field(ge=0, lt=2**63)]
Scale = Annotated[int, Field(ge=1, le=16)]
"""Multiplies the limits on what is shown. The page raises it when the user asks for more."""


class SourcesBody(BaseModel):
    limit: int = Field(ge=1, le=INSPECTOR_SOURCES)


class StatusBody(BaseModel):
    status: EntityStatus
    among: list[str] | None = None
    """The sources that have changed since the page searched them all."""


class FailuresBody(BaseModel):
    under: str | None = None
    scale: Scale = 1


class QuestionsBody(BaseModel):
    under: str | None = None
    scale: Scale = 1


class SourceBody(BaseModel):
    source: str


class SourceListBody(BaseModel):
    sources: list[str] = Field(max_length=1000)
    at: Txid | None = None


class TimelineBody(SourceBody):
    until: Txid | None = None
    around: Txid | None = None
    scale: Scale = 1


class OutputBody(SourceListBody):
    scale: Scale = 1


class TablesBody(SourceListBody):
    marked: Txid | None = None
    text: str = ""
    most: int = Field(ge=1, le=INSPECTOR_ROWS)
    where: str = ""
    order_by: dict[str, str] = {}
    skip: dict[str, Annotated[int, Field(ge=0)]] = {}


class WhyBody(SourceBody):
    collection: str
    key: str
    at: Txid | None = None
    scale: Scale = 1


class QuestionBody(SourceBody):
    id: str


class AffectedBody(SourceBody):
    collection: str
    key: str
    offset: Txid


class WakeBody(SourceBody):
    wake: str
    near: Txid | None = None


class RunBody(SourceBody):
    run: str
    since: Txid
    """The offset of the run's message."""


class ReplayWakesBody(SourceBody):
    wake: str | None = None


class EntityBody(SourceBody):
    tokens: bool


@routes.on("GET", "/changes", documented=False)
async def follow(request: HttpRequest) -> EventStream:
    return EventStream(request, partial(changes, request.node.tails))


@routes.on("POST", "/sources", documented=False)
async def list_sources(request: HttpRequest, body: SourcesBody) -> dict[str, Any]:
    found: list[StreamInfo] = []
    async for info in _sources(request.node.store):
        if len(found) > body.limit:
            break
        found.append(info)
    return {
        "sources": [info.name for info in found[: body.limit]],
        "recent": [info.name for info in nlargest(_RECENT, found, key=lambda info: info.updated)],
        "more": len(found) > body.limit,
        "statuses": get_args(EntityStatus),
        "signed_in": request.shared.access.is_signed_in(request),
    }


async def _sources(store: Store) -> AsyncIterator[StreamInfo]:
    for prefix in ("/", DB):
        async for info in all_streams(store, prefix):
            yield info


@routes.on("POST", "/summaries", documented=False)
async def summarise(request: HttpRequest, body: SourceListBody) -> dict[str, Any]:
    """What a row of the tree shows. Sources that do not exist are left out."""
    entities = await request.runtime.history.describe(filter(is_url, body.sources))
    dbs = [await stream_info(request.node.store, source) for source in body.sources if not is_url(source)]
    return {it.url: _summary(it) for it in entities} | {it.name: {"updated": it.updated} for it in dbs if it}


def _summary(it: EntityInfo) -> dict[str, Any]:
    return {"status": it.status, "backlog": it.backlog, "updated": it.last_activity}


@routes.on("POST", "/with-status", documented=False)
async def with_status(request: HttpRequest, body: StatusBody) -> list[str]:
    history = request.runtime.history
    if body.among is None:
        entities = (await history.entities(status=body.status, limit=INSPECTOR_MATCHES)).entities
    else:
        entities = await history.describe(filter(is_url, body.among))
    return [entity.url for entity in entities if entity.status == body.status]


@routes.on("POST", "/failures", documented=False)
async def list_failures(request: HttpRequest, body: FailuresBody) -> dict[str, Any]:
    limit = body.scale * INSPECTOR_FAILURES
    runs = await request.runtime.history.failures(body.under, limit=limit + 1)
    return {"runs": runs[:limit], "more": len(runs) > limit}


@routes.on("POST", "/questions", documented=False)
async def list_questions(request: HttpRequest, body: QuestionsBody) -> dict[str, Any]:
    questions = await request.runtime.questions(body.under)
    return {"questions": questions[: body.scale * _QUESTIONS], "total": len(questions)}


@routes.on("POST", "/answer-to", documented=False)
async def find_answer(request: HttpRequest, body: QuestionBody) -> dict[str, Any] | None:
    """The answer that closed a question, if an answer did."""
    if found := await answer_to(request.node.store, body.source, body.id):
        answer, event = found
        return {"value": answer.value, "by": answer.by, "time": event.time}
    return None


@routes.on("POST", "/finished-steps", documented=False)
async def finished_steps(request: HttpRequest, body: RunBody) -> list[str]:
    """The steps that a failed run would repeat if it started from the top."""
    steps = {
        (step.path, step.started): trail(step.path)
        async for wake in request.runtime.history.wakes(body.source, start=body.since or None)
        for step in (wake.steps if wake.run == body.run else ())
        if step.status == "completed" and not step.name.startswith("@")
    }
    return list(steps.values())


@routes.on("POST", "/types", documented=False)
async def list_types(request: HttpRequest) -> list[TypeInfo]:
    return await request.runtime.history.types()


@routes.on("POST", "/entity", documented=False)
async def describe(request: HttpRequest, body: EntityBody) -> EntityInfo:
    return await request.runtime.history.entity(body.source, tokens=body.tokens)


@routes.on("POST", "/timeline", documented=False)
async def get_timeline(request: HttpRequest, body: TimelineBody) -> InspectorTimeline:
    if body.around is not None:
        return await timeline_around(request.node.store, body.source, body.around, body.scale)
    return await timeline(request.node.store, body.source, body.until, body.scale)


@routes.on("POST", "/tables", documented=False)
async def get_tables(request: HttpRequest, body: TablesBody) -> list[SourceTables]:
    choice = TableFilter(body.text, body.most, body.where, body.order_by, body.skip)
    return [await tables(request.runtime, source, body.at, body.marked, choice) for source in body.sources]


@routes.on("POST", "/output", documented=False)
async def get_output(request: HttpRequest, body: OutputBody) -> Transcript:
    return await transcript(request.node.store, body.sources, body.at, body.scale)


@routes.on("POST", "/wake", documented=False)
async def describe_wake(request: HttpRequest, body: WakeBody) -> WakeInfo:
    return await request.runtime.history.wake(body.source, body.wake, near=body.near)


@routes.on("POST", "/why", documented=False)
async def explain(request: HttpRequest, body: WhyBody) -> Why | None:
    return await row_writes(request.runtime, body.source, body.collection, body.key, body.at, body.scale * _WRITES)


@routes.on("POST", "/affected", documented=False)
async def trace_forward(request: HttpRequest, body: AffectedBody) -> dict[str, Any]:
    found = await request.runtime.history.affected(body.source, body.collection, body.key, at=body.offset)
    wakes = [
        {name: getattr(wake, name) for name in ("entity", "wake", "number", "reason", "possible")}
        | {"depth": depth, "actions": list(wake.actions(_VALUE_WIDTH))}
        for wake, depth, _ in found.tree()
    ]
    return {"summary": found.summary, "notes": found.notes, "wakes": wakes}


@routes.on("POST", "/replay", documented=False)
async def replay(request: HttpRequest, body: ReplayWakesBody) -> dict[str, Any]:
    report = await request.runtime.replay(body.source, wake=body.wake, tree=body.wake is None)
    unmatched = [wake for wake in report.wakes if wake.verdict != "match" or wake.error]
    return {"summary": report.summary, "matches": report.matches, "wakes": unmatched, "notes": report.remarks}


@routes.on("POST", "/spawn", documented=False)
async def spawn(request: HttpRequest, body: NamedSpawnBody) -> dict[str, Any]:
    """Like `/v1/spawn`, but it also says whether the entity was there already."""
    existed = (await request.node.view(url_for(body.type, body.id))).exists
    return {"url": await request.runtime.spawn(body.type, body.id, body.args), "existed": existed}


@routes.on("POST", "/cancel", documented=False)
async def cancel(request: HttpRequest, body: SourceBody) -> list[str]:
    """Like `/v1/cancel`, but it returns the runs that were cancelled."""
    return await request.runtime.cancel(body.source)


@routes.on("POST", "/sign-in", documented=False)
async def sign_in(request: HttpRequest) -> Response:
    """Exchange the token in the Authorization header for the cookie."""
    response, offered = Response(None, 204), request.fields.get("authorization", "").partition(" ")[2]
    if not request.shared.access.sign_in(request, response, offered.strip()):
        raise HttpError(401, "Send the server's token as `Authorization: Bearer TOKEN`.")
    return response


@routes.on("POST", "/sign-out", documented=False)
async def sign_out(request: HttpRequest) -> Response:
    response = Response(None, 204)
    request.shared.access.sign_out(request, response)
    return response

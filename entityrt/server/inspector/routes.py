"""What the page asks for. These routes are its own, and change with it.

They only read, but take POST, because a question can name more sources than an address has room for.
"""

from collections.abc import AsyncIterator
from functools import partial
from heapq import nlargest
from typing import Annotated, Any

from pydantic import BaseModel, Field

from entityrt.entities.model.loading import stream_info
from entityrt.entities.model.urls import is_url
from entityrt.history.listing import EntityInfo, EntityStatus
from entityrt.history.results import FailedRun, TypeInfo, WakeInfo, Why
from entityrt.limits import INSPECTOR_FAILURES, INSPECTOR_MATCHES, INSPECTOR_ROWS, INSPECTOR_SOURCES
from entityrt.log.store import Store, StreamInfo, all_streams
from entityrt.server.inspector.changes import changes
from entityrt.server.inspector.output import Turn, output
from entityrt.server.inspector.tables import Choice, Tables, tables
from entityrt.server.inspector.timeline import Timeline, timeline
from entityrt.server.requests import HttpRequest
from entityrt.server.responses import EventStream
from entityrt.server.routing import Routes
from entityrt.state.schemas import DB

routes = Routes("inspector", "operators", prefix="/inspector/api")

_RECENT = 12

Txid = Annotated[int, Field(ge=0, lt=2**63)]


class Listing(BaseModel):
    limit: int = Field(ge=1, le=INSPECTOR_SOURCES)


class OfStatus(BaseModel):
    status: EntityStatus
    among: list[str] | None = None
    """The sources that have changed since the page searched them all."""


class Below(BaseModel):
    under: str | None = None


class One(BaseModel):
    source: str


class Several(BaseModel):
    sources: list[str] = Field(max_length=1000)
    at: Txid | None = None


class Stretch(One):
    until: Txid | None = None


class Rows(Several):
    marked: Txid | None = None
    text: str = ""
    most: int = Field(ge=1, le=INSPECTOR_ROWS)


class OneRow(One):
    collection: str
    key: str


class OneWake(One):
    wake: str
    near: Txid | None = None


class Wakes(One):
    wake: str | None = None


class About(One):
    tokens: bool


@routes.on("GET", "/changes", documented=False)
async def follow(request: HttpRequest) -> EventStream:
    return EventStream(request, partial(changes, request.node.tails))


@routes.on("POST", "/sources", documented=False)
async def list_sources(request: HttpRequest, body: Listing) -> dict[str, Any]:
    found: list[StreamInfo] = []
    async for info in _sources(request.node.store):
        if len(found) > body.limit:
            break
        found.append(info)
    return {
        "sources": [info.name for info in found[: body.limit]],
        "recent": [info.name for info in nlargest(_RECENT, found, key=lambda info: info.updated)],
        "more": len(found) > body.limit,
    }


async def _sources(store: Store) -> AsyncIterator[StreamInfo]:
    for prefix in ("/", DB):
        async for info in all_streams(store, prefix):
            yield info


@routes.on("POST", "/summaries", documented=False)
async def summarise(request: HttpRequest, body: Several) -> dict[str, Any]:
    """What a row of the tree shows. Sources that do not exist are left out."""
    entities = await request.runtime.history.describe(filter(is_url, body.sources))
    dbs = [await stream_info(request.node.store, source) for source in body.sources if not is_url(source)]
    return {it.url: _summary(it) for it in entities} | {it.name: {"updated": it.updated} for it in dbs if it}


def _summary(it: EntityInfo) -> dict[str, Any]:
    return {"status": it.status, "backlog": it.backlog, "updated": it.last_activity, "questions": it.questions}


@routes.on("POST", "/with-status", documented=False)
async def with_status(request: HttpRequest, body: OfStatus) -> list[str]:
    history = request.runtime.history
    if body.among is None:
        entities = (await history.entities(status=body.status, limit=INSPECTOR_MATCHES)).entities
    else:
        entities = await history.describe(filter(is_url, body.among))
    return [entity.url for entity in entities if entity.status == body.status]


@routes.on("POST", "/failures", documented=False)
async def list_failures(request: HttpRequest, body: Below) -> list[FailedRun]:
    return await request.runtime.history.failures(body.under, limit=INSPECTOR_FAILURES)


@routes.on("POST", "/types", documented=False)
async def list_types(request: HttpRequest) -> list[TypeInfo]:
    return await request.runtime.history.types()


@routes.on("POST", "/entity", documented=False)
async def describe(request: HttpRequest, body: About) -> EntityInfo:
    return await request.runtime.history.entity(body.source, tokens=body.tokens)


@routes.on("POST", "/timeline", documented=False)
async def draw(request: HttpRequest, body: Stretch) -> Timeline:
    return await timeline(request.node.store, body.source, body.until)


@routes.on("POST", "/tables", documented=False)
async def tabulate(request: HttpRequest, body: Rows) -> list[Tables]:
    choice = Choice(body.text, body.most)
    return [await tables(request.runtime, source, body.at, body.marked, choice) for source in body.sources]


@routes.on("POST", "/output", documented=False)
async def transcribe(request: HttpRequest, body: Several) -> list[Turn]:
    return await output(request.node.store, body.sources, body.at)


@routes.on("POST", "/wake", documented=False)
async def describe_wake(request: HttpRequest, body: OneWake) -> WakeInfo:
    return await request.runtime.history.wake(body.source, body.wake, near=body.near)


@routes.on("POST", "/why", documented=False)
async def explain(request: HttpRequest, body: OneRow) -> Why:
    return await request.runtime.history.why(body.source, body.collection, body.key)


@routes.on("POST", "/replay", documented=False)
async def replay(request: HttpRequest, body: Wakes) -> dict[str, Any]:
    report = await request.runtime.replay(body.source, wake=body.wake, tree=body.wake is None)
    told = [wake for wake in report.wakes if wake.verdict != "match" or wake.error]
    return {"summary": report.summary, "matches": report.matches, "wakes": told, "notes": report.notes}

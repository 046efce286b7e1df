"""The routes that only read: types, entities, state, causes, failures and replays."""

from typing import Annotated

from pydantic import BaseModel, Field

from entityrt.entities.model.sources import db, entity
from entityrt.history.affected.reports import Affected
from entityrt.history.listing import EntityInfo, EntityPage, EntityStatus
from entityrt.history.lookup import find, offset_of
from entityrt.history.replay.reports import ReplayReport
from entityrt.history.results import FailedRun, State, TypeInfo, Why
from entityrt.history.schemas import Schemas
from entityrt.history.selections import RowSelection
from entityrt.history.states import state_at
from entityrt.limits import MAX_HTTP_PAGE
from entityrt.server.bodies import Body
from entityrt.server.requests import HttpRequest
from entityrt.server.routing import Routes

routes = Routes("entities", "operators", prefix="/v1")

PageSize = Annotated[int, Field(ge=1, le=MAX_HTTP_PAGE)]


class EntitiesQuery(BaseModel):
    type: str | None = None
    status: EntityStatus | None = None
    parent: str | None = Field(None, description="Only this entity's own children.")
    under: str | None = Field(None, description="Only this entity and all below it.")
    roots: bool = Field(False, description="Only top-level entities.")
    tags: list[str] = Field([], alias="tag", description="`name` or `name=value`.")
    after: str | None = Field(None, description="The last page's `next`.")
    limit: PageSize = 100


class StateQuery(BaseModel):
    at: str | None = Field(None, description="An event's offset, or a time in ISO 8601. The default is now.")
    collection: str | None = Field(None, description="Only this collection.")
    where: list[str] = Field([], description='A condition such as `score>=3`, or a JSON object: `{"score__gte": 3}`.')
    order_by: list[str] = Field([], description="Fields with commas between them, each with `-` for descending order.")
    limit: int | None = Field(None, ge=1, description="Rows of each collection. The default is all.")
    after: str | None = Field(None, description="A key from the last page's `next`.")


class WhyQuery(BaseModel):
    collection: str
    key: str
    limit: PageSize = 100


class AffectedQuery(BaseModel):
    collection: str
    key: str
    at: str | None = Field(
        None, description="The write's offset, or a time in ISO 8601. The default is the last write."
    )


class FailuresQuery(BaseModel):
    under: str | None = Field(None, description="Only this entity and all below it.")
    type: str | None = None
    limit: PageSize = 100


class ReplayBody(Body):
    wake: int | str | None = Field(None, description="One wake, by its number or the start of its id.")
    tree: bool = Field(False, description="Also all entities below it.")
    inputs: bool = Field(True, description="Whether a step's changed prompt or argument is a difference.")
    rerun: list[str] = Field([], description="Patterns for the steps that really run, such as `model`.")
    model: str | None = Field(None, description="With `rerun`, the model that answers every request.")
    instructions: str | dict[str, str] | None = Field(
        None,
        description="With `rerun`, new instructions: for every request, or by the text that they replace.",
    )


@routes.on("GET", "/types")
async def list_types(request: HttpRequest) -> list[TypeInfo]:
    """The entity types, with the schemas of their args and collections."""
    return await request.runtime.history.types()


@routes.on("GET", "/entities")
async def list_entities(request: HttpRequest, query: EntitiesQuery) -> EntityPage:
    """A page of entities, each parent before its children."""
    return await request.runtime.history.entities(**query.model_dump())


@routes.on("GET", "/entities/{url:url}")
async def describe_entity(request: HttpRequest, url: str) -> EntityInfo:
    """An entity's status, backlog, args and open questions."""
    return await request.runtime.history.entity(url)


@routes.on("GET", "/state/db/{id:path}")
async def db_state(request: HttpRequest, id: str, query: StateQuery) -> State:
    """A db's collections, now or at some point."""
    return await _state(request, db(id), query)


@routes.on("GET", "/state/{url:url}", documented=False)
@routes.on("GET", "/state/entity/{url:url}")
async def entity_state(request: HttpRequest, url: str, query: StateQuery) -> State:
    """An entity's collections, now or at some point."""
    return await _state(request, entity(url), query)


async def _state(request: HttpRequest, source: object, query: StateQuery) -> State:
    """Like `History.state`, but on the node's own view, which is loaded and indexed already."""
    node = request.runtime.node
    info = await find(node.store, source)
    offset = await offset_of(node.store, info, query.at)
    view = await (node.view(info.name) if query.at is None else node.view_at(info.name, offset))
    info = info._replace(head=max(info.head, view.offset))
    schemas = await Schemas(node.store, request.runtime.registry).load()
    selection = RowSelection(query.where, query.order_by, query.limit, query.after)
    return await state_at(node.store, schemas, info, view, query.collection, selection)


@routes.on("GET", "/why/db/{id:path}")
async def explain_db_row(request: HttpRequest, id: str, query: WhyQuery) -> Why:
    """The writes to a db's row, each traced back to its outside message."""
    return await request.runtime.history.why(db(id), **query.model_dump())


@routes.on("GET", "/why/entity/{url:url}")
async def explain_entity_row(request: HttpRequest, url: str, query: WhyQuery) -> Why:
    """The writes to an entity's row, each traced back to its outside message."""
    return await request.runtime.history.why(entity(url), **query.model_dump())


@routes.on("GET", "/affected/db/{id:path}")
async def trace_db_row(request: HttpRequest, id: str, query: AffectedQuery) -> Affected:
    """The wakes that read one write to a db's row, and all that those influenced."""
    return await request.runtime.history.affected(db(id), **query.model_dump())


@routes.on("GET", "/affected/entity/{url:url}")
async def trace_entity_row(request: HttpRequest, url: str, query: AffectedQuery) -> Affected:
    """The wakes that read one write to an entity's row, and all that those influenced."""
    return await request.runtime.history.affected(entity(url), **query.model_dump())


@routes.on("GET", "/failures")
async def list_failures(request: HttpRequest, query: FailuresQuery) -> list[FailedRun]:
    """Runs that failed for good, newest first."""
    return await request.runtime.history.failures(query.under, type=query.type, limit=query.limit)


@routes.on("POST", "/replay/{url:url}")
async def replay(request: HttpRequest, url: str, body: ReplayBody) -> ReplayReport:
    """Run recorded wakes with today's code, and compare. Nothing is written."""
    return await request.runtime.replay(url, **body.model_dump())

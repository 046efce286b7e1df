"""The routes that act on entities: send, call, spawn, and an operator's commands."""

import math
from contextlib import suppress
from typing import Annotated, Any

from pydantic import BaseModel, Field

from entityrt.entities.model.urls import canonical, id_of, parent_of, type_of
from entityrt.errors import CallTimeout, InvalidUrl
from entityrt.server.bodies import PIECE, Body
from entityrt.server.requests import HttpRequest
from entityrt.server.responses import Json
from entityrt.server.routing import Routes

routes = Routes("entities", "operators", prefix="/v1")

_KEY = {"Idempotency-Key": "The same key gives the same run, also after a restart."}
_DISCONNECT_CHECK_INTERVAL = 30.0
"""Seconds between checks that a client which waits for a response is still connected."""

Seconds = Annotated[float, Field(ge=0, le=3e10)]


class MessageBody(Body):
    payload: Any
    type: str | None = None


class SendBody(MessageBody):
    after: Seconds | None = Field(None, description="Deliver it this many seconds from now.")


class CallBody(MessageBody):
    timeout: Seconds | None = Field(None, description="After this many seconds, answer 202. The run goes on.")


class SpawnBody(Body):
    args: dict[str, Any] | None = None
    tags: dict[str, str] | list[str] | None = None


class NamedSpawnBody(SpawnBody):
    type: str
    id: str = Field(min_length=1)


class CancelBody(Body):
    run: str | None = Field(None, description="The default is every open run.")


class RetryBody(Body):
    run: str
    resume: bool = Field(False, description="Go on from where it failed, and repeat no finished step.")


class DeleteBody(Body):
    dbs: bool = Field(False, description="Also erase the dbs that it and its children made.")


class ResponseQuery(BaseModel):
    run: str
    timeout: Seconds | None = None


class UrlReply(BaseModel):
    url: str


class RunReply(UrlReply):
    run: str


class ResponseReply(BaseModel):
    response: Any


@routes.on("POST", "/call/{url:url}", headers=_KEY, other_statuses=(202,))
async def call(request: HttpRequest, url: str, body: CallBody) -> Annotated[Json, ResponseReply | RunReply]:
    """Send a message, and wait for its run's response."""
    runtime, key = request.runtime, request.idempotency_key
    if body.timeout is None:
        if len(await request.body()) > PIECE:
            # A call with a key is stored before its handler starts, so other requests get a turn between the two.
            key = key or request.node.new_id()
        return Json({"response": await runtime.call(url, body.payload, type=body.type, idempotency_key=key)})
    run = await runtime.send(url, body.payload, type=body.type, idempotency_key=key)
    return await response(request, url, ResponseQuery(run=run, timeout=body.timeout))


@routes.on("POST", "/send/{url:url}", status=202, headers=_KEY)
async def send(request: HttpRequest, url: str, body: SendBody) -> RunReply:
    """Send a message. The answer comes once it is durable."""
    runtime, key = request.runtime, request.idempotency_key
    run = await runtime.send(url, body.payload, type=body.type, after=body.after, idempotency_key=key)
    return RunReply(url=canonical(url), run=run)


@routes.on("GET", "/response/{url:url}", other_statuses=(202,))
async def response(request: HttpRequest, url: str, query: ResponseQuery) -> Annotated[Json, ResponseReply | RunReply]:
    """Wait for the response of a run that was already sent."""
    runtime, url, run = request.runtime, canonical(url), query.run
    remaining = math.inf if query.timeout is None else query.timeout
    # However short the timeout, a run that has ended gives its response.
    while await request.node.is_open(url, run):
        with suppress(CallTimeout):
            return Json(
                {"response": await runtime.response(url, run, timeout=min(remaining, _DISCONNECT_CHECK_INTERVAL))}
            )
        remaining -= _DISCONNECT_CHECK_INTERVAL
        if remaining <= 0 or await request.is_disconnected():
            return Json(RunReply(url=url, run=run), 202)
    return Json({"response": await runtime.response(url, run)})


@routes.on("POST", "/spawn", status=201)
async def spawn(request: HttpRequest, body: NamedSpawnBody) -> UrlReply:
    """Create a top-level entity. If it exists, its first args stand."""
    return UrlReply(url=await request.runtime.spawn(body.type, body.id, body.args, tags=body.tags))


@routes.on("POST", "/spawn/{url:url}", status=201)
async def spawn_at(request: HttpRequest, url: str, body: SpawnBody) -> UrlReply:
    """Create the top-level entity that a URL names."""
    url = canonical(url)
    if parent := parent_of(url):
        raise InvalidUrl(f"{url} is a child's URL. Only its parent, {parent}, can spawn it.")
    return UrlReply(url=await request.runtime.spawn(type_of(url), id_of(url), body.args, tags=body.tags))


@routes.on("POST", "/cancel/{url:url}")
async def cancel(request: HttpRequest, url: str, body: CancelBody) -> UrlReply:
    """Cancel a run, and the child runs that it waits for."""
    await request.runtime.cancel(url, body.run)
    return UrlReply(url=canonical(url))


@routes.on("POST", "/retry/{url:url}", status=202)
async def retry(request: HttpRequest, url: str, body: RetryBody) -> RunReply:
    """Send a failed run's message again, or with `resume`, let the run go on."""
    return RunReply(run=await request.runtime.retry(url, body.run, resume=body.resume), url=canonical(url))


@routes.on("POST", "/pause/{url:url}")
async def pause(request: HttpRequest, url: str) -> UrlReply:
    """Start no more wakes. Messages wait in the inbox."""
    await request.runtime.pause(url)
    return UrlReply(url=canonical(url))


@routes.on("POST", "/resume/{url:url}")
async def resume(request: HttpRequest, url: str) -> UrlReply:
    """Let a paused entity go on, or try a held wake again."""
    await request.runtime.resume(url)
    return UrlReply(url=canonical(url))


@routes.on("POST", "/kill/{url:url}")
async def kill(request: HttpRequest, url: str) -> UrlReply:
    """Stop an entity and its children for good. Their data stays."""
    await request.runtime.kill(url)
    return UrlReply(url=canonical(url))


@routes.on("POST", "/delete/db:{id}")
async def delete_db(request: HttpRequest, id: str) -> UrlReply:
    """Erase a db."""
    (erased,) = await request.runtime.delete(f"db:{id}")
    return UrlReply(url=erased)


@routes.on("POST", "/delete/{url:url}")
async def delete(request: HttpRequest, url: str, body: DeleteBody) -> UrlReply:
    """Erase an entity and its children."""
    await request.runtime.delete(url, dbs=body.dbs)
    return UrlReply(url=canonical(url))

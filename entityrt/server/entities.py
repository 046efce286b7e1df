"""Creating entities, talking to them, and ending them."""

import math
from contextlib import suppress
from typing import Annotated, Any

from pydantic import BaseModel, Field

from entityrt.entities.model import runs
from entityrt.entities.model.urls import canonical, id_of, parent_of, type_of
from entityrt.errors import CallTimeout, InvalidUrl
from entityrt.server.bodies import Body
from entityrt.server.requests import Request
from entityrt.server.responses import Json
from entityrt.server.routing import Routes

routes = Routes("entities", "operators", prefix="/v1")

_KEY = {"Idempotency-Key": "The same key gives the same run, also after a restart."}
_ATTENTION = 30.0
"""Seconds between looks at whether a client still waits. A parked run can outlast any number of them."""

Seconds = Annotated[float, Field(ge=0, le=3e10)]


class Message(Body):
    payload: Any
    type: str | None = None


class Sending(Message):
    after: Seconds | None = Field(None, description="Deliver it this many seconds from now.")


class Calling(Message):
    timeout: Seconds | None = Field(None, description="After this many seconds, answer 202. The run goes on.")


class Spawning(Body):
    args: dict[str, Any] | None = None
    tags: dict[str, str] | list[str] | None = None


class NamedSpawning(Spawning):
    type: str
    id: str = Field(min_length=1)


class Answering(Body):
    name: str
    value: Any = None


class Cancelling(Body):
    run: str | None = Field(None, description="The default is every open run.")


class Retrying(Body):
    run: str


class Deleting(Body):
    dbs: bool = Field(False, description="Also erase the dbs that it and its children made.")


class Awaiting(BaseModel):
    run: str
    timeout: Seconds | None = None


class Done(BaseModel):
    url: str


class Started(Done):
    run: str


class Responded(BaseModel):
    response: Any


@routes.on("POST", "/call/{url:url}", headers=_KEY, other_statuses=(202,))
async def call(request: Request, url: str, body: Calling) -> Annotated[Json, Responded | Started]:
    """Send a message, and wait for its run's response."""
    runtime, key = request.runtime, request.idempotency_key
    if body.timeout is None:
        return Json({"response": await runtime.call(url, body.payload, type=body.type, idempotency_key=key)})
    run = await runtime.send(url, body.payload, type=body.type, idempotency_key=key)
    return await response(request, url, Awaiting(run=run, timeout=body.timeout))


@routes.on("POST", "/send/{url:url}", status=202, headers=_KEY)
async def send(request: Request, url: str, body: Sending) -> Started:
    """Send a message. The answer comes once it is durable."""
    runtime, key = request.runtime, request.idempotency_key
    run = await runtime.send(url, body.payload, type=body.type, after=body.after, idempotency_key=key)
    return Started(url=canonical(url), run=run)


@routes.on("GET", "/response/{url:url}", other_statuses=(202,))
async def response(request: Request, url: str, query: Awaiting) -> Annotated[Json, Responded | Started]:
    """Wait for the response of a run that was already sent."""
    runtime, url, run = request.runtime, canonical(url), query.run
    patience = math.inf if query.timeout is None else query.timeout
    # However short the timeout, a run that has ended gives its response.
    while runs.is_open((await request.services.mirrors.open(url)).view, run):
        with suppress(CallTimeout):
            return Json({"response": await runtime.response(url, run, timeout=min(patience, _ATTENTION))})
        patience -= _ATTENTION
        if patience <= 0 or await request.is_disconnected():
            return Json(Started(url=url, run=run), 202)
    return Json({"response": await runtime.response(url, run)})


@routes.on("POST", "/spawn", status=201)
async def spawn(request: Request, body: NamedSpawning) -> Done:
    """Create a top-level entity. If it exists, its first args stand."""
    return Done(url=await request.runtime.spawn(body.type, body.id, body.args, tags=body.tags))


@routes.on("POST", "/spawn/{url:url}", status=201)
async def spawn_at(request: Request, url: str, body: Spawning) -> Done:
    """Create the top-level entity that a URL names."""
    url = canonical(url)
    if parent := parent_of(url):
        raise InvalidUrl(f"{url} is a child's URL. Only its parent, {parent}, can spawn it.")
    return Done(url=await request.runtime.spawn(type_of(url), id_of(url), body.args, tags=body.tags))


@routes.on("POST", "/answer/{url:url}")
async def answer(request: Request, url: str, body: Answering) -> Done:
    """Give a value to the entity's `wait_for` of that name."""
    await request.runtime.answer(url, body.name, body.value)
    return Done(url=canonical(url))


@routes.on("POST", "/cancel/{url:url}")
async def cancel(request: Request, url: str, body: Cancelling) -> Done:
    """Cancel a run, and the child runs that it waits for."""
    await request.runtime.cancel(url, body.run)
    return Done(url=canonical(url))


@routes.on("POST", "/retry/{url:url}", status=202)
async def retry(request: Request, url: str, body: Retrying) -> Started:
    """Send a failed run's message again."""
    return Started(run=await request.runtime.retry(url, body.run), url=canonical(url))


@routes.on("POST", "/pause/{url:url}")
async def pause(request: Request, url: str) -> Done:
    """Start no more wakes. Messages wait in the inbox."""
    await request.runtime.pause(url)
    return Done(url=canonical(url))


@routes.on("POST", "/resume/{url:url}")
async def resume(request: Request, url: str) -> Done:
    """Let a paused entity go on."""
    await request.runtime.resume(url)
    return Done(url=canonical(url))


@routes.on("POST", "/kill/{url:url}")
async def kill(request: Request, url: str) -> Done:
    """Stop an entity and its children for good. Their data stays."""
    await request.runtime.kill(url)
    return Done(url=canonical(url))


@routes.on("POST", "/delete/{url:url}")
async def delete(request: Request, url: str, body: Deleting) -> Done:
    """Erase an entity and its children."""
    await request.runtime.delete(url, dbs=body.dbs)
    return Done(url=canonical(url))

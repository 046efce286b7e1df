"""The protocol's methods, on streams and on logs."""

from datetime import UTC, datetime

from starlette.responses import Response

from entityrt.entities.model.sources import db, entity
from entityrt.server.proxies import client_url
from entityrt.server.requests import HttpRequest
from entityrt.server.routing import Routes
from entityrt.server.streams import appending, creating, headers, reading
from entityrt.server.streams.editing import commit
from entityrt.server.streams.headers import OF_A_POST, OF_A_PUT
from entityrt.server.streams.logs import LogExtent
from entityrt.server.streams.reading import Reading
from entityrt.server.streams.records import require
from entityrt.server.streams.stored import StreamExtent, look_up

routes = Routes("streams", "operators", prefix="/v1")

_STREAM = "/stream/{name:path}"
_ENTITY_LOG = "/log/entity/{url:url}"
_DB_LOG = "/log/db/{id:path}"

_A_READ = {"other_statuses": (204, 304), "media_type": "*/*"}
_BODIES = ("application/json", "text/plain", "application/octet-stream")


@routes.on("POST", _STREAM, status=204, other_statuses=(200,), headers=OF_A_POST, takes=_BODIES, media_type=None)
async def append_to_stream(request: HttpRequest, name: str) -> Response:
    """Append to a stream, close it, or both."""
    addition = headers.addition(request.fields, await request.body())
    added = await commit(request.services, name, lambda edit: appending.append(edit, name, addition))
    answer = {"stream-next-offset": str(added.tail)}
    if added.closed:
        answer["stream-closed"] = "true"
    if added.producer:
        answer |= {"producer-epoch": str(added.producer.epoch), "producer-seq": str(added.producer.seq)}
    is_producers_news = added.producer and addition.messages and not added.is_repeat
    return Response(None, 200 if is_producers_news else 204, answer)


@routes.on("PUT", _STREAM, status=201, other_statuses=(200,), headers=OF_A_PUT, takes=_BODIES, media_type=None)
async def create_stream(request: HttpRequest, name: str) -> Response:
    """Create or fork a stream, unless the same one is there."""
    services, asked = request.services, headers.creation(request.fields, await request.body())
    cut = None
    if asked.fork and asked.fork.sub_offset and (source := await look_up(services, asked.fork.source)):
        cut = await creating.find_cut(services.store, source, asked.fork)
    stream, is_new = await commit(services, name, lambda edit: creating.create(edit, name, asked, cut))
    answer = reading.describe(StreamExtent(services, stream))
    if is_new:
        answer["location"] = client_url(request, headers.PATH + name)
    return Response(None, 201 if is_new else 200, answer)


@routes.on("GET", _STREAM, **_A_READ)
async def read_stream(request: HttpRequest, name: str, query: Reading) -> Response:
    """Read a stream from an offset, at once or as it grows."""
    return await reading.read(request, await StreamExtent.open(request.services, name, renew=True), query)


@routes.on("HEAD", _STREAM, media_type=None)
async def describe_stream(request: HttpRequest, name: str) -> Response:
    """A stream's content type, end, expiry and closure."""
    extent = await StreamExtent.open(request.services, name)
    config, answer = extent.stored.config, reading.describe(extent)
    if config.ttl is not None:
        answer["stream-ttl"] = str(config.ttl)
    if config.expires_at is not None:
        answer["stream-expires-at"] = datetime.fromtimestamp(config.expires_at, UTC).isoformat()
    return Response(None, 200, answer)


@routes.on("DELETE", _STREAM, status=204, media_type=None)
async def delete_stream(request: HttpRequest, name: str) -> Response:
    """Delete a stream. Its forks keep what they inherited."""
    await commit(request.services, name, lambda edit: edit.remove(require(name, edit.open(name))))
    return Response(None, 204)


@routes.on("GET", _ENTITY_LOG, **_A_READ)
async def read_entity_log(request: HttpRequest, url: str, query: Reading) -> Response:
    """Read an entity's events as a JSON stream."""
    return await reading.read(request, await LogExtent.open(request.services, entity(url).stream), query)


@routes.on("GET", _DB_LOG, **_A_READ)
async def read_db_log(request: HttpRequest, id: str, query: Reading) -> Response:
    """Read a db's events as a JSON stream."""
    return await reading.read(request, await LogExtent.open(request.services, db(id).stream), query)


@routes.on("HEAD", _ENTITY_LOG, media_type=None)
async def describe_entity_log(request: HttpRequest, url: str) -> Response:
    """The end of an entity's log."""
    return await _describe_log(request, entity(url).stream)


@routes.on("HEAD", _DB_LOG, media_type=None)
async def describe_db_log(request: HttpRequest, id: str) -> Response:
    """The end of a db's log."""
    return await _describe_log(request, db(id).stream)


async def _describe_log(request: HttpRequest, stream: str) -> Response:
    return Response(None, 200, reading.describe(await LogExtent.open(request.services, stream)))

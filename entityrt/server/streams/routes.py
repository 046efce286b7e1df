"""The protocol's routes, for the streams that clients write and for the logs of entities and dbs."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

from starlette.responses import Response

from entityrt.entities.model.sources import db, entity
from entityrt.server.proxies import client_url
from entityrt.server.requests import HttpRequest
from entityrt.server.routing import Routes
from entityrt.server.streams import headers, reads, writes
from entityrt.server.streams.chunks import ReadableLog, ReadableStream
from entityrt.server.streams.headers import POST_HEADERS, PUT_HEADERS
from entityrt.server.streams.messages import BINARY, split
from entityrt.server.streams.reads import ReadQuery
from entityrt.server.streams.records import require
from entityrt.server.streams.transactions import commit, look_up

routes = Routes("streams", "operators", prefix="/v1")

_STREAM = "/stream/{name:path}"
_ENTITY_LOG = "/log/entity/{url:url}"
_DB_LOG = "/log/db/{id:path}"

_READ_OPTIONS = {"other_statuses": (204, 304), "media_type": "*/*"}
_BODIES = ("application/json", "text/plain", "application/octet-stream")


@routes.on("POST", _STREAM, status=204, other_statuses=(200,), headers=POST_HEADERS, takes=_BODIES, media_type=None)
async def append_to_stream(request: HttpRequest, name: str) -> Response:
    """Append to a stream, close it, or both."""
    asked = await headers.parse_append(request.fields, await request.body())
    added = await commit(request.node, name, lambda transaction: writes.append(transaction, name, asked))
    answer = {"stream-next-offset": str(added.tail)}
    if added.closed:
        answer["stream-closed"] = "true"
    if added.producer:
        answer |= {"producer-epoch": str(added.producer.epoch), "producer-seq": str(added.producer.seq)}
    is_new_from_producer = added.producer and asked.messages and not added.is_repeat
    return Response(None, 200 if is_new_from_producer else 204, answer)


@routes.on("PUT", _STREAM, status=201, other_statuses=(200,), headers=PUT_HEADERS, takes=_BODIES, media_type=None)
async def create_stream(request: HttpRequest, name: str) -> Response:
    """Create or fork a stream, unless the same one is there."""
    node, asked = request.node, headers.parse_create(request.fields)
    source = await look_up(node, asked.fork.source) if asked.fork else None
    content_type = asked.content_type or (source.config.content_type if source else BINARY)
    asked = replace(asked, messages=await split(await request.body(), content_type), messages_type=content_type)
    sub_offset = None
    if source and asked.fork and asked.fork.sub_offset:
        sub_offset = await writes.resolve_sub_offset(node.store, source, asked.fork)
    stream, is_new = await commit(node, name, lambda transaction: writes.create(transaction, name, asked, sub_offset))
    answer = reads.describe(ReadableStream(node, stream))
    if is_new:
        answer["location"] = client_url(request, headers.PATH + name)
    return Response(None, 201 if is_new else 200, answer)


@routes.on("GET", _STREAM, **_READ_OPTIONS)
async def read_stream(request: HttpRequest, name: str, query: ReadQuery) -> Response:
    """Read a stream from an offset, at once or as it grows."""
    return await reads.read(request, await ReadableStream.open(request.node, name, renew=True), query)


@routes.on("HEAD", _STREAM, media_type=None)
async def describe_stream(request: HttpRequest, name: str) -> Response:
    """A stream's content type, end, expiry and closure."""
    readable = await ReadableStream.open(request.node, name)
    config, answer = readable.stored.config, reads.describe(readable)
    if config.ttl is not None:
        answer["stream-ttl"] = str(config.ttl)
    if config.expires_at is not None:
        # On Windows, `fromtimestamp` refuses times before 1970 and after the year 3000.
        expiry = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=config.expires_at)
        answer["stream-expires-at"] = expiry.isoformat()
    return Response(None, 200, answer)


@routes.on("DELETE", _STREAM, status=204, media_type=None)
async def delete_stream(request: HttpRequest, name: str) -> Response:
    """Delete a stream. Its forks keep what they inherited."""
    await commit(request.node, name, lambda transaction: transaction.remove(require(name, transaction.open(name))))
    return Response(None, 204)


@routes.on("GET", _ENTITY_LOG, **_READ_OPTIONS)
async def read_entity_log(request: HttpRequest, url: str, query: ReadQuery) -> Response:
    """Read an entity's events as a JSON stream."""
    return await reads.read(request, await ReadableLog.open(request.node, entity(url).stream), query)


@routes.on("GET", _DB_LOG, **_READ_OPTIONS)
async def read_db_log(request: HttpRequest, id: str, query: ReadQuery) -> Response:
    """Read a db's events as a JSON stream."""
    return await reads.read(request, await ReadableLog.open(request.node, db(id).stream), query)


@routes.on("HEAD", _ENTITY_LOG, media_type=None)
async def describe_entity_log(request: HttpRequest, url: str) -> Response:
    """The end of an entity's log."""
    return await _describe_log(request, entity(url).stream)


@routes.on("HEAD", _DB_LOG, media_type=None)
async def describe_db_log(request: HttpRequest, id: str) -> Response:
    """The end of a db's log."""
    return await _describe_log(request, db(id).stream)


async def _describe_log(request: HttpRequest, stream: str) -> Response:
    return Response(None, 200, reads.describe(await ReadableLog.open(request.node, stream)))

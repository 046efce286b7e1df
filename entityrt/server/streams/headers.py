"""Parsing the protocol's request headers, for a PUT or a POST."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from urllib.parse import unquote

from entityrt.server.errors import HttpError
from entityrt.server.streams import messages
from entityrt.server.streams.records import ForkPoint, Offset, Producer
from entityrt.server.streams.writes import AppendRequest, CreateRequest
from entityrt.state.values import check_name

Headers = Mapping[str, str]
"""Values by the header's name in lower case."""

PATH = "/v1/stream/"

_CLOSED = {"Stream-Closed": "With `true`, nothing can be appended after this request."}
PUT_HEADERS = _CLOSED | {
    "Stream-TTL": "Seconds without a read or write after which the stream expires.",
    "Stream-Expires-At": "When the stream expires, in RFC 3339.",
    "Stream-Forked-From": "The path of a stream to fork.",
    "Stream-Fork-Offset": "Where to fork it. The default is its end.",
    "Stream-Fork-Sub-Offset": "How many more bytes, or JSON messages, to inherit after that offset.",
}
POST_HEADERS = _CLOSED | {
    "Stream-Seq": "Text that must sort after the last one that the stream accepted.",
    "Producer-Id": "Names an idempotent producer.",
    "Producer-Epoch": "Rises when the producer starts again.",
    "Producer-Seq": "Counts the producer's requests in this epoch, from 0.",
}

_PRODUCER_HEADERS = frozenset({"producer-id", "producer-epoch", "producer-seq"})
_LARGEST = 2**53 - 1
_WHOLE_NUMBER = re.compile("0|[1-9][0-9]{0,15}")
_MEDIA_TYPE = re.compile(r"[\w!#$%&'*+.^`|~-]+/[\w!#$%&'*+.^`|~-]+ *(;[ -~]*)?", re.ASCII)


def parse_create(headers: Headers) -> CreateRequest:
    ttl, expires_at = _number(headers, "Stream-TTL"), _time(headers, "Stream-Expires-At")
    if ttl is not None and expires_at is not None:
        raise HttpError(400, "Give Stream-TTL or Stream-Expires-At, not both.")
    return CreateRequest(_content_type(headers.get("content-type")), ttl, expires_at, _closes(headers), _fork(headers))


async def parse_append(headers: Headers, body: bytes) -> AppendRequest:
    closes = _closes(headers)
    content_type = _content_type(headers.get("content-type")) if body else messages.BINARY
    if content_type is None:
        raise HttpError(400, "An append needs a Content-Type, the same as the stream's.")
    parts = await messages.split(body, content_type)
    if not parts and (body or not closes):
        raise HttpError(400, "There is nothing to append. To close the stream, send `Stream-Closed: true` alone.")
    seq = headers.get("stream-seq")
    return AppendRequest(parts, content_type, closes, seq and check_name(seq, "Stream-Seq"), *_producer(headers))


def _closes(headers: Headers) -> bool:
    return headers.get("stream-closed", "").lower() == "true"


@lru_cache(maxsize=256)
def _content_type(text: str | None) -> str | None:
    if text and not _MEDIA_TYPE.fullmatch(check_name(text, "Content-Type")):
        raise HttpError(400, f"Content-Type must be a media type such as text/plain, not {text!r}.")
    return text or None


def _number(headers: Headers, name: str) -> int | None:
    text = headers.get(name.lower())
    if text is None:
        return None
    if not (_WHOLE_NUMBER.fullmatch(text) and int(text) <= _LARGEST):
        raise HttpError(400, f"{name} must be a whole number in plain digits, at most 2^53 - 1, not {text!r:.80}.")
    return int(text)


def _time(headers: Headers, name: str) -> float | None:
    if (text := headers.get(name.lower())) is None:
        return None
    with suppress(ValueError, OverflowError):
        if (time := datetime.fromisoformat(text.upper())).tzinfo:
            return time.astimezone(UTC).timestamp()
    raise HttpError(400, f"{name} must be an RFC 3339 time such as 2030-01-31T12:00:00Z, not {text!r:.80}.")


def _producer(headers: Headers) -> tuple[str, Producer | None]:
    if _PRODUCER_HEADERS.isdisjoint(headers):
        return "", None
    id = headers.get("producer-id")
    epoch, seq = _number(headers, "Producer-Epoch"), _number(headers, "Producer-Seq")
    if not id or epoch is None or seq is None:
        raise HttpError(400, "Give Producer-Id, Producer-Epoch and Producer-Seq together, or none of them.")
    return check_name(id, "Producer-Id"), Producer(epoch, seq)


def _fork(headers: Headers) -> ForkPoint | None:
    path, offset = headers.get("stream-forked-from"), headers.get("stream-fork-offset")
    sub_offset = _number(headers, "Stream-Fork-Sub-Offset")
    if path is None:
        if offset is not None or sub_offset is not None:
            raise HttpError(400, "A fork's offset needs Stream-Forked-From, the path of its source.")
        return None
    if not (source := unquote(path.partition(PATH)[2])):
        raise HttpError(400, f"Stream-Forked-From must be a path such as {PATH}name, not {path!r:.80}.")
    check_name(source, "A stream's name")
    return ForkPoint(source, None if offset is None else Offset.parse(offset), sub_offset or 0)

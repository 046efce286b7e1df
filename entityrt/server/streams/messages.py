"""Splitting a body into messages, and joining them again. Each is stored as JSON text, which entities can read."""

import json
import re
from base64 import b64decode, b64encode
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache

from pydantic_core import from_json, to_json

from entityrt.errors import LimitExceeded
from entityrt.limits import MAX_EVENT_BYTES, MAX_NESTING, MAX_STREAM_BATCH
from entityrt.server.bodies import decode_json, parse_json
from entityrt.state.values import encode

JSON = "application/json"
BINARY = "application/octet-stream"

_BEFORE_BYTES, _AFTER_BYTES = '{"base64":"', '"}'
_BETWEEN_ITEMS = re.compile(r"[\s,]*")
_DECODER = json.JSONDecoder()


@lru_cache(maxsize=256)
def media_type(content_type: str) -> str:
    return content_type.partition(";")[0].strip().lower()


def is_text(content_type: str) -> bool:
    return media_type(content_type).startswith("text/")


def split(body: bytes, content_type: str) -> list[str]:
    """A body's messages: each item of a JSON array, or else the whole of it."""
    if not body:
        return []
    if media_type(content_type) != JSON:
        return [_wrap(body, content_type)]
    text = decode_json(body).strip(" \t\r\n")
    value = parse_json(text)
    if b"Infinity" in to_json(value):  # A number such as 1e999 parses, and no entity could store it.
        for message in value if isinstance(value, list) else [value]:
            encode(message, "A message")
    if not isinstance(value, list):
        return [_within_limits(text)]
    if len(value) > MAX_STREAM_BATCH:
        raise LimitExceeded(f"The body holds {len(value):,} messages. The limit is {MAX_STREAM_BATCH:,} a request.")
    return [_within_limits(item) for item in _items(text, len(value))]


def join(messages: Sequence[str], content_type: str) -> bytes:
    if media_type(content_type) != JSON:
        return b"".join(map(_unwrap, messages))
    # Brackets put around the joined text would copy all of it once more.
    items = list(messages) or [""]
    items[0] = "[" + items[0]
    items[-1] += "]"
    return ",".join(items).encode()


def _items(array: str, count: int) -> Iterator[str]:
    """The items as they were written. Parsing and writing them again would round long numbers."""
    end = 1
    for _ in range(count):
        gap = _BETWEEN_ITEMS.match(array, end)
        start = gap.end() if gap else end
        _, end = _DECODER.raw_decode(array, start)
        yield array[start:end]


def _within_limits(message: str) -> str:
    if message.count("[") + message.count("{") > MAX_NESTING:
        encode(from_json(message), "A message")
    return _within_size(message)


def _within_size(message: str) -> str:
    if (size := len(message if message.isascii() else message.encode())) > MAX_EVENT_BYTES:
        raise LimitExceeded(
            f"A message is {size:,} bytes as stored. The limit is {MAX_EVENT_BYTES // 2**20} MiB: append it in parts."
        )
    return message


def _wrap(body: bytes, content_type: str) -> str:
    if is_text(content_type):
        with suppress(UnicodeDecodeError):
            return encode(body.decode(), "A message")
    return _within_size(_BEFORE_BYTES + b64encode(body).decode() + _AFTER_BYTES)


def _unwrap(message: str) -> bytes:
    if message.startswith(_BEFORE_BYTES):
        return b64decode(message[len(_BEFORE_BYTES) : -len(_AFTER_BYTES)])
    text: str = from_json(message)
    return text.encode()

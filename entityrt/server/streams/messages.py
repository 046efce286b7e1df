"""Splitting a body into messages, and joining them again. Each is stored as JSON text, which entities can read."""

import sys
from base64 import b64decode, b64encode
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

import msgspec
from pydantic_core import from_json, to_json

from entityrt.errors import InvalidValue, LimitExceeded
from entityrt.limits import MAX_EVENT_BYTES, MAX_NESTING, MAX_STREAM_BATCH
from entityrt.server.bodies import PIECE, check_unparsed, decode_json, parse_json, too_deep
from entityrt.state.large_values import LARGE, let_others_run, survey
from entityrt.state.values import encode

JSON = "application/json"
BINARY = "application/octet-stream"

_BEFORE_BYTES, _AFTER_BYTES = '{"base64":"', '"}'
_ARRAY = msgspec.json.Decoder(list[msgspec.Raw])


@lru_cache(maxsize=256)
def media_type(content_type: str) -> str:
    return content_type.partition(";")[0].strip().lower()


def is_text(content_type: str) -> bool:
    return media_type(content_type).startswith("text/")


async def split(body: bytes, content_type: str) -> list[str]:
    """A body's messages: each item of a JSON array, or else the whole body."""
    if not body:
        return []
    if media_type(content_type) != JSON:
        return [wrap(body, content_type)]
    text = decode_json(body).strip(" \t\r\n")
    is_array = text.startswith("[")
    if len(text) > LARGE:
        # The size of each message is checked below, as it was written.
        most = MAX_STREAM_BATCH if is_array else sys.maxsize
        await check_unparsed(text, max_bytes=sys.maxsize, max_items=most, items="messages")
    found, unchecked = [_within_size(message) for message in (_items(text) if is_array else [text])], 0
    for message in found:
        value = parse_json(message)
        if (unchecked := unchecked + len(message)) > PIECE:
            unchecked = 0
            await let_others_run()
        # A number such as 1e999 parses, but no entity could store it.
        is_suspect = message.count("[") + message.count("{") > MAX_NESTING or b"Infinity" in to_json(value)
        if is_suspect and survey(value, MAX_EVENT_BYTES) is not True:
            encode(value, "A message")
    return found


def join(messages: Sequence[str], content_type: str) -> bytes:
    if media_type(content_type) != JSON:
        return b"".join(map(_unwrap, messages))
    # Brackets put around the joined text would copy all of it once more.
    items = list(messages) or [""]
    items[0] = "[" + items[0]
    items[-1] += "]"
    return ",".join(items).encode()


def _items(array: str) -> list[str]:
    """The items as they were written. Parsing and writing them again would round long numbers."""
    try:
        return [bytes(item).decode() for item in _ARRAY.decode(array)]
    except RecursionError as error:
        raise too_deep() from error
    except msgspec.DecodeError as error:
        raise InvalidValue(f"The body is not valid JSON: {error}.") from error


def _within_size(message: str) -> str:
    if (size := len(message if message.isascii() else message.encode())) > MAX_EVENT_BYTES:
        raise LimitExceeded(
            f"A message is {size:,} bytes as stored. The limit is {MAX_EVENT_BYTES // 2**20} MiB: append it in parts."
        )
    return message


def wrap(body: bytes, content_type: str) -> str:
    """The one message that a body makes in a stream that does not hold JSON."""
    if is_text(content_type):
        with suppress(UnicodeDecodeError):
            return encode(body.decode(), "A message")
    return _within_size(_BEFORE_BYTES + b64encode(body).decode() + _AFTER_BYTES)


def _unwrap(message: str) -> bytes:
    if message.startswith(_BEFORE_BYTES):
        return b64decode(message[len(_BEFORE_BYTES) : -len(_AFTER_BYTES)])
    text: str = from_json(message)
    return text.encode()

"""pydantic-ai's messages as the JSON that a row holds, and an estimate of their tokens."""

import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any

from pydantic_core import from_json

from entityrt.agents.context import in_format_1_wake
from entityrt.limits import MAX_TURN_LENGTH
from entityrt.state.values import dumps

if TYPE_CHECKING:
    from pydantic_ai.messages import ModelMessage

StoredMessages = list[dict[str, Any]]

_Slot = tuple[Any, str | int]
"""A dict and one of its keys, or a list and one of its indexes."""

_CHARACTERS_PER_TOKEN = 4
_TOKENS_PER_IMAGE = 1500
"""Providers scale an image down, so its cost hardly depends on its size in bytes."""
_MEDIA_CHARACTERS_PER_TOKEN = 100
"""A rough figure for the base64 of a PDF, a sound or a video."""
_MAX_LOADED_FILES_LENGTH = 8 * MAX_TURN_LENGTH
"""Files cost few tokens, but providers also limit the bytes of a request."""

_SHORT = 256
"""`shorten_values` always keeps a part of at most this many characters, such as a name."""
_MOST_LEAVES = 50

_DATA_URL = re.compile(r"data:[\w/+.;=-]*;base64,")
_NOTE = re.compile(r"\[[\d,]+ characters, too many to remember\]")


def tokens_in(characters: int) -> int:
    """Estimate the tokens of a text of this length, without a tokenizer."""
    return characters // _CHARACTERS_PER_TOKEN + 1


def estimate_tokens(messages: StoredMessages) -> int:
    """Estimate what the messages cost in a request. A file counts by its kind, and not as base64 text."""
    slots = list(_contents(messages))
    characters = sum(map(_length, slots))
    if in_format_1_wake():
        return tokens_in(characters)
    files = [file for slot in slots for file in _files(slot)]
    return tokens_in(characters - sum(map(_length, files))) + sum(_file_tokens(owner[key]) for owner, key in files)


def dump_messages(messages: "Sequence[ModelMessage]", now: datetime) -> StoredMessages:
    """One turn's messages as JSON that fits in a row, and that is the same in every replay."""
    from pydantic_ai.messages import ModelMessagesTypeAdapter

    stored: StoredMessages = from_json(ModelMessagesTypeAdapter.dump_json(list(messages)))
    for stamped in (*stored, *_parts(stored)):
        if stamped.get("timestamp"):  # pydantic-ai reads the wall clock.
            stamped["timestamp"] = now.isoformat()
    for message in stored:
        message.pop("model_id", None)  # This is today's choice of model, which need not be the one that answered.
    if in_format_1_wake():
        _omit_largest(list(_contents(stored)))
    else:
        for message in stored:
            message.pop("instructions", None)  # Each run sends its own, and the journal keeps those once.
        # Where there are files, each is omitted by itself, so that the text beside a large image is kept.
        slots = [piece for slot in _contents(stored) for piece in _pieces(slot)]
        _omit_largest([*slots, *((part, "metadata") for part in _parts(stored) if part.get("metadata"))])
        _make_valid(stored)
    return stored


def load_messages(stored: StoredMessages) -> "list[ModelMessage]":
    """The messages of some turns, oldest first, in a form that a provider accepts. This may change `stored`."""
    from pydantic_ai.messages import ModelMessagesTypeAdapter

    total = 0
    for slot in reversed([file for content in _contents(stored) for file in _files(content)]):
        total += (length := _length(slot))
        if total > _MAX_LOADED_FILES_LENGTH:
            _omit(slot, length)
    _make_valid(stored)
    _drop_orphan_results(stored)
    return ModelMessagesTypeAdapter.validate_json(dumps([message for message in stored if message["parts"]]))


def shorten_values(values: list[Any], tokens: int | None = None) -> list[Any]:
    """A copy of JSON values, such as the items of a flow's turn, with their largest parts replaced by notes.

    With no `tokens`, they are made to fit in a row. With `tokens`, they are meant for a model that gets them as text.
    Files are then left out, and values that cost more than `tokens` are cut to half of that.
    """
    copy: list[Any] = from_json(dumps(values))
    slots = [leaf for index in range(len(copy)) for leaf in _leaves((copy, index)) if _length(leaf) > _SHORT]
    limit = MAX_TURN_LENGTH
    if tokens is not None:
        for slot in slots:
            if _is_file(value := slot[0][slot[1]]) or (isinstance(value, str) and _DATA_URL.match(value)):
                _omit(slot, _length(slot))
        limit = tokens * _CHARACTERS_PER_TOKEN
    if (total := len(dumps(copy))) > limit:
        short_parts = total - sum(map(_length, slots))
        _omit_largest(slots, (limit if tokens is None else limit // 2) - short_parts)
    return copy


def _leaves(slot: _Slot) -> Iterator[_Slot]:
    """The parts of a slot's value that are omitted one by one. A file, a long list or a large dict is one part."""
    value = slot[0][slot[1]]
    if isinstance(value, dict | list) and len(value) <= _MOST_LEAVES and not _is_file(value):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from _leaves((value, key))
    else:
        yield slot


def _is_file(value: object) -> bool:
    return isinstance(value, dict) and value.get("kind") == "binary" and {"data", "media_type"} <= value.keys()


def _parts(messages: StoredMessages) -> Iterator[dict[str, Any]]:
    return (part for message in messages for part in message["parts"])


def _contents(messages: StoredMessages) -> Iterator[_Slot]:
    return ((part, field) for part in _parts(messages) for field in ("content", "args") if field in part)


def _length(slot: _Slot) -> int:
    owner, key = slot
    return len(dumps(owner[key]))


def _files(slot: _Slot) -> Iterator[_Slot]:
    """The files in a slot's value, at any depth."""
    value = slot[0][slot[1]]
    if _is_file(value):
        yield slot
    elif isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from _files((value, key))


def _pieces(slot: _Slot) -> list[_Slot]:
    value = slot[0][slot[1]]
    if isinstance(value, list) and any(_files(slot)):
        return [(value, index) for index in range(len(value))]
    return [slot]


def _file_tokens(file: dict[str, Any]) -> int:
    media_type, length = str(file["media_type"]), len(str(file["data"]))
    if media_type.startswith("image/"):
        return _TOKENS_PER_IMAGE
    if media_type.startswith("text/") or media_type.endswith(("json", "xml", "yaml")):
        return tokens_in(length * 3 // 4)
    return max(_TOKENS_PER_IMAGE, length // _MEDIA_CHARACTERS_PER_TOKEN)


def _omit_largest(slots: list[_Slot], limit: int = MAX_TURN_LENGTH) -> None:
    """Replace the largest values by notes until the rest have at most `limit` characters."""
    sized = [(_length(slot), slot) for slot in slots]
    total = sum(length for length, _ in sized)
    for length, slot in sorted(sized, key=lambda entry: entry[0], reverse=True):
        if total <= limit:
            break
        _omit(slot, length)
        total -= length


def _omit(slot: _Slot, length: int) -> None:
    owner, key = slot
    note = f"[{length:,} characters, too many to remember]"
    owner[key] = {"omitted": note} if key == "args" else note


def _make_valid(messages: StoredMessages) -> None:
    """Adapt each part whose content was replaced by a note, if its kind does not allow plain text there."""
    for part in _parts(messages):
        args = part.get("args")
        note = args.get("omitted") if isinstance(args, dict) else part.get("content")
        if not (isinstance(note, str) and _NOTE.fullmatch(note)):
            continue
        if part["part_kind"] in ("file", "thinking", "compaction"):  # The last two are signed by the provider.
            part.clear()
            part.update(part_kind="text", content=note)
        elif part.get("tool_kind"):  # It selects a part whose content has a fixed shape.
            part["tool_kind"] = None


def _drop_orphan_results(messages: StoredMessages) -> None:
    """Remove tool results that follow no call. Format 1 stored them when a history processor had cut a turn."""
    calls = {part["tool_call_id"] for part in _parts(messages) if part["part_kind"] == "tool-call"}
    for message in messages:
        message["parts"] = [
            part
            for part in message["parts"]
            if not (part["part_kind"] in ("tool-return", "retry-prompt") and part.get("tool_name"))
            or part["tool_call_id"] in calls
        ]

"""The export format, and writing it: JSON Lines, with a title, each stream and then its events, and an end.

{"entityrt": "export", "version": 1, "url": "/debate/a", "types": {...}}
{"stream": "/debate/a", "head": 2, "kind": "debate"}
{"offset": 1, "type": "entityrt:inbox", "key": "...", "op": "insert", "txid": 7, "time": 1.0, "value": {...}}
{"offset": 2, ...}
{"end": {"streams": 1, "events": 2}}
"""

import base64
from collections.abc import AsyncIterable, AsyncIterator, Iterator
from typing import Annotated, Any, Literal, NotRequired

from msgspec.structs import astuple
from pydantic import ConfigDict, Field, with_config
from pydantic_core import from_json
from typing_extensions import TypedDict

from entityrt.history.archive.cuts import Cut
from entityrt.log.archive import Header, StreamPage
from entityrt.log.events import Event, Op
from entityrt.state.values import dumps

VERSION = 1
_CHECKPOINT_BYTES = 3 * 256 * 1024
_EXACT = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)

Count = Annotated[int, Field(ge=0, le=2**53)]
Time = Annotated[float, Field(ge=0, lt=253402300800)]  # Up to the year 9999, where datetimes end.


@with_config(_EXACT)
class TitleLine(TypedDict):
    entityrt: Literal["export"]
    version: int
    url: str
    types: dict[str, Any]


@with_config(_EXACT)
class StreamLine(TypedDict):
    stream: str
    head: Count
    kind: NotRequired[str]
    due: NotRequired[float]
    watches: NotRequired[list[str]]
    origin: NotRequired[Count]
    base: NotRequired[Count]
    """The events up to here were pruned, and the checkpoint lines that follow stand for them."""


@with_config(_EXACT)
class CheckpointLine(TypedDict):
    checkpoint: str
    """A piece of the base snapshot, in base64."""


@with_config(_EXACT)
class EventLine(TypedDict):
    offset: Count
    type: str
    key: str
    op: Op
    txid: Count
    time: Time
    entity: NotRequired[str]
    wake: NotRequired[str]
    mark: NotRequired[str]
    value: NotRequired[Any]
    text: NotRequired[str]
    """In place of `value`, where parsing that and writing it again would not give the stored text."""


@with_config(_EXACT)
class EndLine(TypedDict):
    end: dict[Literal["streams", "events"], Count]


async def write_lines(cut: Cut, parts: AsyncIterable[Header | StreamPage]) -> AsyncIterator[str]:
    """The export's text, in pieces of whole lines."""
    types = {name: from_json(type.dump()) for name, type in cut.types.items()}
    yield dumps(TitleLine(entityrt="export", version=VERSION, url=cut.url, types=types)) + "\n"
    async for part in parts:
        if isinstance(part, Header):
            for line in _stream_lines(part, cut.heads[part.stream]):
                yield dumps(line) + "\n"
        else:
            yield "".join([_event_line(event, part.marks.get(event.offset)) for event in part.events])
    yield dumps(EndLine(end={"streams": len(cut.heads), "events": cut.events})) + "\n"


def _stream_lines(header: Header, head: int) -> Iterator[object]:
    stream, kind, due, watches, base, origin = header
    known = {
        "kind": kind,
        "due": due,
        "watches": watches or None,
        "origin": origin or None,
        "base": base and base.offset,
    }
    yield {"stream": stream, "head": head} | {name: value for name, value in known.items() if value is not None}
    data = base.data if base else b""
    for start in range(0, len(data), _CHECKPOINT_BYTES):
        yield CheckpointLine(checkpoint=base64.b64encode(data[start : start + _CHECKPOINT_BYTES]).decode())


def _event_line(event: Event, mark: str | None) -> str:
    offset, type, key, op, data, txid, time, entity, wake = astuple(event)
    line: EventLine = {"offset": offset, "type": type, "key": key, "op": op, "txid": txid, "time": time}
    if entity is not None and wake is not None:
        line["entity"], line["wake"] = entity, wake
    if mark is not None:
        line["mark"] = mark
    if data is None:
        return dumps(line) + "\n"
    if _survives_parsing(data):
        return f'{dumps(line)[:-1]},"value":{data}}}\n'
    return dumps(line | {"text": data}) + "\n"


def _survives_parsing(data: str) -> bool:
    try:
        return dumps(from_json(data)) == data
    except ValueError:
        return False

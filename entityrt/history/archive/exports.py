"""The export format, with its writer and its reader.

An export is JSON Lines: a title line, then each stream's line followed by its events, then an end line.

{"entityrt": "export", "version": 2, "url": "/debate/a", "types": {...}}
{"stream": "/debate/a", "head": 2, "kind": "debate"}
{"offset": 1, "type": "entityrt:inbox", "key": "...", "op": "insert", "txid": 7, "time": 1.0, "checksum": "...",
 "value": {...}}
{"offset": 2, ...}
{"end": {"streams": 1, "events": 2}}
"""

import base64
from collections.abc import AsyncIterable, AsyncIterator, Iterator
from functools import cache
from typing import Annotated, Any, Literal, NoReturn, NotRequired, TypeVar

from msgspec.structs import astuple
from pydantic import ConfigDict, Field, TypeAdapter, ValidationError, with_config
from pydantic_core import from_json
from typing_extensions import TypedDict

from entityrt.entities.model.catalog import PublishedType
from entityrt.entities.model.urls import canonical, is_url, type_of
from entityrt.errors import InvalidUrl, InvalidValue
from entityrt.history.archive.checks import value_problem
from entityrt.history.archive.copies import ConsistentCut, Copied
from entityrt.history.archive.files import CUT_OFF, Readable, json_in, name_of, read_lines
from entityrt.history.errors import BadExport, DamagedExport
from entityrt.limits import MAX_EVENT_BYTES
from entityrt.log.archive import Header, StreamPage
from entityrt.log.checksums import event_checksum, snapshot_checksum
from entityrt.log.events import Event, Op, StoredSnapshot
from entityrt.log.store import PAGE
from entityrt.state import snapshots
from entityrt.state.values import dumps, explain

VERSION = 2
_CHECKPOINT_BYTES = 3 * 256 * 1024
_STRICT = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)

Count = Annotated[int, Field(ge=0, le=2**53)]
Time = Annotated[float, Field(ge=0, lt=253402300800)]  # Up to the year 9999, where datetimes end.

L = TypeVar("L")

_adapter: Any = cache(TypeAdapter)


@with_config(_STRICT)
class TitleLine(TypedDict):
    entityrt: Literal["export"]
    version: int
    url: str
    types: dict[str, Any]


@with_config(_STRICT)
class StreamLine(TypedDict):
    stream: str
    head: Count
    kind: NotRequired[str]
    due: NotRequired[float]
    watches: NotRequired[list[str]]
    origin: NotRequired[Count]
    base_checksum: NotRequired[str]
    base: NotRequired[Count]
    """The events up to this offset were pruned. The checkpoint lines that follow hold the state there."""


@with_config(_STRICT)
class CheckpointLine(TypedDict):
    checkpoint: str
    """A piece of the base snapshot, in base64."""


@with_config(_STRICT)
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
    checksum: NotRequired[str]
    """In hexadecimal. Only an export of version 1 has none."""
    value: NotRequired[Any]
    text: NotRequired[str]
    """Replaces `value` when parsing and serializing the value would change the stored text."""


@with_config(_STRICT)
class EndLine(TypedDict):
    end: dict[Literal["streams", "events"], Count]


async def write_lines(cut: ConsistentCut, parts: AsyncIterable[Header | StreamPage]) -> AsyncIterator[str]:
    """Yield the export's text, in chunks of whole lines."""
    types = {name: from_json(type.dump()) for name, type in cut.types.items()}
    yield dumps(TitleLine(entityrt="export", version=VERSION, url=cut.url, types=types)) + "\n"
    async for part in parts:
        if isinstance(part, Header):
            for line in _stream_lines(part, cut.heads[part.stream]):
                yield dumps(line) + "\n"
        else:
            yield "".join([_event_line(part.stream, event, part.marks.get(event.offset)) for event in part.events])
    yield dumps(EndLine(end={"streams": len(cut.heads), "events": cut.events})) + "\n"


def _stream_lines(header: Header, head: int) -> Iterator[object]:
    stream, kind, due, watches, base, origin = header
    known = {
        "kind": kind,
        "due": due,
        "watches": watches or None,
        "origin": origin or None,
        "base": base and base.offset,
        "base_checksum": base and f"{snapshot_checksum(stream, base):x}",
    }
    yield {"stream": stream, "head": head} | {name: value for name, value in known.items() if value is not None}
    data = base.data if base else b""
    for start in range(0, len(data), _CHECKPOINT_BYTES):
        yield CheckpointLine(checkpoint=base64.b64encode(data[start : start + _CHECKPOINT_BYTES]).decode())


def _event_line(stream: str, event: Event, mark: str | None) -> str:
    offset, type, key, op, data, txid, time, entity, wake = astuple(event)
    line: EventLine = {"offset": offset, "type": type, "key": key, "op": op, "txid": txid, "time": time}
    if entity is not None and wake is not None:
        line["entity"], line["wake"] = entity, wake
    if mark is not None:
        line["mark"] = mark
    line["checksum"] = f"{event_checksum(stream, event, mark):x}"
    if data is None:
        return dumps(line) + "\n"
    if _round_trips(data):
        return f'{dumps(line)[:-1]},"value":{data}}}\n'
    return dumps(line | {"text": data}) + "\n"


def _round_trips(data: str) -> bool:
    try:
        return dumps(from_json(data)) == data
    except ValueError:
        return False


class ExportReader:
    """Parses an export and validates every line, so that only a complete, well-formed log is restored.

    `types` and `copied` are complete once `parts` has been read to its end.
    """

    def __init__(self, file: Readable) -> None:
        self.types: dict[str, PublishedType] = {}
        self._name = name_of(file)
        self._lines = read_lines(file)
        self._number = 0
        self._size = 0
        self._url = ""
        self._version = VERSION
        self._heads: dict[str, int] = {}
        self._events = 0

    @property
    def copied(self) -> Copied:
        return Copied(self._url, self._heads, self._events)

    async def parts(self) -> AsyncIterator[Header | StreamPage]:
        """Yield each stream's header and pages. Raises `BadExport` at the first line that is wrong."""
        self._read_title()
        while "end" not in (line := self._next_object()):
            for part in self._read_stream(self._validate(StreamLine, line, "a stream's first line")):
                yield part
        if self._validate(EndLine, line, "the end")["end"] != {"streams": len(self._heads), "events": self._events}:
            self._refuse(f"it counts {dumps(line['end'])}, so some lines before it are missing")
        if self._next_text() is not None:
            self._refuse("it comes after the export's end")

    def _read_title(self) -> None:
        line = self._next_object()
        if line.get("entityrt") != "export":
            self._refuse("this is not how an export begins. Make one with `entityrt export URL`")
        version = line.get("version")
        if isinstance(version, int) and not 1 <= version <= VERSION:
            self._refuse(f"the export has version {version}, not {VERSION}. Upgrade entityrt to read it")
        title = self._validate(TitleLine, line, "the title")
        self._url, self._version = title["url"], title["version"]
        self.types = {
            name: self._validate(PublishedType, type, f"the type {name!r}") for name, type in title["types"].items()
        }

    def _read_stream(self, line: StreamLine) -> Iterator[Header | StreamPage]:
        stream, head = line["stream"], line["head"]
        self._check_name(stream, line.get("kind"))
        pieces = []
        while "checkpoint" in (following := self._next_object()):
            pieces.append(self._validate(CheckpointLine, following, "a checkpoint")["checkpoint"])
        base = self._read_checkpoint(line, "".join(pieces)) if "base" in line else None
        watches, origin = tuple(line.get("watches", ())), line.get("origin", 0)
        header = Header(stream, line.get("kind"), line.get("due"), watches, base, origin)
        if head <= max(header.start, origin):
            self._refuse(f"{stream} has no events to follow")
        yield header
        yield from self._read_pages(header, head, following)
        self._heads[stream] = head
        self._events += head - header.start

    def _read_pages(self, header: Header, head: int, first: dict[str, Any]) -> Iterator[StreamPage]:
        events: list[Event] = []
        marks: dict[int, str] = {}
        txid = size = 0
        for offset in range(header.start + 1, head + 1):
            expected = f"event {offset} of {header.stream}"
            line = self._validate(EventLine, first if offset == header.start + 1 else self._next_object(), expected)
            if line["offset"] != offset:
                self._refuse(f"it has offset {line['offset']}, where {expected} should be")
            if line["txid"] < txid or (line["op"] == "erase") != (offset == header.origin):
                self._refuse(f"its txid or op cannot follow on from the earlier events of {header.stream}")
            events.append(self._read_event(header.stream, line))
            if "mark" in line:
                marks[offset] = line["mark"]
            txid, size = line["txid"], size + self._size
            if len(events) == PAGE or size > MAX_EVENT_BYTES or offset == head:
                yield StreamPage(header.stream, events, marks)
                events, marks, size = [], {}, 0

    def _read_event(self, stream: str, line: EventLine) -> Event:
        data = dumps(line["value"]) if "value" in line else line.get("text")
        cause = line.get("entity"), line.get("wake")
        event = Event(line["offset"], line["type"], line["key"], line["op"], data, line["txid"], line["time"], *cause)
        what = f"the event at offset {event.offset} of {stream}"
        self._verify(what, line.get("checksum"), event_checksum(stream, event, line.get("mark")))
        if problem := value_problem(event):
            self._refuse(f"the event {problem}")
        return event

    def _verify(self, what: str, stated: str | None, checksum: int) -> None:
        if stated != f"{checksum:x}" and (stated is not None or self._version > 1):
            self._refuse(f"{what} does not match its checksum, so it is damaged or was edited", DamagedExport)

    def _read_checkpoint(self, line: StreamLine, encoded: str) -> StoredSnapshot:
        stream, offset = line["stream"], line["base"]
        try:
            base = StoredSnapshot(offset, base64.b64decode(encoded))
        except ValueError:
            base = StoredSnapshot(offset, b"")
        what = f"the checkpoint before it, at offset {offset} of {stream},"
        self._verify(what, line.get("base_checksum"), snapshot_checksum(stream, base))
        if snapshots.unpack(base) is None:
            self._refuse("the checkpoint before it is damaged or missing")
        return base

    def _check_name(self, stream: str, kind: str | None) -> None:
        if stream in self._heads:
            self._refuse(f"{stream} comes a second time")
        try:
            if is_url(stream) and (canonical(stream), type_of(stream)) != (stream, kind):
                self._refuse(f"{stream} is not the URL of an entity of type {kind!r}")
        except (InvalidUrl, InvalidValue) as error:
            self._refuse(str(error).rstrip("."))

    def _next_object(self) -> dict[str, Any]:
        text = self._next_text()
        if not self._number:
            raise BadExport(f"{self._name} is empty, so nothing was imported.")
        if text is None:
            self._refuse("the file ends here, before the export does, so it was cut off")
        return self._parse(text)

    def _next_text(self) -> str | None:
        """Return the next line that is not blank, or None at the end of the file."""
        for number, text in self._lines:
            self._number, self._size = number, len(text)
            if text.strip():
                return text
        return None

    def _parse(self, text: str) -> dict[str, Any]:
        if text.lstrip().startswith("["):
            self._refuse("it begins a JSON array, but an export has one object on each line")
        try:
            line = json_in(text)
        except ValueError as error:
            reason = str(error).replace(" at line 1 column", " at column")
            is_short = reason.startswith(CUT_OFF)
            self._refuse("it is cut off, or spread over several lines" if is_short else f"it is not JSON: {reason}")
        if not isinstance(line, dict):
            self._refuse("it is not a JSON object")
        return line

    def _validate(self, shape: type[L], line: object, expected: str) -> L:
        try:
            checked: L = _adapter(shape).validate_python(line)
        except ValidationError as error:
            self._refuse(f"it should be {expected}, but {explain(error)}")
        return checked

    def _refuse(self, reason: str, error: type[BadExport] = BadExport) -> NoReturn:
        raise error(f"{self._name}, line {self._number}: {reason}. Nothing was imported.")

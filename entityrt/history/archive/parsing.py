"""Reading an export. Every line is checked, so that what is restored is a whole and well-formed log."""

import base64
from collections.abc import AsyncIterator, Iterator
from functools import cache
from typing import Any, NoReturn, TypeVar

from pydantic import TypeAdapter, ValidationError

from entityrt.entities.model.catalog import PublishedType
from entityrt.entities.model.urls import canonical, is_url, type_of
from entityrt.errors import InvalidUrl, InvalidValue
from entityrt.history.archive.cuts import Copied
from entityrt.history.archive.errors import BadExport
from entityrt.history.archive.flaws import flaw_in
from entityrt.history.archive.lines import VERSION, CheckpointLine, EndLine, EventLine, StreamLine, TitleLine
from entityrt.history.archive.texts import CUT_OFF, Readable, json_in, name_of, read_lines
from entityrt.limits import MAX_EVENT_BYTES
from entityrt.log.archive import Header, StreamPage
from entityrt.log.events import Event, StoredSnapshot
from entityrt.log.store import PAGE
from entityrt.state import snapshots
from entityrt.state.values import dumps, explain

L = TypeVar("L")

_adapter: Any = cache(TypeAdapter)


class ExportReader:
    """Its `types` and `copied` are known once `parts` has ended."""

    def __init__(self, file: Readable) -> None:
        self.types: dict[str, PublishedType] = {}
        self._name = name_of(file)
        self._lines = read_lines(file)
        self._number = 0
        self._size = 0
        self._url = ""
        self._heads: dict[str, int] = {}
        self._events = 0

    @property
    def copied(self) -> Copied:
        return Copied(self._url, self._heads, self._events)

    async def parts(self) -> AsyncIterator[Header | StreamPage]:
        self._read_title()
        while "end" not in (line := self._next()):
            for part in self._stream(self._as(StreamLine, line, "a stream's first line")):
                yield part
        if self._as(EndLine, line, "the end")["end"] != {"streams": len(self._heads), "events": self._events}:
            self._refuse(f"it counts {dumps(line['end'])}, so some lines before it are missing")
        if self._next_text() is not None:
            self._refuse("it comes after the export's end")

    def _read_title(self) -> None:
        line = self._next()
        if line.get("entityrt") != "export":
            self._refuse("this is not how an export begins. Make one with `entityrt export URL`")
        version = line.get("version")
        if isinstance(version, int) and version != VERSION:
            self._refuse(f"the export has version {version}, not {VERSION}. Upgrade entityrt to read it")
        title = self._as(TitleLine, line, "the title")
        self._url = title["url"]
        self.types = {
            name: self._as(PublishedType, type, f"the type {name!r}") for name, type in title["types"].items()
        }

    def _stream(self, line: StreamLine) -> Iterator[Header | StreamPage]:
        stream, head = line["stream"], line["head"]
        self._check_name(stream, line.get("kind"))
        pieces = []
        while "checkpoint" in (following := self._next()):
            pieces.append(self._as(CheckpointLine, following, "a checkpoint")["checkpoint"])
        base = self._base(line["base"], "".join(pieces)) if "base" in line else None
        watches, origin = tuple(line.get("watches", ())), line.get("origin", 0)
        header = Header(stream, line.get("kind"), line.get("due"), watches, base, origin)
        if head <= max(header.start, origin):
            self._refuse(f"{stream} has no events to follow")
        yield header
        yield from self._pages(header, head, following)
        self._heads[stream] = head
        self._events += head - header.start

    def _pages(self, header: Header, head: int, first: dict[str, Any]) -> Iterator[StreamPage]:
        events: list[Event] = []
        marks: dict[int, str] = {}
        txid = size = 0
        for offset in range(header.start + 1, head + 1):
            expected = f"event {offset} of {header.stream}"
            line = self._as(EventLine, first if offset == header.start + 1 else self._next(), expected)
            if line["offset"] != offset:
                self._refuse(f"it has offset {line['offset']}, where {expected} should be")
            if line["txid"] < txid or (line["op"] == "erase") != (offset == header.origin):
                self._refuse(f"its txid or op cannot follow on from the earlier events of {header.stream}")
            events.append(self._event(line))
            if "mark" in line:
                marks[offset] = line["mark"]
            txid, size = line["txid"], size + self._size
            if len(events) == PAGE or size > MAX_EVENT_BYTES or offset == head:
                yield StreamPage(header.stream, events, marks)
                events, marks, size = [], {}, 0

    def _event(self, line: EventLine) -> Event:
        data = dumps(line["value"]) if "value" in line else line.get("text")
        cause = line.get("entity"), line.get("wake")
        event = Event(line["offset"], line["type"], line["key"], line["op"], data, line["txid"], line["time"], *cause)
        if flaw := flaw_in(event):
            self._refuse(f"the event {flaw}")
        return event

    def _base(self, offset: int, encoded: str) -> StoredSnapshot:
        try:
            base = StoredSnapshot(offset, base64.b64decode(encoded))
        except ValueError:
            base = StoredSnapshot(offset, b"")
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

    def _next(self) -> dict[str, Any]:
        text = self._next_text()
        if not self._number:
            raise BadExport(f"{self._name} is empty, so nothing was imported.")
        if text is None:
            self._refuse("the file ends here, before the export does, so it was cut off")
        return self._parse(text)

    def _next_text(self) -> str | None:
        """The next line that is not blank."""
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

    def _as(self, shape: type[L], line: object, expected: str) -> L:
        try:
            checked: L = _adapter(shape).validate_python(line)
        except ValidationError as error:
            self._refuse(f"it should be {expected}, but {explain(error)}")
        return checked

    def _refuse(self, why: str) -> NoReturn:
        raise BadExport(f"{self._name}, line {self._number}: {why}. Nothing was imported.")

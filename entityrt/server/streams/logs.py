"""Entities' and dbs' own streams, as JSON streams of State Protocol events."""

from dataclasses import dataclass

from msgspec.structs import replace
from pydantic_core import to_json

from entityrt.engine.services import Services
from entityrt.entities.model.loading import stream_info
from entityrt.entities.model.urls import is_url
from entityrt.errors import DbNotFound, EntityNotFound, HistoryGone
from entityrt.log.events import Event
from entityrt.log.store import StreamInfo
from entityrt.server.streams.extents import Page
from entityrt.server.streams.messages import JSON
from entityrt.server.streams.offsets import Offset
from entityrt.state.schemas import DB


@dataclass(frozen=True)
class LogExtent:
    """A position in it is an event's offset."""

    services: Services
    info: StreamInfo
    content_type = JSON
    closed = False
    ttl = None

    @classmethod
    async def open(cls, services: Services, stream: str) -> "LogExtent":
        if info := await stream_info(services.store, stream):
            return cls(services, info)
        if is_url(stream):
            raise EntityNotFound(f"No entity {stream}. Spawn it or send it a message first.")
        raise DbNotFound(f"No db {stream.removeprefix(DB)!r}. An entity makes one with `ctx.mkdb`.")

    @property
    def stream(self) -> str:
        return self.info.name

    @property
    def identity(self) -> int:
        return self.info.origin

    @property
    def tail(self) -> Offset:
        return Offset(self.info.origin, self.info.head)

    async def read(self, after: int, limit: int) -> Page:
        info = self.info
        if after == 0 and info.base > info.origin and (rows := await self._checkpoint()):
            return rows
        after = after or info.base
        events = await self.services.store.read(info.name, after, until=info.head, limit=limit)
        if not events or events[0].offset != after + 1:
            raise HistoryGone(f"The events of {info.name} after {after} are gone. Read it again from offset -1.")
        return [(event.offset, _render(event)) for event in events]

    async def refreshed(self) -> "LogExtent":
        return await self.open(self.services, self.stream)

    async def _checkpoint(self) -> Page:
        """What the pruned events added up to, as inserts, so that a new reader still ends with every row."""
        base = self.info.base
        view = (await self.services.mirrors.at(self.stream, [base]))[base]
        return [
            (base, _with_value({"type": type, "key": key, "headers": {"operation": "insert"}}, data))
            for type in sorted(view.collections)
            for key, data in view.rows(type)
        ]


def _render(event: Event) -> str:
    fields = replace(event, data=None).to_dict()
    del fields["value"]
    return _with_value(fields, event.data or "null")


def _with_value(fields: dict[str, object], value: str) -> str:
    """The stored text goes out undecoded."""
    return f'{to_json(fields).decode()[:-1]},"value":{value}}}'

"""The `Host` of a wake that is replayed: the log as it stood, with no way to write to it."""

import asyncio
from collections.abc import Callable, Collection, Coroutine, Mapping
from typing import Any, TypeVar

from entityrt.entities.model.journal import StoredEntry
from entityrt.entities.wake.host import Proposer
from entityrt.entities.wake.wakes import Interrupted
from entityrt.errors import HistoryGone, StoreError
from entityrt.history.reader import LogReader
from entityrt.log.events import Event, Record
from entityrt.state.views import View

T = TypeVar("T")


class PastHost:
    def __init__(self, past: LogReader, url: str, txid: int, recorded: Mapping[str, Mapping[int, View]]) -> None:
        """`recorded` has the views that the wake read. Any other stream is shown as the commit `txid` found it."""
        self._past = past
        self._url = url
        self._txid = txid
        self._recorded = recorded
        self._tasks: set[asyncio.Task[None]] = set()
        self.trouble: Exception | None = None
        """Why a read failed. The handler meets the error too, but it is not the handler's."""

    @property
    def view(self) -> View:
        return self._last_read(self._url)

    def _last_read(self, stream: str) -> View:
        views = self._recorded[stream]
        return views[max(views)]

    async def latest(self, streams: Collection[str]) -> dict[str, View]:
        return {stream: await self.before(stream, {}) for stream in streams}

    async def before(self, stream: str, offsets: Mapping[str, int]) -> View:
        if stream in self._recorded:
            return self._last_read(stream)
        return await self._reading(self._past.view_before(stream, self._txid))

    async def views_at(self, stream: str, offsets: Collection[int]) -> dict[int, View]:
        known = self._recorded.get(stream, {})
        return {at: known[at] if at in known else await self._reading(self._past.view(stream, at)) for at in offsets}

    async def events(self, stream: str, after: int, until: int) -> list[Event]:
        return await self._reading(self._past.events(stream, after, until))

    async def _reading(self, read: Coroutine[Any, Any, T]) -> T:
        try:
            return await read
        except (HistoryGone, StoreError) as error:
            self.trouble = error
            raise

    def commit(self, proposer: Proposer, *, urgent: bool = True) -> "asyncio.Future[StoredEntry | Exception]":
        refused: asyncio.Future[StoredEntry | Exception] = asyncio.get_running_loop().create_future()
        refused.set_result(Interrupted("a replay commits nothing"))
        return refused

    def emit(self, record: Record) -> None:
        """Progress is no effect, so it is neither stored nor compared."""

    def start(self, task: Callable[[], Coroutine[Any, Any, None]]) -> None:
        started = asyncio.create_task(task())
        self._tasks.add(started)
        started.add_done_callback(self._tasks.discard)

    async def aclose(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

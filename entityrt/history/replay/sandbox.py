"""The `Host` of a backtest. It starts from the state that a recorded wake saw, and keeps every commit in memory.

While the recorded wake ran, others wrote to the streams that it read. Those writes reach the sandbox as they reached
the wake: `allow` says how far the record had seen each stream, and the next read applies the events up to there. The
recorded wake's own writes to dbs are left out, since the backtest makes its own.
"""

import asyncio
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from msgspec.structs import replace

from entityrt.entities.model.journal import HANDLER, Entry, StoredEntry
from entityrt.entities.model.records import ControlState
from entityrt.entities.model.urls import is_url
from entityrt.entities.wake.host import Proposal, Proposer
from entityrt.history.reader import LogReader
from entityrt.history.replay.recorded import ReplayHost
from entityrt.history.wakes import Trace, reads_of
from entityrt.log.events import Record
from entityrt.state.transactions import Conflict, records_for
from entityrt.state.views import View


class SandboxHost(ReplayHost):
    def __init__(self, reader: LogReader, trace: Trace, origin: View, on_commit: Callable[[Proposal], Entry]) -> None:
        """`origin` is the entity's stream as the wake found it. `on_commit` gives a proposal's entry to keep."""
        own = {type: rows for type, rows in origin.collections.items() if type != ControlState.TYPE}
        self._views = {trace.url: {origin.offset: replace(origin, collections=own)}}
        """Every view that there has been, by stream and offset. A step's next attempt recovers from them."""
        super().__init__(reader, trace.url, trace.commits[0].event.txid, self._views)
        self.written: list[tuple[str, Record]] = []
        """The effects of the wake's code, in order, each with its stream."""
        self._causes = {commit.event.cause for commit in trace.commits}
        """The recorded wake, and the failed ones in whose place it went on."""
        self._on_commit = on_commit
        self._first_reads = dict(
            reversed([read for each in trace.commits for read in reads_of(trace.url, each.entry.looks)])
        )
        self._allowed: dict[str, int] = {}
        self._read_until: dict[str, int] = {}
        self._reading = asyncio.Lock()

    def cached(self, stream: str) -> View:
        return next(reversed(self._views[stream].values())) if stream in self._views else View()

    def allow(self, offsets: Iterable[tuple[str, int]]) -> None:
        for stream, offset in offsets:
            self._allowed[stream] = max(offset, self._allowed.get(stream, 0))

    async def catch_up(self) -> None:
        """Bring every open stream as far as is allowed."""
        await self.latest(list(self._views))

    async def before(self, stream: str, offsets: Mapping[str, int]) -> View:
        if stream != self._url:
            async with self._reading:
                await self._read(self._load(stream))
        return self.cached(stream)

    async def _load(self, stream: str) -> None:
        if stream not in self._views:
            first = self._first_reads.get(stream)
            view = await (
                self._reader.view_before(stream, self._txid) if first is None else self._reader.view(stream, first)
            )
            self._views[stream], self._read_until[stream] = {view.offset: view}, view.offset
        if (after := self._read_until[stream]) < (until := self._allowed.get(stream, 0)):
            events = await self._reader.events(stream, after, until)
            others = (event for event in events if is_url(stream) or event.cause not in self._causes)
            self._apply(stream, [Record(event.type, event.key, event.op, event.data) for event in others])
            self._read_until[stream] = until

    def _apply(self, stream: str, records: Iterable[Record]) -> None:
        view = self.cached(stream)
        for record in records:
            if record.op != "delete" or view.get(record.type, record.key) is not None:
                view = view.apply([record])
        self._views[stream][view.offset] = view

    async def repeat(self, effects: Collection[tuple[str, Record]]) -> None:
        """Make the recorded effects of a call that is answered from the record."""
        await self.latest({stream for stream, _ in effects if not is_url(stream)})
        self._write(effects)

    def _write(self, effects: Collection[tuple[str, Record]]) -> None:
        self.written += effects
        for stream, record in effects:
            if stream == self._url or not is_url(stream):  # No other entity runs, so none gets its messages.
                self._apply(stream, [record])

    def commit(self, proposer: Proposer, *, urgent: bool = True) -> "asyncio.Future[StoredEntry | Exception]":
        try:
            proposal = proposer(self.cached)
            effects = self._effects_of(proposal)
        except Exception as error:
            return _done(error)
        entry = self._on_commit(proposal)
        self._apply(self._url, [Record(entry.TYPE, "", "note")])
        stored = StoredEntry(self.view.offset, entry)
        self._write(effects)
        return _done(stored)

    def _effects_of(self, proposal: Proposal) -> list[tuple[str, Record]]:
        try:
            records = records_for(proposal.writes, self.cached, proposal.entry.time)
        except Conflict:
            if proposal.entry.scope != HANDLER:
                raise
            # A live handler would run again on the newer rows. Here that would pay for its requests twice.
            return [
                (w.row.stream, Record(*w.row[1:], "update" if w.data else "delete", w.data)) for w in proposal.writes
            ]
        return [(stream, record) for stream, part in records.items() for record in part]

    def append(self, build: Callable[[View], list[Record]]) -> "asyncio.Future[Any]":
        return _done(None)


def _done(value: Any) -> "asyncio.Future[Any]":
    future = asyncio.get_running_loop().create_future()
    future.set_result(value)
    return future

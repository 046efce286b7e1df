"""The live `Host`: a wake's reads from this process's mirrors, and its proposals turned into commits."""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Coroutine, Mapping
from functools import partial
from typing import Any, TypeVar

from entityrt.clock import resolve
from entityrt.engine import reservations
from entityrt.engine.ledger import Draft
from entityrt.engine.mirrors import Mirror
from entityrt.engine.pens import Pen, Plan
from entityrt.engine.services import Services
from entityrt.engine.turns import Turn
from entityrt.entities.model.commits import appends
from entityrt.entities.model.journal import Entry, StoredEntry
from entityrt.entities.model.records import ONLY, ActiveWake, FirstWakeDone
from entityrt.entities.wake.host import Proposal, Proposer
from entityrt.entities.wake.wakes import Interrupted
from entityrt.errors import DamagedStore, StoreError
from entityrt.log.commits import Append, Committed, Refusal
from entityrt.log.events import Cause, Event, Record, Records
from entityrt.log.store import pages
from entityrt.log.writer import Verdict
from entityrt.state.schemas import RESERVED
from entityrt.state.transactions import RowId, records_for
from entityrt.state.views import View

T = TypeVar("T")

Closing = Callable[[View], Records]
"""The engine's own events for a commit, given the entity's view with what the handler wrote to the engine's rows."""


class _Excluded(Exception):
    """Another writer has the row for now."""

    def __init__(self, afterwards: Callable[[Callable[[], None]], object]) -> None:
        self.afterwards = afterwards


class LiveHost:
    """It serves one execution of one wake."""

    def __init__(self, services: Services, pen: Pen, cause: Cause, turn: Turn | None) -> None:
        self._services = services
        self._pen = pen
        self._cause = cause
        self._url = cause.entity
        self._turn = turn
        self._pins: dict[str, Mirror] = {}

    @property
    def view(self) -> View:
        return self._pen.view

    async def latest(self, streams: Collection[str]) -> dict[str, View]:
        return await self._reading(self._services.mirrors.latest(streams, self._pins))

    async def before(self, stream: str, offsets: Mapping[str, int]) -> View:
        return await self._reading(self._services.mirrors.before(stream, offsets))

    async def views_at(self, stream: str, offsets: Collection[int]) -> dict[int, View]:
        return await self._reading(self._services.mirrors.at(stream, offsets))

    async def events(self, stream: str, after: int, until: int) -> list[Event]:
        async def read() -> list[Event]:
            return [event async for page in pages(self._services.store, stream, after, until=until) for event in page]

        return await self._reading(read())

    async def _reading(self, read: Awaitable[T]) -> T:
        try:
            return await read
        except DamagedStore:
            raise  # No wait will mend it, so it is the handler's failure.
        except StoreError as error:
            self._pen.snap(error)  # The store's trouble is not the handler's, and must not use up its attempts.
            raise

    def emit(self, record: Record) -> None:
        self._pen.write(lambda _draft, _now: {self._url: Append([record])}, self._cause, lambda _: None)

    def start(self, task: Callable[[], Coroutine[Any, Any, None]]) -> None:
        self._services.start(task)

    def commit(
        self,
        proposer: Proposer,
        closing: Closing | None = None,
        *,
        urgent: bool = True,
    ) -> "asyncio.Future[StoredEntry | Exception]":
        proposal: Proposal
        future: asyncio.Future[StoredEntry | Exception] = asyncio.get_running_loop().create_future()
        settle = partial(resolve, future)

        def plan(draft: Draft, now: float) -> dict[str, Append]:
            nonlocal proposal
            proposal = proposer(draft.view)
            if self._pen.on_proposal and proposal.entry.kind != "emit":
                self._pen.on_proposal()
            if proposal.writes:
                self._give_way([write.row for write in proposal.writes if write.verb != "post"], draft)
            parts = appends(
                self._records(proposal, draft.view, now, closing or partial(self._under_way, proposal.entry)), now
            )
            for stream in self._shared(proposal):
                parts.setdefault(stream, Append()).expected = draft.view(stream).offset
            for write in proposal.writes:
                if write.must_exist:
                    parts[write.row.stream].must_exist = True
            return parts

        def judged(verdict: Verdict) -> None:
            if isinstance(verdict, Committed):
                if self._turn and proposal.writes:
                    self._turn.end()
                    self._turn = None
                offset = next(event.offset for event in verdict.events[self._url] if event.type == Entry.TYPE)
                settle(StoredEntry(offset, proposal.entry))
            elif isinstance(verdict, Refusal):
                catalog = self._services.env.catalog
                settle(catalog.not_found(verdict.stream) if verdict.reason == "missing" else Interrupted())
            else:
                settle(verdict)

        self._write(plan, judged, urgent)
        return future

    def _write(self, plan: Plan, judged: Callable[[Verdict], None], urgent: bool = True) -> None:
        def settle(verdict: Verdict) -> None:
            if isinstance(verdict, _Excluded):
                verdict.afterwards(partial(self._write, plan, judged))
            else:
                judged(verdict)

        self._pen.write(plan, self._cause, settle, urgent=urgent)

    def _give_way(self, rows: list[RowId], draft: Draft) -> None:
        services, own = self._services, self._turn
        if own is None and (turn := services.turns.excluding(rows)):
            raise _Excluded(turn.after)
        shared = (row for row in rows if row.stream != self._url)
        if not (own and own.reserved) and services.reservations.is_reserved(shared, draft):
            raise _Excluded(partial(asyncio.get_running_loop().call_later, reservations.POLL))

    async def conclude(self, proposal: Proposal, closing: Closing) -> Exception | None:
        """Make an execution's last commit, waiting for it only if it could fail."""
        if not self._could_fail(proposal):
            view, now = self.view, self._services.env.clock.now()
            try:
                records = self._records(proposal, lambda _: view, now, closing)
            except Exception as error:
                return error
            self._pen.write_ahead(records, self._cause)
            return None
        future = self.commit(lambda _: proposal, closing)
        return verdict if isinstance(verdict := await future, Exception) else None

    def _could_fail(self, proposal: Proposal) -> bool:
        for write in proposal.writes:
            if write.must_exist or (write.verb != "post" and write.row.stream != self._url):
                return True
        return False

    def _shared(self, proposal: Proposal) -> set[str]:
        written = {write.row.stream for write in proposal.writes if write.verb != "post"}
        return written.union(proposal.guards) - {self._url}

    def _records(self, proposal: Proposal, newest: Callable[[str], View], now: float, closing: Closing) -> Records:
        view = newest(self._url)
        records = records_for(proposal.writes, newest, now)
        own = records.pop(self._url, [])
        if proposal.entry.is_handlers_commit and view.get(FirstWakeDone.TYPE, ONLY) is None:
            own.append(FirstWakeDone().record())
        engines = [record for record in own if record.type.startswith(RESERVED)]
        closing_records = closing(view.apply(engines) if engines else view)
        records = {self._url: [proposal.entry.record(self._cause.wake, "note"), *own], **records}
        for stream, more in closing_records.items():
            records.setdefault(stream, []).extend(more)
        if records[self._url][-1].type == ActiveWake.TYPE and not view.size(ActiveWake.TYPE):
            # A new `ActiveWake` row leads, so that the wake's whole journal lies after it.
            records[self._url].insert(0, records[self._url].pop())
        return records

    def _under_way(self, entry: Entry, view: View) -> Records:
        if entry.kind == "emit" and view.size(ActiveWake.TYPE):
            return {}  # That is no progress: a wake that emits and then kills the process stays a suspect.
        # This also clears what the wake last paused for, so that a crash from here on resumes it at once.
        record = ActiveWake(self._cause.wake).put(view)
        return {} if view.get(record.type, record.key) == record.data else {self._url: [record]}

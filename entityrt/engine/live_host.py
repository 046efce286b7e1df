"""The `Host` of a running wake: it reads from this node's view cache, and turns the wake's proposals into commits.

One object, a `WakeCommit`, carries a proposal to the store and its result back. Say that a handler changes a row of
`db:stock` and then starts a step:

1. The wake calls `LiveHost.commit`, which queues a `WakeCommit` with the node's writer and returns its future.
2. The writer forms a batch and calls `WakeCommit.plan`. That applies the handler's write to the newest row, adds the
   journal entry, and notes the offset of `db:stock` that it built on. If the row has changed in a way that the write
   cannot follow, it raises `Conflict`.
3. If another node has written that row since, the store refuses the commit and the writer goes back to 2.
4. The writer calls `WakeCommit.finish`, which resolves the future with the stored entry or with the error.

A row may be set aside for a writer that keeps losing (see `conflicts`). Then 2 raises `_RowBusy`, and 4 queues the same
commit again for later. The last commit of a wake skips all this if it cannot fail: see `LiveHost.conclude`.

Invariants:

- The future is resolved exactly once, whatever happens, and an error is its result and is not raised.
- Every commit holds exactly one journal entry, which comes before the effects that it describes.
- A commit lands only on the rows that it was planned on. It names those that it writes, and expects the head of every
  db that `atomic` has read.
"""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Coroutine, Mapping
from functools import partial
from typing import Any, TypeVar

from entityrt.clock import resolve
from entityrt.engine.commit import LARGE_COMMIT, Draft, between_stages
from entityrt.engine.conflicts import RESERVATION_POLL, RowTurn, rows_to_check
from entityrt.engine.entity_writer import EntityWriter
from entityrt.engine.outages import read_through_outage
from entityrt.engine.services import Services
from entityrt.engine.view_cache import CachedView
from entityrt.entities.model import runs
from entityrt.entities.model.arrivals import Arrivals
from entityrt.entities.model.commits import appends
from entityrt.entities.model.journal import HANDLER, Entry, StoredEntry
from entityrt.entities.model.records import ONLY, ActiveWake, DbCreated, EntityCreated, FirstWakeDone, Outcome
from entityrt.entities.wake.host import Proposal, Proposer
from entityrt.entities.wake.tasks import Interrupted
from entityrt.errors import DamagedStore, DbNotFound, StoreError
from entityrt.log.commits import Append, Commit, Committed, Refusal, Unchanged
from entityrt.log.events import Cause, Event, Record, Records
from entityrt.log.store import pages
from entityrt.log.writer import CommitResult
from entityrt.state.schemas import DB, RESERVED
from entityrt.state.transactions import Conflict, RowId, records_for
from entityrt.state.views import View

T = TypeVar("T")

Bookkeeping = Callable[[View], Records]
"""Gives the events that the engine adds to a commit, from the entity's view with the commit's runtime rows applied."""


class LiveHost:
    """Serves one execution of one wake. `turn` is given if the last execution lost a conflict."""

    def __init__(
        self, services: Services, writer: EntityWriter, arrivals: Arrivals, cause: Cause, turn: RowTurn | None
    ) -> None:
        self.arrivals = arrivals
        self.services = services
        self.writer = writer
        self.cause = cause
        self.url = cause.entity
        self.turn = turn
        self.origins: dict[str, int] = {}
        """The origin of each stream as the wake first saw it. It changes if the stream is deleted."""
        self.missing: set[str] = set()
        """The receivers that did not exist. The wake is run again only once for each."""
        self._pins: dict[str, CachedView] = {}
        self._last_events: tuple[tuple[str, int, int], list[Event]] | None = None

    # Reading

    @property
    def view(self) -> View:
        return self.writer.view

    def cached(self, stream: str) -> View:
        return self.services.views.view(stream)

    async def latest(self, streams: Collection[str]) -> dict[str, View]:
        views = await self._read(partial(self.services.views.latest, streams, self._pins))
        for stream, view in views.items():
            if view.exists:
                self.origins.setdefault(stream, view.origin)
        return views

    async def before(self, stream: str, offsets: Mapping[str, int]) -> View:
        return await self._read(partial(self.services.views.before, stream, offsets))

    async def views_at(self, stream: str, offsets: Collection[int]) -> dict[int, View]:
        return await self._read(partial(self.services.views.at, stream, offsets))

    async def events(self, stream: str, after: int, until: int) -> list[Event]:
        async def read() -> list[Event]:
            return [event async for page in pages(self.services.store, stream, after, until=until) for event in page]

        # The changes that caused a wake are asked for twice: by the engine, and then by the wake.
        if self._last_events is None or self._last_events[0] != (stream, after, until):
            self._last_events = (stream, after, until), await self._read(read)
        return self._last_events[1]

    async def _read(self, read: Callable[[], Awaitable[T]]) -> T:
        try:
            return await read_through_outage(self.url, read, lambda: not self.writer.failed)
        except DamagedStore:
            raise  # Waiting will not repair the store, so this counts as the handler's failure.
        except StoreError as error:
            self.writer.fail(error)  # An outage is not the handler's fault, and must not use up its attempts.
            raise

    # Writing

    def start(self, task: Callable[[], Coroutine[Any, Any, None]]) -> None:
        self.services.start(task)

    def append(self, build: Callable[[View], list[Record]]) -> "asyncio.Future[CommitResult]":
        return self.writer.write(lambda draft, _: {self.url: Append(build(draft.view(self.url)))}, self.cause)

    def commit(self, proposer: Proposer, *, urgent: bool = True) -> "asyncio.Future[StoredEntry | Exception]":
        return WakeCommit(self, proposer, None, urgent).submit()

    async def conclude(self, proposal: Proposal, bookkeeping: Bookkeeping) -> Exception | None:
        """Make the execution's last commit, and return its error if it has one. It is awaited only if it can fail."""
        if is_large := len(proposal.writes) > LARGE_COMMIT:
            await between_stages()
        for write in proposal.writes:
            if write.must_exist or (write.verb != "post" and write.row.stream != self.url):
                result = await WakeCommit(self, lambda _: proposal, bookkeeping, urgent=True).submit()
                return result if isinstance(result, Exception) else None
        view, now = self.view, self.services.env.clock.now()
        try:
            records = records_for(proposal.writes, lambda _: view, now)
            if is_large:
                await between_stages()
            records = _records(self.cause, proposal, records, view, bookkeeping)
        except Exception as error:
            return error
        if is_large:
            await between_stages()
        self.writer.write_ahead(records, self.cause)
        return None


class _RowBusy(Exception):
    """A row is set aside for another writer: one on this node, which has `turn`, or else one on another node."""

    def __init__(self, turn: RowTurn | None) -> None:
        self.turn = turn


class WakeCommit:
    """One commit of a wake, from its proposal to its result. Without `bookkeeping`, the wake goes on after it."""

    __slots__ = ("_bookkeeping", "_future", "_host", "_is_finished", "_proposal", "_proposer", "_urgent")

    def __init__(self, host: LiveHost, proposer: Proposer, bookkeeping: Bookkeeping | None, urgent: bool) -> None:
        self._host = host
        self._proposer = proposer
        self._bookkeeping = bookkeeping
        self._urgent = urgent
        self._is_finished = False
        self._future: asyncio.Future[StoredEntry | Exception] = asyncio.get_running_loop().create_future()

    def submit(self) -> "asyncio.Future[StoredEntry | Exception]":
        self._host.writer.submit(self, urgent=self._urgent)
        return self._future

    def plan(self, draft: Draft) -> Commit:
        return self._host.writer.plan(self._appends, draft, self._host.cause)

    def _appends(self, draft: Draft, now: float) -> dict[str, Append]:
        host = self._host
        proposal = self._proposal = self._proposer(draft.view)
        if host.writer.on_proposal and proposal.entry.kind != "emit":
            host.writer.on_proposal()
        rows = [write.row for write in proposal.writes if write.verb != "post"]
        if rows:
            self._require_dbs(rows, draft)
        # A conflict comes before a busy row, so that a writer which has lost already joins the row's queue at once.
        records = records_for(proposal.writes, draft.view, now)
        if rows:
            self._require_free(rows, draft)
        bookkeeping = self._bookkeeping or partial(_mark_active, host.cause, proposal.entry)
        parts = appends(_records(host.cause, proposal, records, draft.view(host.url), bookkeeping), now)
        for stream in {row.stream for row in rows}.union(proposal.guards) - {host.url}:
            part = parts.setdefault(stream, Append())
            part.expected = draft.view(stream).offset
            if stream not in proposal.guards:
                part.unchanged = Unchanged(host.cached(stream).offset, rows_to_check(rows, stream))
        for write in proposal.writes:
            if write.must_exist:
                parts[write.row.stream].must_exist = True
        return parts

    def _require_dbs(self, rows: list[RowId], draft: Draft) -> None:
        """Refuse writes to a db that was deleted. They would bring it back, or land in a new db of the same id."""
        origins = self._host.origins
        for stream, first in {row.stream: row for row in reversed(rows)}.items():
            if not stream.startswith(DB):
                continue
            view = draft.view(stream)
            if first.type == DbCreated.TYPE:
                origins[stream] = view.origin
            elif not view.exists or view.origin != origins.get(stream, view.origin):
                raise DbNotFound(
                    f"Db {stream.removeprefix(DB)!r} was deleted while a wake of {self._host.url} had it open, "
                    "so the wake's writes were not stored. `ctx.mkdb` creates it anew."
                )

    def _require_free(self, rows: list[RowId], draft: Draft) -> None:
        host = self._host
        if host.turn is None and (other := host.services.row_queues.exclusive_turn(rows)):
            raise _RowBusy(other)
        shared = (row for row in rows if row.stream != host.url)
        if not (host.turn and host.turn.reserved) and host.services.reservations.is_reserved(shared, draft):
            raise _RowBusy(None)

    def finish(self, result: CommitResult) -> None:
        assert not self._is_finished, "a commit has one result"
        host = self._host
        # The wake does not wait for a commit that is not urgent, so its later commits are built on that one.
        host.writer.check(result, is_built_on=not self._urgent)
        if isinstance(result, _RowBusy):
            if result.turn:
                result.turn.after(self.submit)
            else:
                asyncio.get_running_loop().call_later(RESERVATION_POLL, self.submit)
            return
        self._is_finished = True
        if isinstance(result, Committed):
            if host.turn and self._proposal.writes:
                host.turn.end()
                host.turn = None
            (offset,) = [event.offset for event in result.events[host.url] if event.type == Entry.TYPE]
            resolve(self._future, StoredEntry(offset, self._proposal.entry))
        elif isinstance(result, Refusal):
            resolve(self._future, self._error_for(result))
        else:
            resolve(self._future, result)

    def _error_for(self, refusal: Refusal) -> Exception:
        if refusal.reason != "missing":
            return Interrupted()
        if self._proposal.entry.scope == HANDLER and refusal.stream not in self._host.missing:
            return Conflict(RowId(refusal.stream, EntityCreated.TYPE, ONLY))
        return self._host.services.env.catalog.not_found(refusal.stream)


def _records(cause: Cause, proposal: Proposal, records: Records, view: View, bookkeeping: Bookkeeping) -> Records:
    """A commit's events: the journal entry, the handler's `records`, and then the engine's own."""
    url = cause.entity
    own = records.pop(url, [])
    if proposal.entry.is_handlers_commit and view.get(FirstWakeDone.TYPE, ONLY) is None:
        own.append(FirstWakeDone().record())
    runtime_rows = [record for record in own if record.type.startswith(RESERVED)]
    if runtime_rows:
        view = view.apply([record for record in runtime_rows if record.type != Outcome.TYPE])
    records = {url: [proposal.entry.record(cause.wake, "note"), *own], **records}
    for reply in (record for record in runtime_rows if record.type == Outcome.TYPE):
        # `ctx.reply` buffers only an outcome. The events that end its run depend on the newest view.
        ending = runs.reply(view, url, reply.key, Outcome.load(reply.data or ""))
        records[url].remove(reply)
        _extend(records, ending)
        view = view.apply(ending[url])
    _extend(records, bookkeeping(view))
    if records[url][-1].type == ActiveWake.TYPE and not view.size(ActiveWake.TYPE):
        # A new `ActiveWake` row goes first, because recovery reads the journal from that row's offset.
        records[url].insert(0, records[url].pop())
    return records


def _extend(records: Records, more: Records) -> None:
    for stream, added in more.items():
        records.setdefault(stream, []).extend(added)


def _mark_active(cause: Cause, entry: Entry, view: View) -> Records:
    """The bookkeeping of a commit in the middle of a wake: a row which says that the wake is under way."""
    if entry.kind == "emit" and view.size(ActiveWake.TYPE):
        return {}  # An emit is not progress: a wake that emits and then kills the process stays in quarantine.
    # This also clears what the wake last waited for, so that after a crash from here on it resumes at once.
    record = ActiveWake(cause.wake).put(view)
    return {} if view.get(record.type, record.key) == record.data else {cause.entity: [record]}

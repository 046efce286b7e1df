"""Follows one write forward through the log.

All commits after the write are taken in the order of their txids, which is a causal order. Three things can be reached:
versions of rows (`marks.py`), the runtime's own rows that lead to a later wake, such as inbox items and timers, and
wakes. A wake is reached at the first commit that follows its taking a reached inbox item, or its reading a marked
version. All that it commits from then on is reached too, and nothing that it committed before.

Say that the traced write is at offset 7 of `db:facts`, and that offset 9 replaces it:

1. A wake of `/analyst/a` commits. Its journal says that it had `db:facts` at offset 8, a view that holds a marked
   version, so it is replayed (`reads.py`). It read that row. The wake is reached, and so is the message that it sent.
2. A wake of `/editor/e` commits, and its id is the key of that message. It is reached with no replay. The row that it
   writes to its own state is marked, so the editor's next wake is replayed, to see whether it read that row.
3. A wake that had `db:facts` at offset 6 or 9 saw no marked version. It is not replayed.

An influence is only possible if any link on its way is. A wake that is possible is still checked at each commit,
and becomes certain if a certain influence reaches it.
"""

from bisect import bisect_right
from collections.abc import AsyncGenerator, AsyncIterator, Iterator, Mapping, Sequence
from contextlib import aclosing
from dataclasses import dataclass
from typing import Any, NamedTuple

from entityrt.entities.model.decoding import decode
from entityrt.entities.model.journal import Entry
from entityrt.entities.model.loading import events_backwards
from entityrt.entities.model.records import (
    ActiveWake,
    CancelRequest,
    EntityCreated,
    InboxItem,
    Outcome,
    Subscription,
    Timer,
    concerns,
)
from entityrt.entities.model.urls import is_url, parent_of
from entityrt.errors import HistoryGone
from entityrt.history.affected.marks import CollectionRead, Influence, KeyRead, MarkedVersion, Marks, RowRead
from entityrt.history.affected.reads import ReadFinder, StreamOffset, WakeReads, views_of
from entityrt.history.affected.reports import Affected, AffectedWake, SentItem, TracedWrite, Via
from entityrt.history.causes import WakeNumbers, summary_of
from entityrt.history.events import merge_streams
from entityrt.history.lookup import first_offset, is_pruned
from entityrt.history.reader import LogReader
from entityrt.history.results import StreamEvent
from entityrt.history.schemas import Schemas
from entityrt.history.wakes import Trace, steps_of, traces
from entityrt.log.events import Cause, Event
from entityrt.log.store import Store, StreamInfo, all_streams
from entityrt.state.schemas import DB, RESERVED
from entityrt.state.transactions import RowId

_ROW_OPS = ("insert", "update", "delete")
_NAMES_LISTED = 5
_PAYLOAD_WIDTH = 40
_CACHED_STREAMS = 2048
"""Entities take turns in the log, and one whose views have left the cache is loaded again for its next wake."""


class _Path(NamedTuple):
    """One way in which the write reaches a wake."""

    influence: Influence
    via: Via
    reason: str


@dataclass(slots=True)
class _RecordedWake:
    """The wake that an entity has under way at the current point of the log."""

    trace: Trace
    views: dict[int, list[StreamOffset]]
    inherited: list[str]
    """The ids of the other wakes whose entries its journal holds."""
    reads: WakeReads | None = None
    """None until a view with a marked version makes a replay necessary."""


class ForwardTrace:
    """One answer to `History.affected`."""

    def __init__(self, store: Store, schemas: Schemas, settings: Mapping[str, Any]) -> None:
        self._store = store
        self._schemas = schemas
        self._reader = LogReader(store, _CACHED_STREAMS)
        self._finder = ReadFinder(self._reader, schemas, settings)
        self._numbers = WakeNumbers(store)
        self._streams: dict[str, StreamInfo] = {}
        self._kept_from: dict[str, int] = {}
        """For each stream that may have been pruned past the write, the txid of its first event."""
        self._traces: dict[str, AsyncGenerator[Trace, None]] = {}
        self._recorded: dict[str, _RecordedWake] = {}
        self._wakes: list[AffectedWake] = []
        self._positions: dict[Cause, int] = {}
        self._marks = Marks()
        self._marked_writes: dict[str, list[MarkedVersion]] = {}
        """By stream, in the order of their offsets."""
        self._items: dict[Cause, _Path] = {}
        """The inbox items that were reached, by their entity and key."""
        self._standing: dict[RowId, Influence] = {}
        """The timers, subscriptions and cancel requests that were reached."""
        self._lost: dict[str, Influence] = {}
        """The streams that were reached in a part of their history that is gone."""

    async def run(self, stream: str, write: Event, before: str | None) -> Affected:
        """`before` is the row's text before the write. A write that was pruned has the txid 0."""
        await self._mark(stream, write, Influence(None), before)
        try:
            async for commit in self._commits_from(write.txid):
                if commit[0].event.txid > write.txid:
                    await self._follow(commit)
                else:
                    await self._follow_own_commit(stream, write, commit)
        finally:
            for each in self._traces.values():
                await each.aclose()
        return Affected(await self._written(stream, write), self._wakes, list(self._notes(write)))

    # Reading the log

    async def _commits_from(self, txid: int) -> AsyncIterator[list[StreamEvent]]:
        store, last = self._store, await self._store.archive.last_txid()
        self._streams = {info.name: info for prefix in ("/", DB) async for info in all_streams(store, prefix)}
        cursors: dict[str, int] = {}
        for name, info in self._streams.items():
            before = await store.offset_at(name, max(txid - 1, 0))
            cursors[name] = max(before, first_offset(info))
            if is_pruned(info) and before <= info.base and (kept := await store.read(name, info.base, limit=1)):
                self._kept_from[name] = kept[0].txid
        heads = {name: info.head for name, info in self._streams.items() if info.head > cursors[name]}
        commit: list[StreamEvent] = []
        async with aclosing(merge_streams(store, cursors, heads)) as events:
            async for item in events:
                if item.event.txid > last:  # It landed while the streams were being listed, so it may be incomplete.
                    break
                if commit and item.event.txid != commit[0].event.txid:
                    yield commit
                    commit = []
                commit.append(item)
        if commit:
            yield commit

    async def _recorded_wake(self, url: str, entry: Event) -> _RecordedWake:
        """The record of the wake that a journal entry belongs to. Entries are asked for in order."""
        if url not in self._traces:
            info = self._streams[url]
            self._traces[url] = traces(self._store, url, await _before_wake(self._store, info, entry), info.head)
        while url not in self._recorded or self._recorded[url].trace.commits[-1].event.offset < entry.offset:
            trace = await anext(self._traces[url], None)
            if trace is None:
                raise HistoryGone(f"{url} was pruned or deleted while the write was being traced. Ask again.")
            inherited = dict.fromkeys(event.key for _, event in trace.commits if event.key != trace.id)
            self._recorded[url] = _RecordedWake(trace, views_of(trace), [*inherited])
        return self._recorded[url]

    # Following one commit

    async def _follow_own_commit(self, stream: str, write: Event, commit: Sequence[StreamEvent]) -> None:
        """The writer may have changed the row again in the same commit, in which case readers saw only that."""
        for name, event in ((item.stream, item.event) for item in commit):
            if (name, event.type, event.key) == (stream, write.type, write.key) and event.offset > write.offset:
                await self._mark(stream, event, Influence(None) if event.op == "update" else None)

    async def _follow(self, commit: Sequence[StreamEvent]) -> None:
        cause = next((item.event.cause for item in commit if item.event.cause), None)
        influence = await self._follow_wake(cause, commit) if cause else await self._follow_cancel(commit)
        wake = self._wakes[self._positions[cause]] if cause and influence else None
        for stream, event in ((item.stream, item.event) for item in commit):
            if _is_users_row(event):
                await self._mark(stream, event, influence)
                if wake:
                    wake.writes.append(await self._written(stream, event))
            elif event.data is not None and event.type != Entry.TYPE:
                await self._follow_runtime_row(stream, event, influence)
                if wake and (sent := _sent_item(stream, event)):
                    wake.sent.append(sent)

    async def _follow_wake(self, cause: Cause, commit: Sequence[StreamEvent]) -> Influence | None:
        """Find out whether the write has reached a wake by the time of one of its commits."""
        url, first = cause.entity, commit[0].event
        own = [item.event for item in commit if item.stream == url]
        taken = (Cause(url, event.key) for event in own if (event.type, event.op) == (InboxItem.TYPE, "delete"))
        for item in (cause, *taken):
            self._reach(cause, first, self._items.get(item))
        event = next((event for event in own if event.type == Entry.TYPE), None)
        if not own and any(_is_users_row(item.event) or item.event.op == "insert" for item in commit):
            self._reach(cause, first, _Path(Influence(None, True), "unknown", "its record was pruned or deleted"))
        elif event:
            recorded = await self._recorded_wake(url, event)
            # A wake that goes on in the place of a failed one begins with that wake's journal.
            for failed in (Cause(url, id) for id in recorded.inherited if Cause(url, id) in self._positions):
                self._reach(cause, first, _Path(self._influence_of(failed), "retry", "went on from a failed wake"))
            if not self._is_certain(cause):
                async for path in self._paths_by_rows(cause, recorded, commit):
                    self._reach(cause, first, path)
            if cause in self._positions:
                await self._describe(self._wakes[self._positions[cause]], recorded.trace)
        if cause not in self._positions:
            return None
        influence = self._influence_of(cause)
        self._follow_lost_writes(url, own, commit, influence)
        return influence

    async def _follow_cancel(self, commit: Sequence[StreamEvent]) -> Influence | None:
        """The runtime carries out a cancel request between wakes. If the request was reached, so is that commit."""
        deleted = {item.event.type: item for item in commit if item.event.op == "delete"}
        request = deleted.get(CancelRequest.TYPE)
        influence = request and self._standing.pop(RowId(request.stream, CancelRequest.TYPE, request.event.key), None)
        if request and influence and ActiveWake.TYPE in deleted and (item := deleted.get(InboxItem.TYPE)):
            cause = Cause(item.stream, item.event.key)
            self._reach(cause, item.event, _Path(influence, "cancel", "its run was cancelled"))
            wake = self._wakes[self._positions[cause]]
            wake.status, wake.number = "cancelled", await self._numbers.number(cause, item.event.txid)
        return influence or None

    def _is_certain(self, cause: Cause) -> bool:
        return cause in self._positions and not self._wakes[self._positions[cause]].possible

    def _influence_of(self, cause: Cause) -> Influence:
        return Influence(self._positions[cause], not self._is_certain(cause))

    def _reach(self, cause: Cause, event: Event, path: _Path | None) -> None:
        """Add a wake, or make a possible one certain."""
        if path is None:
            return
        (parent, possible), via, reason = path
        if cause not in self._positions:
            self._positions[cause] = len(self._wakes)
            self._wakes.append(AffectedWake(*cause, via, reason, possible, parent, event.timestamp, event.txid))
        elif not possible and (wake := self._wakes[self._positions[cause]]).possible:
            wake.via, wake.reason, wake.possible, wake.parent = via, reason, False, parent

    # Rows

    async def _mark(self, stream: str, event: Event, influence: Influence | None, before: str | None = None) -> None:
        """Take in a write to a row. Without an influence, it only ends the version before it."""
        row = RowId(stream, event.type, event.key)
        replaced = self._marks.end(row, event.offset)
        if influence:
            if replaced:
                before = replaced.unmarked
            elif before is None and event.op != "insert" and influence.wake is not None:
                before = (await self._reader.view(stream, event.offset - 1)).get(event.type, event.key)
            self._marks.add(version := MarkedVersion(row, event, influence, before))
            self._marked_writes.setdefault(stream, []).append(version)

    async def _paths_by_rows(
        self, cause: Cause, recorded: _RecordedWake, commit: Sequence[StreamEvent]
    ) -> AsyncIterator[_Path]:
        """The marked versions that a wake read, or may have read, on its way to one commit."""
        txid, trace = commit[0].event.txid, recorded.trace
        views = recorded.views.get(txid, [])
        visible = [version for view in views if (version := next(self._marks.in_view(*view), None))]
        updated = list(self._updated_versions(cause.entity, commit))
        for stream, offset in views if self._lost else ():
            if stream in self._lost and not ((info := self._streams.get(stream)) and info.base == info.origin < offset):
                yield _Path(self._lost[stream], "unknown", f"it had {stream}, whose history was pruned or deleted")
        if not trace.is_whole:
            yield _Path(Influence(None, True), "unknown", "its beginning was pruned")
        elif recorded.reads is None and (visible or updated):
            recorded.reads = await self._finder.find(trace, recorded.views)
        if recorded.reads is None:
            return
        doubt = recorded.reads.doubts.get(txid)
        reads: list[RowRead] = [*recorded.reads.rows.get(txid, ())]
        if not doubt:  # After a race, an update is made to a newer version than the wake's view holds.
            reads += (
                KeyRead(it.row, it.event.offset, recorded.reads.assigned.get(it.row, frozenset())) for it in updated
            )
        for read in reads:
            if version := self._marks.seen_by(read):
                is_page = isinstance(read, CollectionRead) and read.is_page
                yield await self._path_by(version, read.describe("{}"), is_page)
        for version in (*updated, *visible)[:1] if doubt else ():
            yield await self._path_by(version, "may have read {}", True, f": {doubt}")

    def _updated_versions(self, url: str, commit: Sequence[StreamEvent]) -> Iterator[MarkedVersion]:
        """The marked versions that a commit's `update` calls were made to."""
        entry = next(entry for item in commit if item.stream == url and (entry := decode(item.event, Entry)))
        first_verbs = {RowId(each.stream or url, each.type, each.key): each.verb for each in reversed(entry.effects)}
        versions = (self._marks.current(row) for row, verb in first_verbs.items() if verb == "update")
        return filter(None, versions)

    async def _path_by(self, version: MarkedVersion, phrase: str, is_doubtful: bool, remark: str = "") -> _Path:
        stream, type, key = version.row
        influence = version.influence._replace(possible=is_doubtful or version.influence.possible)
        if type == EntityCreated.TYPE:
            return _Path(influence, "spawn", phrase.format("the args of its spawn") + remark)
        return _Path(influence, "row", phrase.format(await self._row_name(stream, type, key)) + remark)

    async def _row_name(self, stream: str, type: str, key: str) -> str:
        return f"{await self._schemas.collection(stream, type)} {key!r} in {stream}"

    # The runtime's rows

    async def _follow_runtime_row(self, stream: str, event: Event, influence: Influence | None) -> None:
        match decode(event, InboxItem, EntityCreated):
            case InboxItem() as item:
                if path := await self._path_of_item(stream, event, item, influence):
                    self._items[Cause(stream, event.key)] = path
            case EntityCreated(args=args) if args and influence:
                await self._mark(stream, event, influence)
            case None if event.type in (Timer.TYPE, Subscription.TYPE, CancelRequest.TYPE):
                if influence:
                    self._standing[RowId(stream, event.type, event.key)] = influence
                elif event.cause:  # Otherwise the runtime has only moved its due time or its cursor.
                    self._standing.pop(RowId(stream, event.type, event.key), None)

    async def _path_of_item(self, url: str, event: Event, item: InboxItem, influence: Influence | None) -> _Path | None:
        """How the write has reached a new inbox item, if it has."""
        key, is_spawn = event.key, event.offset == self._streams[url].origin + 2  # It follows `EntityCreated`.
        is_spawn &= item.sender == parent_of(url)
        if influence:
            via: Via = "response" if item.outcome else "spawn" if is_spawn or item.kind == "spawned" else "message"
            return _Path(influence, via, summary_of(item, _PAYLOAD_WIDTH))
        paths = [self._items.get(Cause(url, item.retries))] if item.retries else []
        if item.interest and item.span and (writes := self._marked_writes.get(item.sender or "")):
            start, end = (bisect_right(writes, at, key=lambda each: each.event.offset) for at in item.span)
            changes = [each for each in writes[start:end] if concerns(item.interest, each.event, url)]
            if change := min(changes, key=lambda each: each.influence.possible, default=None):
                reason = f"was woken by the change to {await self._row_name(*change.row)}"
                paths.append(_Path(change.influence, "subscription", reason))
        if item.kind in ("changed", "timed_out"):
            if subscriber := self._standing.get(RowId(url, Subscription.TYPE, item.sender or "")):
                paths.append(_Path(subscriber, "subscription", summary_of(item, _PAYLOAD_WIDTH)))
        elif setter := self._standing.get(RowId(url, Timer.TYPE, item.schedule or key)):
            paths.append(_Path(setter, "timer", summary_of(item, _PAYLOAD_WIDTH)))
        return min(filter(None, paths), key=lambda path: path.influence.possible, default=None)

    def _follow_lost_writes(
        self, url: str, own: Sequence[Event], commit: Sequence[StreamEvent], influence: Influence
    ) -> None:
        """Note where a reached wake wrote to a stream that no longer has that part of its history."""
        doubtful, present = influence._replace(possible=True), {item.stream for item in commit}
        gone = [] if own else [url]
        for entry in filter(None, (decode(event, Entry) for event in own)):
            for effect in (effect for effect in entry.effects if effect.stream and effect.stream not in present):
                gone.append(effect.stream)
                if effect.type in (InboxItem.TYPE, Timer.TYPE):
                    self._items[Cause(effect.stream, effect.key)] = _Path(influence, "message", f"message from {url}")
        parent = parent_of(url) or ""
        if self._kept_from.get(parent, 0) > commit[0].event.txid and any(each.type == Outcome.TYPE for each in own):
            gone.append(parent)
        for stream in gone:
            self._lost.setdefault(stream, doubtful)

    # The report

    async def _describe(self, wake: AffectedWake, trace: Trace) -> None:
        if wake.status is None:
            wake.status, wake.response, wake.error = trace.status, trace.response, trace.error
            wake.number = await self._numbers.number(Cause(trace.url, trace.id), trace.first.txid)
            over = {entry.scope for entry, event in trace.commits if entry.kind == "result" and event.txid < wake.txid}
            wake.steps = [step for step in steps_of(trace) if step.path not in over and step.name[:1] != "@"]

    async def _written(self, stream: str, event: Event) -> TracedWrite:
        collection = await self._schemas.collection(stream, event.type)
        return TracedWrite(stream, collection, event.key, event.operation, event.value, event.offset)

    def _notes(self, write: Event) -> Iterator[str]:
        if not write.txid:
            yield "The write itself was pruned, so the row is traced from where the kept history begins."
        if types := sorted(self._finder.missing_types):
            yield (
                f"The code of {_listed(types)} was not given, so each such wake that had a view of an affected row "
                "is possible. With the application (--app), replay finds which rows they read."
            )
        if pruned := [name for name, txid in self._kept_from.items() if txid > write.txid and is_url(name)]:
            yield f"The kept history of {_listed(pruned)} begins after the write. Any wakes pruned since are missing."
        if lost := [name for name in self._lost if name not in self._kept_from]:
            yield f"The write reached {_listed(lost)}, whose history was deleted since."


async def _before_wake(store: Store, info: StreamInfo, entry: Event) -> int:
    """The offset just before the first kept journal entry of the wake that `entry` belongs to."""

    def is_first(event: Event) -> bool:
        return (decoded := decode(event, Entry)) is not None and decoded.began is not None

    if is_first(entry):
        return entry.offset - 1
    async with aclosing(events_backwards(store, info.name, entry.offset, [Entry.TYPE], after=info.base)) as earlier:
        return await anext((event.offset - 1 async for event in earlier if is_first(event)), first_offset(info))


def _is_users_row(event: Event) -> bool:
    return event.op in _ROW_OPS and not event.type.startswith(RESERVED)


def _sent_item(stream: str, event: Event) -> SentItem | None:
    """What one of the runtime's rows that a wake wrote amounts to, or None if it is only bookkeeping."""
    match decode(event, InboxItem, Timer, EntityCreated, Subscription, Outcome, CancelRequest):
        case InboxItem(kind="message") as item:
            return SentItem("message", stream, item.type, item.payload)
        case Timer(item):
            return SentItem("timer", stream, item.type, item.payload)
        case EntityCreated(args=args):
            return SentItem("spawn", stream, None, args)
        case Subscription():
            return SentItem("subscription", event.key)
        case Outcome(joined=str()) as outcome:
            return SentItem("reply", event.key, None, outcome.response)
        case CancelRequest():
            return SentItem("cancel", stream)
    return None


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMES_LISTED:,} more" if len(names) > _NAMES_LISTED else ""
    return ", ".join(names[:_NAMES_LISTED]) + more

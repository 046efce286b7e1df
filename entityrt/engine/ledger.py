"""The engine's side of group commit: the views that a batch is planned on, and what follows a write."""

from collections.abc import Callable, Collection, Mapping, Sequence
from time import perf_counter
from typing import Protocol

from entityrt.engine.meter import Latency
from entityrt.engine.mirrors import Mirrors
from entityrt.entities.model.records import Answer, CancelRequest, ControlState, InboxItem, Subscription, Timer
from entityrt.entities.model.urls import is_url, type_of
from entityrt.errors import StoreError
from entityrt.log.commits import Append, Commit, Committed, Refusal, at_once
from entityrt.log.events import Event, Record, Records
from entityrt.log.store import Streams
from entityrt.state.views import View

_SCHEDULING = frozenset(kind.TYPE for kind in (InboxItem, CancelRequest, Answer, ControlState, Timer, Subscription))


def appends(records: Mapping[str, list[Record]], now: float) -> dict[str, Append]:
    """A commit's parts, with all that the store must know to schedule the work that they make."""
    return {stream: _append(stream, part, now) for stream, part in records.items()}


def _append(stream: str, records: list[Record], now: float) -> Append:
    append = Append(records)
    if not is_url(stream):
        return append
    append.kind = type_of(stream)
    for record in records:
        if record.type not in _SCHEDULING:
            continue
        if record.type == Subscription.TYPE:
            append.watch = {**(append.watch or {}), record.key: record.op != "delete"}
        elif (due := _due(record, now)) is not None and (append.due is None or due < append.due):
            append.due = due
    return append


def _due(record: Record, now: float) -> float | None:
    if record.data is None:
        return at_once(now) if record.type == ControlState.TYPE else None
    return Timer.load(record.data).due if record.type == Timer.TYPE else at_once(now)


class Draft:
    """The durable views with a batch's commits so far on top."""

    def __init__(self, mirrors: Mirrors) -> None:
        self._mirrors = mirrors
        self._views: dict[str, View] = {}
        self._staged: Records = {}

    def view(self, stream: str) -> View:
        view = self._views.get(stream) or self._mirrors.view(stream)
        if staged := self._staged.pop(stream, None):
            view = self._views[stream] = view.apply(staged)
        return view

    def stage(self, commit: Commit) -> None:
        for stream, append in commit.appends.items():
            self._staged.setdefault(stream, []).extend(append.records)


class Claimant(Protocol):
    """Takes on the work that commits create."""

    @property
    def node(self) -> int | None: ...

    def bid(self, commits: Sequence[Commit]) -> None:
        """Mark the streams that this node wants the lease of."""

    def committed(self, commit: Commit, verdict: Committed) -> None: ...

    def doubt(self) -> None:
        """A write failed, and may have landed all the same."""


class Ledger:
    def __init__(
        self,
        store: Streams,
        mirrors: Mirrors,
        claimant: Claimant,
        latency: Latency,
        announce: Callable[[Mapping[str, Sequence[Event]]], None],
    ) -> None:
        self._store = store
        self._mirrors = mirrors
        self._claimant = claimant
        self._latency = latency
        self._announce = announce

    def draft(self) -> Draft:
        return Draft(self._mirrors)

    async def refresh(self, streams: Collection[str]) -> None:
        await self._mirrors.latest(streams)

    async def write(self, commits: Sequence[Commit]) -> Sequence[Committed | Refusal]:
        self._claimant.bid(commits)
        written: dict[str, list[Event]] = {}
        last: Records = {}
        try:
            started = perf_counter()
            verdicts = await self._store.commit(commits, self._claimant.node)
            self._latency.observe(perf_counter() - started)
            accepted = [(c, v) for c, v in zip(commits, verdicts, strict=True) if isinstance(v, Committed)]
            for commit, verdict in accepted:
                for stream, events in verdict.events.items():
                    written.setdefault(stream, []).extend(events)
                    last[stream] = commit.appends[stream].records
            # Pinned until their holders exist, these get their first events now and need not read them back.
            _pins = [self._mirrors.pin(lease.stream) for _, verdict in accepted for lease in verdict.leases]
            await self._mirrors.publish(written, last)
        except StoreError:
            self._claimant.doubt()
            raise
        self._announce(written)
        for commit, verdict in accepted:
            self._claimant.committed(commit, verdict)
        return verdicts

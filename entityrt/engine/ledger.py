"""The engine's side of group commit: the views that a batch is planned on, and what follows a write."""

from collections.abc import Callable, Collection, Mapping, Sequence
from time import perf_counter
from typing import Protocol

from entityrt.engine.meter import Latency
from entityrt.engine.mirrors import Mirrors
from entityrt.errors import StoreError
from entityrt.log.commits import Commit, Committed, Refusal
from entityrt.log.events import Event, Records
from entityrt.log.store import Streams
from entityrt.state.views import View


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

"""Keeps an entity's commits while the store fails, so that finished work is not done again.

A commit that ends in `StoreError` may or may not have been stored. Say that the store goes away while a step's result
is being committed, and the wake's other step finishes a moment later:

1. The first commit is kept, and so is the second, unwritten, because an entity's commits must stay in order.
2. After a pause, an empty commit under the entity's lease probes the store. It waits for the stream's lock, so once it
   is accepted, the first commit has either landed or never will. If it is refused, another node has taken over.
3. The entity's stream is read to see which. A commit that landed gets its result from there. The rest are queued again.

To the wake, an outage is only a slow commit. Each entity retries by itself, so a commit that keeps failing, such as a
result that is too large for the disk, does not hold up other entities.
"""

import asyncio
import zlib
from collections.abc import Awaitable, Callable, Sequence
from itertools import groupby
from typing import TypeVar

from msgspec import Struct

from entityrt.engine.commit import Draft
from entityrt.engine.services import Services
from entityrt.errors import DamagedStore, RuntimeClosed, StoreError
from entityrt.limits import LONGEST_STORE_PAUSE
from entityrt.log.commits import Append, Commit, Committed, Lease, Refusal
from entityrt.log.events import Event
from entityrt.log.store import StoreClosed, pages
from entityrt.log.writer import CommitResult, PendingCommit
from entityrt.logs import warn

T = TypeVar("T")

_FIRST_PAUSE = 0.05


def may_pass(error: object) -> bool:
    """Whether an error is a failure of the store that may be temporary."""
    return isinstance(error, StoreError) and not isinstance(error, DamagedStore | StoreClosed)


def _pause(url: str, failures: int) -> float:
    """Seconds until the next try. They differ by entity, so that a small commit can miss a large one's batch."""
    return min(_FIRST_PAUSE * 2.0 ** min(failures, 16), LONGEST_STORE_PAUSE) * (1 - zlib.crc32(url.encode()) / 2**33)


async def read_through_outage(url: str, read: Callable[[], Awaitable[T]], is_wanted: Callable[[], bool]) -> T:
    """Read for an entity, again and again while the store fails and the result is still wanted."""
    failures = 0
    while True:
        try:
            return await read()
        except StoreError as error:
            if not may_pass(error) or not is_wanted():
                raise
        await asyncio.sleep(_pause(url, failures))
        failures += 1


class CommitKeeper:
    """Passes one entity's commits to the node's writer in order. `is_wanted` is False once the entity is dropped."""

    __slots__ = ("_error", "_failures", "_is_wanted", "_kept", "_later", "_lease", "_services")

    def __init__(self, services: Services, lease: Lease, is_wanted: Callable[[], bool]) -> None:
        self._services = services
        self._lease = lease
        self._is_wanted = is_wanted
        self._error: StoreError | None = None
        """The failure, for as long as commits are being kept."""
        self._failures = 0
        self._kept: list[_KeptCommit] = []
        """The commits that came back from the writer."""
        self._later: list[_KeptCommit] = []
        """The commits that were made since, and have not been to the writer."""

    def submit(self, pending: PendingCommit[Draft], *, urgent: bool = True) -> None:
        commit = _KeptCommit(self, pending)
        if self._error:
            self._later.append(commit)
            return
        try:
            self._services.writer.submit(commit, urgent=urgent)
        except RuntimeClosed as error:
            pending.finish(error)

    def _plan(self, commit: "_KeptCommit", draft: Draft) -> Commit:
        commit.planned = None
        if self._error:
            raise StoreError(*self._error.args)
        commit.after = self._services.views.view(self._lease.stream).offset
        commit.planned = commit.pending.plan(draft)
        return commit.planned

    def _finish(self, commit: "_KeptCommit", result: CommitResult) -> None:
        if not isinstance(result, StoreError) or not may_pass(result) or not self._is_wanted():
            self._failures = 0
            commit.pending.finish(result)
            return
        self._kept.append(commit)
        if not self._error:
            self._error = result
            if not self._failures:
                warn("the store failed, will keep the commit and retry", entity=self._lease.stream, error=str(result))
            try:
                self._services.start(self._retry)
            except RuntimeClosed:
                self._release([], result)

    async def _retry(self) -> None:
        stored: Sequence[Event] = []
        ending: CommitResult | None = self._error
        try:
            while may_pass(ending) and self._is_wanted():
                await asyncio.sleep(_pause(self._lease.stream, self._failures))
                self._failures += 1
                try:
                    probed = await self._probe()
                    stored, ending = ([], probed) if isinstance(probed, Refusal) else (probed, None)
                except Exception as error:
                    ending = error
        finally:
            self._release(stored, ending)

    async def _probe(self) -> list[Event] | Refusal:
        """The events that were stored since the kept commits were planned, or the refusal of a lease that is lost."""
        services, url = self._services, self._lease.stream
        # The probe queues behind the entity's other commits, so they are all in `_kept` when it returns.
        result = await services.writer.commit(
            lambda _: Commit({url: Append()}, services.env.clock.now(), lease=self._lease)
        )
        if isinstance(result, Refusal):
            return result
        if not (offsets := [commit.after for commit in self._kept if commit.planned]):
            return []
        events = [event async for page in pages(services.store, url, min(offsets)) for event in page]
        if events:
            written = {stream for commit in self._kept if commit.planned for stream in commit.planned.appends}
            await services.views.catch_up(await services.store.heads(written))
            services.request_resync()
        return events

    def _release(self, stored: Sequence[Event], ending: CommitResult | None) -> None:
        """Finish every commit with `ending`. Without one, finish those that are stored and queue the others again."""
        url, commits = self._lease.stream, self._kept + self._later
        self._kept, self._later, self._error = [], [], None
        unclaimed = [list(events) for _, events in groupby(stored, lambda event: event.txid)]
        finished: list[tuple[_KeptCommit, CommitResult]] = []
        for commit in commits:
            if ending is not None:
                finished.append((commit, ending))
            elif events := next((events for events in unclaimed if commit.wrote(url, events)), None):
                unclaimed.remove(events)
                finished.append((commit, Committed({url: events})))
            else:
                self.submit(commit.pending)
        for commit, result in finished:  # These come last, because finishing a commit can lead to a new one.
            commit.pending.finish(result)


class _KeptCommit(Struct):
    """A pending commit, with its last plan and the stored offset of the entity's stream at that time."""

    keeper: CommitKeeper
    pending: PendingCommit[Draft]
    planned: Commit | None = None
    after: int = 0

    def plan(self, draft: Draft) -> Commit:
        return self.keeper._plan(self, draft)

    def finish(self, result: CommitResult) -> None:
        self.keeper._finish(self, result)

    def wrote(self, url: str, events: Sequence[Event]) -> bool:
        """Whether the events of one stored commit are those of the last plan."""
        planned, first = self.planned, events[0]
        if planned is None or first.offset <= self.after or first.time != planned.time:
            return False
        ours = [(record.type, record.key, record.op, record.data) for record in planned.appends[url].records]
        return ours == [(event.type, event.key, event.op, event.data) for event in events]

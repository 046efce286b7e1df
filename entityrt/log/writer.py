"""Group commit: one task merges all waiting commits into one transaction, so that they share an fsync.

The queue holds plans, not finished commits. The writer calls each plan as it forms a batch, and shows it the store
with the batch's earlier commits on top. For example, three tasks each add one to the same row:

    batch 1   A plans on head 7, B on head 8, C on head 9. Another process has written offset 8 meanwhile,
              so the store refuses all three as stale.
    refresh   The writer reads offset 8, and puts A, B and C back at the front of the queue.
    batch 2   A plans on head 8, B on head 9, C on head 10. One fsync stores all three.

Invariants:

- A plan may be called several times, so it must be safe to repeat.
- Each pending commit is finished exactly once, before the next batch is planned, and never as stale.
- An error that a plan raises is the result of that commit alone. The rest of its batch goes on.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Collection, Sequence
from typing import Generic, Protocol, TypeVar

from msgspec import Struct

from entityrt.clock import Notifier, resolve
from entityrt.errors import RuntimeClosed, StoreError
from entityrt.log.commits import Commit, Committed, Refusal

MAX_BATCH = 1024
_CROWDED = 64
_GATHERING_TICKS = 4
"""Turns of the event loop that a batch waits. A wake that starts beside its message needs three to reach its commit."""
_MAX_DELAY = 0.005
"""Seconds that a commit which is not urgent waits for another, whose fsync it can share."""

CommitResult = Committed | Refusal | Exception


class Staging(Protocol):
    """The state of the store as the plans of one batch see it."""

    def stage(self, commit: Commit) -> None:
        """Show a commit to the rest of the batch."""


D = TypeVar("D", bound=Staging)
D_in = TypeVar("D_in", contravariant=True)
D_out = TypeVar("D_out", covariant=True)


class WriteTarget(Protocol[D_out]):
    """A store, together with a cache of its state from which commits are planned."""

    def draft(self) -> D_out:
        """The cached state, for one batch to build on."""

    async def write(self, commits: Sequence[Commit]) -> Sequence[Committed | Refusal]:
        """Commit to the store, and apply the accepted commits to the cache."""

    async def refresh(self, streams: Collection[str]) -> None:
        """Read into the cache what other processes wrote to these streams."""


class PendingCommit(Protocol[D_in]):
    """An entry in the writer's queue."""

    def plan(self, draft: D_in, /) -> Commit:
        """Build the commit from the newest state."""

    def finish(self, result: CommitResult, /) -> None:
        """Take the result. This is a plain call so that it can act before the next batch is planned."""


class _PlainCommit(Struct, Generic[D]):
    plan: Callable[[D], Commit]
    future: "asyncio.Future[CommitResult]"

    def finish(self, result: CommitResult) -> None:
        resolve(self.future, result)


class Writer(Generic[D]):
    """The queue of pending commits. They are written while some task is in `run`."""

    def __init__(self, target: WriteTarget[D]) -> None:
        self._target = target
        self._queue: deque[PendingCommit[D]] = deque()
        self._flush_requested = Notifier()
        self._must_flush = self._was_stale = False
        self._timer: asyncio.TimerHandle | None = None
        self._closing = False
        self.on_room: Callable[[], object] = bool
        """Called when a batch has left the queue."""

    def is_crowded(self) -> bool:
        """Whether enough commits are queued to fill a batch well, so that more would only make all of them wait."""
        return len(self._queue) >= _CROWDED

    def submit(self, pending: PendingCommit[D], *, urgent: bool = True) -> None:
        """Queue a commit behind all earlier ones. One that is not urgent may wait a moment for the next."""
        if self._closing:
            raise RuntimeClosed("The runtime has stopped, so nothing more can be written.")
        self._queue.append(pending)
        if self._must_flush:
            return
        if urgent:
            self._request_flush()
        elif self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_MAX_DELAY, self._request_flush)

    def post(self, plan: Callable[[D], Commit]) -> "asyncio.Future[CommitResult]":
        """Queue a plan, and return a future of its result."""
        pending = _PlainCommit(plan, asyncio.get_running_loop().create_future())
        self.submit(pending)
        return pending.future

    async def commit(self, plan: Callable[[D], Commit]) -> Committed | Refusal:
        """Queue a plan and wait for its result. Cancelling the wait does not withdraw the commit."""
        result = await self.post(plan)
        if isinstance(result, Exception):
            raise result
        return result

    def close(self) -> None:
        """Refuse new commits, and make `run` return once the queue is empty."""
        self._closing = True
        self._request_flush()

    async def run(self) -> None:
        while self._queue or not self._closing:
            if not self._must_flush:
                await self._flush_requested.wait()
                continue
            # Tasks that are ready to run may be about to commit: let them share this fsync.
            for _ in range(_GATHERING_TICKS):
                await asyncio.sleep(0)
            batch = [self._queue.popleft() for _ in range(min(len(self._queue), MAX_BATCH))]
            self._must_flush = bool(self._queue)
            self.on_room()
            await self._write(batch)

    def _request_flush(self) -> None:
        self._must_flush = True
        self._flush_requested.notify()
        if self._timer:
            self._timer.cancel()
            self._timer = None

    async def _write(self, batch: list[PendingCommit[D]]) -> None:
        # A store may have given this node priority after a stale batch. The next write ends that, even if it is empty.
        planned, was_stale, self._was_stale = self._plan(batch), self._was_stale, False
        commits = [commit for commit in planned if isinstance(commit, Commit)]
        try:
            stored = await self._target.write(commits) if commits or was_stale else []
        except Exception as error:
            for pending in batch:
                pending.finish(error)
            return

        assert len(stored) == len(commits), "the store answers every commit"
        answers = iter(stored)
        again: list[PendingCommit[D]] = []
        stale: set[str] = set()
        for pending, commit in zip(batch, planned, strict=True):
            result = next(answers) if isinstance(commit, Commit) else commit
            if isinstance(result, Refusal) and isinstance(commit, Commit) and result.reason == "stale":
                # A refusal names one stream. If only that were refreshed, a commit to two busy ones could always lose.
                stale.update([result.stream], (name for name, part in commit.appends.items() if part.expected))
                again.append(pending)
            elif stale and isinstance(result, Exception) and not isinstance(result, StoreError):
                again.append(pending)  # Its plan may have raised only because it saw stale state.
            else:
                pending.finish(result)
        if again:
            await self._requeue(again, stale)

    def _plan(self, batch: list[PendingCommit[D]]) -> list[Commit | Exception]:
        draft = self._target.draft()
        planned: list[Commit | Exception] = []
        for pending in batch:
            if planned and isinstance(planned[-1], Commit):
                draft.stage(planned[-1])
            try:
                planned.append(pending.plan(draft))
            except Exception as error:
                planned.append(error)
        return planned

    async def _requeue(self, again: list[PendingCommit[D]], stale: set[str]) -> None:
        try:
            await self._target.refresh(stale)
        except Exception as error:
            for pending in again:
                pending.finish(error)
        else:
            self._was_stale = True
            self._queue.extendleft(reversed(again))
            self._request_flush()

"""Group commit: one task merges all waiting commits into one trip to the store."""

import asyncio
from collections import deque
from collections.abc import Callable, Collection, Sequence
from typing import Generic, Protocol, TypeVar

from msgspec import Struct

from entityrt.clock import Notifier, resolve
from entityrt.errors import RuntimeClosed
from entityrt.log.commits import Commit, Committed, Refusal

MAX_BATCH = 1024
_GATHERING_TICKS = 2
_PATIENCE = 0.005
"""Seconds that a commit which is not urgent waits for one whose fsync it can share."""


class Draft(Protocol):
    """A picture of the store, from which one batch's commits are planned."""

    def stage(self, commit: Commit) -> None:
        """Let the rest of the batch see a commit."""


D = TypeVar("D", bound=Draft)
D_in = TypeVar("D_in", contravariant=True)
D_out = TypeVar("D_out", covariant=True)

Verdict = Committed | Refusal | Exception


class Ledger(Protocol[D_out]):
    """What the writer writes to: a store, and a picture of it from which commits are planned."""

    def draft(self) -> D_out:
        """The picture as it stands, for one batch to build on."""

    async def write(self, commits: Sequence[Commit]) -> Sequence[Committed | Refusal]:
        """Commit to the store, and bring what it accepted into the picture."""

    async def refresh(self, streams: Collection[str]) -> None:
        """Catch up with what others wrote to these streams."""


class Job(Protocol[D_in]):
    """A commit on its way through the writer."""

    def plan(self, draft: D_in, /) -> Commit: ...

    def settle(self, verdict: Verdict, /) -> None:
        """Called once, in commit order, before the next batch is planned."""


class _Awaited(Struct, Generic[D]):
    plan: Callable[[D], Commit]
    verdict: "asyncio.Future[Verdict]"

    def settle(self, verdict: Verdict) -> None:
        resolve(self.verdict, verdict)


class Writer(Generic[D]):
    """Commits are planned only when their batch is formed, so each sees all that precede it.

    A plan that turns out stale is made again, ahead of newer ones, so a plan must be repeatable.
    Whatever it raises becomes its verdict and leaves its batch-mates alone.
    """

    def __init__(self, ledger: Ledger[D]) -> None:
        self._ledger = ledger
        self._queue: deque[Job[D]] = deque()
        self._wanted = Notifier()
        self._is_due = False
        self._timer: asyncio.TimerHandle | None = None
        self._closing = False

    def submit(self, job: Job[D], *, urgent: bool = True) -> None:
        if self._closing:
            raise RuntimeClosed("The runtime has stopped, so nothing more can be written.")
        self._queue.append(job)
        if self._is_due:
            return
        if urgent:
            self._hurry()
        elif self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_PATIENCE, self._hurry)

    def _hurry(self) -> None:
        self._is_due = True
        self._wanted.notify()
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def post(self, plan: Callable[[D], Commit]) -> "asyncio.Future[Verdict]":
        job = _Awaited(plan, asyncio.get_running_loop().create_future())
        self.submit(job)
        return job.verdict

    async def commit(self, plan: Callable[[D], Commit]) -> Committed | Refusal:
        """Cancelling the wait does not withdraw the commit."""
        verdict = await self.post(plan)
        if isinstance(verdict, Exception):
            raise verdict
        return verdict

    def close(self) -> None:
        """Make `run` return once the queue is empty."""
        self._closing = True
        self._hurry()

    async def run(self) -> None:
        while self._queue or not self._closing:
            if not self._is_due:
                await self._wanted.wait()
                continue
            # Tasks that are ready to run may be about to commit: let them share this fsync.
            for _ in range(_GATHERING_TICKS):
                await asyncio.sleep(0)
            batch = [self._queue.popleft() for _ in range(min(len(self._queue), MAX_BATCH))]
            self._is_due = bool(self._queue)
            await self._write(batch)

    async def _write(self, batch: list[Job[D]]) -> None:
        planned = self._plan(batch)
        commits = [commit for commit in planned if isinstance(commit, Commit)]
        try:
            stored = await self._ledger.write(commits) if commits else []
        except Exception as error:
            for job in batch:
                job.settle(error)
            return

        answers = iter(stored)
        again: list[Job[D]] = []
        stale: set[str] = set()
        for job, commit in zip(batch, planned, strict=True):
            verdict = next(answers) if isinstance(commit, Commit) else commit
            if isinstance(verdict, Refusal) and isinstance(commit, Commit) and verdict.reason == "stale":
                # A refusal names one stream. Catching up on only that, a commit to two busy ones could lose for ever.
                stale.update([verdict.stream], (name for name, part in commit.appends.items() if part.expected))
                again.append(job)
            elif stale and isinstance(verdict, Exception):
                again.append(job)  # It was judged against a picture that was out of date.
            else:
                job.settle(verdict)
        if again:
            await self._requeue(again, stale)

    def _plan(self, batch: list[Job[D]]) -> list[Commit | Exception]:
        draft = self._ledger.draft()
        planned: list[Commit | Exception] = []
        for job in batch:
            try:
                commit = job.plan(draft)
            except Exception as error:
                planned.append(error)
            else:
                draft.stage(commit)
                planned.append(commit)
        return planned

    async def _requeue(self, again: list[Job[D]], stale: set[str]) -> None:
        try:
            await self._ledger.refresh(stale)
        except Exception as error:
            for job in again:
                job.settle(error)
        else:
            self._queue.extendleft(reversed(again))
            self._hurry()

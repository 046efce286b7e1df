"""The order of a scope's calls: each starts with a commit, and results come back one at a time.

Steps, atomics, commits and waits are all calls. Because one task per scope commits their starts and
delivers their results, there is a single order to record, and to follow when the scope runs again.
A call that is alone in its scope does both for itself.
"""

import asyncio
import heapq
from collections import Counter, deque
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TYPE_CHECKING

import anyio
from anyio.lowlevel import checkpoint_if_cancelled

from entityrt.clock import Notifier
from entityrt.entities.model.journal import COMMIT, StoredEntry
from entityrt.entities.wake.calls import Call, let_tasks_run
from entityrt.entities.wake.following import Follower
from entityrt.entities.wake.host import Proposal
from entityrt.entities.wake.openings import Opening, Openings
from entityrt.entities.wake.replaying import Replay
from entityrt.state.views import View

if TYPE_CHECKING:
    from entityrt.entities.wake.scopes import Scope


class Timeline:
    def __init__(self, scope: "Scope", started: Counter[str], replay: Replay | None, fresh: dict[str, View]) -> None:
        self._scope = scope
        self._wake = scope.wake
        self._started = started
        self._follower = None if replay is None else Follower(scope, self, replay, fresh)
        self._calls: dict[str, Call] = {}
        self._branches: dict[object, str] = {}
        self.openings = Openings()
        self._starting: deque[Call] = deque()
        self._finished: list[tuple[int, str, StoredEntry]] = []
        self._doom: Exception | None = None
        self._pumping = False
        self._stirred: Notifier | None = None
        """Set while the task is there."""
        self.closing = False
        self._moved_at = asyncio.get_running_loop().time()

    @property
    def replay(self) -> Replay | None:
        """The record, while any of it is left to follow."""
        return self._follower.replay if self._follower and self._follower.replay.moves else None

    @property
    def is_blocked(self) -> bool:
        """Whether only an answer from outside can move the scope on."""
        return bool(self._calls) and not self._pumping and not self._is_busy()

    def _is_busy(self) -> bool:
        return any(call.is_busy for call in self._calls.values())

    async def perform(self, name: str, work: Callable[[Call], Awaitable[StoredEntry]] | None) -> StoredEntry:
        """Make a call. `work` must commit its result, and runs only if the record has none."""
        if self._scope.is_unwinding:
            # A call from a `finally` would be recorded here, where the next run of the scope does not make it.
            raise asyncio.CancelledError
        call = self._request(name)
        try:
            result = await call.signal
            if result is None:
                assert work is not None
                try:
                    await checkpoint_if_cancelled()  # A lone call gets here without suspending.
                    result = await work(call)
                finally:
                    call.working = False
                call.signal = asyncio.get_running_loop().create_future()
                self._finish(call, result)
                await call.signal
            return result
        finally:
            del self._calls[call.step]
            self._wake.stir()

    async def open(self, stream: str) -> None:
        """Add a stream to the snapshot, in turn with the scope's other tasks."""
        self._stir()
        await self.openings.wait(stream)

    def follow(self) -> None:
        if self._follower:
            self._follower.follow()

    def _request(self, name: str) -> Call:
        scope, task = self._scope, asyncio.current_task()
        stem = f"{scope.path}/{name}"
        branch = "" if task is scope.task else self._branches.get(task, "+")
        scope.forked |= bool(branch)
        start = self._follower.replay.claim(stem, branch) if self._follower else None
        if start is None:
            self._started[stem] += 1
        step = start.step if start else f"{stem}#{self._started[stem] - 1}"
        if branch == "+":
            self._branches[task] = step
        call = Call(step, task, branch, start, asyncio.get_running_loop().create_future(), urgent=name == COMMIT)
        self._calls[step] = call

        if self._follower and self.replay:
            self._follower.hold(call)
        else:
            self.start(call)
            if not call.urgent and self._is_alone():
                self._propose(self._starting.pop())
                self.proceed(call)
                return call
        self._stir()
        return call

    def _is_alone(self) -> bool:
        """Whether there is one live call, and so no order to keep. It can then do without the scope's task."""
        if self._pumping or self._doom or self.closing or self._scope.forked or self._scope.is_unwinding:
            return False
        return len(self._calls) == 1 and not self.replay

    def start(self, call: Call) -> None:
        scope = self._scope
        # A start that only tells the order of calls can share the fsync of whatever commits next.
        is_first = self._wake.journal.origin is None
        call.urgent |= is_first or bool(scope.transaction.touched or scope.transaction.writes)
        gap = self.move()
        proposal = scope.seal(
            "start",
            step=call.step,
            time=self._wake.env.clock.now(),
            branch=call.branch,
            forked=scope.forked,
            gap=round(gap, 1) or 0,  # Only the default itself is left out of the entry, and 0.0 is not it.
        )
        call.start, call.writes = proposal.entry, proposal.writes
        self._starting.append(call)

    def proceed(self, call: Call) -> None:
        """Go on with a call whose start is recorded."""
        if result := self._wake.journal.results.get(call.step):
            self._finish(call, result)
        elif not call.signal.done():
            call.working = True
            call.tell(None)

    def _finish(self, call: Call, result: StoredEntry) -> None:
        scope = self._scope
        # With no other stream open there is nothing to fetch, and the caller can go straight on.
        if len(scope.offsets) == 1 and call.task is asyncio.current_task() and self._is_alone():
            scope.advance({scope.url: self._wake.host.view}, result)
            self.move()
            call.tell(result)
        else:
            heapq.heappush(self._finished, (result.offset, call.step, result))
            self._stir()

    @property
    def still(self) -> float:
        """Seconds since the last `move`."""
        return asyncio.get_running_loop().time() - self._moved_at

    def move(self) -> float:
        """Note progress, and give the seconds since the last."""
        last, self._moved_at = self._moved_at, asyncio.get_running_loop().time()
        return self._moved_at - last

    # The task that commits starts and delivers results

    def _stir(self) -> None:
        if not self._pumping:
            self._pumping = True
            if self._stirred:
                self._stirred.notify()
            else:
                self._stirred = Notifier()
                self._wake.host.start(partial(self._serve, self._stirred))
        self._wake.stir()

    async def _serve(self, stirred: Notifier) -> None:
        while self._pumping:
            await self._pump()
            if not self._scope.closed:
                await stirred.wait()
        self._stirred = None

    async def _pump(self) -> None:
        try:
            while self._doom is None and not self._scope.is_abandoned:
                if self._starting:
                    await self._commit_start(self._starting.popleft())
                elif self.closing:
                    break
                elif self._follower and self.replay and (self.openings or self._is_awaited()):
                    await self._follower.next()
                elif opening := self.openings.first():
                    await self.let_open(opening)
                elif self._finished:
                    await self._deliver_next()
                else:
                    break
        except Exception as error:
            self._doom = error
        if self._doom is not None:
            # Unwinding now would cut off the bodies that are running, and they would be repeated.
            while self._is_busy() and not self.closing:
                await self._wake.bell.wait()
            self._scope.abort(self._doom)
        self._pumping = False
        self._wake.stir()

    def _is_awaited(self) -> bool:
        return any(not call.signal.done() for call in self._calls.values())

    async def let_open(self, opening: Opening) -> None:
        try:
            await self._scope.add(opening.stream, in_turn=self.replay is None)
        except Exception as error:
            opening.release(error)
        else:
            opening.release()
        await let_tasks_run()

    async def _commit_start(self, call: Call) -> None:
        verdict = self._propose(call)
        if call.urgent and isinstance(error := await verdict, Exception):
            raise error
        self.proceed(call)

    def _propose(self, call: Call) -> "asyncio.Future[StoredEntry | Exception]":
        assert call.start is not None
        return self._wake.propose(Proposal(call.start, call.writes), urgent=call.urgent)

    async def _deliver_next(self) -> None:
        views = await self._scope.look()
        # A start that came meanwhile took the buffer, and these views would hide its writes.
        if not self._starting and not self.closing:
            _, step, result = heapq.heappop(self._finished)
            if step in self._calls:
                self._scope.advance(views, result)
                await self.deliver(step, result)

    async def deliver(self, step: str, result: StoredEntry) -> None:
        self.move()
        if call := self._calls.get(step):
            call.tell(result)
        # The handles must not move again before the caller has used them.
        await (let_tasks_run() if self._finished or self.replay or self._scope.forked else asyncio.sleep(0))

    # Ending

    async def close(self, linger: float = 0) -> None:
        """Wait for the starts that are on their way, and up to `linger` seconds for running bodies."""
        if linger:
            with anyio.move_on_after(linger):
                while self._is_busy():
                    await self._wake.bell.wait()
        self.closing = True
        self._wake.stir()
        while self._pumping:
            await self._wake.bell.wait()

    def abandon(self) -> None:
        """Cancel the calls of tasks that the scope left behind."""
        self.closing = True
        self._starting.clear()
        self.openings.cancel()
        if self._stirred:
            self._stirred.notify()
        for call in self._calls.values():
            if call.task:
                call.task.cancel()
        self._wake.stir()

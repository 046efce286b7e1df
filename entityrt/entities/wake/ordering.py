"""Puts the calls of one scope in a single order, records that order, and follows it when the scope runs again.

Steps, atomics, commits and waits are all calls. A call has three moments. Its *start* commits the writes that came
before it. Its *work* commits its result. Its *delivery* moves the scope's views on and hands the result to the caller.
Work runs concurrently, but one task for each scope makes all starts and deliveries, one at a time.

Say that a handler runs `gather(step("a"), step("b"))` and then `step("c")`, and that b finishes first. Each start
carries the deliveries since the last, so the scope's journal is this list of moves:

    start a, start b, deliver b, deliver a, start c

If the process dies during c, the handler runs again from the top. Each call is now held until the list reaches it:

1. The handler calls a and b. Each is paired with its start, and the writes that it repeats leave the buffer.
2. The results of b and then a are delivered from the journal, with the views that they had the first time.
3. The handler calls c, which is paired with the last move. Recovery is over, and the views move to the present.
4. The journal has no result for c, so its work runs.

Deliveries after the last start are not in the journal. They need not be: results are delivered in the order of their
offsets, which is the same every time.

Opening a stream takes a trip to the store when it is live and none in recovery, which would change the order of
concurrent tasks. So among several tasks it too goes through this one task, and is recorded as a move.

These hold throughout:

- No work begins before recovery is over.
- No result is delivered while a start is waiting to commit, because the new views would hide that start's writes.
"""

import asyncio
import heapq
import itertools
import math
import os
import sys
import traceback
from collections import Counter, deque
from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

from anyio.lowlevel import checkpoint_if_cancelled
from msgspec.structs import replace

from entityrt.clock import Notifier, resolve
from entityrt.entities.model.failures import is_application_file
from entityrt.entities.model.journal import COMMIT, MAIN_TASK, NEW_TASK, Entry, Rank, RecordedRead, StoredEntry
from entityrt.entities.wake.activity import Activity, activity_of, frames_of, is_event_loop
from entityrt.entities.wake.host import Proposal
from entityrt.entities.wake.recovery import NO_INPUT, Call, CallInput, Recovery, TaskBranch
from entityrt.entities.wake.snapshot import ScopeSnapshot
from entityrt.entities.wake.tasks import ScopeTasks, Task, let_tasks_run
from entityrt.errors import ReplayDiverged
from entityrt.limits import RECOVERY_PATIENCE, RECOVERY_PATIENCE_WITH_WORK
from entityrt.state.views import View

Work = Callable[[Call], Awaitable[StoredEntry]]

_CHECK_AGAIN = 0.02
"""Seconds between checks of tasks that are busy outside `ctx`. Such tasks do not say when they have finished."""


class _Ready(NamedTuple):
    """A call whose result is ready to be delivered. With no result, the call is ready to go on with its work."""

    rank: Rank
    serial: int
    call: Call
    result: StoredEntry | None


class _Opening(NamedTuple):
    """A task that waits for its turn to open a stream."""

    stream: str
    task: Task | None
    opened: "asyncio.Future[Exception | None]"


class CallOrder:
    def __init__(self, snapshot: ScopeSnapshot, tasks: ScopeTasks, started: Counter[str]) -> None:
        self._snapshot = snapshot
        self._tasks = tasks
        self._wake = snapshot.wake
        self._started = started
        self.calls: dict[Call, None] = {}
        self.races = 0
        """How many calls of `ctx.first` are under way."""
        self.taking: Call | None = None
        """The wait in a race whose turn it is. Nothing else is delivered before its result."""
        self.is_ordering = False
        """Whether the ordering task has something to do."""
        self._branches: WeakKeyDictionary[Task, TaskBranch] = WeakKeyDictionary()
        self._starting: deque[Call] = deque()
        self._openings: list[_Opening] = []
        self._ready: list[_Ready] = []
        self._serials = itertools.count()
        self._present: dict[str, View] = {}
        self._error: Exception | None = None
        self._closing = False
        self._wanted: Notifier | None = None
        self._time = asyncio.get_running_loop().time
        self._moved_at = self._time()
        self._stuck_for = 0.0
        """Seconds for which recovery has made no progress."""
        self._waiting_for = 0.0
        """The last part of those, in which all tasks have been waiting."""
        self._has_been_overdue = False

    # What the application's tasks do

    async def perform(
        self,
        name: str,
        work: Work | None,
        input: CallInput = NO_INPUT,
        on_cancel: Callable[[Call], None] | None = None,
        *,
        pure: bool = False,
    ) -> StoredEntry:
        """Make a call. `work` runs only if the journal has no result for the call, and must commit one."""
        if self._tasks.is_stopping:
            # A call from a `finally` would be recorded at a point where the next execution does not make it.
            await asyncio.sleep(0)
            raise asyncio.CancelledError
        call = self._begin(name, input)
        call.is_pure = pure
        try:
            if (result := await call.signal) is None:
                assert work is not None
                assert not self._snapshot.is_recovering
                try:
                    await checkpoint_if_cancelled()  # A lone call gets here without suspending.
                    result = await self._wake.before_work(call) or await work(call)
                finally:
                    call.is_working = False
                call.signal = asyncio.get_running_loop().create_future()
                self._finish(call, result)
                await call.signal
            return result
        except asyncio.CancelledError as cancellation:
            if call.step:
                self._wake.attribute(cancellation, call.step)
            if on_cancel:
                on_cancel(call)
            raise
        finally:
            del self.calls[call]
            self.pass_turn(call)
            self._wake.notify()

    def _begin(self, name: str, input: CallInput) -> Call:
        task = asyncio.current_task()
        if task is None or task is self._tasks.main:
            branch = TaskBranch(MAIN_TASK)
        else:
            branch, self._tasks.forked = self._branches.setdefault(task, TaskBranch(NEW_TASK)), True
        signal = asyncio.get_running_loop().create_future()
        call = Call(f"{self._snapshot.path}/{name}", input, task, branch, signal, is_urgent=name == COMMIT)
        self.calls[call] = None
        if (recovery := self._snapshot.recovery) and recovery.moves:
            self._hold(recovery, call)
        else:
            self._start(call)
            if not call.is_urgent and self._is_alone():
                self._propose(self._starting.pop())
                self._proceed(call)
                return call
        self._request_ordering()
        return call

    def _is_alone(self) -> bool:
        """Whether there is one live call, and so no order to keep. It can then do without the ordering task."""
        if self.is_ordering or self._error or self._closing or self._tasks.forked or self._wake.is_parked:
            return False
        return len(self.calls) == 1 and not self._tasks.is_stopping

    def _start(self, call: Call) -> None:
        """Number a new call, and take the buffered writes for its start."""
        snapshot, branch = self._snapshot, call.branch.name
        step = snapshot.recovery and snapshot.recovery.loose_step(call)
        if not step:
            step = f"{call.stem}#{self._started[call.stem]}"
            self._started[call.stem] += 1
        call.assign(step)
        # A start that only records the order of calls can share the fsync of whatever commits next.
        is_first = self._wake.journal.origin is None
        call.is_urgent |= is_first or bool(snapshot.transaction.touched or snapshot.transaction.writes)
        proposal = snapshot.seal(
            "start",
            step=step,
            time=self._wake.env.clock.now(),
            branch=branch,
            forked=self._tasks.forked,
            gap=round(self._note_progress(), 1) or 0,  # msgspec omits the default 0, but not 0.0.
            input=call.input.digest,
            args=None if call.input.in_pieces else call.input.values,
        )
        call.start, call.writes = proposal.entry, proposal.writes
        self._starting.append(call)

    def _proceed(self, call: Call) -> None:
        """Go on with a call whose start is recorded."""
        if result := self._wake.journal.results.get(call.step):
            self._finish(call, result)
        elif not call.signal.done():
            call.is_working = True
            resolve(call.signal, None)

    def _finish(self, call: Call, result: StoredEntry) -> None:
        snapshot = self._snapshot
        # With no other stream open there is nothing to fetch, so a lone caller can go straight on.
        if len(snapshot.offsets) == 1 and call.task is asyncio.current_task() and self._is_alone():
            snapshot.advance({snapshot.url: self._wake.host.view}, result)
            self._note_progress()
            resolve(call.signal, result)
        else:
            rank = (0, 0.0) if call is self.taking else result.entry.rank or (result.offset, 0.0)
            self._enqueue(rank, call, result)

    def _enqueue(self, rank: Rank, call: Call, result: StoredEntry | None) -> None:
        heapq.heappush(self._ready, _Ready(rank, next(self._serials), call, result))
        self._request_ordering()

    async def take_turn(self, call: Call, rank: Rank) -> None:
        """For a wait in a race: return once all that came before its arrival in the log has been delivered."""
        self.pass_turn(call)
        call.signal = asyncio.get_running_loop().create_future()
        self._enqueue(rank, call, None)
        await call.signal

    def pass_turn(self, call: Call) -> None:
        """End the call's turn, if it has one."""
        if self.taking is call:
            self.taking = None
            self._request_ordering()

    async def open(self, stream: str) -> None:
        """Add a stream to the snapshot, in turn with the scope's other tasks."""
        opening = _Opening(stream, asyncio.current_task(), asyncio.get_running_loop().create_future())
        self._openings.append(opening)
        self._request_ordering()
        try:
            if error := await opening.opened:
                raise error
        finally:
            self._openings.remove(opening)

    def waiting_to_open(self, stream: str | None = None) -> list[_Opening]:
        """The tasks that wait to open this stream, or any, oldest first."""
        return [each for each in self._openings if stream in (None, each.stream) and not each.opened.done()]

    # The ordering task

    def _request_ordering(self) -> None:
        if not self.is_ordering and not self._tasks.closed:
            self.is_ordering = True
            if self._wanted:
                self._wanted.notify()
            else:
                self._wanted = Notifier()
                self._wake.host.start(partial(self._serve, self._wanted))
        self._wake.notify()

    async def _serve(self, wanted: Notifier) -> None:
        """The task stays until the scope ends, because starting one costs more than a delivery."""
        while self.is_ordering:
            try:
                while self._error is None and not self._tasks.is_stopping and await self._next_move():
                    pass
            except Exception as error:
                self._error = error
            if self._error is not None:
                await self._fail(self._error)
            self.is_ordering = False
            self._wake.notify()
            if not self._tasks.closed:
                await wanted.wait()
        self._wanted = None

    async def _next_move(self) -> bool:
        """Do the next thing there is to do. Returns False if there is nothing."""
        recovery = self._snapshot.recovery
        if self._starting:
            await self._commit_start()
        elif self._closing:
            return False
        elif recovery and recovery.moves:
            if not (self.waiting_to_open() or any(not call.signal.done() for call in self.calls)):
                return False
            await self._recover(recovery)
        elif openings := self.waiting_to_open():
            await self._let_open(openings[0])
        elif self._ready and (self.taking is None or self._ready[0].call is self.taking):
            await self._deliver_next()
        else:
            return False
        return True

    async def _commit_start(self) -> None:
        await self._wake.until_unparked()
        if self._starting and not self._tasks.is_stopping:
            call = self._starting.popleft()
            committed = self._propose(call)
            if call.is_urgent and isinstance(error := await committed, Exception):
                raise error
            self._proceed(call)

    def _propose(self, call: Call) -> "asyncio.Future[StoredEntry | Exception]":
        assert call.start is not None
        if call.start.began is not None and self._wake.journal.origin is not None:
            # Another task's start has become the first. A pruned journal must not seem to begin with this one.
            call.start = replace(call.start, began=None, seed=None)
        pieces = call.input.values if call.input.in_pieces else None
        return self._wake.propose(Proposal(call.start, call.writes), urgent=call.is_urgent, pieces=pieces)

    async def _let_open(self, opening: _Opening) -> None:
        try:
            await self._snapshot.open(opening.stream, in_turn=not self._snapshot.is_recovering)
        except Exception as error:
            resolve(opening.opened, error)
        resolve(opening.opened, None)
        await let_tasks_run()

    async def _deliver_next(self) -> None:
        if self.races:
            await let_tasks_run()  # Each wait whose arrival is in the log gets into the queue first.
        views = await self._snapshot.latest(self._snapshot.followed)
        if self._starting or self._closing:
            return
        rank, _, call, result = heapq.heappop(self._ready)
        if rank[1] == math.inf:
            # The calls that recovery has put off go on together, so that the waits among them can be ranked.
            put_off = [call]
            while self._ready and self._ready[0].rank == rank:
                put_off.append(heapq.heappop(self._ready).call)
            for each in put_off:
                self._proceed(each)
            return
        if call not in self.calls or call.signal.done():
            return
        if result is not None:
            assert not self._snapshot.is_recovering
            self._snapshot.advance(views, result)
            self._note_progress()
            resolve(call.signal, result)
            # The views must not move again before the caller has used them.
            await (let_tasks_run() if self._ready or self._tasks.forked else asyncio.sleep(0))
        else:
            self.taking = call
            resolve(call.signal, None)

    async def _fail(self, error: Exception) -> None:
        # Stopping now would cut off the bodies that are running, and they would have to run again.
        while self.has_work and not self._closing:
            await self._wake.changed.wait(_CHECK_AGAIN)
        self._tasks.stop(error)

    def _note_progress(self) -> float:
        """Returns the seconds since the last progress."""
        last, self._moved_at = self._moved_at, self._time()
        self._stuck_for = self._waiting_for = 0.0
        return self._moved_at - last

    # Recovery

    def begin_recovery(self, recovery: Recovery, present: dict[str, View]) -> None:
        """`present` has the views to move to when the journal ends."""
        self._snapshot.recovery, self._present = recovery, present
        self._snapshot.transaction.is_repeat = recovery.is_repeat
        self._follow(recovery)

    def _hold(self, recovery: Recovery, call: Call) -> None:
        self._note_progress()
        recovery.hold(call)
        self._follow(recovery)
        if recovery.moves and not (call.start and call.start is not recovery.moves[0]):
            call.site = _call_site(self._tasks.root.main)
            # With one task, nothing else can make the recorded call, so there is no reason to wait.
            while not (recovery.forked or self._tasks.forked) and self._is_blocked_by(recovery, call):
                self._give_up(recovery)

    def _is_blocked_by(self, recovery: Recovery, call: Call) -> bool:
        is_next = bool(recovery.moves) and (call.start is None or call.start is recovery.moves[0])
        return is_next and not self._tasks.is_stopping

    def _follow(self, recovery: Recovery) -> None:
        """Pass all the moves that need no waiting. If that ends the journal, let the held calls go on."""
        snapshot = self._snapshot
        if not recovery.moves:
            return
        while recovery.moves:
            move = recovery.moves[0]
            if isinstance(move, Entry):
                if not recovery.passes(move, snapshot.transaction):
                    return
                self._note_progress()
            elif move.step is None and move.opened is None:
                snapshot.see(recovery.views(move), record=False)
            else:
                return
            recovery.moves.popleft()

        # Do this before any task reads on: a write that is based on the journal's old rows could never commit.
        snapshot.advance(self._present, None)
        held = [call for call in self.calls if not call.signal.done()]
        has_results = any(call.step in self._wake.journal.results for call in held)
        for call in held:
            if not call.step:
                self._start(call)
            elif has_results and call.step not in self._wake.journal.results:
                # A recorded result may make the code cancel this call, as it does the loser of a race.
                self._enqueue((snapshot.offsets[snapshot.url], math.inf), call, None)
            else:
                self._proceed(call)
        recovery.paired.clear()
        self._present = {}

    async def _recover(self, recovery: Recovery) -> None:
        """Make the next move that needs the ordering task, or wait for the application's tasks to bring it about."""
        snapshot, move = self._snapshot, recovery.moves[0]
        if self._tasks.forked or self._openings:
            # In the recorded execution the tasks ran on during a read of the store, so let them run on now too.
            await let_tasks_run()
            if not recovery.moves or recovery.moves[0] is not move or self._closing:
                return
        if isinstance(move, RecordedRead) and move.step:
            recovery.moves.popleft()
            snapshot.advance(recovery.views(move), result := self._wake.journal.results[move.step], record=False)
            if call := recovery.paired.pop(move.step, None):
                resolve(call.signal, result)
            self._follow(recovery)
            self._note_progress()
            await let_tasks_run()
        elif isinstance(move, RecordedRead) and self.waiting_to_open(move.opened):
            await self._follow_opening(recovery, move)
        else:
            await self._wait_or_give_up(recovery)

    async def _follow_opening(self, recovery: Recovery, move: RecordedRead) -> None:
        assert move.opened is not None
        recovery.moves.popleft()
        recovery.opens_left[move.opened] -= 1
        self._snapshot.see(recovery.views(move), record=False)
        self._follow(recovery)
        self._note_progress()
        if openings := self.waiting_to_open(move.opened):
            await self._let_open(openings[0])

    async def _wait_or_give_up(self, recovery: Recovery) -> None:
        """The journal's next move has not been made. What happens now depends on whether any task can still make it."""
        move, is_waiting = recovery.moves[0], self.activity() is Activity.WAITING
        if is_waiting:
            await let_tasks_run()  # A task that has just ended wakes the one that awaits it through a callback.
            is_waiting = self.activity() is Activity.WAITING
        self._follow(recovery)  # A task may have made the writes that a start lacked.
        if not recovery.moves or recovery.moves[0] is not move or self._closing:
            return
        if not is_waiting:
            self._waiting_for = 0.0
        slack = 2 * recovery.next_start.gap
        with_work = RECOVERY_PATIENCE if self._has_been_overdue else RECOVERY_PATIENCE_WITH_WORK
        is_overdue = self._waiting_for > RECOVERY_PATIENCE + slack or self._stuck_for > with_work + slack
        self._has_been_overdue |= is_overdue
        # Once no more calls can come, allow for changed code: it may open other streams and pass other inputs.
        is_final = is_waiting or is_overdue
        if is_final and isinstance(move, RecordedRead):
            await self._follow_opening(recovery, move)
        elif is_final and (openings := self.waiting_to_open()):
            await self._let_open(openings[0])
        elif is_final and (
            recovery.pair_best(recovery.next_start) or recovery.excuse_writes(self._snapshot.transaction)
        ):
            self._follow(recovery)
        elif is_overdue or (is_final and recovery.gives_up_at_once):
            self._give_up(recovery)
        else:
            began = self._time()
            await self._wake.changed.wait(_CHECK_AGAIN)
            # Time in which the process did not run, as at a breakpoint, does not count.
            passed = min(self._time() - began, 2 * _CHECK_AGAIN)
            self._stuck_for, self._waiting_for = self._stuck_for + passed, self._waiting_for + passed

    def _give_up(self, recovery: Recovery) -> None:
        try:
            recovery.give_up(self._snapshot.transaction)
        except ReplayDiverged as error:
            self._wake.abort(error)
            self._closing = True
        else:
            self._follow(recovery)

    # Parking and ending

    @property
    def has_work(self) -> bool:
        return any(call.has_work for call in self.calls)

    @property
    def is_blocked(self) -> bool:
        """Whether only something from outside the wake can move the scope on."""
        return bool(self.calls) and not self.is_ordering and not self.has_work and self.activity() is Activity.WAITING

    def free_tasks(self) -> list[Task]:
        """The scope's tasks that are not inside one of its calls."""
        held = {call.task for call in self.calls}.union(opening.task for opening in self._openings)
        tasks = (self._tasks.main, *self._tasks.others)
        return [task for task in tasks if task and task not in held and not task.done()]

    def activity(self) -> Activity:
        """What the most active of the free tasks is doing."""
        return max(map(activity_of, self.free_tasks()), default=Activity.WAITING)

    async def close(self, linger: float = 0) -> None:
        """Wait for the starts that are on their way, and for up to `linger` seconds for bodies that are running."""
        until = self._time() + linger
        while self._time() < until and self.has_work:
            await self._wake.changed.wait(_CHECK_AGAIN)
        self._closing = True
        self._wake.notify()
        while self.is_ordering:
            await self._wake.changed.wait()

    def check_recovered(self) -> None:
        """The scope's code has returned. Raises `ReplayDiverged` if its journal goes on."""
        if recovery := self._snapshot.recovery:
            self._follow(recovery)
            if recovery.moves:
                recovery.give_up(self._snapshot.transaction, "returns")

    def abandon(self) -> None:
        """Cancel the calls of tasks that the scope has left behind."""
        self._closing = True
        self._starting.clear()
        for opening in self._openings:
            opening.opened.cancel()
        if self._wanted:
            self._wanted.notify()
        for call in self.calls:
            if call.task and call.task is not self._tasks.main and not call.task.cancelling():
                call.task.cancel()


def _call_site(handler: Task | None) -> str:
    """The file and line of the application's code that is making a call.

    A library may make the call in a task of its own. The line is then the one at which the handler waits.
    """
    stack = (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))
    # What lies below the event loop's frames is the code that started the loop.
    running = itertools.takewhile(lambda frame: not is_event_loop(frame), stack)
    for frame in itertools.chain(running, frames_of(handler) if handler else ()):
        if is_application_file(frame.f_code.co_filename):
            return f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}"
    return ""

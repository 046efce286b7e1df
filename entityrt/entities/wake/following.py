"""A scope that runs again: its calls are held, and let go in the order of its record."""

from typing import TYPE_CHECKING

from entityrt.entities.model.journal import Entry, RecordedRead
from entityrt.entities.wake.calls import Call, let_tasks_run
from entityrt.entities.wake.replaying import Replay
from entityrt.state.views import View

if TYPE_CHECKING:
    from entityrt.entities.wake.scopes import Scope
    from entityrt.entities.wake.timeline import Timeline

_POLL = 0.005
_PATIENCE_WITH_OPENINGS = 0.1
"""Changed code may open other streams than its record has, which is no divergence."""


class Follower:
    def __init__(self, scope: "Scope", timeline: "Timeline", replay: Replay, fresh: dict[str, View]) -> None:
        self.replay = replay
        self._scope = scope
        self._wake = scope.wake
        self._timeline = timeline
        self._fresh = fresh
        self._held: dict[str, Call] = {}
        self._passed: set[str] = set()

    def hold(self, call: Call) -> None:
        replay, scope = self.replay, self._scope
        self._timeline.move()
        self._held[call.step] = call
        self.follow()
        if replay.moves and call.step not in self._passed and not (replay.forked or scope.forked):
            self._wake.abort(replay.diverged(scope.transaction.writes, f"step {call.step[1:]}"))

    def follow(self) -> None:
        """Pass all recorded moves that need no waiting."""
        replay, scope = self.replay, self._scope
        if not replay.moves:
            return
        while replay.moves:
            move = replay.moves[0]
            if isinstance(move, Entry):
                if not replay.passes(move, self._held, scope.transaction):
                    return
                self._passed.add(move.step)
                self._timeline.move()
            elif move.step is None and move.opened is None:
                scope.see(replay.views(move), record=False)
            else:
                return
            replay.moves.popleft()

        # At once, before any task reads on: a write based on the record's old rows could never commit.
        scope.advance(self._fresh, None)
        for call in self._held.values():
            if not call.signal.done():
                (self._timeline.proceed if call.step in self._passed else self._timeline.start)(call)

    async def next(self) -> None:
        """Make the next move that needs waiting, or wait a little for the tasks to bring it about."""
        replay, timeline = self.replay, self._timeline
        move = replay.moves[0]
        if self._scope.forked or timeline.openings:
            # When this was live, they had a trip to the store in which to get as far as they could.
            await let_tasks_run()
            if not replay.moves or replay.moves[0] is not move:
                return
        is_late = timeline.still > replay.gap + _PATIENCE_WITH_OPENINGS and not self._wake.loading
        if isinstance(move, RecordedRead) and move.step:
            await self._deliver(move, move.step)
        elif isinstance(move, RecordedRead) and move.opened and (is_late or timeline.openings.first(move.opened)):
            await self._open(move, move.opened)
        elif is_late and (opening := timeline.openings.first()):
            await timeline.let_open(opening)
        elif self._wake.loading:
            await self._wake.bell.wait(_POLL)
            timeline.move()
        elif timeline.still > replay.patience:
            waiting = ", ".join(f"step {step[1:]}" for step in self._held if step not in self._passed)
            self._wake.abort(replay.diverged(self._scope.transaction.writes, waiting or "no further step"))
            timeline.closing = True
        else:
            await self._wake.bell.wait(_POLL)
            self.follow()

    async def _deliver(self, look: RecordedRead, step: str) -> None:
        self.replay.moves.popleft()
        self._scope.advance(self.replay.views(look), result := self._wake.journal.results[step], record=False)
        self.follow()
        await self._timeline.deliver(step, result)

    async def _open(self, look: RecordedRead, stream: str) -> None:
        self.replay.moves.popleft()
        self.replay.openings[stream] -= 1
        self._scope.see(self.replay.views(look), record=False)
        self.follow()
        self._timeline.move()
        if opening := self._timeline.openings.first(stream):
            await self._timeline.let_open(opening)

"""Makes sure that every writer of a contended row gets through.

If n writers of one row all retried at once, they would make n²/2 attempts. So the loser of a conflict joins a queue
for the row and runs again when its turn comes, which makes 2n. A writer that goes on losing gets more help:

1. Its turn becomes exclusive: writers on this node that have not lost yet wait for it too.
2. It reserves the row, which makes writers on other nodes wait. A reservation is a row in the contended db. Every
   commit to a row depends on that row's reservation too, so no node can miss one.

Nodes that all have a queue for one row would waste every turn but one. So when a db is shared, a node reserves the row
for its whole queue, serves that for a quarter of a second, and then leaves the row to the next node.

Turns and reservations only decide who waits. Conflicts are detected in the same way with or without them.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from entityrt.clock import Clock, resolve
from entityrt.engine.commit import Draft
from entityrt.engine.view_cache import ViewCache
from entityrt.entities.model.records import Reservation, digest
from entityrt.errors import RuntimeClosed
from entityrt.log.commits import Append, Commit, Unchanged
from entityrt.log.events import Record
from entityrt.log.writer import CommitResult, Writer
from entityrt.state.transactions import RowId
from entityrt.state.views import View

RESERVATION_POLL = 0.01
"""Seconds between two tries at a row that another node has reserved."""

_LOSSES_BEFORE_RESERVING = 5
_RECENT_EVENTS = 64
"""A db counts as shared with other nodes if another node wrote any of this many of its latest events."""
_HANDOVER = 3 * RESERVATION_POLL
_REUSE_FRACTION = 0.25
"""Further turns may begin under a reservation during this first fraction of its duration."""


class RowTurn:
    """One writer's place in the queue for a row. It ends with that writer's next commit, or after `limit` seconds."""

    def __init__(self, queues: "RowQueues", row: RowId, limit: float, exclusive: bool) -> None:
        self.row = row
        self.limit = limit
        self.exclusive = exclusive
        """Whether writers on this node that are not in the queue must wait for it."""
        self.reserved = False
        """Whether writers on other nodes must wait for it."""
        self.begun: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._on_end: list[Callable[[], object]] = []
        self._queues = queues
        self._timer: asyncio.TimerHandle | None = None
        self._ended = False

    @property
    def has_followers(self) -> bool:
        """Whether other writers on this node are in the queue for the row."""
        return self._queues.length(self.row) > 1

    def begin(self) -> None:
        self.start_timer()
        resolve(self.begun, None)

    def start_timer(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(self.limit, self.end)

    def stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()

    def after(self, action: Callable[[], object]) -> None:
        """Call `action` when the turn ends, or now if it has ended."""
        if self._ended:
            action()
        else:
            self._on_end.append(action)

    def end(self) -> None:
        if self._ended:
            return
        self._ended = True
        self.stop_timer()
        for action in self._on_end:
            action()
        self._queues.leave(self)


class RowQueues:
    """This node's queues of writers, one for each contended row."""

    def __init__(self) -> None:
        self._queues: dict[RowId, deque[RowTurn]] = {}

    def join(self, row: RowId, limit: float, *, exclusive: bool) -> RowTurn:
        """Queue for a row. The turn lasts at most `limit` seconds, so that a handler which hangs blocks no other."""
        turn = RowTurn(self, row, limit, exclusive)
        queue = self._queues.setdefault(row, deque())
        queue.append(turn)
        if len(queue) == 1:
            turn.begin()
        return turn

    def length(self, row: RowId) -> int:
        return len(self._queues.get(row, ()))

    def leave(self, turn: RowTurn) -> None:
        queue = self._queues[turn.row]
        was_first = queue[0] is turn
        queue.remove(turn)
        if not queue:
            del self._queues[turn.row]
        elif was_first:
            queue[0].begin()

    def exclusive_turn(self, rows: Iterable[RowId]) -> RowTurn | None:
        """An exclusive turn that is running now at one of these rows."""
        running = (queue[0] for row in rows if (queue := self._queues.get(row))) if self._queues else ()
        return next((turn for turn in running if turn.exclusive), None)


class _HeldReservation(NamedTuple):
    """A reservation that this node holds. `turn` is the last to use it, and others may until the loop time `until`."""

    reservation: Reservation
    until: float
    turn: RowTurn


class Reservations:
    """Makes, finds and expires the reservations in dbs."""

    def __init__(self, writer: Writer[Draft], views: ViewCache, clock: Clock) -> None:
        self._writer = writer
        self._views = views
        self._clock = clock
        self._expiring: set[tuple[RowId, Reservation]] = set()
        self._releasing: dict[RowId, asyncio.Future[CommitResult]] = {}
        self._held: dict[RowId, _HeldReservation] = {}
        self._loop = asyncio.get_running_loop()

    async def prepare(self, turn: RowTurn, losses: int, new_id: Callable[[], str]) -> None:
        """Give a turn that has begun this node's reservation of its row, or a new one if the writer keeps losing."""
        row, cached = turn.row, self._views.pin(turn.row.stream)
        held = self._held.get(row)
        if held and turn.limit <= held.reservation.seconds * (1 + _REUSE_FRACTION):
            turn.reserved, self._held[row] = True, held._replace(turn=turn)
        else:
            if held:
                self._release_held(row, held.reservation)
            is_shared = cached.foreign_head > max(cached.view.offset - _RECENT_EVENTS, 0)
            if losses < _LOSSES_BEFORE_RESERVING and not (is_shared and (losses > 1 or turn.has_followers)):
                return
            turn.stop_timer()  # Otherwise the whole queue would come to compete for the reservation.
            await self._views.latest([row.stream])
            await self._reserve(turn, Reservation(new_id(), turn.limit))
            turn.start_timer()
        turn.after(partial(self._pass_on, turn))

    async def _reserve(self, turn: RowTurn, ours: Reservation) -> None:
        """Wait until no other node has reserved the turn's row, and reserve it."""
        row = turn.row

        def plan(draft: Draft) -> Commit:
            turn.reserved = not self._is_reserved(row, draft.view(row.stream))
            return self._commit(row, draft, [ours.record(_key(row))] if turn.reserved else [])

        try:
            # A node that has just released the row gives the others time to see that it is free.
            if release := self._releasing.get(row):
                await asyncio.shield(release)
                await asyncio.sleep(_HANDOVER)
            while not turn.reserved:
                await asyncio.sleep(RESERVATION_POLL)
                if not self._is_reserved(row, self._views.view(row.stream)):
                    await self._writer.commit(plan)
        except BaseException:
            self._release(row, ours)
            raise
        self._held[row] = _HeldReservation(ours, self._loop.time() + ours.seconds * _REUSE_FRACTION, turn)
        self._loop.call_later(ours.seconds, self._release_held, row, ours)

    def _pass_on(self, turn: RowTurn) -> None:
        """Keep the reservation for the next writer in this node's queue, if there is one and there is time."""
        held = self._held.get(turn.row)
        if held and held.turn is turn and (not turn.has_followers or self._loop.time() > held.until):
            self._release_held(turn.row, held.reservation)

    def _release_held(self, row: RowId, reservation: Reservation) -> None:
        if (held := self._held.get(row)) and held.reservation == reservation:
            del self._held[row]
            self._release(row, reservation)

    def is_reserved(self, rows: Iterable[RowId], draft: Draft) -> bool:
        """Whether a writer with no reservation must wait to write one of these rows."""
        return any(self._is_reserved(row, draft.view(row.stream)) for row in rows)

    def _is_reserved(self, row: RowId, view: View) -> bool:
        if not view.size(Reservation.TYPE) or not (found := Reservation.get(view, _key(row))):
            return False
        # The node that made it may be dead. Clocks differ, so each node expires it from when it first saw it.
        if (row, found) not in self._expiring:
            self._expiring.add((row, found))
            self._loop.call_later(found.seconds, self._expire, row, found)
        return True

    def _expire(self, row: RowId, reservation: Reservation) -> None:
        self._expiring.discard((row, reservation))
        if Reservation.get(self._views.view(row.stream), _key(row)) == reservation:
            self._release(row, reservation)

    def _release(self, row: RowId, reservation: Reservation) -> None:
        def plan(draft: Draft) -> Commit:
            is_stored = Reservation.get(draft.view(row.stream), _key(row)) == reservation
            return self._commit(row, draft, [Reservation.removal(_key(row))] if is_stored else [])

        with suppress(RuntimeClosed):
            self._releasing[row] = release = self._writer.post(plan)
            release.add_done_callback(lambda _: self._releasing.pop(row, None))

    def _commit(self, row: RowId, draft: Draft, records: list[Record]) -> Commit:
        view = draft.view(row.stream)
        # A reservation must not bring back a db that was deleted meanwhile.
        unchanged = Unchanged(self._views.view(row.stream).offset, [(Reservation.TYPE, _key(row))])
        return Commit({row.stream: Append(records if view.exists else [], view.offset, unchanged)}, self._clock.now())


def rows_to_check(rows: Iterable[RowId], stream: str) -> list[tuple[str, str]]:
    """The rows of a db that must be unchanged for a commit to write these: they themselves, and their reservations."""
    return [pair for row in rows if row.stream == stream for pair in (row[1:], (Reservation.TYPE, _key(row)))]


def _key(row: RowId) -> str:
    return digest(f"{row.type}\n{row.key}", 16)

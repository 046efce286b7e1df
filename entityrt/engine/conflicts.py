"""Makes sure that every writer of a contended row gets through.

If n writers of one row all retried at once, they would make n²/2 attempts. So the loser of a conflict joins a queue
for the row and runs again when its turn comes, which makes 2n. A writer that goes on losing gets more help:

1. Its turn becomes exclusive: writers on this node that have not lost yet wait for it too.
2. It reserves the row, which makes writers on other nodes wait. A reservation is a row in the contended db. Every
   commit to a row depends on that row's reservation too, so no node can miss one.

Turns and reservations only decide who waits. Conflicts are detected in the same way with or without them.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from entityrt.clock import Clock, resolve
from entityrt.engine.commit import Draft
from entityrt.entities.model.records import Reservation, digest
from entityrt.errors import RuntimeClosed
from entityrt.log.commits import Append, Commit
from entityrt.log.events import Record
from entityrt.log.writer import Writer
from entityrt.state.transactions import RowId

RESERVATION_POLL = 0.01
"""Seconds between two tries at a row that another node has reserved."""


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

    def begin(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(self.limit, self.end)
        resolve(self.begun, None)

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
        if self._timer:
            self._timer.cancel()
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


class Reservations:
    """Makes, finds and expires the reservations in dbs."""

    def __init__(self, writer: Writer[Draft], clock: Clock) -> None:
        self._writer = writer
        self._clock = clock
        self._expiring: set[tuple[RowId, Reservation]] = set()

    async def reserve(self, turn: RowTurn, id: str) -> None:
        """Wait until no other writer has reserved the turn's row, and reserve it until the turn ends."""
        ours = Reservation(id, turn.limit)

        def plan(draft: Draft) -> Commit:
            turn.reserved = not self.is_reserved([turn.row], draft)
            return self._commit(turn.row, draft, [ours.record(_key(turn.row))] if turn.reserved else [])

        try:
            await self._writer.commit(plan)
            while not turn.reserved:
                await asyncio.sleep(RESERVATION_POLL)
                await self._writer.commit(plan)
        finally:
            turn.after(partial(self._release, turn.row, ours))

    def is_reserved(self, rows: Iterable[RowId], draft: Draft) -> bool:
        for row in rows:
            view = draft.view(row.stream)
            if view.size(Reservation.TYPE) and (found := Reservation.get(view, _key(row))):
                # The node that made it may be dead. Clocks differ, so each node expires it from when it first saw it.
                if (row, found) not in self._expiring:
                    self._expiring.add((row, found))
                    asyncio.get_running_loop().call_later(found.seconds, self._release, row, found)
                return True
        return False

    def _release(self, row: RowId, reservation: Reservation) -> None:
        def plan(draft: Draft) -> Commit:
            is_stored = Reservation.get(draft.view(row.stream), _key(row)) == reservation
            return self._commit(row, draft, [Reservation.removal(_key(row))] if is_stored else [])

        self._expiring.discard((row, reservation))
        with suppress(RuntimeClosed):
            self._writer.post(plan)

    def _commit(self, row: RowId, draft: Draft, records: list[Record]) -> Commit:
        view = draft.view(row.stream)
        # A reservation must not bring back a db that was deleted meanwhile.
        return Commit({row.stream: Append(records if view.exists else [], view.offset)}, self._clock.now())


def rows_to_check(rows: Iterable[RowId], stream: str) -> list[tuple[str, str]]:
    """The rows of a db that must be unchanged for a commit to write these: they themselves, and their reservations."""
    return [pair for row in rows if row.stream == stream for pair in (row[1:], (Reservation.TYPE, _key(row)))]


def _key(row: RowId) -> str:
    return digest(f"{row.type}\n{row.key}", 16)

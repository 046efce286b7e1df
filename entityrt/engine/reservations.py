"""Turns that other nodes respect, for a writer that goes on losing to theirs.

A reservation is a row in the contended db. Every commit there expects the db's head, so no node can miss
one. It only decides who waits: conflicts are found as ever, whatever becomes of it.
"""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from entityrt.clock import Clock
from entityrt.engine.ledger import Draft
from entityrt.engine.turns import Turn
from entityrt.entities.model.records import Reservation, digest
from entityrt.errors import RuntimeClosed
from entityrt.log.commits import Append, Commit
from entityrt.log.writer import Writer
from entityrt.state.transactions import RowId

POLL = 0.01


class Reservations:
    def __init__(self, writer: Writer[Draft], clock: Clock) -> None:
        self._writer = writer
        self._clock = clock
        self._timed: set[tuple[RowId, Reservation]] = set()

    async def reserve(self, turn: Turn, id: str) -> None:
        """Make an exclusive turn hold on every node, once no other has the row."""
        ours = Reservation(id, turn.limit)

        def plan(draft: Draft) -> Commit:
            turn.reserved = not self.is_reserved([turn.row], draft)
            return self._change(turn.row, draft, Append([ours.record(_key(turn.row))] if turn.reserved else []))

        try:
            await self._writer.commit(plan)
            while not turn.reserved:
                await asyncio.sleep(POLL)
                await self._writer.commit(plan)
        finally:
            turn.after(partial(self._release, turn.row, ours))

    def is_reserved(self, rows: Iterable[RowId], draft: Draft) -> bool:
        for row in rows:
            view = draft.view(row.stream)
            if view.size(Reservation.TYPE) and (found := Reservation.get(view, _key(row))):
                # Its node may be dead. Clocks differ, so each node times it from when it first met it.
                if (row, found) not in self._timed:
                    self._timed.add((row, found))
                    asyncio.get_running_loop().call_later(found.seconds, self._release, row, found)
                return True
        return False

    def _release(self, row: RowId, reservation: Reservation) -> None:
        def plan(draft: Draft) -> Commit:
            stands = Reservation.get(draft.view(row.stream), _key(row)) == reservation
            return self._change(row, draft, Append([Reservation.removal(_key(row))] if stands else []))

        self._timed.discard((row, reservation))
        with suppress(RuntimeClosed):
            self._writer.post(plan)

    def _change(self, row: RowId, draft: Draft, append: Append) -> Commit:
        append.expected = draft.view(row.stream).offset
        return Commit({row.stream: append}, self._clock.now())


def _key(row: RowId) -> str:
    return digest(f"{row.type}\n{row.key}", 16)

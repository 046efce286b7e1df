"""A call in progress: a step, an atomic, a commit or a wait."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from entityrt.clock import resolve
from entityrt.entities.model.journal import Entry, StoredEntry
from entityrt.state.transactions import Write

if TYPE_CHECKING:
    from entityrt.entities.wake.scopes import Scope

_TICKS = 6


@dataclass(eq=False, slots=True)
class Call:
    step: str
    task: "asyncio.Task[Any] | None"
    branch: str
    start: Entry | None
    """Its start, once that is recorded or on its way."""
    signal: "asyncio.Future[StoredEntry | None]"
    """Gives the result, or None as the word to do the work."""
    writes: Sequence[Write] = ()
    urgent: bool = False
    """Whether its start must be durable before its work begins."""
    working: bool = False
    waiting: bool = False
    body: "Scope | None" = None

    @property
    def is_busy(self) -> bool:
        """Whether it can finish with no word from outside."""
        if not self.working or self.waiting:
            return False
        return not (self.body and self.body.is_blocked)

    def tell(self, word: StoredEntry | None) -> None:
        resolve(self.signal, word)


async def let_tasks_run() -> None:
    """Let a task that was just told something run on, and any task that awaits it in turn."""
    for _ in range(_TICKS):
        await asyncio.sleep(0)

"""A clock that moves only when it is told to."""

import math
from datetime import UTC, datetime

from entityrt.clock import Duration, Notifier, seconds

EPOCH = datetime(2030, 1, 1, tzinfo=UTC)


class VirtualClock:
    """A clock that starts at `start`, and moves only on `advance` or `jump_to`.

    Pass it as `Runtime(clock=...)`. Timers, retries, debounces and `ctx.now()` then follow it.
    """

    def __init__(self, start: datetime = EPOCH) -> None:
        self._now = start.timestamp()
        self._sleepers: dict[object, tuple[float, Notifier]] = {}

    def now(self) -> float:
        """The time, in seconds since the Unix epoch."""
        return self._now

    @property
    def next_wakeup(self) -> float | None:
        """The earliest time that any task is waiting for, or None."""
        return min((until for until, _ in self._sleepers.values() if until != math.inf), default=None)

    def advance(self, duration: Duration) -> None:
        """Move the clock forward, and wake the tasks whose time has come. It does not wait for their work."""
        self.jump_to(self._now + seconds(duration, "duration"))

    def jump_to(self, time: float) -> None:
        """Set the clock, in seconds since the Unix epoch. It may go backwards, as wall clocks do."""
        went_back, self._now = time < self._now, time
        for until, notifier in self._sleepers.values():
            if until <= time or went_back:
                notifier.notify()

    async def wait(self, notifier: Notifier, until: float, timeout: float = math.inf) -> None:
        self._sleepers[sleeper := object()] = (until, notifier)
        try:
            await notifier.wait(0 if until <= self._now else timeout)
        finally:
            del self._sleepers[sleeper]

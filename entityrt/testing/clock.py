"""A clock that moves only when it is told to."""

import math
from datetime import UTC, datetime

from entityrt.clock import Duration, Notifier, seconds

EPOCH = datetime(2030, 1, 1, tzinfo=UTC)


class VirtualClock:
    """Pass it as `Runtime(clock=...)`. Timers, retries, debounces and `ctx.now()` then follow it."""

    def __init__(self, start: datetime = EPOCH) -> None:
        self._now = start.timestamp()
        self._sleepers: dict[object, tuple[float, Notifier]] = {}

    def now(self) -> float:
        return self._now

    @property
    def next_wakeup(self) -> float | None:
        """The earliest time that anything is waiting for."""
        return min((until for until, _ in self._sleepers.values() if until != math.inf), default=None)

    def advance(self, duration: Duration) -> None:
        self.jump_to(self._now + seconds(duration, "duration"))

    def jump_to(self, time: float) -> None:
        """Set the clock, in seconds since the Unix epoch. It may go backwards, as wall clocks do."""
        self._now = time
        for until, bell in self._sleepers.values():
            if until <= time:
                bell.notify()

    async def wait(self, bell: Notifier, until: float, patience: float = math.inf) -> None:
        self._sleepers[sleeper := object()] = (until, bell)
        try:
            await bell.wait(0 if until <= self._now else patience)
        finally:
            del self._sleepers[sleeper]

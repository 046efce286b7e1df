"""Time, and waiting for things to happen in it."""

import asyncio
import math
import time
from datetime import timedelta
from typing import Protocol, TypeVar

from entityrt.errors import InvalidValue

T = TypeVar("T")

Duration = float | timedelta

_LONGEST = 1000 * 365 * 86400.0


def seconds(duration: Duration, name: str) -> float:
    value = duration.total_seconds() if isinstance(duration, timedelta) else duration
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= _LONGEST:
        raise InvalidValue(f"`{name}` must be seconds or a timedelta, from zero to 1,000 years, not {duration!r}.")
    return float(value)


class Notifier:
    """Wakes all who wait on it. It remembers nothing, so check the condition and wait in a loop."""

    __slots__ = ("_waiters",)

    def __init__(self) -> None:
        self._waiters: dict[asyncio.Future[None], None] = {}

    def notify(self) -> None:
        for waiter in self._waiters:
            resolve(waiter, None)

    async def wait(self, timeout: float = math.inf) -> None:
        """Return at the next ring, or after `timeout` seconds of the event loop's time."""
        loop = asyncio.get_running_loop()
        waiter: asyncio.Future[None] = loop.create_future()
        self._waiters[waiter] = None
        timer = None if timeout == math.inf else loop.call_later(timeout, resolve, waiter, None)
        try:
            await waiter
        finally:
            del self._waiters[waiter]
            if timer:
                timer.cancel()


class SleepNotifier(Notifier):
    """The bell of a plain sleep. Nothing but the clock ends one, so a test's clock may skip it."""

    __slots__ = ()


def resolve(future: asyncio.Future[T], value: T) -> None:
    """Give a future its result, unless whoever waited for it has given up."""
    if not future.done():
        future.set_result(value)


class Clock(Protocol):
    """The time that applications see: timers, retries, `ctx.now()` and event timestamps."""

    def now(self) -> float:
        """Seconds since the Unix epoch."""

    async def wait(self, bell: Notifier, until: float, patience: float = math.inf) -> None:
        """Return when `bell` rings, the clock reaches `until`, or `patience` real seconds pass.

        It may return sooner.
        """


class SystemClock:
    def now(self) -> float:
        return time.time()

    async def wait(self, bell: Notifier, until: float, patience: float = math.inf) -> None:
        # The loop's timers do not follow a wall clock that is set, so look again every second.
        remaining = math.inf if until == math.inf else min(until - self.now(), 1.0)
        await bell.wait(min(remaining, patience))


async def sleep_until(clock: Clock, when: float) -> None:
    """It also ends if the clock is set back, which would otherwise stretch a short pause by any amount."""
    began = clock.now()
    while began <= clock.now() < when:
        await clock.wait(SleepNotifier(), when)

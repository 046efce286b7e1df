"""Durations, the `Clock` that tests can replace, and `Notifier`, which tasks wait on."""

import asyncio
import math
import time
from contextvars import Context
from datetime import timedelta
from typing import Protocol, TypeVar

from entityrt.errors import InvalidValue

T = TypeVar("T")

Duration = float | timedelta
"""A length of time: seconds, or a timedelta."""

_LONGEST = 1000 * 365 * 86400.0


def seconds(duration: Duration, name: str) -> float:
    """Convert a duration to seconds. Raises `InvalidValue`, naming the parameter `name`, if it is out of range."""
    value = duration.total_seconds() if isinstance(duration, timedelta) else duration
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= _LONGEST:
        raise InvalidValue(f"`{name}` must be seconds or a timedelta, from zero to 1,000 years, not {duration!r}.")
    return float(value)


class Notifier:
    """Wakes every task that is waiting on it. A notification is not stored, so check a condition and wait in a loop."""

    __slots__ = ("_waiters",)

    def __init__(self) -> None:
        self._waiters: dict[asyncio.Future[None], None] = {}

    def notify(self) -> None:
        for waiter in self._waiters:
            resolve(waiter, None)

    async def wait(self, timeout: float = math.inf) -> None:
        """Return at the next `notify`, or after `timeout` seconds of the event loop's time."""
        loop = asyncio.get_running_loop()
        waiter: asyncio.Future[None] = loop.create_future()
        self._waiters[waiter] = None
        # A cancelled timer keeps its context variables until it is due, so it is given none.
        timer = None if timeout == math.inf else loop.call_later(timeout, resolve, waiter, None, context=Context())
        try:
            await waiter
        finally:
            del self._waiters[waiter]
            if timer:
                timer.cancel()


class SleepNotifier(Notifier):
    """Marks a wait as a plain sleep. Nothing ever notifies it, so a test's clock may jump to the end of the sleep."""

    __slots__ = ()


def resolve(future: asyncio.Future[T], value: T) -> None:
    """Set a future's result, unless the future is already done or cancelled."""
    if not future.done():
        future.set_result(value)


class Clock(Protocol):
    """The time that applications see: timers, retries, `ctx.now()` and event timestamps."""

    def now(self) -> float:
        """Seconds since the Unix epoch."""

    async def wait(self, notifier: Notifier, until: float, timeout: float = math.inf) -> None:
        """Return when `notifier` is notified, the clock reaches `until`, or `timeout` real seconds pass.

        It may also return early, so callers check their condition in a loop.
        """


class SystemClock:
    """The operating system's wall clock."""

    def now(self) -> float:
        return time.time()

    async def wait(self, notifier: Notifier, until: float, timeout: float = math.inf) -> None:
        # The loop's timers do not notice when the wall clock is changed, so check it every second.
        remaining = math.inf if until == math.inf else min(until - self.now(), 1.0)
        await notifier.wait(min(remaining, timeout))


async def sleep_until(clock: Clock, when: float) -> None:
    """Sleep until a time. The sleep also ends if the clock is set back, which could make a short pause very long."""
    began = clock.now()
    while began <= clock.now() < when:
        await clock.wait(SleepNotifier(), when)

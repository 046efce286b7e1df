"""What a node reports about itself: its metrics, and a warning when a handler blocks the event loop."""

import asyncio
import sys
import threading
import time
import traceback
from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from entityrt.entities.wake.scope import CallScope
from entityrt.limits import LONGEST_STALL
from entityrt.logs import warn

BOUNDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 60.0, 600.0)
"""The upper bounds of a latency histogram's buckets, in seconds."""

_TICK = LONGEST_STALL / 4
_BLOCKING = "a handler is blocking the event loop: move blocking work into a step with a plain function"


@dataclass(slots=True)
class Latency:
    """A histogram of durations."""

    counts: list[int] = field(default_factory=lambda: [0] * (len(BOUNDS) + 1))
    """A count for each bucket, not cumulative. The last is for durations above all of `BOUNDS`."""
    total: float = 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(BOUNDS, seconds)] += 1
        self.total += seconds


@dataclass(frozen=True, slots=True)
class Metrics:
    """What a node has done since it started. The counters are by entity type."""

    wakes: Latency = field(default_factory=Latency)
    commits: Latency = field(default_factory=Latency)
    """It has one observation for each batch."""
    conflicts: Counter[str] = field(default_factory=Counter)
    retries: Counter[str] = field(default_factory=Counter)
    failures: Counter[str] = field(default_factory=Counter)


class _RunningHandler(NamedTuple):
    scope: CallScope
    line: str


async def watch_for_stalls() -> None:
    """Log the entity and line of a handler that blocks the event loop.

    This task notes the time at every tick. A thread checks that it does, because a blocked loop cannot report itself.
    """
    loop_thread, last_tick, stopped = threading.get_ident(), time.monotonic(), threading.Event()

    def watch() -> None:
        reported_tick, previous = None, None
        while not stopped.wait(_TICK):
            stalled = 0.0 if last_tick == reported_tick else time.monotonic() - last_tick
            running = _running_handler(loop_thread) if stalled > LONGEST_STALL / 2 else None
            # The same handler must be seen twice, because many quick handlers in a row can delay a tick as well.
            if running and previous and running.scope is previous.scope and stalled > LONGEST_STALL:
                reported_tick = last_tick
                warn(_BLOCKING, entity=running.scope.url, at=running.line)
            previous = running

    threading.Thread(target=watch, name="entityrt-stalls", daemon=True).start()
    try:
        while True:
            await asyncio.sleep(_TICK)
            last_tick = time.monotonic()
    finally:
        stopped.set()


def _running_handler(thread: int) -> _RunningHandler | None:
    # Python has no other way to see the stack of another thread.
    stack = list(traceback.walk_stack(top)) if (top := sys._current_frames().get(thread)) else []
    scope = next((frame.f_locals["self"] for frame, _ in stack if frame.f_code is CallScope._main.__code__), None)
    # Importing a library for the first time is not the handler's fault.
    if scope is None or any(frame.f_code.co_filename.startswith("<frozen importlib") for frame, _ in stack):
        return None
    frame, line = stack[0]
    return _RunningHandler(scope, f"{frame.f_code.co_filename}:{line} in {frame.f_code.co_name}")

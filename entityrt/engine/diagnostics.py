"""What a node reports about itself: its metrics, and a warning when a handler blocks the event loop."""

import asyncio
import os
import sys
import sysconfig
import threading
import time
import traceback
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from itertools import takewhile
from typing import NamedTuple

from entityrt.entities.wake.scope import CallScope
from entityrt.limits import LONGEST_BLOCK, LONGEST_STALL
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
    holds: Counter[str] = field(default_factory=Counter)


class _RunningHandler(NamedTuple):
    scope: CallScope
    lines: dict[str, str]
    """The application's line as `at`, and as `inside` the line of a library that it is calling, if any."""


async def watch_for_stalls(lease: float, renew_leases: Callable[[], None]) -> None:
    """While a handler blocks the event loop, log its entity and line, and keep this node's leases.

    This task notes the time at every tick. A thread checks that it does, because a blocked loop cannot report itself.
    The thread never touches the loop, so it cannot change the order of anything that runs there.
    """
    loop, interval = asyncio.get_running_loop(), min(_TICK, lease / 10)
    loop_thread, last_tick, stopped = threading.get_ident(), time.monotonic(), threading.Event()

    def watch() -> None:
        blocker, blocked_since, is_reported = None, last_tick, False
        while not stopped.wait(interval):
            now = time.monotonic()
            if now - last_tick < 2 * interval:
                blocker = None
                continue
            # Many quick handlers in a row can delay a tick as well, so time each task on its own.
            if (current := (last_tick, id(asyncio.current_task(loop)))) != blocker:
                blocked_since = now if blocker and blocker[0] == last_tick else last_tick
                blocker, is_reported = current, False
            elif now - blocked_since > LONGEST_STALL and not is_reported and (found := _running_handler(loop_thread)):
                is_reported = True
                warn(_BLOCKING, entity=found.scope.url, **found.lines)
            if now - blocked_since < LONGEST_BLOCK:
                renew_leases()

    threading.Thread(target=watch, name="entityrt-stalls", daemon=True).start()
    try:
        while True:
            await asyncio.sleep(interval)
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
    lines = [f"{frame.f_code.co_filename}:{line} in {frame.f_code.co_name}" for frame, line in stack]
    in_task = takewhile(lambda line: not line.startswith(asyncio.events.__file__), lines)
    at = next((line for line in in_task if not line.startswith(_libraries())), lines[0])
    return _RunningHandler(scope, {"at": at} if at == lines[0] else {"at": at, "inside": lines[0]})


@cache
def _libraries() -> tuple[str, ...]:
    """The folders of the standard library, of installed packages and of entityrt."""
    folders = [*map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), os.path.dirname(os.path.dirname(__file__))]
    return tuple(folder + os.sep for folder in folders)

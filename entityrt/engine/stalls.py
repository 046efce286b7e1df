"""Naming the handler that blocks the event loop, and so holds up every other entity."""

import asyncio
import sys
import threading
import time
import traceback

from entityrt.entities.wake.scopes import Scope
from entityrt.limits import LONGEST_STALL
from entityrt.logs import warn

_PULSE = LONGEST_STALL / 4
_BLOCKING = "a handler is blocking the event loop: move blocking work into a step with a plain function"


async def watch_for_stalls() -> None:
    """A thread watches this task's pulse, because nothing on a blocked loop can speak."""
    loop_thread, pulse, stopped = threading.get_ident(), time.monotonic(), threading.Event()

    def watch() -> None:
        reported, suspect = None, None
        while not stopped.wait(_PULSE):
            stalled = 0.0 if pulse == reported else time.monotonic() - pulse
            running = _running(loop_thread) if stalled > LONGEST_STALL / 2 else None
            # It must be seen twice, because many quick handlers in a row can delay the pulse as well.
            if running and suspect and running[0] is suspect[0] and stalled > LONGEST_STALL:
                reported = pulse
                warn(_BLOCKING, entity=running[1], at=running[2])
            suspect = running

    threading.Thread(target=watch, name="entityrt-stalls", daemon=True).start()
    try:
        while True:
            await asyncio.sleep(_PULSE)
            pulse = time.monotonic()
    finally:
        stopped.set()


def _running(thread: int) -> tuple[Scope, str, str] | None:
    """The scope that the thread is running, its entity, and the line that it is at."""
    stack = list(traceback.walk_stack(top)) if (top := sys._current_frames().get(thread)) else []
    scope = next((frame.f_locals["self"] for frame, _ in stack if frame.f_code is Scope.run.__code__), None)
    # Importing a library for the first time is no fault of the handler's.
    if scope is None or any(frame.f_code.co_filename.startswith("<frozen importlib") for frame, _ in stack):
        return None
    frame, line = stack[0]
    return scope, scope.url, f"{frame.f_code.co_filename}:{line} in {frame.f_code.co_name}"

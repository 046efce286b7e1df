"""Running a step's plain function off the event loop."""

import asyncio
import contextvars
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")


async def in_thread(fn: Callable[[], T]) -> T:
    """Cancelling abandons the thread.

    It is a daemon of its own rather than a pool's, because a pool would let a few blocked steps hold
    up all others, and would keep the process from exiting until they return.
    """
    loop = asyncio.get_running_loop()
    future: asyncio.Future[tuple[Any, BaseException | None]] = loop.create_future()

    def report(value: Any, error: BaseException | None) -> None:
        if not future.done():
            future.set_result((value, error))

    def run() -> None:
        try:
            ending: tuple[Any, BaseException | None] = fn(), None
        except BaseException as error:
            ending = None, error
        with suppress(RuntimeError):  # The loop has closed, so nobody is waiting.
            loop.call_soon_threadsafe(report, *ending)

    threading.Thread(target=contextvars.copy_context().run, args=(run,), name="entityrt-step", daemon=True).start()
    value, error = await future
    if error is not None:
        raise error
    result: T = value
    return result

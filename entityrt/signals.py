"""The signals that ask a long-running process to stop, handled in a way that also works on Windows."""

import asyncio
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_NAMES = ("SIGINT", "SIGTERM", "SIGBREAK")
"""Only Windows has SIGBREAK. It is Ctrl-Break, which is how one process there asks another to stop."""


@contextmanager
def stop_requested() -> Iterator[asyncio.Event]:
    """Give an event that is set by the first stop signal. A second signal ends the process at once.

    Use it inside a running event loop. Only the main thread receives signals, so elsewhere the event is never set.
    """
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in _NAMES if is_main and hasattr(signal, name)]

    def handle(*_: object) -> None:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
        loop.call_soon_threadsafe(stop.set)

    with ExitStack() as stack:
        for number in numbers:
            # The event loop's own `add_signal_handler` is not implemented on Windows.
            previous = signal.signal(number, handle)
            stack.callback(signal.signal, number, signal.SIG_DFL if previous is None else previous)
        yield stop

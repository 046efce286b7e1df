"""The asyncio tasks in which the application's code runs, and how they are stopped.

The handler and each attempt at a step's body get a task of their own. So no context variable passes from one to the
next, stopping one is a single `Task.cancel()` after which it can await its clean-up, and code that refuses to stop
can be left behind. These tasks belong to no task group, because a group could not leave one behind.
"""

import asyncio
import contextvars
import threading
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import anyio

from entityrt.clock import Notifier, resolve
from entityrt.limits import LONGEST_CLEAN_UP

T = TypeVar("T")
Task = asyncio.Task[Any]

_SETTLING_TURNS = 6

_owner: contextvars.ContextVar["ScopeTasks | None"] = contextvars.ContextVar("entityrt_tasks", default=None)


class Interrupted(Exception):
    """The code was stopped from outside, and nothing more of it may commit."""


class ScopeTasks:
    """The task that runs one scope's code, and the tasks that this code has started."""

    def __init__(self, parent: "ScopeTasks | None") -> None:
        self.parent = parent
        self.main: Task | None = None
        self.others: dict[Task, None] = {}
        self.forked = False
        """Whether a task other than the main one has used the scope, so that the order of its calls may vary."""
        self.stop_reason: Exception | None = None
        self.closed = False
        """Whether the code has ended, or has been left behind."""
        self.changed = Notifier()
        """Notified when the code is stopped and when it ends."""
        self._has_begun = False
        self._limit: tuple[float, Callable[[], Exception]] | None = None
        self._timer: asyncio.TimerHandle | None = None

    @property
    def root(self) -> "ScopeTasks":
        """The handler's tasks."""
        return self.parent.root if self.parent else self

    @property
    def is_orphaned(self) -> bool:
        """Whether an enclosing scope has ended or is being stopped. This one may then commit nothing."""
        return self.parent is not None and (self.parent.closed or self.parent.is_stopping)

    @property
    def is_stopping(self) -> bool:
        return self.stop_reason is not None or self.is_orphaned

    @property
    def is_running(self) -> bool:
        return not self.closed and self.stop_reason is None

    def start(self, main: Coroutine[Any, Any, None], variables: contextvars.Context) -> None:
        """Run `main` in a new task. It must call `begin` first and `close` last."""
        variables.run(_owner.set, None)  # The new task is not one of the enclosing scope's.
        self.main = asyncio.get_running_loop().create_task(main, context=variables)

    def begin(self) -> None:
        self.main, self._has_begun = asyncio.current_task(), True
        _owner.set(self)

    def add(self, task: Task) -> None:
        self.others[task] = None
        task.add_done_callback(self.others.pop)

    def stop(self, reason: Exception) -> None:
        """Cancel the code. Cancellation gets past `except Exception`, and reaches the tasks that the code awaits."""
        if self.stop_reason is None and not self.closed:
            self.stop_reason = reason
            if self.main and self._has_begun:
                self.main.cancel()
            self.changed.notify()

    async def wait_for_clean_up(self) -> None:
        """Give stopped code a moment to end, even if the caller is being cancelled itself."""
        if not self.closed:
            with anyio.CancelScope(shield=True):
                await self.changed.wait(LONGEST_CLEAN_UP)

    def close(self) -> None:
        self.closed, self.main = True, None
        self.pause_time_limit()
        self.changed.notify()

    # Time limits

    def limit_time(self, seconds: float, error: Callable[[], Exception]) -> None:
        """Stop the code with `error()` once it has run for this long."""
        self._limit = seconds, error
        self.restart_time_limit()

    def pause_time_limit(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def restart_time_limit(self) -> None:
        self.pause_time_limit()
        if self._limit and not self.closed:
            seconds, error = self._limit
            self._timer = asyncio.get_running_loop().call_later(
                seconds, lambda: self.stop(error()), context=contextvars.Context()
            )


class _TaskFactory:
    """Adds each new task to the scope whose code creates it. The loop's own factory still makes the task."""

    def __init__(self, inner: Any) -> None:
        self.inner = inner
        self.users = 0

    def __call__(self, loop: asyncio.AbstractEventLoop, coroutine: Any, **options: Any) -> Task:
        variables = options.get("context")
        owner = _owner.get() if variables is None else variables.get(_owner)
        task: Task = (
            self.inner(loop, coroutine, **options) if self.inner else asyncio.Task(coroutine, loop=loop, **options)
        )
        if owner and not owner.closed:
            owner.add(task)
        return task

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)  # anyio recognises the eager factory by its attributes.


@contextmanager
def tracking_tasks() -> Iterator[None]:
    """Keep `ScopeTasks.others` up to date during the block. The last block to end puts the loop's factory back."""
    loop = asyncio.get_running_loop()
    factory = loop.get_task_factory()
    if not isinstance(factory, _TaskFactory):
        loop.set_task_factory(factory := _TaskFactory(factory))
    factory.users += 1
    try:
        yield
    finally:
        factory.users -= 1
        inner = factory.inner
        if not factory.users and loop.get_task_factory() is factory:
            loop.set_task_factory(inner)


async def let_tasks_run() -> None:
    """Let a task that was just given a result run on, and then the tasks that await it.

    It takes a fixed number of turns of the event loop, so it has the same effect live and in a replay.
    """
    for _ in range(_SETTLING_TURNS):
        await asyncio.sleep(0)


async def in_thread(fn: Callable[[], T]) -> T:
    """Run a plain function in a daemon thread of its own. Cancelling the wait abandons the thread.

    A pool would let a few blocked functions hold up all others, and would keep the process from exiting.
    """
    loop = asyncio.get_running_loop()
    future: asyncio.Future[tuple[Any, BaseException | None]] = loop.create_future()

    def run() -> None:
        try:
            ending: tuple[Any, BaseException | None] = fn(), None
        except BaseException as error:
            ending = None, error
        with suppress(RuntimeError):  # The loop has closed, so nobody is waiting.
            loop.call_soon_threadsafe(resolve, future, ending)

    threading.Thread(target=contextvars.copy_context().run, args=(run,), name="entityrt-step", daemon=True).start()
    value, error = await future
    if error is not None:
        raise error
    result: T = value
    return result

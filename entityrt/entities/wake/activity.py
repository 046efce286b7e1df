"""Finds out what a suspended asyncio task is waiting for.

A wake may park only when none of its tasks can go on by itself. asyncio has no public way to ask a task what it
waits for, so only this module uses the internals of tasks. It reads `Task._fut_waiter`, as anyio does,
and follows the chain of awaits with `gc.get_referents`. `tests/entities/test_activity.py` holds each case.
"""

import asyncio
import gc
import inspect
import math
import os
from collections.abc import Iterator
from enum import IntEnum
from types import AsyncGeneratorType, CellType, CodeType, CoroutineType, FrameType, GeneratorType, MethodType
from typing import Any

import anyio

from entityrt import clock

_ASYNCIO = os.path.dirname(asyncio.__file__)
_ANYIO_BACKEND = os.path.join(os.path.dirname(anyio.__file__), "_backends", "_asyncio.py")
_COORDINATING = {
    *("Event", "Lock", "Condition", "Semaphore", "Barrier", "Queue", "CapacityLimiter", "TaskGroup"),
    *("wait", "_wait", "wait_for", "_wait_for_one", "_AsCompletedIterator", "as_completed"),
}
"""The classes and functions of asyncio and anyio in which a task waits for other tasks."""


class Activity(IntEnum):
    """What a task is doing. A greater value is more active."""

    WAITING = 0
    """It waits for other tasks: at a join, a lock, an event or a queue."""
    WORKING = 1
    """It waits for something that comes by itself: a sleep, a thread or I/O."""
    RUNNABLE = 2
    """It will run in the event loop's next turn."""


def activity_of(task: "asyncio.Task[Any]") -> Activity:
    future = task._fut_waiter  # type: ignore[attr-defined]
    if future is None or future.done():
        return Activity.RUNNABLE
    # anyio's sockets and threads wait on events too, so every frame of the two libraries counts, not only the last.
    owners = {code.co_qualname.partition(".")[0] for _, code in _awaits(task) if _is_library(code)}
    if owners:
        return Activity.WAITING if owners <= _COORDINATING else Activity.WORKING
    # `await task` and `await gather(...)` wait on subclasses of Future, and `shield` shows only in its callback.
    is_join = type(future) is not asyncio.Future or "shield." in repr(future)
    return Activity.WAITING if is_join else Activity.WORKING


def timeout_of(task: "asyncio.Task[Any]") -> float:
    """The event loop's time at which a timeout of asyncio or anyio will cancel the task, or infinity."""
    now = task.get_loop().time()
    # The clock's own timers only make a wait look at the time again.
    frames = (frame for frame, code in _awaits(task) if code.co_filename != clock.__file__)
    deadlines = (_deadline(held) for frame in frames for held in gc.get_referents(frame))
    return min((deadline for deadline in deadlines if deadline > now), default=math.inf)


def frames_of(task: "asyncio.Task[Any]") -> Iterator[FrameType]:
    """The frames of the coroutines that a task is suspended in, innermost first."""
    for awaited, _ in reversed(list(_awaits(task))):
        if isinstance(awaited, CoroutineType) and awaited.cr_frame:
            yield awaited.cr_frame


def is_event_loop(frame: FrameType) -> bool:
    """Whether a frame is asyncio's own code that runs tasks, as opposed to one of its coroutines."""
    return os.path.dirname(frame.f_code.co_filename) == _ASYNCIO and not frame.f_code.co_flags & inspect.CO_COROUTINE


def _awaits(task: "asyncio.Task[Any]") -> Iterator[tuple[object, CodeType]]:
    """The coroutines and async generators that the task is suspended in, outermost first."""
    awaited: object = task.get_coro()
    while awaited is not None:
        if isinstance(awaited, CoroutineType):
            yield awaited, awaited.cr_code
            awaited = awaited.cr_await
        elif isinstance(awaited, AsyncGeneratorType):
            yield awaited, awaited.ag_code
            awaited = awaited.ag_await
        elif isinstance(awaited, GeneratorType):
            awaited = awaited.gi_yieldfrom
        else:
            # The objects behind `async for` and `__await__` have no attribute for what they wrap.
            wrapped = (each for each in gc.get_referents(awaited) if type(each) in (CoroutineType, AsyncGeneratorType))
            awaited = next(wrapped, None)


def _is_library(code: CodeType) -> bool:
    return code.co_filename == _ANYIO_BACKEND or os.path.dirname(code.co_filename) == _ASYNCIO


def _deadline(held: object) -> float:
    """The deadline of an object that a suspended frame holds, as a local variable or by a `with` statement."""
    held = held.__self__ if type(held) is MethodType else held
    kind = type(held)
    if isinstance(held, asyncio.Timeout):
        return held.when() or math.inf
    if isinstance(held, anyio.CancelScope):
        return held.deadline
    if kind.__name__ == "TimerHandle":  # uvloop has a class of its own.
        handle: Any = held
        return math.inf if handle.cancelled() else float(handle.when())
    if kind is CellType:
        return min(map(_deadline, gc.get_referents(held)), default=math.inf)
    if kind.__name__ == "_GeneratorContextManager":  # Such as `anyio.fail_after`.
        return min(map(_deadline, gc.get_referents(vars(held)["gen"])), default=math.inf)
    return math.inf

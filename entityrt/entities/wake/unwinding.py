"""Cancelling the application's code, whatever it has done to its task."""

import asyncio
import math
from functools import cache
from typing import Any, Self

import anyio


@cache
def _cancel_scope() -> type[anyio.CancelScope]:
    """The class for asyncio. Working that out for each scope would take as long as all else that it does."""
    return type(anyio.CancelScope())


class Unwinder:
    """A cancel scope, with a time limit if one is given.

    Before Python 3.13, an `asyncio.TaskGroup` whose child fails leaves its task counted as being cancelled.
    anyio takes that for an order from outside, and would let a scope's own cancellation escape and end the task.
    It would do the same after `asyncio.gather(return_exceptions=True)`, which drops the message that marks it.
    """

    __slots__ = ("_cancelling", "_scope", "cancel", "task")

    def __init__(self, limit: float | None = None) -> None:
        self._scope = _cancel_scope()(deadline=math.inf if limit is None else anyio.current_time() + limit)
        self.cancel = self._scope.cancel
        task = asyncio.current_task()
        assert task is not None
        self.task, self._cancelling = task, task.cancelling()

    def __enter__(self) -> Self:
        self._scope.__enter__()
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, traceback: Any) -> bool:
        if self._scope.__exit__(kind, error, traceback):
            return True
        is_cancelled = isinstance(error, asyncio.CancelledError)
        if is_cancelled and not self._is_own(error):
            return False
        while self.task.cancelling() > self._cancelling:
            self.task.uncancel()
        return is_cancelled

    def _is_own(self, cancellation: BaseException | None) -> bool:
        is_only_one = self.task.cancelling() <= self._cancelling  # anyio has taken back its own by now.
        return self._scope.cancel_called and (is_only_one or f"{id(self._scope):x}" in str(cancellation))

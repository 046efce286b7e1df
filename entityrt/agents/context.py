"""Access to the wake that the running code belongs to.

This is the only module of `agents` that uses the inside of `entities.wake`. The others go through `ctx`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import anyio.to_thread

from entityrt.clock import Duration
from entityrt.entities.api import waiting
from entityrt.entities.api.context import Context
from entityrt.entities.model.records import OpenQuestion
from entityrt.entities.wake.scope import CallScope, current
from entityrt.errors import WakeEnded
from entityrt.history.replay.options import BACKTEST, Backtest

T = TypeVar("T")


def in_handler() -> bool:
    scope = current.get()
    return scope is not None and not scope.closed


def current_context() -> Context[Any, Any]:
    """The `ctx` of the handler that is running, for a tool whose `deps` are something else."""
    context: Context[Any, Any] = _current_scope().wake.context
    return context


def in_format_1_wake() -> bool:
    """Whether the running wake's journal was begun in storage format 1.

    Such a wake must make the same steps, ids and rows as it did then, or it would neither resume nor replay.
    """
    return in_handler() and _current_scope().wake.format == 1


def current_backtest() -> Backtest | None:
    """The options of the backtest that is running this wake, if one is."""
    backtest: Backtest | None = _current_scope().wake.env.settings.get(BACKTEST)
    return backtest


def checks_agent_steps() -> bool:
    """Whether a replay may run the body of a generator or a row tool. Those that format 1 recorded need not match."""
    return not in_format_1_wake() or current_backtest() is not None


async def wait_for_answer(question: OpenQuestion, timeout: Duration | None) -> Any:
    """`ctx.wait_for` under the question's name, which listings show with the question's prompt, data and schema."""
    return await waiting.wait_for(_current_scope(), question.name or "", timeout, question)


def discard_writes() -> None:
    """Drop what the running step has written since its last commit."""
    _current_scope().transaction.take()


async def load(loader: Callable[[], T]) -> T:
    """Import or build something in a thread, where it holds up neither other entities nor the node's leases."""
    return await anyio.to_thread.run_sync(loader)


def _current_scope() -> CallScope:
    scope = current.get()
    if scope is None:
        raise WakeEnded("No handler is running here, so there is no context. Run the agent inside an entity's handler.")
    return scope

"""Finding the entity that the running code belongs to."""

from collections.abc import Callable
from typing import Any, TypeVar

import anyio.to_thread

from entityrt.entities.api.context import Context
from entityrt.entities.wake.scopes import Scope, current
from entityrt.errors import WakeEnded

T = TypeVar("T")


def in_handler() -> bool:
    scope = current.get()
    return scope is not None and not scope.closed


def current_scope() -> Scope:
    scope = current.get()
    if scope is None:
        raise WakeEnded("No handler is running here, so there is no context. Run the agent inside an entity's handler.")
    return scope


def current_context() -> Context[Any, Any]:
    """The `ctx` of the handler that is running, for a tool whose `deps` are something else."""
    return current_scope().wake.context


async def load(loader: Callable[[str], T], name: str) -> T:
    """Import or build something in a thread: on the event loop, it would hold up every other entity and the lease."""
    wake = current_scope().wake
    wake.loading += 1
    try:
        return await anyio.to_thread.run_sync(loader, name)
    finally:
        wake.loading -= 1
        wake.stir()

"""A handler's handles on other entities."""

from functools import partial
from typing import Any, Generic, cast

from typing_extensions import TypeVar

from entityrt.clock import Duration
from entityrt.entities.api import messaging, waiting
from entityrt.entities.wake.scope import CallScope
from entityrt.state.rows import Binding
from entityrt.state.schemas import Schema

S = TypeVar("S", bound=Schema, default=Any)


class EntityHandle(Generic[S]):
    """Reads another entity's state and sends to it. A handle can be used until the wake that opened it ends."""

    def __init__(self, root: CallScope, url: str, schema: type[Schema] | None = None) -> None:
        self._root = root
        self._schema = schema
        self.url = url

    @property
    def state(self) -> S:
        """The entity's collections, read-only."""
        transaction = partial(self._root.transaction_for, self.url)
        schema = self._schema or self._root.wake.env.catalog.schema(self.url, transaction().views[self.url])
        return cast("S", schema(Binding(self.url, transaction, writable=False)))

    def send(self, payload: object, *, type: str | None = None, after: Duration | None = None) -> None:
        """Like `ctx.send`, to this entity."""
        messaging.send(self._root.active(), self.url, payload, type, after)

    def __repr__(self) -> str:
        return f"<handle on {self.url}>"

    def __entityrt_json__(self) -> str:
        return self.url


class ChildHandle(EntityHandle[S]):
    """A handle on a child of the running entity."""

    async def response(self, *, timeout: Duration | None = None) -> Any:
        """Park until a run that was started in this child ends, and return its response.

        Runs are taken oldest first, each in place of its `ChildFinished` wake. Raises `RunFailed` if
        the run did not complete, and `WaitTimeout` after `timeout`.
        """
        return await waiting.response(self._root.active(), self.url, timeout)

    def cancel(self) -> None:
        """With the next commit, cancel every unfinished run that this entity has started in the child.

        Each reports as cancelled. The child itself stays, and handles what is sent to it afterwards.
        """
        messaging.cancel_runs(self._root.active(), self.url)

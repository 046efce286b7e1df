"""A handler's handles on other entities."""

from functools import partial
from typing import TYPE_CHECKING, Any, Generic, cast

from typing_extensions import TypeVar

from entityrt.clock import Duration, seconds
from entityrt.entities.api import sending
from entityrt.entities.wake import waits
from entityrt.state.rows import Binding
from entityrt.state.schemas import Schema

if TYPE_CHECKING:
    from entityrt.entities.wake.wakes import Wake

S = TypeVar("S", bound=Schema, default=Any)


class EntityHandle(Generic[S]):
    """Good until the end of the wake that opened it."""

    def __init__(self, wake: "Wake", url: str, schema: type[Schema] | None = None) -> None:
        self._wake = wake
        self._schema = schema
        self.url = url

    @property
    def state(self) -> S:
        """The entity's collections, read-only."""
        transaction = partial(self._wake.transaction, self.url)
        schema = self._schema or self._wake.env.catalog.schema(self.url, transaction().views[self.url])
        return cast("S", schema(Binding(self.url, transaction, writable=False)))

    def send(self, payload: object, *, type: str | None = None, after: Duration | None = None) -> None:
        """Like `ctx.send`, to this entity."""
        sending.send(self._wake.scope(), self.url, payload, type, after)

    def __repr__(self) -> str:
        return f"<handle on {self.url}>"

    def __entityrt_json__(self) -> str:
        return self.url


class ChildHandle(EntityHandle[S]):
    async def response(self, *, timeout: Duration | None = None) -> Any:
        """Park until a run that was started in this child ends, and return its response.

        Runs are taken oldest first, each in place of its `ChildFinished` wake. Raises `RunFailed` if
        the run did not complete, and `WaitTimeout` after `timeout`.
        """
        limit = None if timeout is None else seconds(timeout, "timeout")
        return await waits.response(self._wake.scope(), self.url, limit)

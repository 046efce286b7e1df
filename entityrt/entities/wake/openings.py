"""The tasks of a scope that wait to open a stream.

Opening takes a trip to the store when it is live, and none in a replay. Among several tasks that would change
which reads what and calls first. So they go on one at a time, in an order that is recorded as that of results is.
"""

import asyncio
from typing import NamedTuple


class Opening(NamedTuple):
    stream: str
    opened: "asyncio.Future[None]"

    def release(self, error: Exception | None = None) -> None:
        if self.opened.done():
            return
        if error:
            self.opened.set_exception(error)
        else:
            self.opened.set_result(None)


class Openings:
    def __init__(self) -> None:
        self._waiting: dict[Opening, None] = {}

    def __bool__(self) -> bool:
        return self.first() is not None

    async def wait(self, stream: str) -> None:
        opening = Opening(stream, asyncio.get_running_loop().create_future())
        self._waiting[opening] = None
        try:
            await opening.opened
        finally:
            del self._waiting[opening]

    def first(self, stream: str | None = None) -> Opening | None:
        """The one that has waited longest, for this stream or for any."""
        return next((o for o in self._waiting if stream in (None, o.stream) and not o.opened.done()), None)

    def count(self, stream: str) -> int:
        return sum(opening.stream == stream and not opening.opened.done() for opening in self._waiting)

    def cancel(self) -> None:
        for opening in self._waiting:
            opening.opened.cancel()

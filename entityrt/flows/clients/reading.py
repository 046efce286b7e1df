"""Reading a session's stream: its present view, and its log from the end."""

from collections.abc import AsyncIterator
from typing import TYPE_CHECKING

from entityrt.entities.model.records import InboxItem
from entityrt.flows.errors import RequestNotFound
from entityrt.log.events import Event
from entityrt.log.store import PAGE, pages
from entityrt.state.views import View

if TYPE_CHECKING:
    from entityrt.runtime import Runtime


async def view_of(runtime: "Runtime", stream: str) -> View:
    return (await runtime.engine.services.mirrors.latest([stream]))[stream]


async def inserts_backwards(runtime: "Runtime", url: str, type: str, after: int, until: int) -> AsyncIterator[Event]:
    """The inserts of one type with `after < offset <= until`, newest first."""
    for end in range(until, after, -PAGE):
        span = pages(runtime.engine.services.store, url, max(end - PAGE, after), until=end, types=[type])
        inserts = [event async for page in span for event in page if event.op == "insert"]
        for event in reversed(inserts):
            yield event


async def find_message(runtime: "Runtime", url: str, view: View, id: str) -> Event:
    """The event that sent a request. One that `start` sent is indexed."""
    if indexed := await runtime.engine.services.store.find(url, [f"run:{id}"]):
        return indexed[0]
    async for event in inserts_backwards(runtime, url, InboxItem.TYPE, view.origin, view.offset):
        if event.key == id:
            return event
    raise RequestNotFound(f"The session has no request {id!r}, or its history was pruned.")

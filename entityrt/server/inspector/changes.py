"""Telling an open page which streams have grown."""

from collections.abc import AsyncGenerator, Iterable

import anyio
from pydantic_core import to_json

from entityrt.clock import Notifier
from entityrt.entities.model.urls import is_url
from entityrt.log.tails import Tails
from entityrt.server.responses import sse
from entityrt.state.schemas import DB

_PAUSE = 0.08
_MOST_NAMES = 2000


def is_source(stream: str) -> bool:
    return is_url(stream) or stream.startswith(DB)


async def changes(tails: Tails) -> AsyncGenerator[bytes, None]:
    """Events that each hold a list of names, or null for "any may have", which is how it begins."""
    grown: set[str] | None = None
    bell = Notifier()

    def hear(streams: Iterable[str] | None) -> None:
        nonlocal grown
        # The bound is what keeps a page that has stopped reading from costing memory.
        if streams is None or grown is None or len(grown) > _MOST_NAMES:
            grown = None
        else:
            grown.update(filter(is_source, streams))
        bell.notify()

    with tails.watching(hear):
        while not tails.closed:
            if grown == set():
                await bell.wait()
                continue
            news, grown = grown, set()
            yield sse(to_json(news).decode())
            await anyio.sleep(_PAUSE)

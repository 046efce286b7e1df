"""The event stream that tells an open page which entities and dbs have new events."""

from collections.abc import AsyncGenerator, Iterable

import anyio
from pydantic_core import to_json

from entityrt.clock import Notifier
from entityrt.log.tails import Tails
from entityrt.server.inspector.timeline import is_source
from entityrt.server.responses import sse

_PAUSE = 0.08
_MAX_NAMES = 2000


async def changes(tails: Tails) -> AsyncGenerator[bytes, None]:
    """Each event lists the streams that have grown. The first is null, which means that any stream may have."""
    grown: set[str] | None = None
    notifier = Notifier()

    def on_growth(streams: Iterable[str] | None) -> None:
        nonlocal grown
        # Without this limit, a page that has stopped reading would cost ever more memory.
        if streams is None or grown is None or len(grown) > _MAX_NAMES:
            grown = None
        else:
            grown.update(filter(is_source, streams))
        notifier.notify()

    with tails.watching(on_growth):
        while not tails.closed:
            if grown == set():
                await notifier.wait()
                continue
            batch, grown = grown, set()
            yield sse(to_json(batch).decode())
            await anyio.sleep(_PAUSE)

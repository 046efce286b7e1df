"""The new events of an entity's tree, and of the dbs that it writes to, in order of commit."""

from collections.abc import Iterable

from entityrt.history.events import dbs_written
from entityrt.history.lookup import is_in_tree, urls_below
from entityrt.history.results import StreamEvent
from entityrt.log.events import Event
from entityrt.log.store import Store, pages
from entityrt.state.schemas import DB


class Feed:
    """It reads only the streams that have grown, so a wide tree costs what is busy in it."""

    def __init__(self, store: Store, url: str, since: int) -> None:
        self._store = store
        self._url = url
        self._since = since
        self._cursors: dict[str, int] = {}
        self._grown: set[str] = set()
        self._is_unsure = True

    def grew(self, streams: Iterable[str] | None) -> None:
        if streams is None:
            self._is_unsure = True
        else:
            self._grown.update(name for name in streams if name in self._cursors or is_in_tree(name, self._url))

    async def news(self) -> list[StreamEvent]:
        """What was committed since the last call, up to one moment."""
        if self._is_unsure:
            self._is_unsure = False
            self._grown.update([self._url, *await urls_below(self._store, self._url), *self._cursors])
        if not self._grown:
            return []
        until = await self._store.archive.last_txid()
        queue, self._grown = sorted(self._grown), set()
        queued, items = set(queue), []
        for stream in queue:
            for event in await self._read(stream, until):
                items.append(StreamEvent(stream, event))
                dbs = sorted(dbs_written(event) - queued)
                queue += dbs
                queued.update(dbs)
        # Within a commit, shared rows come first: they are what an entity's "completed" is about.
        return sorted(items, key=lambda item: (item.event.txid, not item.stream.startswith(DB)))

    async def _read(self, stream: str, until: int) -> list[Event]:
        if stream not in self._cursors:
            self._cursors[stream] = await self._store.offset_at(stream, self._since)
        events = []
        async for page in pages(self._store, stream, self._cursors[stream]):
            events += [event for event in page if event.txid <= until]
            if page[-1].txid > until:
                self._grown.add(stream)
                break
        if events:
            self._cursors[stream] = events[-1].offset
        return events

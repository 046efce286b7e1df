"""Live tails: following streams as they grow."""

import asyncio
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Iterator
from contextlib import contextmanager

from entityrt.clock import Notifier
from entityrt.log.events import Event
from entityrt.log.store import Streams

_READS_AT_ONCE = 4
"""Each read can bring in a page of megabytes, and one commit can wake any number of followers."""


class Tails:
    """Tells followers that a stream has grown. Each reads the store itself, so nothing is buffered for a slow one."""

    def __init__(self, store: Streams) -> None:
        self._store = store
        self._followers: dict[str, dict[Callable[[], None], None]] = {}
        self._watchers: list[Callable[[Iterable[str] | None], None]] = []
        self._reads = asyncio.Semaphore(_READS_AT_ONCE)
        self.closed = False

    def add(self, stream: str, follower: Callable[[], None]) -> None:
        self._followers.setdefault(stream, {})[follower] = None

    def remove(self, stream: str, follower: Callable[[], None]) -> None:
        followers = self._followers[stream]
        del followers[follower]
        if not followers:
            del self._followers[stream]

    @contextmanager
    def following(self, stream: str, follower: Callable[[], None]) -> Iterator[None]:
        self.add(stream, follower)
        try:
            yield
        finally:
            self.remove(stream, follower)

    @contextmanager
    def watching(self, watcher: Callable[[Iterable[str] | None], None]) -> Iterator[None]:
        """Call `watcher` with the argument of every call of `grew`, for the length of the block."""
        self._watchers.append(watcher)
        try:
            yield
        finally:
            self._watchers.remove(watcher)

    def grew(self, streams: Collection[str] | None) -> None:
        """Call the followers of these streams, or of all streams if given None."""
        for watcher in self._watchers:
            watcher(streams)
        for stream in list(self._followers) if streams is None else streams:
            if followers := self._followers.get(stream):
                for follower in list(followers):
                    follower()

    def close(self) -> None:
        """End every tail."""
        self.closed = True
        self.grew(None)

    async def follow(self, stream: str, after: int = 0) -> AsyncIterator[list[Event]]:
        """Pages of events after an offset, waiting for more at the end."""
        notifier = Notifier()
        behind = True

        def grown() -> None:
            nonlocal behind
            behind = True
            notifier.notify()

        # Follow before reading: a commit between the two would otherwise wake nobody.
        with self.following(stream, grown):
            while not self.closed:
                if not behind:
                    await notifier.wait()
                    continue
                behind = False
                async with self._reads:
                    page = await self._store.read(stream, after)
                if page:
                    behind = True
                    after = page[-1].offset
                    yield page

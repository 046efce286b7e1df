"""Live reads. However many follow a stream, it is read once, and they take turns behind the writers."""

import asyncio
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from entityrt.clock import Notifier
from entityrt.log.tails import Tails
from entityrt.server.errors import HttpError
from entityrt.server.streams.extents import Chunk, Extent

_CHUNK_BYTES = 256 * 1024
"""About the most that a stalled reader holds."""
_KEPT_CHUNKS = 8

_GROUP = 16
_REST_RATIO = 4
_LONGEST_REST = 0.01


class Turnstile:
    """Lets waiting readers through a few at a time, and rests for longer than they took.

    So a crowd gets a bounded share of the event loop. Its members wait longer, and get more at a time.
    """

    def __init__(self) -> None:
        self._queue: deque[asyncio.Future[None]] = deque()
        self._is_turning = False

    async def wait(self) -> None:
        loop = asyncio.get_running_loop()
        self._queue.append(turn := loop.create_future())
        if not self._is_turning:
            self._is_turning = True
            loop.call_soon(self._admit, loop)
        await turn

    def _admit(self, loop: asyncio.AbstractEventLoop) -> None:
        for _ in range(min(len(self._queue), _GROUP)):
            if not (turn := self._queue.popleft()).done():
                turn.set_result(None)
        if self._queue:
            loop.call_soon(self._rest, loop, perf_counter())
        else:
            self._is_turning = False

    def _rest(self, loop: asyncio.AbstractEventLoop, since: float) -> None:
        loop.call_later(min(_REST_RATIO * (perf_counter() - since), _LONGEST_REST), self._admit, loop)


class Feed:
    """One stream's live readers. It looks further only for one who has had all that it knows of.

    That keeps them in step, so that nearly all find their chunk already read. Nothing queues for a slow one.
    """

    def __init__(self, extent: Extent, turnstile: Turnstile) -> None:
        self._extent = extent
        self._turnstile = turnstile
        self._has_grown = True
        self._bell = Notifier()
        self._lock = asyncio.Lock()
        self._chunks: dict[int, Chunk] = {}

    def grown(self) -> None:
        if not self._has_grown:
            self._has_grown = True
            self._bell.notify()

    def learn(self, extent: Extent) -> None:
        if (extent.tail, extent.closed) > (self._extent.tail, self._extent.closed):
            self._extent = extent

    async def after(self, position: int) -> Chunk:
        """What follows a position, once something does or the stream is closed."""
        while True:
            while self._is_end(position) and not self._has_grown:
                await self._bell.wait()
            await self._turnstile.wait()
            if chunk := self._kept(position):
                return chunk
            async with self._lock:
                if self._is_end(position) and self._has_grown:
                    await self._refresh()
                if not self._is_end(position):
                    return self._kept(position) or await self._read(position)

    def _is_end(self, position: int) -> bool:
        return position >= self._extent.tail.position and not self._extent.closed

    def _kept(self, position: int) -> Chunk | None:
        chunk = self._chunks.get(position)
        # One that was the end when it was read would tell a later reader that it is up to date.
        return chunk if chunk and (chunk.extent is self._extent or not chunk.is_up_to_date) else None

    async def _read(self, position: int) -> Chunk:
        self._chunks[position] = chunk = await Chunk.read(self._extent, position, _CHUNK_BYTES)
        if len(self._chunks) > _KEPT_CHUNKS:
            del self._chunks[next(iter(self._chunks))]
        return chunk

    async def _refresh(self) -> None:
        self._has_grown = False
        try:
            extent = await self._extent.refreshed()
            if extent.identity != self._extent.identity:
                raise HttpError(410, "The stream was deleted and made again. Read it from offset -1.")
        except BaseException:
            self.grown()  # Whoever is next must look for itself.
            raise
        self.learn(extent)
        self._bell.notify()


class Feeds:
    def __init__(self) -> None:
        self._feeds: dict[tuple[str, int], Feed] = {}
        self._readers: Counter[Feed] = Counter()
        self._turnstile = Turnstile()

    @contextmanager
    def follow(self, tails: Tails, extent: Extent) -> Iterator[Feed]:
        key = (extent.stream, extent.identity)
        if (feed := self._feeds.get(key)) is None:
            feed = self._feeds[key] = Feed(extent, self._turnstile)
            tails.add(extent.stream, feed.grown)
        feed.learn(extent)
        self._readers[feed] += 1
        try:
            yield feed
        finally:
            self._readers[feed] -= 1
            if not self._readers[feed]:
                del self._readers[feed], self._feeds[key]
                tails.remove(extent.stream, feed.grown)

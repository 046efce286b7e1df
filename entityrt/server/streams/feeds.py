"""Sharing reads of the store between the live readers of a stream, and keeping readers from crowding out writers."""

import asyncio
from collections import Counter, OrderedDict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from entityrt.clock import Notifier
from entityrt.limits import MAX_CHUNK_CACHE_BYTES, MAX_CHUNK_READS
from entityrt.log.tails import Tails
from entityrt.server.errors import HttpError
from entityrt.server.streams.chunks import CATCH_UP_BYTES, Chunk, Readable

_LIVE_CHUNK_BYTES = 256 * 1024
_CHUNKS_PER_FEED = 8

_GROUP_SIZE = 16
_PAUSE_RATIO = 4
_LONGEST_PAUSE = 0.01


class ReaderThrottle:
    """Releases waiting readers in small groups, and pauses after each group for longer than the group ran.

    Many readers therefore get a bounded share of the event loop. Each waits longer, and gets more at a time.
    """

    def __init__(self) -> None:
        self._queue: deque[asyncio.Future[None]] = deque()
        self._is_releasing = False

    async def wait(self) -> None:
        loop = asyncio.get_running_loop()
        self._queue.append(turn := loop.create_future())
        if not self._is_releasing:
            self._is_releasing = True
            loop.call_soon(self._release_group, loop)
        await turn

    def _release_group(self, loop: asyncio.AbstractEventLoop) -> None:
        for _ in range(min(len(self._queue), _GROUP_SIZE)):
            if not (turn := self._queue.popleft()).done():
                turn.set_result(None)
        if self._queue:
            loop.call_soon(self._pause, loop, perf_counter())
        else:
            self._is_releasing = False

    def _pause(self, loop: asyncio.AbstractEventLoop, since: float) -> None:
        loop.call_later(min(_PAUSE_RATIO * (perf_counter() - since), _LONGEST_PAUSE), self._release_group, loop)


class ChunkCache:
    """The latest chunks of every feed, by the position at which they start, within `MAX_CHUNK_CACHE_BYTES`."""

    def __init__(self) -> None:
        self._by_feed: dict[object, dict[int, Chunk]] = {}
        self._sizes: OrderedDict[tuple[object, int], int] = OrderedDict()
        self._total = 0

    def get(self, feed: object, start: int) -> Chunk | None:
        return self._by_feed.get(feed, {}).get(start)

    def put(self, feed: object, chunk: Chunk) -> None:
        chunks = self._by_feed.setdefault(feed, {})
        if chunk.start in chunks:
            self._remove(feed, chunk.start)
        chunks[chunk.start] = chunk
        self._sizes[feed, chunk.start] = size = 2 * len(chunk.body)  # A chunk also holds its body as an event.
        self._total += size
        if len(chunks) > _CHUNKS_PER_FEED:
            self._remove(feed, next(iter(chunks)))
        while self._total > MAX_CHUNK_CACHE_BYTES and len(self._sizes) > 1:
            self._remove(*next(iter(self._sizes)))

    def forget(self, feed: object) -> None:
        for start in self._by_feed.pop(feed, ()):
            self._total -= self._sizes.pop((feed, start))

    def _remove(self, feed: object, start: int) -> None:
        del self._by_feed[feed][start]
        self._total -= self._sizes.pop((feed, start))


class StreamFeed:
    """Supplies chunks to all the live readers of one stream.

    The feed asks the store for the stream's new tail only when a reader has reached the tail that the feed knows.
    That keeps readers at the same positions, so that nearly all of them find their next chunk in the cache.
    """

    def __init__(self, readable: Readable, readers: "StreamReaders") -> None:
        self._readable = readable
        self._readers = readers
        self._has_grown = True
        self._changed = Notifier()
        self._lock = asyncio.Lock()

    def notify_grown(self) -> None:
        if not self._has_grown:
            self._has_grown = True
            self._changed.notify()

    def advance_to(self, readable: Readable) -> None:
        if (readable.tail, readable.closed) > (self._readable.tail, self._readable.closed):
            self._readable = readable

    async def after(self, position: int) -> Chunk:
        """The chunk that follows a position. It waits until there is one, or until the stream is closed."""
        while True:
            while self._is_at_tail(position) and not self._has_grown:
                await self._changed.wait()
            await self._readers.throttle.wait()
            if chunk := self._cached(position):
                return chunk
            async with self._lock:
                if self._is_at_tail(position) and self._has_grown:
                    await self._refresh()
                if not self._is_at_tail(position):
                    return self._cached(position) or await self._read(position)

    def _is_at_tail(self, position: int) -> bool:
        return position >= self._readable.tail.position and not self._readable.closed

    def _cached(self, position: int) -> Chunk | None:
        chunk = self._readers.cache.get(self, position)
        # A chunk that ended at an earlier tail would wrongly tell this reader that it is up to date.
        return chunk if chunk and (chunk.readable is self._readable or not chunk.is_up_to_date) else None

    async def _read(self, position: int) -> Chunk:
        chunk = await self._readers.read(self._readable, position, _LIVE_CHUNK_BYTES)
        self._readers.cache.put(self, chunk)
        return chunk

    async def _refresh(self) -> None:
        self._has_grown = False
        try:
            readable = await self._readable.refreshed()
            if readable.identity != self._readable.identity:
                raise HttpError(410, "The stream was deleted and made again. Read it from offset -1.")
        except BaseException:
            self.notify_grown()  # This refresh failed or was cancelled, so the next reader must make its own.
            raise
        self.advance_to(readable)
        self._changed.notify()


class StreamReaders:
    """What all the readers of one app share: a feed for each stream that is read live, a throttle and a cache."""

    def __init__(self) -> None:
        self.throttle = ReaderThrottle()
        self.cache = ChunkCache()
        self._feeds: dict[tuple[str, int], StreamFeed] = {}
        self._followers: Counter[StreamFeed] = Counter()
        self._reads = asyncio.Semaphore(MAX_CHUNK_READS)

    async def read(self, readable: Readable, position: int, size: int = CATCH_UP_BYTES) -> Chunk:
        """Read a chunk from the store. Few reads run at once, since each may bring in megabytes."""
        async with self._reads:
            return await Chunk.read(readable, position, size)

    @contextmanager
    def follow(self, tails: Tails, readable: Readable) -> Iterator[StreamFeed]:
        key = (readable.stream, readable.identity)
        if (feed := self._feeds.get(key)) is None:
            feed = self._feeds[key] = StreamFeed(readable, self)
            tails.add(readable.stream, feed.notify_grown)
        feed.advance_to(readable)
        self._followers[feed] += 1
        try:
            yield feed
        finally:
            self._followers[feed] -= 1
            if not self._followers[feed]:
                del self._followers[feed], self._feeds[key]
                self.cache.forget(feed)
                tails.remove(readable.stream, feed.notify_grown)

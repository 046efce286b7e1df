"""Bounds on what the server holds for readers that are slow or have stalled.

A large response or event is sent in slices, so that a connection never buffers more than about two of them. The rest
waits in a `SendBuffer`. All the buffers of an app share `MAX_SEND_MEMORY`. Past that, the buffer that has gone longest
without progress moves to a temporary file, and its readers go on from the file whenever they are ready. So no reader
ever waits for another. Only when the files pass `MAX_SEND_SPOOL`, or cannot be written, is a buffer discarded and are
its readers disconnected, again starting with the buffer that has gone longest without progress.
"""

import tempfile
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO

from entityrt.limits import MAX_SEND_MEMORY, MAX_SEND_SPOOL

SLICE_BYTES = 64 * 1024


class ReaderDropped(Exception):
    """The rest of a response was discarded, because stalled readers had used up the room for it."""


class SendBuffer:
    """Bytes that one or more readers have yet to receive. They are in memory, in a file, or discarded."""

    def __init__(self, data: bytes) -> None:
        self.size = len(data)
        self.data: bytes | None = data
        self.file: IO[bytes] | None = None
        self.readers = 0

    def slice_at(self, start: int) -> bytes:
        if self.data is not None:
            return self.data[start : start + SLICE_BYTES]
        if self.file is None:
            raise ReaderDropped
        self.file.seek(start)
        return self.file.read(SLICE_BYTES)


class SendBuffers:
    """All the send buffers of one app, and the bytes that they hold in memory and in files."""

    def __init__(self) -> None:
        self.memory = 0
        self.spooled = 0
        # In both, the buffer that has gone longest without progress is first. The key is the `id` of the data.
        self._in_memory: OrderedDict[int, SendBuffer] = OrderedDict()
        self._in_files: OrderedDict[SendBuffer, None] = OrderedDict()

    @contextmanager
    def hold(self, data: bytes) -> Iterator[SendBuffer]:
        """A buffer for one reader. Readers of the same `bytes` object share a buffer, which counts once.

        The caller must drop its own references to `data`, or moving the buffer to a file would free nothing.
        """
        buffer = self._in_memory.get(id(data))
        if buffer is None:
            buffer = self._in_memory[id(data)] = SendBuffer(data)
            self.memory += buffer.size
            # The newest buffer stays in memory even if it alone passes the limit.
            while self.memory > MAX_SEND_MEMORY and len(self._in_memory) > 1:
                self._move_to_file(next(iter(self._in_memory.values())))
        del data
        buffer.readers += 1
        try:
            yield buffer
        finally:
            buffer.readers -= 1
            if not buffer.readers:
                self._discard(buffer)

    async def send(self, buffer: SendBuffer, write: Callable[[bytes], Awaitable[None]]) -> None:
        """Give a buffer to `write` slice by slice. Raises `ReaderDropped` if the buffer is discarded meanwhile."""
        for start in range(0, buffer.size, SLICE_BYTES):
            if buffer.data is not None:
                self._in_memory.move_to_end(id(buffer.data))
            elif buffer.file is not None:
                self._in_files.move_to_end(buffer)
            await write(buffer.slice_at(start))

    def _move_to_file(self, buffer: SendBuffer) -> None:
        data = buffer.data
        assert data is not None
        self._discard(buffer)
        while self._in_files and self.spooled + buffer.size > MAX_SEND_SPOOL:
            self._discard(next(iter(self._in_files)))
        try:
            # Writing to the page cache takes milliseconds. Waiting for a thread would keep the data in memory.
            buffer.file = tempfile.TemporaryFile()  # noqa: SIM115
            self._in_files[buffer] = None
            self.spooled += buffer.size
            buffer.file.write(data)
            buffer.file.flush()
        except OSError:
            self._discard(buffer)

    def _discard(self, buffer: SendBuffer) -> None:
        if buffer.data is not None:
            del self._in_memory[id(buffer.data)]
            self.memory -= buffer.size
        elif buffer.file is not None:
            del self._in_files[buffer]
            self.spooled -= buffer.size
            with suppress(OSError):  # Closing flushes, which fails again on a full disk.
                buffer.file.close()
        buffer.data = buffer.file = None

"""The Archive protocol: the operations of a store that export, import, backup and check need."""

from collections.abc import AsyncIterable, AsyncIterator, Mapping, Sequence
from typing import NamedTuple, Protocol

from entityrt.errors import StoreError
from entityrt.log.events import Event, StoredSnapshot


class StreamExists(StoreError):
    """A restore was given a stream that the store already has."""

    def __init__(self, stream: str, *, is_deleted: bool = False) -> None:
        super().__init__(
            f"{stream} was deleted from this store, and a running application may remember it. "
            "Stop the application first, or choose another store."
            if is_deleted
            else f"The store already has {stream}. Nothing was written. Choose another store."
        )
        self.stream = stream


class Marked(NamedTuple):
    mark: str
    stream: str
    event: Event


class Header(NamedTuple):
    """All that a store keeps about a stream, apart from its events, its lease and its caches."""

    stream: str
    kind: str | None = None
    due: float | None = None
    watches: tuple[str, ...] = ()
    """The streams whose appends make this one due."""
    base: StoredSnapshot | None = None
    """The snapshot that replaces the events that were pruned."""
    origin: int = 0
    """The offset of the last erase. Unless that was pruned, it is the stream's first event."""

    @property
    def start(self) -> int:
        """The offset that the stream's first event follows."""
        return self.base.offset if self.base else max(self.origin - 1, 0)


class StreamPage(NamedTuple):
    """Consecutive events of one stream."""

    stream: str
    events: Sequence[Event]
    marks: Mapping[int, str]
    """The marks of those events, by offset."""


class Archive(Protocol):
    async def last_txid(self) -> int:
        """A txid that no commit so far exceeds, and every later one does."""

    async def in_use_until(self) -> float | None:
        """When the last live node expires without a further heartbeat, by the store's clock. None if none is live."""

    async def names(self, after: str = "", limit: int = 2000) -> list[str]:
        """The names of streams in order, past `after`. A deleted stream counts, because its offsets go on."""

    async def marked(self, prefix: str, after: tuple[str, str] | None = None, limit: int = 500) -> list[Marked]:
        """Events of any stream whose mark starts with `prefix`, ordered by (mark, stream) and past `after`."""

    async def marks(self, stream: str, after: int, until: int) -> dict[int, str]:
        """The marks of the events with `after < offset <= until`, by offset."""

    async def header(self, stream: str) -> Header: ...

    async def reschedule(self, header: Header) -> None:
        """Set a stream's kind, add its watches, and make it due no later than given. Nothing is taken away."""

    async def restore(self, parts: AsyncIterable[Header | StreamPage]) -> None:
        """Make streams exactly as given, all or none, in bounded memory. Each one's header precedes its pages.

        Later commits get greater txids than any given. An error from `parts` passes through. Raises
        `StreamExists` for a stream that is there, unless it was deleted and no node is a member.
        """

    async def snapshots(self, stream: str) -> list[int]:
        """The offsets of the stream's snapshots in order, its base included."""

    async def drop_snapshots(self, stream: str, offsets: Sequence[int]) -> None:
        """A base is never dropped, since nothing could rebuild it."""

    async def backup(self, path: str) -> None:
        """Write the store, as it stands at one moment, to a new SQLite file."""

    async def verify(self) -> list[str]:
        """The problems in the database's own structures and in the index of open questions, one sentence each."""

    async def reindex(self) -> None:
        """Rebuild the database's own indexes, and the index of open questions."""


async def all_marked(archive: Archive, prefix: str) -> AsyncIterator[Marked]:
    """Read any number of marked events in bounded memory."""
    after = None
    while page := await archive.marked(prefix, after):
        for found in page:
            yield found
        after = (page[-1].mark, page[-1].stream)

"""The Store protocol: all that the rest of entityrt asks of a database.

A store keeps streams, and for each stream when it next needs work and which node holds it. Any
number of processes may use one store at once. Every method raises `StoreError` when the database
fails; after that, a commit may or may not have been stored. Every read verifies checksums, and raises
`DamagedStore` for an event that fails.
"""

from collections.abc import AsyncIterator, Collection, Mapping, Sequence
from typing import NamedTuple, Protocol

from entityrt.errors import StoreError
from entityrt.log.archive import Archive, Header, StreamPage
from entityrt.log.commits import Commit, Committed, Lease, Refusal
from entityrt.log.events import Event, StoredSnapshot
from entityrt.log.questions import (
    QuestionRow,
)

PAGE = 2000
"""Events in one read, unless the reader asks for another number."""

PAGE_BYTES = 8 * 1024 * 1024
"""A read ends early once its values pass this size."""


CLOCK_TOLERANCE = 5.0
"""Seconds by which clocks may differ, or be set back, before times from the later one count as wrong."""


class StoreClosed(StoreError):
    """The store will never answer this process again, so there is no point in retrying."""


class StreamInfo(NamedTuple):
    name: str
    head: int
    base: int
    """The events up to this offset are gone, because they were pruned or erased."""
    origin: int
    """The offset of the last erase, which distinguishes this stream from earlier ones of its name."""
    kind: str | None
    due: float | None
    held: bool
    updated: float
    """The time of the stream's last event."""


class Node(NamedTuple):
    id: int
    process: str
    kinds: frozenset[str]


class Claimed(NamedTuple):
    leases: Sequence[Lease]
    next_due: float | None
    """When the earliest stream of those kinds that is left unclaimed needs work."""


class Rest(NamedTuple):
    """A lease holder's report that its stream needs no work before `due`."""

    lease: Lease
    due: float | None
    seen: Mapping[str, int] | None
    """The heads on which the report is based. If one has moved, or this is None, `due` is ignored."""
    release: bool = False


class Streams(Protocol):
    async def commit(self, commits: Sequence[Commit], node: int | None = None) -> list[Committed | Refusal]:
        """Accept or refuse each commit as `admit` decides, and return once the accepted ones are durable."""

    async def read(
        self,
        stream: str,
        after: int = 0,
        *,
        until: int | None = None,
        limit: int = PAGE,
        types: Collection[str] | None = None,
    ) -> list[Event]:
        """Events in order with `after < offset <= until`: at most `limit`, fewer if they are large.

        An empty list means that there are no more.
        """

    async def values(self, stream: str, type: str, after: int, until: int, limit: int) -> list[tuple[int, str]]:
        """Like `read` for one type whose events all have a value, giving only offsets and values, far faster."""

    async def load(self, stream: str, until: int | None = None) -> tuple[StoredSnapshot | None, list[Event], int]:
        """The last snapshot at or before `until`, the first page after it, and the stream's head.

        A damaged snapshot that is only a cache is returned with no data, so that the caller tries an earlier one.
        """

    async def heads(self, streams: Collection[str]) -> dict[str, int]:
        """The offset of each stream's last event, all at one moment. A missing stream has 0."""

    async def find(self, stream: str, marks: Collection[str]) -> list[Event]:
        """The events that carry any of the marks."""

    async def offset_at(self, stream: str, txid: int) -> int:
        """The offset of the stream's last event in a commit no later than `txid`, or 0."""

    async def streams(
        self, prefix: str = "", *, after: str = "", kind: str | None = None, limit: int = PAGE
    ) -> list[StreamInfo]:
        """The streams that exist and whose names start with `prefix`, in order of name, after a name."""

    async def questions(
        self, url: str | None = None, *, after: QuestionRow | None = None, limit: int = PAGE
    ) -> list[QuestionRow]:
        """The open questions of the store, or of `url` and the entities below it, oldest first.

        `after` is the last row of the page before. The cost does not depend on the number of entities.
        """

    async def save_snapshot(self, stream: str, snapshot: StoredSnapshot) -> None:
        """Store a snapshot, unless it has no data or lies at or before the stream's base."""

    async def prune(self, stream: str, checkpoint: StoredSnapshot) -> None:
        """Make a snapshot the stream's base, and delete the events and snapshots up to it.

        It does nothing unless the checkpoint lies after the base, and before the head and every open question.
        """

    async def purge(self) -> None:
        """Return once no text that this store has erased or pruned is left in a SQLite store's files.

        `commit` and `prune` try that once themselves. This waits for any reader that was in their way.
        """

    def changes(self) -> AsyncIterator[Mapping[str, int] | None]:
        """The new heads of streams that others appended to. None says that anything may have changed."""


class Leases(Protocol):
    async def join(self, process: str, kinds: Collection[str], ttl: float, again: int | None = None) -> int:
        """Become a node for `ttl` seconds of the store's own clock. No id is given to two nodes.

        A node that was dismissed passes its id as `again`, and gets back the leases that no other has claimed.
        """

    async def heartbeat(self, node: int, ttl: float) -> list[Node]:
        """Extend the node's membership, dismiss the nodes that have expired, and list the members.

        A beat that is more than half of `ttl` late suggests that no node could reach the store. The nodes that fell
        silent at about the same time then get half of `ttl` to return.
        """

    def renew(self, node: int, ttl: float) -> None:
        """Extend a member's time. This call blocks, and is for another thread while the event loop cannot run."""

    async def note_time(self, now: float) -> None:
        """Record a node's clock, and act if it is more than `CLOCK_TOLERANCE` behind the latest that was recorded.

        A stream whose last event then lies in the future may have a due time from a wrong clock, so it is made due.
        """

    async def dismiss(self, node: int) -> None:
        """End a node's membership, which frees all its leases."""

    async def claim(self, node: int, quotas: Mapping[str, int], now: float) -> Claimed:
        """Take free streams that are due, longest waiting first, up to a quota for each kind."""

    async def held(self, node: int) -> list[Lease]: ...

    async def rest(self, rests: Sequence[Rest]) -> None:
        """Set due times and release leases. A report whose lease has been lost is ignored."""

    async def next_due(self, kinds: Collection[str]) -> float | None:
        """When the earliest stream, held or free, of these kinds or a live node's needs work."""


class Store(Streams, Leases, Protocol):
    @property
    def archive(self) -> Archive: ...

    async def close(self) -> None: ...


def bounded(number: int | None) -> int:
    """An offset or a limit as a database's 64-bit integer. None stands for no bound."""
    return 2**63 - 1 if number is None else max(0, min(number, 2**63 - 1))


def due_times(rests: Sequence[Rest], heads: Mapping[str, int]) -> dict[tuple[str, int], float | None]:
    """The due times that still hold, given the current heads, by the stream and token of their lease."""
    return {rest.lease[:2]: rest.due for rest in rests if rest.seen and rest.seen.items() <= heads.items()}


async def pages(
    store: Streams,
    stream: str,
    after: int = 0,
    *,
    until: int | None = None,
    types: Collection[str] | None = None,
) -> AsyncIterator[list[Event]]:
    """Read a range of any length in bounded memory."""
    while after != until and (page := await store.read(stream, after, until=until, types=types)):
        yield page
        after = page[-1].offset


async def all_streams(store: Streams, prefix: str = "", *, kind: str | None = None) -> AsyncIterator[StreamInfo]:
    after = ""
    while page := await store.streams(prefix, after=after, kind=kind):
        for info in page:
            yield info
        after = page[-1].name


async def dump(store: Store, stream: str, until: int | None = None) -> AsyncIterator[Header | StreamPage]:
    """The stream's header, then its events up to `until`, in bounded memory."""
    yield (header := await store.archive.header(stream))
    async for events in pages(store, stream, header.start, until=until):
        yield StreamPage(stream, events, await store.archive.marks(stream, events[0].offset - 1, events[-1].offset))

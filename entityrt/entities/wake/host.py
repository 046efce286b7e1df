"""What a wake needs from the world. The engine provides it live, and a replay provides it from the log."""

import asyncio
from collections.abc import Callable, Collection, Coroutine, Mapping, Sequence
from dataclasses import dataclass, field
from random import Random
from typing import Any, Protocol

from msgspec import Struct

from entityrt.clock import Clock
from entityrt.entities.model.arrivals import Arrivals
from entityrt.entities.model.catalog import Catalog
from entityrt.entities.model.journal import Entry, StoredEntry
from entityrt.log.events import Event, Record
from entityrt.state.transactions import Write
from entityrt.state.views import View


@dataclass(frozen=True, slots=True)
class Environment:
    """What all wakes of a runtime share."""

    catalog: Catalog
    clock: Clock
    random: Random
    settings: Mapping[str, Any]
    answer_checks: dict[str, Callable[[object], object]] = field(default_factory=dict)
    """By id, for each question that is open in this process: what refuses an answer that does not fit its type."""

    def new_id(self) -> str:
        return f"{self.random.getrandbits(80):020x}"


class Proposal(Struct, frozen=True):
    """One commit of a wake."""

    entry: Entry
    writes: Sequence[Write] = ()
    guards: Collection[str] = ()
    """Streams that were only read, but must not have grown by the time that the commit lands."""


Proposer = Callable[[Callable[[str], View]], Proposal]
"""Makes a proposal from the newest views of the streams that the wake has open. It may be called more than once."""


class Host(Protocol):
    @property
    def view(self) -> View:
        """The entity's own stream, with all that its wakes have committed."""

    @property
    def arrivals(self) -> Arrivals:
        """The index of the answers and messages in `view`."""

    def cached(self, stream: str) -> View:
        """The newest view that this process has of a stream which the wake has opened, without asking the store."""

    async def latest(self, streams: Collection[str]) -> dict[str, View]:
        """Views of these streams at one moment, which comes after every commit that is durable now."""

    async def before(self, stream: str, offsets: Mapping[str, int]) -> View:
        """The stream as it stood just before any of the streams in `offsets` grew past its offset there."""

    async def views_at(self, stream: str, offsets: Collection[int]) -> dict[int, View]: ...

    async def events(self, stream: str, after: int, until: int) -> list[Event]: ...

    def commit(self, proposer: Proposer, *, urgent: bool = True) -> "asyncio.Future[StoredEntry | Exception]":
        """Queue a commit behind those of earlier calls, and return a future of its stored entry.

        A failure, such as the `Conflict` of a lost race, is the future's result and is never raised.
        Cancelling a waiter does not withdraw the commit, so shield the future to learn how it ended.
        A commit that is not urgent may wait a moment to share the fsync of the next one.
        """

    def append(self, build: Callable[[View], list[Record]]) -> "asyncio.Future[Any]":
        """Queue a write to the entity's stream that is no part of the journal. `build` gets the newest view."""

    def start(self, task: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Run a task that the handler cannot cancel."""

"""What a wake needs from the world. The engine provides it live; history can provide it from the past."""

import asyncio
from collections.abc import Callable, Collection, Coroutine, Mapping, Sequence
from dataclasses import dataclass
from random import Random
from typing import Any, Protocol

from msgspec import Struct

from entityrt.clock import Clock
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

    def new_id(self) -> str:
        return f"{self.random.getrandbits(80):020x}"


class Proposal(Struct, frozen=True):
    """One commit of a wake."""

    entry: Entry
    writes: Sequence[Write] = ()
    guards: Collection[str] = ()
    """Streams that were only read, yet must not have moved when it lands."""


Proposer = Callable[[Callable[[str], View]], Proposal]
"""Makes a proposal, given the newest view of any stream that the wake has open. It may be asked again."""


class Host(Protocol):
    @property
    def view(self) -> View:
        """The entity's own stream, with all that its wakes have committed."""

    async def latest(self, streams: Collection[str]) -> dict[str, View]:
        """Views of one moment that includes all that is durable."""

    async def before(self, stream: str, offsets: Mapping[str, int]) -> View:
        """The stream as it stood just before the first of some others moved past its offset."""

    async def views_at(self, stream: str, offsets: Collection[int]) -> dict[int, View]: ...

    async def events(self, stream: str, after: int, until: int) -> list[Event]: ...

    def commit(self, proposer: Proposer, *, urgent: bool = True) -> "asyncio.Future[StoredEntry | Exception]":
        """Queue a commit behind those of earlier calls, and return a future of its stored entry.

        A failure, such as the `Conflict` of a lost race, is the future's result and is never raised.
        Cancelling a waiter does not withdraw the commit, so shield the future to learn how it ended.
        A commit that is not urgent may wait a moment to share the fsync of the next one.
        """

    def emit(self, record: Record) -> None:
        """Append to the entity's stream outside any transaction, ahead of later commits."""

    def start(self, task: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Run a task that the handler cannot cancel."""

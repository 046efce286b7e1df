"""Scopes: the handler and each step's body, with a buffer, a snapshot, a clock and ids of their own."""

import asyncio
import weakref
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from random import Random
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import anyio
from msgspec import Struct
from msgspec.structs import replace

from entityrt.entities.model.journal import HANDLER, OWN, Effect, Entry, RecordedRead, ScopeJournal, StoredEntry
from entityrt.entities.wake.host import Proposal
from entityrt.entities.wake.replaying import Replay
from entityrt.entities.wake.timeline import Timeline
from entityrt.entities.wake.unwinding import Unwinder
from entityrt.errors import WakeEnded
from entityrt.state.transactions import Transaction, Write
from entityrt.state.views import View

if TYPE_CHECKING:
    from entityrt.entities.wake.wakes import Wake

T = TypeVar("T")

_LINGER = 2.0
"""How long a scope that has raised waits for steps that it left running, to spare them a second run."""

current: ContextVar["Scope | None"] = ContextVar("entityrt_scope", default=None)


class Started(Struct, frozen=True):
    """A run in a child."""

    id: str
    by_message: bool
    is_awaited: bool


class Scope:
    def __init__(self, wake: "Wake", path: str, parent: "Scope | None" = None) -> None:
        self.wake = wake
        self.url = wake.url
        self.path = path
        self.parent = parent
        self.now: float = parent.now if parent else wake.began
        self.transaction = Transaction({})
        self.task: asyncio.Task[Any] | None = None
        self.attempt = wake.journal.attempts.get(path, 0) + 1
        self.emitted = 0
        """How many emits it has made, with those that an earlier attempt had made already."""
        self.has_emitted = False
        self.forked = False
        self.closed = False
        self.anchors: set[str] = set(parent.anchors) if parent else set()
        """The observed streams, with which any that is opened later must be consistent."""
        self.offsets: dict[str, int] = {}
        """Where the snapshot of each open stream stands."""
        self.unanswered: dict[str, deque[Started]] = {}
        """By child, the runs started here that `response` has not taken."""
        self._looks: list[RecordedRead] = []
        self._replay: Replay | None = None
        self._timeline: Timeline | None = None
        self._aborted: Exception | None = None
        self._unwinder: Unwinder | None = None

    @cached_property
    def random(self) -> Random:
        return Random(f"{self.wake.seed}{self.path}")

    @property
    def timeline(self) -> Timeline:
        if self.task is None:
            raise WakeEnded("`atomic` runs a plain function to its end, so no step or wait can start inside it.")
        if self._timeline is None:
            self._timeline = Timeline(self, Counter(), None, {})
        return self._timeline

    @property
    def is_blocked(self) -> bool:
        return self._timeline is not None and self._timeline.is_blocked

    @property
    def is_abandoned(self) -> bool:
        """Whether a scope around it has ended. Its task is then being cancelled, and it may commit nothing."""
        return self.parent is not None and (self.parent.closed or self.parent.is_unwinding)

    @property
    def is_unwinding(self) -> bool:
        """Whether it is being stopped, as for parking or a conflict."""
        return self._aborted is not None or self.is_abandoned

    @property
    def is_replaying(self) -> bool:
        return self._timeline is not None and self._timeline.replay is not None

    # Running

    async def run(self, work: Callable[[], Awaitable[T]]) -> T:
        """Run `work` in this scope. What is still in the buffer then is the caller's to commit.

        `abort` unwinds it by cancellation, which gets past `except Exception` and through task groups.
        """
        unwinder = Unwinder()
        self.task = unwinder.task
        token = current.set(self)
        try:
            if self._aborted:
                raise self._aborted
            with unwinder as self._unwinder:
                await self._begin()
                try:
                    value = await work()
                except Exception:
                    if self._timeline and not self._aborted:
                        await self._timeline.close(_LINGER)
                    raise
                if self._timeline:
                    await self._end(self._timeline)
        except Exception:
            if self._aborted is None:
                raise
        finally:
            self.closed = True
            current.reset(token)
            if self._timeline:
                self._timeline.abandon()
        if self._aborted is not None:
            raise self._aborted
        return value

    @contextmanager
    def on(self, views: Mapping[str, View]) -> Iterator[None]:
        """Run plain code in this scope, on these views."""
        self.see(views)
        token = current.set(self)
        try:
            yield
        finally:
            self.closed = True
            current.reset(token)

    def abort(self, reason: Exception) -> None:
        """Make `run` raise `reason`."""
        if self._aborted is None:
            self._aborted = reason
            if self._unwinder:
                self._unwinder.cancel()

    def discard(self) -> None:
        if self._timeline is None:  # Otherwise tasks that it left behind may still be unwinding.
            self.wake = weakref.proxy(self.wake)

    async def _begin(self) -> None:
        wake = self.wake
        script = wake.journal.scripts.get(self.path)
        if script is None:
            if self.parent:
                self.see(await self._latest(self.parent.offsets))
            else:
                # The journal's origin says where the entity's own stream stood.
                view = self.transaction.views[self.url] = wake.host.view
                self.offsets[self.url] = view.offset
            return

        # A step starts from its first recorded look. What its parent has opened since joins when the record ends.
        inherited = list(self.parent.offsets if self.parent else ())
        views = await self._recorded_views(script)
        if self.path == HANDLER:
            self.see({wake.url: views[OWN, wake.journal.origin or 0]}, record=False)
        self._replay = wake.follow(script, views)
        self.transaction.is_repeat = self._replay.is_repeat
        fresh = await self._latest({*inherited, *(name or wake.url for name, _ in views)})
        self._timeline = Timeline(self, script.started.copy(), self._replay, fresh)
        self._timeline.follow()

    async def _recorded_views(self, script: ScopeJournal) -> dict[tuple[str, int], View]:
        wake = self.wake
        wanted: dict[str, set[int]] = {OWN: {wake.journal.origin or 0}} if self.path == HANDLER else {}
        for move in script.moves:
            for name, offset in move.reads.items() if isinstance(move, RecordedRead) else ():
                wanted.setdefault(name, set()).add(offset)
        return {
            (name, offset): view
            for name, offsets in wanted.items()
            for offset, view in (await wake.host.views_at(name or wake.url, offsets)).items()
        }

    async def _end(self, timeline: Timeline) -> None:
        timeline.follow()
        if replay := timeline.replay:
            self.wake.abort(replay.diverged(self.transaction.writes, "a return"))
            await anyio.sleep_forever()
        await timeline.close()

    # Snapshots

    async def look(self) -> dict[str, View]:
        """The newest views of all open streams."""
        return await self._latest(self.offsets)

    async def _latest(self, streams: Collection[str]) -> dict[str, View]:
        host, url = self.wake.host, self.url
        others = [stream for stream in streams if stream != url]
        return {**(await host.latest(others) if others else {}), url: host.view}

    async def open(self, stream: str, *, anchor: bool = True) -> None:
        """Add a stream to the snapshot."""
        is_new = stream not in self.offsets
        replay = self._timeline and self._timeline.replay
        if is_new and not (self.forked or (replay and replay.forked)):
            await self.add(stream)
        # Other tasks may have come forward during that.
        waited_before = replay and replay.openings[stream] > self.timeline.openings.count(stream)
        if waited_before or (is_new and (self.forked or stream not in self.offsets)):
            await self.timeline.open(stream)
        if anchor and stream != self.url:
            self.anchors.add(stream)

    async def add(self, stream: str, *, in_turn: bool = False) -> None:
        """The work of `open`. With `in_turn`, a replay will let a task that waits for it go on at this point."""
        replay = self._timeline and self._timeline.replay
        if stream not in self.offsets and replay and (recorded := replay.first_view(stream)):
            self.see({stream: recorded}, record=False)
            return
        views = {} if stream in self.offsets else await self._consistent_with(stream)
        if in_turn:
            self._looks.append(RecordedRead(opened=stream))
        if stream not in self.offsets:
            self.see(views)

    async def _consistent_with(self, stream: str) -> dict[str, View]:
        host = self.wake.host
        anchors = list(self.anchors)
        views = await host.latest([*anchors, stream])
        moved = {name: self.offsets[name] for name in anchors if views[name].offset > self.offsets[name]}
        if not self.transaction.touched.isdisjoint(moved):
            # What was read of the others must stay true, so go back to when it was.
            views = {stream: await host.before(stream, moved)}
        return {name: view for name, view in views.items() if name == stream or name in moved}

    def open_new(self, stream: str) -> None:
        """Add a stream that this scope is about to create."""
        if stream not in self.offsets:
            self.offsets[stream] = 0
            self.transaction.views[stream] = View()

    def see(self, views: Mapping[str, View], *, record: bool = True) -> None:
        reads = self._move_to(views)
        self.transaction.replace(views)
        if record:
            last = self._looks.pop() if self._looks else RecordedRead()
            self._looks.append(replace(last, reads=last.reads | reads))

    def advance(self, views: Mapping[str, View], result: StoredEntry | None, *, record: bool = True) -> None:
        """Begin the scope's next transaction, as a result is delivered or the record ends."""
        reads = self._move_to(views)
        self.transaction.advance(views)
        if result:
            self.now = max(self.now, result.entry.time)
        if record:
            self._looks.append(RecordedRead(None if result is None else result.entry.step or result.entry.scope, reads))

    def _move_to(self, views: Mapping[str, View]) -> dict[str, int]:
        moved = {name: view.offset for name, view in views.items() if self.offsets.get(name) != view.offset}
        self.offsets.update(moved)
        return {OWN if name == self.url else name: offset for name, offset in moved.items()}

    # Committing

    def mail_id(self, write: Write) -> str:
        """The id for a mail: the one that it had before, if this is a repeat."""
        recorded = self._replay and self._replay.mail_id(Effect.of(write, self.url))
        return recorded or self.wake.env.new_id()

    def seal(self, kind: Literal["start", "result", "failure", "end"], **fields: Any) -> Proposal:
        """Take the buffer and the looks for a commit. With an `error`, the buffer is dropped."""
        writes = self.transaction.take()
        if fields.get("error"):
            writes, fields["attempt"] = [], self.attempt
        looks, self._looks = tuple(self._looks), []
        effects = tuple([Effect.of(write, self.url) for write in writes])
        return Proposal(
            Entry(kind, self.path, looks=looks, effects=effects, **self.wake.first_fields(), **fields), writes
        )

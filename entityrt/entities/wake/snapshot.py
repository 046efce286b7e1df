"""What one scope sees and has written: its views of streams, its buffered writes, and the reads to record."""

from collections.abc import Callable, Collection, Mapping
from itertools import islice
from typing import Any, Literal

from msgspec.structs import replace

from entityrt.entities.model.journal import OWN, Effect, Entry, RecordedRead, StoredEntry
from entityrt.entities.wake.host import Proposal
from entityrt.entities.wake.recovery import Recovery
from entityrt.entities.wake.wake import Wake
from entityrt.errors import WakeEnded
from entityrt.state.transactions import Transaction, Write
from entityrt.state.views import View

_RECENT_CHILDREN = 16
"""How many children's views are refreshed with every result. Any other child's view is refreshed when it is next read,
so that a step does not cost more with each child that the wake has spawned."""


class ScopeSnapshot:
    """The views move on only when a result is delivered or a stream is opened, and each move is recorded."""

    def __init__(self, wake: Wake, path: str, parent: "ScopeSnapshot | None") -> None:
        self.wake = wake
        self.url = wake.url
        self.path = path
        self.parent = parent
        self.now: float = parent.now if parent else wake.began
        self.attempt = wake.journal.attempts.get(path, 0) + 1
        self.offsets: dict[str, int] = {}
        """Where the view of each open stream stands."""
        self.transaction = wake.transaction(path, self.offsets)
        self.observed: set[str] = set(parent.observed) if parent else set()
        """The streams opened with `observe`. A stream that is opened later must be consistent with them."""
        self.recovery: Recovery | None = None
        self.newest: Callable[[str], View] | None = None
        """Inside `atomic`: gives a stream as the batch being formed will find it."""
        self._recent: dict[str, None] = dict(parent._recent) if parent else {}
        self._reads: list[RecordedRead] = []
        self._patches: dict[str, int] = {}
        self._unpatched_calls: dict[str, int] = {}

    @property
    def is_recovering(self) -> bool:
        return self.recovery is not None and bool(self.recovery.moves)

    @property
    def followed(self) -> list[str]:
        """The streams whose views move on with each result, apart from the entity's own."""
        return [stream for stream in (*self.observed, *self._recent) if stream in self.offsets]

    async def latest(self, streams: Collection[str]) -> dict[str, View]:
        """The newest views of these streams and of the entity's own."""
        host = self.wake.host
        others = [stream for stream in streams if stream != self.url]
        return {**(await host.latest(others) if others else {}), self.url: host.view}

    # Opening streams

    def transaction_for(self, stream: str) -> Transaction:
        """The transaction, with a current view of a stream that a handle is about to use."""
        if stream != self.url and not (stream in self.offsets and (stream in self.observed or stream in self._recent)):
            self._reopen(stream)
        return self.transaction

    def _reopen(self, stream: str) -> None:
        holder: ScopeSnapshot | None = self
        while holder and stream not in holder.offsets:
            holder = holder.parent
        if holder is None:
            raise WakeEnded(f"The handle on {stream} was opened in another step. Open it here with `ctx.observe`.")
        if not (self.recovery and self.recovery.moves):
            self.see({stream: (self.newest or self.wake.host.cached)(stream)})
        elif holder is not self:
            self.see({stream: self.recovery.first_view(stream) or holder.transaction.views[stream]}, record=False)
        self.follow(stream)

    def follow(self, child: str) -> None:
        """Move a child's view on with the next results."""
        self._recent.pop(child, None)
        self._recent[child] = None

    def refresh(self, stream: str) -> None:
        """Make the next result bring a stream's newest view, if this scope has the stream open."""
        if stream in self.offsets and stream not in self.observed:
            self.follow(stream)

    def open_new(self, stream: str) -> None:
        """Add the stream of a child that this scope is about to create."""
        if stream not in self.offsets:
            self.offsets[stream] = 0
            self.transaction.views[stream] = View()
        self.follow(stream)

    async def open(self, stream: str, *, in_turn: bool = False) -> None:
        """Add a stream. With `in_turn`, record that a task which was waiting for it went on at this point."""
        if stream not in self.offsets and self.recovery and (recorded := self.recovery.first_view(stream)):
            self.see({stream: recorded}, record=False)
            return
        views = {} if stream in self.offsets else await self._consistent_with(stream)
        if in_turn:
            self._reads.append(RecordedRead(opened=stream))
        if stream not in self.offsets:
            self.see(views)

    async def _consistent_with(self, stream: str) -> dict[str, View]:
        host = self.wake.host
        observed = [name for name in self.observed if name in self.offsets]
        views = await host.latest([*observed, stream])
        moved = {name: self.offsets[name] for name in observed if views[name].offset > self.offsets[name]}
        if not self.transaction.touched.isdisjoint(moved):
            # What was read from the other streams must stay true, so take this one as it stood at that time.
            views = {stream: await host.before(stream, moved)}
        return {name: view for name, view in views.items() if name == stream or name in moved}

    # Moving on

    def see(self, views: Mapping[str, View], *, record: bool = True) -> None:
        """Change some views within the current transaction."""
        reads = self._move_to(views)
        self.transaction.replace(views)
        if record:
            last = self._reads.pop() if self._reads else RecordedRead()
            self._reads.append(replace(last, reads=last.reads | reads))

    def advance(self, views: Mapping[str, View], result: StoredEntry | None, *, record: bool = True) -> None:
        """Begin the next transaction, because a result is being delivered or recovery has ended."""
        reads = self._move_to(views)
        self.transaction.advance(views)
        if result:
            self.now = max(self.now, result.entry.time)
        if record:
            self._reads.append(RecordedRead(None if result is None else result.entry.step or result.entry.scope, reads))
        for child in list(islice(self._recent, max(len(self._recent) - _RECENT_CHILDREN, 0))):
            if self.offsets.get(child):  # Otherwise its spawn has not been committed yet.
                del self._recent[child]

    def _move_to(self, views: Mapping[str, View]) -> dict[str, int]:
        moved = {name: view.offset for name, view in views.items() if self.offsets.get(name) != view.offset}
        self.offsets.update(moved)
        return {OWN if name == self.url else name: offset for name, offset in moved.items()}

    # Committing

    def patched(self, name: str) -> bool:
        """Whether to take a patch's new branch.

        The journal keeps how many calls returned False before the first returned True. A count does not depend on
        which commit happened to carry it, and so holds among several tasks too.
        """
        journal, unpatched = self.wake.journal, self._unpatched_calls.get(name, 0)
        recorded = journal.patches.get((self.path, name), self._patches.get(name))
        if recorded is None and not (self.is_recovering or self.path in journal.results):
            recorded = self._patches[name] = unpatched
        if recorded is not None and unpatched >= recorded:
            return True
        self._unpatched_calls[name] = unpatched + 1
        self.wake.unpatched.add(name)
        return False

    def post_id(self, write: Write) -> str:
        """The id for a new message or timer. One that is being repeated gets the id that it had."""
        recorded = self.recovery and self.recovery.post_id(Effect.of(write, self.url))
        return recorded or self.wake.new_post_id(write)

    def seal(self, kind: Literal["start", "result", "failure", "end"], **fields: Any) -> Proposal:
        """Take the buffered writes and the recorded reads for a commit. With an `error`, the writes are dropped."""
        writes = self.transaction.take()
        if fields.get("error"):
            writes, fields["attempt"] = [], self.attempt
        if self._patches:
            known = self.wake.journal.patches
            fields["patches"] = {name: calls for name, calls in self._patches.items() if (self.path, name) not in known}
        reads, self._reads = tuple(self._reads), []
        effects = tuple([Effect.of(write, self.url) for write in writes])
        return Proposal(
            Entry(kind, self.path, looks=reads, effects=effects, **self.wake.first_fields(), **fields), writes
        )

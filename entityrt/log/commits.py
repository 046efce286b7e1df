"""Commits, and the rules by which a store accepts or refuses each commit of a batch.

The rules are a pure function, `admit`, which both stores call inside their transaction.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Literal, NamedTuple

from msgspec import Struct, field

from entityrt.log.events import Cause, Event, Record

_MAX_UNSEEN = 10_000
"""The most events that a store reads to check an `Unchanged`. A commit that is further behind is stale."""


def at_once(time: float) -> float:
    """A due time for work that may start now. It is in the past on any clock, and keeps the order of arrival."""
    return time - 1e11


class Lease(NamedTuple):
    """A node's right to run a stream's entity. Each claim raises the token, and older tokens are then refused."""

    stream: str
    token: int
    orphaned: bool = False
    """Whether the last holder never released the lease, as happens when its process dies."""


class Unchanged(NamedTuple):
    """The rows of a stream that a commit depends on, and the stored offset at which its planner knew them."""

    since: int
    rows: Collection[tuple[str, str]]
    """The type and key of each."""


class Append(Struct):
    """One stream's part of a commit."""

    records: list[Record] = field(default_factory=list)
    expected: int | None = None
    """Refuse the commit unless the stream's head is here. A missing stream's head is 0."""
    unchanged: Unchanged | None = None
    """Accept another head than `expected`, if the events that others have added meanwhile touch none of these rows."""
    must_exist: bool = False
    if_exists: bool = False
    """Leave this part out, and accept the rest of the commit, if the stream does not exist."""
    barred_by: str | None = None
    """Refuse the commit if the stream has an event with this mark."""
    kind: str | None = None
    """The entity's type, which decides the nodes that can claim the stream. The first append sets it."""
    due: float | None = None
    """The stream needs work no later than this."""
    claim: bool = False
    """Give the committing node the stream's lease, if no node has it."""
    seize: bool = False
    """End the stream's lease, so that its holder can commit nothing more."""
    watch: dict[str, bool] | None = None
    """Streams whose appends now make this one due (True), or no longer do (False)."""

    @property
    def marks(self) -> list[str]:
        """The marks that the store must look up before it calls `admit`."""
        marks = [record.mark for record in self.records if record.mark is not None]
        return marks if self.barred_by is None else [*marks, self.barred_by]


class Commit(Struct, frozen=True):
    """Appends to several streams that land together or not at all."""

    appends: Mapping[str, Append]
    time: float
    cause: Cause | None = None
    lease: Lease | None = None


class Committed(Struct, frozen=True):
    """The result of a commit that was accepted."""

    events: Mapping[str, Sequence[Event]]
    leases: Sequence[Lease] = ()
    """The leases that the commit claimed."""
    woke_watchers: bool = False
    """Whether an entity subscribes to one of the streams, and may therefore be due now."""


class Refusal(NamedTuple):
    """Why a commit was not accepted.

    stale: a stream's head was not the expected one, so the commit can be planned again.
    fenced: the commit's lease has ended.
    duplicate: a record's mark is stored already.
    missing, barred: an append's `must_exist` or `barred_by` does not hold.
    """

    reason: Literal["stale", "fenced", "duplicate", "missing", "barred"]
    stream: str


class StreamState(Struct):
    """What a store keeps about a stream beside its events."""

    head: int = 0
    kind: str | None = None
    due: float | None = None
    owner: int | None = None
    """The node that holds the lease, if that node is still a member."""
    token: int = 0
    watched: bool = False
    origin: int = 0
    """The offset of the last erase. The stream exists while its head is past this."""
    orphaned: bool = False
    """Whether a node that is no longer a member still has the lease."""
    changed: Collection[tuple[str, str]] | None = None
    """The rows that were written after `changed_after` and before this batch, if the store has looked them up."""
    changed_after: int = 0


def unseen_ranges(commits: Sequence[Commit], streams: Mapping[str, StreamState]) -> dict[str, int]:
    """The streams whose `changed` the store must fill in before `admit`, each with the offset to read after."""
    ranges: dict[str, int] = {}
    for commit in commits:
        for name, append in commit.appends.items():
            if append.unchanged and 0 < streams[name].head - append.unchanged.since <= _MAX_UNSEEN:
                ranges[name] = min(append.unchanged.since, ranges.get(name, append.unchanged.since))
    return ranges


def note_unseen(stream: StreamState, after: int, rows: Sequence[tuple[str, str]]) -> None:
    """Fill in `changed` from the types and keys of the events after an offset, unless some are pruned or erased."""
    if len(rows) == stream.head - after and stream.origin <= after:
        stream.changed, stream.changed_after = set(rows), after


def admit(
    commits: Sequence[Commit],
    streams: Mapping[str, StreamState],
    marks: Collection[tuple[str, str]],
    position: int,
    node: int | None,
) -> list[Committed | Refusal]:
    """Accept or refuse each commit of a batch in order, and update `streams` for the accepted ones.

    `streams` has every stream that the batch names, `marks` the (stream, mark) pairs of the batch
    that are already stored, and `position` is the last txid's position: each event takes the next
    one, and a commit's txid is its first event's.
    """
    results: list[Committed | Refusal] = []
    taken = set(marks)
    outdated: set[str] = set()
    for commit in commits:
        if refusal := _refuse(commit, streams, taken, outdated):
            # Later commits to these streams were planned on top of this one, so they are stale.
            outdated.update(name for name, append in commit.appends.items() if append.records)
            results.append(refusal)
            continue
        result = _accept(commit, streams, taken, position + 1, node)
        position += sum(map(len, result.events.values()))
        results.append(result)
    return results


def _refuse(
    commit: Commit,
    streams: Mapping[str, StreamState],
    marks: Collection[tuple[str, str]],
    outdated: Collection[str],
) -> Refusal | None:
    if commit.lease and streams[commit.lease.stream].token != commit.lease.token:
        return Refusal("fenced", commit.lease.stream)
    for name, append in commit.appends.items():
        stream = streams[name]
        if name in outdated or (append.expected not in (None, stream.head) and not _is_unchanged(append, stream)):
            return Refusal("stale", name)
        if append.must_exist and stream.head == stream.origin:
            return Refusal("missing", name)
        if marks and (name, append.barred_by) in marks:
            return Refusal("barred", name)
        if marks and any((name, record.mark) in marks for record in append.records):
            return Refusal("duplicate", name)
    return None


def _is_unchanged(append: Append, stream: StreamState) -> bool:
    if append.unchanged is None or stream.changed is None or append.unchanged.since < stream.changed_after:
        return False
    return not any(row in stream.changed for row in append.unchanged.rows)


def _accept(
    commit: Commit,
    streams: Mapping[str, StreamState],
    marks: set[tuple[str, str]],
    txid: int,
    node: int | None,
) -> Committed:
    time, (entity, wake) = commit.time, commit.cause or (None, None)
    events: dict[str, list[Event]] = {}
    leases: list[Lease] = []
    woke_watchers = False
    for name, append in commit.appends.items():
        stream = streams[name]
        if not append.records or (append.if_exists and stream.head == stream.origin):
            continue
        events[name] = written = []
        for record in append.records:
            stream.head += 1
            written.append(
                Event(stream.head, record.type, record.key, record.op, record.data, txid, time, entity, wake)
            )
            if record.mark is not None:
                marks.add((name, record.mark))
            elif record.op == "erase":
                stream.origin, stream.due = stream.head, None
                marks -= {pair for pair in marks if pair[0] == name}
        stream.kind = stream.kind or append.kind
        if append.due is not None and (stream.due is None or append.due < stream.due):
            stream.due = append.due
        if append.seize:
            stream.owner, stream.orphaned, stream.token = None, False, stream.token + 1
        elif append.claim and stream.owner is None and node is not None:
            stream.owner, stream.token = node, stream.token + 1
            leases.append(Lease(name, stream.token, stream.orphaned))
        for source, watching in (append.watch or {}).items():
            if watching and source in streams:
                streams[source].watched = True
        woke_watchers |= stream.watched
    return Committed(events, leases, woke_watchers)

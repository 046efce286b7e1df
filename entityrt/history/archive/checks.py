"""Checks a store for damage, and rebuilds its caches.

The events are the only source of truth. Snapshots, database indexes and each stream's header (its entity
type, due time and watched streams) are caches. A check replays every stream and compares the caches with
the result. A rebuild can repair any cache, but damaged events can only be restored from a backup.
"""

from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from msgspec import ValidationError
from pydantic_core import from_json

from entityrt.entities.model import loading
from entityrt.entities.model.catalog import PublishedType
from entityrt.entities.model.journal import Entry
from entityrt.entities.model.loading import stream_info
from entityrt.entities.model.records import (
    ActiveWake,
    CancelRequest,
    ControlState,
    InboxItem,
    StoredValue,
    Subscription,
    Timer,
)
from entityrt.entities.model.urls import is_url, type_of
from entityrt.errors import EntityRTError
from entityrt.history.reader import view_at
from entityrt.log.archive import Header
from entityrt.log.commits import at_once
from entityrt.log.events import Event
from entityrt.log.store import Store, StreamInfo, all_streams
from entityrt.state import snapshots
from entityrt.state.views import View

CheckProgress = Callable[[int, int | None], None]
"""Called with the number of streams checked, and the total if that is known."""

_PROBLEMS_PER_STREAM = 20

_RECORD_CLASSES: list[type[StoredValue]] = [*StoredValue.__subclasses__(), Entry, PublishedType]
_CLASS_BY_TYPE = {cls.TYPE: cls for cls in _RECORD_CLASSES}

_WORK_TYPES = (InboxItem.TYPE, ActiveWake.TYPE, CancelRequest.TYPE, Subscription.TYPE, Timer.TYPE)


@dataclass(frozen=True, slots=True)
class Problem:
    """One piece of damage that a check found."""

    stream: str | None
    """None if the problem concerns the database as a whole."""
    offset: int | None
    text: str
    in_cache: bool = False
    """Whether a rebuild can repair it. Damage to the log itself needs a backup."""

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True, slots=True)
class CheckReport:
    """How much a check examined, and what it found."""

    streams: int
    events: int
    snapshots: int
    problems: list[Problem]
    """The problems that remain."""
    mended: list[Problem]
    """The problems that rebuilding the caches repaired."""

    @property
    def ok(self) -> bool:
        return not self.problems


async def check(store: Store, progress: CheckProgress | None = None) -> CheckReport:
    """Check every stream and its caches. Nothing is written."""
    problems = [Problem(None, None, text, "index" in text) for text in await store.archive.verify()]
    streams = events = checked = 0
    async for info in all_streams(store):
        problems += await _stream_problems(store, info)
        streams += 1
        events += info.head - info.base
        checked += len(await store.archive.snapshots(info.name))
        if progress:
            progress(streams, None)
    return CheckReport(streams, events, checked, problems, [])


async def rebuild(store: Store, progress: CheckProgress | None = None) -> CheckReport:
    """Rebuild every cache, and check again.

    A stream with damaged events keeps its snapshots, because they may hold the only copy of its rows.
    """
    found = (await check(store, progress)).problems
    damaged = {problem.stream for problem in found if not problem.in_cache}
    await store.archive.reindex()
    async for info in all_streams(store):
        if info.name not in damaged:
            await _rebuild_stream(store, info)
    report = await check(store, progress)
    return replace(report, mended=[problem for problem in found if problem not in report.problems])


async def _rebuild_stream(store: Store, info: StreamInfo) -> None:
    if offsets := await store.archive.snapshots(info.name):
        await store.archive.drop_snapshots(info.name, offsets)
    await make_caches(store, info.name, info.head)


async def _stream_problems(store: Store, info: StreamInfo) -> list[Problem]:
    problems: list[Problem] = []
    try:
        async for problem in _check_stream(store, info):
            if len(problems) < _PROBLEMS_PER_STREAM:
                problems.append(problem)
    except EntityRTError as error:
        problems.append(Problem(info.name, None, str(error) if info.name in str(error) else f"{info.name}: {error}"))
    # Events that were pruned or deleted during the check are not damage.
    now = await stream_info(store, info.name) if problems else None
    return problems if now and now.base == info.base else []


async def _check_stream(store: Store, info: StreamInfo) -> AsyncIterator[Problem]:
    """Replay one stream, comparing each snapshot on the way and the header at the end."""
    stream, header = info.name, await store.archive.header(info.name)
    view = snapshots.unpack(header.base) if header.base else View()
    if view is None or header.start != info.base:
        yield Problem(stream, info.base, f"The checkpoint that stands for the pruned history of {stream} is damaged.")
        return
    snapshot_offsets = deque(
        offset for offset in await store.archive.snapshots(stream) if info.base < offset <= info.head
    )
    txid = 0
    while view.offset < info.head:
        page = await loading.page_after(store, stream, view, snapshot_offsets[0] if snapshot_offsets else info.head)
        for problem in _event_problems(stream, page, txid):
            yield problem
        view, txid = view.apply(page), page[-1].txid
        if snapshot_offsets and snapshot_offsets[0] == view.offset:
            snapshot_offsets.popleft()
            if not await _snapshot_matches(store, stream, view):
                text = f"The snapshot at offset {view.offset} of {stream} does not match its events."
                yield Problem(stream, view.offset, text, in_cache=True)

    header, beyond = await store.archive.header(stream), await store.read(stream, info.head, limit=1)
    if (await store.heads([stream]))[stream] != info.head:
        return  # The stream has grown during the check, so its header no longer describes this view.
    if beyond:
        yield Problem(stream, beyond[0].offset, f"{stream} has events beyond its head, {info.head}.")
    elif is_url(stream) and (lost := missing_from_header(header, view)):
        yield Problem(stream, None, f"{stream} would not wake: the store has lost {lost}.", in_cache=True)


def _event_problems(stream: str, events: Sequence[Event], txid: int) -> Iterator[Problem]:
    for event in events:
        problem = "is older than the one before it" if event.txid < txid else value_problem(event)
        if problem:
            yield Problem(stream, event.offset, f"The event at offset {event.offset} of {stream} {problem}.")
        txid = event.txid


async def _snapshot_matches(store: Store, stream: str, view: View) -> bool:
    snapshot, _, _ = await store.load(stream, view.offset)
    return snapshot is None or snapshot.offset != view.offset or snapshots.unpack(snapshot) == view


def value_problem(event: Event) -> str | None:
    """Say what is wrong with an event's value, if anything. The runtime's own records must also fit their class."""
    if event.data is None:
        return "has no value" if event.op in ("insert", "update") else None
    try:
        from_json(event.data, allow_inf_nan=False)
        if cls := _CLASS_BY_TYPE.get(event.type):
            cls.load(event.data)
    except ValidationError as error:
        return f"has a value that does not fit {event.type}: {error}"
    except (ValueError, TypeError) as error:
        return f"has a value that is not JSON: {error}"
    return None


def header_for(url: str, view: View) -> Header:
    """Build an entity's header from its view.

    An entity with any work is marked as due now. The first node that claims it sets the real due time.
    """
    due = at_once(0) if any(map(view.size, _WORK_TYPES)) else None
    return Header(url, type_of(url), due, tuple(source for source, _ in view.rows(Subscription.TYPE)))


def missing_from_header(header: Header, view: View) -> str | None:
    """Name what an entity's header lacks that would keep the entity from waking on time, if anything."""
    needed = header_for(header.stream, view)
    if header.kind != needed.kind:
        return "its type"
    if view.size(ControlState.TYPE):
        return None
    if missing := set(needed.watches) - set(header.watches):
        return f"its subscription to {min(missing)}"
    if view.size(ActiveWake.TYPE):
        return None  # A parked wake may wait without a deadline, and then has no due time.
    if header.due is None and view.size(InboxItem.TYPE):
        return "track of its inbox"
    timers = (timer.due for timer in Timer.all(view).values())
    if any(due is not None and (header.due is None or due < header.due) for due in timers):
        return "track of a timer"
    return None


async def make_caches(store: Store, stream: str, head: int) -> None:
    """Build the snapshots that a stream would have got as it grew, and repair its header if that is needed."""
    base = (await store.archive.header(stream)).base
    view = await view_at(store, stream, base.offset if base else 0)
    last = view.history
    while view.offset < head:
        view = view.apply(await loading.page_after(store, stream, view, head))
        if snapshots.is_due(view, last):
            await store.save_snapshot(stream, snapshots.pack(view))
            last = view.history
    if is_url(stream) and missing_from_header(await store.archive.header(stream), view):
        await store.archive.reschedule(header_for(stream, view))

"""Verifying the log, and each cache against it."""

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
"""Hears how much is done, and of how much if that is known."""

_PROBLEMS_PER_STREAM = 20

_KINDS: list[type[StoredValue]] = [*StoredValue.__subclasses__(), Entry, PublishedType]
_STORED = {stored.TYPE: stored for stored in _KINDS}

_WORK = (InboxItem.TYPE, ActiveWake.TYPE, CancelRequest.TYPE, Subscription.TYPE, Timer.TYPE)


@dataclass(frozen=True, slots=True)
class Problem:
    stream: str | None
    """None for the database as a whole."""
    offset: int | None
    text: str
    in_cache: bool = False
    """Whether a rebuild mends it. Damage to the log itself needs a backup."""

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True, slots=True)
class CheckReport:
    streams: int
    events: int
    snapshots: int
    problems: list[Problem]
    """What is wrong now."""
    mended: list[Problem]
    """What was wrong until the caches were rebuilt."""

    @property
    def ok(self) -> bool:
        return not self.problems


async def check(store: Store, progress: CheckProgress | None = None) -> CheckReport:
    problems = [Problem(None, None, text, "index" in text) for text in await store.archive.verify()]
    streams = events = checked = 0
    async for info in all_streams(store):
        problems += await _problems(store, info)
        streams += 1
        events += info.head - info.base
        checked += len(await store.archive.snapshots(info.name))
        if progress:
            progress(streams, None)
    return CheckReport(streams, events, checked, problems, [])


async def rebuild(store: Store, progress: CheckProgress | None = None) -> CheckReport:
    """Make every cache anew, and check again. A damaged stream keeps its snapshots: they may be all that is left."""
    found = (await check(store, progress)).problems
    damaged = {problem.stream for problem in found if not problem.in_cache}
    await store.archive.reindex()
    async for info in all_streams(store):
        if info.name not in damaged:
            await _rebuild(store, info)
    report = await check(store, progress)
    return replace(report, mended=[problem for problem in found if problem not in report.problems])


async def _rebuild(store: Store, info: StreamInfo) -> None:
    if offsets := await store.archive.snapshots(info.name):
        await store.archive.drop_snapshots(info.name, offsets)
    await make_caches(store, info.name, info.head)


async def _problems(store: Store, info: StreamInfo) -> list[Problem]:
    problems: list[Problem] = []
    try:
        async for problem in _walk(store, info):
            if len(problems) < _PROBLEMS_PER_STREAM:
                problems.append(problem)
    except EntityRTError as error:
        problems.append(Problem(info.name, None, str(error) if info.name in str(error) else f"{info.name}: {error}"))
    # What was pruned or deleted while we read is not damage.
    now = await stream_info(store, info.name) if problems else None
    return problems if now and now.base == info.base else []


async def _walk(store: Store, info: StreamInfo) -> AsyncIterator[Problem]:
    stream, header = info.name, await store.archive.header(info.name)
    view = snapshots.unpack(header.base) if header.base else View()
    if view is None or header.start != info.base:
        yield Problem(stream, info.base, f"The checkpoint that stands for the pruned history of {stream} is damaged.")
        return
    stops = deque(offset for offset in await store.archive.snapshots(stream) if info.base < offset <= info.head)
    txid = 0
    while view.offset < info.head:
        page = await loading.page_after(store, stream, view, stops[0] if stops else info.head)
        for problem in _in_events(stream, page, txid):
            yield problem
        view, txid = view.apply(page), page[-1].txid
        if stops and stops[0] == view.offset:
            stops.popleft()
            if not await _snapshot_holds(store, stream, view):
                text = f"The snapshot at offset {view.offset} of {stream} does not match its events."
                yield Problem(stream, view.offset, text, in_cache=True)

    header, beyond = await store.archive.header(stream), await store.read(stream, info.head, limit=1)
    if (await store.heads([stream]))[stream] != info.head:
        return  # It has moved on since, and its header with it.
    if beyond:
        yield Problem(stream, beyond[0].offset, f"{stream} has events beyond its head, {info.head}.")
    elif is_url(stream) and (lost := missing_from_header(header, view)):
        yield Problem(stream, None, f"{stream} would not wake: the store has lost {lost}.", in_cache=True)


def _in_events(stream: str, events: Sequence[Event], txid: int) -> Iterator[Problem]:
    for event in events:
        flaw = "is older than the one before it" if event.txid < txid else value_problem(event)
        if flaw:
            yield Problem(stream, event.offset, f"The event at offset {event.offset} of {stream} {flaw}.")
        txid = event.txid


async def _snapshot_holds(store: Store, stream: str, view: View) -> bool:
    snapshot, _, _ = await store.load(stream, view.offset)
    return snapshot is None or snapshot.offset != view.offset or snapshots.unpack(snapshot) == view


def value_problem(event: Event) -> str | None:
    """What is wrong with the value, if anything. The runtime's own rows must also have their shape."""
    if event.data is None:
        return "has no value" if event.op in ("insert", "update") else None
    try:
        from_json(event.data, allow_inf_nan=False)
        if stored := _STORED.get(event.type):
            stored.load(event.data)
    except ValidationError as error:
        return f"has a value that does not fit {event.type}: {error}"
    except (ValueError, TypeError) as error:
        return f"has a value that is not JSON: {error}"
    return None


def header_for(url: str, view: View) -> Header:
    """An entity with any work is due at once. The first node to look at it finds the true time."""
    due = at_once(0) if any(map(view.size, _WORK)) else None
    return Header(url, type_of(url), due, tuple(source for source, _ in view.rows(Subscription.TYPE)))


def missing_from_header(header: Header, view: View) -> str | None:
    """What an entity's header lacks, for it to wake when it should."""
    needed = header_for(header.stream, view)
    if header.kind != needed.kind:
        return "its type"
    if view.size(ControlState.TYPE):
        return None
    if missing := set(needed.watches) - set(header.watches):
        return f"its subscription to {min(missing)}"
    if view.size(ActiveWake.TYPE):
        return None  # A wake that is parked may rightly wait for ever.
    if header.due is None and view.size(InboxItem.TYPE):
        return "track of its inbox"
    timers = (Timer.load(data).due for _, data in view.rows(Timer.TYPE))
    if any(due is not None and (header.due is None or due < header.due) for due in timers):
        return "track of a timer"
    return None


async def make_caches(store: Store, stream: str, head: int) -> None:
    """Give a stream that has no snapshots those that it would have got while it grew, and see that it will wake."""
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

"""Resolves what a user names: a source to its stream, a URL to its tree, and a point to an offset."""

import difflib
import operator
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

from entityrt.entities.model.loading import stream_info
from entityrt.entities.model.sources import as_source
from entityrt.entities.model.urls import canonical, is_url, parent_of
from entityrt.errors import DbNotFound, EntityNotFound, EntityRTError, HistoryGone, InvalidValue, OffsetOutOfRange
from entityrt.log.store import Store, StreamInfo, all_streams

_NAMES_COMPARED = 2000
"""Roughly how many stored names are compared with an unknown one to find a suggestion."""

Point = int | datetime | str
"""An offset or a time, or a string that holds either."""

_END_OF_TIME = datetime(9999, 1, 1, tzinfo=UTC).timestamp()


async def find(store: Store, source: object) -> StreamInfo:
    """Return the stream of an entity or a db. If there is none, the error suggests similar names."""
    stream = as_source(source).stream
    if info := await stream_info(store, stream):
        return info
    raise await not_found(store, stream)


async def find_entity(store: Store, url: str) -> StreamInfo:
    return await find(store, canonical(url))


async def not_found(store: Store, stream: str) -> EntityRTError:
    """Build the error for a stream that does not exist."""
    prefix, _, id = stream.partition(":")
    kind, thing = (EntityNotFound, f"entity {stream}") if is_url(stream) else (DbNotFound, f"{prefix} {id!r}")
    if (await store.heads([stream]))[stream]:
        return kind(f"The {thing} was deleted, and its history with it.")
    if near := await _similar_names(store, stream):
        return kind(f"No {thing}. Did you mean {' or '.join(near)}?")
    return kind(f"No {thing}. `entityrt ps` lists the entities in this store.")


async def _similar_names(store: Store, stream: str) -> list[str]:
    # A store may hold millions of names, so collect those that share a prefix with this one, longest first.
    names: set[str] = set()
    for length in sorted({*range(len(stream), 0, -max(1, len(stream) // 16)), 1}, reverse=True):
        names.update(info.name for info in await store.streams(stream[:length], limit=_NAMES_COMPARED))
        if len(names) >= _NAMES_COMPARED:
            break
    # A child's URL is often typed without its parent's.
    under = sorted(name for name in names if name.endswith(stream))
    return list(dict.fromkeys([*under, *difflib.get_close_matches(stream, names, n=3)]))[:3]


async def subtree(store: Store, info: StreamInfo) -> list[StreamInfo]:
    """List an entity and its descendants, the entity first."""
    return [info, *[below async for below in all_streams(store, f"{info.name}/")]]


async def urls_below(store: Store, url: str) -> list[str]:
    """List the URLs of an entity's descendants."""
    return [below.name async for below in all_streams(store, f"{url}/")]


def is_in_tree(stream: str, url: str) -> bool:
    """Whether a stream belongs to the entity at `url` or to one of its descendants."""
    return stream == url or stream.startswith(f"{url}/")


def lineage(url: str | None) -> Iterator[str]:
    """Yield a URL and then the URLs of its ancestors, nearest first."""
    while url:
        yield url
        url = parent_of(url)


def first_offset(info: StreamInfo) -> int:
    """Return the earliest offset at which the stream's state is known."""
    return max(info.base, info.origin)


def is_pruned(info: StreamInfo) -> bool:
    return info.base > info.origin


async def offset_of(store: Store, info: StreamInfo, point: Point | None) -> int:
    """Resolve a point to an offset. None is the head, and a time is the last event at or before it."""
    point = info.head if point is None else _parse_point(point)
    first = first_offset(info)
    if isinstance(point, datetime):
        offset = await _last_offset_by(store, info, point, operator.le)
        if first and offset == first:
            raise HistoryGone(f"The history of {info.name} begins after {point.isoformat()}, at offset {first}.")
        return offset
    if first <= point <= info.head:
        return point
    missing = f"{info.name} has no offset {point}. Its offsets run from {first or 1} to {info.head}"
    if 0 <= point < first:
        raise HistoryGone(f"{missing}: what came before is gone.")
    raise OffsetOutOfRange(f"{missing}.")


async def offset_before(store: Store, info: StreamInfo, start: Point | None) -> int:
    """Return the offset to read after, so that the first event read is the one at `start`."""
    point = 0 if start is None else _parse_point(start)
    if isinstance(point, datetime):
        return await _last_offset_by(store, info, point, operator.lt)
    offset = await offset_of(store, info, point) if point else 0
    return max(first_offset(info), offset - 1)


def _parse_point(point: Any) -> int | datetime:
    if isinstance(point, int | datetime) and not isinstance(point, bool):
        return point
    if isinstance(point, str):
        for parse in (int, datetime.fromisoformat):
            try:
                return parse(point.strip())
            except ValueError:
                continue
    raise InvalidValue(f"{point!r} is neither an offset nor a time. Write 12, say, or 2030-01-31T22:15:00Z.")


async def _last_offset_by(store: Store, info: StreamInfo, time: datetime, precedes: Callable[[Any, Any], bool]) -> int:
    """Find by binary search the last event whose timestamp `precedes` the time."""
    time = time if time.tzinfo else time.replace(tzinfo=UTC)
    low, high = first_offset(info), info.head
    while low < high:
        middle = (low + high + 1) // 2
        # Compare datetimes, not floats, so that a timestamp copied from the log selects its own event.
        if all(precedes(event.timestamp, time) for event in await store.read(info.name, middle - 1, limit=1)):
            low = middle
        else:
            high = middle - 1
    return low


def time_of(seconds: float) -> datetime:
    """Convert a Unix time to a datetime, clamped to the range that datetimes can hold."""
    # On Windows, `fromtimestamp` refuses times after the year 3000.
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=min(max(seconds, 0), _END_OF_TIME))

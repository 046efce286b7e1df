"""Checksums of stored events and snapshots. They are part of the storage format, so they never change.

An event's checksum has two halves. The low 32 bits are a CRC-32 of the stream's name and of all the event's
columns, encoded as a MessagePack array. The next 30 bits come from a CRC-32 of the value alone, so that a reader
who wants only values can verify them without fetching the other columns. Bit 62 is always set, which makes every
checksum eight bytes wide in SQLite.
"""

from collections.abc import Iterable, Sequence
from typing import Any
from zlib import crc32

from msgspec.msgpack import encode

from entityrt.errors import DamagedStore
from entityrt.log.events import Event, StoredSnapshot

_WIDE = 1 << 62


def event_row(stream: str, event: Event, mark: str | None) -> tuple[Any, ...]:
    """An event as both stores write and read it: its fields in order, then its mark, then its checksum."""
    e = event
    columns = (e.offset, e.type, e.key, e.op, e.data, e.txid, e.time + 0.0, e.entity, e.wake, mark)
    return (*columns, row_checksum(stream, columns))


def event_checksum(stream: str, event: Event, mark: str | None) -> int:
    checksum: int = event_row(stream, event, mark)[-1]
    return checksum


def row_checksum(stream: str, columns: Sequence[Any]) -> int:
    """The checksum of an event's columns, in the order of `event_row`."""
    return _WIDE | crc32(encode(columns[4])) >> 2 << 32 | crc32(encode(columns), crc32(stream.encode()))


def verified_events(stream: str, rows: Iterable[Sequence[Any]]) -> list[Event]:
    """The events in rows like those of `event_row`. A version 1 store has None for each checksum."""
    seed, events = crc32(stream.encode()), []
    for row in rows:
        offset, type, key, op, data, txid, time, entity, wake, _, checksum = row
        if checksum is not None and not (
            isinstance(checksum, int) and checksum & 0xFFFFFFFF == crc32(encode(row[:10]), seed)
        ):
            raise damaged_event(stream, offset)
        events.append(Event(offset, type, key, op, data, txid, time, entity, wake))
    return events


def verified_values(stream: str, rows: Iterable[Sequence[Any]]) -> list[tuple[int, str]]:
    """The offsets and values in rows of (offset, value, checksum)."""
    values = []
    for offset, data, checksum in rows:
        if checksum is not None and not (
            isinstance(checksum, int) and checksum >> 32 == (_WIDE >> 32) | crc32(encode(data)) >> 2
        ):
            raise damaged_event(stream, offset)
        values.append((offset, data))
    return values


def damaged_event(stream: str, offset: object) -> DamagedStore:
    return DamagedStore(f"The event at offset {offset} of {stream} is damaged. Restore the store from a backup.")


def snapshot_checksum(stream: str, snapshot: StoredSnapshot) -> int:
    return _WIDE | crc32(snapshot.data, crc32(encode((stream, snapshot.offset))))


def verified_snapshot(stream: str, base: int, offset: int, data: object, checksum: int | None) -> StoredSnapshot:
    """A stored snapshot. If it is damaged and only a cache, it comes back with no data, and readers pass over it."""
    if isinstance(data, bytes) and checksum in (None, snapshot_checksum(stream, StoredSnapshot(offset, data))):
        return StoredSnapshot(offset, data)
    if offset == base:
        raise DamagedStore(
            f"The snapshot at offset {offset} of {stream} is damaged, and the events before it were pruned. "
            "Restore the store from a backup."
        )
    return StoredSnapshot(offset, b"")

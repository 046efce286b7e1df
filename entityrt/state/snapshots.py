"""Snapshots. A snapshot is a view packed into bytes, so that loading the view need not read the whole stream."""

import zlib

from pydantic_core import from_json, to_json

from entityrt.log.events import StoredSnapshot
from entityrt.state.views import View, restored_view

_SHORT_TAIL = 64 * 1024
_TAIL_TO_STATE = 4


def is_due(view: View, last: int) -> bool:
    """Whether to take a snapshot, given the view's `history` at the last one.

    One is due when the events since the last are several times as large as the live rows. A load then costs a small
    multiple of the live rows, and all snapshots together take a fraction of the log's space.
    """
    return view.history - last >= max(_SHORT_TAIL, _TAIL_TO_STATE * view.weight)


def pack(view: View) -> StoredSnapshot:
    collections = {type: dict(rows.items()) for type, rows in view.collections.items()}
    deleted = [dict(sorted(each.items())) for each in view.deleted] if view.deleted[0] else []
    packed = to_json([view.offset, view.weight, view.history, view.origin, collections, *deleted])
    return StoredSnapshot(view.offset, zlib.compress(packed, 1))


def unpack(snapshot: StoredSnapshot) -> View | None:
    """The view in a snapshot, or None if zlib's checksum shows that the snapshot is damaged."""
    try:
        offset, weight, history, origin, collections, *deleted = from_json(
            zlib.decompress(snapshot.data), cache_strings=False
        )
    except (zlib.error, ValueError, TypeError):
        return None
    if offset != snapshot.offset:
        return None
    tables = {type: {key: tuple(row) for key, row in rows.items()} for type, rows in collections.items()}
    return restored_view(offset, tables, weight, history, origin, deleted)

"""Snapshots: a view packed into bytes, so that loading it need not read the whole stream."""

import zlib

from pydantic_core import from_json, to_json

from entityrt.log.events import StoredSnapshot
from entityrt.state.maps import frozen
from entityrt.state.views import View

_SHORT_TAIL = 64 * 1024
_TAIL_TO_STATE = 4


def is_due(view: View, last: int) -> bool:
    """Whether to take a snapshot, given the view's `history` at the last one.

    Waiting until the tail outweighs the state bounds both sides: a load costs a small multiple of
    the live rows, and all snapshots together a fraction of the log.
    """
    return view.history - last >= max(_SHORT_TAIL, _TAIL_TO_STATE * view.weight)


def pack(view: View) -> StoredSnapshot:
    collections = {type: dict(rows.items()) for type, rows in view.collections.items()}
    packed = to_json([view.offset, view.weight, view.history, view.origin, collections])
    return StoredSnapshot(view.offset, zlib.compress(packed, 1))


def unpack(snapshot: StoredSnapshot) -> View | None:
    """None if the snapshot is damaged, which zlib's checksum shows."""
    try:
        offset, weight, history, origin, collections = from_json(zlib.decompress(snapshot.data), cache_strings=False)
    except (zlib.error, ValueError, TypeError):
        return None
    if offset != snapshot.offset:
        return None
    maps = {type: frozen({key: tuple(row) for key, row in rows.items()}) for type, rows in collections.items()}
    return View(offset, frozen(maps), weight, history, origin)

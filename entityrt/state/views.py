"""Views. A view holds the rows that result from a stream's events up to one offset."""

import hashlib
import itertools
from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from operator import itemgetter
from typing import Any, TypeVar, cast, get_args

from msgspec import Struct
from msgspec.structs import astuple
from rpds import HashTrieMap

from entityrt.log.events import Event, Operation, Record

V = TypeVar("V")

StoredRow = tuple[int, str]
"""The offset at which a row was inserted, which orders its collection, and its JSON text."""

EVENT_WEIGHT = 100
"""What an event or a row costs to load apart from its text, in bytes of text."""

EMPTY: Mapping[str, Any] = {}
RESERVED = "entityrt:"
"""The prefix of the event types that the runtime keeps for itself."""

DELETES_KEPT = 256
"""A view knows where the last rows that were deleted stood: at least this many, and at most twice as many."""

DeletedRows = tuple[Mapping[str, int], Mapping[str, int]]
"""The offsets at which recently deleted rows had been inserted, by a digest of their keys: newer ones, then older."""

_LARGEST_DICT = 64
_ROW_OPS = frozenset(get_args(Operation))
_serials = itertools.count(1)


class IndexCache:
    """What all the views that descend from one load of a stream share, in order to answer queries.

    An index is built for one view, and then moved to whichever view is queried next. For that, the cache logs which
    rows changed from each recent view to the next. Views form a tree, since a transaction's writes branch off.
    """

    __slots__ = ("_changes", "_logged_keys", "capacity", "indexes", "page_ends")

    def __init__(self) -> None:
        self.indexes: dict[object, Any] = {}
        self.page_ends: dict[Any, int] = {}
        """The `page_ends` of the transactions that read these views outside any wake."""
        self.capacity = 0
        """How many changed keys to log. Nothing is logged until an index raises it."""
        self._changes: OrderedDict[int, tuple[int, list[tuple[str, str]]]] = OrderedDict()
        self._logged_keys = 0

    def log(self, parent: int, child: int, changes: Mapping[str, Mapping[str, object]]) -> None:
        rows = [(type, key) for type, keys in changes.items() for key in keys]
        self._changes[child] = (parent, rows)
        self._logged_keys += len(rows) + 1
        while self._logged_keys > self.capacity and len(self._changes) > 1:
            self._logged_keys -= len(self._changes.popitem(last=False)[1][1]) + 1

    def changed_keys(self, type: str, one: int, other: int) -> set[str] | None:
        """The keys that may differ between the views with these serial numbers, or None if the log cannot tell."""
        keys: set[str] = set()
        while one != other:
            # A child is numbered after its parent, so stepping up from the later view finds the common ancestor.
            if (change := self._changes.get(max(one, other))) is None:
                return None
            one, other = min(one, other), change[0]
            keys.update(key for each, key in change[1] if each == type)
        return keys


class View(Struct, frozen=True):
    """A stream's rows just after one offset.

    A view never changes: `apply` returns a new one that shares all it can with the old. A transaction's snapshot is
    therefore a reference, and costs nothing to take or keep.
    """

    offset: int = 0
    collections: Mapping[str, Mapping[str, StoredRow]] = {}
    weight: int = 0
    """What the rows cost to load from a snapshot."""
    history: int = 0
    """What the events cost to load from the start."""
    origin: int = 0
    """The offset of the last erase, which tells this stream from earlier ones of the same name."""
    cache: IndexCache | None = None
    serial: int = 0
    """The number by which the cache knows this view."""
    deleted: DeletedRows = (EMPTY, EMPTY)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, View) and astuple(self)[:5] == astuple(other)[:5]

    @property
    def exists(self) -> bool:
        return self.offset > self.origin

    def get(self, type: str, key: str) -> str | None:
        rows = self.collections.get(type)
        return None if rows is None or (row := rows.get(key)) is None else row[1]

    def size(self, type: str) -> int:
        return len(self.collections.get(type, EMPTY))

    def rows(self, type: str) -> Iterator[tuple[str, str]]:
        """Keys and their text, in order of insertion."""
        rows = self.collections.get(type)
        return ((key, data) for key, (_, data) in sorted(rows.items(), key=itemgetter(1))) if rows else iter(())

    def inserted_at(self, type: str, key: str) -> int:
        return self.collections[type][key][0]

    def stood_at(self, type: str, key: str) -> int | None:
        """The offset at which a row was inserted, if the row exists or was deleted recently."""
        if row := self.collections.get(type, EMPTY).get(key):
            return int(row[0])
        name, (newer, older) = _digest(type, key), self.deleted
        return newer.get(name) or older.get(name)

    def apply(self, events: Sequence[Event] | Sequence[Record]) -> "View":
        """The view after these events, which follow this view's offset."""
        offset, collections, weight, history, origin, cache, parent, deleted = astuple(self)
        changes: dict[str, dict[str, StoredRow | None]] = {}
        for event in events:
            offset += 1
            data = event.data
            cost = EVENT_WEIGHT + len(data) if data else EVENT_WEIGHT
            history += cost
            if event.op not in _ROW_OPS:
                if event.op == "erase":
                    # The events before an erase are gone, so its offset may come after a gap.
                    origin = offset = event.offset if isinstance(event, Event) else offset
                    collections, weight, history, changes, cache = EMPTY, 0, 0, {}, None
                    deleted = EMPTY, EMPTY
                continue
            type, key = event.type, event.key
            rows = changes.setdefault(type, {})
            old = rows[key] if key in rows else collections.get(type, EMPTY).get(key)
            if old:
                weight -= EVENT_WEIGHT + len(old[1])
            if data is None:
                rows[key] = None
                if old and not type.startswith(RESERVED):
                    deleted = _with_deleted(deleted, _digest(type, key), old[0])
            else:
                rows[key] = (old[0] if old else offset, data)
                weight += cost
        if changes:
            tables: dict[str, Mapping[str, StoredRow] | None] = {}
            for type, rows in changes.items():
                tables[type] = _changed(collections.get(type, EMPTY), rows) or None
            collections = _changed(collections, tables)
        serial = next(_serials)
        if cache is None:
            cache = IndexCache()
        elif cache.capacity:
            cache.log(parent, serial, changes)
        return View(offset, collections, weight, history, origin, cache, serial, deleted)


def _digest(type: str, key: str) -> str:
    """Stands for a deleted row, whose key must not stay in a snapshot."""
    return hashlib.blake2b(f"{type}\n{key}".encode(errors="replace"), digest_size=6).hexdigest()


def _with_deleted(deleted: DeletedRows, name: str, offset: int) -> DeletedRows:
    newer, older = deleted
    return ({name: offset}, newer) if len(newer) >= DELETES_KEPT else (_changed(newer, {name: offset}), older)


def restored_view(
    offset: int,
    collections: Mapping[str, dict[str, StoredRow]],
    weight: int,
    history: int,
    origin: int,
    deleted: Sequence[dict[str, int]],
) -> View:
    """A view of rows that were saved. It takes over the dicts, which the caller must not use again."""
    tables = _frozen({type: _frozen(rows) for type, rows in collections.items()})
    newer, older = map(_frozen, deleted or [{}, {}])
    return View(offset, tables, weight, history, origin, IndexCache(), next(_serials), (newer, older))


def _frozen(entries: dict[str, V]) -> Mapping[str, V]:
    """A small map stays a dict, the quickest to read and copy. A large one becomes a trie, whose copies share nodes."""
    return entries if len(entries) <= _LARGEST_DICT else HashTrieMap(entries)


def _changed(old: Mapping[str, V], changes: dict[str, V | None]) -> Mapping[str, V]:
    """A copy of a map with these entries set, or removed where the value is None."""
    if type(old) is dict:
        entries: dict[str, Any] = old | changes
        if None in changes.values():
            for key, value in changes.items():
                if value is None:
                    del entries[key]
        return _frozen(entries)
    trie = cast("HashTrieMap[str, V]", old)
    for key, value in changes.items():
        trie = trie.discard(key) if value is None else trie.insert(key, value)
    return trie

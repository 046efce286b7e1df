"""The handle through which code reads and writes one collection."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Generic, TypeVar

from msgspec import Struct

from entityrt.errors import DuplicateKey, InvalidRow, InvalidValue, ReadOnly, RowNotFound
from entityrt.log.events import split_version
from entityrt.state import indexes
from entityrt.state.queries import Candidate, Query, typed_operand
from entityrt.state.tables import Table, key_text
from entityrt.state.transactions import RowId, Transaction, Write
from entityrt.state.unknown_fields import ListItems
from entityrt.state.values import check_name

T = TypeVar("T")


_MOST_PAGE_ENDS = 1024
_UNKNOWN_OFFSET = -1


class Binding(Struct, frozen=True):
    """The stream that a handle reads, and the transaction that it reads and writes in."""

    stream: str
    transaction: Callable[[], Transaction]
    """Returns the current transaction. The handler and each step's body have their own."""
    writable: bool


class Rows(Generic[T]):
    """A collection's rows, in order of insertion. Every row that it returns is a new copy."""

    __slots__ = ("_binding", "_table")

    def __init__(self, table: Table, binding: Binding) -> None:
        self._table = table
        self._binding = binding

    def get(self, key: object) -> T | None:
        """The row with this key, or None."""
        row = self._id(key)
        data = self._binding.transaction().get(row)
        return None if data is None else self._load(row.key, data)

    def to_list(self) -> list[T]:
        return list(self)

    def find(
        self,
        where: Mapping[str, Any] | None = None,
        *,
        order_by: str | Sequence[str] | None = None,
        limit: int | None = None,
        after: T | Mapping[str, Any] | None = None,
    ) -> list[T]:
        """The rows that match `where`, such as `{"status": "open", "score__gte": 3}`.

        `order_by` is a field or several, with a leading "-" for descending order. Ties keep their order of insertion.
        To get the next page, pass the last row of this one as `after`.
        """
        query, stream = Query(self._table, where, order_by, limit), self._binding.stream
        transaction = self._binding.transaction()
        cursor = None if after is None else self._cursor(transaction, query, after)
        transaction.note_query(stream, query, is_count=False)
        found = indexes.find(query, stream, transaction.view(stream), cursor)
        if found and cursor and cursor.offset == _UNKNOWN_OFFSET:
            self._refuse_tie(query, cursor, found[0])
        if found and limit is not None:
            if len(transaction.page_ends) >= _MOST_PAGE_ENDS:
                transaction.page_ends.pop(next(iter(transaction.page_ends)), None)
            transaction.page_ends[self._id(found[-1].key)] = int(found[-1].offset)
        return self._read(found)

    def _read(self, found: Sequence[Candidate]) -> list[T]:
        """The rows that a query found, which from now on count as read."""
        transaction = self._binding.transaction()
        rows: list[T] = []
        for each in found:
            data = transaction.get(self._id(each.key))
            rows.append(self._load(each.key, data or "") if each.row is None else each.row)
        return rows

    def count(self, where: Mapping[str, Any] | None = None) -> int:
        """How many rows match `where`."""
        query, stream, transaction = Query(self._table, where), self._binding.stream, self._binding.transaction()
        transaction.note_query(stream, query, is_count=True)
        return indexes.count(query, stream, transaction.view(stream))

    def __iter__(self) -> Iterator[T]:
        rows = self._binding.transaction().scan(self._binding.stream, self._table.type)
        return (self._load(key, data) for key, data in rows)

    def __len__(self) -> int:
        stream, transaction = self._binding.stream, self._binding.transaction()
        transaction.note_size(stream, self._table)
        return transaction.view(stream).size(self._table.type)

    def __contains__(self, key: object) -> bool:
        return self._binding.transaction().has(self._id(key))

    def __repr__(self) -> str:
        return f"<collection {self._table.name!r} of {self._binding.stream}>"

    def insert(self, row: T | Mapping[str, Any]) -> None:
        """Add a row. Raises `DuplicateKey` if its key is taken."""
        transaction = self._writing()
        id, data = self._dump(row, what := f"A row for {self._table.name!r}")

        def check() -> None:
            if _stored(transaction, id) is not None:
                transaction.note_read(id)
                raise DuplicateKey(f"{self._name(id.key)} exists already. To replace it, use `upsert`.")

        transaction.write(Write(id, "insert", self._table.versioning.stamp(data, what)), check)

    def upsert(self, row: T | Mapping[str, Any]) -> None:
        """Add a row, or replace the one with its key."""
        transaction = self._writing()
        id, data = self._dump(row, f"A row for {self._table.name!r}")

        def replace(old: str | None) -> str:
            return self._replacement(id, old, data)

        before = _stored(transaction, id)
        transaction.write(Write(id, "upsert", replace(before), before, replace))

    def update(self, key: object, fn: Callable[[T], object] | None = None, /, **fields: Any) -> None:
        """Change a row: `fn` edits a draft in place, then `fields` are set.

        If another writer changes the row first, `fn` is run again on the newer row, so it should do
        nothing but edit the draft.
        """
        transaction = self._writing()
        id = self._id(key)

        def edit(old: str | None) -> str | None:
            return None if old is None else self._edit(id, old, fn, fields)

        before = _stored(transaction, id)
        transaction.note_read(id, () if fn or before is None else (*fields, self._table.primary_key))
        if before is None:
            raise RowNotFound(f"{self._name(id.key)} does not exist. To create it, use `insert` or `upsert`.")
        transaction.write(Write(id, "update", edit(before), before, edit))

    def delete(self, key: object) -> None:
        """Remove a row. Raises `RowNotFound` if it is missing."""
        transaction = self._writing()
        id = self._id(key)
        before = _stored(transaction, id)

        def check() -> None:
            if before is None:
                transaction.note_read(id)
                raise RowNotFound(f"{self._name(id.key)} does not exist, so it cannot be deleted.")
            if self._table.is_declared:
                self._table.versioning.refuse_newer(split_version(before)[0], self._name(id.key))

        transaction.write(Write(id, "delete", None, before), check)

    def _cursor(self, transaction: Transaction, query: Query, after: Any) -> Candidate:
        """The position in a query's order of the last row of a page."""
        table, names = self._table, [self._table.primary_key, *query.order]
        is_json = isinstance(after, Mapping) and not table.is_declared
        try:
            if isinstance(after, Mapping):
                values = {name: typed_operand(table, name, after.get(name)) for name in names}
            else:
                values = {name: table.rows.field(after, name) for name in names}
        except AttributeError:
            values = {}
        if values.get(table.primary_key) is None:
            raise InvalidValue(
                f"`after` must be the last row of the page before, with its {table.primary_key!r}. "
                f"This {type(after).__name__} is not a row of {table.name!r}."
            )
        id = self._id(after[table.primary_key] if is_json else values[table.primary_key])
        offset = transaction.view(id.stream).stood_at(id.type, id.key)
        return Candidate(offset or transaction.page_ends.get(id, _UNKNOWN_OFFSET), id.key, values)

    def _refuse_tie(self, query: Query, cursor: Candidate, first: Candidate) -> None:
        """Without its offset, a deleted row has no place among the rows that tie with it."""
        is_unique = self._table.primary_key in query.order
        if not is_unique and all(first.values[field] == cursor.values[field] for field in query.order):
            raise InvalidValue(
                f"{self._name(cursor.key)} was given as `after`, but it was deleted long ago, so it is not known which "
                f"rows follow it. To page while rows are deleted, end `order_by` with {self._table.primary_key!r}."
            )

    def _replacement(self, id: RowId, stored: str | None, data: str) -> str:
        """The text that an upsert stores: the new row, with the unknown fields of the one that it replaces."""
        versioning, what = self._table.versioning, self._name(id.key)
        if stored is not None:
            try:
                old = versioning.current(stored, what)
            except InvalidRow:
                # An upsert is the way to replace a row that cannot be upgraded.
                versioning.refuse_newer(split_version(stored)[0], what)
            else:
                data = self._table.rows.carry_over(old, data)
        return versioning.stamp(data, what)

    def _edit(self, id: RowId, stored: str, fn: Callable[[T], object] | None, fields: Mapping[str, Any]) -> str:
        rows, what = self._table.rows, self._name(id.key)
        if not (fn is None or callable(fn)):
            raise InvalidRow(f"{what} takes its new fields as keywords: `update(key, count=1)`, or `**changes`.")
        old = self._table.versioning.current(stored, what)
        draft = rows.load(old, what)
        items = ListItems(draft) if fn and "[" in old and rows.may_have_unknown_fields(old) else None
        result = None if fn is None else fn(draft)
        if inspect.iscoroutine(result):
            result.close()
            raise InvalidRow(f"{what} needs a plain function to update it, not an async one.")
        if self._is_changed_copy(result, draft):
            raise InvalidRow(f"{what} needs a function that edits it in place. The row that it returned would be lost.")
        draft = rows.assign(draft, fields, what) if fields else draft
        new_id, data = self._dump(draft, what, is_edited=True)
        if new_id != id:
            raise InvalidRow(
                f"{what} cannot change its key ({self._table.primary_key!r}). Delete it and insert another."
            )
        return self._table.versioning.stamp(rows.carry_over(old, data, items.moves(draft) if items else {}), what)

    def _is_changed_copy(self, result: object, draft: object) -> bool:
        field, key = self._table.rows.field, self._table.primary_key
        return type(result) is type(draft) and result != draft and field(result, key) == field(draft, key)

    def _writing(self) -> Transaction:
        if not self._binding.writable:
            raise ReadOnly(
                f"Collection {self._table.name!r} of {self._binding.stream} is read-only here. Only a "
                "handler writes: to its own state, or to a db that it opened with `ctx.observe`."
            )
        return self._binding.transaction()

    def _dump(self, row: object, what: str, *, is_edited: bool = False) -> tuple[RowId, str]:
        table = self._table
        data, loaded = table.rows.dump(row, what, is_edited=is_edited)
        key = table.rows.field(loaded, table.primary_key)
        if key is None:
            raise InvalidRow(f"{what} has no value for its primary key, {table.primary_key!r}.")
        id = self._id(key)
        check_name(id.key, f"The key (field {table.primary_key!r}) of a row for {table.name!r}")
        return id, data

    def _load(self, key: str, data: str) -> T:
        row: T = self._table.load(self._binding.stream, key, data)
        return row

    def _id(self, key: object) -> RowId:
        return RowId(self._binding.stream, self._table.type, key_text(key))

    def _name(self, key: str) -> str:
        return self._table.label(self._binding.stream, key)


def newest(rows: Rows[T], where: Mapping[str, Any] | None, limit: int, skip: int) -> list[T]:
    """The last `limit` matching rows before the newest `skip`, in order of insertion."""
    query, stream = Query(rows._table, where, limit=skip + limit, newest_first=True), rows._binding.stream
    return rows._read(indexes.find(query, stream, rows._binding.transaction().view(stream))[skip:][::-1])


def _stored(transaction: Transaction, row: RowId) -> str | None:
    return transaction.view(row.stream).get(row.type, row.key)

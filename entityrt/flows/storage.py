"""Stores a piece of state as one row for each field, list item and dict entry, so a write stores only its change."""

import json
from collections.abc import Iterable
from functools import reduce
from operator import getitem
from typing import Any, NamedTuple

from entityrt.entities.model.records import digest
from entityrt.flows.errors import InvalidState
from entityrt.flows.shapes import Document, StateShape, container, load, narrowed
from entityrt.state.rows import Rows

CONTENT = "@content"
"""The field that holds a resource's text. No model can have a field of that name."""

VERSION = "@version"
_LONGEST_NAME = 200

UNSET: Any = object()


class FieldEdit(NamedTuple):
    """A change to a field, or to one of its items or entries. The value `UNSET` means that the part was removed."""

    field: str
    part: int | str | None
    value: Any


class StoredState:
    """The rows of one piece of state. `prefix` keeps them apart from other state in the same two collections.

    Each field has a row of its own. For a scalar, that row holds the `value`. For a list, it holds the `start` and
    `length` of the items' rows. For a dict, it only says `record`, and the entries are in the second collection,
    because reading a dict scans that collection.

    The row `@version` counts the changes in its `value`. If the state was written under a `version` of its shape later
    than 1, the row's `schema` says which. Older state is upgraded for each read, and stored so by the next operation.
    """

    def __init__(self, fields: Rows[Document], entries: Rows[Document], shape: StateShape, prefix: str = "") -> None:
        self.shape = shape
        self._fields = fields
        self._entries = entries
        self._prefix = prefix

    @property
    def version(self) -> int:
        return int((self._field_row(VERSION) or {"value": 0})["value"])

    def advance(self) -> int:
        """Add one to the number of changes, and return the new number."""
        self._put_version(version := self.version + 1)
        return version

    def read(self, names: Iterable[str]) -> Document:
        """These fields in the shape's version. One that was never written is read from an alias, or is its default."""
        upgraded, shape = self._upgraded(), self.shape
        get = self.get if upgraded is None else upgraded.get
        values = {}
        for name in names:
            found = (_at(get(first, UNSET), path) for first, *path in ([name], *shape.aliases.get(name, ())))
            value = next((value for value in found if value is not UNSET), shape.defaults.get(name, UNSET))
            if value is not UNSET:
                values[name] = value
        return values

    def _upgraded(self) -> Document | None:
        """All fields in the shape's version, if they are stored in another. Raises `InvalidRow` if that is newer."""
        row, versioning = self._field_row(VERSION), self.shape.versioning
        if row is None or (version := row.get("schema", 1)) == versioning.version:
            return None
        what = f"The {self.shape.name}"
        versioning.refuse_newer(version, what)
        old = {name: self.get(name) for name in self.names()}
        return versioning.upgraded(old, version, what) if old else old

    def names(self) -> list[str]:
        """The fields that have been written."""
        names = (row["key"].removeprefix(self._prefix) for row in self._fields if row["key"].startswith(self._prefix))
        return [name for name in names if name.isidentifier()]

    def get(self, name: str, default: Any = UNSET) -> Any:
        head = self._field_row(name)
        if head is None:
            return default
        if "length" in head:
            slots = range(head["start"], head["start"] + head["length"])
            return [row["value"] for slot in slots if (row := self._fields.get(self._key(name, slot)))]
        if "record" in head:
            return {row["name"]: row["value"] for row in self._entries if row["field"] == head["key"]}
        return head["value"]

    def has_part_rows(self, name: str) -> bool:
        """Whether the field is stored with a row for each item or entry, which `push` and `put_entry` require."""
        head = self._field_row(name)
        return head is not None and "value" not in head

    def entry(self, name: str, key: str) -> Any:
        row = self._entries.get(self._key(name, key))
        return UNSET if row is None else row["value"]

    # Writing

    def upgrade(self) -> None:
        """Store the state in the shape's version. Call this before any other write."""
        if (upgraded := self._upgraded()) is None:
            return
        shape = self.shape
        for declared in shape.models:
            if names := declared.model_fields.keys() & upgraded.keys():
                model = narrowed(declared, frozenset(names))
                load(model, self.read(model.model_fields), f"The {shape.name}, as `upgrade` returned it,")
        for name in self.names():
            if name not in upgraded:
                self.put(name, None, split=False)  # This removes the rows of its items or entries.
                self._fields.delete(self._prefix + name)
        for name, value in upgraded.items():
            if not name.isidentifier():
                raise InvalidState(f"`upgrade` gave the {shape.name} the key {name!r}, which cannot name a field.")
            if not same(self.get(name), value):
                self.put(name, value, split=name in shape.owners and container(shape.owners[name], name) is not None)
        self._put_version(self.version)

    def put(self, name: str, value: Any, *, split: bool) -> list[FieldEdit]:
        """Replace a field's value. With `split`, a list or dict gets a row for each item or entry."""
        head, old = self._field_row(name) or {}, self.get(name)
        if split and isinstance(value, list) and "length" in head:
            return self._put_list(name, head["start"], old, value)
        if split and isinstance(value, dict) and "record" in head:
            return self._put_record(name, old, value)
        if "length" in head:
            self._put_list(name, head["start"], old, [])
        elif "record" in head:
            self._put_record(name, old, {})
        if split and isinstance(value, list):
            self._put_list(name, 0, [], value)
        elif split and isinstance(value, dict):
            self._put_field_row(name, record=True)
            self._put_record(name, {}, value)
        else:
            self._put_field_row(name, value=value)
        return [FieldEdit(name, None, value)]

    def push(self, name: str, item: Any) -> FieldEdit:
        head = self._field_row(name)
        assert head is not None
        self._fields.upsert({"key": self._key(name, head["start"] + head["length"]), "value": item})
        self._put_field_row(name, start=head["start"], length=head["length"] + 1)
        return FieldEdit(name, head["length"], item)

    def put_entry(self, name: str, key: str, value: Any) -> FieldEdit:
        row = self._key(name, key)
        if value is UNSET:
            self._entries.delete(row)
        else:
            self._entries.upsert({"key": row, "field": self._prefix + name, "name": key, "value": value})
        return FieldEdit(name, key, value)

    def _put_record(self, name: str, old: Document, new: Document) -> list[FieldEdit]:
        gone = dict.fromkeys((key for key in old if key not in new), UNSET)
        changed = {key: value for key, value in new.items() if not same(old.get(key, UNSET), value)}
        return [self.put_entry(name, key, value) for key, value in (gone | changed).items()]

    def _put_list(self, name: str, start: int, old: list[Any], new: list[Any]) -> list[FieldEdit]:
        before, after = [*map(_text, old)], [*map(_text, new)]
        shift = _best_shift(before, after)
        for index in range(len(old)):
            if not 0 <= index - shift < len(new):
                self._fields.delete(self._key(name, start + index))
        changed = _changed(before, after, shift)
        for index in changed:
            self._fields.upsert({"key": self._key(name, start + shift + index), "value": new[index]})
        if shift or len(new) != len(old) or not old:
            self._put_field_row(name, start=start + shift, length=len(new))
        if shift or len(new) < len(old):
            return [FieldEdit(name, None, UNSET)]  # Listing every item's new index would cost the whole list.
        return [FieldEdit(name, index, new[index]) for index in changed]

    def _field_row(self, name: str) -> Document | None:
        return self._fields.get(self._prefix + name)

    def _put_field_row(self, name: str, **row: Any) -> None:
        self._fields.upsert({"key": self._prefix + name, **row})

    def _put_version(self, changes: int) -> None:
        schema = self.shape.versioning.version
        self._put_field_row(VERSION, value=changes, **({} if schema == 1 else {"schema": schema}))

    def _key(self, name: str, part: int | str) -> str:
        if isinstance(part, str) and len(part) > _LONGEST_NAME:
            part = part[:_LONGEST_NAME] + digest(part, 16)
        return f"{self._prefix}{name}[{part}]"


def same(a: Any, b: Any) -> bool:
    """Whether two values are equal as JSON, in which 1 differs from true."""
    return bool(a == b) and (a is b or _text(a) == _text(b))


def _at(value: Any, path: Iterable[Any]) -> Any:
    """The part of a JSON value at a path, or `UNSET`."""
    try:
        return reduce(getitem, path, value)
    except (LookupError, TypeError):
        return UNSET


def _text(value: Any) -> str:
    return json.dumps(value, sort_keys=True)


def _best_shift(old: list[str], new: list[str]) -> int:
    """How far to move the list's start so that most rows stay the same, as when its front grows or shrinks."""
    shifts = [0, len(old) - len(new)]
    if new and new[0] in old:
        shifts.append(old.index(new[0]))
    if old and old[0] in new:
        shifts.append(-new.index(old[0]))
    return min(shifts, key=lambda shift: len(_changed(old, new, shift)))


def _changed(old: list[str], new: list[str], shift: int) -> list[int]:
    return [i for i, item in enumerate(new) if not (0 <= i + shift < len(old) and old[i + shift] == item)]

"""The operations on a piece of state, such as `patch_state` and `push_state`.

A block calls them on a `StateHandle`. The handle runs the matching `StateEditor` method inside one
`ctx.atomic`, which also advances the state's version and records the event for clients.
"""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, Generic

from pydantic import BaseModel
from pydantic_core import from_json
from typing_extensions import TypeVar

from entityrt.entities.api.context import Context
from entityrt.errors import ReadOnly
from entityrt.flows.errors import ConcurrentModificationError, InvalidState
from entityrt.flows.shapes import Document, container, dump, load, narrowed, rows_of, validates_per_item
from entityrt.flows.storage import UNSET, FieldEdit, StoredState, same
from entityrt.state.values import codec, dumps, plain


class StateEditor:
    """Reads and changes the fields of `model`, which is one declaration of the state. It leaves other fields alone."""

    def __init__(self, stored: StoredState, model: type[BaseModel]) -> None:
        self.stored = stored
        self._shape = shape = stored.shape
        self._model = model
        self._what = f"The {shape.name}"

    def state(self) -> Any:
        return self._load(self._model)

    def patch(self, values: Mapping[str, Any]) -> list[FieldEdit]:
        model = self._narrowed(values)
        # Replaced fields are not loaded, so that a stored value which no longer validates can be overwritten.
        rest = {} if values.keys() >= model.model_fields.keys() else dict(self._load(model))
        return self._store(model, {**rest, **values})

    def replace(self, values: Mapping[str, Any]) -> list[FieldEdit]:
        self._narrowed(values)
        unset = frozenset(self._model.model_fields.keys() & self._shape.defaults.keys() - values.keys())
        defaults = {
            name: codec(self._model.model_fields[name].annotation).load(dumps(self._shape.defaults[name]))
            for name in unset
        }
        return self._store(self._model, {**defaults, **values})

    def transform(self, fn: Callable[[Any], Any]) -> list[FieldEdit]:
        draft = self.state()
        result = fn(draft)
        if inspect.iscoroutine(result):
            result.close()
            raise InvalidState("`atomic_state` takes a plain function: it cannot await while it has the state.")
        if isinstance(result, BaseModel | Mapping):
            self._narrowed(changes := dict(result))
            return self._store(self._model, {**dict(draft), **changes})
        return self._store(self._model, dict(draft))

    def increment(self, amounts: Mapping[str, Any]) -> list[FieldEdit]:
        model = self._narrowed(amounts)
        state = dict(self._load(model))
        for name, amount in amounts.items():
            number = 0 if state[name] is None else state[name]
            if not (_is_number(number) and _is_number(amount)):
                kinds = f"{name!r} holds {type(number).__name__} and the amount is {type(amount).__name__}"
                raise InvalidState(f"`inc_state` takes numbers, but {kinds}.")
            state[name] = number + (Decimal(str(amount)) if isinstance(number, Decimal) else amount)
        return self._store(model, state)

    def push(self, items: Mapping[str, Any]) -> list[FieldEdit]:
        model = self._narrowed(items)
        if all(self._can_write_part(name, list) for name in items):
            lists = self._dump_parts(model, {name: [item] for name, item in items.items()})
            return [self.stored.push(name, lists[name][0]) for name in items]
        state = self._load(model)
        return self.patch({name: [*self._parts(state, name, list), item] for name, item in items.items()})

    def put_entry(self, name: str, key: Any, value: Any) -> list[FieldEdit]:
        model = self._narrowed([name])
        if not self._can_write_part(name, dict):
            return self.patch({name: {**self._parts(self._load(model), name, dict), key: value}})
        ((key, value),) = self._dump_parts(model, {name: {key: value}})[name].items()
        if (old := self.stored.entry(name, key)) is not UNSET:
            value = _carry_over(model, {name: {key: old}}, {name: {key: value}})[name][key]
        return [] if same(old, value) else [self.stored.put_entry(name, key, value)]

    def delete_entry(self, name: str, key: Any) -> list[FieldEdit]:
        model, text = self._narrowed([name]), _as_key(key)
        if not self._can_write_part(name, dict):
            record = self._parts(self._load(model), name, dict)
            kept = {other: value for other, value in record.items() if _as_key(other) != text}
            return self.patch({name: kept}) if len(kept) < len(record) else []
        return [] if self.stored.entry(name, text) is UNSET else [self.stored.put_entry(name, text, UNSET)]

    def _store(self, model: type[BaseModel], state: Mapping[str, Any]) -> list[FieldEdit]:
        old = self._read(model)
        new = _carry_over(model, old, dump(model, state, self._what))
        changed = {
            name: new[name] for name in model.model_fields if not same(old.get(name, UNSET), new.get(name, UNSET))
        }
        self._check_others(changed, self._read)
        return [
            edit
            for name, value in changed.items()
            for edit in self.stored.put(name, value, split=container(model, name) is not None)
        ]

    def _dump_parts(self, model: type[BaseModel], parts: Mapping[str, Any]) -> Document:
        document = dump(model, parts, self._what)
        self._check_others(document, lambda _: {})
        return document

    def _check_others(self, changed: Document, read: Callable[[type[BaseModel]], Document]) -> None:
        """Check that every other model that declares a changed field accepts the new value."""
        for other in self._shape.models:
            if other is not self._model and (shared := other.model_fields.keys() & changed.keys()):
                model = narrowed(other, frozenset(shared))
                unchanged = read(model) if len(shared) < len(model.model_fields) else {}
                load(model, unchanged | {name: changed[name] for name in shared}, f"{self._what}, so changed,")

    def _can_write_part(self, name: str, kind: type) -> bool:
        """Whether one item or entry can be written without reading the rest."""
        declarers = (model for model in (self._model, *self._shape.models) if name in model.model_fields)
        can_be = all(container(model, name) is kind and validates_per_item(model, name) for model in declarers)
        return can_be and self.stored.has_part_rows(name)

    def _parts(self, state: BaseModel, name: str, kind: type) -> Any:
        value = getattr(state, name)
        if value is not None and not isinstance(value, Mapping if kind is dict else list | tuple | set | frozenset):
            raise InvalidState(
                f"Field {name!r} of the {self._shape.name} is a {type(value).__name__}, not a {kind.__name__}."
            )
        return value or kind()

    def _narrowed(self, names: Collection[str]) -> type[BaseModel]:
        known = self._model.model_fields
        if unknown := [name for name in names if name not in known]:
            way_out = (
                f"Declare it in the block's model, which has: {', '.join(known)}."
                if known
                else "Give the block a model, as in `session_state=Model`. An annotation is not enough."
            )
            raise InvalidState(f"{self._what} has no field {unknown[0]!r} here. {way_out}")
        return narrowed(self._model, frozenset(names))

    def _read(self, model: type[BaseModel]) -> Document:
        return self.stored.read(model.model_fields)

    def _load(self, model: type[BaseModel]) -> Any:
        return load(model, self._read(model), self._what)


def _carry_over(model: type[BaseModel], old: Document, new: Document) -> Document:
    """Return `new`, plus any nested values in `old` that the model does not declare."""
    if not any(isinstance(value, dict | list) and value for value in old.values()):
        return new
    carried: Document = from_json(rows_of(model).carry_over(dumps(old), dumps(new)))
    return carried


def _is_number(value: object) -> bool:
    return isinstance(value, Real | Decimal) and not isinstance(value, bool)


def _as_key(key: object) -> str:
    key = plain(key, "A record's key")
    return key if isinstance(key, str) else dumps(key)


State = TypeVar("State", default=Any)


@dataclass(frozen=True, slots=True)
class OpenState:
    """One piece of state, as a request has opened it."""

    stored: StoredState
    entity: Context[Any, Any] | None = None
    """The context through which the state is written. If it is None, the state is read-only."""
    notify: Callable[[Sequence[FieldEdit], int], None] = lambda edits, version: None
    """Records a change for clients, in the same transaction as the change."""


class StateHandle(Generic[State]):
    """A block's handle on one piece of state.

    Each operation is validated, is atomic and durable when it returns, and returns whether it changed anything. Pass
    fields as keywords or as one mapping. With `expected_version`, an operation raises `ConcurrentModificationError` if
    `version` has another value.
    """

    def __init__(self, opened: OpenState, model: type[BaseModel] | None = None) -> None:
        self._opened = opened
        self._editor = StateEditor(opened.stored, model or opened.stored.shape.model)

    @property
    def state(self) -> State:
        """A copy of the state, as of the block's start or its last operation."""
        state: State = self._editor.state()
        return state

    @property
    def version(self) -> int:
        """How many operations have changed this state."""
        return self._opened.stored.version

    async def patch_state(
        self, values: State | Mapping[str, Any] | None = None, /, *, expected_version: int | None = None, **fields: Any
    ) -> bool:
        """Set these fields. Given a model instance, set only the fields that were passed to it."""
        changes = _fields(values, fields, only_given=True)
        return await self._apply(lambda editor: editor.patch(changes), expected_version)

    async def set_state(
        self, values: State | Mapping[str, Any] | None = None, /, *, expected_version: int | None = None, **fields: Any
    ) -> bool:
        """Set these fields, and put the others that this block declares back to their defaults."""
        state = _fields(values, fields)
        return await self._apply(lambda editor: editor.replace(state), expected_version)

    async def inc_state(
        self, values: Mapping[str, Any] | None = None, /, *, expected_version: int | None = None, **fields: Any
    ) -> bool:
        """Add an amount to each of these numeric fields."""
        amounts = _fields(values, fields)
        return await self._apply(lambda editor: editor.increment(amounts), expected_version)

    async def push_state(
        self, values: Mapping[str, Any] | None = None, /, *, expected_version: int | None = None, **fields: Any
    ) -> bool:
        """Append one item to each of these lists."""
        items = _fields(values, fields)
        return await self._apply(lambda editor: editor.push(items), expected_version)

    async def atomic_state(self, fn: Callable[[State], object], /, *, expected_version: int | None = None) -> bool:
        """Call `fn` with the newest state. `fn` edits the state in place, or returns a model or a mapping of changes.

        `fn` may run more than once, so it should have no other effect.
        """
        return await self._apply(lambda editor: editor.transform(fn), expected_version)

    async def set_state_record(self, field: str, key: Any, value: Any, *, expected_version: int | None = None) -> bool:
        """Set one entry of a dict."""
        return await self._apply(lambda editor: editor.put_entry(field, key, value), expected_version)

    async def delete_state_record(self, field: str, key: Any, *, expected_version: int | None = None) -> bool:
        """Remove one entry of a dict, if it is there."""
        return await self._apply(lambda editor: editor.delete_entry(field, key), expected_version)

    async def _apply(
        self, operation: Callable[[StateEditor], Sequence[FieldEdit]], expected_version: int | None
    ) -> bool:
        opened, stored = self._opened, self._opened.stored
        if opened.entity is None:
            raise ReadOnly(f"The {stored.shape.name} is read-only. Only blocks write, and only what is `writable`.")

        def apply() -> bool:
            if expected_version is not None and (version := self.version) != expected_version:
                raise ConcurrentModificationError(
                    f"The {stored.shape.name} is at version {version}, not {expected_version}. Read it and try again."
                )
            stored.upgrade()
            if edits := operation(self._editor):
                opened.notify(edits, stored.advance())
            return bool(edits)

        return await opened.entity.atomic(apply, returns=bool)


def _fields(values: object, keywords: Mapping[str, Any], *, only_given: bool = False) -> dict[str, Any]:
    if isinstance(values, BaseModel):
        values = {name: value for name, value in values if not only_given or name in values.model_fields_set}
    if not isinstance(values, Mapping | None):
        raise InvalidState(f"A state operation takes fields as keywords or one mapping, not a {type(values).__name__}.")
    return {**(values or {}), **keywords}

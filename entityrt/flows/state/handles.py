"""The handle through which a block reads and writes one piece of state."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic

from pydantic import BaseModel
from typing_extensions import TypeVar

from entityrt.entities.api.context import Context
from entityrt.errors import ReadOnly
from entityrt.flows.errors import ConcurrentModificationError, InvalidState
from entityrt.flows.state.cells import Cells, Edit
from entityrt.flows.state.editing import Editor
from entityrt.flows.state.shapes import Shape

State = TypeVar("State", default=Any)


@dataclass(frozen=True, slots=True)
class Place:
    """One piece of state, as a request has opened it."""

    shape: Shape
    cells: Cells
    entity: Context[Any, Any] | None = None
    """Who writes it. With None, it is read-only."""
    announce: Callable[[Sequence[Edit], int], None] = lambda edits, version: None
    """Tells clients of a change, in the same transaction."""


class StateHandle(Generic[State]):
    """Each operation is validated, atomic and durable when it returns, and says whether it changed anything.

    Fields go in as keywords or as one mapping. With `expected_version`, an operation raises
    `ConcurrentModificationError` unless `version` is still that.
    """

    def __init__(self, place: Place, model: type[BaseModel] | None = None) -> None:
        self._place = place
        self._editor = Editor(place.cells, place.shape, model or place.shape.model)

    @property
    def state(self) -> State:
        """A copy, as of the block's start or its last operation."""
        state: State = self._editor.state()
        return state

    @property
    def version(self) -> int:
        """How many operations have changed this state."""
        return self._place.cells.version

    async def patch_state(
        self, values: State | Mapping[str, Any] | None = None, /, *, expected_version: int | None = None, **fields: Any
    ) -> bool:
        """Set these fields. Of a model, those that were given to it."""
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
        """Add to numbers."""
        amounts = _fields(values, fields)
        return await self._apply(lambda editor: editor.increment(amounts), expected_version)

    async def push_state(
        self, values: Mapping[str, Any] | None = None, /, *, expected_version: int | None = None, **fields: Any
    ) -> bool:
        """Append one item to each of these lists."""
        items = _fields(values, fields)
        return await self._apply(lambda editor: editor.push(items), expected_version)

    async def atomic_state(self, fn: Callable[[State], object], /, *, expected_version: int | None = None) -> bool:
        """Give `fn` the newest state. It edits that in place, or returns a model or a mapping of changes.

        It may run more than once, so it should do nothing else.
        """
        return await self._apply(lambda editor: editor.transform(fn), expected_version)

    async def set_state_record(self, field: str, key: Any, value: Any, *, expected_version: int | None = None) -> bool:
        """Set one entry of a dict."""
        return await self._apply(lambda editor: editor.put_entry(field, key, value), expected_version)

    async def delete_state_record(self, field: str, key: Any, *, expected_version: int | None = None) -> bool:
        """Remove one entry of a dict, if it is there."""
        return await self._apply(lambda editor: editor.delete_entry(field, key), expected_version)

    async def _apply(self, operation: Callable[[Editor], Sequence[Edit]], expected_version: int | None) -> bool:
        place = self._place
        if place.entity is None:
            raise ReadOnly(f"The {place.shape.name} is read-only. Only blocks write, and only what is `writable`.")

        def apply() -> bool:
            if expected_version is not None and (version := self.version) != expected_version:
                raise ConcurrentModificationError(
                    f"The {place.shape.name} is at version {version}, not {expected_version}. Read it and try again."
                )
            if edits := operation(self._editor):
                place.announce(edits, place.cells.advance())
            return bool(edits)

        return await place.entity.atomic(apply, returns=bool)


def _fields(values: object, keywords: Mapping[str, Any], *, only_given: bool = False) -> dict[str, Any]:
    if isinstance(values, BaseModel):
        values = {name: value for name, value in values if not only_given or name in values.model_fields_set}
    if not isinstance(values, Mapping | None):
        raise InvalidState(f"A state operation takes fields as keywords or one mapping, not a {type(values).__name__}.")
    return {**(values or {}), **keywords}

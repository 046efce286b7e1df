"""Client views, which say what part of a state may leave the server."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from inspect import iscoroutinefunction
from typing import Any

from entityrt.errors import InvalidDefinition
from entityrt.flows.shapes import Document, StateShape
from entityrt.flows.storage import CONTENT, UNSET, FieldEdit, StoredState

Derive = Callable[[Any], Any]


@dataclass(frozen=True, slots=True)
class ClientView:
    """What clients see of a state.

    `expose` names the fields that are sent as they are, and None means all fields. `derived` names computed values.
    """

    expose: Collection[str] | None = None
    derived: Mapping[str, Derive] = field(default_factory=dict)
    content: bool = False
    """Whether clients also see a resource's text."""
    live: bool = False
    """Whether a change event includes the changed values. If not, it only says that the client's copy is stale."""

    def fields(self, shape: StateShape) -> Collection[str]:
        return shape.owners.keys() if self.expose is None else self.expose

    def check(self, shape: StateShape, owner: str) -> None:
        if isinstance(self.expose, str):
            raise InvalidDefinition(f"`expose` of {owner} takes a list of names: `expose=[{self.expose!r}]`.")
        for name in self.fields(shape):
            if name in self.derived:
                raise InvalidDefinition(
                    f"{name!r} is in both `expose` and `derived` of {owner}. They share one namespace: keep one."
                )
            if name not in shape.owners:
                raise InvalidDefinition(
                    f"`expose` of {owner} names {name!r}, which nothing declares. "
                    f"The {shape.name} has: {', '.join(shape.owners) or 'no fields'}."
                )
        for name, derive in self.derived.items():
            if not callable(derive) or iscoroutinefunction(derive):
                raise InvalidDefinition(f"Derived value {name!r} of {owner} must be a plain function of `ctx`.")

    def exposed(self, stored: StoredState) -> Document:
        shape = stored.shape
        values = stored.read(self.fields(shape))
        return {name: shape.project(name, value) for name, value in values.items()}

    def change(self, shape: StateShape, edits: Sequence[FieldEdit]) -> Document:
        """The data of a change event: the visible edits, and whether the client needs a new snapshot for the rest."""
        fields = self.fields(shape)
        visible = [edit for edit in edits if edit.field in fields or (edit.field == CONTENT and self.content)]
        sent = [edit for edit in visible if self.live and not (edit.part is None and edit.value is UNSET)]
        stale = bool(self.derived) or len(sent) < len(visible)
        if sent and sent[0].field == CONTENT:
            return {"delta": [], "stale": stale, "content": sent[0].value}
        return {"delta": [_operation(shape, edit) for edit in sent], "stale": stale}


def _operation(shape: StateShape, edit: FieldEdit) -> Document:
    name, part, value = edit
    if part is None:
        return {"op": "set", "path": [name], "value": shape.project(name, value)}
    if value is UNSET:
        return {"op": "delete", "path": [name, part]}
    value = shape.project(name, [value])[0] if isinstance(part, int) else shape.project(name, {part: value})[part]
    return {"op": "set", "path": [name, part], "value": value}

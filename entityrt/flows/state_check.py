"""Finds the stored state of a flow's scopes and resources that today's models refuse, for `check(code=True)`."""

from collections.abc import Iterator, Mapping

from entityrt.entities.model.urls import is_url, type_of
from entityrt.errors import InvalidValue
from entityrt.flows.addresses import scope_db
from entityrt.flows.records import StateRows
from entityrt.flows.resources import LEVELS
from entityrt.flows.scopes import MergedScope
from entityrt.flows.shapes import StateShape, load, narrowed
from entityrt.flows.storage import StoredState
from entityrt.state.schemas import DB, read_only
from entityrt.state.views import View


class StateCheck:
    """Checks the streams of one flow: its sessions, and the dbs of its user and org state and of its resources."""

    def __init__(self, kind: str, scopes: Mapping[str, MergedScope]) -> None:
        self._kind = kind
        self._session = scopes["session"].shape
        self._db_shapes: dict[tuple[str, ...], StateShape] = {}
        for level in LEVELS:
            scope = scopes[level]
            own = kind if level == "session" or scope.isolated else None
            shapes = {None: scope.shape, **{name: merged.shape for name, merged in scope.resources.items()}}
            self._db_shapes |= {_without_owner(scope_db(level, "", own, name)): each for name, each in shapes.items()}

    def __call__(self, stream: str, view: View) -> Iterator[str]:
        if is_url(stream):
            shape = self._session if type_of(stream) == self._kind else None
        else:
            shape = self._db_shapes.get(_without_owner(stream.removeprefix(DB)))
        if shape is None:
            return
        rows = read_only(StateRows, stream, view)
        stored = StoredState(rows.fields, rows.entries, shape)
        try:
            for declared in shape.models:
                # A field that has no default is missing until a block writes it, which is no fault of the code's.
                if written := stored.read(declared.model_fields).keys():
                    model = narrowed(declared, frozenset(written))
                    if model.model_fields.keys() <= written:
                        load(model, stored.read(model.model_fields), f"The {shape.name}")
        except InvalidValue as error:
            yield f"In {stream}: {error}"


def _without_owner(id: str) -> tuple[str, ...]:
    parts = id.split(":")
    return (*parts[:2], *parts[3:])

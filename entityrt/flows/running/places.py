"""The state and resources that one request has open."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, Self

from entityrt.entities.api.context import Context
from entityrt.flows.records import ONLY, Binding, SessionRows, StateRows
from entityrt.flows.resources import LEVELS, ResourceHandle, Resources
from entityrt.flows.scopes import MergedScope
from entityrt.flows.state.cells import Cells, Edit
from entityrt.flows.state.handles import Place
from entityrt.flows.state.shapes import Shape
from entityrt.flows.views import ClientView

_NOTHING = ClientView(())


class Places:
    def __init__(self, entity: Context[SessionRows], binding: Binding, scopes: Mapping[str, MergedScope]) -> None:
        self.entity = entity
        self.binding = binding
        self._scopes = scopes
        self._dbs: dict[str, StateRows] = {}
        self._resources: dict[str, dict[str, ResourceHandle]] = {}

    async def open(self, declared: Collection[tuple[str, str]]) -> Self:
        """Open the user's and the org's state, and the resources that are declared by level and name.

        This comes before any block, so a lost race to make a db runs no block again.
        """
        for level in LEVELS:
            scope = self._scopes[level]
            if level != "session" and scope.shape.owners and (id := scope.db(self.binding)):
                self._dbs[level] = await self.entity.mkdb(id, StateRows, exist_ok=True, owned=False)
            for name, held in scope.resources.items():
                if (held.is_ambient or (level, name) in declared) and (id := scope.db(self.binding, name)):
                    rows = await self.entity.mkdb(id, StateRows, exist_ok=True, owned=level == "session")
                    about = {"type": "resource_change", "scope": level, "name": name}
                    writer = self.entity if held.resource.writable else None
                    announce = partial(self._announce, about, held.resource.client, held.shape)
                    place = Place(held.shape, Cells(rows.fields, rows.entries), writer, announce)
                    self._resources.setdefault(level, {})[name] = ResourceHandle(place, held.resource)
        return self

    def state(self, name: str) -> Place:
        scope, rows = self._scopes[name], self.entity.state if name == "session" else self._dbs.get(name)
        # A user or org scope with no fields has no db.
        cells = self._scratch(name) if rows is None else Cells(rows.fields, rows.entries)
        return self._place(scope.shape, cells, scope.view, scope=name)

    def block_state(self, name: str, shape: Shape, key: str) -> Place:
        return self._place(shape, self._scratch(f"{name}@{key}"), _NOTHING, scope="sequencer", name=name)

    def resources(self, level: str) -> Resources:
        return Resources(level, self._resources.get(level, {}))

    def tell(self, event: Mapping[str, Any]) -> None:
        """Add a client event to the transaction."""
        self.entity.state.notice.upsert({"key": ONLY, **event})

    def _scratch(self, prefix: str) -> Cells:
        return scratch(self.entity.state, prefix)

    def _place(self, shape: Shape, cells: Cells, view: ClientView, **about: str) -> Place:
        return Place(shape, cells, self.entity, partial(self._announce, {"type": "state_change", **about}, view, shape))

    def _announce(
        self, about: Mapping[str, str], view: ClientView | None, shape: Shape, edits: Sequence[Edit], version: int
    ) -> None:
        if view is not None:
            self.tell({**about, "version": version, **view.change(shape, edits)})


def scratch(rows: SessionRows, prefix: str) -> Cells:
    """State that lasts only as long as the request."""
    return Cells(rows.request_fields, rows.request_entries, f"{prefix}.")

"""Finds the stored state and resources that a flow's models refuse, for `entityrt check --code`.

A flow stores each field in an untyped row, so the check of rows against their collections finds nothing wrong there.
"""

from collections.abc import Iterable, Iterator, Mapping

from entityrt.entities.model.urls import is_url, type_of
from entityrt.errors import InvalidRow
from entityrt.flows.addresses import scope_db, without_owner
from entityrt.flows.blocks import Block
from entityrt.flows.records import SessionRows, StateRows
from entityrt.flows.resources import LEVELS
from entityrt.flows.scopes import MergedScope
from entityrt.flows.shapes import StateShape, load
from entityrt.flows.storage import VERSION, StoredState
from entityrt.state.schemas import DB, read_only
from entityrt.state.views import View

RowRefusal = tuple[str, str, InvalidRow]
"""A collection, the name of a piece of state in it, and the reason why that state cannot be read."""


class StateCheck:
    """Checks any stream against one flow. It finds nothing in a stream that holds no state of the flow's."""

    def __init__(self, kind: str, scopes: Mapping[str, MergedScope], blocks: Iterable[Block]) -> None:
        self._kind = kind
        self._scopes = scopes
        self._blocks = [*blocks]
        self._db_shapes: dict[str, StateShape] = {}
        for level in LEVELS:
            scope = scopes[level]
            only_for = kind if level == "session" or scope.isolated else None
            for name, shape in [(None, scope.shape), *((name, each.shape) for name, each in scope.resources.items())]:
                self._db_shapes[without_owner(scope_db(level, "", only_for, name))] = shape

    def __call__(self, stream: str, view: View) -> Iterator[RowRefusal]:
        if is_url(stream) and type_of(stream) == self._kind:
            yield from self._in_session(stream, read_only(SessionRows, stream, view))
        elif stream.startswith(DB) and (shape := self._db_shapes.get(without_owner(stream.removeprefix(DB)))):
            rows = read_only(StateRows, stream, view)
            yield from self._refusal(stream, "fields", StoredState(rows.fields, rows.entries, shape))

    def _in_session(self, url: str, rows: SessionRows) -> Iterator[RowRefusal]:
        yield from self._refusal(url, "fields", StoredState(rows.fields, rows.entries, self._scopes["session"].shape))
        # An unfinished request has state of its own, and so has each sequencer that it is running.
        for prefix in [row["key"].removesuffix(VERSION) for row in rows.request_fields if row["key"].endswith(VERSION)]:
            shapes = [block.shape for block in self._blocks if prefix.startswith(f"{block.name}@")]
            refusals = [
                [
                    *self._refusal(
                        url, "request_fields", StoredState(rows.request_fields, rows.request_entries, shape, prefix)
                    )
                ]
                for shape in ([self._scopes["request"].shape] if prefix == "request." else shapes)
            ]
            if refusals and all(refusals):  # Blocks can share a name, and the rows do not say which one wrote them.
                yield from refusals[0]

    def _refusal(self, stream: str, collection: str, stored: StoredState) -> Iterator[RowRefusal]:
        shape = stored.shape
        try:
            written = set(stored.names()) if shape.models else set()
            for model in shape.models:
                # A required field is missing until a block first sets it, unless it was stored under another name.
                if not written.isdisjoint(model.model_fields) or not written <= shape.owners.keys():
                    load(model, stored.read(model.model_fields), f"The {shape.name}")
                elif written:
                    stored.read(())  # This raises if the state cannot be upgraded.
        except Exception as error:  # Pydantic lets a validator's other errors through.
            yield collection, shape.name, InvalidRow(f"Flow {self._kind!r} cannot read {stream}. {error}")

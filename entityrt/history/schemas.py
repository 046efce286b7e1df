"""Finds the collections of any stream, with or without the application's code."""

from collections.abc import Mapping

from entityrt.entities.model.catalog import CATALOG, Catalog, PublishedType, schema_for
from entityrt.entities.model.loading import stream_info
from entityrt.entities.model.records import DbCreated
from entityrt.entities.model.registry import Registry
from entityrt.entities.model.sources import Stream, db
from entityrt.entities.model.urls import is_url, type_of
from entityrt.history.lookup import first_offset
from entityrt.history.reader import view_at
from entityrt.history.results import TypeInfo
from entityrt.log.store import Store
from entityrt.state.row_types import DictRows
from entityrt.state.schemas import DB, tables_of
from entityrt.state.tables import Table
from entityrt.state.views import View


class Schemas:
    """The schemas in the registry, if one is given, and otherwise those that are published in the store."""

    def __init__(self, store: Store, registry: Registry | None = None) -> None:
        self._store = store
        self._published = View()
        self._names: dict[str, dict[str, str]] = {}
        self.catalog = Catalog(registry or Registry(), lambda: self._published)
        self._without_code = Catalog(Registry(), lambda: self._published)

    async def load(self) -> "Schemas":
        """Read the published schemas. Call this before any other method."""
        self._published = await view_at(self._store, CATALOG)
        return self

    def entity_types(self) -> list[TypeInfo]:
        local = {name: PublishedType.of(type) for name, type in self.catalog.local.items()}
        types = PublishedType.all(self._published) | local
        return [TypeInfo(name, type.state, type.args) for name, type in sorted(types.items())]

    def tables(self, stream: str, view: View) -> Mapping[str, Table]:
        """Return the stream's declared collections by name, plus one for each other event type in the view."""
        if not is_url(stream):
            return tables_of(schema_for(db(stream.removeprefix(DB)), view)) if view.size(DbCreated.TYPE) else {}
        # Rows of a collection that the code has since dropped are still history.
        described = tables_of(self._without_code.schema(stream, view))
        declared = tables_of(self.catalog.schema(stream, view))
        types = {table.type for table in declared.values()}
        return {name: table for name, table in described.items() if table.type not in types} | dict(declared)

    def tables_of_types(self, stream: str, view: View, types: Mapping[str, str]) -> dict[str, Table]:
        """Return a table for each entry of what `types` gave, also for a db that did not exist yet."""
        tables = self.tables(stream, view)
        return {name: tables.get(name) or Table(name, type, "key", DictRows()) for name, type in types.items()}

    async def types(self, stream: str, view: View) -> dict[str, str]:
        """Map collection names to event types. A db has its collections even in a view from before its creation."""
        if stream.startswith(Stream.PREFIX):
            return {}
        if not (view.exists or is_url(stream)) and (info := await stream_info(self._store, stream)):
            view = await view_at(self._store, stream, first_offset(info) + 1)
        return {name: table.type for name, table in self.tables(stream, view).items()}

    async def names(self, stream: str) -> dict[str, str]:
        """Map event types to collection names."""
        kind = type_of(stream) if is_url(stream) else stream
        if kind not in self._names:
            self._names[kind] = {type: name for name, type in (await self.types(stream, View())).items()}
        return self._names[kind]

    async def collection(self, stream: str, type: str) -> str:
        """Return the name of the collection that holds the rows of an event type."""
        return (await self.names(stream)).get(type) or type.removeprefix("state:")

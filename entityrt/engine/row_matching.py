"""Decides which of a source's changes match the `where` of a subscription.

A change matches if its row does before or after it. An event holds only the row after, so the matcher keeps the
source's view at the offset that has been read. The offsets of the matches go into the inbox item, so the wake, a
replay and `why` all see the same changes without applying the filter again.

If the filter cannot be applied to a row, the row counts as a match, so that the observer misses no change.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from entityrt.engine.services import Services
from entityrt.entities.model.records import ChangeFilter, DbCreated
from entityrt.entities.model.sources import Stream
from entityrt.entities.model.urls import is_url
from entityrt.errors import EntityRTError, HistoryGone, InvalidRow
from entityrt.log.events import Event, row_value, split_version
from entityrt.logs import warn
from entityrt.state.descriptions import declared_as, recognise
from entityrt.state.queries import RowFilter
from entityrt.state.row_types import DictRows
from entityrt.state.schemas import tables_of
from entityrt.state.tables import Table
from entityrt.state.views import View


class RowMatcher:
    """Follows one source for one subscription. It must be given the source's events in order."""

    def __init__(self, services: Services, observer: str, source: str, interest: ChangeFilter) -> None:
        self._services = services
        self._observer = observer
        self._source = source
        self._interest = interest
        self._view: View | None = None
        self._filters: dict[str, tuple[Table, RowFilter | None]] = {}
        self._has_warned = False

    async def matches(self, page: Sequence[Event], changes: Sequence[Event]) -> list[Event]:
        """Those of `changes`, which are among the events of `page`, that match."""
        before = await self._view_before(page[0])
        # The node's own view is often at this offset already, and sharing it saves memory.
        cached = self._services.views.view(self._source)
        after = self._view = cached if cached.offset == page[-1].offset else before and before.apply(page)
        wanted = {change.offset for change in changes}
        return [
            event
            for event, old in _with_old_rows(page, before)
            if event.offset in wanted
            and (old is ... or self._is_match(event, event.data, after) or self._is_match(event, old, after))
        ]

    async def _view_before(self, first: Event) -> View | None:
        offset = first.offset - 1
        if first.op == "erase":
            self._filters.clear()
        if self._view and self._view.offset == offset:
            return self._view
        if first.op == "erase" or self._source.startswith(Stream.PREFIX):
            return View(offset)  # No row came before.
        with suppress(HistoryGone):
            return (await self._services.views.at(self._source, [offset]))[offset]
        return None

    def _is_match(self, event: Event, stored: str | None, view: View | None) -> bool:
        if stored is None:
            return False
        table, row_filter = self._filters.get(event.type) or self._filters.setdefault(
            event.type, self._filter(event.type, view)
        )
        try:
            return row_filter is None or _accepts(table, row_filter, self._source, event.key, stored)
        except Exception as error:  # A model's validator may raise anything.
            self._warn(error)
            return True

    def _filter(self, type: str, view: View | None) -> tuple[Table, RowFilter | None]:
        """The collection as today's code declares it, and the `where` parsed for it."""
        table = Table(self._interest.names[type], type, "key", DictRows())
        try:
            table = next((each for each in self._tables(view or View()) if each.type == type), table)
            return table, RowFilter(table, self._interest.where)
        except EntityRTError as error:
            self._warn(error)
            return table, None

    def _tables(self, view: View) -> list[Table]:
        schema = declared_as(self._interest.schema) if self._interest.schema else None
        if schema is None and is_url(self._source):
            schema = self._services.env.catalog.schema(self._source, view)
        elif schema is None and (created := DbCreated.get(view)):
            schema = recognise(created.schema)
        return [*tables_of(schema).values()] if schema else []

    def _warn(self, error: Exception) -> None:
        if not self._has_warned:
            self._has_warned = True
            cause = f"{type(error).__name__}: {error}"
            warn("`OnChange(where=)` cannot judge a change, so it counts", entity=self._observer, error=cause)


def _with_old_rows(page: Sequence[Event], view: View | None) -> Iterator[tuple[Event, Any]]:
    """Each event with the text that its row had before: None if there was no row, or `...` if that is not known."""
    written: dict[tuple[str, str], str | None] = {}
    for event in page:
        row = event.type, event.key
        if event.op in ("update", "delete"):
            yield event, written[row] if row in written else view.get(*row) if view else ...
        else:
            yield event, None
        written[row] = event.data


def _accepts(table: Table, row_filter: RowFilter, stream: str, key: str, stored: str) -> bool:
    if table.is_declared and split_version(stored)[0] > table.versioning.version:
        # Newer code wrote the row. Its stored values decide, if it still has the fields.
        row = row_value(stored)
        if missing := [field for field in row_filter.fields if field not in row]:
            raise InvalidRow(f"{table.label(stream, key)} has a newer version, with no field {missing[0]!r}.")
        return row_filter.holds_for({field: table.rows.operand(field, row[field]) for field in row_filter.fields})
    return row_filter.matches(table.load(stream, key, stored))

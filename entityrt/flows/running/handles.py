"""What `ctx.request`, `ctx.session`, `ctx.user` and `ctx.org` are."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict, Unpack

from pydantic import BaseModel

from entityrt.entities.api.context import Context
from entityrt.errors import InvalidValue
from entityrt.flows.addresses import Identity
from entityrt.flows.blocks.functions import validate
from entityrt.flows.records import ONLY, Binding, JournalEntry, Metadata, SessionRows
from entityrt.flows.resources import Resources
from entityrt.flows.running.items import Items, check_limits
from entityrt.flows.running.places import Places
from entityrt.flows.state.handles import Place, State, StateHandle
from entityrt.limits import JOURNAL_WINDOW


class MetadataFields(TypedDict, total=False):
    title: str | None
    description: str | None
    tags: Sequence[str]


class ScopeHandle(StateHandle[State]):
    def __init__(self, place: Place, model: type[BaseModel] | None, identity: Identity, resources: Resources) -> None:
        super().__init__(place, model)
        self.identity = identity
        self.resources = resources


class SessionHandle(ScopeHandle[State]):
    def __init__(self, places: Places, model: type[BaseModel] | None) -> None:
        identity = places.binding.identity(places.binding.id)
        super().__init__(places.state("session"), model, identity, places.resources("session"))
        self._places = places
        self._entity = places.entity
        self.items = Items(places.entity)

    @property
    def metadata(self) -> Metadata:
        return _binding(self._entity).metadata

    async def set_metadata(self, values: Mapping[str, Any] | None = None, /, **fields: Unpack[MetadataFields]) -> bool:
        """Set those that are given, and say whether that changed anything."""

        def write() -> bool:
            if metadata := put_metadata(self._entity, {**(values or {}), **fields}):
                self._places.tell({"type": "metadata_change", "metadata": metadata})
            return metadata is not None

        return await self._entity.atomic(write, returns=bool)

    async def append_journal(self, text: str | Mapping[str, Any], *, source: str | None = None) -> JournalEntry:
        """`text` and `source` can also go in as one mapping."""
        entity = self._entity
        given = {"source": source, **(text if isinstance(text, Mapping) else {"text": text})}
        if unknown := given.keys() - {"text", "source"}:
            raise InvalidValue(f"A journal entry has `text` and `source`, not {unknown.pop()!r}.")

        def append() -> JournalEntry:
            journal, binding = entity.state.journal, _binding(entity)
            index = binding.journal_length
            fields = {**given, "request_id": entity.run_id, "created_at": entity.now()}
            entry: JournalEntry = validate(JournalEntry, {"index": index, **fields}, "A journal entry")
            journal.insert(entry)
            if index - JOURNAL_WINDOW in journal:
                journal.delete(index - JOURNAL_WINDOW)
            entity.state.session.update(ONLY, journal_length=index + 1)
            return entry

        return await entity.atomic(append, returns=JournalEntry)

    async def get_journal(self, limit: int | None = None) -> list[JournalEntry]:
        """The last `limit` entries, oldest first. It reaches back 1,000; `Session.journal` has the rest."""
        check_limits(limit=limit)
        journal, length = self._entity.state.journal, _binding(self._entity).journal_length
        count = len(journal) if limit is None else min(limit, len(journal))
        return [entry for index in range(length - count, length) if (entry := journal.get(index))]


def put_metadata(entity: Context[SessionRows], changes: Mapping[str, Any]) -> Metadata | None:
    """The new metadata, if it differs."""
    old = _binding(entity).metadata
    new: Metadata = validate(Metadata, {**dict(old), **changes}, "A session's metadata")
    if new == old:
        return None
    entity.state.session.update(ONLY, metadata=new)
    return new


def _binding(entity: Context[SessionRows]) -> Binding:
    binding = entity.state.session.get(ONLY)
    assert binding is not None
    return binding

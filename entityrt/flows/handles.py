"""The state and resources that a running request has open, and the handles on its four scopes."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, Self, TypedDict, Unpack

from pydantic import BaseModel

from entityrt.entities.api.context import Context
from entityrt.errors import InvalidValue
from entityrt.flows.addresses import Identity
from entityrt.flows.functions import validate
from entityrt.flows.items import Items, check_limits
from entityrt.flows.records import ONLY, JournalEntry, Metadata, SessionBinding, SessionRows, StateRows
from entityrt.flows.resources import LEVELS, ResourceHandle, Resources
from entityrt.flows.scopes import MergedScope
from entityrt.flows.shapes import StateShape
from entityrt.flows.state import OpenState, State, StateHandle
from entityrt.flows.storage import FieldEdit, StoredState
from entityrt.flows.views import ClientView
from entityrt.limits import JOURNAL_WINDOW

_NOTHING = ClientView(())


class OpenScopes:
    """The state and resources of the four scopes, as one request has them open."""

    def __init__(
        self, entity: Context[SessionRows], binding: SessionBinding, definitions: Mapping[str, MergedScope]
    ) -> None:
        self.entity = entity
        self.binding = binding
        self._definitions = definitions
        self._dbs: dict[str, StateRows] = {}
        self._resources: dict[str, dict[str, ResourceHandle]] = {}

    async def open(self, declared: Collection[tuple[str, str]]) -> Self:
        """Open the user's and the org's state, and the resources that `declared` lists by level and name.

        This runs before any block, so losing a race to create a db does not make a block run again.
        """
        for level in LEVELS:
            scope = self._definitions[level]
            if level != "session" and scope.shape.owners and (id := scope.db(self.binding)):
                self._dbs[level] = await self.entity.mkdb(id, StateRows, exist_ok=True, owned=False)
            for name, merged in scope.resources.items():
                if (merged.always_loaded or (level, name) in declared) and (id := scope.db(self.binding, name)):
                    rows = await self.entity.mkdb(id, StateRows, exist_ok=True, owned=level == "session")
                    about = {"type": "resource_change", "scope": level, "name": name}
                    writer = self.entity if merged.resource.writable else None
                    notify = partial(self._notify, about, merged.resource.client, merged.shape)
                    opened = OpenState(StoredState(rows.fields, rows.entries, merged.shape), writer, notify)
                    self._resources.setdefault(level, {})[name] = ResourceHandle(opened, merged.resource)
        return self

    def state(self, name: str) -> OpenState:
        scope, rows = self._definitions[name], self.entity.state if name == "session" else self._dbs.get(name)
        if rows is None:  # It is the request scope, or a user or org scope that has no fields and so no db.
            stored = request_state(self.entity.state, scope.shape, name)
        else:
            stored = StoredState(rows.fields, rows.entries, scope.shape)
        return self._open_state(stored, scope.view, scope=name)

    def block_state(self, name: str, shape: StateShape, key: str) -> OpenState:
        stored = request_state(self.entity.state, shape, f"{name}@{key}")
        return self._open_state(stored, _NOTHING, scope="sequencer", name=name)

    def resources(self, level: str) -> Resources:
        return Resources(level, self._resources.get(level, {}))

    def add_client_event(self, event: Mapping[str, Any]) -> None:
        """Record an event for clients in the current transaction."""
        self.entity.state.notice.upsert({"key": ONLY, **event})

    def _open_state(self, stored: StoredState, view: ClientView, **about: str) -> OpenState:
        notify = partial(self._notify, {"type": "state_change", **about}, view, stored.shape)
        return OpenState(stored, self.entity, notify)

    def _notify(
        self,
        about: Mapping[str, str],
        view: ClientView | None,
        shape: StateShape,
        edits: Sequence[FieldEdit],
        version: int,
    ) -> None:
        if view is not None:
            self.add_client_event({**about, "version": version, **view.change(shape, edits)})


def request_state(rows: SessionRows, shape: StateShape, prefix: str) -> StoredState:
    """The rows of a piece of state that lasts only as long as the request."""
    return StoredState(rows.request_fields, rows.request_entries, shape, f"{prefix}.")


class MetadataFields(TypedDict, total=False):
    title: str | None
    description: str | None
    tags: Sequence[str]


class ScopeHandle(StateHandle[State]):
    """The type of `ctx.request`, `ctx.user` and `ctx.org`: a scope's state, identity and resources."""

    def __init__(
        self, opened: OpenState, model: type[BaseModel] | None, identity: Identity, resources: Resources
    ) -> None:
        super().__init__(opened, model)
        self.identity = identity
        self.resources = resources


class SessionHandle(ScopeHandle[State]):
    """The type of `ctx.session`: a scope that also has items, metadata and a journal."""

    def __init__(self, scopes: OpenScopes, model: type[BaseModel] | None) -> None:
        identity = scopes.binding.identity(scopes.binding.id)
        super().__init__(scopes.state("session"), model, identity, scopes.resources("session"))
        self._scopes = scopes
        self._entity = scopes.entity
        self.items = Items(scopes.entity)

    @property
    def metadata(self) -> Metadata:
        return _binding(self._entity).metadata

    async def set_metadata(self, values: Mapping[str, Any] | None = None, /, **fields: Unpack[MetadataFields]) -> bool:
        """Set the given metadata fields, and return whether that changed anything."""

        def write() -> bool:
            if metadata := put_metadata(self._entity, {**(values or {}), **fields}):
                self._scopes.add_client_event({"type": "metadata_change", "metadata": metadata})
            return metadata is not None

        return await self._entity.atomic(write, returns=bool)

    async def append_journal(self, text: str | Mapping[str, Any], *, source: str | None = None) -> JournalEntry:
        """Add a note to the session's journal. `text` and `source` can also be passed as one mapping."""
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
        """The last `limit` entries, oldest first, out of the latest 1,000. `Session.journal` has all entries."""
        check_limits(limit=limit)
        journal, length = self._entity.state.journal, _binding(self._entity).journal_length
        count = len(journal) if limit is None else min(limit, len(journal))
        return [entry for index in range(length - count, length) if (entry := journal.get(index))]


def put_metadata(entity: Context[SessionRows], changes: Mapping[str, Any]) -> Metadata | None:
    """Apply changes to the session's metadata. Return the new metadata, or None if nothing changed."""
    old = _binding(entity).metadata
    new: Metadata = validate(Metadata, {**dict(old), **changes}, "A session's metadata")
    if new == old:
        return None
    entity.state.session.update(ONLY, metadata=new)
    return new


def _binding(entity: Context[SessionRows]) -> SessionBinding:
    binding = entity.state.session.get(ONLY)
    assert binding is not None
    return binding

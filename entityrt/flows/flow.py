"""`Flow`: actions and scopes, as an entity type whose entities are sessions."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any, Unpack

from entityrt.entities.model.options import Retry
from entityrt.entities.model.registry import EntityType, Registry
from entityrt.errors import InvalidDefinition
from entityrt.flows.actions import Action
from entityrt.flows.blocks.handlers import BlockLike, as_block
from entityrt.flows.clients import listing
from entityrt.flows.clients.listing import SessionInfo
from entityrt.flows.clients.paging import Page
from entityrt.flows.clients.sessions import Session
from entityrt.flows.errors import CrossFlowSchemaConflictError, UnknownAction
from entityrt.flows.records import OPEN, SessionRows
from entityrt.flows.running.handles import MetadataFields
from entityrt.flows.running.serving import serve
from entityrt.flows.scopes import MergedScope, Scope
from entityrt.runtime import Runtime

_ACTION_NAME = re.compile(r"[^/\x00-\x1f\ud800-\udfff]{1,200}")
_UNSAID = Scope()


class Flow:
    """What its blocks declare is merged into its scopes as it is built. A conflict raises `SchemaConflictError`."""

    def __init__(
        self,
        kind: str,
        actions: Mapping[str, BlockLike[Any, Any]],
        *,
        request: Scope = _UNSAID,
        session: Scope = _UNSAID,
        user: Scope = _UNSAID,
        org: Scope = _UNSAID,
    ) -> None:
        self.kind = kind
        # Blocks have retry policies of their own.
        self._type = EntityType(kind, partial(serve, self), SessionRows, retry=Retry(attempts=1))
        self.actions: Mapping[str, Action] = _actions(kind, actions)
        blocks = dict.fromkeys(block for action in self.actions.values() for block in action.block.walk())
        for block in blocks:
            block.check()
        scopes = {"request": request, "session": session, "user": user, "org": org}
        self.scopes: dict[str, MergedScope] = {}
        for name, scope in scopes.items():
            self.scopes[name] = MergedScope(kind, name, scope, [block.needs for block in blocks])

    def __repr__(self) -> str:
        return f"<flow {self.kind!r}>"

    def action(self, name: object) -> Action:
        if not isinstance(name, str) or name not in self.actions:
            raise UnknownAction(f"Flow {self.kind!r} has no action {name!r}. It has: {', '.join(self.actions)}.")
        return self.actions[name]

    def register(self, registry: Registry) -> None:
        """What `registry.add` calls. Raises `CrossFlowSchemaConflictError`, and then adds nothing."""
        for other in flows_of(registry).values():
            for name in ("user", "org"):
                if conflict := self.scopes[name].conflict_with(other.scopes[name]):
                    raise CrossFlowSchemaConflictError(
                        f"{conflict} Flows share their {name} scope: make the types agree, "
                        f"or give one flow `{name}=Scope(isolated=True)`."
                    )
        registry.add(self._type)
        registry.extensions.setdefault("flows", {})[self.kind] = self

    def session(
        self,
        runtime: Runtime,
        id: str | None = None,
        *,
        user_id: str | None = None,
        org_id: str | None = None,
        tenant_id: str | None = None,
    ) -> Session:
        """A handle on a session, which its first request creates. With no id, it gets an `ephemeral_` one.

        A user or org that is left out is the session's own. A new session with no user is "anonymous"'s.
        """
        _check_runtime(runtime)
        if id is None:
            env = runtime.engine.services.env
            id = f"ephemeral_{env.clock.now() * 1000:.0f}_{env.new_id()}"
        return Session(self, runtime, id, user_id, org_id, tenant_id)

    async def create_session(
        self,
        runtime: Runtime,
        *,
        user_id: str | None = None,
        org_id: str | None = None,
        tenant_id: str | None = None,
        **metadata: Unpack[MetadataFields],
    ) -> Session:
        """Create a session with a new `sess_` id."""
        _check_runtime(runtime)
        session = Session(self, runtime, f"sess_{runtime.engine.services.env.new_id()}", user_id, org_id, tenant_id)
        await session.open(**metadata)
        return session

    async def list_sessions(
        self,
        runtime: Runtime,
        *,
        user_id: str | None = None,
        org_id: str | None = None,
        tenant_id: str | None = None,
        limit: int = 50,
        cursor: str | None = None,
    ) -> Page[SessionInfo]:
        """A tenant's sessions: one user's, newest first, or with no user, everybody's by id."""
        _check_runtime(runtime)
        return await listing.list_sessions(runtime, self.kind, user_id, org_id, tenant_id, limit, cursor)


def flows_of(registry: Registry) -> Mapping[str, Flow]:
    """An application's flows, by kind."""
    flows: Mapping[str, Flow] = registry.extensions.get("flows", {})
    return flows


def _check_runtime(given: object) -> None:
    if not isinstance(given, Runtime):
        raise InvalidDefinition(f"Sessions need the Runtime first, as in `flow.session(runtime, id)`, not {given!r}.")


def _actions(kind: str, given: object) -> dict[str, Action]:
    if not isinstance(given, Mapping) or not given:
        raise InvalidDefinition(f"The `actions` of flow {kind!r} map one or more names to blocks, not {given!r}.")
    for name in given:
        if not (isinstance(name, str) and _ACTION_NAME.fullmatch(name)) or name == OPEN:
            raise InvalidDefinition(f"{name!r} cannot name an action. Use 1 to 200 characters on one line with no /.")
    return {name: Action(name, as_block(block, f"Action {name!r} of flow {kind!r}")) for name, block in given.items()}

"""`Flow`, and the handler that runs its requests.

A flow is an entity type. Each session is one entity of that type, and each request is a message to it.
"""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any, Literal, Unpack

from entityrt.agents.context import in_format_1_wake
from entityrt.entities.api.context import Context
from entityrt.entities.model.causes import ChildFinished, Message
from entityrt.entities.model.options import OnFailure, Retry
from entityrt.entities.model.registry import EntityType, Registry
from entityrt.errors import InvalidDefinition
from entityrt.flows.addresses import ANONYMOUS, session_at
from entityrt.flows.blocks import Action, BlockLike, as_block
from entityrt.flows.context import Frame
from entityrt.flows.erasure import Erasure
from entityrt.flows.errors import BlockFailed, CrossFlowSchemaConflictError, InvalidRequest, UnknownAction
from entityrt.flows.functions import validate
from entityrt.flows.handles import MetadataFields, OpenScopes, put_metadata
from entityrt.flows.items import begin_turn, end_turn
from entityrt.flows.listing import Page, SessionInfo, add_to_index, list_sessions
from entityrt.flows.records import ONLY, OPEN, Envelope, SessionBinding, SessionRows
from entityrt.flows.refusals import StateCheck
from entityrt.flows.scopes import MergedScope, Scope
from entityrt.flows.scratch import RequestScratch
from entityrt.flows.sessions import Session
from entityrt.runtime import Runtime
from entityrt.state.large_values import mark_checked, sparing_the_loop
from entityrt.state.values import plain

_ACTION_NAME = re.compile(r"[^/\x00-\x1f\ud800-\udfff]{1,200}")
_DEFAULT_SCOPE = Scope()


class Flow:
    """A named set of actions, with state in four scopes.

    The state and resources that its blocks declare are merged into its scopes. A conflict raises `SchemaConflictError`.
    `on_failure` is as for `Registry.define`.
    """

    def __init__(
        self,
        kind: str,
        actions: Mapping[str, BlockLike[Any, Any]],
        *,
        request: Scope = _DEFAULT_SCOPE,
        session: Scope = _DEFAULT_SCOPE,
        user: Scope = _DEFAULT_SCOPE,
        org: Scope = _DEFAULT_SCOPE,
        on_failure: OnFailure | None = None,
    ) -> None:
        self.kind = kind
        # One attempt, because each block has its own retry policy.
        self._type = EntityType(
            kind,
            partial(_handle_message, self),
            SessionRows,
            retry=Retry(attempts=1),
            on_failure=on_failure,
            scratch=RequestScratch(),
        )
        self.actions: Mapping[str, Action] = _actions(kind, actions)
        blocks = dict.fromkeys(block for action in self.actions.values() for block in action.block.walk())
        for block in blocks:
            block.check()
        scopes = {"request": request, "session": session, "user": user, "org": org}
        self.scopes: dict[str, MergedScope] = {}
        for name, scope in scopes.items():
            self.scopes[name] = MergedScope(kind, name, scope, [block.declarations for block in blocks])
        self._state_check = StateCheck(kind, self.scopes, blocks)

    def __repr__(self) -> str:
        return f"<flow {self.kind!r}>"

    def action(self, name: object) -> Action:
        if not isinstance(name, str) or name not in self.actions:
            raise UnknownAction(f"Flow {self.kind!r} has no action {name!r}. It has: {', '.join(self.actions)}.")
        return self.actions[name]

    def register(self, registry: Registry) -> None:
        """Add the flow to a registry, for `registry.add`. On `CrossFlowSchemaConflictError`, nothing is added."""
        for other in flows_of(registry).values():
            for name in ("user", "org"):
                if conflict := self.scopes[name].conflict_with(other.scopes[name]):
                    raise CrossFlowSchemaConflictError(
                        f"{conflict} Flows share their {name} scope: make them agree, "
                        f"or give one flow `{name}=Scope(isolated=True)`."
                    )
        registry.add(self._type)
        registry.extensions.setdefault("flows", {})[self.kind] = self
        registry.extensions.setdefault("row_checks", []).append(self._state_check)

    def session(
        self,
        runtime: Runtime,
        id: str | None = None,
        *,
        user_id: str | None = None,
        org_id: str | None = None,
        tenant_id: str | None = None,
    ) -> Session:
        """Return a handle on a session. The first request creates the session. With no id, it gets an `ephemeral_` id.

        A user or org that is left out is taken to be the session's own. A new session with no user belongs to
        "anonymous".
        """
        _check_runtime(runtime)
        if id is None:
            id = f"ephemeral_{runtime.node.now() * 1000:.0f}_{runtime.node.new_id()}"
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
        session = Session(self, runtime, f"sess_{runtime.node.new_id()}", user_id, org_id, tenant_id)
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
        """List a tenant's sessions: one user's, newest first, or if no user is given, all of them by id."""
        _check_runtime(runtime)
        return await list_sessions(runtime, self.kind, user_id, org_id, tenant_id, limit, cursor)

    async def erase_user(self, runtime: Runtime, user_id: str) -> list[str]:
        """Erase a user's sessions, state, resources and listings in every tenant, and return the erased streams.

        This covers every flow of the runtime that shares the user scope with this one. Running requests are
        cancelled. If the call is interrupted, call it again.
        """
        return await self._erase(runtime, "user", user_id)

    async def erase_org(self, runtime: Runtime, org_id: str) -> list[str]:
        """Like `erase_user`, for an org and the sessions that are bound to it. Its members' user state stays."""
        return await self._erase(runtime, "org", org_id)

    async def _erase(self, runtime: Runtime, level: Literal["user", "org"], owner: str) -> list[str]:
        _check_runtime(runtime)
        isolated = self.scopes[level].isolated
        others = () if isolated else flows_of(runtime.registry).values()
        kinds = sorted({self.kind, *(flow.kind for flow in others if not flow.scopes[level].isolated)})
        return await Erasure(runtime, kinds, level, owner, isolated=isolated).run()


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


async def _handle_message(flow: Flow, entity: Context[SessionRows]) -> Any:
    """The handler of a session's entity."""
    match entity.wake:
        case Message(payload, name):
            if not isinstance(payload or {}, dict):
                raise InvalidRequest(
                    "A flow takes requests, not bare messages. Use `flow.session(runtime, id).run(action, input)`, "
                    'or send {"input": ...} with the action as the message\'s type.'
                )
            envelope: Envelope = validate(Envelope, payload or {}, "A message to a session", InvalidRequest)
            return await (_open(flow, entity, envelope) if name == OPEN else _run_action(flow, entity, name, envelope))
        case ChildFinished() if not entity.pending and (waiting := entity.state.outputs.get(entity.run_id)):
            entity.state.outputs.delete(entity.run_id)
            return waiting["value"]
    return None


async def _open(flow: Flow, entity: Context[SessionRows], envelope: Envelope) -> None:
    _clear_request_state(entity)
    if envelope.input is not None:
        await _bind(flow, entity, envelope)
        put_metadata(entity, envelope.input)


async def _run_action(flow: Flow, entity: Context[SessionRows], name: str | None, envelope: Envelope) -> Any:
    action = flow.action(name)
    input = await sparing_the_loop(envelope.input, partial(action.load_input, envelope.input))
    scopes = await OpenScopes(entity, await _bind(flow, entity, envelope), flow.scopes).open(action.resources)
    _clear_request_state(entity)  # A cancelled request could not clear its own.
    await sparing_the_loop(envelope.input, partial(begin_turn, entity, envelope.input))
    try:
        result = await action.block.run(input, Frame(scopes))
    except BlockFailed:
        # The engine clears the request's state if the request fails, and keeps it if the request is held.
        if in_format_1_wake() and not entity.patched("entityrt:scratch") and _clear_request_state(entity):
            await entity.commit()
        raise
    _clear_request_state(entity)

    def finish() -> Any:
        output = plain(result, f"The output of action {name!r}")
        end_turn(entity, output, flow.scopes["session"].history_window)
        if entity.pending:
            entity.state.outputs.insert({"key": entity.run_id, "value": output})
        return mark_checked(output)

    return await sparing_the_loop(result, finish)


async def _bind(flow: Flow, entity: Context[SessionRows], envelope: Envelope) -> SessionBinding:
    """Return the session's binding. The first request sets the user, and the first that names an org sets the org."""
    binding = entity.state.session.get(ONLY)
    if binding is None:
        id, tenant = session_at(entity.entity_url)
        binding = SessionBinding(
            id=id,
            user_id=envelope.user_id or ANONYMOUS,
            org_id=envelope.org_id,
            tenant_id=tenant,
            # A run's id comes again if the session is deleted and the caller's idempotency key is used again.
            birth=entity.run_id if in_format_1_wake() else entity.idempotency_key,
            created_at=entity.now(),
        )
        entity.state.session.insert(binding)
        await add_to_index(entity, flow.kind, binding, is_new=True)
    binding.admit(envelope.user_id, envelope.org_id)
    if envelope.org_id and not binding.org_id:
        binding.org_id = envelope.org_id
        entity.state.session.upsert(binding)
        await add_to_index(entity, flow.kind, binding, is_new=False)
    return binding


def _clear_request_state(entity: Context[SessionRows]) -> bool:
    """Delete the state of the request and of its sequencers. Return whether there was any."""
    collections = [rows for rows in (entity.state.request_fields, entity.state.request_entries) if len(rows)]
    for rows in collections:
        for row in rows:
            rows.delete(row["key"])
    return bool(collections)

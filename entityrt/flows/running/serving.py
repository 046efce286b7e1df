"""The handler of a session's entity."""

from typing import TYPE_CHECKING, Any

from entityrt.entities.api.context import Context
from entityrt.entities.model.causes import ChildFinished, Message
from entityrt.flows.addresses import ANONYMOUS, index_db, session_at
from entityrt.flows.blocks.functions import validate
from entityrt.flows.errors import BlockFailed, InvalidRequest
from entityrt.flows.records import ONLY, OPEN, Binding, Envelope, IndexRows, SessionRows
from entityrt.flows.running.frames import Frame
from entityrt.flows.running.handles import put_metadata
from entityrt.flows.running.items import begin_turn, end_turn
from entityrt.flows.running.places import Places
from entityrt.state.values import plain

if TYPE_CHECKING:
    from entityrt.flows.flow import Flow


async def serve(flow: "Flow", entity: Context[SessionRows]) -> Any:
    match entity.wake:
        case Message(payload, name):
            if not isinstance(payload or {}, dict):
                raise InvalidRequest(
                    "A flow takes requests, not bare messages. Use `flow.session(runtime, id).run(action, input)`, "
                    'or send {"input": ...} with the action as the message\'s type.'
                )
            envelope: Envelope = validate(Envelope, payload or {}, "A message to a session", InvalidRequest)
            return await (_open(flow, entity, envelope) if name == OPEN else _act(flow, entity, name, envelope))
        case ChildFinished() if not entity.pending and (waiting := entity.state.outputs.get(entity.run_id)):
            entity.state.outputs.delete(entity.run_id)
            return waiting["value"]
    return None


async def _open(flow: "Flow", entity: Context[SessionRows], envelope: Envelope) -> None:
    _clear_request_state(entity)
    if envelope.input is not None:
        await _bind(flow, entity, envelope)
        put_metadata(entity, envelope.input)


async def _act(flow: "Flow", entity: Context[SessionRows], name: str | None, envelope: Envelope) -> Any:
    action = flow.action(name)
    input = action.load_input(envelope.input)
    places = await Places(entity, await _bind(flow, entity, envelope), flow.scopes).open(action.resources)
    _clear_request_state(entity)  # A request that was cancelled had no chance to.
    begin_turn(entity, envelope.input)
    try:
        output = plain(await action.block.run(input, Frame(places)), f"The output of action {name!r}")
    except BlockFailed:
        if _clear_request_state(entity):
            await entity.commit()
        raise
    _clear_request_state(entity)
    end_turn(entity, output, flow.scopes["session"].history_window)
    if entity.pending:
        entity.state.outputs.insert({"key": entity.run_id, "value": output})
    return output


async def _bind(flow: "Flow", entity: Context[SessionRows], envelope: Envelope) -> Binding:
    """The first request says whose the session is, and the first that names an org says which."""
    binding = entity.state.session.get(ONLY)
    if binding is None:
        (id, tenant), user = session_at(entity.entity_url), envelope.user_id or ANONYMOUS
        binding = Binding(
            id=id, user_id=user, org_id=envelope.org_id, tenant_id=tenant, birth=entity.run_id, created_at=entity.now()
        )
        entity.state.session.insert(binding)
        index = await entity.mkdb(index_db(flow.kind, tenant, user), IndexRows, exist_ok=True, owned=False)
        index.sessions.upsert({"key": id})
    binding.admit(envelope.user_id, envelope.org_id)
    if envelope.org_id and not binding.org_id:
        binding.org_id = envelope.org_id
        entity.state.session.upsert(binding)
    return binding


def _clear_request_state(entity: Context[SessionRows]) -> bool:
    """Says whether there was any."""
    collections = [rows for rows in (entity.state.request_fields, entity.state.request_entries) if len(rows)]
    for rows in collections:
        for row in rows:
            rows.delete(row["key"])
    return bool(collections)

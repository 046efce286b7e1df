"""A request's events for clients. They are read from the session's log, so they survive restarts as they are."""

from dataclasses import dataclass, field
from typing import Any

from entityrt.agents import events as agent
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.records import InboxItem, Outcome
from entityrt.flows import errors
from entityrt.flows.errors import BlockFailed, ClientError, RequestRefused
from entityrt.flows.records import ITEM, NOTICE, SPEAKS
from entityrt.log.events import Event

_ENDINGS = {"completed": "request.completed", "failed": "request.failed", "cancelled": "request.aborted"}

REFUSALS: dict[str, type[RequestRefused]] = {
    name: kind for name, kind in vars(errors).items() if isinstance(kind, type) and issubclass(kind, RequestRefused)
}


@dataclass(frozen=True, slots=True)
class RequestEvent:
    id: int
    """It grows from event to event of a session, with gaps. Resume with `events(after=id)`."""
    type: str
    request_id: str
    data: dict[str, Any] = field(default_factory=dict)

    @property
    def is_last(self) -> bool:
        return self.type in _ENDINGS.values()


class Teller:
    """Picks one request's client events out of its session's log, read from the request's message on."""

    def __init__(self, request_id: str) -> None:
        self._id = request_id
        self._speakers: dict[str, str] = {}
        """The names of the generators whose text clients may see, by step."""

    def tell(self, event: Event) -> RequestEvent | None:
        told = self._about(event)
        if told is None:
            return None
        type, data = told
        return RequestEvent(event.offset, type, self._id, data)

    def _about(self, event: Event) -> tuple[str, dict[str, Any]] | None:
        if event.op == "erase":
            return _ENDINGS["cancelled"], {}
        if event.data is None:
            return None
        if event.key == self._id and event.type == InboxItem.TYPE:
            return "request.created", {"action": InboxItem.load(event.data).type}
        if event.key == self._id and event.type == Outcome.TYPE:
            return _ending(Outcome.load(event.data))
        if event.wake != self._id:
            return None
        if event.type == NOTICE:
            data = event.value
            del data["key"]
            return data.pop("type"), data
        if event.type == ITEM:
            item = event.value
            return ("item_added", {"item": item}) if item["client"] else None
        step = event.key.rsplit(":", 2)[0]
        if event.type == SPEAKS:
            self._speakers[step] = event.value
        elif event.type == agent.TEXT and (block := self._speakers.get(step.rpartition("/")[0])):
            return "text.delta", {"block": block, "step": step, "attempt": event.attempt, "text": event.value["text"]}
        return None


def _ending(outcome: Outcome) -> tuple[str, dict[str, Any]]:
    type = _ENDINGS[outcome.status]
    if outcome.status == "completed":
        return type, {"output": outcome.response}
    if outcome.status == "failed" and outcome.error:
        return type, {"error": _for_clients(outcome.error)}
    return type, {}


def _for_clients(error: Failure) -> dict[str, str]:
    if error.type in REFUSALS:
        return {"type": error.type, "message": error.message}
    # Errors are recorded by name, and other libraries have a `ClientError` too. Theirs are not fatal.
    if error.fatal and (failure := BlockFailed.parse("", str(error))).is_a(ClientError):
        return {"type": failure.error_type, "message": failure.message}
    # Any other error may quote private state.
    return {"type": "RequestFailed", "message": "The request failed. The server's log says why."}

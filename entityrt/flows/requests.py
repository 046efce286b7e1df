"""A caller's handle on one request, and the request's events for clients.

The events are read from the session's log, so they are the same for every reader and after a restart.
"""

from collections.abc import AsyncGenerator, Awaitable
from contextlib import aclosing
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from pydantic_core import to_jsonable_python

from entityrt.agents import events as agent
from entityrt.clock import Duration
from entityrt.entities.model.decoding import decode, emit_key
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.loading import events_backwards
from entityrt.entities.model.records import InboxItem, OpenQuestion, Outcome
from entityrt.entities.model.resuming import last_ending
from entityrt.errors import RunFailed
from entityrt.flows import errors
from entityrt.flows.errors import BlockFailed, ClientError, InvalidRequest, RequestNotFound, RequestRefused
from entityrt.flows.records import CLIENT_EVENT, ITEM, OPEN, STREAMS_TEXT
from entityrt.history.lookup import time_of
from entityrt.history.questions import open_questions
from entityrt.log.events import Event
from entityrt.runtime import Runtime
from entityrt.state.views import View


async def find_message(runtime: Runtime, url: str, view: View, id: str) -> Event:
    """Find the event that put a request in the inbox. The store indexes those that `Session.start` sent."""
    if indexed := await runtime.node.store.find(url, [f"run:{id}"]):
        return indexed[0]
    async for event in events_backwards(runtime.node.store, url, view.offset, [InboxItem.TYPE], after=view.origin):
        if event.key == id and event.op == "insert":
            return event
    raise RequestNotFound(f"The session has no request {id!r}, or its history was pruned.")


_ENDINGS = {"completed": "request.completed", "failed": "request.failed", "cancelled": "request.aborted"}

REFUSALS: dict[str, type[RequestRefused]] = {
    name: kind for name, kind in vars(errors).items() if isinstance(kind, type) and issubclass(kind, RequestRefused)
}


@dataclass(frozen=True, slots=True)
class RequestEvent:
    """Something that happened during a request, as clients may see it."""

    id: int
    """Ids increase within a session, with gaps. Pass one as `events(after=id)` to resume."""
    type: str
    request_id: str
    data: dict[str, Any] = field(default_factory=dict)

    @property
    def is_last(self) -> bool:
        return self.type in _ENDINGS.values()


@dataclass(frozen=True, slots=True)
class UserQuestion:
    """A question that a request has put to the session's user. `Session.answer` takes its id."""

    id: str
    request_id: str
    prompt: str
    data: Any
    schema: dict[str, Any]
    """The JSON Schema of an answer."""
    deadline: datetime | None


def _for_user(id: str, row: OpenQuestion) -> UserQuestion | None:
    """The question as its user sees it, or None if it is for an operator. Nothing else lets one reach a client."""
    if row.audience != "user":
        return None
    deadline = None if row.deadline is None else time_of(row.deadline)
    return UserQuestion(id, row.run, row.prompt, row.data, row.schema, deadline)


def user_questions(url: str, view: View, now: float) -> list[UserQuestion]:
    """A session's open questions that are meant for its user, oldest first."""
    rows = OpenQuestion.all(view)
    return [shown for each in open_questions(url, view, now) if (shown := _for_user(each.id, rows[each.id]))]


class EventTranslator:
    """Turns the events in a session's log into one request's client events.

    It must be given the log in order, starting at the request's message.
    """

    def __init__(self, request_id: str) -> None:
        self._id = request_id
        self._wakes = {request_id}
        """The request's first wake, and those that have gone on in its place after a failure."""
        self._streaming: dict[str, str] = {}
        """The names of the generators whose text clients may see, by the path of the generator's step."""
        self._questions: set[str] = set()
        """The ids of the request's open questions that clients have been told of."""

    def translate(self, event: Event) -> RequestEvent | None:
        found = self._type_and_data(event)
        if found is None:
            return None
        type, data = found
        return RequestEvent(event.offset, type, self._id, data)

    def _type_and_data(self, event: Event) -> tuple[str, dict[str, Any]] | None:
        if event.op == "erase":
            return _ENDINGS["cancelled"], {}
        if event.type == OpenQuestion.TYPE:
            return self._question(event)
        if event.data is None:
            return None
        match decode(event, InboxItem, Outcome) if event.key == self._id else None:
            case InboxItem(type=action):
                return "request.created", {"action": action}
            case Outcome() as outcome:
                return _ending(outcome)
        if (sent := decode(event, InboxItem)) and sent.original and sent.original[0] == self._id:
            self._wakes.add(event.key)
        if event.wake not in self._wakes:
            return None
        if event.type == CLIENT_EVENT:
            data = event.value
            del data["key"]
            return data.pop("type"), data
        if event.type == ITEM:
            item = event.value
            return ("item_added", {"item": item}) if item["client"] else None
        if event.op != "emit":
            return None
        step = emit_key(event).scope
        if event.type == STREAMS_TEXT:
            self._streaming[step] = event.value
        elif event.type == agent.TEXT and (block := self._streaming.get(step.rpartition("/")[0])):
            return "text.delta", {"block": block, "step": step, "attempt": event.attempt, "text": event.value["text"]}
        return None

    def _question(self, event: Event) -> tuple[str, dict[str, Any]] | None:
        if row := decode(event, OpenQuestion):
            if row.run == self._id and (question := _for_user(event.key, row)):
                self._questions.add(question.id)
                return "question_opened", {"question": to_jsonable_python(question)}
        elif event.key in self._questions:
            self._questions.remove(event.key)
            return "question_closed", {"question_id": event.key}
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
    # Format 1 stored only a class's name, and other libraries have a `ClientError` too. Theirs are not fatal.
    failure = BlockFailed.parse("", str(error), error_classes=error.classes)
    if error.fatal and failure.is_a(ClientError):
        return {"type": failure.error_type, "message": failure.message}
    # Any other error may quote private state.
    return {"type": "RequestFailed", "message": "The request failed. The server's log says why."}


class Request:
    """A handle on one request, from `Session.start` or `Session.request`. Dropping it cancels nothing."""

    def __init__(self, runtime: Runtime, url: str, origin: int, id: str, sent_at: int | None = None) -> None:
        self.id = id
        self._runtime = runtime
        self._url = url
        self._origin = origin
        self._sent_at = sent_at

    def __repr__(self) -> str:
        return f"<request {self.id} of {self._url}>"

    async def result(self, *, timeout: Duration | None = None) -> Any:
        """Wait for the request's output. It raises the same errors as `Session.run`."""
        await self._view()
        return await output_of(self._runtime.response(self._url, self.id, timeout=timeout))

    async def events(self, after: int | None = None) -> AsyncGenerator[RequestEvent, None]:
        """Yield the request's events after the id `after`, as they happen, until it ends or the runtime stops."""
        if not (after is None or type(after) is int):
            raise InvalidRequest(f"`after` must be the id of an event, not {after!r}.")
        node, translator = self._runtime.node, EventTranslator(self.id)
        if self._sent_at is None:
            self._sent_at = (await find_message(self._runtime, self._url, await self._view(), self.id)).offset
        following: Any = node.tails.follow(self._url, self._sent_at - 1)
        async with aclosing(following):
            async for page in following:
                for event in filter(None, map(translator.translate, page)):
                    if event.is_last and await self._was_resumed_after(event):
                        continue
                    if event.id > (after or 0):
                        yield event
                    if event.is_last:
                        return

    async def _was_resumed_after(self, ending: RequestEvent) -> bool:
        if ending.type == _ENDINGS["completed"]:
            return False
        return (await last_ending(self._runtime.node.store, self._url, self.id)).resumed_at > ending.id

    async def abort(self) -> bool:
        """Cancel the request, whether queued or running. Return False if it had ended. Its writes stay."""
        await self._view()
        if not await self._runtime.cancel(self._url, self.id):
            return False
        await self._runtime.send(self._url, type=OPEN)  # This clears the cancelled request's state.
        return True

    async def _view(self) -> View:
        """The session's rows, unless another session has its id now. There, the same key gives the same request id."""
        view = await self._runtime.node.view(self._url)
        if view.exists and view.origin != self._origin:
            raise RequestNotFound(f"The session of request {self.id!r} was deleted.")
        return view


async def output_of(response: Awaitable[Any]) -> Any:
    """Wait for a request's response, and raise a refusal as its own class and not as `RunFailed`."""
    try:
        return await response
    except RunFailed as failed:
        # The session itself refuses a request that lost the race to create the session.
        if refusal := REFUSALS.get(failed.error_type):
            raise refusal(failed.error.partition(": ")[2]) from None
        raise

"""Puts a wake's waits into words: its questions and their answers, sleeps, received messages, calls and races.

`entityrt log` and the inspector both show these lines.
"""

from contextlib import aclosing
from typing import Any, NamedTuple

from entityrt.entities.model.decoding import decode
from entityrt.entities.model.journal import Entry, escaped_name
from entityrt.entities.model.loading import events_backwards
from entityrt.entities.model.records import Answer, OpenQuestion, Outcome, is_question_id
from entityrt.history.diffs import brief
from entityrt.history.lookup import time_of
from entityrt.history.reader import BoundedCache
from entityrt.history.wakes import step_name
from entityrt.log.events import Event
from entityrt.log.store import Store
from entityrt.state.values import dumps

WAIT_TYPES = (Entry.TYPE, OpenQuestion.TYPE, Answer.TYPE, Outcome.TYPE)
"""The types of the events that `WaitNarrator` has words for."""

_WAITS = ("@sleep", "@receive", "@question", "@call", "@response")
_REMEMBERED = 2000
_UNITS = ((86400, "d"), (3600, "h"), (60, "min"))


class WaitLine(NamedTuple):
    """One thing that happened to a wait. It reads as a phrase: "receive", "message 'cancel' from outside: null"."""

    verb: str
    text: str


def is_wait(path: str) -> bool:
    """Whether a journal's call is a wait, and not a step or a commit."""
    return (name := escaped_name(path)) in _WAITS or name.startswith("@wait:")


class WaitNarrator:
    """Gives the line for each event that concerns a wait. It must be given the events in order."""

    def __init__(self, width: int = 160) -> None:
        self._width = width
        self._subjects: BoundedCache[tuple[str, str], str] = BoundedCache(_REMEMBERED)
        """By stream, what each question's id and each call's path stands for."""

    def line(self, stream: str, event: Event) -> WaitLine | None:
        match decode(event, Entry, OpenQuestion, Answer, Outcome):
            case Entry(kind="start") as entry if is_wait(entry.step):
                return self._start(stream, entry)
            case Entry(kind="result") as entry if is_wait(entry.scope):
                return self._result(stream, entry)
            case OpenQuestion() as question:
                return self._question(stream, event.key, question)
            case Answer(name=name, value=value, by=by):
                subject = self._subjects.get((stream, name)) or (name if is_question_id(name) else repr(name))
                return WaitLine("answer", f"{subject}: {self._brief(value)}" + (f", by {by}" if by else ""))
            case Outcome(joined=str(), error=None, response=response):
                return WaitLine(
                    "reply", f"to {self._subjects.get((stream, event.key)) or 'a message'}: {self._brief(response)}"
                )
            # A wake removes a question that it no longer waits for. An answer's commit is not a wake's.
            case None if event.type == OpenQuestion.TYPE and event.entity == stream:
                return WaitLine("withdraw", f"question {self._subjects.get((stream, event.key)) or event.key}")
        return None

    def _brief(self, value: Any) -> str:
        return brief(value, self._width)

    def _question(self, stream: str, id: str, question: OpenQuestion) -> WaitLine | None:
        is_bare = question.name == question.prompt
        subject = repr(question.name) if is_bare else self._brief(question.prompt)
        for name in (id, question.name or id):
            self._subjects.put((stream, name), subject)
        if is_bare:
            return None  # The start of the `wait_for` has said all there is.
        data = "" if question.data is None else f" {self._brief(question.data)}"
        until = f", until {time_of(question.deadline):%Y-%m-%d %H:%M:%S} UTC" if question.deadline else ""
        return WaitLine("ask", f"{subject}{data} ({id}{until})")

    def _start(self, stream: str, entry: Entry) -> WaitLine | None:
        name, args = step_name(entry.step), entry.args if isinstance(entry.args, dict) else {}
        if name == "@question":
            self._subjects.put((stream, entry.step), self._brief(args["prompt"]) if "prompt" in args else "a question")
            return None  # The question's row follows, with its id.
        if name == "@sleep":
            return WaitLine("sleep", f"for {_duration(args['seconds'])}" if "seconds" in args else "")
        if name == "@receive":
            subject = f"a message {' or '.join(map(repr, args.get('types', ())))}".rstrip()
        elif name in ("@call", "@response"):
            subject = f"the response of {args['url']}" if "url" in args else "a response"
        else:
            subject = repr(name.removeprefix("@wait:"))
        self._subjects.put((stream, entry.step), subject)
        return WaitLine("wait", f"for {subject}")

    def _result(self, stream: str, entry: Entry) -> WaitLine | None:
        name, value = step_name(entry.scope), entry.value
        subject = self._subjects.get((stream, entry.scope))
        race = " (first in its race)" if entry.rank else ""
        if entry.error:
            waited = f"an answer to {subject}" if subject and name == "@question" else subject
            return WaitLine("time out", f"waiting for {waited}{race}" if waited else f"waiting{race}")
        if name == "@sleep":
            return WaitLine("wake", f"from the sleep{race}")
        if name == "@receive":
            message = f"message {value['type']!r}" if value["type"] else "message"
            message += f" from {value['sender'] or 'outside'}"
            self._subjects.put((stream, value["id"]), f"the {message}")
            return WaitLine("receive", f"{message}{race}: {self._brief(value['payload'])}")
        if name in ("@call", "@response") and isinstance(value, dict):
            outcome = Outcome.load(dumps(value))
            ending = f"{outcome.status}, {outcome.error}" if outcome.error else self._brief(outcome.response)
            return WaitLine("receive", f"{subject or 'a response'}{race}: {ending}")
        return WaitLine("go on", f"with the answer {self._brief(value)}" + (f" to {subject}" if subject else "") + race)


def _duration(seconds: float) -> str:
    size, unit = next((each for each in _UNITS if seconds >= each[0]), (1, "s"))
    return f"{round(seconds / size, 3):g} {unit}"


async def answer_to(store: Store, url: str, id: str) -> tuple[Answer, Event] | None:
    """The answer that closed a question, with its event. None if it is open, or closed with no answer."""
    head, last = (await store.heads([url]))[url], None
    async with aclosing(events_backwards(store, url, head, [OpenQuestion.TYPE, Answer.TYPE])) as events:
        async for event in events:
            if answer := decode(event, Answer):
                last = answer, event
            elif event.type == OpenQuestion.TYPE and event.key == id:
                # An answer by name does not hold the id, but it comes just after the question's removal.
                return last if last and event.data is None and last[1].txid == event.txid else None
    return None

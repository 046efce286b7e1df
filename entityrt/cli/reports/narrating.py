"""From events to words. The runtime's own bookkeeping is left out, and steps nest as they ran."""

import sys
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from entityrt.agents import events as agent
from entityrt.cli.printing import as_text
from entityrt.cli.reports.wording import COLOURS, change, when
from entityrt.entities.model.journal import HANDLER, Effect, Entry
from entityrt.entities.model.records import (
    ActiveWake,
    Answer,
    CancelRequest,
    ControlState,
    DbCreated,
    EntityCreated,
    InboxItem,
    Outcome,
    Subscription,
    Timer,
)
from entityrt.entities.model.urls import is_url
from entityrt.history.causes import summary_of
from entityrt.history.diffs import brief, changed_fields
from entityrt.history.lookup import is_in_tree, time_of
from entityrt.history.reader import BoundedCache
from entityrt.history.results import TimelineEvent
from entityrt.history.wakes import call_label, depth_of, is_bookkeeping, step_name
from entityrt.log.events import ERASURE
from entityrt.state.schemas import DB, RESERVED

_REMEMBERED = 2000
_LONGEST_VALUE = 200
_POSTS = {InboxItem.TYPE: "send", Timer.TYPE: "send later", EntityCreated.TYPE: "spawn"}


class Line(NamedTuple):
    verb: str
    text: str = ""
    style: str = ""
    depth: int = 0
    voice: object = None
    """Streamed text goes on in the same line for as long as this stays the same."""
    place: Literal["as stored", "before its wake", "after its commit"] = "as stored"


HEADING = Line("")
"""Nothing but the wake's heading, so that a wake with no effects is seen too."""


class Narrator:
    def __init__(self, source: str, *, tree: bool, full: bool, filtered: bool) -> None:
        self.source = source
        self.is_full = full
        self._is_tree = tree and is_url(source)
        self._is_filtered = filtered
        self._width = sys.maxsize if full else _LONGEST_VALUE
        self._commit = (0, 0)
        """The last journal entry's txid, and the depth of the effects that commit with it."""
        self._last: BoundedCache[tuple[object, ...], Any] = BoundedCache(_REMEMBERED)
        """The last value of each row, and the last emit of each scope, that went by."""

    def shows(self, stream: str) -> bool:
        """Whether a stream's events are in this timeline."""
        if self._is_tree:
            return stream.startswith(DB) or is_in_tree(stream, self.source)
        return stream == self.source

    def lines(self, moment: TimelineEvent) -> list[Line]:
        event = moment.event
        if event.op == "emit":
            return list(self._emit(moment))
        if event.type == Entry.TYPE and event.data:
            lines = list(self._entry(moment, Entry.load(event.data)))
        else:
            line = self._row(moment) if moment.collection else self._record(moment)
            txid, depth = self._commit
            lines = [line._replace(depth=depth if txid == event.txid else 0)] if line else []
        if self._is_filtered and not lines:  # It was asked for, so even bookkeeping is shown.
            return [Line(event.operation, f"{event.type} {self._brief(event.value)}", "dim")]
        return lines

    def _brief(self, value: Any) -> str:
        return brief(value, self._width)

    def _swap(self, key: tuple[object, ...], value: Any) -> Any:
        last = self._last.get(key)
        self._last.put(key, value)
        return last

    def _row(self, moment: TimelineEvent) -> Line:
        stream, event = moment.stream, moment.event
        before, row = self._swap((stream, event.type, event.key), event.value), event.value
        if before is not None and row is not None:
            text = ", ".join(change(field, self._width // 2) for field in changed_fields(before, row)) or "no change"
        else:
            text = "" if row is None else self._brief(row)
        where = f" in {stream}" if stream not in (self.source, event.entity) else ""
        return Line(event.operation, f"{moment.collection} {event.key!r}{where}  {text}", COLOURS[event.operation])

    def _entry(self, moment: TimelineEvent, entry: Entry) -> Iterator[Line]:
        event, scope, kind = moment.event, entry.scope, entry.kind
        depth = depth_of(scope) + (not is_bookkeeping(scope))
        self._commit = event.txid, depth
        for effect in entry.effects:
            if effect.stream and not self.shows(effect.stream):
                yield _effect(effect, moment.shared.get(effect.stream, {}))._replace(depth=depth)
        if kind == "start" and not is_bookkeeping(entry.step):
            verb, _, name = call_label(entry.step).partition(" ")
            yield Line(verb, step_name(entry.step) if verb == "step" else name, "blue", depth, place="after its commit")
        elif kind == "failure":
            who = "the handler" if scope == HANDLER else call_label(scope)
            yield Line("failed", f"attempt {entry.attempt} at {who}: {entry.error}", "red", depth)
        elif kind == "result" and entry.error:
            yield Line("failed", f"{call_label(scope)}: {entry.error}", "red", depth_of(scope))
        elif kind == "result" and not is_bookkeeping(scope):
            # What a model said has been shown as it came, and its record is long.
            has_spoken = (event.entity, event.key, scope) in self._last and isinstance(entry.value, dict)
            result = "" if has_spoken else f" → {self._brief(entry.value)}"
            yield Line("done", step_name(scope).lstrip("@") + result, "blue", depth_of(scope), place="after its commit")
        elif kind == "end" and not self._is_filtered:
            yield HEADING

    def _emit(self, moment: TimelineEvent) -> Iterator[Line]:
        event = moment.event
        scope, _, number = event.key.rsplit(":", 2)
        voice, depth = (event.entity, event.wake, scope), depth_of(scope) + 1
        # An attempt that takes up where the last one parked goes on counting. One that starts over does not.
        last = self._swap(voice, (event.attempt, int(number)))
        if last and last[0] != event.attempt and int(number) <= last[1]:
            text = f"the output of attempt {last[0]} above. Attempt {event.attempt} follows."
            yield Line("superseded", text, "yellow", depth)
        match event.type, event.value:
            case agent.TEXT, {"text": str(text)}:
                line = Line("says", text, "magenta", voice=(voice, event.attempt))
            case agent.TOOL_CALL, {"tool": tool, "args": args}:
                line = Line("calls", f"{tool} {self._brief(args)}", "magenta")
            case agent.TOOL_RESULT, {"tool": tool, **rest}:
                result = as_text(rest.get("error", rest.get("result")), self._width)
                line = Line("gets", f"from {tool}: {result}", "magenta")
            case agent.USAGE, {"model": model, "input_tokens": input, "output_tokens": output}:
                line = Line("uses", f"{input} tokens in, {output} out, on {model}", "dim")
            case type, value:
                line = Line("emit", f"{type} {self._brief(value)}", "magenta")
        yield line._replace(depth=depth)

    def _record(self, moment: TimelineEvent) -> Line | None:
        """One of the runtime's own rows, if it tells a reader something."""
        event, value = moment.event, moment.event.value
        is_own = event.entity == moment.stream
        where = "" if moment.stream == self.source or is_own else f" ({moment.stream})"
        match event.type, event.data:
            case InboxItem.TYPE, str(data):
                return self._mail(moment, InboxItem.load(data))
            case Outcome.TYPE, str(data):
                outcome = Outcome.load(data)
                if outcome.error:
                    return Line(outcome.status, f"run {event.key}{where}: {outcome.error}", "bold red")
                return Line("respond", self._brief(outcome.response), "bold green")
            case EntityCreated.TYPE, str():
                return Line("spawn", f"{moment.stream} {self._brief(value.get('args', {}))}", "cyan")
            case DbCreated.TYPE, str():
                return Line("create", moment.stream, "cyan")
            case Timer.TYPE, str(data) if event.cause or event.op == "insert":
                timer = Timer.load(data)
                due = f", due {when(time_of(timer.due))}" if timer.due else ""
                return Line("timer", f"{summary_of(timer.mail, self._width)}{due}{where}", "cyan")
            case Subscription.TYPE, _ if event.op != "update":
                return Line("observe" if event.data else "unobserve", event.key, "cyan")
            case ActiveWake.TYPE, str() if value.get("waits"):
                return Line("park", "", "yellow")
            case Answer.TYPE, str():
                return Line("answer", f"{value['name']!r}{where}: {self._brief(value.get('value'))}", "cyan")
            case CancelRequest.TYPE, str():
                return Line("cancel", f"run {value['run']}{where}: {value.get('reason', '')}", "yellow")
            case ERASURE.type, _:
                return Line("deleted", moment.stream, "bold red")
            case ControlState.TYPE, _:
                return Line(value["status"] if value else "resumed", moment.stream, "yellow")
        return None

    def _mail(self, moment: TimelineEvent, mail: InboxItem) -> Line | None:
        sender = moment.event.entity
        if sender is None or not self.shows(sender):
            where = "" if moment.stream == self.source else f" ({moment.stream})"
            return Line("inbox", summary_of(mail, self._width) + where, "cyan", place="before its wake")
        if mail.kind != "message":
            return None  # The spawn or the response has been told.
        type = f" {mail.type!r}" if mail.type else ""
        return Line("send", f"to {moment.stream}{type}: {self._brief(mail.payload)}", "cyan")


def _effect(effect: Effect, collections: dict[str, str]) -> Line:
    """A write to a stream that is not in the timeline."""
    if effect.type in _POSTS:
        return Line(
            _POSTS[effect.type], effect.stream if effect.type == EntityCreated.TYPE else f"to {effect.stream}", "cyan"
        )
    if effect.type.startswith(RESERVED):
        return Line("create", effect.stream, "cyan")
    collection = collections.get(effect.type) or effect.type.removeprefix("state:")
    text = f"{collection} {effect.key!r} in {effect.stream}"
    return Line(effect.verb, text, COLOURS.get(effect.verb, "yellow"))

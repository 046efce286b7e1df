"""`entityrt log`, which prints the timeline of an entity or a db.

`EventFormatter` turns each event into lines and leaves out the runtime's bookkeeping. `TimelinePrinter` puts those
lines under a heading for each day and each wake.
"""

import asyncio
import sys
from collections import deque
from collections.abc import AsyncIterator, Iterator
from contextlib import closing
from datetime import date
from typing import Any, Literal, NamedTuple, TypeVar

import click

from entityrt.agents import events as agent
from entityrt.cli import printing
from entityrt.cli.formatting import COLOURS, cause_text, format_change, format_time, wake_name, width_left
from entityrt.cli.invocation import Invocation, command
from entityrt.cli.printing import Styled, as_text
from entityrt.entities.model.decoding import decode, emit_key
from entityrt.entities.model.journal import HANDLER, Effect, Entry, call_label
from entityrt.entities.model.records import (
    ActiveWake,
    CancelRequest,
    ControlState,
    DbCreated,
    EntityCreated,
    InboxItem,
    Outcome,
    Subscription,
    Timer,
)
from entityrt.entities.model.sources import as_source
from entityrt.entities.model.urls import is_url
from entityrt.history import History
from entityrt.history.causes import summary_of
from entityrt.history.conversations import spoken
from entityrt.history.diffs import brief, changed_fields
from entityrt.history.lookup import is_in_tree, time_of
from entityrt.history.reader import BoundedCache
from entityrt.history.results import Link, TimelineEvent
from entityrt.history.waits import WaitNarrator, is_wait
from entityrt.history.wakes import depth_of, is_bookkeeping, step_name
from entityrt.log.events import ERASURE
from entityrt.state.schemas import DB, RESERVED

T = TypeVar("T")
_VALUES_REMEMBERED = 2000
_LONGEST_VALUE = 200
_SEND_VERBS = {InboxItem.TYPE: "send", Timer.TYPE: "send later", EntityCreated.TYPE: "spawn"}
_GUTTER = len("1234567 00:00:00.000  ")
_FLUSH_DELAY = 0.1
"""Seconds without an event, after which a live timeline prints what it has held back."""
_WAKES_REMEMBERED = 256


@command()
@click.argument("source")
@click.option("--from", "start", metavar="OFFSET|TIME", help="Begin with this event, or at this time (UTC).")
@click.option("--type", "-t", "types", metavar="TYPE", multiple=True, help="Only this event type or collection.")
@click.option("--tree", is_flag=True, help="Merge in the entity's children and their dbs, in causal order.")
@click.option("--follow", "-f", is_flag=True, help="Keep printing new events.")
@click.option("--full", is_flag=True, help="Do not shorten long values.")
@click.option("--limit", "-n", type=click.IntRange(1), help="Stop after this many events.")
async def log(cli: Invocation, source: str, full: bool, limit: int | None, **selection: Any) -> None:
    """Show the timeline of an entity or a db, grouped by wake. Times are in UTC.

    With --json, print every stored event, one a line.
    """
    async with cli.open_for_reading() as store:
        history = History(store)
        if cli.json:
            async for logged in _at_most(limit, history.events(source, **selection)):
                printing.json_line(logged.to_dict() if selection["tree"] else logged.event.to_dict())
            return
        if selection["start"] is None:
            await _note_pruned_start(history, source)
        formatter = EventFormatter(
            as_source(source).stream, tree=selection["tree"], full=full, filtered=bool(selection["types"])
        )
        with closing(TimelinePrinter(formatter, live=selection["follow"])) as timeline:
            async for annotated in _at_most(limit, history.timeline(source, **selection)):
                timeline.add(annotated)
    if timeline.is_empty and selection["types"]:
        printing.note("No event has that type. `entityrt state` names the collections, and --json shows every type.")
    elif timeline.is_empty:
        printing.note("No event to tell. --json also shows the runtime's own.")


async def _note_pruned_start(history: History, source: str) -> None:
    first = await anext(history.events(source), None)
    if first and first.event.offset > 1:
        printing.note(f"The history of {first.stream} begins at offset {first.event.offset}.")


async def _at_most(limit: int | None, items: AsyncIterator[T]) -> AsyncIterator[T]:
    taken = 0
    async for item in items:
        yield item
        taken += 1
        if taken == limit:
            return


class TimelineLine(NamedTuple):
    """One line of a timeline. `depth` is how deeply its step is nested, and `place` is where to print it."""

    verb: str
    text: str = ""
    style: str = ""
    depth: int = 0
    text_source: object = None
    """Identifies streamed text. Consecutive pieces from the same source are printed as one line."""
    place: Literal["as stored", "before its wake", "after its commit"] = "as stored"
    keeps_end: bool = False
    """Whether to print it whole on a narrow terminal, because its end says as much as its start."""


HEADING = TimelineLine("")
"""A line that prints only its wake's heading, so that a wake with no effects is shown too."""


class EventFormatter:
    """Turns events, given in order, into the lines of a timeline."""

    def __init__(self, source: str, *, tree: bool, full: bool, filtered: bool) -> None:
        self.source = source
        self.is_full = full
        self._is_tree = tree and is_url(source)
        self._is_filtered = filtered
        self._width = sys.maxsize if full else _LONGEST_VALUE
        self._waits = WaitNarrator(self._width)
        self._commit = (0, 0)
        """The last journal entry's txid, and the depth of the effects that commit with it."""
        self._last: BoundedCache[tuple[object, ...], Any] = BoundedCache(_VALUES_REMEMBERED)
        """The latest value seen of each row, and the latest emit seen of each scope."""

    def shows(self, stream: str) -> bool:
        """Whether a stream's events are in this timeline."""
        if self._is_tree:
            return stream.startswith(DB) or is_in_tree(stream, self.source)
        return stream == self.source

    def lines(self, logged: TimelineEvent) -> list[TimelineLine]:
        event = logged.event
        if event.op == "emit":
            return list(self._emit(logged))
        if entry := decode(event, Entry):
            lines = list(self._entry(logged, entry))
        else:
            line = self._row(logged) if logged.collection else self._wait(logged) or self._runtime_row(logged)
            txid, depth = self._commit
            lines = [line._replace(depth=depth if txid == event.txid else 0)] if line else []
        if self._is_filtered and not lines:  # --type asked for this event, so show even bookkeeping.
            return [TimelineLine(event.operation, f"{event.type} {self._brief(event.value)}", "dim")]
        return lines

    def _brief(self, value: Any) -> str:
        return brief(value, self._width)

    def _remember(self, key: tuple[object, ...], value: Any) -> Any:
        """Store a value, and return the one that it replaces."""
        last = self._last.get(key)
        self._last.put(key, value)
        return last

    def _row(self, logged: TimelineEvent) -> TimelineLine:
        stream, event = logged.stream, logged.event
        before, row = self._remember((stream, event.type, event.key), event.value), event.value
        if before is not None and row is not None:
            text = (
                ", ".join(format_change(field, self._width // 2) for field in changed_fields(before, row))
                or "no change"
            )
        else:
            text = "" if row is None else self._brief(row)
        where = f" in {stream}" if stream not in (self.source, event.entity) else ""
        return TimelineLine(
            event.operation, f"{logged.collection} {event.key!r}{where}  {text}", COLOURS[event.operation]
        )

    def _wait(self, logged: TimelineEvent) -> TimelineLine | None:
        line = self._waits.line(logged.stream, logged.event)
        where = "" if logged.stream in (self.source, logged.event.entity) else f" ({logged.stream})"
        return TimelineLine(line.verb, line.text + where, "cyan", keeps_end=True) if line else None

    def _entry(self, logged: TimelineEvent, entry: Entry) -> Iterator[TimelineLine]:
        event, scope, kind = logged.event, entry.scope, entry.kind
        depth = depth_of(scope) + (not is_bookkeeping(scope))
        self._commit = event.txid, depth
        for effect in entry.effects:
            if effect.stream and not self.shows(effect.stream):
                yield _effect(effect, logged.shared.get(effect.stream, {}))._replace(depth=depth)
        if is_wait(entry.step if kind == "start" else scope):
            if line := self._wait(logged):
                yield line._replace(depth=depth if kind == "start" else depth_of(scope), place="after its commit")
        elif kind == "start" and not is_bookkeeping(entry.step):
            verb, _, name = call_label(entry.step).partition(" ")
            name = step_name(entry.step) if verb == "step" else name
            args = "" if entry.args is None else f" {self._brief(entry.args)}"
            yield TimelineLine(verb, name + args, "blue", depth, place="after its commit")
            for role, text in self._request(logged):
                for part in (text.splitlines() or [""]) if self.is_full else [as_text(text, self._width)]:
                    yield TimelineLine(role, part, "dim", depth + 1, place="after its commit")
                    role = " " * len(role)
        elif kind == "failure":
            who = "the handler" if scope == HANDLER else call_label(scope)
            yield TimelineLine("failed", f"attempt {entry.attempt} at {who}: {entry.error}", "red", depth)
        elif kind == "result" and entry.error:
            yield TimelineLine("failed", f"{call_label(scope)}: {entry.error}", "red", depth_of(scope))
        elif kind == "result" and not is_bookkeeping(scope):
            # A model's text was already shown as it streamed, and its recorded result is long.
            was_streamed = (event.entity, event.key, scope) in self._last and isinstance(entry.value, dict)
            result = "" if was_streamed else f" → {self._brief(entry.value)}"
            yield TimelineLine(
                "done", step_name(scope).lstrip("@") + result, "blue", depth_of(scope), place="after its commit"
            )
        elif kind in ("end", "resume") and not self._is_filtered:
            yield HEADING

    def _request(self, logged: TimelineEvent) -> Iterator[tuple[str, str]]:
        """What a model request sent. Unless the timeline is full, only what the entity's last request did not."""
        if (request := logged.request) is None:
            return
        last = self._remember((logged.stream, "request"), request)
        for name in ("instructions", "tools", "settings"):
            if name in request and (self.is_full or last is None or last.get(name) != request[name]):
                if name == "tools" and not self.is_full:
                    yield name, ", ".join(tool["name"] for tool in request[name])
                else:
                    yield from ((name, as_text(item)) for item in request[name])
        messages = request.get("messages", [])
        answered = max((at + 1 for at, each in enumerate(messages) if each["role"] == "assistant"), default=0)
        if earlier := 0 if self.is_full else answered:
            yield "after", printing.count(earlier, "earlier message")
        yield from map(spoken, messages[earlier:])

    def _emit(self, logged: TimelineEvent) -> Iterator[TimelineLine]:
        event = logged.event
        scope, _, number = emit_key(event)
        text_source, depth = (event.entity, event.wake, scope), depth_of(scope) + 1
        # An attempt that resumes a parked one continues its numbering. An attempt that starts over repeats numbers.
        last = self._remember(text_source, (event.attempt, number))
        if last and last[0] != event.attempt and number <= last[1]:
            text = f"the output of attempt {last[0]} above. Attempt {event.attempt} follows."
            yield TimelineLine("superseded", text, "yellow", depth)
        match event.type, event.value:
            case agent.TEXT, {"text": str(text)}:
                line = TimelineLine("says", text, "magenta", text_source=(text_source, event.attempt))
            case agent.TOOL_CALL, {"tool": tool, "args": args}:
                line = TimelineLine("calls", f"{tool} {self._brief(args)}", "magenta")
            case agent.TOOL_RESULT, {"tool": tool, **rest}:
                result = as_text(rest.get("error", rest.get("result")), self._width)
                line = TimelineLine("gets", f"from {tool}: {result}", "magenta")
            case agent.USAGE, {"model": model, "input_tokens": input, "output_tokens": output}:
                line = TimelineLine("uses", f"{input} tokens in, {output} out, on {model}", "dim")
            case type, value:
                line = TimelineLine("emit", f"{type} {self._brief(value)}", "magenta")
        yield line._replace(depth=depth)

    def _runtime_row(self, logged: TimelineEvent) -> TimelineLine | None:
        """The line for one of the runtime's own rows, or None if the row is only bookkeeping."""
        event = logged.event
        is_own = event.entity == logged.stream
        where = "" if logged.stream == self.source or is_own else f" ({logged.stream})"
        match decode(event, InboxItem, Outcome, EntityCreated, DbCreated, Timer, ActiveWake, CancelRequest):
            case InboxItem() as item:
                return self._inbox_item(logged, item)
            case Outcome() as outcome if outcome.error:
                return TimelineLine(outcome.status, f"run {event.key}{where}: {outcome.error}", "bold red")
            case Outcome(response=response):
                return TimelineLine("respond", self._brief(response), "bold green")
            case EntityCreated(args=args):
                return TimelineLine("spawn", f"{logged.stream} {self._brief(args)}", "cyan")
            case DbCreated():
                return TimelineLine("create", logged.stream, "cyan")
            case Timer() as timer if event.cause or event.op == "insert":
                due = f", due {format_time(time_of(timer.due))}" if timer.due else ""
                return TimelineLine("timer", f"{summary_of(timer.mail, self._width)}{due}{where}", "cyan")
            case ActiveWake(held=held) if held:
                return TimelineLine("held", f"until it is resumed{where}: {held}", "bold red")
            case ActiveWake(is_resuming=True):
                return TimelineLine("resumed", logged.stream, "yellow")
            case ActiveWake(waits=waits) if waits:
                return TimelineLine("park", "", "yellow")
            case CancelRequest(run=run, reason=reason):
                return TimelineLine("cancel", f"run {run}{where}: {reason}", "yellow")
        # These have a line when they are deleted too.
        if event.type == Subscription.TYPE and event.op != "update":
            return TimelineLine("observe" if event.data else "unobserve", event.key, "cyan")
        if event.type == ControlState.TYPE:
            state = decode(event, ControlState)
            return TimelineLine(state.status if state else "resumed", logged.stream, "yellow")
        if event.type == ERASURE.type:
            return TimelineLine("deleted", logged.stream, "bold red")
        return None

    def _inbox_item(self, logged: TimelineEvent, item: InboxItem) -> TimelineLine | None:
        if logged.event.op == "update":
            return None
        sender = logged.event.entity
        if sender is None or not self.shows(sender):
            where = "" if logged.stream == self.source else f" ({logged.stream})"
            return TimelineLine("inbox", summary_of(item, self._width) + where, "cyan", place="before its wake")
        if item.kind != "message":
            return None  # The spawn or the response already has a line.
        type = f" {item.type!r}" if item.type else ""
        if item.caller:
            return TimelineLine("call", f"{logged.stream}{type}: {self._brief(item.payload)}", "cyan")
        return TimelineLine("send", f"to {logged.stream}{type}: {self._brief(item.payload)}", "cyan")


def _effect(effect: Effect, collections: dict[str, str]) -> TimelineLine:
    """The line for a write to a stream that is not in the timeline."""
    if effect.type in _SEND_VERBS:
        return TimelineLine(
            _SEND_VERBS[effect.type],
            effect.stream if effect.type == EntityCreated.TYPE else f"to {effect.stream}",
            "cyan",
        )
    if effect.type.startswith(RESERVED):
        return TimelineLine("create", effect.stream, "cyan")
    collection = collections.get(effect.type) or effect.type.removeprefix("state:")
    text = f"{collection} {effect.key!r} in {effect.stream}"
    return TimelineLine(effect.verb, text, COLOURS.get(effect.verb, "yellow"))


class TimelinePrinter:
    """Prints a timeline. It holds some lines back, to show them in the order in which things happened."""

    def __init__(self, formatter: EventFormatter, *, live: bool) -> None:
        self._formatter = formatter
        self._is_live = live
        self._day: date | None = None
        self._wake: tuple[str, str] | None = None
        self._wakes_shown: deque[tuple[str, str]] = deque(maxlen=_WAKES_REMEMBERED)
        self._text_source: object = None
        self._flush_timer: asyncio.TimerHandle | None = None
        self._held_message: tuple[TimelineEvent, TimelineLine] | None = None
        """An inbox item's line. It is dropped if the item's wake comes next, because the heading says the same."""
        self._held_entries: list[tuple[TimelineEvent, TimelineLine]] = []
        """Journal entries' lines. An entry is stored before the effects in its commit, but happened after them."""

    @property
    def is_empty(self) -> bool:
        return self._day is None

    def add(self, logged: TimelineEvent) -> None:
        if self._held_entries and self._held_entries[0][0].event.txid != logged.event.txid:
            self._print_held_entries()
        for line in self._formatter.lines(logged):
            if line.place == "before its wake" and not self._formatter.is_full:
                self._print_held_message(None)
                self._held_message = logged, line
            elif line.place == "after its commit":
                self._held_entries.append((logged, line))
            else:
                self._print(logged, line)
        if self._is_live:
            if self._flush_timer:
                self._flush_timer.cancel()
            self._flush_timer = asyncio.get_running_loop().call_later(_FLUSH_DELAY, self._print_held)

    def close(self) -> None:
        self._print_held()
        self._end_streamed_text()

    def _print_held(self) -> None:
        self._print_held_entries()
        self._print_held_message(None)

    def _print_held_entries(self) -> None:
        ending, self._held_entries = self._held_entries, []
        for logged, line in ending:
            self._print(logged, line)

    def _print_held_message(self, wake: Link | None) -> None:
        """Print the inbox item that is held back, unless that item started this wake."""
        if self._held_message:
            (logged, line), self._held_message = self._held_message, None
            if not (wake and (wake.entity, wake.wake) == (logged.stream, logged.event.key)):
                self._print(logged, line)

    def _print(self, logged: TimelineEvent, line: TimelineLine) -> None:
        event, wake = logged.event, logged.wake
        if wake and is_url(logged.stream) and not self._formatter.shows(wake.entity):
            wake = None  # The sender is outside the timeline, so its wake gets no heading.
        self._print_held_message(wake)
        if line.text_source is None or line.text_source != self._text_source:
            self._end_streamed_text()
            self._print_headings(logged, wake)
            if line is HEADING:
                return
            gutter = Styled(f"{event.offset:>7} {event.timestamp:%H:%M:%S.%f}"[:-3] + "  " * (line.depth + 1), "dim")
            text = "" if line.text_source else line.text.rstrip()
            if line.verb != "failed" and not line.keeps_end:
                text = self._fitted(text, len(gutter.text) + len(line.verb) + 1)
            printing.line(gutter, Styled(line.verb, line.style), " " * bool(line.text), text, end=not line.text_source)
        if line.text_source:
            self._text_source, margin = line.text_source, " " * (_GUTTER + 2 * line.depth + len(line.verb) + 1)
            click.echo(printing.clean(line.text, keep_lines=True).replace("\n", f"\n{margin}"), nl=False)

    def _fitted(self, text: str, used: int) -> str:
        return printing.as_text(text, width_left(used)) if sys.stdout.isatty() and not self._formatter.is_full else text

    def _end_streamed_text(self) -> None:
        if self._text_source:
            self._text_source = None
            printing.line()

    def _print_headings(self, logged: TimelineEvent, wake: Link | None) -> None:
        if (day := logged.event.timestamp.date()) != self._day:
            self._day = day
            printing.line(Styled(f"{day} (UTC)", "dim"))
        name = (wake.entity, wake.wake) if wake else None
        if name != self._wake:
            printing.line()
            if wake and name:
                cause: str | Styled = self._fitted(cause_text(wake), len(f"{wake_name(wake)} of {wake.entity}  "))
                if name in self._wakes_shown:
                    cause = Styled("continued", "dim")
                printing.line(Styled(wake_name(wake), "bold cyan"), " of ", Styled(wake.entity, "bold"), "  ", cause)
                self._wakes_shown.append(name)
        self._wake = name

"""A wake's journal: what the wake has committed so far, in the form that recovery needs.

Every commit of a wake carries one entry. The handler and each step's body are scopes, and each is named by a path:
"" for the handler, "/fetch#0" for its first step called "fetch", and "/fetch#0/parse#1" for the second "parse" in that.
The runtime's own calls have names that start with "@".
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Self
from urllib.parse import unquote

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from entityrt.entities.model.failures import Failure
from entityrt.entities.model.records import CancelRequest, Outcome, StoredValue, digest
from entityrt.log.events import Event
from entityrt.state.schemas import RESERVED
from entityrt.state.transactions import Write
from entityrt.state.values import check_name

HANDLER = ""
OWN = ""
"""How an entry names the entity's own stream."""

COMMIT = "@commit"
"""The name of the call that only commits, and so is its own result."""
ATOMIC = "@atomic"

MAIN_TASK = ""
NEW_TASK = "+"

Rank = tuple[int, float]
"""A sort key in the log's order: `(offset, 0)` for an event, or `(offset of the last event before it, deadline)`."""

_ESCAPES = str.maketrans({character: f"%{ord(character):02X}" for character in "%/#@"})
_LABELS = {"response": "wait for a response", "call": "call", "receive": "wait for a message"}


class Effect(Struct, frozen=True, array_like=True):
    """As much of a write as recovery needs to recognise it."""

    verb: str
    stream: str
    type: str
    key: str
    digest: str
    """A digest of the value that the code meant to write. After a race, the stored value may be another."""

    @classmethod
    def of(cls, write: Write, url: str) -> Self:
        row = write.row
        return cls(write.verb, OWN if row.stream == url else row.stream, row.type, row.key, digest(write.data or ""))

    @property
    def identity(self) -> tuple[str, ...]:
        return self.verb, self.stream, self.type, self.key

    def __str__(self) -> str:
        if self.type == Outcome.TYPE:
            return "a reply"
        if self.type == CancelRequest.TYPE:
            return f"cancel {self.stream}"
        if self.verb == "post":
            return f"{'spawn' if self.type == f'{RESERVED}entity' else 'send to'} {self.stream or 'itself'}"
        return f"{self.verb} {self.type} {self.key!r}{f' in {self.stream}' if self.stream else ''}"


class RecordedRead(Struct, frozen=True, omit_defaults=True):
    """A move of a scope's views to newer offsets, made when a result is delivered or a stream is opened."""

    step: str | None = None
    """The step whose result was delivered."""
    reads: dict[str, int] = {}
    """The offsets that differ from the scope's last read."""
    opened: str | None = None
    """The stream that one of several tasks had waited to open."""


class Entry(StoredValue, frozen=True):
    """One commit of a wake. The event's key is the wake's id, and it comes before the effects that commit with it."""

    TYPE = f"{RESERVED}journal"
    kind: Literal["start", "result", "failure", "end", "emit", "resume"]
    """ "start": `scope` starts the call `step`. "result": the call `scope` has ended. "failure": an attempt at `scope`
    has failed. "end": the handler has returned. "emit": an attempt at `scope` has begun to emit. "resume": an
    operator lets the wake go on after it was held or failed."""
    scope: str = HANDLER
    step: str = ""
    looks: tuple[RecordedRead, ...] = ()
    """The scope's recorded reads since its last entry. The field's name is part of the stored format."""
    effects: tuple[Effect, ...] = ()
    began: float | None = None
    """On the wake's first entry: its first `ctx.now()`."""
    seed: str | None = None
    """On the wake's first entry: what its ids and idempotency keys are drawn from. Format 1 used the wake's id."""
    time: float = 0.0
    branch: str = ""
    """Which task made the call: `MAIN_TASK`, `NEW_TASK`, or else the path of that task's first call."""
    forked: bool = False
    """Whether several tasks had used the scope, so that their order may vary."""
    gap: float = 0
    """Seconds since the scope's last start or delivery, which tells recovery how long to wait for this start."""
    attempt: int = 0
    """On a failure or an emit: the number of this attempt at `scope`. The next attempt gets a higher one."""
    value: Any = None
    error: Failure | None = None
    forget: tuple[str, ...] = ()
    """Failed steps whose failure escaped the scope, and which its next attempt runs again."""
    input: str = ""
    """On a start: a digest of the call's arguments, if JSON can hold any of them."""
    args: Any = None
    """On a start: those arguments, if they were to be kept."""
    pieces: dict[str, str] = msgspec.field(default_factory=dict)
    """On a start, in place of `args`: the numbers of the rows that hold the input. See `pieces.py`."""
    patches: dict[str, int] = msgspec.field(default_factory=dict)
    """For each name for which `ctx.patched` has begun to return True: how many calls returned False before."""
    retry_at: float | None = None
    """On a step's failure: when its next attempt is due."""
    rank: Rank | None = None
    """On the result of a wait in a race: where its arrival stands in the log. It is delivered in that place."""
    inherits: tuple[tuple[int, int], ...] = ()
    """On a resume: where the entries of the failed wakes lie, each after the first offset and up to the second."""

    @property
    def is_commit_call(self) -> bool:
        return stem_of(self.step) == f"{self.scope}/{COMMIT}"

    @property
    def is_handlers_commit(self) -> bool:
        """Whether it ends `first_wake`. A failure does not, nor does a start that has no effects."""
        if self.kind == "start":
            return bool(self.effects) or self.is_commit_call
        return self.error is None and self.kind != "emit"


Move = Entry | RecordedRead


def stem_of(step: str) -> str:
    """A step's path without its occurrence."""
    return step.rpartition("#")[0]


def scope_of(step: str) -> str:
    return step.rpartition("/")[0]


def escape(name: str, what: str) -> str:
    """A user's name for a call, in a form that cannot be mistaken for a path or for one of the runtime's calls."""
    return check_name(name, what).translate(_ESCAPES)


def escaped_name(path: str) -> str:
    """The last name in a path, without its occurrence."""
    return stem_of(path).rpartition("/")[2]


def call_label(path: str) -> str:
    """Describe a call in words, such as "step 'fetch'"."""
    name = escaped_name(path)
    if not name.startswith("@"):
        return f"step {unquote(name)!r}"
    call, _, argument = name.removeprefix("@").partition(":")
    return f"wait for {unquote(argument)!r}" if call == "wait" else _LABELS.get(call, call)


@dataclass(slots=True)
class ScopeJournal:
    """What one scope has committed."""

    moves: list[Move] = field(default_factory=list)
    """Its starts and reads, in the order that recovery must follow. The last is a start."""
    loose: dict[str, Entry] = field(default_factory=dict)
    """Starts that came after a failed step which is now to run again (see `Entry.forget`), and so may have depended
    on its failure. The code need not repeat them, but if it does, they get their recorded results."""
    forgotten: list[Entry] = field(default_factory=list)
    """Every start that was ever loose. Its effects stay committed, and a start that repeats it does not list them."""
    doubtful: set[str] = field(default_factory=set)
    """Starts that stay although they follow a forgotten failure. They may carry the writes of a task that saw it."""
    started: Counter[str] = field(default_factory=Counter)
    """By stem, such as "/fetch", how many calls have started. That is the next call's number, as in "/fetch#2"."""

    @property
    def starts(self) -> list[Entry]:
        return [move for move in self.moves if isinstance(move, Entry)]

    def add(self, start: Entry) -> None:
        self.moves += [*start.looks, start]
        self.loose.pop(start.step, None)
        stem, _, occurrence = start.step.rpartition("#")
        self.started[stem] = max(self.started[stem], int(occurrence) + 1)

    def forget(self, step: str, *, has_failed: bool) -> None:
        """Remove a failure's delivery, and make loose all the starts that may have followed from it.

        Those are the starts after the delivery, or after the step's own start if a timeout cancelled the step.

        A task that was waiting for another step at the time did not see the failure, so the starts that it made
        after that step's delivery stay. A start that it made sooner means that it was cancelled, and becomes loose.
        """
        kind = RecordedRead if has_failed else Entry
        places = [
            at + (kind is Entry) for at, move in enumerate(self.moves) if isinstance(move, kind) and move.step == step
        ]
        if not places:
            return
        at = places[-1]
        delivered = {move.step for move in self.moves[:at] if isinstance(move, RecordedRead)}
        busy = {
            start.step if start.branch == NEW_TASK else start.branch: start.step
            for start in self.moves[:at]
            if isinstance(start, Entry)
            and start.branch != MAIN_TASK
            and start.step not in delivered
            and start.step != step
        }
        dropped = {step}
        kept = self.moves[:at]
        for move in self.moves[at:]:
            if isinstance(move, RecordedRead):
                kept.append(replace(move, step=None) if move.step in dropped else move)
                if move.step not in dropped:
                    delivered.add(move.step)
            elif move.branch in busy and busy[move.branch] in delivered:
                kept.append(move)
                busy[move.branch] = move.step
                self.doubtful.add(move.step)
            else:
                busy.pop(move.branch, None)
                dropped.add(move.step)
                self.loose[move.step] = move
                self.forgotten.append(move)
        while kept and isinstance(kept[-1], RecordedRead):
            kept.pop()
        self.moves = kept


class StoredEntry(Struct, frozen=True):
    """An entry, and its offset in the entity's stream."""

    offset: int
    entry: Entry


class Journal:
    """A wake's entries, indexed by scope."""

    def __init__(self, entries: Iterable[StoredEntry] = ()) -> None:
        self.origin: int | None = None
        """The offset of the entity's own state as the wake first saw it. None until an entry commits."""
        self.began: float | None = None
        self.seed: str | None = None
        self.failures = 0
        """The handler's failed attempts."""
        self.attempts: dict[str, int] = {}
        """By scope, the number of the last attempt that failed or emitted."""
        self.scopes: dict[str, ScopeJournal] = {}
        self.results: dict[str, StoredEntry] = {}
        self.start_offsets: dict[str, int] = {}
        self.step_failures: dict[str, list[Entry]] = {}
        """By step, its failed attempts so far. A step that has its result is not here."""
        self.patches: dict[tuple[str, str], int] = {}
        """By scope and name, as in `Entry.patches`."""
        self.errors: dict[str, Failure] = {}
        """By scope, the error of its last attempt that failed."""
        self.was_resumed = False
        self.restarts: dict[str, float] = {}
        """For each wait whose result a resume has forgotten, the time from which its timeout counts."""
        for result in entries:
            self.add(result)

    @classmethod
    def of(cls, events: Sequence[Event]) -> Self:
        return cls(StoredEntry(event.offset, Entry.load(event.data or "")) for event in events)

    def add(self, result: StoredEntry) -> None:
        entry = result.entry
        if self.origin is None:
            self.origin, self.began, self.seed = result.offset - 1, entry.began, entry.seed
        if entry.attempt:
            self.attempts[entry.scope] = entry.attempt
        if entry.kind == "start":
            self.scopes.setdefault(entry.scope, ScopeJournal()).add(entry)
            self.start_offsets[entry.step] = result.offset
            if entry.is_commit_call:
                self.results[entry.step] = result
        elif entry.kind == "result":
            self.results[entry.scope] = result
            self.step_failures.pop(entry.scope, None)
        elif entry.kind == "failure" and entry.scope == HANDLER:
            self.failures += 1
        elif entry.kind == "failure":
            self.step_failures.setdefault(entry.scope, []).append(entry)
        elif entry.kind == "resume":
            self.failures, self.was_resumed = 0, True
            self.restarts.update(dict.fromkeys(entry.forget, entry.time))
        if entry.error:
            self.errors[entry.scope] = entry.error
        for name, calls in entry.patches.items():
            self.patches.setdefault((entry.scope, name), calls)
        for step in entry.forget:
            has_failed = step in self.results and (bool(self.results[step].entry.error) or entry.kind == "resume")
            if has_failed:
                del self.results[step]
            self.scopes.get(scope_of(step), ScopeJournal()).forget(step, has_failed=has_failed)

"""A wake's journal: what it has committed so far, in the form that running it again needs.

Every commit of a wake carries one entry. The handler and each step's body are scopes, named by a
path: "" for the handler, "/fetch#0" for its first step called "fetch", "/fetch#0/parse#1" inside that.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Self

from msgspec import Struct
from msgspec.structs import replace

from entityrt.entities.model.failures import Failure
from entityrt.entities.model.records import StoredValue, digest
from entityrt.log.events import Event
from entityrt.state.schemas import RESERVED
from entityrt.state.transactions import Write

HANDLER = ""
OWN = ""
"""How an entry names the entity's own stream."""

COMMIT = "@commit"
"""The name of the call that only commits, and so is its own result."""


class Effect(Struct, frozen=True, array_like=True):
    """A write, as far as is needed to recognise it."""

    verb: str
    stream: str
    type: str
    key: str
    digest: str
    """Of the value that the code meant to write, which a race may have turned into another."""

    @classmethod
    def of(cls, write: Write, url: str) -> Self:
        row = write.row
        return cls(write.verb, OWN if row.stream == url else row.stream, row.type, row.key, digest(write.data or ""))

    @property
    def identity(self) -> tuple[str, ...]:
        return self.verb, self.stream, self.type, self.key

    def __str__(self) -> str:
        if self.verb == "post":
            return f"{'spawn' if self.type == f'{RESERVED}entity' else 'send to'} {self.stream or 'itself'}"
        return f"{self.verb} {self.type} {self.key!r}{f' in {self.stream}' if self.stream else ''}"


class RecordedRead(Struct, frozen=True, omit_defaults=True):
    """A scope's handles moving to other offsets: as a result is delivered, or as one is opened."""

    step: str | None = None
    """The step whose result was delivered."""
    reads: dict[str, int] = {}
    """The offsets that differ from the scope's last look."""
    opened: str | None = None
    """The stream that one of several tasks had waited to open."""


class Entry(StoredValue, frozen=True):
    """A note keyed by the wake's id. It comes ahead of the effects that commit with it."""

    TYPE = f"{RESERVED}journal"
    kind: Literal["start", "result", "failure", "end", "emit"]
    """`scope` starts `step`; the step `scope` ends; an attempt at `scope` fails; the handler returns; an
    attempt at `scope` begins to emit."""
    scope: str = HANDLER
    step: str = ""
    looks: tuple[RecordedRead, ...] = ()
    """The scope's looks since its last entry."""
    effects: tuple[Effect, ...] = ()
    began: float | None = None
    """On the wake's first entry: its first `ctx.now()`."""
    seed: str | None = None
    """On the wake's first entry: what its ids and idempotency keys are drawn from. Format 1 used the wake's id."""
    time: float = 0.0
    branch: str = ""
    """Which task made the call: "" for the scope's own, "+" for a new one, else that task's first step."""
    forked: bool = False
    """Whether several tasks had used the scope, so that their order may vary."""
    gap: float = 0
    """Seconds since the scope's last start or delivery, which tells a replay how long to wait for it."""
    attempt: int = 0
    """On a failure or an emit: the attempt at `scope` that it has used up."""
    value: Any = None
    error: Failure | None = None
    forget: tuple[str, ...] = ()
    """Failed steps whose failure escaped the scope, and which its next attempt runs again."""

    @property
    def is_commit_call(self) -> bool:
        return stem_of(self.step) == f"{self.scope}/{COMMIT}"

    @property
    def is_handlers_commit(self) -> bool:
        """Whether it ends `first_wake`. A failure does not, nor does a bare note that a step began."""
        if self.kind == "start":
            return bool(self.effects) or self.is_commit_call
        return self.error is None and self.kind != "emit"


Move = Entry | RecordedRead


def stem_of(step: str) -> str:
    """A step's path without its occurrence."""
    return step.rpartition("#")[0]


def scope_of(step: str) -> str:
    return step.rpartition("/")[0]


@dataclass(slots=True)
class ScopeJournal:
    """What one scope has committed."""

    moves: list[Move] = field(default_factory=list)
    """Its starts and looks, in the order that a replay must follow. The last is a start."""
    loose: dict[str, Entry] = field(default_factory=dict)
    """Starts that followed from a forgotten failure. If they come again they are not repeated."""
    started: Counter[str] = field(default_factory=Counter)
    """How many occurrences of each stem are taken."""

    @property
    def starts(self) -> list[Entry]:
        return [move for move in self.moves if isinstance(move, Entry)]

    def add(self, start: Entry) -> None:
        self.moves += [*start.looks, start]
        self.loose.pop(start.step, None)
        stem, _, occurrence = start.step.rpartition("#")
        self.started[stem] = max(self.started[stem], int(occurrence) + 1)

    def forget(self, step: str) -> None:
        """Take out a failure's delivery, and loosen all that may have followed from it.

        Only the branches that were busy with another step at the time are known not to have.
        """
        at = next(
            (i for i, move in enumerate(self.moves) if isinstance(move, RecordedRead) and move.step == step), None
        )
        if at is None:
            return
        delivered = {move.step for move in self.moves[: at + 1] if isinstance(move, RecordedRead)}
        busy = {
            start.step if start.branch == "+" else start.branch
            for start in self.moves[:at]
            if isinstance(start, Entry) and start.step not in delivered
        } - {""}
        dropped = {step}
        kept = self.moves[:at]
        for move in self.moves[at:]:
            if isinstance(move, RecordedRead):
                kept.append(replace(move, step=None) if move.step in dropped else move)
            elif move.branch in busy:
                kept.append(move)
            else:
                dropped.add(move.step)
                self.loose[move.step] = move
        while kept and isinstance(kept[-1], RecordedRead):
            kept.pop()
        self.moves = kept


class StoredEntry(Struct, frozen=True):
    """How a call ended, and the offset of the entry that says so."""

    offset: int
    entry: Entry


class Journal:
    def __init__(self, entries: Iterable[StoredEntry] = ()) -> None:
        self.origin: int | None = None
        """The offset of the entity's own state as the wake first saw it. None until an entry commits."""
        self.began: float | None = None
        self.seed: str | None = None
        self.failures = 0
        """The handler's failed attempts."""
        self.attempts: dict[str, int] = {}
        """By scope, the last attempt that left a trace."""
        self.scripts: dict[str, ScopeJournal] = {}
        self.results: dict[str, StoredEntry] = {}
        for result in entries:
            self.add(result)

    @classmethod
    def of(cls, wake: str, events: Sequence[Event]) -> Self:
        return cls(
            StoredEntry(event.offset, Entry.load(event.data))
            for event in events
            if event.type == Entry.TYPE and event.key == wake and event.data
        )

    def add(self, result: StoredEntry) -> None:
        entry = result.entry
        if self.origin is None:
            self.origin, self.began, self.seed = result.offset - 1, entry.began, entry.seed
        if entry.attempt:
            self.attempts[entry.scope] = entry.attempt
        if entry.kind == "start":
            self.scripts.setdefault(entry.scope, ScopeJournal()).add(entry)
            if entry.is_commit_call:
                self.results[entry.step] = result
        elif entry.kind == "result":
            self.results[entry.scope] = result
        elif entry.kind == "failure" and entry.scope == HANDLER:
            self.failures += 1
        for step in entry.forget:
            self.results.pop(step, None)
            self.scripts[scope_of(step)].forget(step)

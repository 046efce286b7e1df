"""Recovery's decisions: which recorded call a new call repeats, and whether the code still follows its journal.

Nothing here waits or commits. `ordering.py` does that, and explains the whole mechanism with an example.
"""

import asyncio
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import unquote

from msgspec.structs import replace

from entityrt.entities.model.journal import (
    ATOMIC,
    MAIN_TASK,
    NEW_TASK,
    OWN,
    Effect,
    Entry,
    Move,
    RecordedRead,
    ScopeJournal,
    StoredEntry,
    call_label,
    escaped_name,
    stem_of,
)
from entityrt.errors import ReplayDiverged
from entityrt.state.transactions import Transaction, Write
from entityrt.state.views import View


class CallInput(NamedTuple):
    """What a call was given: a digest, and the values themselves if they are to be kept."""

    digest: str = ""
    values: Any = None
    in_pieces: bool = False
    """Whether the values are lists that repeat from call to call, to be stored as `model/pieces.py` describes."""


NO_INPUT = CallInput()


@dataclass(slots=True)
class TaskBranch:
    """The name of a task in the journal: `MAIN_TASK`, or `NEW_TASK` until its first call, and then that call's path."""

    name: str


@dataclass(eq=False, slots=True)
class Call:
    """A step, an `atomic`, a commit or a wait that is in progress."""

    stem: str
    """Its path without the occurrence, such as "/fetch"."""
    input: CallInput
    task: "asyncio.Task[Any] | None"
    branch: TaskBranch
    signal: "asyncio.Future[StoredEntry | None]"
    """Gives the call its result, or None to tell it to do its work."""
    step: str = ""
    """Its full path, such as "/fetch#0". It has none while recovery has not paired it with a recorded start."""
    start: Entry | None = None
    writes: Sequence[Write] = ()
    """The writes that commit with its start."""
    is_urgent: bool = False
    """Whether its start must be durable before its work begins."""
    is_pure: bool = False
    is_working: bool = False
    is_waiting: bool = False
    is_body_blocked: Callable[[], bool] | None = None
    """For a step whose body is running: whether that body only waits."""
    site: str = ""
    """The file and line of the application's call. It is known only during recovery."""

    @property
    def has_work(self) -> bool:
        """Whether it can finish although nothing arrives from outside."""
        return self.is_working and not self.is_waiting and not (self.is_body_blocked and self.is_body_blocked())

    def assign(self, step: str) -> None:
        self.step = step
        if self.branch.name == NEW_TASK:
            self.branch.name = step


class Recovery:
    """A position in one scope's journal, and the calls that wait for the journal to reach them."""

    gives_up_at_once = False
    """Whether to give up as soon as all tasks wait, although one could still be released from outside the wake."""

    def __init__(self, url: str, journal: ScopeJournal, views: Mapping[tuple[str, int], View]) -> None:
        self.url = url
        self.moves: deque[Move] = deque(journal.moves)
        """What is left to follow. Recovery is over when this is empty."""
        recorded = [*journal.starts, *journal.forgotten]
        self.forked = any(start.forked for start in recorded)
        self.opens_left = Counter(move.opened for move in self.moves if isinstance(move, RecordedRead) and move.opened)
        """By stream, how many more tasks are recorded as having waited to open it."""
        self.paired: dict[str, Call] = {}
        self.unpaired: dict[str, list[Call]] = {}
        """By stem, oldest first."""
        self.changed_inputs: list[tuple[Entry, CallInput]] = []
        """The starts that were repeated with another input. That is no divergence, but a replay reports it."""
        self._views = views
        self._doubtful = set(journal.doubtful)
        self._inputs_left = Counter((stem_of(start.step), start.input) for start in journal.starts)
        # A commit is its own result, so a loose one must be made again for what the buffer holds now.
        self._loose = [start for start in journal.loose.values() if not start.is_commit_call]
        self._loose_effects = Counter(effect for start in journal.forgotten for effect in start.effects)
        self._repeated: dict[tuple[str, ...], list[str | None]] = {}
        """By row, the values that loose updates wrote. A later update in the same commit was made to one of them."""
        self._posts: dict[tuple[str, str], list[Effect]] = {}
        for effect in (effect for start in recorded for effect in start.effects if effect.verb == "post"):
            self._posts.setdefault((effect.stream, effect.type), []).append(effect)

    @property
    def next_start(self) -> Entry:
        return next(move for move in self.moves if isinstance(move, Entry))

    # Pairing calls with recorded starts

    def hold(self, call: Call) -> None:
        self.unpaired.setdefault(call.stem, []).append(call)

    def pair(self, start: Entry) -> bool:
        """Pair a start with the call that surely repeats it, if that call has been made."""
        if start.step in self.paired:
            return True
        calls = self.unpaired.get(stem_of(start.step), ())
        return self._pair(start, next((call for call in calls if self._repeats(call, start)), None))

    def _repeats(self, call: Call, start: Entry) -> bool:
        if not self.forked:
            return True
        # Tasks can come to their calls in another order than they did, so for them the input must agree too.
        is_same_input = start.branch == MAIN_TASK or start.input in ("", call.input.digest)
        return call.branch.name == start.branch and is_same_input

    def pair_best(self, start: Entry) -> bool:
        """Pair a start once no more calls can come: with another task's call of that input, or else by order."""
        if start.step in self.paired or start.branch == MAIN_TASK:
            return False
        calls = [call for call in self.unpaired.get(stem_of(start.step), ()) if call.branch.name != MAIN_TASK]
        if same := next((call for call in calls if call.input.digest == start.input != ""), None):
            same.branch.name = start.branch
            return self._pair(start, same)
        made = Counter(call.input.digest for call in calls)
        spare = (call for call in calls if made[call.input.digest] > self._inputs_left[call.stem, call.input.digest])
        return self._pair(start, next((call for call in spare if call.branch.name == start.branch), None))

    def _pair(self, start: Entry, call: Call | None) -> bool:
        if call is None:
            return False
        self.unpaired[call.stem].remove(call)
        self._inputs_left[call.stem, start.input] -= 1
        if start.input != call.input.digest:
            self.changed_inputs.append((start, call.input))
        self.paired[start.step], call.start = call, start
        call.assign(start.step)
        return True

    def loose_step(self, call: Call) -> str | None:
        """The path of a loose start that a call repeats. The call then gets that start's result, if it has one."""
        for start in self._loose:
            # After a forgotten failure the code may take another path, on which another input means other work.
            is_same_work = stem_of(start.step) == call.stem and start.input in ("", call.input.digest)
            if is_same_work and self._repeats(call, start):
                self._loose.remove(start)
                return start.step
        return None

    # Following

    def passes(self, start: Entry, transaction: Transaction) -> bool:
        """Whether the code has repeated a start and its writes. If so, those writes leave the buffer."""
        if not self.pair(start):
            return False
        owed = Counter(effect.identity for effect in start.effects)
        extra = []
        for write in transaction.writes:
            identity = Effect.of(write, self.url).identity
            if owed[identity] > 0:
                owed[identity] -= 1
            else:
                extra.append(write)
        # Among several tasks, one may simply have got further than it had at this point.
        if owed.total() or (extra and not self.forked):
            return False
        transaction.writes = extra
        return True

    def excuse_writes(self, transaction: Transaction) -> bool:
        """Stop expecting the writes that the next start lacks, if they may have followed from a forgotten failure."""
        start = self.next_start
        if start.step not in self._doubtful or start.step not in self.paired:
            return False
        self._doubtful.remove(start.step)
        made = {Effect.of(write, self.url).identity for write in transaction.writes}
        self._loose_effects.update(effect for effect in start.effects if effect.identity not in made)
        self.moves[0] = replace(start, effects=tuple(effect for effect in start.effects if effect.identity in made))
        return True

    def give_up(self, transaction: Transaction, ending: str = "waits for something else") -> None:
        """The code will not repeat the next start. Raises `ReplayDiverged`. A replay notes it and goes on."""
        start = self.next_start
        recorded = _listed([*map(str, start.effects), _action(start.step, start.args)])
        calls = [
            _action(f"{call.stem}#", call.input.values) + (call.site and f" ({call.site})")
            for call in self._unmatched(start)
        ]
        writes = [str(Effect.of(write, self.url)) for write in transaction.writes]
        if calls:
            instead = f"would {_listed([*writes, *calls])} instead"
        else:
            instead = f"would {_listed(writes)}, and then {ending}" if writes else ending
        steps = [unquote(escaped_name(part)) for part in start.scope.split("/")[1:]]
        where = f"Inside {' > '.join(steps)}, the" if steps else "The"
        raise ReplayDiverged(
            f"The wake of {self.url} cannot go on, because the code no longer follows its record. {where} wake had "
            f"gone on to {recorded}. Today's code {instead}. If the code has changed, roll it back, or put the change "
            'under `if ctx.patched("name"):`. Then `entityrt resume` a held wake, or `entityrt retry --resume` a '
            "failed run. Otherwise the code depends on something outside `ctx` that belongs in a step."
        )

    def _unmatched(self, start: Entry) -> Iterator[Call]:
        if call := self.paired.get(start.step):
            yield call
        for calls in self.unpaired.values():
            yield from calls

    # Reads and writes

    def views(self, read: RecordedRead) -> dict[str, View]:
        return {name or self.url: self._views[name, offset] for name, offset in read.reads.items()}

    def first_view(self, stream: str) -> View | None:
        """A stream as the rest of the journal first shows it."""
        name = OWN if stream == self.url else stream
        reads = (move for move in self.moves if isinstance(move, RecordedRead) and name in move.reads)
        return next((self._views[name, read.reads[name]] for read in reads), None)

    def post_id(self, effect: Effect) -> str | None:
        """The id under which this message or timer was posted before, if it was."""
        posts = self._posts.get((effect.stream, effect.type), [])
        same = next((post for post in posts if post.digest == effect.digest), None)
        if same is None and self.moves:
            same = next((post for post in posts if post not in self._loose_effects), None)
        if same is None:
            return None
        posts.remove(same)
        return same.key

    def is_repeat(self, write: Write) -> bool:
        """Whether a loose start has committed this write already."""
        if not self._loose_effects:
            return False
        effect = Effect.of(write, self.url)
        if self._loose_effects[effect] <= 0:
            effect = self._as_first_made(write, effect)
        if self._loose_effects[effect] <= 0:
            return False
        if any(isinstance(move, Entry) and effect in move.effects for move in self.moves):
            return False  # The code made the same write twice, and this is the one that came before the failure.
        self._loose_effects[effect] -= 1
        return True

    def _as_first_made(self, write: Write, effect: Effect) -> Effect:
        """An update's value depends on its row, which may have changed since. Try it on the row's earlier versions."""
        is_owed = any(count > 0 and other.identity == effect.identity for other, count in self._loose_effects.items())
        if not (is_owed and write.verb == "update" and write.redo):
            return effect
        _, type, key = write.row
        versions = [view.get(type, key) for (name, _), view in self._views.items() if name == effect.stream]
        for version in dict.fromkeys([*versions, *self._repeated.get(effect.identity, ())]):
            with suppress(Exception):  # The function need not work on every version of the row.
                data = write.redo(version)
                if self._loose_effects[first := Effect.of(replace(write, data=data), self.url)] > 0:
                    self._repeated.setdefault(effect.identity, []).append(data)
                    return first
        return effect


def _action(path: str, args: Any) -> str:
    """What a call does, as a phrase that can follow "to". An agent's calls are told by their stored names."""
    match [unquote(part) for part in unquote(escaped_name(path)).split(":")]:
        case ["model"]:
            return "ask the model"
        case ["tool", tool, *_]:
            return f"call the tool {tool!r}"
        case ["@wait" | "ask", "approve", tool, *_]:
            return f"wait for approval of {tool!r}"
        case ["@question"] if args:
            return f"ask {args['prompt']!r:.200}"
        case ["@call"] if args:
            return f"call {args['url']}"
        case [name, *_] if not name.startswith("@") or name == ATOMIC:
            return f"run {call_label(path)}"
    return call_label(path)


def _listed(actions: list[str]) -> str:
    shown = actions if len(actions) <= 12 else [*actions[:8], f"{len(actions) - 11} more", *actions[-3:]]
    return ", ".join(shown)

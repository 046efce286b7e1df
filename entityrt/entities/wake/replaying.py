"""Walking a scope along its script, until the record ends and it can go on live."""

from collections import Counter, deque
from collections.abc import Container, Iterable, Mapping

from entityrt.entities.model.journal import OWN, Effect, Entry, Move, RecordedRead, ScopeJournal, stem_of
from entityrt.errors import ReplayDiverged
from entityrt.state.transactions import Transaction, Write
from entityrt.state.views import View

_PATIENCE = 2.0


class Replay:
    """It only decides. The scope's timeline does the waiting and delivering."""

    def __init__(self, url: str, script: ScopeJournal, views: Mapping[tuple[str, int], View]) -> None:
        self._url = url
        self._views = views
        self.moves: deque[Move] = deque(script.moves)
        recorded = [*script.starts, *script.loose.values()]
        self.forked = any(start.forked for start in recorded)
        self.openings = Counter(move.opened for move in self.moves if isinstance(move, RecordedRead) and move.opened)
        """By stream, how many more tasks are recorded as having waited to open it."""
        self._unclaimed: dict[str, list[Entry]] = {}
        for start in recorded:
            self._unclaimed.setdefault(stem_of(start.step), []).append(start)
        # A commit is its own result, so a loose one must be made anew for what the buffer holds now.
        self._remade = {step for step, start in script.loose.items() if start.is_commit_call}
        self._loose = Counter(effect for start in script.loose.values() for effect in start.effects)
        self._posts: dict[tuple[str, str], list[Effect]] = {}
        for effect in (effect for start in recorded for effect in start.effects if effect.verb == "post"):
            self._posts.setdefault((effect.stream, effect.type), []).append(effect)

    def claim(self, stem: str, branch: str) -> Entry | None:
        """The recorded start that a call is a repeat of, if there is one."""
        starts = self._unclaimed.get(stem, [])
        for index, start in enumerate(starts):
            if start.step not in self._remade and (not self.forked or start.branch == branch):
                return starts.pop(index)
        return None

    def mail_id(self, effect: Effect) -> str | None:
        """The id under which this mail was sent before, if it was."""
        posts = self._posts.get((effect.stream, effect.type), [])
        same = next((post for post in posts if post.digest == effect.digest), None)
        if same is None and self.moves:
            same = next((post for post in posts if post not in self._loose), None)
        if same is None:
            return None
        posts.remove(same)
        return same.key

    def is_repeat(self, write: Write) -> bool:
        """Whether a loose start committed exactly this write."""
        if not self._loose or self._loose[effect := Effect.of(write, self._url)] <= 0:
            return False
        self._loose[effect] -= 1
        return True

    def views(self, look: RecordedRead) -> dict[str, View]:
        return {name or self._url: self._views[name, offset] for name, offset in look.reads.items()}

    def first_view(self, stream: str) -> View | None:
        """A stream as the rest of the record first shows it."""
        name = OWN if stream == self._url else stream
        looks = (move for move in self.moves if isinstance(move, RecordedRead) and name in move.reads)
        return next((self._views[name, look.reads[name]] for look in looks), None)

    def passes(self, start: Entry, made: Container[str], transaction: Transaction) -> bool:
        """If a recorded start and its effects have been made again, drop those from the buffer."""
        if start.step not in made:
            return False
        owed = Counter(effect.identity for effect in start.effects)
        extra = []
        for write in transaction.writes:
            identity = Effect.of(write, self._url).identity
            if owed[identity] > 0:
                owed[identity] -= 1
            else:
                extra.append(write)
        # Among several tasks, one may simply have got further than it had at this point.
        if owed.total() or (extra and not self.forked):
            return False
        transaction.writes = extra
        return True

    @property
    def gap(self) -> float:
        """How long the next recorded start took to come when it was live."""
        return next(move.gap for move in self.moves if isinstance(move, Entry))

    @property
    def patience(self) -> float:
        """How long some other task may take to make it now."""
        return _PATIENCE + 2 * self.gap

    def diverged(self, writes: Iterable[Write], then: str) -> ReplayDiverged:
        start = next(move for move in self.moves if isinstance(move, Entry))
        recorded = _list([*map(str, start.effects), f"step {start.step[1:]}"])
        met = _list([*(str(Effect.of(write, self._url)) for write in writes), then])
        return ReplayDiverged(
            f"Running the wake of {self._url} again did not follow its record. Recorded: {recorded}. Now: {met}. "
            "Either the handler changed, or it depends on something outside `ctx` that belongs in a step."
        )


def _list(actions: list[str]) -> str:
    shown = actions if len(actions) <= 12 else [*actions[:8], f"{len(actions) - 11} more", *actions[-3:]]
    return ", ".join(shown)

"""From a wake's trace to the script of a scope's last attempt, up to and including how that ended."""

from dataclasses import dataclass

from msgspec.structs import replace

from entityrt.entities.model.journal import HANDLER, Entry, Journal, ScopeJournal, StoredEntry, scope_of
from entityrt.errors import HandlerTimeout
from entityrt.history.wakes import Journaled, Trace
from entityrt.state.transactions import Conflict

END = "@end"
"""The call that stands for a return or a raise, so that the last stretch is followed like any other."""

_LONGEST_GAP = 60.0


@dataclass(frozen=True, slots=True)
class Attempt:
    scope: str
    journal: Journal
    """Its script for the scope ends with `end`."""
    end: Entry
    ending: Entry | None
    """How the scope ended. None if the record stops short of that."""
    starts: dict[str, Journaled]
    """The commit of each call's start, and of the end."""

    @property
    def script(self) -> ScopeJournal:
        return self.journal.scripts[self.scope]

    @property
    def is_empty(self) -> bool:
        """Whether the scope was stopped before it made a call, so that there is nothing to compare."""
        return self.ending is None and self.script.starts == [self.end]

    @property
    def txid(self) -> int:
        """Of its last commit."""
        return self.starts[self.end.step].event.txid


class Attempts:
    def __init__(self, trace: Trace) -> None:
        self._commits: dict[str, list[Journaled]] = {}
        """By scope: its own entries, and the results of its calls."""
        for commit in trace.commits:
            entry = commit.entry
            self._commits.setdefault(entry.scope, []).append(commit)
            if entry.kind == "result":
                self._commits.setdefault(scope_of(entry.scope), []).append(_forgetting_nothing(commit))

    def last(self, scope: str) -> Attempt:
        *earlier, last = self._commits[scope]
        # What the last failure forgets concerns an attempt that did not come.
        commits = [*earlier, _forgetting_nothing(last)]
        journal = _journal(commits)
        script = journal.scripts.setdefault(scope, ScopeJournal())
        # Effects that an earlier attempt had committed were passed over, and so must be again.
        if failed := [at for at, (entry, _) in enumerate(earlier) if entry.scope == scope and entry.error]:
            script.loose = _journal(commits[: failed[-1] + 1]).scripts.get(scope, ScopeJournal()).loose

        ending = last.entry if _ends(last.entry, scope) else None
        gap = min(max(last.event.time - earlier[-1].event.time, 0.0), _LONGEST_GAP) if earlier else 0.0
        end = replace(ending or Entry("end", scope), kind="start", step=f"{scope}/{END}#0", gap=gap)
        script.add(end)
        starts = {commit.entry.step: commit for commit in commits if commit.entry.kind == "start"}
        return Attempt(scope, journal, end, ending, starts | {end.step: Journaled(end, last.event)})


def _ends(entry: Entry, scope: str) -> bool:
    """Whether the scope's own code returned or raised. No code would raise again what the runtime dealt out."""
    imposed = (HandlerTimeout,) if scope == HANDLER else (TimeoutError, Conflict)
    is_imposed = entry.error is not None and entry.error.type in (kind.__name__ for kind in imposed)
    return entry.scope == scope and entry.kind in ("end", "result", "failure") and not is_imposed


def _forgetting_nothing(commit: Journaled) -> Journaled:
    return commit._replace(entry=replace(commit.entry, forget=())) if commit.entry.forget else commit


def _journal(commits: list[Journaled]) -> Journal:
    return Journal(StoredEntry(event.offset, entry) for entry, event in commits)

"""Replays an unfinished wake by running its recovery, without letting it do or store anything.

The wake gets the same journal and the same present as it would on a node, and follows the journal with the same code.
Only the point at which live work would begin is different: there each call stops for good. The body of an unfinished
step is run only if it has recorded calls of its own, since recovery has to follow those too.
"""

import asyncio
import contextvars
from collections.abc import Mapping
from contextlib import aclosing

from msgspec.structs import replace

from entityrt.entities.api.context import Context
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.journal import HANDLER, ScopeJournal, StoredEntry
from entityrt.entities.model.records import ActiveWake, ControlState, InboxItem
from entityrt.entities.model.registry import EntityType
from entityrt.entities.model.resuming import resume_entry
from entityrt.entities.wake.activity import Activity
from entityrt.entities.wake.host import Environment, Proposer
from entityrt.entities.wake.recovery import Call, Recovery
from entityrt.entities.wake.runner import WakeRunner
from entityrt.entities.wake.scope import CallScope, Raised
from entityrt.entities.wake.tasks import Interrupted, let_tasks_run
from entityrt.entities.wake.wake import Wake
from entityrt.history.reader import LogReader
from entityrt.history.replay.recorded import ReplayHost, journal_of
from entityrt.history.wakes import Trace
from entityrt.state.views import View

_PRESENT = 2**62
"""A txid after every commit."""
_CHECK_AGAIN = 0.05
_MOST_TURNS = 1000


class DryRunWake(Wake):
    def __init__(
        self, env: Environment, reader: LogReader, type: EntityType, trace: Trace, item: InboxItem, present: View
    ) -> None:
        # An operator's pause would keep steps from starting, but has no bearing on whether the wake can resume.
        present = replace(
            present, collections={t: rows for t, rows in present.collections.items() if t != ControlState.TYPE}
        )
        self._replay_host = ReplayHost(reader, trace.url, _PRESENT, {trace.url: {present.offset: present}})
        self.recoveries: dict[str, Recovery] = {}
        """By scope, for each that had a journal to follow."""
        self._step_failure: Failure | None = None
        journal, active = journal_of(trace.commits), ActiveWake.get(present)
        if active and (active.held or active.is_resuming):
            journal.add(StoredEntry(present.offset, resume_entry(journal, env.clock.now())))
        super().__init__(env, self._replay_host, type, trace.url, trace.id, item, journal, 0.0)

    async def dry_run(self) -> Failure | None:
        """Return what the wake would fail with before it does anything new, or None if it would resume."""
        runner = WakeRunner(self, Context)
        async with aclosing(self._replay_host):
            runner.root.start(runner.handle, contextvars.Context())
            try:
                await self._until_recovered(runner.root)
            finally:
                runner.root.tasks.stop(Interrupted())
                ending = await runner.root.finish()
                runner.discard()
        if self._replay_host.read_error:
            raise self._replay_host.read_error
        return ending.failure if isinstance(ending, Raised) else self._step_failure

    async def _until_recovered(self, root: CallScope) -> None:
        """Wait until no scope has any journal left to follow, and the tasks have got as far as they can."""
        quiet_checks, turns = 0, 0
        while root.tasks.is_running and quiet_checks < 2 and turns < _MOST_TURNS:
            await let_tasks_run()
            scopes = list(root.walk())
            if self._replay_host.reads_in_flight or any(s.is_loading or s.snapshot.is_recovering for s in scopes):
                quiet_checks = 0
                await self.changed.wait(_CHECK_AGAIN)
            else:
                is_quiet = all(scope.order.activity() is not Activity.RUNNABLE for scope in scopes)
                quiet_checks, turns = (quiet_checks + 1) * is_quiet, turns + 1

    def recovery(self, scope: str, journal: ScopeJournal, views: Mapping[tuple[str, int], View]) -> Recovery:
        self.recoveries[scope] = super().recovery(scope, journal, views)
        return self.recoveries[scope]

    async def before_work(self, call: Call) -> None:
        if call.step not in self.journal.scopes or call.step in self.recoveries:
            await asyncio.get_running_loop().create_future()
        self.journal.step_failures.pop(call.step, None)  # The pause before a retry need not be waited out.

    async def commit(self, proposer: Proposer) -> StoredEntry:
        """Only the body of a step gets here. If it has raised before the end of its journal, it could not resume."""
        entry = proposer(lambda _: View()).entry
        if entry.error and entry.scope != HANDLER and self.recoveries[entry.scope].moves:
            self._step_failure = entry.error
        return await super().commit(proposer)

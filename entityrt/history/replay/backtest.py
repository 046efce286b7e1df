"""Backtests one wake: runs it from the top, live, in a sandbox where only the named steps reach the outside.

The wake begins with an empty journal and with the recorded wake's message, state, clock and seed. Each call then meets
one of three fates, just before its work would begin:

- A named step, a pure step or an `atomic` does its work.
- Any other call is answered from the record, if a call there has its name and input. That call's writes are made too.
- Otherwise the wake stops, and the report says what it would have called.

Say that a model was recorded as calling `lookup(order=7)` and then `refund(amount=5)`. Asked again, it calls
`lookup(order=7)`, which is answered from the record, and then `refund(amount=9)`, where the wake stops.
"""

import asyncio
from collections import deque
from collections.abc import Iterator
from contextlib import aclosing
from dataclasses import dataclass, field
from typing import Any

from msgspec.structs import replace

from entityrt.entities.api.context import Context
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.journal import ATOMIC, Effect, Entry, Journal, StoredEntry, scope_of
from entityrt.entities.model.records import EntityCreated, InboxItem, WaitCondition, awaited, digest
from entityrt.entities.model.registry import EntityType
from entityrt.entities.wake.host import Environment, Proposal
from entityrt.entities.wake.recovery import Call
from entityrt.entities.wake.runner import Ending, Parked, WakeRunner
from entityrt.entities.wake.scope import Raised, Returned
from entityrt.entities.wake.tasks import Interrupted, let_tasks_run
from entityrt.entities.wake.wake import OpenWait, Wake
from entityrt.history.conversations import MODEL_STEP, arguments_of, response_in, without_call_id
from entityrt.history.reader import LogReader
from entityrt.history.replay.options import Backtest
from entityrt.history.replay.recorded import journal_of
from entityrt.history.replay.sandbox import SandboxHost
from entityrt.history.wakes import Journaled, Trace, reads_of, step_name, written_events
from entityrt.log.events import Record
from entityrt.state.transactions import Write
from entityrt.state.views import View

_MOST_USES = 1000
"""How often one recorded step may answer. A loop that polls for another result would otherwise never end."""


def _names(path: str) -> tuple[str, ...]:
    """The names of a call and of the steps around it, outermost first, in a form that no model's call id changes."""
    return tuple(without_call_id(step_name(part)) for part in path.split("/")[1:])


@dataclass(slots=True)
class RecordedCall:
    start: Entry
    names: tuple[str, ...]
    result: Journaled | None = None
    commits: list[Journaled] = field(default_factory=list)
    """The commits of its body, and of the calls in that."""
    delivered_with: list[tuple[str, int]] = field(default_factory=list)
    """The offsets to which the caller's views moved when it got the result."""
    uses: int = 0


def recorded_calls(trace: Trace) -> dict[str, RecordedCall]:
    """A wake's calls by path, in the order of their starts."""
    calls: dict[str, RecordedCall] = {}
    for commit in trace.commits:
        entry = commit.entry
        if entry.kind == "start":
            calls.setdefault(entry.step, RecordedCall(entry, _names(entry.step))).start = entry
        elif entry.kind == "result" and entry.scope in calls:
            calls[entry.scope].result = commit
        for read in entry.looks:
            if read.step in calls:
                calls[read.step].delivered_with = reads_of(trace.url, (read,))
        for scope in _enclosing(entry.scope):
            if scope in calls:
                calls[scope].commits.append(commit)
    return calls


def _enclosing(scope: str) -> Iterator[str]:
    while scope:
        yield scope
        scope = scope_of(scope)


class BacktestWake(Wake):
    def __init__(
        self,
        env: Environment,
        reader: LogReader,
        type: EntityType,
        trace: Trace,
        item: InboxItem,
        origin: View,
        backtest: Backtest,
    ) -> None:
        self.sandbox = SandboxHost(reader, trace, origin, self._on_commit)
        # The recorded wake's first entry gives this one its time, seed and format. It then starts with no journal.
        super().__init__(env, self.sandbox, type, trace.url, trace.id, item, journal_of(trace.commits[:1]), 0.0)
        self.journal = Journal()
        self.results: list[Entry] = []
        """The result of each call, whether it ran or came from the record."""
        self.rerun: set[str] = set()
        """The paths of the named steps that it has begun to run."""
        self.unanswered: list[Call] = []
        """The calls at which it stopped."""
        self.not_rerun: set[str] = set()
        """The names of the steps that came from the record although there are named steps inside them."""
        self._reader, self._backtest = reader, backtest
        self._recorded = recorded_calls(trace)
        self._by_name: dict[str, list[RecordedCall]] = {}
        for recorded in self._recorded.values():
            self._by_name.setdefault(recorded.names[-1], []).append(recorded)
        self._counterparts: dict[str, RecordedCall] = {}
        """By the path of a call in this wake, the recorded call whose time and views it gets."""
        self._answering: list[int] = []
        self._never_ended: list[Call] = []
        self._posts: dict[tuple[str, str, str], deque[str]] = {}
        self._recorded_posts = {effect for commit in trace.commits for effect in commit.entry.effects}
        for effect in (effect for commit in trace.commits for effect in commit.entry.effects if effect.verb == "post"):
            self._posts.setdefault((effect.stream, effect.type, effect.digest), deque()).append(effect.key)
        self._told_otherwise: set[str] = set()
        """The entities that were given other args or another message. What they answered then says nothing now."""
        self._new_runs: set[str] = set()
        """For each run of such an entity, the input of a wait for it."""

    async def run(self) -> Returned | Raised | None:
        """Returns None if the wake stopped at a call that the record cannot answer."""
        runner = WakeRunner(self, Context)
        async with aclosing(self.sandbox):
            try:
                ending = await self._run_until_stuck(runner)
            finally:
                runner.root.tasks.stop(Interrupted())
                await runner.root.finish()
                runner.discard()
        if self.sandbox.read_error:
            raise self.sandbox.read_error
        if isinstance(ending, Returned):
            proposal = runner.root.snapshot.seal("end")
            self.sandbox.commit(lambda _: proposal)
        return ending if isinstance(ending, Returned | Raised) else None

    async def _run_until_stuck(self, runner: WakeRunner) -> Ending:
        while isinstance(ending := await runner.run(), Parked):
            pauses = [wait.deadline for wait in ending.waits if wait.is_retry and wait.deadline is not None]
            if not pauses:
                self.unanswered += self._never_ended
                break
            await asyncio.sleep(min(pauses) - self.env.clock.now())
        return ending

    @property
    def provider_failure(self) -> Failure | None:
        """Why a model request that really ran has failed, even if the code caught that."""
        requests = (
            entry for entry in self.results if entry.scope in self.rerun and step_name(entry.scope) == MODEL_STEP
        )
        return next((entry.error for entry in requests if entry.error), None)

    # Calls

    async def before_work(self, call: Call) -> StoredEntry | None:
        name = step_name(call.step)
        if (is_named := self._backtest.names(name)) or call.is_pure or name == ATOMIC:
            if recorded := self._pair(call.step, call.input.digest):
                self.sandbox.allow(
                    read for commit in recorded.commits[:1] for read in reads_of(self.url, commit.entry.looks[:1])
                )
                await self.sandbox.catch_up()
            if is_named:
                self.rerun.add(call.step)
            return None
        recorded = self._find_answer(call)
        if recorded and recorded.result:
            return await self._answer(call, recorded, recorded.result)
        if recorded:
            # It lost a race, or the recorded wake is still waiting for it. Other tasks may yet go on.
            self._never_ended.append(call)
        else:
            self.unanswered.append(call)
            await let_tasks_run()  # The report should also list the calls that are made together with this one.
            self.abort(Interrupted())
        try:
            with self.waiting(call, OpenWait(WaitCondition(), call.task)):
                await asyncio.get_running_loop().create_future()
        finally:
            if recorded:
                self._never_ended.remove(call)
        raise AssertionError("only cancellation ends that wait")

    def _pair(self, path: str, input: str) -> RecordedCall | None:
        """Find the recorded call that stood in the place of one which does its work now."""
        names = _names(path)
        unused = [each for each in self._by_name.get(names[-1], ()) if each.names == names and not each.uses]
        if recorded := min(unused, key=lambda each: each.start.input != input, default=None):
            recorded.uses, self._counterparts[path] = 1, recorded
        return recorded

    def _find_answer(self, call: Call) -> RecordedCall | None:
        names = _names(call.step)
        if call.input.digest in self._new_runs:
            return None
        most_uses = 1 if names[-1].startswith("@") else _MOST_USES
        same = (
            each for each in self._by_name.get(names[-1], ()) if each.uses < most_uses and self._has_input(each, call)
        )
        # Calls are used in their order. Once all have been, the last goes on answering.
        found = min(
            same,
            key=lambda each: (each.uses > 0, each.names != names, -each.start.time * bool(each.uses)),
            default=None,
        )
        if found:
            found.uses += 1
        return found

    def _has_input(self, recorded: RecordedCall, call: Call) -> bool:
        if recorded.start.input or self.format > 1 or not call.input.digest:
            return recorded.start.input == call.input.digest
        # Format 1 recorded no inputs. A tool's are in the model's response. Any other step's can be taken to be the
        # same only until a named step has run.
        name = step_name(recorded.start.step)
        if name != without_call_id(name) and call.input.values is not None:
            args = call.input.values["args"] if name.startswith("@") else call.input.values
            return bool(self._sent_arguments(recorded, name.removeprefix(f"{without_call_id(name)}:")) == args)
        return name.startswith("@") or not self.rerun

    def _sent_arguments(self, tool: RecordedCall, id: str) -> Any:
        args = None
        for recorded in self._recorded.values():
            if recorded is tool:
                break
            if recorded.result and (response := response_in(recorded.result.entry.value)):
                calls = (part for part in response["parts"] if part.get("tool_call_id") == id and "args" in part)
                args = next(map(arguments_of, calls), args)
        return args

    async def _answer(self, call: Call, recorded: RecordedCall, result: Journaled) -> StoredEntry:
        self._answering.append(result.event.offset)
        try:
            events = await written_events(self._reader, self.url, recorded.commits)
            if recorded.names[-1].startswith("@"):  # Taking a child's report is what lowers `ctx.pending`.
                own = await self._reader.commit(self.url, result.event.txid)
                events += [(self.url, event) for event in own if event.type.startswith(awaited(""))]
            await let_tasks_run()
            while result.event.offset > min(self._answering):  # Concurrent calls end in their recorded order.
                await self.changed.wait()
            await self.sandbox.repeat([(stream, Record(e.type, e.key, e.op, e.data)) for stream, e in events])
            for entry, _ in recorded.commits:
                if entry.kind == "result" and entry.scope != recorded.start.step:
                    self.results.append(entry)
                    if self._backtest.names(step_name(entry.scope)):
                        self.not_rerun.add(recorded.names[-1])
                    self._recorded[entry.scope].uses += 1
            self._counterparts[call.step] = recorded
            answer = Entry("result", call.step, value=result.entry.value, error=result.entry.error)
            return await self.commit(lambda _: Proposal(answer))
        finally:
            self._answering.remove(result.event.offset)
            self.changed.notify()

    # Commits

    def new_post_id(self, write: Write) -> str:
        """A message that the record has gets its recorded id, by which the wait for its response is then found."""
        effect = Effect.of(write, self.url)
        ids = self._posts.get((effect.stream, effect.type, effect.digest))
        return ids.popleft() if ids else self.env.new_id()

    def _on_commit(self, proposal: Proposal) -> Entry:
        """Give a result the time and the views of its counterpart, so that only what the code does can differ."""
        entry = proposal.entry
        for effect in entry.effects:
            if effect.type in (InboxItem.TYPE, EntityCreated.TYPE):
                if effect not in self._recorded_posts:
                    self._told_otherwise.add(effect.stream)
                if effect.stream in self._told_otherwise:
                    self._new_runs.add(digest(effect.key, 8))
        if entry.is_commit_call:
            recorded = self._pair(entry.step, "")
        elif entry.kind == "result":
            recorded = self._counterparts.get(entry.scope)
            self.results.append(entry)
        else:
            return entry
        if recorded is None:
            return replace(entry, time=self.began)
        self.sandbox.allow(recorded.delivered_with)
        return replace(entry, time=(recorded.result.entry if recorded.result else recorded.start).time)

"""Lets a failed run, or a held wake, go on from where it stopped.

Say that `/order/1` fails in the step "ship", while it waits for the run of a child, which is cancelled with it:

1. An operator's `retry(resume=True)` opens the run again under its old id, and puts a "resume" item in the inbox.
2. When that item's turn comes, the entity's holder calls `prepare`. One commit then brings back the rows that the
   failure removed, and begins a wake that inherits the journal of the one that failed (see `model.resuming`).
3. The same commit sends a "resume" item to the child, whose holder does both 1 and 2 for the cancelled run. Had the
   child's run completed meanwhile, its report would be put back in the inbox instead.
4. The wake recovers as it would after a crash, and runs "ship" again.

Only the node that holds the entity's lease does step 2. It handles the inbox in order, so by then it has discarded the
reports that came for the failed run, and no other wake is under way.
"""

from collections.abc import Container, Sequence
from typing import NamedTuple

from msgspec.structs import replace
from pydantic_core import from_json

from entityrt.engine.services import Services
from entityrt.entities.model import loading, runs
from entityrt.entities.model.failures import Failure
from entityrt.entities.model.journal import HANDLER, Entry, Journal
from entityrt.entities.model.records import (
    ONLY,
    ActiveWake,
    Answer,
    CancelRequest,
    InboxItem,
    OpenRun,
    Outcome,
    Timer,
    asked,
    awaited,
    is_question_id,
    received,
    run_of,
)
from entityrt.entities.model.registry import EntityType
from entityrt.entities.model.resuming import journal_events, last_ending, resume_entry, spans_of
from entityrt.entities.model.urls import parent_of
from entityrt.errors import HistoryGone
from entityrt.log.events import Cause, Event, Record, Records
from entityrt.log.store import Streams, pages
from entityrt.state.values import dumps
from entityrt.state.views import View


class StoppedRun(NamedTuple):
    """A run as it stood just before it failed or was cancelled."""

    view: View
    row: OpenRun
    cause: tuple[str, InboxItem] | None
    """The id and inbox item of the wake that was cut short. None if the run was between two wakes."""
    journal: list[Event]


async def stopped_run(store: Streams, url: str, run: str, ending: Event) -> StoppedRun:
    """Read what resuming a run needs, given its outcome. Raises `HistoryGone`."""
    before = await store.offset_at(url, ending.txid - 1)
    view = (await loading.load(store, url, before))[0] if before else View()
    row, active = OpenRun.get(view, run), ActiveWake.get(view)
    ids = [ending.wake or "", active.wake if active else "", run]
    if row and row.resumes:
        ids += [id for id, item in InboxItem.all(view).items() if item.resumes == row.resumes]
    items = ((id, InboxItem.get(view, id)) for id in ids)
    id, item = next(((id, item) for id, item in items if item and run_of(id, item) == run), (run, None))
    if item is None and (timer := Timer.get(view, run)):
        item = timer.mail
    if row and item and item.kind == "resume" and item.original is None:
        # The run was cancelled before its last resume took effect, so use its state from the ending before that.
        name = runs.round_of(run, row.resumes - 1)
        for earlier in await store.find(url, [runs.outcome_mark(status, name) for status in ("failed", "cancelled")]):
            return await stopped_run(store, url, run, earlier)
    elif item:
        after = view.inserted_at(ActiveWake.TYPE, ONLY) if active and active.wake == id else before
        journal = await journal_events(store, url, id, after, ending.offset)
        if not journal or Entry.load(journal[0].data or "").began is not None:
            return StoppedRun(view, row or runs.open_run(item), item.original or (id, item), journal)
    elif row:
        return StoppedRun(view, row, None, [])
    raise HistoryGone(f"The record of run {run} of {url} was pruned, so it cannot go on. Send its message again.")


def reopening(run: str, row: OpenRun, resumes: int) -> Record:
    """The event that reopens a run after `resumes` earlier resumes. Its mark stops it from being stored twice."""
    return replace(row, keyed=True, resumes=resumes + 1).record(run, mark=runs.retry_mark(runs.round_of(run, resumes)))


class Resumer:
    """Computes the commit that makes a wake ready to go on. The holder calls it, with no commit ahead."""

    def __init__(self, services: Services, type: EntityType, view: View, cause: Cause, item: InboxItem) -> None:
        self._store, self._env, self._views = services.store, services.env, services.views
        self._type, self._view, self._item = type, view, item
        self._url, self._id = cause
        self._run = run_of(cause.wake, item)
        self._own: list[Record] = []
        self._records: Records = {self._url: self._own}
        self._entities: dict[str, str] = {}
        """By the id of a child run, the entity that it belongs to."""

    async def prepare(self) -> Records:
        if active := ActiveWake.get(self._view):
            await self._go_on_after_hold(active)
        elif not self._item.resumes:
            await self._reopen_for_parent()
        else:
            try:
                await self._go_on_after_failure()
            except HistoryGone as error:
                outcome = Outcome("failed", error=Failure.of(error))
                return runs.settle(self._view, self._url, self._id, self._item, outcome)
        return self._records

    async def _go_on_after_hold(self, active: ActiveWake) -> None:
        after = self._view.inserted_at(ActiveWake.TYPE, ONLY)
        self._own.append(ActiveWake(active.wake).put(self._view))
        if events := await journal_events(self._store, self._url, self._id, after):
            children = await self._resume_journal(events, Journal.of(events), ())
            await self._continue_children(children, self._view.inserted_at(InboxItem.TYPE, self._id))

    async def _reopen_for_parent(self) -> None:
        """The run that waited for this one has been resumed, and needs a report."""
        last = await last_ending(self._store, self._url, self._run)
        if last.failure is None:  # It is open, or it has completed and reported.
            self._own.append(InboxItem.removal(self._id))
            return
        try:
            stopped = await stopped_run(self._store, self._url, self._run, last.failure)
        except HistoryGone:
            stopped = None
        # A run that the parent's code chose to cancel stays cancelled, because that code does not run again.
        outcome = Outcome.load(last.failure.data or "")
        is_unwanted = outcome.error == Failure("Cancelled", runs.cancelled_by(self._item.sender or ""))
        if stopped and not last.retry and not stopped.row.joined and not is_unwanted:
            self._own.append(reopening(self._run, stopped.row, last.resumes))
            self._own.append(replace(self._item, resumes=last.resumes + 1).record(self._id, "update"))
        else:
            report = InboxItem("child", sender=self._url, parent_run=self._item.payload, outcome=outcome)
            self._own.append(InboxItem.removal(self._id))
            self._records[self._item.sender or ""] = [report.record(self._run)]

    async def _go_on_after_failure(self) -> None:
        run, name = self._run, runs.round_of(self._run, self._item.resumes - 1)
        endings = await self._store.find(self._url, [runs.outcome_mark(each, name) for each in ("failed", "cancelled")])
        if not endings:
            raise HistoryGone(f"The record of run {run} of {self._url} was pruned before it could go on.")
        stopped = await stopped_run(self._store, self._url, run, endings[0])
        then, journal = stopped.view, Journal.of(stopped.journal)
        children: dict[str, str | None] = {}
        id, item = stopped.cause or ("", None)
        for rows in (awaited(run), asked(run)):
            children |= {child_run: rows for child_run, _ in then.rows(rows) if child_run != id}
            self._entities |= {child_run: from_json(child) for child_run, child in then.rows(rows)}
        if item and item.outcome and item.outcome.error and _gave_up_by_itself(stopped.journal):
            # The wake was told of a child's failure and passed it on. The child's next report starts a new wake.
            self._entities[id], children[id], item = item.sender or "", awaited(run), None
        if item is None:
            self._own.append(InboxItem.removal(self._id))
        else:
            self._own.append(replace(self._item, original=(id, item)).record(self._id, "update"))
            if stopped.journal:
                self._own.append(ActiveWake(self._id).record())
                children = await self._resume_journal(stopped.journal, journal, spans_of(stopped.journal)) | children
                await self._restore_for_wake(then, journal, stopped.journal)
        await self._reopen_received(then)
        # A report may have been in the inbox when the run ended.
        waiting = [then.inserted_at(InboxItem.TYPE, key) for key in children if then.get(InboxItem.TYPE, key)]
        await self._continue_children(children, min([then.offset, *waiting, *(e.offset for e in stopped.journal[:1])]))

    async def _resume_journal(
        self, events: Sequence[Event], journal: Journal, inherits: tuple[tuple[int, int], ...]
    ) -> dict[str, str | None]:
        """Add the "resume" entry, and return the child runs whose reports the wake may yet need.

        Each comes with the collection that must list it, or with None if the wake has not asked for its response.
        """
        entry = resume_entry(journal, self._env.clock.now(), inherits)
        self._own.append(entry.record(self._id, "note"))
        found = pages(self._store, self._url, events[0].offset, until=events[-1].offset, types=[InboxItem.TYPE])
        taken = {event.txid: event.key async for page in found for event in page if event.data is None}
        children: dict[str, str | None] = {}
        for event in events:
            for effect in Entry.load(event.data or "").effects if inherits else ():
                if effect.type == InboxItem.TYPE and parent_of(effect.stream) == self._url:
                    children[effect.key], self._entities[effect.key] = None, effect.stream
            if event.txid in taken:
                children.pop(taken[event.txid], None)
        forgotten = {journal.results[step].offset for step in entry.forget}
        return children | {taken[e.txid]: asked(self._run) for e in events if e.offset in forgotten and e.txid in taken}

    async def _restore_for_wake(self, then: View, journal: Journal, events: Sequence[Event]) -> None:
        """Bring back the answers that the wake had not taken yet, and its type's scratch rows."""
        self._own += [answer.record(id) for id, answer in Answer.all(then).items() if is_question_id(id)]
        if scratch := self._type.scratch:
            # In format 1 the handler itself cleared those rows, with a commit that followed from the failure.
            loose = journal.scopes[HANDLER].loose if HANDLER in journal.scopes else {}
            if clearing := [event.offset for event in events if Entry.load(event.data or "").step in loose]:
                then, _ = await loading.load(self._store, self._url, clearing[-1] - 1)
            self._own += scratch.restore(then, self._view)

    async def _reopen_received(self, then: View) -> None:
        """The runs of the messages that this run had received ended with it, so they go on with it too."""
        for message, _ in then.rows(received(self._run)):
            last, row = await last_ending(self._store, self._url, message), OpenRun.get(then, message)
            if row and last.failure and not last.retry:
                self._own.append(reopening(message, row, last.resumes))
                self._own.append(Record(received(self._run), message, "insert", "true"))

    async def _continue_children(self, children: dict[str, str | None], since: int) -> None:
        """Wait for these child runs again. Put back the reports of those that completed, and resume the others."""
        reports = await self._last_reports(children, since) if children else {}
        for run, rows in children.items():
            report = reports.get(run)
            child = (report and report.sender) or self._entities[run]
            if rows:
                self._own.append(Record(rows, run, "insert", dumps(child)))
            is_in_inbox = self._view.get(InboxItem.TYPE, run) is not None
            if not (report and report.outcome and report.outcome.status == "completed"):
                view = (await self._views.latest([child]))[child]
                if view.exists and not runs.is_dead(view, child):
                    self._own += [InboxItem.removal(run)] if is_in_inbox else []
                    if not runs.is_open(view, run) or view.get(CancelRequest.TYPE, runs.cancel_key(run)):
                        request = InboxItem("resume", payload=self._run, sender=self._url, parent_run=run)
                        self._records.setdefault(child, []).append(request.record(self._env.new_id()))
                    continue
                gone = Outcome("cancelled", error=Failure("Cancelled", "the entity was killed or deleted"))
                report = report or InboxItem("child", sender=child, parent_run=self._run, outcome=gone)
            self._own += [] if is_in_inbox else [report.record(run)]

    async def _last_reports(self, children: Container[str], since: int) -> dict[str, InboxItem]:
        found = pages(self._store, self._url, since - 1, until=self._view.offset, types=[InboxItem.TYPE])
        return {e.key: InboxItem.load(e.data) async for page in found for e in page if e.data and e.key in children}


def _gave_up_by_itself(journal: Sequence[Event]) -> bool:
    """Whether a wake ended because its handler raised, and not for a failed step, a divergence or a cancel."""
    last = Entry.load(journal[-1].data or "") if journal else None
    if last is None or last.scope != HANDLER or last.error is None:
        return False
    return not (last.forget or last.error.is_divergence or last.error.imposed)

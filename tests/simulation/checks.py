"""The promises, checked against the whole log once all work has finished. Each check yields violations."""

from collections import Counter
from typing import NamedTuple

from entityrt.entities.model.journal import Entry
from entityrt.entities.model.records import (
    ActiveWake,
    CancelRequest,
    ControlState,
    InboxItem,
    OpenQuestion,
    OpenRun,
    Outcome,
    Timer,
)
from tests.simulation.outside import MARK
from tests.simulation.programs import is_doomed, sequences_in, walk

_UNFINISHED = {InboxItem.TYPE, Timer.TYPE, OpenRun.TYPE, ActiveWake.TYPE, CancelRequest.TYPE, OpenQuestion.TYPE}
_TALLY = "state:tallies"
_KILLED = ControlState("killed").dump()
_WAITS = {"wait", "ask", "nap", "question", "receive", "race", "call", "recall", "agent"}


class Delivery(NamedTuple):
    """A message that reached an inbox, and what became of it."""

    url: str
    run: str
    message: dict
    parent_run: str | None
    outcomes: list

    @property
    def status(self):
        return self.outcomes[0].value["status"] if self.outcomes else None

    @property
    def is_deadlocked(self):
        return self.status == "cancelled" and self.outcomes[0].value["error"]["type"] == "Deadlock"

    @property
    def joined(self):
        """The run that received it, if it started no wake of its own."""
        return self.outcomes[0].value.get("joined") if self.outcomes else None


def unfinished(log):
    """The inbox, timer, run and question rows that are still there."""
    left = []
    for stream, events in log.items():
        rows = {}
        for event in events:
            if event.op == "erase":
                rows.clear()
            elif event.type in _UNFINISHED:
                rows[stream, event.type, event.key] = event.op
        left += [row for row, op in rows.items() if op != "delete"]
    return left


class Audit:
    def __init__(self, log, notes):
        self.log = log
        self.notes = notes
        events = [(stream, event) for stream, events in log.items() for event in events]
        self.marks = {event.key: event for _, event in events if event.type == MARK}
        self.mark_counts = Counter(event.key for _, event in events if event.type == MARK)
        self.outcomes = {}
        self.resumed = {}
        """The earlier outcomes of the runs that were opened again."""
        for _, event in events:
            if event.type == Outcome.TYPE:
                self.outcomes.setdefault(event.key, []).append(event)
            elif event.type == OpenRun.TYPE and event.op == "insert" and event.key in self.outcomes:
                self.resumed[event.key] = self.outcomes.pop(event.key)
        self.deliveries = [
            Delivery(url, event.key, mail["payload"], mail.get("parent_run"), self.outcomes.get(event.key, []))
            for url, event in events
            if event.type == InboxItem.TYPE and event.data and "ops" in (mail := event.value).get("payload", ())
        ]
        self.by_id = {delivery.message["id"]: delivery for delivery in self.deliveries}
        self.ops = [op for delivery in self.deliveries for op in walk(delivery.message["ops"])]

    def violations(self):
        yield from self.the_log_is_well_formed()
        yield from self.nothing_acknowledged_is_lost()
        yield from self.nothing_takes_effect_twice()
        yield from self.effects_commit_together()
        yield from self.no_update_is_lost()
        yield from self.senders_keep_their_order()
        yield from self.ids_are_unique()
        yield from self.the_killed_do_nothing()
        yield from self.a_patch_takes_one_branch()
        for delivery in self.deliveries:
            yield from self.a_run_ends_once_and_for_a_reason(delivery)
            if delivery.status == "completed" and not delivery.joined:
                yield from self.a_completed_run_did_everything(delivery)

    def the_log_is_well_formed(self):
        for stream, events in self.log.items():
            rows, offset = set(), 0
            for event in events:
                row = (event.type, event.key)
                # An erasure also removes what its own batch wrote, so the disk never shows those events.
                offset = event.offset if event.op == "erase" else offset + 1
                if event.offset != offset:
                    yield f"{stream} has offset {event.offset} in place of {offset}"
                if event.op in ("insert", "update", "delete") and (row in rows) == (event.op == "insert"):
                    yield f"{stream} cannot {event.op} {row} at offset {offset}"
                if event.op == "erase":
                    rows.clear()
                (rows.add if event.op in ("insert", "update") else rows.discard)(row)

    def nothing_acknowledged_is_lost(self):
        for id in sorted(self.notes.acknowledged - self.by_id.keys()):
            yield f"{id} was acknowledged, and lost"

    def nothing_takes_effect_twice(self):
        for counts in (self.mark_counts, Counter(delivery.message["id"] for delivery in self.deliveries)):
            yield from (f"{id} took effect {count} times" for id, count in counts.items() if count > 1)
        yield from (f"a failed step's write was kept: {id}" for id in self.marks if id.startswith("dropped"))

    def effects_commit_together(self):
        tallied = {e.value["ids"][-1]: e.txid for es in self.log.values() for e in es if _adds_to_a_tally(e)}
        for op in self.ops:
            id, mark = op["id"], self.marks.get(op["id"])
            if op["op"] in ("tally", "bump", "found") and tallied.get(id) != (mark and mark.txid):
                yield f"the two writes of {id} did not commit together"
            is_sent = mark is not None and mark.value.get("is_sent", True)
            may_be_dropped = is_sent and op["op"] in ("timer", "schedule") and self.notes.removed
            if "message" in op and (op["message"]["id"] in self.by_id) != is_sent and not may_be_dropped:
                yield f"of {id} and its message {op['message']['id']}, only one committed"

    def no_update_is_lost(self):
        for stream, events in self.log.items():
            last = {}
            for event in events:
                if event.op == "erase":
                    last.clear()
                elif _adds_to_a_tally(event):
                    if event.value["ids"][:-1] != last.get(event.key, []):
                        yield f"{stream} lost an update at offset {event.offset}"
                    last[event.key] = event.value["ids"]
        transfers = sum(op["op"] == "transfer" and op["id"] in self.marks for op in self.ops)
        balance = [event.value["balance"] for event in self.log["db:right"] if event.type == "state:accounts"][-1]
        if balance != transfers:
            yield f"{transfers} transfers left a balance of {balance}"

    def senders_keep_their_order(self):
        sequences = [delivery.message["ops"] for delivery in self.deliveries]
        sequences += [ops for op in self.ops for ops in sequences_in(op)]
        orders = [[op["message"]["id"] for op in ops if op["op"] in ("send", "errand")] for ops in sequences]
        for order in (*orders, *self.notes.orders):
            reached = {}
            for id in (id for id in order if id in self.marks and self.by_id[id].run not in self.resumed):
                url, offset = self.by_id[id].url, self.marks[id].offset
                if offset < reached.get(url, 0):
                    yield f"{id} overtook an earlier message to {url}"
                reached[url] = offset

    def ids_are_unique(self):
        users = dict(self.notes.users)
        for id, mark in self.marks.items():
            if "uuid" in mark.data and (other := users.setdefault(mark.value["uuid"], id)) != id:
                yield f"{id} shares an id with {other}"

    def a_patch_takes_one_branch(self):
        for id in (op["id"] for op in self.ops if op["op"] == "patch"):
            if f"old {id}" in self.marks and f"new {id}" in self.marks:
                yield f"both the old and the new step of patch {id} took effect"

    def the_killed_do_nothing(self):
        for url, events in self.log.items():
            is_killed = False
            for event in events:
                is_killed = event.op != "erase" and (is_killed or event.data == _KILLED)
                if is_killed and event.type in (MARK, Entry.TYPE):
                    yield f"{url} ran at offset {event.offset}, after it was killed"

    def a_run_ends_once_and_for_a_reason(self, delivery):
        id, doomed = delivery.message["id"], is_doomed(delivery.message)
        is_removed = self.notes.is_removed(delivery.url)
        if not delivery.outcomes and is_removed and "delete" in self.notes.orders_given:
            return
        if len(delivery.outcomes) != 1:
            yield f"the run of {id} ended {len(delivery.outcomes)} times"
        elif delivery.joined or delivery.is_deadlocked:
            return  # `WaitAudit` checks these.
        elif delivery.status == "cancelled" and f"recall of {id}" in self.marks:
            return
        elif delivery.status == "cancelled":
            parents = [event.value["status"] for event in self.outcomes.get(delivery.parent_run, ())]
            is_orphan = delivery.parent_run and not parents and self.notes.removed
            if (
                delivery.run not in self.notes.cancelled
                and parents in ([], ["completed"])
                and not (is_removed or is_orphan)
            ):
                yield f"the run of {id} was cancelled for no reason"
        elif doomed != (delivery.status == "failed") or (doomed and "doomed" not in delivery.outcomes[0].data):
            yield f"the run of {id} ended wrongly: {delivery.outcomes[0].value}"

    def a_completed_run_did_everything(self, delivery):
        id, outcome = delivery.message["id"], delivery.outcomes[0]
        if outcome.value.get("response") != id:
            yield f"the response of {id} is {outcome.value.get('response')}"
        for op in walk(delivery.message["ops"]):
            if op["id"] not in self.marks:
                yield f"{id} completed without {op['op']} {op['id']}"
            elif op["op"] in ("child", "ask", "errand", "call", "recall") and (
                child := self.by_id.get(op["message"]["id"])
            ):
                report = self.marks.get(f"report of {op['message']['id']}")
                if op["op"] == "errand" and child.status != "completed":
                    continue  # Only its response says which errand a report is about.
                statuses = [child.status or "cancelled", *(["WaitTimeout"] if op.get("timeout") else [])]
                statuses += ["Deadlock"] if child.is_deadlocked else []
                if report is None or report.txid > outcome.txid or report.value["status"] not in statuses:
                    yield f"{id} completed without the right report of its child {op['message']['id']}"

    def observers_hear_every_change(self, ids):
        for id in ids:
            for event in self.log[f"db:{id}"]:
                is_news = event.type.startswith("state:") and event.entity != "/watcher/w"
                if is_news and f"db:{id}@{event.offset}" not in self.marks:
                    yield f"the watcher never heard of offset {event.offset} of db {id}"

    def bodies_run_only_when_they_must(self):
        """With no faults, a step that nothing can cut off runs once, and once more for each failure."""
        for delivery in self.deliveries:
            steps = [op for op in walk(delivery.message["ops"]) if op["op"] == "step"]
            is_plain = not any("branches" in op for op in walk(delivery.message["ops"]))
            if delivery.run in self.resumed:
                continue
            if delivery.status == "completed" and (is_plain or not any(op["failures"] for op in steps)):
                for op in steps:
                    runs = self.notes.bodies[op["id"]]
                    if runs != 1 + op["failures"] and not any(map(_can_unwind_a_step, walk(op["ops"]))):
                        yield f"the body of step {op['id']} ran {runs} times"


def _adds_to_a_tally(event):
    return event.type == _TALLY and event.value["ids"]


def _can_unwind_a_step(op):
    """A wait lets the wake be evicted."""
    return op["op"] in _WAITS or op.get("failures")

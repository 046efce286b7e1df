"""The promises of waits, checked against the whole log once all work has finished. Each check yields violations."""

import re

from entityrt.entities.model.journal import Entry, escaped_name
from entityrt.entities.model.records import Answer, CancelRequest, InboxItem, OpenQuestion
from tests.simulation.programs import walk


class WaitAudit:
    def __init__(self, audit):
        self._audit = audit
        self._marks = audit.marks
        self._arrivals = {}
        """The first answer to each question, by its prompt, and the first message of each type."""
        for events in audit.log.values():
            # While a run is failed its messages get wakes of their own, and a resume gives its answers back.
            is_resumed = any(event.type == InboxItem.TYPE and (event.value or {}).get("resumes") for event in events)
            gone = {event.key for event in events if event.type == Entry.TYPE} if is_resumed else set()
            for event in events:
                if event.type == Answer.TYPE and event.data and isinstance(value := event.value["value"], str):
                    name = value.partition(" by ")[0].removeprefix("wait ")
                    if name not in self._arrivals or self._arrivals[name].key == event.key:
                        self._arrivals[name] = event
                elif event.type == InboxItem.TYPE and event.data and event.key not in gone:
                    self._arrivals.setdefault(event.value.get("type"), event)

    def violations(self):
        for url, events in self._audit.log.items():
            yield from self.a_question_takes_one_answer_while_it_is_open(url, events)
            yield from self.nothing_ends_before_its_time(url, events)
        for delivery in self._audit.deliveries:
            if delivery.joined:
                yield from self.a_received_message_takes_effect(delivery)
            elif delivery.is_deadlocked:
                yield from self.a_deadlock_is_a_cycle(delivery)
            for op in walk(delivery.message["ops"]):
                if mark := self._marks.get(op["id"]):
                    yield from self.a_wait_ends_for_a_reason(op, mark.value)

    def a_question_takes_one_answer_while_it_is_open(self, url, events):
        closed_in, answered = {}, {}
        for event in events:
            if event.type == OpenQuestion.TYPE:
                closed_in[event.key] = None if event.data else event.txid
                if event.data and event.key in answered:
                    yield f"question {event.key} of {url} was asked again after its answer"
            elif event.type == Answer.TYPE and event.data and event.key.startswith("q_"):
                if answered.get(event.key) == event.data:
                    continue  # A run that is resumed gets back the answers that it had not taken.
                if event.key in answered or closed_in.get(event.key) != event.txid:
                    yield f"question {event.key} of {url} took an answer although it was closed"
                answered[event.key] = event.data

    def nothing_ends_before_its_time(self, url, events):
        """This covers the pause between a step's attempts. A clock that is set back ends that pause."""
        due = {}
        for event in events:
            if event.type == Entry.TYPE and '"time"' in event.data and not self._audit.notes.sets_clocks:
                entry = Entry.load(event.data)
                if entry.kind != "start" and entry.time < due.pop((event.key, entry.scope), 0):
                    yield f"{escaped_name(entry.scope)} of {url} was tried again too soon, at offset {event.offset}"
                if entry.retry_at:
                    due[event.key, entry.scope] = entry.retry_at

    def a_received_message_takes_effect(self, delivery):
        id, outcome = delivery.message["id"], delivery.outcomes[0]
        mark, ends = self._marks.get(id), self._audit.outcomes.get(delivery.joined, ())
        if mark and mark.value.get("is_replied_to"):
            if (outcome.txid, outcome.value.get("response")) != (mark.txid, id):
                yield f"the sender of {id} did not get its reply: {outcome.value}"
        elif [(end.txid, end.value["status"]) for end in ends] != [(outcome.txid, delivery.status)]:
            if not self._audit.notes.is_removed(delivery.url):
                yield f"the run of {id} did not end with the run that received it"
        elif delivery.status == "completed" and not mark:
            yield f"{id} was taken from the inbox, and no handler was given it"

    def a_deadlock_is_a_cycle(self, delivery):
        """When the run was told to end, each entity that the error names was waiting for another's run."""
        requests = (e for e in self._audit.log[delivery.url] if e.type == CancelRequest.TYPE and e.data)
        txid = max(event.txid for event in requests if event.value["run"] == delivery.run)
        urls = re.findall(r"/actor/[\w/]+", delivery.outcomes[0].value["error"]["message"])
        if len(set(urls)) < 2:
            yield f"the deadlock of {delivery.message['id']} names no cycle"
        for url in urls:
            waiting = {}
            for event in self._audit.log[url]:
                if event.txid < txid and event.type.startswith(("entityrt:awaited:", "entityrt:asked:")):
                    waiting[event.type, event.key] = event.data
            if not any(waiting.values()):
                yield f"the deadlock of {delivery.message['id']} names {url}, which waited for no run"

    def a_wait_ends_for_a_reason(self, op, mark):
        id = op["id"]
        if op["op"] == "question" and id in self._arrivals and mark["got"] is None:
            yield f"question {id} took an answer, and timed out all the same"
        if op["op"] == "race":
            offsets = {entrant["id"]: self._arrival_of(entrant) for entrant in op["entrants"]}
            if (won := offsets[mark["winner"]]) and won > min(filter(None, offsets.values())):
                yield f"{mark['winner']} won race {id}, although it was not the first in the log"
        if op["op"] == "agent":
            for payment in (payment for turn in op["turns"] for payment in turn):
                if payment["is_right"] and payment["id"] not in self._marks:
                    yield f"payment {payment['id']} was approved, and not made"

    def _arrival_of(self, entrant):
        """The offset of what an entrant waits for, unless another wait could have taken it."""
        name = entrant.get("type", entrant["id"])
        return self._arrivals[name].offset if name != "note" and name in self._arrivals else None

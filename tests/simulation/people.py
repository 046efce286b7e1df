"""The people whom entities wait for. They watch the log, and answer late, twice, and on several nodes at once."""

import asyncio
import itertools
from contextlib import suppress

from entityrt import EntityKilled, EntityNotFound, QuestionClosed
from entityrt.agents import events
from entityrt.entities.model.journal import Entry, escaped_name
from entityrt.entities.model.records import Answer, OpenQuestion
from tests.simulation.clients import UNAVAILABLE

_DELAYS = (0, 0, 0.01, 0.05, 0.1, 0.5)


class People:
    def __init__(self, random, cluster, clients, notes, start):
        self._random = random
        self._cluster = cluster
        self._clients = clients
        self._notes = notes
        self._start = start
        self._serials = itertools.count()
        self._wanted = {}
        """By entity, the type of each message that it has waited for."""

    def on_event(self, url, event):
        if event.type == OpenQuestion.TYPE and event.op == "insert":
            self._on_question(url, event.key, event.value)
        elif event.type == events.QUESTION:
            for _ in range(self._random.randint(1, 3)):
                self._start(self._answer_by_name(url, event.value["name"], event.value["args"]["is_right"]))
        elif event.type == Entry.TYPE and "@receive" in event.data:
            entry = Entry.load(event.data)
            if escaped_name(entry.step) == "@receive":
                # A steered agent looks again after each message, so a message for every look might never let it go on.
                (type,) = entry.args["types"]
                if not type.startswith("steering") or self._random.random() < 0.5:
                    self._wanted.setdefault(url, []).append(type)
                    self._start(self._send_note(url, type))
        elif event.type == Entry.TYPE and event.value["kind"] == "resume":
            # The messages that came while the run had ended have started wakes of their own.
            for type in self._wanted.get(url, ()):
                self._start(self._send_note(url, type))

    def _on_question(self, url, id, question):
        """The simulated handlers give a question's prompt as its data too, and expect it back in the answer."""
        prompt = question["prompt"]
        if question.get("data") == prompt or (prompt.startswith("wait ") and self._random.random() < 0.5):
            for _ in range(self._random.randint(1, 3)):
                self._start(self._answer_by_id(url, id, f"{prompt} by {next(self._serials)}"))
        elif prompt == "Approve pay?":
            self._start(self._answer_by_id(url, id, question["data"]["args"]["is_right"]))
        elif prompt.startswith("wait "):
            self._start(self._answer_by_name(url, prompt, f"{prompt} by name"))

    async def _hesitate(self):
        await asyncio.sleep(self._random.choice(_DELAYS))

    async def _answer_by_name(self, url, name, value):
        await self._hesitate()
        with suppress(EntityKilled, EntityNotFound, QuestionClosed):
            await self._clients.persist(lambda runtime: runtime.answer(url, name, value))

    async def _answer_by_id(self, url, id, value):
        await self._hesitate()
        by, is_in_doubt = f"person {next(self._serials)}", False
        while True:
            try:
                await (await self._cluster.runtime()).answer(url, id, value, by=by)
            except UNAVAILABLE:
                is_in_doubt = True
                await asyncio.sleep(0.1)
            except (QuestionClosed, EntityKilled, EntityNotFound):
                self._notes.require(is_in_doubt or not self._is_stored(url, by), f"{value!r} was refused and stored")
                return
            else:
                self._notes.require(self._is_stored(url, by), f"{value!r} was acknowledged, and not stored")
                return

    def _is_stored(self, url, by):
        answers = (event for event in self._cluster.disk.log[url] if event.type == Answer.TYPE and event.data)
        return any(event.value.get("by") == by for event in answers)

    async def _send_note(self, url, type):
        """Each `receive` brings one message of its type. If that comes too late, it starts a wake of its own."""
        await self._hesitate()
        await self._clients.deliver(url, lambda: {"id": f"note {next(self._serials)}", "ops": []}, type)

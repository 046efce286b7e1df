"""`entityrt questions` and `answer`, the questions that `run` asks, and how `log` tells of waits."""

import getpass
import json
import os
import pty
import re
import signal
import subprocess
from contextlib import contextmanager

import pytest

from tests.cli.reading import ask, read_until
from tests.desk import registry

APP = "tests.desk:registry"
HUNG = 120


@pytest.fixture(autouse=True)
def desk(folder, monkeypatch):
    monkeypatch.setenv("ENTITYRT_APP", APP)


@pytest.fixture
def asking(happen):
    """Sends each entity a message, in order, and returns the open questions."""

    def send(*urls, payload=40):
        async def story(runtime):
            for url in urls:
                await runtime.send(url, payload)
                await runtime.idle()

        happen(story, registry)
        return ask("questions")

    return send


def response(entityrt, url):
    return json.loads(entityrt("run", url, "--json").stdout)["response"]


def test_questions_are_listed_oldest_first_with_all_that_a_person_decides_by(entityrt, asking):
    ids = [question.id for question in asking("/refund/b", "/agent/c", "/form/a", "/named/d")]
    text = entityrt("questions").stdout
    assert re.findall("q_[0-9a-f]+", text) == ids
    for shown in ("Refund this order?", "amount: 40", "Answer with yes or no.", 'args: {"amount": 40}', "/named/d"):
        assert shown in text
    listed = json.loads(entityrt("questions", "--json", "--limit", "3").stdout)
    assert [question["id"] for question in listed] == ids[:3]
    assert (listed[0]["data"], listed[0]["schema"]) == ({"amount": 40}, {"type": "boolean"})
    assert [each["url"] for each in json.loads(entityrt("questions", "/form/a", "--json").stdout)] == ["/form/a"]
    assert "Did you mean /form/a?" in entityrt("questions", "/form/aa", status=1).stderr


def test_a_questions_text_cannot_act_on_the_terminal(entityrt, asking):
    asking("/refund/a", payload="\x1b]0;x\x07")
    assert "\x1b" not in entityrt("questions").stdout + entityrt("log", "/refund/a").stdout


@pytest.mark.parametrize(("text", "verdict"), [("Yes.", True), (" NO ", False)])
@pytest.mark.parametrize("url", [(), ("/refund/a",)])
def test_an_id_takes_one_answer_with_or_without_the_url(entityrt, asking, url, text, verdict):
    (question,) = asking("/refund/a")
    entityrt("answer", *url, question.id, text, "--by", "ann")
    late = entityrt("answer", *url, question.id, "yes", status=1)
    assert ("was not stored" in late.stderr, late.stdout) == (True, "")
    assert response(entityrt, "/refund/a") is verdict
    line = rf'\d\d:\d\d:\d\d\.\d+ +answer "Refund this order\?": {json.dumps(verdict)}, by ann\n'
    assert re.search(line, entityrt("log", "/refund/a").stdout)


def test_an_answer_that_does_not_fit_is_refused_and_the_question_stays_open(entityrt, asking):
    refund, form = asking("/refund/a", "/form/a")
    assert "Answer with yes or no" in entityrt("answer", refund.id, "maybe", status=1).stderr
    assert "no VALUE" in entityrt("answer", refund.id, status=2).stderr
    assert "not a whole id" in entityrt("answer", "/refund/a", refund.id[:-1], "yes", status=2).stderr
    assert "is closed" in entityrt("answer", "/form/a", refund.id, "yes", status=1).stderr
    assert "amount" in entityrt("answer", form.id, '{"amount": "much", "method": "card"}', status=1).stderr
    assert ask("questions") == [refund, form]
    entityrt("answer", form.id, "-", input='{"amount": 12, "method": "card"}')
    assert response(entityrt, "/form/a") == {"amount": 12, "method": "card", "note": ""}
    assert f"by {getpass.getuser()}" in entityrt("log", "/form/a").stdout


@pytest.mark.parametrize("key", ["id", "name"])
def test_an_agents_call_is_approved_by_yes_and_refused_by_a_reason(entityrt, asking, key):
    first, second = (getattr(question, key) for question in asking("/agent/a", "/agent/b"))
    assert "answer only yes" in entityrt("answer", "/agent/a", first, "Yes, go ahead", status=1).stderr
    entityrt("answer", "/agent/a", first, "Yes.")
    assert entityrt("answer", "/agent/b", second, "Too much").stdout.startswith("Refused")
    assert response(entityrt, "/agent/a") == "paid 40"
    assert "Too much" in response(entityrt, "/agent/b")


def test_the_log_tells_of_each_kind_of_wait(entityrt, happen):
    async def story(runtime):
        await runtime.send("/ticket/t", 40)
        await runtime.idle()
        await runtime.advance(90)
        await runtime.call("/ticket/t", "never mind", type="cancel")

    happen(story, registry)
    told = [line[22:] for line in entityrt("log", "/ticket/t").stdout.splitlines()]
    expected = [
        "wait for the response of /echo/e",
        "receive the response of /echo/e: 40",
        "sleep for 1.5 min",
        "wake from the sleep",
        'ask "Refund this order?" {"amount": 40} (q_',
        "receive message 'cancel' from outside (first in its race): \"never mind\"",
        'withdraw question "Refund this order?"',
        "reply to the message 'cancel' from outside: \"Nothing was paid.\"",
        'respond "withdrawn"',
    ]
    assert [start for line in told for start in expected if line.startswith(start)] == expected


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), ("--quiet",)])
def test_without_a_terminal_run_reads_nothing_and_names_the_question(launch, entityrt, options):
    process = launch("run", "/caller/a", "40", *options, stdin=subprocess.PIPE)
    id = re.search(r"entityrt answer (\S+) VALUE", read_until(process, "Refund this order?"))[1]
    entityrt("answer", id, "yes")
    assert (process.wait(HUNG), process.stdout.read().splitlines()[-1]) == (0, "true")


class Terminal:
    def __init__(self, descriptor, process):
        self.process, self._descriptor, self._unread = process, descriptor, ""

    def until(self, text):
        while text not in self._unread:
            self._unread += os.read(self._descriptor, 4096).decode(errors="replace")
        seen, _, self._unread = self._unread.partition(text)
        return seen

    def type(self, after, text):
        self.until(after)
        os.write(self._descriptor, text.encode())


@pytest.fixture
def at_terminal(launch, monkeypatch):
    @contextmanager
    def run(*words, typed_ahead=""):
        monkeypatch.setenv("TERM", "xterm")
        ours, theirs = pty.openpty()
        with open(ours), open(theirs):
            os.write(ours, typed_ahead.encode())
            yield Terminal(ours, launch("run", *words, stdin=theirs, stdout=theirs, stderr=theirs))

    return run


@pytest.mark.slow
def test_run_asks_at_a_terminal_until_the_answer_fits_and_ignores_what_was_typed_before(at_terminal, entityrt):
    with at_terminal("/refund/a", "40", typed_ahead="no\n") as terminal:
        assert "amount: 40" in terminal.until("Answer (yes or no)")
        terminal.type(":", "perhaps\n")
        terminal.type("Answer (yes or no)", "Yes.\n")
        terminal.until("completed")
        assert terminal.process.wait(HUNG) == 0
    assert response(entityrt, "/refund/a") is True


@pytest.mark.slow
def test_run_asks_for_an_object_a_field_at_a_time(at_terminal, entityrt):
    with at_terminal("/form/a", "40", "--quiet") as terminal:
        for label, text in [("amount (", "many"), ("amount (", "12"), ("(card or voucher)", "Card"), ("optional", "")]:
            terminal.type(label, f"{text}\n")
        assert terminal.process.wait(HUNG) == 0
    assert response(entityrt, "/form/a") == {"amount": 12, "method": "card", "note": ""}


@pytest.mark.slow
def test_what_is_typed_for_a_question_that_closes_does_not_answer_the_next(at_terminal, entityrt):
    with at_terminal("/twice/a", "40") as terminal:
        terminal.type("Answer (yes or no)", "y")
        entityrt("answer", ask("questions")[0].id, "no")
        terminal.type("This question has closed", "es\n")
        terminal.until("Second?")
        terminal.type("Answer (yes or no)", "\x04")
        terminal.until("Left open")
        terminal.process.send_signal(signal.SIGINT)
        assert terminal.process.wait(HUNG) == 130
    assert [question.prompt for question in ask("questions")] == ["Second?"]

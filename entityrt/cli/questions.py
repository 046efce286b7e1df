"""`entityrt questions` and `entityrt answer`, and how the command line shows a question and reads an answer."""

import getpass
import re
import shlex
from collections.abc import Iterator
from typing import Any

import click

from entityrt.cli import printing
from entityrt.cli.formatting import format_time
from entityrt.cli.inputs import ValueArgument, given_value, value_options
from entityrt.cli.invocation import Invocation, command
from entityrt.cli.printing import Styled, as_text
from entityrt.entities.model.answers import describe_answer, opening_verdict, value_of, verdict_in
from entityrt.entities.model.records import is_question_id
from entityrt.entities.model.urls import canonical
from entityrt.errors import InvalidValue, QuestionClosed
from entityrt.history import History
from entityrt.history.diffs import brief
from entityrt.history.lookup import find_entity
from entityrt.history.questions import Question

_PARTIAL_ID = re.compile("q_[0-9a-f]{8,}")


@command()
@click.argument("url", required=False)
@click.option("--limit", "-n", type=click.IntRange(1), help="Only this many of the oldest.")
async def questions(cli: Invocation, url: str | None, limit: int | None) -> None:
    """List the open questions, oldest first. With URL, list those of that entity's tree."""
    async with cli.open_for_reading() as store:
        if url is not None:
            await find_entity(store, canonical(url))
        found = await History(store).questions(url)
    if cli.json:
        printing.json_line(found[:limit])
        return
    for question in found[:limit]:
        printing.line(Styled(question.id, "bold cyan"), "  ", question.url)
        print_question(question, indent=2)
        printing.line(Styled(f"  Answer with {describe_answer(question.schema)}.", "dim"))
        printing.line()
    if len(found) > len(found[:limit]):
        printing.note(f"{printing.count(len(found) - len(found[:limit]), 'newer question')} not shown.")
    printing.note("To answer one: entityrt answer ID VALUE" if found else "No open questions.")


def print_question(question: Question, *, indent: int, err: bool = False) -> None:
    """Print the prompt, the data and the deadline. Nothing is cut, because a person decides by what they read here."""
    printing.lines(question.prompt, indent=indent, style="bold", err=err)
    for text in _data_lines(question.data):
        printing.line(" " * (indent + 2), text, err=err)
    if question.deadline:
        printing.line(" " * indent, Styled(f"Open until {format_time(question.deadline)}.", "dim"), err=err)


def _data_lines(data: Any) -> Iterator[str]:
    if isinstance(data, dict):
        yield from (f"{name}: {as_text(value)}" for name, value in data.items())
    elif data is not None:
        yield as_text(data)


def waiting_text(question: Question) -> str:
    """Say in one line what an entity waits for, with the command that answers it."""
    if question.prompt == question.name:
        return f"waits for an answer: {shlex.join(['entityrt', 'answer', question.url, question.name, 'VALUE'])}"
    data = "" if question.data is None else f" {as_text(question.data)}"
    return f"asks: {question.prompt}{data} To answer: entityrt answer {question.id} VALUE"


@command()
@click.argument("url", metavar="[URL]")
@click.argument("name", metavar="ID|NAME", required=False)
@click.argument("value", required=False)
@value_options
@click.option("--by", metavar="NAME", help="Who answers, for the log. The default is your login name.")
async def answer(cli: Invocation, file: str | None, json_input: bool, by: str | None, **words: str | None) -> None:
    """Answer the question with this ID, which `entityrt questions` lists. VALUE is read as the question requires.

    With a URL and a NAME, give VALUE to the entity's `ctx.wait_for(NAME)`: the call that is waiting, or else the next.
    """
    url, name, text = _parts([word for key in ("url", "name", "value") if (word := words[key]) is not None])
    value = given_value(text, file, json_input)
    cli.require_store()
    if url is None:
        async with cli.open_for_reading() as store:
            url = next((each.url for each in await History(store).questions() if each.id == name), None)
    if url is None:
        raise QuestionClosed(
            f"No open question has the id {name}. It has closed, or the id is mistyped. This answer was not stored."
        )
    async with cli.runtime_for_control(url) as runtime:
        waiting = [each for each in await runtime.history.questions(url) if each.url == url]
        question = next((each for each in waiting if name in (each.id, each.name)), None)
        given = _read(value, question)
        await runtime.answer(url, name, given, by=by or login_name())
    result = {"url": url, "name": name, "id": question and question.id, "value": given, "waiting": bool(question)}
    cli.report(result, answered_text(question, given) if question else f"Answered {name!r} of {url}.")
    if not question:
        others = f" It waits for {', '.join(repr(each.name) for each in waiting)}." if waiting else ""
        printing.note(f"{url} is not waiting for {name!r} now, so the answer is kept until it does.{others}")


def _parts(words: list[str]) -> tuple[str | None, str, str | None]:
    """Split the arguments into the URL, the id or name, and the value."""
    if is_question_id(words[0]):
        url, rest = None, words
    elif "/" in words[0]:
        url, rest = canonical(words[0]), words[1:]
    else:
        raise click.UsageError(f"{words[0]!r:.80} is not a question's id or a URL. `entityrt questions` lists the ids.")
    if not rest:
        raise click.UsageError("After the URL, give a question's ID or the NAME of a wait.")
    if len(rest) > 2:
        raise click.UsageError("VALUE is one argument. Put it in quotes.")
    if _PARTIAL_ID.fullmatch(rest[0]) and not is_question_id(rest[0]):
        raise click.UsageError(f"{rest[0]!r:.80} is not a whole id. `entityrt questions` lists the ids.")
    return url, rest[0], rest[1] if len(rest) == 2 else None


def _read(value: ValueArgument, question: Question | None) -> Any:
    if question is None:
        return value.read("The answer", lambda text: value_of(text, {}))
    if not value and question.id == question.name:
        raise click.UsageError(f"There is no VALUE. Answer with {describe_answer(question.schema)}.")
    return value.read("The answer", lambda text: typed_answer(question, text))


def takes_a_reason(question: Question) -> bool:
    """Whether it is an agent's request for approval, which any text refuses. The model gets the text as the reason."""
    return question.name != question.id and question.schema.get("type") == "boolean"


def typed_answer(question: Question, text: str) -> Any:
    """The answer that a typed text stands for. Raises `InvalidValue`."""
    if not takes_a_reason(question) or verdict_in(text) is not None:
        return value_of(text, question.schema)
    if opening_verdict(text):
        raise InvalidValue(f"{text!r:.200} would be taken as the reason for a refusal. To approve, answer only yes.")
    return text


def answered_text(question: Question, value: Any) -> str:
    if question.prompt == question.name:
        return f"Answered {question.name!r} of {question.url}."
    subject = f"{brief(question.prompt)} of {question.url}"
    if takes_a_reason(question) and isinstance(value, str) and not verdict_in(value):
        return f"Refused {subject}, with the reason {brief(value)}."
    return f"Answered {subject} with {'yes' if value is True else 'no' if value is False else brief(value)}."


def login_name() -> str:
    try:
        return getpass.getuser()
    except (OSError, KeyError):  # A container's user may have no name.
        return "command line"

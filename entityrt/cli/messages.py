"""`entityrt spawn` and `send`, which write to the store and run no handler.

The functions that wait for a run and print its result are here too, and `entityrt run` shares them.
"""

import shutil
import sys
import textwrap
from dataclasses import dataclass
from typing import Any

import click

from entityrt.cli import printing
from entityrt.cli.inputs import ValueArgument, value_argument
from entityrt.cli.invocation import FAILED, Invocation, command
from entityrt.cli.options import DurationType
from entityrt.entities.model.urls import canonical, id_of, parent_of, type_of, url_for
from entityrt.errors import InvalidUrl, RunFailed
from entityrt.runtime import Runtime


@command()
@click.argument("words", metavar="TYPE ID [ARGS]", nargs=-1, required=True)
@click.option("--args", "args_option", metavar="JSON", help="ARGS, as an option.")
@click.option("--file", "-f", metavar="FILE", help="Read ARGS from a file, or with -, from stdin.")
@click.option("--tag", "tags", metavar="NAME[=VALUE]", multiple=True, help="A label that `ps` can filter by.")
async def spawn(
    cli: Invocation, words: tuple[str, ...], args_option: str | None, file: str | None, tags: tuple[str, ...]
) -> None:
    """Create an entity and print its URL. If it exists, it keeps the args that it has.

    ARGS is a JSON object. A URL can take the place of TYPE and ID.
    """
    url, texts = _url_and_rest(words)
    if args_option is not None:
        texts.append(args_option)
    if len(texts) > 1:
        raise click.UsageError("ARGS is one JSON object, in quotes, and is given once.")
    if parent := parent_of(url):
        raise InvalidUrl(f"{url} is a child's URL, and only its parent, {parent}, can spawn it.")
    args = ValueArgument(texts[0] if texts else None, file, is_json=True).read("The args")
    async with cli.runtime_for_sending(type_of(url)) as runtime:
        await runtime.spawn(type_of(url), id_of(url), args, tags=dict(tag.partition("=")[::2] for tag in tags))
    cli.report({"url": url}, url)


def _url_and_rest(words: tuple[str, ...]) -> tuple[str, list[str]]:
    if words[0].startswith("/"):
        return canonical(words[0]), list(words[1:])
    if len(words) < 2:
        raise click.UsageError("Give a TYPE and an ID, or a URL such as /debate/a.")
    return url_for(words[0], words[1]), list(words[2:])


@command()
@click.argument("url")
@value_argument("message")
@click.option("--type", metavar="TYPE", help="The message's type.")
@click.option("--after", type=DurationType(), help="Deliver it after this long.")
@click.option("--idempotency-key", "--key", "key", metavar="KEY", help="The same key gives the same run.")
@click.option("--wait", is_flag=True, help="Print the response, once another process has handled the message.")
@click.option("--timeout", type=DurationType(), help="With --wait, stop waiting after this long.")
async def send(
    cli: Invocation,
    url: str,
    message: ValueArgument,
    type: str | None,
    after: float | None,
    key: str | None,
    wait: bool,
    timeout: float | None,
) -> int:
    """Send MESSAGE to the entity at URL, and print its run's id once it is durable.

    A process that runs the application, such as `entityrt work`, then handles the message.
    """
    if timeout is not None and not wait:
        raise click.UsageError("--timeout is for --wait. To deliver the message later, use --after.")
    url, payload = canonical(url), message.read("The message")
    async with cli.runtime_for_sending(type_of(url)) as runtime:
        run = await runtime.send(url, payload, type=type, after=after, idempotency_key=key)
        if not message and not cli.json:
            printing.note("There is no MESSAGE, so the payload is null. To read one from stdin, write -.")
        if not wait:
            cli.report({"url": url, "run": run}, run)
            return 0
        result = await wait_for_result(runtime, url, run, timeout)
        print_result(cli, result)
    return 0 if result.status == "completed" else FAILED


@dataclass(frozen=True, slots=True)
class RunResult:
    """How a run ended. `--json` prints these fields."""

    url: str
    run: str
    status: str = "completed"
    response: Any = None
    error: str | None = None
    traceback: str | None = None


async def wait_for_result(runtime: Runtime, url: str, run: str, timeout: float | None) -> RunResult:
    try:
        return RunResult(url, run, response=await runtime.response(url, run, timeout=timeout))
    except RunFailed as failed:
        return RunResult(url, run, failed.status, error=failed.error, traceback=failed.traceback)


def print_result(cli: Invocation, result: RunResult) -> None:
    if cli.json:
        printing.json_line(result)
    elif result.status == "held":
        printing.lines(f"The run of {result.url} is held: {result.error}", style="red", err=True)
        printing.note("Nothing is lost. After a fix, `entityrt resume URL` lets the held entity go on.")
    elif result.status != "completed":
        how = "was cancelled" if result.status == "cancelled" else result.status
        printing.lines(f"The run of {result.url} {how}: {result.error}", style="red", err=True)
        if result.traceback:
            printing.note("`entityrt failures` has the traceback, and `entityrt retry --resume` goes on from there.")
    elif isinstance(result.response, str):
        printing.lines(_wrapped(result.response) if sys.stdout.isatty() else result.response)
    elif result.response is not None:
        printing.json_line(result.response, indent=2 if sys.stdout.isatty() else None)


def _wrapped(text: str) -> str:
    """Wrap long lines between words, because the terminal would break them inside a word."""
    wrapper = textwrap.TextWrapper(shutil.get_terminal_size().columns, break_long_words=False, break_on_hyphens=False)
    return "\n".join(line if len(line) <= wrapper.width else wrapper.fill(line) for line in text.split("\n"))

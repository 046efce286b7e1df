"""`entityrt run`."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, nullcontext

import click

from entityrt.cli import live, printing
from entityrt.cli.actions import action_options, session_address
from entityrt.cli.apps import require_type
from entityrt.cli.inputs import Given, value_argument
from entityrt.cli.invocation import FAILED, Invocation, command
from entityrt.cli.live.feed import Feed
from entityrt.cli.live.scene import Scene
from entityrt.cli.options import Seconds
from entityrt.cli.outcomes import outcome_of, print_outcome
from entityrt.entities.model import records
from entityrt.entities.model.urls import canonical, type_of
from entityrt.history.runs import last_run, unfinished_runs
from entityrt.history.schemas import Schemas
from entityrt.runtime import Runtime

_WATCHABLE_PACE = 0.02
"""Seconds for each of the stand-in's words, when someone is looking."""


@command()
@click.argument("url")
@value_argument("message")
@click.option("--type", metavar="TYPE", help="The message's type.")
@action_options
@click.option("--timeout", type=Seconds(), help="Stop waiting after this long. The run stays unfinished.")
@click.option("--quiet", "-q", is_flag=True, help="Print only the response.")
async def run(
    cli: Invocation,
    url: str,
    message: Given,
    type: str | None,
    action: str | None,
    timeout: float | None,
    quiet: bool,
    **ids: str | None,
) -> int:
    """Send MESSAGE to the entity at URL, show the work as it happens, and print the response.

    With no MESSAGE, or with that of a run that is still unfinished, resume that run. Exits non-zero if it fails.
    For a flow, URL is /flow/session and MESSAGE is an action's input.
    """
    url, registry = canonical(url), cli.registry()
    require_type(registry, type_of(url))
    session = session_address(registry, url, action, **ids)
    url = session.url if session else url
    mail = None
    if message or action:
        value = message.read("The message")
        mail = session.mail(action or type, value) if session else records.message(url, value, type)
    else:
        cli.require_store()
    cli.check_model()
    is_shown = not (quiet or cli.json)
    settings = cli.settings
    if is_shown and live.is_animated():
        settings["stand_in_pace"] = _WATCHABLE_PACE

    async with cli.writing() as store:
        # Looked up before the runtime starts, which could end the very run that this is to resume.
        runs = await unfinished_runs(store, url, mail)
        since = await store.archive.last_txid()
        if runs:
            printing.note(f"Resuming {printing.count(len(runs), 'unfinished run')} of {url}.")
        elif mail is None:
            runs, is_shown = [await last_run(store, url)], False
            printing.note(f"{url} has no unfinished run. This is how its last one ended.")
        async with Runtime(registry, store, settings=settings) as runtime:
            if mail and not runs:
                starting = session.start(runtime, mail) if session else runtime.send(url, mail.payload, type=type)
                runs = [await starting]
            with _reassuring():
                async with _showing(runtime, url, since) if is_shown else nullcontext():
                    outcomes = [await outcome_of(runtime, url, run, timeout) for run in runs]
            for outcome in outcomes:
                print_outcome(cli, outcome)
    return 0 if all(outcome.status == "completed" for outcome in outcomes) else FAILED


@asynccontextmanager
async def _showing(runtime: Runtime, url: str, since: int) -> AsyncIterator[None]:
    store = runtime.engine.services.store
    scene = await Scene(store, await Schemas(store, runtime.registry).load(), url, since).load()
    async with live.showing(Feed(store, url, since), scene, runtime.engine.services.tails):
        yield


@contextmanager
def _reassuring() -> Iterator[None]:
    try:
        yield
    except asyncio.CancelledError:
        printing.note("Interrupted. Nothing is lost: the same command carries on from here.")
        raise

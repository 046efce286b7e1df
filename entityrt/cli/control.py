"""`entityrt cancel`, `pause`, `resume`, `kill`, `delete` and `retry`. None of them imports the application."""

import sys

import click

from entityrt.cli.inputs import confirm
from entityrt.cli.invocation import Invocation, command
from entityrt.cli.printing import count
from entityrt.entities.model.urls import canonical
from entityrt.errors import EntityRTError, RunNotFound
from entityrt.history.lookup import find, subtree
from entityrt.runtime import Runtime
from entityrt.state.schemas import DB


class NotConfirmed(EntityRTError):
    """The user did not confirm an action that cannot be undone."""


@command()
@click.argument("url")
@click.argument("run", required=False)
async def cancel(cli: Invocation, url: str, run: str | None) -> None:
    """Cancel RUN, or every run that the entity has started, with the child runs that they wait for.

    Callers and parents that wait for these runs are told. Queued messages are still handled.
    """
    url = canonical(url)
    async with cli.runtime_for_control(url) as runtime:
        runs = await runtime.cancel(url, run)
    if run and not runs:
        raise RunNotFound(f"{url} has no unfinished run {run!r}. Leave RUN out to cancel every run that has started.")
    text = f"Cancelled {count(len(runs), 'run')} of {url}." if runs else f"{url} has no run under way."
    cli.report({"url": url, "cancelled": runs}, text)


@command()
@click.argument("url")
async def pause(cli: Invocation, url: str) -> None:
    """Start no wake or step of the entity until it is resumed. It keeps its messages."""
    url = canonical(url)
    async with cli.runtime_for_control(url) as runtime:
        await runtime.pause(url)
    cli.report({"url": url, "paused": True}, f"Paused {url}.")


@command()
@click.argument("url")
async def resume(cli: Invocation, url: str) -> None:
    """Resume a paused entity."""
    url = canonical(url)
    async with cli.runtime_for_control(url) as runtime:
        await runtime.resume(url)
    cli.report({"url": url, "paused": False}, f"Resumed {url}.")


@command()
@click.argument("url")
async def kill(cli: Invocation, url: str) -> None:
    """Stop an entity and its children permanently. Their state and history are kept."""
    url = canonical(url)
    async with cli.runtime_for_control(url) as runtime:
        killed = await runtime.kill(url)
    cli.report({"url": url, "killed": killed}, f"Killed {_describe_tree(url, len(killed) - 1)}.")


@command()
@click.argument("url")
@click.option("--dbs", is_flag=True, help="Also erase the dbs that they made.")
@click.option("--yes", "-y", is_flag=True, help="Do not ask for confirmation.")
async def delete(cli: Invocation, url: str, dbs: bool, yes: bool) -> None:
    """Kill an entity and its children, and erase their stored data. The command asks for confirmation.

    With db:ID in place of URL, erase that db.
    """
    is_db = url.startswith(DB)
    url = url if is_db else canonical(url)
    if not yes:
        async with cli.open_for_reading() as store:
            found = await find(store, url)
            tree = url if is_db else _describe_tree(url, len(await subtree(store, found)) - 1)
        if not confirm(f"Erase {tree}{', the dbs that they made,' if dbs and not is_db else ''} and all history?"):
            raise NotConfirmed("Nothing was deleted. Answer y, or pass --yes.")
    async with cli.runtime_for_control(url) as runtime:
        erased = await runtime.delete(url, dbs=dbs)
    made = sum(not name.startswith("/") for name in erased[1:])
    also = f", and {count(made, 'db')}" if made else ""
    cli.report({"url": url, "deleted": erased}, f"Deleted {_describe_tree(url, len(erased) - made - 1)}{also}.")


def _describe_tree(url: str, children: int) -> str:
    return f"{url} with {count(children, 'child', 'children')}" if children else url


@command()
@click.argument("url")
@click.argument("run", required=False)
@click.option("--all", "every", is_flag=True, help="Every failed run of the entity that has not been retried.")
async def retry(cli: Invocation, url: str, run: str | None, every: bool) -> None:
    """Send the message of a failed run again: RUN, or by default the entity's latest.

    It prints the new run's id. `entityrt run URL`, or any process that runs the application, then handles the message.
    """
    if run and every:
        raise click.UsageError("Give RUN or --all, not both.")
    url = canonical(url)
    async with cli.runtime_for_control(url) as runtime:
        for failed in await _runs_to_retry(runtime, url, run, every):
            again = await runtime.retry(url, failed)
            cli.report({"url": url, "failed": failed, "run": again}, f"Sent the message of {failed} again, as {again}.")


async def _runs_to_retry(runtime: Runtime, url: str, run: str | None, every: bool) -> list[str]:
    failures = await runtime.history.failures(url, limit=sys.maxsize)
    own = sorted((failed for failed in failures if failed.entity == url), key=lambda failed: failed.offset)
    if run:
        named = [failed.run for failed in own if failed.run.startswith(run)]
        return named if len(named) == 1 else [run]
    waiting = [failed.run for failed in own if not failed.retried]
    if not waiting:
        raise RunNotFound(f"{url} has no failed run to send again. `entityrt failures` lists the failed runs.")
    return waiting if every else waiting[-1:]

"""`entityrt cancel`, `pause`, `resume`, `kill`, `delete` and `retry`. None needs the application."""

import sys

import click

from entityrt.cli.errors import NotConfirmed
from entityrt.cli.inputs import confirms
from entityrt.cli.invocation import Invocation, command
from entityrt.cli.printing import count
from entityrt.entities.model.urls import canonical
from entityrt.errors import RunNotFound
from entityrt.history.lookup import find, subtree
from entityrt.runtime import Runtime


@command()
@click.argument("url")
@click.argument("run", required=False)
async def cancel(cli: Invocation, url: str, run: str | None) -> None:
    """Cancel RUN, or all that the entity has begun, with the child runs that they wait for.

    Whoever waits is told. Messages that are still queued go on.
    """
    url = canonical(url)
    async with cli.operator(url) as runtime:
        runs = await runtime.cancel(url, run)
    if run and not runs:
        raise RunNotFound(f"{url} has no unfinished run {run!r}. Leave it out to cancel all that has begun.")
    text = f"Cancelled {count(len(runs), 'run')} of {url}." if runs else f"{url} has no run under way."
    cli.report({"url": url, "cancelled": runs}, text)


@command()
@click.argument("url")
async def pause(cli: Invocation, url: str) -> None:
    """Start no wake or step of the entity until it is resumed. It keeps its messages."""
    url = canonical(url)
    async with cli.operator(url) as runtime:
        await runtime.pause(url)
    cli.report({"url": url, "paused": True}, f"Paused {url}.")


@command()
@click.argument("url")
async def resume(cli: Invocation, url: str) -> None:
    """Let a paused entity go on."""
    url = canonical(url)
    async with cli.operator(url) as runtime:
        await runtime.resume(url)
    cli.report({"url": url, "paused": False}, f"Resumed {url}.")


@command()
@click.argument("url")
async def kill(cli: Invocation, url: str) -> None:
    """End an entity and its children for good. Their state and history stay."""
    url = canonical(url)
    async with cli.operator(url) as runtime:
        killed = await runtime.kill(url)
    cli.report({"url": url, "killed": killed}, f"Killed {_tree(url, len(killed) - 1)}.")


@command()
@click.argument("url")
@click.option("--dbs", is_flag=True, help="Also erase the dbs that they made.")
@click.option("--yes", "-y", is_flag=True, help="Do not ask.")
async def delete(cli: Invocation, url: str, dbs: bool, yes: bool) -> None:
    """Kill an entity and its children, and erase their stored data. It asks first."""
    url = canonical(url)
    if not yes:
        async with cli.reading() as store:
            tree = _tree(url, len(await subtree(store, await find(store, url))) - 1)
        if not confirms(f"Erase {tree}{', the dbs that they made,' if dbs else ''} and all history?"):
            raise NotConfirmed("Nothing was deleted. Answer y, or pass --yes.")
    async with cli.operator(url) as runtime:
        erased = await runtime.delete(url, dbs=dbs)
    made = sum(not name.startswith("/") for name in erased)
    also = f", and {count(made, 'db')}" if made else ""
    cli.report({"url": url, "deleted": erased}, f"Deleted {_tree(url, len(erased) - made - 1)}{also}.")


def _tree(url: str, children: int) -> str:
    return f"{url} with {count(children, 'child', 'children')}" if children else url


@command()
@click.argument("url")
@click.argument("run", required=False)
@click.option("--all", "every", is_flag=True, help="Every failed run of the entity that has not been retried.")
async def retry(cli: Invocation, url: str, run: str | None, every: bool) -> None:
    """Send the message of a failed run again: RUN, or by default the entity's latest.

    It prints the new run's id. `entityrt run URL`, or any process that runs the application, takes it from there.
    """
    if run and every:
        raise click.UsageError("Give RUN or --all, not both.")
    url = canonical(url)
    async with cli.operator(url) as runtime:
        for failed in await _chosen(runtime, url, run, every):
            again = await runtime.retry(url, failed)
            cli.report({"url": url, "failed": failed, "run": again}, f"Sent the message of {failed} again, as {again}.")


async def _chosen(runtime: Runtime, url: str, run: str | None, every: bool) -> list[str]:
    failures = await runtime.history.failures(url, limit=sys.maxsize)
    own = sorted((failed for failed in failures if failed.entity == url), key=lambda failed: failed.offset)
    if run:
        named = [failed.run for failed in own if failed.run.startswith(run)]
        return named if len(named) == 1 else [run]
    waiting = [failed.run for failed in own if not failed.retried]
    if not waiting:
        raise RunNotFound(f"{url} has no failed run to send again. `entityrt failures` lists those that there are.")
    return waiting if every else waiting[-1:]

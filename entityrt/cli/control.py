"""`entityrt cancel`, `pause`, `resume`, `kill`, `delete` and `retry`. None of them imports the application."""

import sys

import click

from entityrt.cli import printing
from entityrt.cli.inputs import confirm
from entityrt.cli.invocation import FAILED, Invocation, command
from entityrt.cli.printing import count
from entityrt.entities.model.urls import canonical
from entityrt.errors import EntityKilled, EntityRTError, HistoryGone, RunNotFound
from entityrt.history.lookup import find, subtree
from entityrt.history.schemas import Schemas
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
@click.argument("url", required=False)
@click.option("--type", "-t", metavar="TYPE", help="Every held entity of this type, in place of URL.")
async def resume(cli: Invocation, url: str | None, type: str | None) -> None:
    """Resume a paused entity, or give a held wake fresh attempts from where it stopped."""
    url = _url_or_type(url, type)
    async with cli.runtime_for_control(url) as runtime:
        urls = [url] if url else await _held_entities(runtime, type)
        for each in urls:
            await runtime.resume(each)
            cli.report({"url": each, "paused": False}, f"Resumed {each}.")
    if not urls:
        printing.note(f"No entity of the type {type!r} is held.")


def _url_or_type(url: str | None, type: str | None) -> str | None:
    if (url is None) == (type is None):
        raise click.UsageError("Give either URL or --type.")
    return None if url is None else canonical(url)


async def _held_entities(runtime: Runtime, type: str | None) -> list[str]:
    await _require_type(runtime, type)
    page = await runtime.history.entities(type=type, status="held", limit=sys.maxsize)
    return [entity.url for entity in page.entities]


async def _require_type(runtime: Runtime, type: str | None) -> None:
    (await Schemas(runtime.node.store).load()).catalog.require(type or "")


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
@click.argument("url", required=False)
@click.argument("run", required=False)
@click.option("--resume", is_flag=True, help="Go on from where the run failed, and repeat no finished step.")
@click.option("--all", "every", is_flag=True, help="Every failed run of the entity that has not been retried.")
@click.option("--type", "-t", metavar="TYPE", help="Every such run of this type, in place of URL.")
async def retry(cli: Invocation, url: str | None, run: str | None, resume: bool, every: bool, type: str | None) -> int:
    """Run a failed run again: RUN, or by default the entity's latest.

    Without --resume its message is sent again, and its finished steps are repeated. The command prints the id to wait
    on. `entityrt run URL`, or any process that runs the application, then does the work.
    """
    if run and every:
        raise click.UsageError("Give RUN or --all, not both.")
    url, status = _url_or_type(url, type), 0
    async with cli.runtime_for_control(url) as runtime:
        if url:
            runs = [(url, failed) for failed in await _runs_to_retry(runtime, url, run, every)]
        else:
            runs = await _failed_runs_of_type(runtime, type)
        for entity, failed in runs:
            try:
                again = await runtime.retry(entity, failed, resume=resume)
            except (EntityKilled, HistoryGone) as error:
                if len(runs) == 1:
                    raise
                printing.note(f"Skipped run {failed}. {error}")
                status = FAILED
                continue
            sent = f"Sent the message of {failed} again, as {again}."
            text = f"Run {failed} of {entity} goes on." if again == failed else sent
            cli.report({"url": entity, "failed": failed, "run": again}, text)
    return status


async def _failed_runs_of_type(runtime: Runtime, type: str | None) -> list[tuple[str, str]]:
    await _require_type(runtime, type)
    failures = await runtime.history.failures(type=type, limit=sys.maxsize)
    runs = [(failed.entity, failed.run) for failed in reversed(failures) if not failed.retried]
    if not runs:
        printing.note(f"No failed run of the type {type!r} is left to retry.")
    return runs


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

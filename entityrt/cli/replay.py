"""`entityrt replay`, which runs recorded wakes with the current code and prints the differences."""

import bdb
import os
import sys
from contextlib import AsyncExitStack, redirect_stdout
from itertools import groupby
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from entityrt.cli import printing
from entityrt.cli.formatting import print_steps
from entityrt.cli.inputs import file_or_stdin
from entityrt.cli.invocation import FAILED, INTERRUPTED, Invocation, command
from entityrt.cli.options import DurationType
from entityrt.cli.printing import Styled
from entityrt.history import jsonable
from entityrt.history.archive import open_export
from entityrt.history.replay.page import PARTS
from entityrt.history.replay.reports import ReplayReport
from entityrt.history.replay.verdicts import ReplayedWake, WakeResult
from entityrt.runtime import open_history

_MATCHES_LISTED = 30
_LONGEST_MESSAGE = 200
_STYLES = {
    "match": "green",
    "same": "green",
    "stopped": "yellow",
    "failed": "bold red",
    "different": "bold red",
    "not replayable": "yellow",
    "-": "red",
    "+": "green",
}


@command()
@click.argument("url", required=False)
@click.option("--wake", "-w", metavar="N|ID", help="Only this wake: its number in `log`, its id, or `last`.")
@click.option("--tree", is_flag=True, help="Also the wakes of all entities below it.")
@click.option("--pdb", is_flag=True, help="Stop at the handler's first line, and where it raises.")
@click.option("--all", "everything", is_flag=True, help="Replay every entity, as a check before a deploy.")
@click.option("--type", "-t", metavar="TYPE", help="With --all, only entities of this type.")
@click.option("--from", "file", metavar="FILE", help="Read an export, or with -, stdin, in place of the store.")
@click.option("--since", type=DurationType(), help="Only wakes that began within this time, such as 7d.")
@click.option("--limit", "-n", type=click.IntRange(1), help="Only so many of the latest wakes.")
@click.option("--ignore-inputs", is_flag=True, help="A changed prompt, tool or argument is no difference.")
@click.option("--rerun", metavar="STEP", multiple=True, help="Really run the steps with this name or pattern.")
@click.option("--concurrency", type=click.IntRange(1), default=8, help="With --rerun, how many wakes run at once.")
@click.option("--html", type=click.Path(dir_okay=False), help="Also write old and new side by side to this file.")
async def replay(
    cli: Invocation,
    url: str | None,
    wake: str | None,
    tree: bool,
    pdb: bool,
    everything: bool,
    type: str | None,
    file: str | None,
    since: float | None,
    limit: int | None,
    ignore_inputs: bool,
    rerun: tuple[str, ...],
    concurrency: int,
    html: str | None,
) -> int:
    """Run recorded wakes with the current code, and compare their effects and responses with the record.

    Handlers see their own and shared state as it was, and the recorded step results, clock and ids. Nothing is
    written to the store. The exit status is 1 if any wake differs.

    No step runs and no model is called, except with --rerun. `--rerun model` is a backtest: it pays for new answers
    to today's prompts, from --model if that is given, and compares responses, tool calls, rows and tokens.
    """
    if url and (everything or type):
        raise click.UsageError("Give a URL, or --all (and --type), not both.")
    if not url and (wake or pdb):
        raise click.UsageError("--wake and --pdb need the URL of an entity.")
    if not (url or everything or type or file):
        raise click.UsageError("Give an entity's URL, --all, or --from FILE.")
    if wake and (since is not None or limit):
        raise click.UsageError("Give --wake, or --since and --limit, not both.")
    options: dict[str, Any] = {"inputs": not ignore_inputs, "since": since, "limit": limit}
    async with AsyncExitStack() as stack:
        registry = cli.registry()
        if html:
            _check_page_path(html, file or cli.store)
        if rerun:
            options |= {"rerun": rerun, "concurrency": concurrency, "model": _model(cli), "announce": _announce}
        store = await stack.enter_async_context(open_export(file_or_stdin(file))) if file else cli.store
        history = await stack.enter_async_context(open_history(store, registry, cli.settings))
        if cli.json and not pdb:
            stack.enter_context(redirect_stdout(sys.stderr))  # Keep what handlers print out of the JSON.
        try:
            if rerun or not url:
                options["progress"] = stack.enter_context(printing.progress("Replaying"))
            if url:
                report = await history.replay(url, wake=wake, tree=tree, pdb=pdb, **options)
            else:
                report = await history.replay_all(type=type, **options)
        except bdb.BdbQuit:
            return INTERRUPTED
    if cli.json:
        printing.json_line({**jsonable(report), "summary": report.summary})
    else:
        _print_report(report, with_steps=wake is not None)
    if html:
        Path(html).write_text(report.html(), "utf-8", "replace")
    return 0 if report.matches else FAILED


def _check_page_path(page: str, source: str) -> None:
    """Refuse a bad path before any request is paid for."""
    if os.path.exists(page) and os.path.exists(source) and os.path.samefile(page, source):
        raise click.UsageError(f"--html would overwrite {source}. Choose another file.")
    if not os.access(page if os.path.exists(page) else Path(page).parent, os.W_OK):
        raise click.UsageError(f"--html cannot write {page}. Check that its folder exists.")


def _model(cli: Invocation) -> str | None:
    """The model that replaces the code's own choice. ENTITYRT_MODEL does not: it is only the default, as in a run."""
    cli.check_model()
    ctx = click.get_current_context()
    is_typed = ParameterSource.COMMANDLINE in (each.get_parameter_source("model") for each in (ctx, ctx.find_root()))
    return cli.model if is_typed else None


def _announce(wakes: int, requests: int) -> None:
    expected = printing.count(requests, "request")
    printing.note(f"Running {printing.count(wakes, 'wake')} again. Going by the record, expect to pay for {expected}.")


def _print_report(report: ReplayReport, *, with_steps: bool) -> None:
    is_short = len(report.wakes) <= _MATCHES_LISTED
    listed = [wake for wake in report.wakes if is_short or report.rerun or wake.verdict != "match" or wake.error]
    for entity, wakes in groupby(listed, lambda wake: wake.entity):
        printing.line(Styled(entity, "bold"))
        for wake in wakes:
            _print_wake(wake, with_steps=with_steps or (not report.rerun and any(step.depth for step in wake.steps)))
    for remark in report.remarks:
        printing.line(Styled(remark, "yellow" if remark in report.notes else "dim"))
    printing.line(Styled(report.summary, "bold green" if report.matches else "bold red"))


def _print_wake(wake: ReplayedWake, *, with_steps: bool) -> None:
    remark = wake.note or ("It fails as recorded." if wake.error and wake.verdict == "match" else "")
    verdict = Styled(wake.verdict, _STYLES[wake.verdict])
    printing.line(f"  wake {wake.number}  ", verdict, Styled(f"  {remark}" if remark else "", "dim"))
    if with_steps:
        print_steps(wake.steps, indent=4)
    if wake.recorded and wake.replayed:
        _print_results(wake, wake.recorded, wake.replayed)
        return
    for difference in wake.differences:
        printing.line(f"    {difference.subject}")
        for line in difference.lines():
            printing.line("      ", Styled(line, _STYLES[line[0]]))
    if wake.error:
        printing.lines(wake.error.traceback or str(wake.error), indent=4, style="dim")


def _print_results(wake: ReplayedWake, old: WakeResult, new: WakeResult) -> None:
    if wake.message is not None:
        printing.line(Styled(f"    {'message':<12}{printing.as_text(wake.message, _LONGEST_MESSAGE)}", "dim"))
    for part, show in PARTS.items():
        before, after = show(old), show(new)
        label = part.lower()
        for sign, text in [(" ", before)] if before == after else [("-", before), ("+", after)]:
            for line in text.splitlines():
                printing.line(f"    {label:<10}", Styled(f"{sign} {line}", _STYLES.get(sign, "")))
                label = ""
    for stop in wake.stopped_at:
        args = "" if stop["args"] is None else f" {printing.as_text(stop['args'])}"
        printing.line(
            "    ", Styled(f"It would have called {stop['step']}{args}, which the record cannot answer.", "yellow")
        )

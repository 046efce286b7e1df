"""`entityrt replay`, which runs recorded wakes with the current code and prints the differences."""

import bdb
import sys
from contextlib import AsyncExitStack, redirect_stdout
from itertools import groupby

import click

from entityrt.cli import printing
from entityrt.cli.formatting import print_steps
from entityrt.cli.inputs import file_or_stdin
from entityrt.cli.invocation import FAILED, INTERRUPTED, Invocation, command
from entityrt.cli.printing import Styled
from entityrt.history.archive import open_export
from entityrt.history.replay.reports import ReplayedWake, ReplayReport
from entityrt.runtime import open_history

_MATCHES_LISTED = 30
_STYLES = {"match": "green", "different": "bold red", "not replayable": "yellow", "-": "red", "+": "green"}


@command()
@click.argument("url", required=False)
@click.option("--wake", "-w", metavar="N|ID", help="Only this wake: its number in `log`, its id, or `last`.")
@click.option("--tree", is_flag=True, help="Also the wakes of all entities below it.")
@click.option("--pdb", is_flag=True, help="Stop at the handler's first line, and where it raises.")
@click.option("--all", "everything", is_flag=True, help="Replay every entity, as a check before a deploy.")
@click.option("--type", "-t", metavar="TYPE", help="With --all, only entities of this type.")
@click.option("--from", "file", metavar="FILE", help="Read an export, or with -, stdin, in place of the store.")
async def replay(
    cli: Invocation,
    url: str | None,
    wake: str | None,
    tree: bool,
    pdb: bool,
    everything: bool,
    type: str | None,
    file: str | None,
) -> int:
    """Run recorded wakes with the current code, and compare their effects and responses with the record.

    Handlers see their own and shared state as it was, and the recorded step results, clock and ids. No step
    runs, no model is called and nothing is written. The exit status is 1 if any wake differs.
    """
    if url and (everything or type):
        raise click.UsageError("Give a URL, or --all (and --type), not both.")
    if not url and (wake or pdb):
        raise click.UsageError("--wake and --pdb need the URL of an entity.")
    if not (url or everything or type or file):
        raise click.UsageError("Give an entity's URL, --all, or --from FILE.")
    async with AsyncExitStack() as stack:
        registry = cli.registry()
        store = await stack.enter_async_context(open_export(file_or_stdin(file))) if file else cli.store
        history = await stack.enter_async_context(open_history(store, registry, cli.settings))
        if cli.json and not pdb:
            stack.enter_context(redirect_stdout(sys.stderr))  # Keep what handlers print out of the JSON.
        try:
            if url:
                report = await history.replay(url, wake=wake, tree=tree, pdb=pdb)
            else:
                progress = stack.enter_context(printing.progress("Replaying"))
                report = await history.replay_all(type=type, progress=progress)
        except bdb.BdbQuit:
            return INTERRUPTED
    if cli.json:
        printing.json_line(report)
    else:
        _print_report(report, with_steps=wake is not None)
    return 0 if report.matches else FAILED


def _print_report(report: ReplayReport, *, with_steps: bool) -> None:
    is_short = len(report.wakes) <= _MATCHES_LISTED
    listed = [wake for wake in report.wakes if is_short or wake.verdict != "match" or wake.error]
    for entity, wakes in groupby(listed, lambda wake: wake.entity):
        printing.line(Styled(entity, "bold"))
        for wake in wakes:
            _print_wake(wake, with_steps=with_steps or any(step.depth for step in wake.steps))
    for note in report.notes:
        printing.line(Styled(note, "yellow"))
    printing.line(Styled(report.summary, "bold green" if report.matches else "bold red"))


def _print_wake(wake: ReplayedWake, *, with_steps: bool) -> None:
    remark = wake.note or ("It fails as recorded." if wake.error and wake.verdict == "match" else "")
    verdict = Styled(wake.verdict, _STYLES[wake.verdict])
    printing.line(f"  wake {wake.number}  ", verdict, Styled(f"  {remark}" if remark else "", "dim"))
    if with_steps:
        print_steps(wake.steps, indent=4)
    for difference in wake.differences:
        printing.line(f"    {difference.subject}")
        for line in difference.lines():
            printing.line("      ", Styled(line, _STYLES[line[0]]))
    if wake.error:
        printing.lines(wake.error.traceback or str(wake.error), indent=4, style="dim")

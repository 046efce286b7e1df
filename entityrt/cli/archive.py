"""The commands that copy and maintain a store: `fork`, `export`, `import`, `check`, `backup`, `prune` and `copy`."""

import io
import sys
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path

import click

from entityrt.cli import printing
from entityrt.cli.inputs import STDIN, file_or_stdin
from entityrt.cli.invocation import FAILED, Invocation, command
from entityrt.cli.options import DurationType
from entityrt.cli.printing import Styled, count
from entityrt.history.archive import CheckReport, Copied, open_archive
from entityrt.history.archive.copies import Stage, copy_store
from entityrt.log.locations import describe


@command()
@click.argument("url")
@click.option("--at", metavar="OFFSET|TIME", help="Up to the end of the commit at this point. By default, now.")
@click.option("--into", metavar="FILE", required=True, help="The new store.")
async def fork(cli: Invocation, url: str, at: str | None, into: str) -> None:
    """Copy an entity, its children and the dbs they use, as they were at a point, into a new store.

    The copies can then run independently. The original store is not changed.
    """
    async with open_archive(cli.store) as archive:
        copied = await archive.fork(url, at=at, into=into)
    _report_copied(cli, copied, f"Forked {copied.url} at offset {copied.streams[copied.url]}")


@command()
@click.argument("url")
@click.argument("file", required=False)
@click.option("--output", "-o", metavar="FILE", help="Where to write it, if FILE is not given. By default, stdout.")
async def export(cli: Invocation, url: str, file: str | None, output: str | None) -> None:
    """Write everything that replay needs for an entity's tree, as JSON Lines."""
    if file and output:
        raise click.UsageError("Give FILE or --output, not both.")
    path = file or output or STDIN
    async with open_archive(cli.store) as archive:
        copied = await archive.export(url, _Stdout() if path == STDIN else path)
    if path != STDIN:
        _report_copied(cli, copied, f"Exported {copied.url} to {path}")


@command("import")
@click.argument("file")
async def import_(cli: Invocation, file: str) -> None:
    """Read an export into the store: all of it, or nothing. With - as FILE, read stdin."""
    async with open_archive(cli.store, read_only=False) as archive:
        copied = await archive.import_(file_or_stdin(file))
    _report_copied(cli, copied, f"Imported {copied.url}")


class _Stdout(io.StringIO):
    """Writes an export to stdout as UTF-8, whatever the encoding of stdout is."""

    def write(self, text: str) -> int:
        return sys.stdout.buffer.write(printing.clean_json(text).encode())


def _report_copied(cli: Invocation, copied: Copied, done: str) -> None:
    events, streams = printing.count(copied.events, "event"), printing.count(len(copied.streams), "stream")
    cli.report(copied, f"{done}: {events} in {streams}.")


@command()
@click.option("--rebuild", is_flag=True, help="Rebuild the snapshots and indexes from the log.")
@click.option("--code", is_flag=True, help="Check the application's code against the store instead, before a deploy.")
async def check(cli: Invocation, rebuild: bool, code: bool) -> int:
    """Verify the log, and every cache against it. Exits non-zero if anything is wrong.

    With --code, list each row that today's models refuse, each unfinished wake that would not resume, and each type
    with work but no handler. That changes nothing, and runs no step.
    """
    if code and rebuild:
        raise click.UsageError("Give --code or --rebuild, not both.")
    cli.require_store()
    if code:
        return await _check_code(cli)
    async with open_archive(cli.store, read_only=not rebuild) as archive:
        with printing.progress("Checking streams") as progress:
            report = await archive.check(rebuild=rebuild, progress=progress)
    if cli.json:
        printing.json_line({"ok": report.ok, **asdict(report)})
    else:
        _print_check(report, rebuild)
    return 0 if report.ok else FAILED


async def _check_code(cli: Invocation) -> int:
    from entityrt.runtime import open_history

    async with open_history(cli.store, cli.registry(), cli.settings) as history:
        with printing.progress("Checking the code") as progress, redirect_stdout(sys.stderr):  # Handlers may print.
            report = await history.check_code(progress=progress)
    if cli.json:
        printing.json_line({"ok": report.ok, **asdict(report)})
        return 0 if report.ok else FAILED
    for problem in report.problems:
        printing.line(Styled("problem ", "red"), problem.text)
    for name, wakes in report.unpatched.items():
        printing.line(Styled("patch   ", "yellow"), f"{name!r}: the old branch is needed by {count(wakes, 'wake')}.")
    if report.unchecked_dbs:
        printing.line(
            f"No handler names a Schema for {count(report.unchecked_dbs, 'db')}, so those rows are unchecked."
        )
    sizes = f"{count(report.streams, 'stream')} and {count(report.wakes, 'unfinished wake')}"
    verdict = "all is OK" if report.ok else count(len(report.problems), "problem")
    printing.line(f"Checked the code against {sizes}: {verdict}.")
    return 0 if report.ok else FAILED


def _print_check(report: CheckReport, rebuilt: bool) -> None:
    for problem in report.mended:
        printing.line(Styled("mended  ", "green"), problem.text)
    for problem in report.problems:
        printing.line(Styled("problem ", "red"), problem.text)
    sizes = f"{count(report.streams, 'stream')}, {count(report.events, 'event')}, {count(report.snapshots, 'snapshot')}"
    verdict = "all is OK" if report.ok else count(len(report.problems), "problem")
    printing.line(f"{'Rebuilt the caches and checked' if rebuilt else 'Checked'} {sizes}: {verdict}.")
    if not rebuilt and any(problem.in_cache for problem in report.problems):
        printing.line("`entityrt check --rebuild` mends the caches.")
    if not all(problem.in_cache for problem in report.problems):
        printing.line("The log itself is damaged, which only a backup can mend. Streams not named above are unharmed.")


@command()
@click.argument("file")
async def backup(cli: Invocation, file: str) -> None:
    """Copy the store, as it is at one moment, to a new SQLite file. The application may be running."""
    async with open_archive(cli.store) as archive:
        await archive.backup(file)
    size = Path(file).stat().st_size
    cli.report({"file": file, "bytes": size}, f"Backed up to {file} ({count(size, 'byte')}).")


@command()
@click.option("--older-than", type=DurationType(), help="Remove history older than this, such as 30d.")
@click.option("--finished", type=DurationType(), help="Erase entity trees that have had nothing to do for this long.")
@click.option("--type", metavar="TYPE", help="Only entities of this type.")
@click.option("--dbs", is_flag=True, help="With --finished, also erase the dbs that they made.")
@click.option("--dry-run", is_flag=True, help="List what would be removed, and change nothing.")
async def prune(
    cli: Invocation, older_than: float | None, finished: float | None, type: str | None, dbs: bool, dry_run: bool
) -> None:
    """Remove old history and finished entities. Nothing that unfinished work needs is touched.

    --older-than keeps all current state. --finished erases an entity's state along with its history.
    """
    if older_than is None and finished is None:
        raise click.UsageError("Everything is kept unless you give a policy: --older-than, --finished or both.")
    cli.require_store()
    async with open_archive(cli.store, read_only=dry_run) as archive:
        pruned = await archive.prune(older_than, finished=finished, type=type, dbs=dbs, dry_run=dry_run)
    if dry_run and not cli.json:
        for stream in pruned.erased:
            printing.line(Styled("erase ", "red"), stream)
        for stream, first in pruned.trimmed.items():
            printing.line(Styled("trim  ", "yellow"), f"{stream} before offset {first}")
    streams = f"{count(len(pruned.trimmed), 'stream')} trimmed and {len(pruned.erased):,} erased"
    cli.report(pruned, f"{'Would remove' if dry_run else 'Removed'} {count(pruned.events, 'event')}: {streams}.")


@command()
@click.argument("stores", nargs=-1, metavar="[SOURCE] TARGET")
async def copy(cli: Invocation, stores: tuple[str, ...]) -> None:
    """Copy a whole store into an empty one, then verify the copy against the original.

    \b
        entityrt copy entityrt.db postgresql://user@host/database

    SOURCE is --store unless it is given. Stop the application first. Pending messages, parked wakes and
    timers continue when the application is started on TARGET. SOURCE is only read.
    """
    if len(stores) not in (1, 2):  # Click's own error would quote the arguments, including any password.
        raise click.UsageError("Give TARGET, or SOURCE and TARGET. SOURCE is --store unless it is given.")
    source, target = (cli.store, *stores)[-2:]
    with printing.progress("Copying, then verifying") as bar:

        def show(stage: Stage, done: int, total: int) -> None:
            bar(total + done if stage == "verifying" else done, 2 * total)

        copied = await copy_store(source, target, progress=show)
    sizes = f"{count(copied.events, 'event')} in {count(copied.streams, 'stream')}"
    cli.report(
        {"streams": copied.streams, "events": copied.events, "verified": True},
        f"Copied {sizes} to {describe(target)}, and verified them.",
    )

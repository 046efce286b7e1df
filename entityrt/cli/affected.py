"""`entityrt affected`, which prints the tree of wakes that one write has reached."""

import sys
from contextlib import redirect_stdout
from itertools import islice

import click

from entityrt.cli import printing
from entityrt.cli.apps import has_default_app
from entityrt.cli.formatting import COLOURS, width_left
from entityrt.cli.invocation import Invocation, command
from entityrt.cli.printing import Styled
from entityrt.history.affected.reports import Affected, AffectedWake
from entityrt.history.diffs import brief
from entityrt.runtime import open_history

_DEEPEST = 12
"""Deeper wakes are not indented any further, and name the wake that influenced them."""


@command()
@click.argument("source")
@click.argument("collection")
@click.argument("key")
@click.option("--at", metavar="OFFSET|TIME", help="The write's offset, as `why` shows it. By default, the last write.")
@click.option("--limit", "-n", type=click.IntRange(1), default=1000, show_default=True, help="Wakes in the tree.")
async def affected(cli: Invocation, source: str, collection: str, key: str, at: str | None, limit: int) -> None:
    """Show the wakes that read one write to a row, and all that those influenced in turn. --json has every wake.

    Wakes are replayed with the application's code to find which rows they read. No step runs, and nothing is
    written. Where a replay cannot tell, the wake is included and marked as possible.
    """
    with redirect_stdout(sys.stderr):  # Keep what handlers print out of the result.
        registry = cli.registry() if cli.app or has_default_app() else None
        async with open_history(cli.store, registry, cli.settings) as history:
            found = await history.affected(source, collection, key, at=at)
    if cli.json:
        printing.json_line(found)
        return
    write = found.write
    printing.line(
        Styled(f"{write.collection} {write.key!r}", "bold"),
        f" in {write.source}: ",
        Styled(write.operation, COLOURS[write.operation]),
        f" at offset {write.offset}",
    )
    if write.value is not None:
        printing.line("│  " if found.wakes else "  ", brief(write.value, 4 * width_left(3)))
    _print_tree(found, limit)
    if len(found.wakes) > limit:
        printing.line(f"… and {len(found.wakes) - limit:,} more. Raise --limit to see them.")
    for note in found.notes:
        printing.line(Styled(note, "yellow"))
    printing.line(Styled(found.summary, "bold"))


def _print_tree(found: Affected, limit: int) -> None:
    parents = {id(found.wakes[wake.parent]) for wake in found.wakes if wake.parent is not None}
    margins = [""]
    for wake, depth, is_last in islice(found.tree(), limit):
        has_children, after = id(wake) in parents, ""
        if depth >= _DEEPEST:
            assert wake.parent is not None
            depth, is_last, has_children, after = _DEEPEST, False, False, f", after {_name(found.wakes[wake.parent])}"
        margins[depth + 1 :] = [margins[depth] + ("   " if is_last else "│  ")]
        printing.line(
            Styled(margins[depth] + ("└─ " if is_last else "├─ "), "dim"),
            Styled(_name(wake), "cyan"),
            Styled(" (possible)" if wake.possible else "", "yellow"),
            f"{after}: {wake.reason}",
        )
        margin = margins[depth + 1] + ("│  " if has_children else "   ")
        for verb, rest in wake.actions(width_left(len(margin) + 40) // 2):
            printing.line(Styled(margin + verb, "dim"), f" {rest}" if rest else "")


def _name(wake: AffectedWake) -> str:
    return f"wake {wake.number or wake.wake} of {wake.entity}"

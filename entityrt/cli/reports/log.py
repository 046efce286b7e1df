"""`entityrt log`."""

from collections.abc import AsyncIterator
from contextlib import closing
from typing import Any, TypeVar

import click

from entityrt.cli import printing
from entityrt.cli.invocation import Invocation, command
from entityrt.cli.reports.narrating import Narrator
from entityrt.cli.reports.timelines import Timeline
from entityrt.entities.model.sources import as_source
from entityrt.history import History

T = TypeVar("T")


@command()
@click.argument("source")
@click.option("--from", "start", metavar="OFFSET|TIME", help="Begin with this event, or at this time (UTC).")
@click.option("--type", "-t", "types", metavar="TYPE", multiple=True, help="Only this event type or collection.")
@click.option("--tree", is_flag=True, help="Merge in the entity's children and their dbs, in causal order.")
@click.option("--follow", "-f", is_flag=True, help="Go on printing as more happens.")
@click.option("--full", is_flag=True, help="Cut no value short.")
@click.option("--limit", "-n", type=click.IntRange(1), help="Stop after this many events.")
async def log(cli: Invocation, source: str, full: bool, limit: int | None, **selection: Any) -> None:
    """Show the timeline of an entity or a db, grouped by wake. Times are in UTC.

    With --json, print every stored event, one a line.
    """
    async with cli.reading() as store:
        history = History(store)
        if cli.json:
            async for logged in _at_most(limit, history.events(source, **selection)):
                printing.json_line(logged.to_dict() if selection["tree"] else logged.event.to_dict())
            return
        if selection["start"] is None:
            await _note_a_late_beginning(history, source)
        narrator = Narrator(
            as_source(source).stream, tree=selection["tree"], full=full, filtered=bool(selection["types"])
        )
        with closing(Timeline(narrator, live=selection["follow"])) as timeline:
            async for moment in _at_most(limit, history.timeline(source, **selection)):
                timeline.add(moment)
    if timeline.is_empty and selection["types"]:
        printing.note("No event has that type. `entityrt state` names the collections, and --json shows every type.")
    elif timeline.is_empty:
        printing.note("No event to tell. --json also shows the runtime's own.")


async def _note_a_late_beginning(history: History, source: str) -> None:
    first = await anext(history.events(source), None)
    if first and first.event.offset > 1:
        printing.note(f"The history of {first.stream} begins at offset {first.event.offset}.")


async def _at_most(limit: int | None, items: AsyncIterator[T]) -> AsyncIterator[T]:
    taken = 0
    async for item in items:
        yield item
        taken += 1
        if taken == limit:
            return

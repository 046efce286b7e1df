"""`entityrt ps`. It has a module of its own so that it starts without loading the rest of history."""

import shlex
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any, get_args

import click

from entityrt.cli import printing
from entityrt.cli.invocation import Invocation, command
from entityrt.cli.printing import Styled, tree_lines
from entityrt.errors import UnknownType
from entityrt.history.listing import EntityFilter, EntityInfo, EntityLister, EntityStatus
from entityrt.limits import RUNAWAY_CHAIN
from entityrt.log.store import Store

_AGES = ((86400, "d"), (3600, "h"), (60, "m"), (1, "s"))
_LONGEST_ERROR = 400
_COLUMNS = ("ENTITY", "STATUS", "BACKLOG", "LAST ACTIVITY", "TOKENS", "NOTES")
_STYLES = {
    "idle": "dim",
    "running": "green",
    "failed": "red",
    "held": "red",
    "killed": "red",
    "queued": "cyan",
    "waiting": "cyan",
}


@command()
@click.argument("under", metavar="[URL]", required=False)
@click.option("--type", "-t", metavar="TYPE", help="Only entities of this type.")
@click.option("--status", type=click.Choice(get_args(EntityStatus)), help="Only entities with this status.")
@click.option("--parent", metavar="URL", help="Only this entity's own children.")
@click.option("--roots", is_flag=True, help="Only top-level entities.")
@click.option(
    "--tag", "tags", metavar="NAME[=VALUE]", multiple=True, help="Only entities with this tag. May be repeated."
)
@click.option("--limit", "-n", type=click.IntRange(1), default=100, show_default=True, help="Entities on a page.")
@click.option("--after", metavar="URL", help="Begin the page after this entity.")
async def ps(cli: Invocation, limit: int, after: str | None, **filters: Any) -> None:
    """List entities as a tree, with status, backlog and last activity. With URL, list that entity's tree.

    An entity's tokens include those of its descendants.
    """
    async with cli.open_for_reading() as store:
        page = await EntityLister(store).page(EntityFilter(**filters), after or "", limit, tokens=True)
        if not page.entities:
            await note_unknown_type(store, filters["type"])
    if cli.json:
        printing.json_line(page)
        return
    if not page.entities:
        printing.note("No entities.")
        return
    entities = {entity.url: entity for entity in page.entities}
    rows = [_row(entities[branch.url], branch.prefix) for branch in tree_lines(entities)]
    used = [at for at in range(len(_COLUMNS)) if any(row[at].text for row in rows)]
    printing.table([_COLUMNS[at] for at in used], ([row[at] for at in used] for row in rows))
    if any(entity.runaway for entity in page.entities):
        printing.note(
            f"A runaway is in a chain of {RUNAWAY_CHAIN} wakes or more, with no outside message or timer in it. "
            "`entityrt pause URL` stops it."
        )
    if any(entity.error for entity in page.entities):
        printing.note("`entityrt resume URL` tries a held wake again, and `entityrt cancel URL` ends its run.")
    if page.next:
        printing.note(f"There are more. For the next page, add: --after {shlex.quote(page.next)}")


def _row(entity: EntityInfo, branch: str) -> list[Styled]:
    tokens = entity.tokens.input + entity.tokens.output if entity.tokens else 0
    return [
        Styled(branch + entity.url, "" if branch else "bold"),
        Styled(entity.status, _STYLES.get(entity.status, "yellow")),
        Styled(f"{entity.backlog:,}", "" if entity.backlog else "dim"),
        Styled(_ago(entity.last_activity), ""),
        Styled(f"{tokens:,}" if tokens else "", ""),
        Styled(", ".join(_notes(entity)), "bold red" if entity.runaway else ""),
    ]


def _notes(entity: EntityInfo) -> Iterator[str]:
    if entity.runaway:
        yield "runaway"
    if entity.error:
        yield printing.as_text(str(entity.error), _LONGEST_ERROR)
    yield from (f"asks {printing.as_text(question.prompt, 60)!r}" for question in entity.questions)
    if entity.next_timer:
        yield f"timer {_ago(entity.next_timer)}"
    yield from (f"{name}={value}" if value else name for name, value in entity.tags.items())


def _ago(time: datetime) -> str:
    """Format a time relative to now, as in "3m ago" or "in 2h"."""
    seconds = (datetime.now(UTC) - time).total_seconds()
    for size, unit in _AGES:
        if abs(seconds) >= size:
            span = f"{int(abs(seconds) // size)}{unit}"
            return f"{span} ago" if seconds > 0 else f"in {span}"
    return "now"


async def note_unknown_type(store: Store, type: str | None) -> None:
    """Explain an empty list, if its cause is a misspelt --type."""
    if type is None:
        return
    from entityrt.history.schemas import Schemas  # `ps` starts much faster without this import.

    try:
        (await Schemas(store).load()).catalog.require(type)
    except UnknownType as unknown:
        printing.note(str(unknown))

"""`entityrt state`, `diff`, `why`, `failures` and `types`. They never create or change a store."""

import shlex
from collections.abc import Mapping
from typing import Any

import click

from entityrt.cli import printing
from entityrt.cli.formatting import COLOURS, cause_text, format_time, print_row_change, wake_name
from entityrt.cli.invocation import Invocation, command
from entityrt.cli.options import DEFAULT_STORE
from entityrt.cli.printing import Styled
from entityrt.cli.ps import note_unknown_type
from entityrt.history import History
from entityrt.history.diffs import brief
from entityrt.history.results import FailedRun, RowWrite, TypeInfo

_ENDINGS = {
    "gone": "What came before was pruned or deleted.",
    "cut": "The chain is longer, but is not followed any further.",
}
_DEEPEST = 4
_TABLE_ROWS = 1000


@command()
@click.argument("source")
@click.option("--at", metavar="OFFSET|TIME", help="Just after this event, or at this time (UTC). By default, now.")
@click.option("--collection", "-c", metavar="NAME", help="Only this collection.")
@click.option(
    "--where",
    "-w",
    metavar="CONDITION",
    multiple=True,
    help="Only rows that meet it, such as status=open, 'score>=3', tags__contains=red or a JSON object. Repeatable.",
)
@click.option(
    "--order-by", metavar="FIELDS", multiple=True, help="Sort by these, such as team,-score. - is descending."
)
@click.option(
    "--limit", "-n", type=click.IntRange(1), help="Rows in each table. By default 1,000, and all with --json."
)
@click.option("--after", metavar="KEY", help="Start after the row with this key.")
async def state(cli: Invocation, source: str, at: str | None, limit: int | None, **query: Any) -> None:
    """Show the collections of an entity or a db as tables, now or at an earlier point.

    --where and --order-by leave out the collections that lack their fields.
    """
    async with cli.open_for_reading() as store:
        found = await History(store).state(source, at, limit=limit or (None if cli.json else _TABLE_ROWS), **query)
    if cli.json:
        printing.json_line(found)
        return
    time = f", {format_time(found.time)}" if found.time else ", where its history begins"
    printing.line(Styled(found.source, "bold"), Styled(f" at offset {found.offset} of {found.head}{time}", "dim"))
    if not found.collections:
        printing.line("It has no collections.")
    for name, rows in found.collections.items():
        printing.line()
        total = printing.count(found.totals[name], "matching row" if query["where"] else "row")
        printing.line(Styled(name, "bold cyan"), Styled(f" ({total})", "dim"))
        if rows:
            _print_rows(rows)
        if name in found.next:
            more = "more" if query["after"] else f"{found.totals[name] - len(rows):,} more"
            page = shlex.join(["--at", str(found.offset), "--collection", name, "--after", found.next[name]])
            printing.note(f"… and {more}. Raise --limit to see them, or add: {page}")


def _print_rows(rows: list[Any]) -> None:
    rows = [row if isinstance(row, dict) else {"value": row} for row in rows]
    columns = list(dict.fromkeys(name for row in rows for name in row))
    printing.table(columns, ([printing.as_text(row.get(name, "")) for name in columns] for row in rows))


@command()
@click.argument("source")
@click.argument("start", metavar="A")
@click.argument("end", metavar="[B]", required=False)
async def diff(cli: Invocation, source: str, start: str, end: str | None) -> None:
    """Show the rows of an entity or a db that differ between two points.

    A and B are offsets or times (UTC). B defaults to now.
    """
    async with cli.open_for_reading() as store:
        found = await History(store).diff(source, start, end)
    if cli.json:
        printing.json_line(found)
        return
    changed = printing.count(len(found.changes), "row")
    printing.line(Styled(found.source, "bold"), f" from offset {found.start} to {found.end}: {changed} changed")
    for change in found.changes:
        printing.line(Styled(change.operation, COLOURS[change.operation]), f" {change.collection} {change.key!r}")
        print_row_change(change.operation, change.after or change.before, change.fields, indent=2)


@command()
@click.argument("source")
@click.argument("collection")
@click.argument("key")
@click.option(
    "--limit", "-n", type=click.IntRange(1), default=100, show_default=True, help="Show only this many of the newest."
)
async def why(cli: Invocation, source: str, collection: str, key: str, limit: int) -> None:
    """Show each write to a row, and the chain of wakes and messages behind it, back to the external message."""
    async with cli.open_for_reading() as store:
        found = await History(store).why(source, collection, key, limit=limit)
    if cli.json:
        printing.json_line(found)
        return
    writes = printing.count(len(found.writes) + found.earlier, "write")
    printing.line(Styled(f"{found.collection} {found.key!r}", "bold"), f" in {found.source}: {writes}")
    if found.history_begins:
        printing.line(f"Its history begins at offset {found.history_begins + 1}: earlier writes were pruned.")
    if found.earlier:
        printing.line(f"These are the last {len(found.writes):,}. Raise --limit to see the others.")
    traced: dict[tuple[str, str], int] = {}
    for write in found.writes:
        printing.line()
        operation = Styled(write.operation, f"bold {COLOURS[write.operation]}")
        printing.line(operation, f" at offset {write.offset}", Styled(f", {format_time(write.time)}", "dim"))
        print_row_change(write.operation, write.value, write.fields, indent=2)
        _print_chain(write, traced)


def _print_chain(write: RowWrite, traced: dict[tuple[str, str], int]) -> None:
    """Print the wakes behind a write. `traced` maps each wake that was already shown to the offset of its write."""
    if not write.chain:
        printing.line("  by no wake: it was written from outside")
    for at, link in enumerate(write.chain):
        step = f", in step {write.step}" if write.step and not at else ""
        printing.line(
            Styled("  by " if not at else "  ← ", "dim"), Styled(wake_name(link), "cyan"), f" of {link.entity}{step}"
        )
        printing.line(Styled("       on ", "dim"), cause_text(link))
        for message in link.received:
            printing.line(Styled("       having received ", "dim"), message.summary)
        if (link.entity, link.wake) in traced and at + 1 < len(write.chain):
            printing.line(Styled(f"  ← and so on, as for offset {traced[link.entity, link.wake]} above", "dim"))
            return
        traced.setdefault((link.entity, link.wake), write.offset)
    if write.origin in _ENDINGS:
        printing.line(Styled(f"  {_ENDINGS[write.origin]}", "dim"))


@command()
@click.argument("url", required=False)
@click.option("--type", "-t", metavar="TYPE", help="Only entities of this type.")
@click.option(
    "--limit", "-n", type=click.IntRange(1), default=100, show_default=True, help="Show only this many of the newest."
)
async def failures(cli: Invocation, url: str | None, type: str | None, limit: int) -> None:
    """List runs that failed permanently, with their tracebacks. With URL, only those in that entity's tree."""
    async with cli.open_for_reading() as store:
        found = await History(store).failures(url, type=type, limit=limit)
        if not found:
            await note_unknown_type(store, type)
    if cli.json:
        printing.json_line(found)
        return
    # Print the newest last, so that it stays on the screen.
    for failure in reversed(found):
        _print_failure(failure)
    more = " There may be earlier ones: raise --limit." if len(found) == limit else ""
    printing.note(f"{printing.count(len(found), 'failed run')}.{more}" if found else "No failed runs.")


def _print_failure(failure: FailedRun) -> None:
    url = shlex.quote(failure.entity)
    printing.line(
        Styled(failure.entity, "bold"), f"  run {failure.run}", Styled(f"  {format_time(failure.time)}", "dim")
    )
    if failure.trigger:
        printing.line(Styled("  on ", "dim"), failure.trigger.summary)
    printing.lines(str(failure.error), indent=2, style="red")
    if failure.error.traceback:
        printing.lines(failure.error.traceback, indent=4, style="dim")
    if failure.wake:
        printing.line(Styled("  debug: ", "dim"), f"entityrt replay {url} --wake {failure.wake} --pdb")
    again = "it has been sent again" if failure.retried else f"entityrt retry {url} {failure.run}"
    printing.line(Styled("  retry: ", "dim"), again)
    printing.line()


@command()
async def types(cli: Invocation) -> None:
    """List entity types, with the schemas of their args and collections.

    They come from the store, and with --app, also from the application.
    """
    # Imported here, because the other commands in this module start much faster without the engine.
    from entityrt.cli.apps import has_default_app
    from entityrt.runtime import Runtime, open_history

    if not cli.has_store and (cli.app or (cli.store == DEFAULT_STORE and has_default_app())):
        async with Runtime(cli.registry(), ":memory:", work=False) as runtime:
            found = await runtime.history.types()
    else:
        async with open_history(cli.store, cli.registry() if cli.app else None) as history:
            found = await history.types()
    if cli.json:
        printing.json_line(found)
        return
    for type in found:
        _print_type(type)


def _print_type(type: TypeInfo) -> None:
    printing.line(Styled(type.name, "bold"))
    rows = [("(args)", _describe_fields(type.args))] if type.args else []
    rows += [(name, _describe_collection(entry)) for name, entry in type.collections.items()]
    width = max((len(name) for name, _ in rows), default=0)
    for name, text in rows:
        printing.line("  ", Styled(name.ljust(width), "cyan"), "  ", text)


def _describe_collection(entry: Mapping[str, Any]) -> str:
    return f"{_describe_fields(entry.get('schema') or {})}  (by {entry['primary_key']}; events {entry['type']})"


def _describe_fields(schema: Mapping[str, Any]) -> str:
    fields = [
        f"{name}: {_type_name(field)}" + (f" = {brief(field['default'], 30)}" if "default" in field else "")
        for name, field in schema.get("properties", {}).items()
        if isinstance(field, Mapping)
    ]
    return ", ".join(fields) or "any fields"


def _type_name(node: Any, depth: int = 0) -> str:
    """A short name for the type that a JSON Schema describes."""
    if not isinstance(node, Mapping) or depth > _DEEPEST:
        return "any"
    if "$ref" in node:
        return str(node["$ref"]).rpartition("/")[2]
    if "const" in node:
        return brief(node["const"])
    if choices := node.get("enum"):
        return " | ".join(map(brief, choices))
    if options := node.get("anyOf") or node.get("oneOf"):
        return " | ".join(_type_name(option, depth + 1) for option in options)
    if node.get("type") == "array":
        return f"list[{_type_name(node.get('items'), depth + 1)}]"
    return str(node.get("format") or node.get("type") or "any")

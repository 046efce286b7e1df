"""The table of commands. A command's module is imported only when it runs, so that start-up stays quick."""

import difflib
import importlib
import io
import sys
from typing import Any, NamedTuple

import click

from entityrt.cli.options import shared_options


class Listing(NamedTuple):
    module: str
    summary: str


SECTIONS = {
    "Run": {
        "init": Listing("starter", "Copy the starter application into this folder."),
        "run": Listing("run", "Send a message, show the work as it happens, and print the response."),
        "spawn": Listing("sending", "Create an entity."),
        "send": Listing("sending", "Send a message without waiting for its run."),
        "answer": Listing("sending", "Answer an entity that waits for one."),
        "work": Listing("work", "Run the application, with no HTTP, until it is told to stop."),
        "serve": Listing("serve", "Run the application behind HTTP, with the inspector."),
    },
    "Look": {
        "types": Listing("reports.types", "List entity types and their schemas."),
        "ps": Listing("reports.ps", "List entities as a tree, with status and backlog."),
        "log": Listing("reports.log", "Show the timeline of an entity or a db."),
        "state": Listing("reports.state", "Show collections, now or at an earlier point."),
        "diff": Listing("reports.diff", "Show what changed between two points."),
        "why": Listing("reports.why", "Trace each write to a row back to its outside message."),
        "replay": Listing("reports.replay", "Run recorded wakes with today's code, and compare."),
        "failures": Listing("reports.failures", "List runs that failed for good."),
    },
    "Control": {
        "cancel": Listing("lifecycle", "Interrupt a run and the child runs that it waits for."),
        "pause": Listing("lifecycle", "Stop an entity from waking. It keeps its messages."),
        "resume": Listing("lifecycle", "Let a paused entity go on."),
        "kill": Listing("lifecycle", "Stop an entity and its children for good."),
        "delete": Listing("lifecycle", "Erase the stored data of an entity and its children."),
        "retry": Listing("lifecycle", "Send the message of a failed run again."),
    },
    "Keep": {
        "fork": Listing("moving", "Copy an entity tree as it stood at an offset into a new store."),
        "export": Listing("moving", "Write an entity tree's history as JSON Lines."),
        "import": Listing("moving", "Read an export into the store."),
        "check": Listing("upkeep", "Verify the log, and the caches against it."),
        "backup": Listing("upkeep", "Make a consistent copy of the store."),
        "prune": Listing("upkeep", "Remove old history and finished entities."),
        "copy": Listing("copy", "Copy a whole store into another, such as SQLite into PostgreSQL."),
    },
}
COMMANDS = {name: listing for section in SECTIONS.values() for name, listing in section.items()}


class LazyGroup(click.Group):
    def main(self, *args: Any, **options: Any) -> Any:
        # On Windows, click would expand *, ?, ~ and %NAME% in every argument, which would change messages and URLs.
        return super().main(*args, **{"windows_expand_args": False, **options})

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            if ctx.resilient_parsing:
                return None
            close = difflib.get_close_matches(cmd_name, COMMANDS, n=1)
            ctx.fail(f"No such command {cmd_name!r}." + (f" Did you mean {close[0]!r}?" if close else ""))
        module = importlib.import_module(f"entityrt.cli.{COMMANDS[cmd_name].module}")
        # Found by its name as a command, since `import` cannot be a function's.
        commands = (value for value in vars(module).values() if isinstance(value, click.Command))
        return next(command for command in commands if command.name == cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, COMMANDS))
        for title, section in SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(width), listing.summary) for name, listing in section.items()])


@click.group(
    cls=LazyGroup,
    params=shared_options(),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(package_name="entityrt", message="entityrt %(version)s")
def main(**_shared: Any) -> None:
    """Durable actors for multi-agent Python programs.

    An entity is written as its URL, /type/id, and a db as db:ID. The options below go before or after any command.
    """
    if sys.stdin is None:  # A daemon may start us with it closed.
        sys.stdin = io.TextIOWrapper(io.BytesIO())
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")

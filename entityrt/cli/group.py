"""The top-level command and the table of its subcommands.

A subcommand's module is imported only when that subcommand runs, so `entityrt --help` starts quickly.
"""

import difflib
import importlib
import io
import sys
from typing import Any, NamedTuple

import click

from entityrt.cli.options import shared_options


class CommandEntry(NamedTuple):
    """The module in this package that defines a subcommand, and the subcommand's line in `--help`."""

    module: str
    summary: str


SECTIONS = {
    "Run": {
        "init": CommandEntry("starter", "Copy the starter application into this folder."),
        "run": CommandEntry("run", "Send a message, show the work as it happens, and print the response."),
        "spawn": CommandEntry("messages", "Create an entity."),
        "send": CommandEntry("messages", "Send a message without waiting for its run."),
        "questions": CommandEntry("questions", "List the questions that wait for an answer."),
        "answer": CommandEntry("questions", "Answer a question."),
        "work": CommandEntry("daemons", "Run the application without an HTTP server, until it is stopped."),
        "serve": CommandEntry("daemons", "Run the application with an HTTP server and the inspector."),
    },
    "Inspect": {
        "types": CommandEntry("reports", "List entity types and their schemas."),
        "ps": CommandEntry("ps", "List entities as a tree, with status and backlog."),
        "log": CommandEntry("timeline", "Show the timeline of an entity or a db."),
        "state": CommandEntry("reports", "Show collections, now or at an earlier point."),
        "diff": CommandEntry("reports", "Show what changed between two points."),
        "why": CommandEntry("reports", "Trace each write to a row back to the external message that caused it."),
        "affected": CommandEntry("affected", "Trace one write forward, to the wakes that it reached."),
        "replay": CommandEntry("replay", "Run recorded wakes with the current code, and compare the results."),
        "failures": CommandEntry("reports", "List runs that failed permanently."),
    },
    "Control": {
        "cancel": CommandEntry("control", "Interrupt a run and the child runs that it waits for."),
        "pause": CommandEntry("control", "Stop an entity from waking. It keeps its messages."),
        "resume": CommandEntry("control", "Resume a paused entity."),
        "kill": CommandEntry("control", "Stop an entity and its children permanently."),
        "delete": CommandEntry("control", "Erase the stored data of an entity and its children."),
        "retry": CommandEntry("control", "Send the message of a failed run again."),
    },
    "Maintain": {
        "fork": CommandEntry("archive", "Copy an entity tree, as it was at an offset, into a new store."),
        "export": CommandEntry("archive", "Write an entity tree's history as JSON Lines."),
        "import": CommandEntry("archive", "Read an export into the store."),
        "check": CommandEntry("archive", "Verify the log, and the caches against it."),
        "backup": CommandEntry("archive", "Make a consistent copy of the store."),
        "prune": CommandEntry("archive", "Remove old history and finished entities."),
        "copy": CommandEntry("archive", "Copy a whole store into another, such as SQLite into PostgreSQL."),
    },
}
COMMANDS = {name: entry for section in SECTIONS.values() for name, entry in section.items()}


class LazyGroup(click.Group):
    """A click group whose subcommands are listed in `SECTIONS` and imported on demand."""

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
        # Search by the command's name, because no function can be named `import`.
        commands = (value for value in vars(module).values() if isinstance(value, click.Command))
        return next(command for command in commands if command.name == cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, COMMANDS))
        for title, section in SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(width), entry.summary) for name, entry in section.items()])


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
    if sys.stdin is None:  # A service manager may start the process with stdin closed.
        sys.stdin = io.TextIOWrapper(io.BytesIO())
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")

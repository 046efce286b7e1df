"""`entityrt copy`."""

import click

from entityrt.cli import printing
from entityrt.cli.invocation import Invocation, command
from entityrt.cli.printing import count
from entityrt.history.archive.copies import Stage, copy_store
from entityrt.log.locations import describe


@command()
@click.argument("stores", nargs=-1, metavar="[SOURCE] TARGET")
async def copy(cli: Invocation, stores: tuple[str, ...]) -> None:
    """Copy a whole store into an empty one, then verify the copy against the original.

    \b
        entityrt copy entityrt.db postgresql://user@host/database

    SOURCE is --store unless it is given. Stop the application first. Pending messages, parked wakes and
    timers go on when it is started on TARGET. SOURCE is only read.
    """
    if len(stores) not in (1, 2):  # Click's own complaint would quote the arguments, passwords and all.
        raise click.UsageError("Give the store to copy into, after the one to copy if that is not --store.")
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

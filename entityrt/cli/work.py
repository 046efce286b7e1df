"""`entityrt work`."""

import anyio
import click

from entityrt.cli import printing
from entityrt.cli.invocation import Invocation, command
from entityrt.cli.options import Seconds
from entityrt.signals import stop_requested


@command()
@click.option("--concurrency", type=click.IntRange(1), default=1024, show_default=True, help="Wakes at once.")
@click.option("--grace", type=Seconds(), default="25s", show_default=True, help="How long to drain on the way out.")
@click.option("--until-idle", is_flag=True, help="Stop as soon as nothing is running or due.")
async def work(cli: Invocation, concurrency: int, grace: float, until_idle: bool) -> None:
    """Run the application, with no HTTP, until SIGTERM or Ctrl-C.

    Running wakes then get a grace period to finish. A second signal cuts that short. What is cut off
    resumes on the next start.
    """
    runtime = cli.runtime(concurrency=concurrency, grace=grace)
    with stop_requested() as stop:
        async with runtime, anyio.create_task_group() as tasks:

            async def stop_when_idle() -> None:
                await runtime.idle()
                tasks.cancel_scope.cancel()

            printing.note(f"Working on {', '.join(sorted(runtime.registry.types)) or 'the built-in types'}.")
            if until_idle:
                tasks.start_soon(stop_when_idle)
            await stop.wait()
            printing.note("Stopping: running wakes may finish.")
            tasks.cancel_scope.cancel()

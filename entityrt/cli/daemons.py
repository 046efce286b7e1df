"""`entityrt work` and `serve`, which run the application until they are told to stop."""

import sys

import anyio
import click

from entityrt.cli import printing
from entityrt.cli.apps import load_auth_hook
from entityrt.cli.invocation import Invocation, command
from entityrt.cli.options import DurationType, on_failure_option
from entityrt.limits import MAX_INBOX
from entityrt.signals import stop_requested


@command()
@click.option(
    "--concurrency", type=click.IntRange(1), default=1024, show_default=True, help="The most wakes to run at once."
)
@click.option(
    "--grace",
    type=DurationType(),
    default="25s",
    show_default=True,
    help="How long running wakes get to finish at exit.",
)
@click.option("--until-idle", is_flag=True, help="Stop as soon as nothing is running or due.")
@on_failure_option
async def work(cli: Invocation, until_idle: bool, **options: object) -> None:
    """Run the application without an HTTP server, until SIGTERM or Ctrl-C.

    Running wakes then get a grace period to finish. A second signal stops the process at once. Interrupted wakes
    resume on the next start.
    """
    runtime = cli.runtime(**options)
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


@command()
@click.option(
    "--host", default="127.0.0.1", show_default=True, help="An address other than loopback needs --token or --auth."
)
@click.option("--port", type=click.IntRange(0, 65535), default=4437, show_default=True, help="0 picks any free port.")
@click.option("--token", envvar="ENTITYRT_TOKEN", show_envvar=True, help="Require this bearer token.")
@click.option("--auth", metavar="MODULE:NAME", help="A function from a request to an Identity, or None.")
@click.option("--allow-host", "hosts", metavar="NAME", multiple=True, help="Also accept this Host header.")
@click.option(
    "--cors-origin", "origins", metavar="ORIGIN", multiple=True, help="Allow browser requests from this origin."
)
@click.option(
    "--tenant-header",
    metavar="NAME",
    default="x-tenant-id",
    show_default=True,
    help="The header that names a flow's tenant.",
)
@click.option(
    "--long-poll", type=DurationType(), default="3s", show_default=True, help="How long a long-poll read waits."
)
@click.option(
    "--concurrency", type=click.IntRange(1), default=1024, show_default=True, help="The most wakes to run at once."
)
@click.option(
    "--max-inbox",
    type=click.IntRange(1),
    default=MAX_INBOX,
    show_default=True,
    help="Senders get 429 while this many messages wait for an entity.",
)
@click.option(
    "--grace",
    type=DurationType(),
    default="3s",
    show_default=True,
    help="How long running wakes get to finish at exit.",
)
@on_failure_option
def serve(
    cli: Invocation,
    host: str,
    port: int,
    token: str | None,
    auth: str | None,
    hosts: tuple[str, ...],
    origins: tuple[str, ...],
    tenant_header: str,
    long_poll: float,
    **options: object,
) -> None:
    """Run the application with an HTTP server and the inspector, until SIGTERM or Ctrl-C."""
    from entityrt import server
    from entityrt.server.access import is_loopback

    app = server.create_app(
        cli.runtime(**options),
        token=token,
        auth=load_auth_hook(auth) if auth else None,
        hosts=hosts if hosts or is_loopback(host) else None,
        origins=origins,
        tenant_header=tenant_header,
        long_poll=long_poll,
    )

    def announce(address: str) -> None:
        cli.report({"url": address}, f"Serving on {address}")
        sys.stdout.flush()

    server.serve(app, host, port, ready=announce)

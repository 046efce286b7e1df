"""Running the app on uvicorn, and shutting it down gracefully."""

import asyncio
import gc
import socket
import sys
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress

import uvicorn

from entityrt.limits import MAX_EVENT_BYTES
from entityrt.server.access import is_loopback
from entityrt.server.app import App
from entityrt.server.errors import CannotServe
from entityrt.signals import stop_requested

HOST = "127.0.0.1"
PORT = 4437

_REQUEST_GRACE = 2.0
_FLUSH_GRACE = 0.5


class _UvicornServer(uvicorn.Server):
    """Uvicorn's server, stopped by its owner and not by signals.

    This class holds every use of uvicorn's undocumented parts. pyproject.toml bounds uvicorn's version for them, and
    tests/server/test_serving.py covers them.
    """

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Uvicorn's own handler would wait for live readers, and then end the process with the signal."""
        yield

    def stop_accepting(self) -> None:
        self.should_exit = True

    async def disconnect_all(self, serving: "asyncio.Task[None]") -> None:
        """Give responses a moment to be sent, then drop every connection and wait for `serve` to return."""
        await asyncio.wait([serving], timeout=_FLUSH_GRACE)
        for connection in list(self.server_state.connections):
            connection.transport.abort()  # Closing would wait for a stalled reader to take what is buffered.
        self.force_exit = True
        await serving
        for request in self.server_state.tasks:
            request.cancel()


def serve(app: App, host: str = HOST, port: int = PORT, *, ready: Callable[[str], object] = print) -> None:
    """Run the app and its runtime until SIGTERM or SIGINT. `ready` is given the address once it listens."""

    async def run() -> None:
        with stop_requested() as stop:
            async with listening(app, host, port) as address:
                _collect_less_often()
                _keep_freed_memory()
                ready(address)
                await stop.wait()

    allow_many_connections()
    with asyncio.Runner(loop_factory=_new_loop) as runner:
        runner.run(run())


@asynccontextmanager
async def listening(app: App, host: str = HOST, port: int = 0) -> AsyncIterator[str]:
    """Serve on this event loop, and give the address. Port 0 is any free one.

    Leaving ends live reads at once and gives other requests a moment. Then the runtime drains, if it was
    started here, and calls that are still waiting get a 503.
    """
    config = uvicorn.Config(
        app, lifespan="off", ws="none", log_config=None, access_log=False, server_header=False, timeout_keep_alive=75
    )
    server, task = _UvicornServer(config), None
    with _bind(app, host, port) as listener:
        try:
            async with app.lifespan():
                task = asyncio.create_task(server.serve([listener]))
                try:
                    yield f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"
                finally:
                    server.stop_accepting()
                    app.end_live_reads()
                    await asyncio.wait([task], timeout=_REQUEST_GRACE)
        finally:
            if task:
                await server.disconnect_all(task)


def _bind(app: App, host: str, port: int) -> socket.socket:
    if not (is_loopback(host) or app.access.is_guarded):
        raise CannotServe(
            f"Listening on {host!r} would open the application to the network. "
            "Give a token (--token or ENTITYRT_TOKEN) or an auth hook (--auth) first."
        )
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        reason = (error.strerror or str(error)).partition(" (while")[0]
        raise CannotServe(f"Cannot listen on {host}:{port}: {reason}. Choose another --host or --port.") from error
    # Connections inherit this option. Without it, a response's body would wait for its headers to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _new_loop() -> asyncio.AbstractEventLoop:
    try:
        import uvloop
    except ImportError:
        return asyncio.new_event_loop()
    return uvloop.new_event_loop()


def _collect_less_often() -> None:
    """Tune the garbage collector. By default one batch of requests triggers several collections that free nothing."""
    gc.freeze()
    gc.set_threshold(max(gc.get_threshold()[0], 20_000))


def _keep_freed_memory() -> None:
    """Make glibc reuse the memory of large bodies. Fresh pages would take a quarter of a catch-up read's time.

    Once glibc has freed a large block, it serves smaller ones from its heap, and keeps twice that size for reuse.
    """
    bytes(MAX_EVENT_BYTES)


def allow_many_connections() -> None:
    """Raise the limit on open files, whose usual value of 1,024 allows only about a thousand readers."""
    if sys.platform != "win32":
        with suppress(ImportError, ValueError, OSError):
            import resource

            _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))

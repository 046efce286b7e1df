"""The `command` decorator, and the `Invocation` that it passes to each command.

The decorator reads the shared options, runs the event loop, and turns errors into an exit status.
"""

import asyncio
import errno
import functools
import inspect
import os
import sys
from collections.abc import AsyncIterator, Callable, MutableMapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from entityrt.cli import printing
from entityrt.cli.options import DEFAULT_APP, DEFAULT_STORE, shared_options, take_shared
from entityrt.errors import EntityRTError, StoreError
from entityrt.history.lookup import find
from entityrt.log.backends import opened
from entityrt.log.locations import is_url
from entityrt.log.store import Store

# Read-only commands start much faster without the engine, so it is imported inside the methods that need it.
if TYPE_CHECKING:
    from entityrt.entities.model.registry import Registry
    from entityrt.runtime import Runtime

FAILED = 1
INTERRUPTED = 130
PIPE_CLOSED = 141


@dataclass(frozen=True, slots=True)
class Invocation:
    """The values of the shared options, with methods that open the application and the store that they name."""

    app: str | None = None
    """None unless `--app` or its environment variable was given."""
    store: str = DEFAULT_STORE
    model: str | None = None
    log_level: str = "info"
    json: bool = False

    def registry(self) -> "Registry":
        """Import the application and return its registry."""
        from entityrt.cli.apps import load_app

        _configure_logs(self.log_level, as_json=self.json)
        return load_app(self.app or DEFAULT_APP)

    @property
    def settings(self) -> dict[str, Any]:
        """What handlers see as `ctx.settings`."""
        return {"model": self.model} if self.model else {}

    def runtime(self, **options: Any) -> "Runtime":
        """A runtime for the application and the store. The caller enters it."""
        from entityrt.runtime import Runtime

        registry = self.registry()
        self.check_model()
        return Runtime(registry, self.store, settings=self.settings, **options)

    def check_model(self) -> None:
        """Report an unknown model or a missing API key now, before a run can fail on it."""
        from entityrt.agents import check_model, model_name

        if name := model_name(self.model):
            check_model(name)

    @property
    def has_store(self) -> bool:
        return is_url(self.store) or os.path.exists(self.store)

    def require_store(self) -> None:
        if not self.has_store:
            raise StoreError(f"There is no store at {self.store}. Check the path, or run the application first.")

    @asynccontextmanager
    async def runtime_for_sending(self, type: str) -> AsyncIterator["Runtime"]:
        """A runtime that runs no handler, for sending to an entity type that the application or the store knows."""
        from entityrt import Registry, Runtime
        from entityrt.cli.apps import has_default_app, require_type

        registry = self.registry() if self.app or has_default_app() or not self.has_store else Registry()
        if not self.has_store:  # A mistyped name should leave no file behind.
            require_type(registry, type)
        async with Runtime(registry, self.store, work=False) as runtime:
            yield runtime

    @asynccontextmanager
    async def runtime_for_control(self, url: str | None) -> AsyncIterator["Runtime"]:
        """A runtime with no application, for cancelling, pausing or otherwise controlling an existing entity."""
        from entityrt import Registry, Runtime

        self.require_store()
        _configure_logs(self.log_level, as_json=self.json)
        async with self.open_for_writing() as store:
            if url is not None:
                await find(store, url)
            async with Runtime(Registry(), store, work=False) as runtime:
                yield runtime

    def report(self, data: object, text: str) -> None:
        """Print a command's result: as JSON with --json, and otherwise as one line."""
        if self.json:
            printing.json_line(data)
        else:
            printing.line(text)

    def open_for_writing(self) -> AbstractAsyncContextManager[Store]:
        """Open the store, and create it if it does not exist."""
        return opened(self.store)

    def open_for_reading(self) -> AbstractAsyncContextManager[Store]:
        """Open the store read-only."""
        return opened(self.store, read_only=True)


def command(name: str | None = None, **settings: Any) -> Callable[[Callable[..., Any]], click.Command]:
    """Turn a function, async or plain, into a command. It takes an `Invocation` and then its own parameters.

    The function may return an exit status. An `EntityRTError` is printed as one line on stderr.
    """

    def decorate(function: Callable[..., Any]) -> click.Command:
        @functools.wraps(function)
        def invoke(**params: Any) -> None:
            ctx = click.get_current_context()
            cli = Invocation(**take_shared(ctx, params))
            ctx.exit(_exit_status(lambda: function(cli, **params)))

        made: click.Command = click.command(name or function.__name__, **settings)(invoke)
        made.params.extend(shared_options())
        return made

    return decorate


def _exit_status(work: Callable[[], Any]) -> int:
    status = 0
    try:
        result = work()
        if inspect.iscoroutine(result):
            result = asyncio.run(result)
        status = result or 0
        sys.stdout.flush()
    except* (EntityRTError, OSError) as errors:
        if errors.subgroup(_is_closed_pipe):
            with suppress(OSError):  # Python flushes stdout once more as it exits, and would print the error.
                stdout = sys.stdout.fileno()
                os.dup2(os.open(os.devnull, os.O_WRONLY), stdout)
            status = PIPE_CLOSED
        else:
            printing.line(printing.Styled("Error: ", "bold red"), _first_message(errors), err=True)
            status = FAILED
    except* KeyboardInterrupt:
        status = INTERRUPTED
    return status


def _is_closed_pipe(error: BaseException) -> bool:
    """Windows reports a write to a closed pipe as an invalid argument, with no file name."""
    is_invalid = isinstance(error, OSError) and error.errno == errno.EINVAL and error.filename is None
    return isinstance(error, BrokenPipeError) or (is_invalid and sys.platform == "win32")


def _first_message(error: BaseException) -> str:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return " ".join(part.strip() for part in str(error).split("\n"))


def _configure_logs(level: str, *, as_json: bool) -> None:
    """Send log lines to stderr through structlog. Only the command line configures logging, never the library."""
    import structlog

    def printable(_logger: object, _method: str, event: MutableMapping[str, Any]) -> dict[str, Any]:
        # Tracebacks keep their lines. The renderer prints other values with `repr`, which escapes them.
        return {
            printing.clean(key): printing.clean(value, keep_lines=key == "exception")
            if isinstance(value, str)
            else value
            for key, value in event.items()
        }

    console = structlog.dev.ConsoleRenderer(
        colors=sys.stderr.isatty(), exception_formatter=structlog.dev.plain_traceback
    )
    rendering: list[Any] = [structlog.processors.JSONRenderer()] if as_json else [printable, console]
    structlog.configure(
        processors=[
            structlog.contextvars.merge_contextvars,
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.format_exc_info,
            *rendering,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        # Look up stderr for each line, because the live display replaces it while the display is on screen.
        logger_factory=lambda *_: structlog.PrintLogger(sys.stderr),
    )

"""Logging, for the runtime's own warnings and for `ctx.log`. This module configures nothing.

Each line goes to the first of these that applies:

1. structlog, if the application has configured it.
2. The standard logger named "entityrt", if that logger or the root logger has a handler.
3. stderr.

Logging never raises. If the application's logging fails, the line goes to stderr, and if that fails too, it is dropped.
"""

import logging
import sys
import traceback
from collections.abc import Callable, Coroutine, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

_NAME = "entityrt"
_CALLER = 4
"""How far the code that logged is up the stack from `_to_standard_logging`, as a `stacklevel`."""


def _method(level: int, name: str) -> Callable[..., None]:
    def log(self: "Logger", event: object = None, *args: object, **fields: object) -> None:
        _emit(level, name, event, args, self._context | fields)

    return log


def _async_method(level: int, name: str) -> Callable[..., Coroutine[Any, Any, None]]:
    async def log(self: "Logger", event: object = None, *args: object, **fields: object) -> None:
        _emit(level, name, event, args, self._context | fields)

    return log


class Logger:
    """A logger with the methods of structlog's `FilteringBoundLogger`. It adds its bound fields to every line."""

    def __init__(self, /, **fields: object) -> None:
        self._context = fields

    def bind(self, /, **fields: object) -> "Logger":
        """A logger with these fields added."""
        return Logger(**self._context | fields)

    def new(self, /, **fields: object) -> "Logger":
        """A logger with only these fields."""
        return Logger(**fields)

    def unbind(self, *names: str) -> "Logger":
        """A logger without these fields."""
        return Logger(**{name: value for name, value in self._context.items() if name not in names})

    try_unbind = unbind

    debug, adebug = _method(logging.DEBUG, "debug"), _async_method(logging.DEBUG, "debug")
    info, ainfo = _method(logging.INFO, "info"), _async_method(logging.INFO, "info")
    warning, awarning = _method(logging.WARNING, "warning"), _async_method(logging.WARNING, "warning")
    error, aerror = _method(logging.ERROR, "error"), _async_method(logging.ERROR, "error")
    exception, aexception = _method(logging.ERROR, "exception"), _async_method(logging.ERROR, "exception")
    critical, acritical = _method(logging.CRITICAL, "critical"), _async_method(logging.CRITICAL, "critical")
    msg, amsg, warn, awarn, err, fatal, afatal = info, ainfo, warning, awarning, error, critical, acritical

    def log(self, level: int, event: object = None, *args: object, **fields: object) -> None:
        """Log at a level of the standard library, such as `logging.INFO`."""
        _emit(level, str(logging.getLevelName(level)).lower(), event, args, self._context | fields)

    async def alog(self, level: int, event: object = None, *args: object, **fields: object) -> None:
        self.log(level, event, *args, **fields)

    def get_effective_level(self) -> int:
        """The lowest level that is logged."""
        with suppress(Exception):
            if structlog := _configured_structlog():
                return int(structlog.get_logger(_NAME).get_effective_level())
        logger = logging.getLogger(_NAME)
        return logger.getEffectiveLevel() if logger.hasHandlers() else logger.level

    def is_enabled_for(self, level: int) -> bool:
        return level >= self.get_effective_level()


def warn(event: str, /, **fields: object) -> None:
    """Log one of the runtime's own warnings."""
    _emit(logging.WARNING, "warning", event, (), fields)


def _emit(level: int, method: str, event: object, args: tuple[object, ...], fields: dict[str, object]) -> None:
    if method == "exception":
        fields.setdefault("exc_info", True)
    # The exception is looked up now, before a failure below can take its place.
    error = _exception(fields.get("exc_info"))
    try:
        logger = logging.getLogger(_NAME)
        if structlog := _configured_structlog():
            _to_structlog(structlog, method, event, args, fields, error)
        elif logger.hasHandlers():
            _to_standard_logging(logger, level, _text(event, args, fields), fields, error)
        elif level >= logger.level:
            _to_stderr(level, _text(event, args, fields), error)
    except Exception as failure:
        with suppress(Exception):
            _to_stderr(level, _text(event, args, fields | {"logging_failed": failure}), error)


def _configured_structlog() -> Any:
    # structlog is slow to import, and an application that has not imported it has not configured it.
    structlog = sys.modules.get("structlog")
    return structlog if structlog and structlog.is_configured() else None


def _to_structlog(
    structlog: Any,
    method: str,
    event: object,
    args: tuple[object, ...],
    fields: Mapping[str, object],
    error: BaseException | None,
) -> None:
    # The console renderer, which is structlog's default, would print every local variable of the traceback.
    if error and any(isinstance(step, structlog.dev.ConsoleRenderer) for step in structlog.get_config()["processors"]):
        method = "error" if method == "exception" else method
        fields = {name: value for name, value in fields.items() if name != "exc_info"} | {"exception": _trace(error)}
    getattr(structlog.get_logger(_NAME), method)(event, *args, **fields)


def _to_standard_logging(
    logger: logging.Logger, level: int, text: str, fields: Mapping[str, object], error: BaseException | None
) -> None:
    logger.log(level, "%s", text, exc_info=error, extra={"fields": fields}, stacklevel=_CALLER)


def _to_stderr(level: int, text: str, error: BaseException | None) -> None:
    lines = [f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {_NAME} {logging.getLevelName(level).lower()}: {text}"]
    if error:
        lines += map(_printable, _trace(error).splitlines())
    sys.stderr.write("\n".join(lines) + "\n")


def _text(event: object, args: tuple[object, ...], fields: Mapping[str, object]) -> str:
    """The event and its fields on one line."""
    try:
        message = str(event) % (args[0] if len(args) == 1 and isinstance(args[0], Mapping) else args) if args else event
    except (TypeError, ValueError, KeyError):
        message = f"{event} {args!r}"
    pairs = (f"{name}={value!r}" for name, value in fields.items() if name != "exc_info")
    return _printable(" ".join([str(message), *pairs]))


def _printable(text: str) -> str:
    """Escape control characters, so that logged text can neither forge a line nor command a terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _exception(exc_info: object) -> BaseException | None:
    """The exception that an `exc_info` argument refers to."""
    if isinstance(exc_info, tuple) and len(exc_info) == 3:
        exc_info = exc_info[1]
    if isinstance(exc_info, BaseException):
        return exc_info
    return sys.exception() if exc_info is True or (isinstance(exc_info, int) and exc_info) else None


def _trace(error: BaseException) -> str:
    return "".join(traceback.format_exception(error)).rstrip()

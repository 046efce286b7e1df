"""Reads messages, args and answers from an argument, a file or stdin."""

import functools
import re
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import click

from entityrt.cli.printing import clean
from entityrt.errors import EntityRTError
from entityrt.history.archive.files import Readable, json_in, name_of, read_lines
from entityrt.limits import MAX_EVENT_BYTES

Command = Callable[..., Any]

STDIN = "-"
_BLANK_EDGES = re.compile(r"\A\s*\n|(?<!\s)\s+\Z")
_LONGEST_INPUT = 8 * MAX_EVENT_BYTES  # Escapes and indentation make a file longer than the value that it holds.


class InputError(EntityRTError, ValueError):
    """An argument, or a file that an argument names, cannot be read."""


@dataclass(frozen=True, slots=True)
class ValueArgument:
    """A value that was given as an argument, in a file or on stdin."""

    text: str | None
    file: str | None
    is_json: bool
    piped: str = ""
    """JSON that was piped to stdin without a `-` argument."""

    def __bool__(self) -> bool:
        return self.text is not None or self.file is not None or bool(self.piped)

    @property
    def source(self) -> str | None:
        """The file to read, if there is one."""
        if self.text == STDIN:
            return STDIN
        if self.is_json and self.text and self.text.startswith("@"):  # No JSON text starts with @.
            return self.text.removeprefix("@")
        return self.file

    def read(self, what: str, from_text: Callable[[str], Any] = str) -> Any:
        """The value, or None if none was given. `from_text` converts plain text, and errors start with `what`."""
        if self.text is not None and self.file is not None:
            raise InputError(f"{what} was given twice, as an argument and with --file. Leave one out.")
        if self.source is not None:
            source = file_or_stdin(self.source)
            if not (text := _read_text(source)):  # The program that should have written it probably failed.
                raise InputError(f"{name_of(source)} is empty.")
            if self.is_json or self.source.lower().endswith(".json"):
                return _parse(name_of(source), text)
            return from_text(_BLANK_EDGES.sub("", text))
        if self.piped:
            return _parse(name_of(file_or_stdin(STDIN)), self.piped)
        if self.text is None:
            return None
        return _parse(what, self.text) if self.is_json else from_text(self.text)


def value_argument(name: str) -> Callable[[Command], Command]:
    """Add an optional argument, --file and --json-input. The command gets all three as one `ValueArgument`."""

    def decorate(function: Command) -> Command:
        @click.argument(name, required=False)
        @value_options
        @functools.wraps(function)
        def with_value(*args: Any, file: str | None, json_input: bool, **params: Any) -> Any:
            params[name] = given_value(params[name], file, json_input)
            return function(*args, **params)

        return with_value

    return decorate


def value_options(function: Command) -> Command:
    """Add --file and --json-input, for a command that passes them to `given_value` itself."""
    as_json = click.option("--json-input", is_flag=True, help="The value is JSON, as in any FILE named *.json.")
    file = click.option("--file", "-f", metavar="FILE", help="Read the value from a file, or with -, from stdin.")
    return file(as_json(function))


def given_value(text: str | None, file: str | None, is_json: bool) -> ValueArgument:
    # --json-input implies a value, so read stdin if neither an argument nor a file was given.
    is_piped = is_json and text is None and file is None and not sys.stdin.isatty()
    return ValueArgument(text, file, is_json, _read_text(file_or_stdin(STDIN)) if is_piped else "")


def confirm(question: str) -> bool:
    """Ask on stderr, and return whether the answer is yes."""
    with _interruptible_read():
        click.echo(f"{clean(question)} [y/N] ", nl=False, err=True)
        return sys.stdin.readline().strip().lower() in ("y", "yes")


@contextmanager
def _interruptible_read() -> Iterator[None]:
    """Let Ctrl-C interrupt a blocking read. asyncio would turn it into a cancellation, which the read never sees."""
    with ExitStack() as stack:
        if sys.stdin.isatty():
            handler = signal.signal(signal.SIGINT, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGINT, handler)
        yield


def file_or_stdin(file: str) -> Readable:
    return sys.stdin.buffer if file == STDIN else file


def _read_text(source: Readable) -> str:
    """Read the whole text. The result is empty if the text is only white space."""
    parts, size = [], 0
    with _interruptible_read():
        for number, line in read_lines(source):
            parts.append(line)
            size += len(line)
            if size > _LONGEST_INPUT:
                raise InputError(f"{name_of(source)}, line {number}: the text is over the limit for a value, 8 MiB.")
    text = "".join(parts)
    return text if text.strip() else ""


def _parse(what: str, text: str) -> Any:
    if not text.strip():
        raise InputError(f"{what} is empty, where JSON was expected.")
    try:
        return json_in(text)
    except ValueError as error:
        raise InputError(f"{what} is not JSON: {error}.") from error

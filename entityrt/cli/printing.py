"""Prints lines, JSON, tables, trees and progress bars.

All text passes through `clean`, so stored text can never send commands to a terminal.
"""

import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import click
from pydantic_core import to_jsonable_python

from entityrt.entities.model.urls import parent_of

# Control characters, line separators, bidirectional overrides and surrogates.
_UNSAFE = "\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff"
_IN_A_LINE = re.compile(f"[\x00-\x1f{_UNSAFE}]")
_IN_LINES = re.compile(f"[\x00-\x08\x0b-\x1f{_UNSAFE}]")
_IN_JSON = re.compile(f"[{_UNSAFE}]")
_WIDEST_PADDING = 60


class Styled(NamedTuple):
    """Text with a style that shows only on a terminal: "bold", "dim" and a colour's name, in any mix."""

    text: str
    style: str


def clean(text: str, *, keep_lines: bool = False) -> str:
    """The text with each control character spelled out, as in `\\x1b`."""
    return (_IN_LINES if keep_lines else _IN_A_LINE).sub(lambda found: ascii(found[0])[1:-1], text)


def as_text(value: Any, width: int | None = None) -> str:
    """Return a string unchanged and any other value as JSON, cut to `width` with an ellipsis."""
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=_jsonable)
    return text if width is None or len(text) <= width else f"{text[: width - 1]}…"


def line(*parts: str | Styled, err: bool = False, end: bool = True) -> None:
    """Print the parts, with nothing between them, as exactly one line. Without `end`, more can follow on it."""
    click.echo("".join(map(_render, parts)), err=err, nl=end)


def lines(text: str, *, indent: int = 0, style: str = "", err: bool = False) -> None:
    """Print text that may have several lines, such as a response or a traceback."""
    for part in clean(text.replace("\r\n", "\n").removesuffix("\n"), keep_lines=True).split("\n"):
        click.echo(" " * indent + _style(part, style), err=err)


def note(text: str) -> None:
    """Print a hint on stderr. It is not part of the command's result."""
    line(Styled(text, "dim"), err=True)


def json_line(value: Any, *, indent: int | None = None) -> None:
    """Print a value as JSON, on one line unless `indent` is given.

    Dataclasses, models and datetimes are converted as by pydantic.
    """
    is_unicode = "utf" in (sys.stdout.encoding or "").lower()
    text = json.dumps(value, ensure_ascii=not is_unicode, indent=indent, default=_jsonable)
    click.echo(clean_json(text))


def clean_json(text: str) -> str:
    """Escape the characters in JSON text that could act on a terminal. The value stays the same."""
    return _IN_JSON.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def table(columns: Sequence[str], rows: Iterable[Sequence[str | Styled]], *, title: str | None = None) -> None:
    """Print a table. On a terminal, cells wrap to fit. Elsewhere each row is one line, and nothing is cut."""
    if title is not None:
        line(Styled(title, "bold"))
    cells = [[_as_styled(cell) for cell in row] for row in rows]
    (_rich_table if sys.stdout.isatty() else _plain_table)([clean(column) for column in columns], cells)


@contextmanager
def progress(description: str) -> Iterator[Callable[[int, int | None], None]]:
    """Show a bar if stderr is a terminal. Yields a function that takes the amount done and the total, if known."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task(clean(description), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def count(number: int, thing: str, things: str | None = None) -> str:
    return f"{number:,} {thing if number == 1 else things or thing + 's'}"


def _plain_table(columns: list[str], rows: list[list[Styled]]) -> None:
    texts = [columns, *([cell.text for cell in row] for row in rows)]
    widths = [min(max(map(len, column)), _WIDEST_PADDING) for column in zip(*texts, strict=True)]
    for row in texts:
        click.echo("  ".join(map(str.ljust, row, widths)).rstrip())


def _rich_table(columns: list[str], rows: list[list[Styled]]) -> None:
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    grid = Table(*(Column(Text(name), overflow="fold") for name in columns), box=None, pad_edge=False)
    for row in rows:
        grid.add_row(*(Text(*cell) for cell in row))
    Console().print(grid)


def _as_styled(part: str | Styled) -> Styled:
    return Styled(clean(part), "") if isinstance(part, str) else Styled(clean(part.text), part.style)


def _render(part: str | Styled) -> str:
    return _style(*_as_styled(part))


def _style(text: str, style: str) -> str:
    if not style:
        return text
    words = set(style.split())
    colour = next(iter(words - {"bold", "dim"}), None)
    return click.style(text, fg=colour, bold="bold" in words or None, dim="dim" in words or None)


def _jsonable(value: Any) -> Any:
    return to_jsonable_python(value, bytes_mode="base64")


class TreeLine(NamedTuple):
    """One entity's line in a tree that is drawn with box characters."""

    url: str
    prefix: str
    """The box characters before the entity's name."""
    continuation: str
    """The box characters for any further lines of text under the entity's name."""


def tree_lines(urls: Iterable[str]) -> Iterator[TreeLine]:
    """Lay out entities in the order given, with children under their parent. One with no listed parent is a root."""
    children: dict[str, list[str]] = {url: [] for url in urls}
    roots: list[str] = []
    for url in children:
        children.get(parent_of(url) or "", roots).append(url)

    def walk(url: str, prefix: str, margin: str) -> Iterator[TreeLine]:
        yield TreeLine(url, prefix, margin + ("│" if children[url] else " "))
        for child in children[url]:
            is_last = child == children[url][-1]
            yield from walk(child, margin + ("└─ " if is_last else "├─ "), margin + ("   " if is_last else "│  "))

    for root in roots:
        yield from walk(root, "", "")

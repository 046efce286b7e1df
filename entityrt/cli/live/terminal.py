"""The screen for a terminal: rows scroll by, above a tree that is drawn again as it changes."""

import re
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.padding import Padding
from rich.text import Text

from entityrt.cli.branches import branches
from entityrt.cli.live.scene import Figure, Happening, Remark, RowWritten, Scene, Screen
from entityrt.cli.printing import as_text, clean, count
from entityrt.entities.model.urls import id_of, parent_of, type_of

_SPINNER = "⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏"
_MARKS = {
    "running": ("", "cyan"),
    "retrying": ("", "yellow"),
    "waiting": ("◌", "dim"),
    "parked": ("◌", "magenta"),
    "paused": ("‖", "magenta"),
    "idle": ("·", "dim"),
    "completed": ("✓", "green"),
    "failed": ("✗", "red"),
    "cancelled": ("✗", "yellow"),
    "killed": ("✗", "red"),
}
_AT_REST = ("idle", "completed")
_SIGNS = {"insert": "+", "update": "~", "delete": "-"}
_COLOURS = ("blue", "cyan", "magenta", "green", "yellow")
_WIDEST = 110
_SHORT_VALUE = 32
_LONGEST_VALUE = 1200
_SPOKEN_LINES = 3


@contextmanager
def terminal_screen(scene: Scene) -> Iterator[Screen]:
    console = Console(highlight=False, markup=False, emoji=False)
    painter = _Painter(scene, console)
    with Live(console=console, auto_refresh=False, redirect_stderr=sys.stderr.isatty()) as live:
        console.show_cursor()  # A process that is killed could not bring it back.

        def screen(happenings: Sequence[Happening]) -> None:
            live.update(painter.tree())
            if parts := [part for it in happenings for part in painter.happening(it)]:
                console.print(Group(*parts), width=painter.width)
            else:
                live.refresh()

        try:
            yield screen
        finally:
            live.update(painter.tree(is_last=True))
    console.line()


class _Painter:
    def __init__(self, scene: Scene, console: Console) -> None:
        self._scene = scene
        self._console = console
        self._began = time.monotonic()
        self._colours: dict[str, str] = {}

    @property
    def width(self) -> int:
        return min(self._console.width, _WIDEST)

    def happening(self, it: Happening) -> Iterator[RenderableType]:
        if isinstance(it, RowWritten):
            yield from self._row(it)
        elif not it.is_for_plain:
            yield self._remark(it)

    def _remark(self, remark: Remark) -> Text:
        name = self._name(remark.url).append(" ") if remark.url else Text()
        return name.append(clean(remark.text), remark.style)

    def _row(self, row: RowWritten) -> Iterator[RenderableType]:
        """Short fields share the row's first line. Each long one gets a paragraph."""
        fields = {name: _flat(value) for name, value in row.fields.items() if _adds_to(row.key, value)}
        long = {name: text for name, text in fields.items() if len(text) > _SHORT_VALUE}
        is_own = row.by == row.stream
        if long and not is_own:
            yield Text()
        yield Text.assemble(
            (self._name(row.stream).plain, "dim") if is_own else self._name(row.by or row.stream),
            (f" {_SIGNS[row.operation]} {clean(row.collection)} ", "dim"),
            (_short(row.key), "dim" if is_own else "bold"),
            *((f"  {clean(name)}={text}", "dim") for name, text in fields.items() if name not in long),
        )
        for name, text in long.items():
            label = (f"{clean(name)}: " if is_own or len(long) > 1 else "", "dim")
            yield Padding(Text.assemble(label, (text, "dim" if is_own else "")), (0, 0, 0, 4), expand=False)

    def tree(self, *, is_last: bool = False) -> RenderableType:
        figures, room = self._scene.figures, max(self._console.height - 4, 4)
        statuses = {url: figure.status for url, figure in figures.items()}
        shown = _fitting(statuses, room if is_last else room // 2)
        drawn = list(branches(shown))
        column = max(len(lead) + self._label(url).cell_len for url, lead, _ in drawn)
        lines, spare = [Text()], room - len(shown)
        for url, lead, below in drawn:
            figure, status = figures.get(url), statuses.get(url, "idle")
            lines.append(self._line(url, figure, status, lead, column, is_last))
            if figure and figure.said and not is_last and spare > 0:
                spoken = self._spoken(figure, below, min(spare, _SPOKEN_LINES))
                lines, spare = lines + spoken, spare - len(spoken)
        facts = [f"{len(figures) - len(shown):,} more not shown"] if len(figures) > len(shown) else []
        if tokens := sum(figure.tokens for figure in figures.values()):
            facts.append(count(tokens, "token"))
        lines.append(Text(" · ".join([*facts, f"{time.monotonic() - self._began:.1f} s"]), "dim"))
        for line in lines:
            line.truncate(self.width, overflow="ellipsis")
        return Group(*lines)

    def _line(self, url: str, figure: Figure | None, status: str, lead: str, column: int, is_last: bool) -> Text:
        mark, style = _MARKS[status]
        mark = mark or ("◌" if is_last else _SPINNER[int(time.monotonic() * 12) % len(_SPINNER)])
        label = self._label(url)
        line = Text.assemble((lead, "dim"), (mark, style), " ", label, " " * (column - len(lead) - label.cell_len + 2))
        line.append(status, style)
        if figure and figure.doing and status == "running":
            line.append(f"  {clean(figure.doing)}", "dim")
        return line

    def _spoken(self, figure: Figure, below: str, most: int) -> list[Text]:
        """The last lines of what it is saying, or the first of what it has said."""
        width = max(self.width - len(below) - 2, 10)
        if not figure.speech:
            return [Text(f"{below}  {_flat(figure.said)}", "dim")]
        wrapped = Text(clean(" ".join(figure.said[-40 * width :].split()))).wrap(self._console, width)
        return [Text.assemble((f"{below}  ", "dim"), (line.plain, "italic")) for line in wrapped[-most:]]

    def _label(self, url: str) -> Text:
        return self._name(url) if url == self._scene.url else self._name(url).append(f" {clean(type_of(url))}", "dim")

    def _name(self, stream: str) -> Text:
        colour = self._colours.setdefault(stream, _COLOURS[len(self._colours) % len(_COLOURS)])
        is_child = stream.startswith(f"{self._scene.url}/")
        return Text.assemble((as_text(clean(id_of(stream) if is_child else stream), 48), f"bold {colour}"))


def _adds_to(key: str, value: Any) -> bool:
    return value is not None and as_text(value) != key


def _short(key: str) -> str:
    """The start of a generated id is enough to tell it from others."""
    return key[:8] if re.fullmatch("[0-9a-f-]{16,}", key) else as_text(clean(key), 48)


def _flat(value: Any) -> str:
    return clean(" ".join(as_text(value, _LONGEST_VALUE).split()))


def _fitting(statuses: dict[str, str], room: int) -> list[str]:
    """The root, then those at work before those at rest, each with its ancestors."""
    root = next(iter(statuses))
    chosen = {root: None}
    for url in sorted(statuses, key=lambda url: statuses[url] in _AT_REST):
        if len(chosen) >= room:
            break
        while url not in chosen:
            chosen[url], url = None, parent_of(url) or root
    return [url for url in statuses if url in chosen] + [url for url in chosen if url not in statuses]

"""The display of `entityrt run` on a terminal: new rows scroll by, above a tree that is redrawn as it changes."""

import re
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.padding import Padding
from rich.text import Text

from entityrt.cli.activity import Display, EntityActivity, Notice, RowWritten, TreeActivity, Update
from entityrt.cli.printing import as_text, clean, count, tree_lines
from entityrt.cli.prompts import Prompt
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
_INACTIVE = ("idle", "completed")
_SIGNS = {"insert": "+", "update": "~", "delete": "-"}
_COLOURS = ("blue", "cyan", "magenta", "green", "yellow")
_WIDEST = 110
_SHORT_VALUE = 32
_LONGEST_VALUE = 1200
_MODEL_TEXT_LINES = 3


@contextmanager
def terminal_display(activity: TreeActivity, prompt: Prompt | None) -> Iterator[Display]:
    console = Console(highlight=False, markup=False, emoji=False)
    renderer = _Renderer(activity, console)
    live: Live | None = None

    def draw_tree(tree: RenderableType) -> Live:
        nonlocal live
        if live is None:
            live = Live(console=console, auto_refresh=False, redirect_stderr=sys.stderr.isatty(), transient=True)
            live.start()
            console.show_cursor()  # rich hides the cursor, and a killed process could not restore it.
        live.update(tree)
        return live

    def erase_tree() -> None:
        nonlocal live
        if live:
            live.stop()
        live = None

    def display(updates: Sequence[Update]) -> None:
        parts = [part for update in updates for part in renderer.render(update)]
        if prompt and prompt.is_open:
            erase_tree()
        elif not parts:
            draw_tree(renderer.tree()).refresh()
        else:
            draw_tree(renderer.tree())
        if parts:
            with prompt.set_aside() if prompt else nullcontext():
                console.print(Group(*parts), width=renderer.width)

    try:
        yield display
    finally:
        erase_tree()
        console.print(renderer.tree(is_last=True))
    console.line()


class _Renderer:
    """Turns updates and the tree into rich's renderables."""

    def __init__(self, activity: TreeActivity, console: Console) -> None:
        self._activity = activity
        self._console = console
        self._began = time.monotonic()
        self._colours: dict[str, str] = {}

    @property
    def width(self) -> int:
        return min(self._console.width, _WIDEST)

    def render(self, update: Update) -> Iterator[RenderableType]:
        if isinstance(update, RowWritten):
            yield from self._row(update)
        elif not update.plain_only:
            yield self._notice(update)

    def _notice(self, notice: Notice) -> Text:
        name = self._name(notice.url).append(" ") if notice.url else Text()
        return name.append(clean(notice.text), notice.style)

    def _row(self, row: RowWritten) -> Iterator[RenderableType]:
        """Short fields share the row's first line. Each long one gets a paragraph."""
        fields = {name: _flat(value) for name, value in row.fields.items() if _is_worth_showing(row.key, value)}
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
        entities, room = self._activity.entities, max(self._console.height - 4, 4)
        statuses = {url: entity.status for url, entity in entities.items()}
        shown = _entities_that_fit(statuses, room if is_last else room // 2)
        drawn = list(tree_lines(shown))
        column = max(len(prefix) + self._label(url).cell_len for url, prefix, _ in drawn)
        lines, spare = [Text()], room - len(shown)
        for url, prefix, continuation in drawn:
            entity, status = entities.get(url), statuses.get(url, "idle")
            lines.append(self._line(url, entity, status, prefix, column, is_last))
            if entity and entity.last_text and not is_last and spare > 0:
                text = self._model_text(entity, continuation, min(spare, _MODEL_TEXT_LINES))
                lines, spare = lines + text, spare - len(text)
        facts = [f"{len(entities) - len(shown):,} more not shown"] if len(entities) > len(shown) else []
        if tokens := sum(entity.tokens for entity in entities.values()):
            facts.append(count(tokens, "token"))
        lines.append(Text(" · ".join([*facts, f"{time.monotonic() - self._began:.1f} s"]), "dim"))
        for line in lines:
            line.truncate(self.width, overflow="ellipsis")
        return Group(*lines)

    def _line(
        self, url: str, entity: EntityActivity | None, status: str, prefix: str, column: int, is_last: bool
    ) -> Text:
        mark, style = _MARKS[status]
        mark = mark or ("◌" if is_last else _SPINNER[int(time.monotonic() * 12) % len(_SPINNER)])
        label = self._label(url)
        line = Text.assemble(
            (prefix, "dim"), (mark, style), " ", label, " " * (column - len(prefix) - label.cell_len + 2)
        )
        line.append(status, style)
        if entity and entity.current_step and status == "running":
            line.append(f"  {clean(entity.current_step)}", "dim")
        return line

    def _model_text(self, entity: EntityActivity, continuation: str, most: int) -> list[Text]:
        """The last lines of the model's text while it streams, or the first line once it is complete."""
        width = max(self.width - len(continuation) - 2, 10)
        if not entity.streaming:
            return [Text(f"{continuation}  {_flat(entity.last_text)}", "dim")]
        wrapped = Text(clean(" ".join(entity.last_text[-40 * width :].split()))).wrap(self._console, width)
        return [Text.assemble((f"{continuation}  ", "dim"), (line.plain, "italic")) for line in wrapped[-most:]]

    def _label(self, url: str) -> Text:
        return (
            self._name(url) if url == self._activity.url else self._name(url).append(f" {clean(type_of(url))}", "dim")
        )

    def _name(self, stream: str) -> Text:
        colour = self._colours.setdefault(stream, _COLOURS[len(self._colours) % len(_COLOURS)])
        is_child = stream.startswith(f"{self._activity.url}/")
        return Text.assemble((as_text(clean(id_of(stream) if is_child else stream), 48), f"bold {colour}"))


def _is_worth_showing(key: str, value: Any) -> bool:
    return value is not None and as_text(value) != key


def _short(key: str) -> str:
    """Shorten a key. The start of a generated id is enough to tell it from others."""
    return key[:8] if re.fullmatch("[0-9a-f-]{16,}", key) else as_text(clean(key), 48)


def _flat(value: Any) -> str:
    return clean(" ".join(as_text(value, _LONGEST_VALUE).split()))


def _entities_that_fit(statuses: dict[str, str], room: int) -> list[str]:
    """Choose about `room` entities to show: the root, then active ones before inactive ones, with their ancestors."""
    root = next(iter(statuses))
    chosen = {root: None}
    for url in sorted(statuses, key=lambda url: statuses[url] in _INACTIVE):
        if len(chosen) >= room:
            break
        while url not in chosen:
            chosen[url], url = None, parent_of(url) or root
    return [url for url in statuses if url in chosen] + [url for url in chosen if url not in statuses]

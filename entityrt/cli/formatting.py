"""Formats times, row changes, wakes and steps for the commands that show history."""

import shutil
import sys
from collections.abc import Iterable
from datetime import datetime
from typing import Any

from entityrt.cli import printing
from entityrt.cli.printing import Styled
from entityrt.history.diffs import brief, contrast
from entityrt.history.results import FieldChange, Link, StepInfo

COLOURS = {"insert": "green", "update": "yellow", "delete": "red"}

_NARROWEST = 40
_IN_A_PIPE = 200


def format_time(time: datetime) -> str:
    """Format a time so that `--at` and `--from` accept it."""
    return time.isoformat(timespec="microseconds").replace("+00:00", "Z")


def width_left(used: int) -> int:
    """The number of characters left for a value, on a line where `used` characters are taken."""
    return max(_NARROWEST, shutil.get_terminal_size().columns - used) if sys.stdout.isatty() else _IN_A_PIPE


def wake_name(link: Link) -> str:
    """Name a wake by the number or id that `replay --wake` accepts."""
    return f"wake {link.number or link.wake}"


def cause_text(link: Link) -> str:
    return link.trigger.summary if link.trigger else "its cause was pruned or deleted"


def format_change(field: FieldChange, width: int) -> str:
    before, after = contrast(field.before, field.after, width)
    was = "(absent)" if field.change == "added" else before
    now = "(absent)" if field.change == "removed" else after
    return f"{field.path}: {was} → {now}" if field.path else f"{was} → {now}"


def print_row_change(operation: str, row: Any, fields: Iterable[FieldChange], indent: int) -> None:
    """Print the changed fields of an update, or the whole row of an insert or a delete."""
    if operation == "update":
        for field in fields:
            printing.line(" " * indent, format_change(field, width_left(indent)))
    elif row is not None:
        printing.line(" " * indent, brief(row, 4 * width_left(indent)))


def print_steps(steps: Iterable[StepInfo], indent: int) -> None:
    for step in steps:
        margin = " " * (indent + 2 * step.depth)
        if step.status == "completed":
            result = Styled(f" → {brief(step.result, width_left(len(margin) + len(step.name) + 3))}", "dim")
        else:
            result = Styled(f" failed: {step.error}", "red") if step.error else Styled(" unfinished", "yellow")
        printing.line(margin, step.name, result)

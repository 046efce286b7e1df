"""How the reports put times, values, wakes and steps."""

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


def when(time: datetime) -> str:
    """In the form that `--at` and `--from` take back."""
    return time.isoformat(timespec="microseconds").replace("+00:00", "Z")


def room(used: int) -> int:
    """How long a value may be, on a line that has this much on it already."""
    return max(_NARROWEST, shutil.get_terminal_size().columns - used) if sys.stdout.isatty() else _IN_A_PIPE


def wake_name(link: Link) -> str:
    """As `replay --wake` takes it."""
    return f"wake {link.number or link.wake}"


def cause_of(link: Link) -> str:
    return link.trigger.summary if link.trigger else "its cause was pruned or deleted"


def change(field: FieldChange, width: int) -> str:
    before, after = contrast(field.before, field.after, width)
    was = "(absent)" if field.change == "added" else before
    now = "(absent)" if field.change == "removed" else after
    return f"{field.path}: {was} → {now}" if field.path else f"{was} → {now}"


def print_row_change(operation: str, row: Any, fields: Iterable[FieldChange], indent: int) -> None:
    """An update field by field, and otherwise the row, if there is one."""
    if operation == "update":
        for field in fields:
            printing.line(" " * indent, change(field, room(indent)))
    elif row is not None:
        printing.line(" " * indent, brief(row, 4 * room(indent)))


def print_steps(steps: Iterable[StepInfo], indent: int) -> None:
    for step in steps:
        margin = " " * (indent + 2 * step.depth)
        if step.status == "completed":
            result = Styled(f" → {brief(step.result, room(len(margin) + len(step.name) + 3))}", "dim")
        else:
            result = Styled(f" failed: {step.error}", "red") if step.error else Styled(" unfinished", "yellow")
        printing.line(margin, step.name, result)

"""Compares JSON values field by field, and shortens them for display."""

import json
import re
from collections.abc import Iterator
from difflib import SequenceMatcher
from itertools import zip_longest
from typing import Any

from entityrt.history.results import FieldChange

ABSENT: Any = object()
"""Stands for a missing value, as distinct from JSON's null."""


def changed_fields(before: Any, after: Any) -> list[FieldChange]:
    """List each place where two JSON values differ, descending into objects and arrays."""
    return list(_changes(before, after, ""))


def _changes(before: Any, after: Any, path: str) -> Iterator[FieldChange]:
    if isinstance(before, dict) and isinstance(after, dict):
        for name in before | after:
            yield from _changes(before.get(name, ABSENT), after.get(name, ABSENT), f"{path}.{name}" if path else name)
    elif isinstance(before, list) and isinstance(after, list):
        for index, (old, new) in enumerate(zip_longest(before, after, fillvalue=ABSENT)):
            yield from _changes(old, new, f"{path}[{index}]")
    elif before is ABSENT:
        if after is not ABSENT:
            yield FieldChange(path, "added", None, after)
    elif after is ABSENT:
        yield FieldChange(path, "removed", before, None)
    elif before != after or type(before) is not type(after):  # Python holds True, 1 and 1.0 equal.
        yield FieldChange(path, "changed", before, after)


def aligned_changes(before: list[Any], after: list[Any], path: str) -> Iterator[FieldChange]:
    """List how two lists differ, such that an item which is added or removed does not make all later ones differ."""
    old, new = ([json.dumps(item, sort_keys=True) for item in items] for items in (before, after))
    for change, a, a_end, b, b_end in SequenceMatcher(None, old, new, autojunk=False).get_opcodes():
        pairs = zip_longest(before[a:a_end], after[b:b_end], fillvalue=ABSENT) if change != "equal" else ()
        for index, (was, now) in enumerate(pairs):
            yield from _changes(was, now, f"{path}[{(a if now is ABSENT else b) + index}]")


def changed_sentences(before: str, after: str) -> Iterator[tuple[str, str]]:
    """Yield each line or sentence that is only in the first text, with "-", or only in the second, with "+"."""
    old, new = (re.split(r"\n|(?<=[.!?]) ", text) for text in (before, after))
    for change, a, a_end, b, b_end in SequenceMatcher(None, old, new).get_opcodes():
        if change != "equal":
            yield from (("-", part) for part in old[a:a_end])
            yield from (("+", part) for part in new[b:b_end])


def brief(value: Any, width: int = 160) -> str:
    """Format a value as one line of JSON, truncated to a width."""
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= width else f"{text[: width - 1]}…"


def contrast(before: Any, after: Any, width: int = 400) -> tuple[str, str]:
    """Format two values as JSON. Long ones are truncated around their first difference."""
    old, new = json.dumps(before, ensure_ascii=False), json.dumps(after, ensure_ascii=False)
    first_difference = next(
        (at for at, (a, b) in enumerate(zip(old, new, strict=False)) if a != b), min(len(old), len(new))
    )
    start = max(0, first_difference - width // 4) if max(len(old), len(new)) > width else 0

    def cut(text: str) -> str:
        lead = "…" if start else ""
        rest = "…" if len(text) > start + width else ""
        return lead + text[start : start + width] + rest

    return cut(old), cut(new)

"""Field-level differences between JSON values."""

import json
from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

from entityrt.history.results import FieldChange

ABSENT: Any = object()
"""No value at all, as against JSON's null."""


def changed_fields(before: Any, after: Any) -> list[FieldChange]:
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


def brief(value: Any, width: int = 160) -> str:
    """A value as one line of JSON, cut to a width."""
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= width else f"{text[: width - 1]}…"


def contrast(before: Any, after: Any, width: int = 400) -> tuple[str, str]:
    """Two values as JSON. Long ones are cut around the first place where they part."""
    old, new = json.dumps(before, ensure_ascii=False), json.dumps(after, ensure_ascii=False)
    parting = next((at for at, (a, b) in enumerate(zip(old, new, strict=False)) if a != b), min(len(old), len(new)))
    start = max(0, parting - width // 4) if max(len(old), len(new)) > width else 0

    def cut(text: str) -> str:
        lead = "…" if start else ""
        rest = "…" if len(text) > start + width else ""
        return lead + text[start : start + width] + rest

    return cut(old), cut(new)

"""Policies that users pass in."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from entityrt.clock import Duration, seconds
from entityrt.errors import InvalidDefinition
from entityrt.log.events import Operation

OnFailure = Literal["fail", "hold"]
"""What becomes of a wake that diverges or uses up its attempts: its run fails, or it is kept for an operator."""


@dataclass(frozen=True, slots=True)
class Retry:
    """`attempts` counts the first. The pause starts at `backoff` and doubles up to `max_backoff`."""

    attempts: int = 3
    backoff: Duration = 0.1
    max_backoff: Duration = 300.0

    def __post_init__(self) -> None:
        require_count(self.attempts, "attempts")
        seconds(self.backoff, "backoff")
        seconds(self.max_backoff, "max_backoff")

    def pause(self, failures: int) -> float | None:
        """Seconds to wait after this many failed attempts, or None if that was the last."""
        if failures >= self.attempts:
            return None
        first = seconds(self.backoff, "backoff")
        return min(first * 2.0 ** min(failures - 1, 64), max(first, seconds(self.max_backoff, "max_backoff")))


@dataclass(frozen=True, slots=True)
class OnChange:
    """Wake when others write to the observed source."""

    collections: Collection[str] | None = None
    """Only for these collections."""
    ops: Collection[Operation] | None = None
    """Only for these of "insert", "update" and "delete"."""
    debounce: Duration | None = None
    """Wait until the source has been still for this long, but at most ten times this long."""
    timeout: Duration | None = None
    """Wake with `TimedOut` after this long without a change, once for each such silence."""
    where: Mapping[str, Any] | None = field(default=None, hash=False)
    """Only for rows that match this filter, as `find` takes it, before or after the change."""

    def __post_init__(self) -> None:
        for name in ("collections", "ops"):
            if isinstance(value := getattr(self, name), str):
                object.__setattr__(self, name, (value,))
        if not all(isinstance(name, str) for name in self.collections or ()):
            raise InvalidDefinition('`collections` takes their names, as in `OnChange(collections=["votes"])`.')
        if unknown := set(self.ops or ()) - {"insert", "update", "delete"}:
            raise InvalidDefinition(f"`ops` can hold 'insert', 'update' and 'delete', not {unknown.pop()!r}.")
        for name in ("debounce", "timeout"):
            if (value := getattr(self, name)) is not None:
                seconds(value, name)


def require_on_failure(value: object) -> None:
    if value not in get_args(OnFailure):
        raise InvalidDefinition(f'`on_failure` must be "fail" or "hold", not {value!r}.')


def require_count(value: object, name: str) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or value < 1:
        raise InvalidDefinition(f"`{name}` must be a whole number, 1 or more, not {value!r}.")

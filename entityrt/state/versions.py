"""Row versions: how a stored row says which version of its model wrote it, and how an older row is upgraded.

A row of version 1 is stored as it is. A row of a later version starts with a member that `log.events.split_version`
takes off again, so that nothing that shows rows to users shows it.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pydantic_core import from_json

from entityrt.errors import InvalidDefinition, InvalidRow
from entityrt.log.events import VERSION_PREFIX, split_version
from entityrt.state.values import encode

Upgrade = Callable[[dict[str, Any], int], dict[str, Any]]
"""Takes a row and its version, and returns the row as the next version has it."""


@dataclass(frozen=True, slots=True)
class Versioning:
    """The version of the rows that this code writes, and the function that brings older rows up to it."""

    version: int = 1
    upgrade: Upgrade | None = None

    def __post_init__(self) -> None:
        if type(self.version) is not int or self.version < 1:
            raise InvalidDefinition(f"`version` must be a whole number from 1, not {self.version!r}.")
        if self.upgrade is not None and (not callable(self.upgrade) or inspect.iscoroutinefunction(self.upgrade)):
            raise InvalidDefinition(f"`upgrade` must be a plain function of `(row, version)`, not {self.upgrade!r}.")

    def stamp(self, data: str, what: str) -> str:
        """The text to store for a row that this code wrote."""
        if data.startswith(VERSION_PREFIX):
            raise InvalidRow(f"{what} cannot have the field {VERSION_PREFIX[1:-1]}, which holds a row's version.")
        return data if self.version == 1 else f"{VERSION_PREFIX}{self.version},{data[1:]}"

    def current(self, stored: str, what: str) -> str:
        """A stored row as JSON text of this code's version."""
        version, data = split_version(stored)
        if version == self.version:
            return data
        self.refuse_newer(version, what)
        return encode(self.upgraded(from_json(data), version, what), what)

    def refuse_newer(self, version: int, what: str) -> None:
        if version > self.version:
            raise InvalidRow(
                f"{what} has version {version}, and this code knows only version {self.version}. The stored row is "
                "unchanged: run the newer code that wrote it."
            )

    def upgraded(self, row: dict[str, Any], version: int, what: str) -> dict[str, Any]:
        """Take a row of JSON values from `version` to this code's version, one version at a time."""
        for old in range(version, self.version):
            failure = f"{what} could not be upgraded from version {old} to version {old + 1}"
            if (old, old + 1) != (version, self.version):
                failure += f", on its way from version {version} to version {self.version}"
            if self.upgrade is None:
                raise InvalidRow(f"{failure}, because there is no `upgrade` function. Declare one with `version`.")
            try:
                result = self.upgrade(row, old)
                if not isinstance(result, dict):
                    raise TypeError(f"it must return the row as a dict, not {type(result).__name__}")
                # The next call gets JSON values, just as if the row had been stored in between.
                row = from_json(encode(result, "The upgraded row"))
            except Exception as error:
                raise InvalidRow(
                    f"{failure}: {type(error).__name__}: {error}. The stored row is unchanged: mend `upgrade`."
                ) from error
        return row

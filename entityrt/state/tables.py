"""Tables. A table says how one collection is stored, and converts its rows between stored text and Python."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from entityrt.errors import InvalidRow
from entityrt.log.events import VERSION_PREFIX, split_version
from entityrt.state.row_types import RowType
from entityrt.state.values import dumps, plain
from entityrt.state.versions import Versioning
from entityrt.state.views import View

_FIRST_VERSION = Versioning()


@dataclass(frozen=True, slots=True, eq=False)
class Table:
    """A collection, as it is declared in a Schema or described in the store."""

    name: str
    type: str
    primary_key: str
    rows: RowType
    versioning: Versioning = _FIRST_VERSION
    indexed: tuple[str, ...] = ()
    """The fields that are in any of the collection's indexes."""
    is_declared: bool = False
    """Whether this process has the collection's code. If not, it reads rows of any version as they are stored."""

    def label(self, stream: str, key: str) -> str:
        """The phrase that names a row in an error."""
        return f"Row {key!r} of {self.name!r} in {stream}"

    def load(self, stream: str, key: str, stored: str) -> Any:
        """A stored row in Python, upgraded if it is of an older version. Raises `InvalidRow`."""
        what = self.label(stream, key)
        if self.versioning.version > 1 or stored.startswith(VERSION_PREFIX):
            stored = self.versioning.current(stored, what) if self.is_declared else split_version(stored)[1]
        return self.rows.load(stored, what)

    def refusals(self, stream: str, view: View) -> Iterator[tuple[str, InvalidRow]]:
        """The key of each row in the view that cannot be loaded, with the reason."""
        for key, stored in view.rows(self.type):
            try:
                self.load(stream, key, stored)
            except InvalidRow as error:
                yield key, error
            except Exception as error:  # Pydantic lets a validator's other errors through.
                yield key, InvalidRow(f"{self.label(stream, key)} fails a validator: {type(error).__name__}: {error}.")


def key_text(key: object) -> str:
    """The text under which a row with this primary key is stored."""
    if type(key) is not str:
        key = plain(key, "A key")
    return key if isinstance(key, str) else dumps(key)

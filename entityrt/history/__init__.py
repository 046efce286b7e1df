"""Read-only queries over a store's past: state at an offset, timelines, causes, failures and replay."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from entityrt.history.history import History
    from entityrt.history.replay.reports import ReplayReport
    from entityrt.history.results import jsonable

__all__ = ["History", "ReplayReport", "jsonable"]

# These load on first use, because `entityrt ps` needs only `listing` and should start quickly.
_MODULE_OF = {
    "History": "entityrt.history.history",
    "ReplayReport": "entityrt.history.replay.reports",
    "jsonable": "entityrt.history.results",
}

if not TYPE_CHECKING:  # Hidden, so that a type checker rejects a misspelt name.

    def __getattr__(name):
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_MODULE_OF[name]), name)

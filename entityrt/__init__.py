"""Durable actors for multi-agent Python programs."""

from importlib import import_module
from typing import TYPE_CHECKING

from entityrt.errors import (
    CallTimeout,
    DamagedStore,
    DbExists,
    DbNotFound,
    Deadlock,
    DuplicateKey,
    EntityKilled,
    EntityNotFound,
    EntityRTError,
    Fatal,
    HandlerTimeout,
    HistoryGone,
    InboxFull,
    InvalidArgs,
    InvalidDefinition,
    InvalidRow,
    InvalidUrl,
    InvalidValue,
    LimitExceeded,
    OffsetOutOfRange,
    QuestionClosed,
    ReadOnly,
    ReplayDiverged,
    RowNotFound,
    RunFailed,
    RunNotFound,
    RuntimeClosed,
    SchemaMismatch,
    StepConflict,
    StepFailed,
    StoreError,
    UnknownCollection,
    UnknownType,
    UnsupportedFormat,
    WaitTimeout,
    WakeEnded,
)

if TYPE_CHECKING:
    from entityrt.entities.api.context import Context
    from entityrt.entities.api.handles import ChildHandle, EntityHandle
    from entityrt.entities.model.causes import Change, Changed, ChildFinished, Message, Spawned, TimedOut
    from entityrt.entities.model.options import OnChange, Retry
    from entityrt.entities.model.registry import Registry
    from entityrt.entities.model.sources import Db, Entity, Stream, db, entity, stream
    from entityrt.history.archive import BadExport, FileInTheWay, StreamExists, UnreadableText, open_archive
    from entityrt.history.errors import CopyFailed, WakeNotFound
    from entityrt.history.history import History
    from entityrt.history.questions import Question
    from entityrt.history.replay.reports import ReplayReport
    from entityrt.history.replay.verdicts import Difference
    from entityrt.log.events import Event
    from entityrt.runtime import Runtime, open_history
    from entityrt.state.rows import Rows
    from entityrt.state.schemas import Collection, Schema

__all__ = [
    "BadExport",
    "CallTimeout",
    "Change",
    "Changed",
    "ChildFinished",
    "ChildHandle",
    "Collection",
    "Context",
    "CopyFailed",
    "DamagedStore",
    "Db",
    "DbExists",
    "DbNotFound",
    "Deadlock",
    "Difference",
    "DuplicateKey",
    "Entity",
    "EntityHandle",
    "EntityKilled",
    "EntityNotFound",
    "EntityRTError",
    "Event",
    "Fatal",
    "FileInTheWay",
    "HandlerTimeout",
    "History",
    "HistoryGone",
    "InboxFull",
    "InvalidArgs",
    "InvalidDefinition",
    "InvalidRow",
    "InvalidUrl",
    "InvalidValue",
    "LimitExceeded",
    "Message",
    "OffsetOutOfRange",
    "OnChange",
    "Question",
    "QuestionClosed",
    "ReadOnly",
    "Registry",
    "ReplayDiverged",
    "ReplayReport",
    "Retry",
    "RowNotFound",
    "Rows",
    "RunFailed",
    "RunNotFound",
    "Runtime",
    "RuntimeClosed",
    "Schema",
    "SchemaMismatch",
    "Spawned",
    "StepConflict",
    "StepFailed",
    "StoreError",
    "Stream",
    "StreamExists",
    "TimedOut",
    "UnknownCollection",
    "UnknownType",
    "UnreadableText",
    "UnsupportedFormat",
    "WaitTimeout",
    "WakeEnded",
    "WakeNotFound",
    "db",
    "entity",
    "open_archive",
    "open_history",
    "stream",
]

# What type checkers import above. It loads on first use, so that a command pays only for the layers that it needs.
_LAZY = {
    "entityrt.entities.model.causes": ("Change", "Changed", "ChildFinished", "Message", "Spawned", "TimedOut"),
    "entityrt.entities.api.context": ("Context",),
    "entityrt.entities.api.handles": ("ChildHandle", "EntityHandle"),
    "entityrt.entities.model.options": ("OnChange", "Retry"),
    "entityrt.entities.model.registry": ("Registry",),
    "entityrt.entities.model.sources": ("Db", "Entity", "Stream", "db", "entity", "stream"),
    "entityrt.history.archive": ("BadExport", "FileInTheWay", "StreamExists", "UnreadableText", "open_archive"),
    "entityrt.history.errors": ("CopyFailed", "WakeNotFound"),
    "entityrt.history.history": ("History",),
    "entityrt.history.questions": ("Question",),
    "entityrt.history.replay.reports": ("ReplayReport",),
    "entityrt.history.replay.verdicts": ("Difference",),
    "entityrt.log.events": ("Event",),
    "entityrt.runtime": ("Runtime", "open_history"),
    "entityrt.state.rows": ("Rows",),
    "entityrt.state.schemas": ("Collection", "Schema"),
}
_MODULE_OF = {name: module for module, names in _LAZY.items() for name in names}

if not TYPE_CHECKING:  # Hidden, so that a type checker rejects a misspelt name.

    def __getattr__(name):
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(_MODULE_OF[name]), name)
        return globals()[name]

    def __dir__():
        return [*__all__]

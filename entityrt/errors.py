"""Every error that entityrt raises on purpose."""

import os
import sys


def full_name(kind: type) -> str:
    """The name under which an exception's class is stored: its module and its qualified name."""
    module = kind.__module__
    if module.startswith("entityrt."):
        module = "entityrt"  # A stored name must outlast a move of the class inside this package.
    elif module == "__main__":
        # A script is imported under its file's name when it is replayed.
        main = sys.modules[module]
        stem = os.path.splitext(os.path.basename(getattr(main, "__file__", None) or module))[0]
        module = getattr(getattr(main, "__spec__", None), "name", stem)
    return f"{module}.{kind.__qualname__}"


class EntityRTError(Exception):
    """The root of entityrt's errors."""


# Definitions and addresses


class InvalidDefinition(EntityRTError, TypeError):
    """An entity type, schema or option was declared in a way that cannot work."""


class UnknownType(EntityRTError, LookupError):
    """Neither this registry nor the store knows the entity type."""


class InvalidUrl(EntityRTError, ValueError):
    """The text is not an entity URL."""


class EntityNotFound(EntityRTError, LookupError):
    """No entity lives at the URL, and a message alone cannot create it."""


class EntityKilled(EntityRTError):
    """The entity was killed, and takes no more messages."""


class InboxFull(EntityRTError):
    """The entity has too many messages waiting. Nothing was stored, so send again later."""


class RunNotFound(EntityRTError, LookupError):
    """The entity has no such run, or none in the state that the call needs."""


# Values and rows


class InvalidValue(EntityRTError, ValueError):
    """A value fails its model, or JSON cannot hold it."""


class InvalidArgs(InvalidValue):
    """An entity's args do not fit its type."""


class InvalidRow(InvalidValue):
    """A row, new or stored, does not fit its collection's model."""


class LimitExceeded(InvalidValue):
    """A value passes one of the bounds in `entityrt.limits`."""


class DuplicateKey(EntityRTError, ValueError):
    """`insert` met a row with the same key."""


class RowNotFound(EntityRTError, LookupError):
    """`update` or `delete` found no row with the key."""


class UnknownCollection(EntityRTError, AttributeError, LookupError):
    """The schema has no collection of that name."""


class ReadOnly(EntityRTError):
    """A write went through a handle that can only read."""


class DbExists(EntityRTError):
    """`mkdb` met a db with the same id."""


class DbNotFound(EntityRTError, LookupError):
    """No db has the id."""


class SchemaMismatch(EntityRTError):
    """A schema disagrees with the db's in an event type, a primary key or a field's type."""


class OffsetOutOfRange(EntityRTError, LookupError):
    """The stream holds no event at the offset."""


class HistoryGone(OffsetOutOfRange):
    """The events that are needed were pruned or deleted."""


# Wakes, steps and runs


class Fatal(EntityRTError):
    """Raise it from a handler or a step to fail at once, with no further attempt."""


class ReplayDiverged(Fatal):
    """A wake that was run again did something other than what its record holds."""


class WakeEnded(EntityRTError):
    """A context or handle was used outside the wake or step that it belongs to."""


class HandlerTimeout(EntityRTError, TimeoutError):
    """An attempt at a wake took longer than its type's `timeout`."""


class StepFailed(EntityRTError):
    """A step's body raised. This error is built from the journal, so it is the same live and in a replay.

    `error_type` is the name of the class that the body raised. To test for a class, use `is_a`.
    """

    IS_TRANSPARENT = False
    """Whether a step that this error escapes from is recorded as raising `error_classes`, and not this class."""

    def __init__(
        self,
        step: str,
        error: str,
        *,
        error_type: str = "",
        traceback: str = "",
        fatal: bool = False,
        error_classes: tuple[str, ...] = (),
    ) -> None:
        super().__init__(f"Step {step!r} failed: {error}")
        self.step = step
        self.error = error
        self.error_type = error_type
        self.traceback = traceback
        self.fatal = fatal
        self.error_classes = error_classes

    def is_a(self, kind: type[BaseException]) -> bool:
        """Whether the body raised an instance of `kind` or of a subclass."""
        if kind in (Exception, BaseException):
            return True
        if self.error_classes:
            return full_name(kind) in self.error_classes
        # Format 1 stored only the bare name of the class.
        return kind.__name__ == self.error_type or any(map(self.is_a, kind.__subclasses__()))


class StepConflict(StepFailed):
    """A row that a step's body read and wrote was changed by someone else meanwhile."""


class WaitTimeout(EntityRTError, TimeoutError):
    """No answer came within a wait's timeout."""


class RunFailed(EntityRTError):
    """A run ended without a response: its `status` is "failed" or "cancelled"."""

    def __init__(
        self, url: str, run: str, status: str, error: str, *, error_type: str = "", traceback: str = ""
    ) -> None:
        super().__init__(f"The run of {url} {'was ' * (status == 'cancelled')}{status}: {error}")
        self.url = url
        self.run = run
        self.status = status
        self.error = error
        self.error_type = error_type
        self.traceback = traceback


class CallTimeout(EntityRTError, TimeoutError):
    """A caller stopped waiting. The run goes on."""


# The runtime and its store


class RuntimeClosed(EntityRTError, RuntimeError):
    """The runtime has not been entered, or has been left."""


class StoreError(EntityRTError):
    """The store could not do what was asked."""


class UnsupportedFormat(StoreError):
    """The file is not an entityrt store, or a newer release wrote it."""


class DamagedStore(StoreError):
    """An event is missing, or cannot be read."""

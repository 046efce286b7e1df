"""The errors that the core of entityrt raises. Their class names are stored in journals, so they must not change."""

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
    """The base class of entityrt's errors."""


# Definitions and addresses


class InvalidDefinition(EntityRTError, TypeError):
    """An entity type, schema or option was declared in a way that cannot work."""


class UnknownType(EntityRTError, LookupError):
    """Neither this registry nor the store knows the entity type."""


class InvalidUrl(EntityRTError, ValueError):
    """The text is not an entity URL."""


class EntityNotFound(EntityRTError, LookupError):
    """No entity exists at the URL. A message cannot create a child, or an entity whose type requires args."""


class EntityKilled(EntityRTError):
    """The entity was killed, and takes no more messages."""


class InboxFull(EntityRTError):
    """The entity has too many messages waiting. Nothing was stored, so send again later."""


class RunNotFound(EntityRTError, LookupError):
    """The entity has no such run, or none in the state that the call needs."""


# Values and rows


class InvalidValue(EntityRTError, ValueError):
    """A value does not fit its model, or cannot be stored as JSON."""


class InvalidArgs(InvalidValue):
    """An entity's args do not fit its type."""


class InvalidRow(InvalidValue):
    """A row, new or stored, does not fit its collection's model."""


class LimitExceeded(InvalidValue):
    """A value exceeds one of the limits in `entityrt.limits`."""


class DuplicateKey(EntityRTError, ValueError):
    """`insert` was given a key that a row has already."""


class RowNotFound(EntityRTError, LookupError):
    """`update` or `delete` found no row with the key."""


class UnknownCollection(EntityRTError, AttributeError, LookupError):
    """The schema has no collection of that name."""


class ReadOnly(EntityRTError):
    """A write was made through a read-only handle."""


class DbExists(EntityRTError):
    """`mkdb` was given an id that a db has already."""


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
    """A wake that was run again did something different from what its journal recorded."""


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


class QuestionClosed(EntityRTError, LookupError):
    """The question has been answered already, has run out of time, or is no longer being asked."""


class Deadlock(EntityRTError):
    """Entities call each other in a cycle, so none of the calls can return."""


class RunFailed(EntityRTError):
    """A run ended without a response.

    `status` is "failed" or "cancelled". `error` is the reason as text. If the handler raised, `error_type` is the name
    of the exception's class and `traceback` is its traceback.
    """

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
    """A caller's `timeout` passed before the run ended. The run continues."""


# The runtime and its store


class RuntimeClosed(EntityRTError, RuntimeError):
    """The runtime has not been entered with `async with`, or has stopped."""


class StoreError(EntityRTError):
    """The store could not do what was asked."""


class UnsupportedFormat(StoreError):
    """The file is not an entityrt store, or a newer release wrote it."""


class DamagedStore(StoreError):
    """An event is missing, or cannot be read."""

"""The errors of flows."""

import re
from typing import Any, Self

from entityrt.errors import EntityRTError, Fatal, InvalidDefinition, InvalidValue, StepFailed

# Raised while a flow is built


class SchemaConflictError(InvalidDefinition):
    """Two parts of a flow declare one field, or one resource, in ways that cannot both hold."""


class CrossFlowSchemaConflictError(SchemaConflictError):
    """Two flows of a registry disagree on user or org state that they share."""


# Raised when a request is refused


class RequestRefused(EntityRTError):
    """A request was refused, and nothing was stored. The message quotes no state, so a client may see it."""


class InvalidRequest(RequestRefused, InvalidValue):
    """An id, a cursor or a limit cannot be used."""


class InvalidInput(RequestRefused, InvalidValue):
    """An action's input does not fit its type."""


class UnknownAction(RequestRefused, LookupError):
    """The flow has no action of that name."""


class SessionNotFound(RequestRefused, LookupError):
    """The tenant has no session with the id."""


class RequestNotFound(RequestRefused, LookupError):
    """The session has no request with the id."""


class UserBindingMismatchError(RequestRefused):
    """The session belongs to another user."""


class OrgBindingMismatchError(RequestRefused):
    """The session is bound to another org."""


# Raised inside a request


class InvalidState(InvalidValue):
    """A state write, or the stored state, does not fit the state's model."""


class ConcurrentModificationError(EntityRTError):
    """A write was given an `expected_version`, and the state is at another version."""


class AmbiguousTargetError(Fatal, LookupError):
    """More than one ancestor of a block has the name."""


class ResourceNotDeclared(Fatal, LookupError):
    """The running action does not declare the resource, so it was not loaded."""


class LoopLimitExceeded(EntityRTError):
    """A loop used up its iterations before its condition held."""


class ClientError(Fatal):
    """Raise it from a block to fail the request with a message that the client may see."""


class BlockFailed(StepFailed):
    """A block raised. `block` names the innermost block that did, however many others the error has passed through.

    The error is rebuilt from the journal. `error_type` and `message` describe what the block raised, and `is_a`
    tests its class.
    """

    IS_TRANSPARENT = True
    _TEXT = re.compile(r"BlockFailed: Block '([^']*)' failed: (.*)", re.DOTALL)

    def __init__(self, block: str, error: str, **details: Any) -> None:
        error_type, _, self.message = error.partition(": ")
        super().__init__(block, error, error_type=error_type, **details)
        self.args = (f"Block '{block}' failed: {error}",)
        self.block = block

    @classmethod
    def parse(cls, block: str, error: str, **details: Any) -> Self:
        """Build it from the recorded error of `block`, which may be the failure of a block inside that one."""
        if inner := cls._TEXT.fullmatch(error):
            block, error = inner.groups()
        return cls(block, error, **details)


# Raised when a session is read or erased


class ClientDataFailed(EntityRTError):
    """A client view could not be computed. The message quotes no state, but the `__cause__` may."""


class ErasureIncomplete(EntityRTError):
    """New sessions of a user or org kept appearing while that user or org was being erased."""

"""History's own errors."""

from entityrt.errors import EntityRTError


class WakeNotFound(EntityRTError, LookupError):
    """The entity has no recorded wake of that number or id."""


class CopyFailed(EntityRTError):
    """A store could not be copied whole. The message says what the target holds."""


class UnreadableText(EntityRTError, ValueError):
    """A file cannot be opened, or is not Unicode text."""


class BadExport(EntityRTError, ValueError):
    """A file is not a whole export. The message names the line."""


class FileInTheWay(EntityRTError):
    """A file cannot be made where it was asked for."""

"""The errors that history and the archive raise."""

from entityrt.errors import DamagedStore, EntityRTError


class WakeNotFound(EntityRTError, LookupError):
    """The entity has no recorded wake of that number or id."""


class CopyFailed(EntityRTError):
    """A store could not be copied completely. The message says what the target holds."""


class UnreadableText(EntityRTError, ValueError):
    """A file cannot be opened, or does not hold Unicode text."""


class BadExport(EntityRTError, ValueError):
    """A file is not a complete and valid export. The message names the line."""


class DamagedExport(BadExport, DamagedStore):
    """An event or snapshot in an export fails its checksum. The message names the line, the stream and the offset."""


class FileInTheWay(EntityRTError):
    """A file cannot be written at the given path, as when another file is already there."""

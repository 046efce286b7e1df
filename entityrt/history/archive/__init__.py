"""Operations on a store as a whole: forks, exports, imports, checks, backups and retention."""

from entityrt.history.archive.checks import CheckReport, Problem
from entityrt.history.archive.copies import Copied
from entityrt.history.archive.operations import StoreArchive, open_archive, open_export
from entityrt.history.archive.retention import Pruned
from entityrt.history.errors import BadExport, FileInTheWay, UnreadableText
from entityrt.log.archive import StreamExists

__all__ = [
    "BadExport",
    "CheckReport",
    "Copied",
    "FileInTheWay",
    "Problem",
    "Pruned",
    "StoreArchive",
    "StreamExists",
    "UnreadableText",
    "open_archive",
    "open_export",
]

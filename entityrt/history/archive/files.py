"""File handling: writing a file atomically, and reading users' text files in any Unicode encoding."""

import codecs
import io
import json
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from pydantic_core import from_json

from entityrt.history.errors import FileInTheWay, UnreadableText
from entityrt.limits import MAX_EVENT_BYTES

SQLITE_MAGIC = b"SQLite format 3\0"

Readable = str | os.PathLike[str] | BinaryIO

CUT_OFF = "it is cut off"

_ERROR_POSITION = re.compile(r"at line (\d+) column (\d+)$")
_QUOTED_CHARACTERS = 20
_LONGEST_LINE = 8 * MAX_EVENT_BYTES  # Escaping can make an event's text six times as long.
_NOT_TEXT = {
    SQLITE_MAGIC: "is a SQLite database, not a text file. Name a store with --store.",
    b"\x1f\x8b": "is compressed with gzip. Unpack it first.",
    b"PK\x03\x04": "is a zip archive. Unpack it first.",
}

# Text is decoded in blocks, so a decoding error could not name its line. This handler leaves a marker instead.
_ERROR_HANDLER = "entityrt.mark"
_UNDECODED = re.compile("\udc80")
codecs.register_error(_ERROR_HANDLER, lambda error: ("\udc80", error.end))


@contextmanager
def new_file(where: str | os.PathLike[str], *, replace: bool = False) -> Iterator[Path]:
    """Yield a temporary path that is renamed to `where` if the block succeeds. A database is never replaced."""
    path = Path(where)
    if replace and (path.is_char_device() or path.is_fifo()):
        yield path
        return
    if not path.parent.is_dir():
        raise FileInTheWay(f"Cannot write {path}: there is no folder {path.parent}.")
    _require_free(path, replace)
    partial = path.with_name(f".entityrt-{secrets.token_hex(4)}.part")
    try:
        yield partial
        _sync(partial)
        _require_free(path, replace)  # Another file may have appeared while this one was written.
        partial.replace(path)
        with suppress(OSError):  # Not every system can sync a folder.
            _sync(path.parent)
    except OSError as error:
        raise FileInTheWay(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        for suffix in ("", "-wal", "-shm", "-journal"):
            Path(f"{partial}{suffix}").unlink(missing_ok=True)


def _require_free(path: Path, replace: bool) -> None:
    if Path(f"{path}-wal").exists() or (path.exists() and not (replace and _is_replaceable(path))):
        raise FileInTheWay(f"{path} exists already, and is left as it is. Choose another name, or remove it first.")


def _is_replaceable(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(SQLITE_MAGIC)) != SQLITE_MAGIC


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def name_of(file: Readable) -> str:
    """Return the name by which error messages refer to a file."""
    return os.fspath(file) if isinstance(file, str | os.PathLike) else str(getattr(file, "name", "the input"))


def read_lines(file: Readable) -> Iterator[tuple[int, str]]:
    """Yield numbered lines from UTF-8, UTF-16 or UTF-32, with or without a BOM. Line endings become "\\n"."""
    name = name_of(file)
    try:
        with ExitStack() as stack:
            binary = stack.enter_context(open(file, "rb")) if isinstance(file, str | os.PathLike) else file
            source = _PeekedFile(binary)
            encoding = _encoding_of(name, source.start)
            text = io.TextIOWrapper(io.BufferedReader(source), encoding, _ERROR_HANDLER)
            for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
                if len(line) == _LONGEST_LINE:
                    raise UnreadableText(f"{name}, line {number}: it is over {_LONGEST_LINE:,} characters long.")
                if _UNDECODED.search(line):
                    raise UnreadableText(
                        f"{name}, line {number}: it is not {encoding.removesuffix('-sig').upper()} text. "
                        "Either it is cut off or in another encoding: save it as UTF-8."
                    )
                yield number, line
    except OSError as error:
        raise UnreadableText(f"Cannot read {name}: {error.strerror}.") from error


def json_in(text: str) -> Any:
    """Parse strict JSON. The `ValueError` gives the reason, the position and the text there, such as a comment."""
    data = text.removeprefix("\ufeff").rstrip().encode(errors="surrogateescape")
    try:
        return from_json(data, allow_inf_nan=False)
    except ValueError as error:
        reason = str(error)
        position = _ERROR_POSITION.search(reason)
        if position is None or reason.startswith("EOF"):
            raise ValueError(reason.replace("EOF", CUT_OFF, 1)) from None
        line, column = map(int, position.groups())
        found = data.split(b"\n")[line - 1][column - 1 :].decode(errors="replace")
        raise ValueError(f"{reason}, where it has {found[:_QUOTED_CHARACTERS]!r}" if found else reason) from None


def _encoding_of(name: str, start: bytes) -> str:
    for magic, advice in _NOT_TEXT.items():
        if start.startswith(magic):
            raise UnreadableText(f"{name} {advice}")
    return json.detect_encoding(start)


class _PeekedFile(io.RawIOBase):
    """Wraps a file so that its first bytes, `start`, can be inspected without seeking, which a pipe cannot do."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._has_ended = False
        self.start = self._read(len(SQLITE_MAGIC))
        self._unread = self.start

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        data = self._unread or self._read(len(buffer))
        self._unread = b""
        buffer[: len(data)] = data
        return len(data)

    def _read(self, size: int) -> bytes:
        data = b"" if self._has_ended else self._file.read(size)
        # A terminal signals the end of input only once, so reading again would wait for a second Ctrl-D.
        if len(data) < size and self._file.isatty():
            self._has_ended = True
        return data

"""`Failure`: an exception in the form in which it is stored, with a traceback of the application's frames."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path
from traceback import FrameSummary, TracebackException, extract_tb
from typing import Self

from entityrt.errors import EntityRTError, Fatal, ReplayDiverged, StepFailed, full_name
from entityrt.limits import MAX_ERROR_LENGTH

_MACHINERY = (f"{Path(__file__).parents[2]}{os.sep}", contextlib.__file__)
_PYTHON = os.path.dirname(contextlib.__file__)


@dataclass(frozen=True, slots=True)
class Failure:
    """The parts of an exception that can be stored."""

    type: str
    message: str
    traceback: str = ""
    fatal: bool = False
    classes: tuple[str, ...] = ()
    """The full names of its class and of that class's bases. Format 1 did not store them."""
    imposed: bool = False
    """Whether the runtime stopped the code, for a timeout or a conflict, so that the code itself raised nothing."""

    @classmethod
    def of(cls, error: BaseException, *, imposed: bool = False) -> Self:
        raised = error
        while isinstance(error, BaseExceptionGroup):
            error = next(filter(_is_fatal, error.exceptions), error.exceptions[0])
        if not (isinstance(error, StepFailed) and error.traceback):
            trace = _traceback(raised)
        elif raised is error and all(map(_is_machinery, extract_tb(error.__traceback__))):
            trace = error.traceback  # It was only passed on, as it is by each block around one that fails.
        else:
            trace = f"{error.traceback}\nThe step's failure then reached its caller:\n\n{_traceback(raised)}"
        try:
            message = str(error)
        except Exception:
            message = "(its message could not be printed)"
        return cls(
            type(error).__name__, _storable(message), _storable(trace), _is_fatal(error), _classes(error), imposed
        )

    @property
    def is_conflict(self) -> bool:
        """Whether a step lost a race for a row."""
        if self.classes:
            return self.imposed and self.type == "Conflict"
        return self.type == "Conflict" and "was changed by another writer." in self.message

    @property
    def is_divergence(self) -> bool:
        """Whether the code no longer followed the wake's journal."""
        return full_name(ReplayDiverged) in self.classes if self.classes else self.type == ReplayDiverged.__name__

    def __str__(self) -> str:
        return f"{self.type}: {self.message}" if self.message else self.type


def is_application_file(filename: str) -> bool:
    """Whether code is the application's own, and neither entityrt's, Python's nor an installed library's."""
    return not filename.startswith((*_MACHINERY, _PYTHON, "<frozen")) and "site-packages" not in filename


def _classes(error: BaseException) -> tuple[str, ...]:
    if isinstance(error, StepFailed) and error.IS_TRANSPARENT:
        return error.error_classes
    own, *bases = type(error).__mro__
    return full_name(own), *(full_name(base) for base in bases if base not in Exception.__mro__)


def _traceback(error: BaseException) -> str:
    """As Python would print it, but without the runtime's frames, among which the application's are hard to find."""
    whole = TracebackException.from_exception(error)
    parts: list[tuple[TracebackException, BaseException]] = [(whole, error)]
    for part, raised in parts:
        kept = list(part.stack)
        # If the runtime itself broke, as opposed to refusing a call, the frames where it did are the evidence.
        broken: list[FrameSummary] = []
        while kept and _is_machinery(kept[-1]) and not isinstance(raised, EntityRTError):
            broken.insert(0, kept.pop())
        part.stack[:] = [*(frame for frame in kept if not _is_machinery(frame)), *broken]
        linked = [(part.__cause__, raised.__cause__), (part.__context__, raised.__context__)]
        if isinstance(raised, BaseExceptionGroup):
            linked += zip(part.exceptions or (), raised.exceptions, strict=False)
        parts += [(shown, cause) for shown, cause in linked if shown is not None and cause is not None]
    return "".join(whole.format())


def _is_machinery(frame: FrameSummary) -> bool:
    return frame.filename.startswith(_MACHINERY)


def _is_fatal(error: BaseException) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return any(map(_is_fatal, error.exceptions))
    return isinstance(error, Fatal) or (isinstance(error, StepFailed) and error.fatal)


def _storable(text: str) -> str:
    if len(text) > MAX_ERROR_LENGTH:
        text = f"{text[: MAX_ERROR_LENGTH // 2]}\n[cut]\n{text[-MAX_ERROR_LENGTH // 2 :]}"
    return text.encode(errors="backslashreplace").decode()

"""Failed model requests: which are tried again and when, and an error's trip through the record."""

import re
from functools import cache

from pydantic_ai import exceptions as pai
from pydantic_ai.durable_exec import model_error_retry_after

from entityrt.agents.errors import ModelFailed, ModelUnavailable
from entityrt.agents.redaction import leaks, redact
from entityrt.entities.model.options import Retry
from entityrt.errors import Fatal, StepFailed
from entityrt.limits import LONGEST_RETRY_AFTER

_TRANSIENT = (
    pai.ModelRateLimitError,
    pai.ModelUnavailableError,
    pai.ModelServerError,
    pai.ModelConnectionError,
    pai.ModelRequestTimeout,
    pai.ModelEmptyResponseError,
    pai.ModelInvalidResponseError,
    ConnectionError,
    TimeoutError,
)

_RAISED_AS_THEY_ARE: dict[str, type[Exception]] = {
    kind.__name__: kind
    for kind in (
        ModelUnavailable,
        pai.UserError,
        pai.UnexpectedModelBehavior,
        pai.UsageLimitExceeded,
        pai.ContentFilterError,
    )
}

_STORED = re.compile(
    r"ModelFailed: (?P<kind>\w+)(?: \(HTTP (?P<status>\d+)\))? from (?P<model>.*?)(?:, after \d+ attempts)?: ", re.S
)


class Patience(Retry):
    """The retry policy of one request: it goes by what the provider last said."""

    _errors: list[Exception]

    def __init__(self, retry: Retry) -> None:
        super().__init__(retry.attempts, retry.backoff, retry.max_backoff)
        object.__setattr__(self, "_errors", [])

    @property
    def failures(self) -> int:
        return len(self._errors)

    @property
    def is_spent(self) -> bool:
        return self.pause(self.failures) is None

    def note(self, error: Exception) -> None:
        self._errors.append(error)

    def pause(self, failures: int) -> float | None:
        backoff = super().pause(failures)
        if backoff is None or failures != self.failures or not _is_transient(self._errors[-1]):
            return None
        asked = model_error_retry_after(self._errors[-1], maximum=LONGEST_RETRY_AFTER)
        return backoff if asked is None else asked


def _is_transient(error: BaseException) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return any(map(_is_transient, error.exceptions))
    if isinstance(error, pai.ModelQuotaExceededError):
        return False
    if isinstance(error, pai.ModelHTTPError):
        return error.status_code in (408, 409, 429) or error.status_code >= 500
    return isinstance(error, _TRANSIENT)


class ModelInterrupted(Exception):
    """A request failed and will be sent again."""


def as_stored(error: Exception, patience: Patience | None) -> Exception:
    """What a step should record in place of its body's error: no key in it, and final if it is a provider's last."""
    if patience and (isinstance(error, pai.ModelAPIError | pai.FallbackExceptionGroup) or _is_transient(error)):
        kind = ModelFailed if patience.is_spent else ModelInterrupted
        return kind(redact(_describe(error, patience.failures)))
    if leaks(error):
        return (Fatal if isinstance(error, Fatal) else RuntimeError)(redact(f"{type(error).__name__}: {error}"))
    return error


def _describe(error: BaseException, attempts: int) -> str:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[-1]
    # An HTTP error's class is a private one, which joins `ModelHTTPError` to its category.
    kind = next(kind for kind in type(error).__mro__ if kind is not pai.ModelHTTPError and _is_public(kind))
    status, said = "", str(error)
    if isinstance(error, pai.ModelHTTPError):
        status, said = f" (HTTP {error.status_code})", f"{error.body}{f' {error.hint}' if error.hint else ''}"
    tries = f", after {attempts} attempts" if attempts > 1 else ""
    return f"{kind.__name__}{status} from {getattr(error, 'model_name', 'the model')}{tries}: {said}"


def _is_public(kind: type) -> bool:
    return not kind.__name__.startswith("_")


def as_raised(failure: StepFailed) -> Exception | None:
    """pydantic-ai's own error again, for the hooks and `except` clauses that expect it. None if it was another."""
    if stored := _STORED.match(failure.error):
        kind = getattr(pai, stored["kind"], None)
        if not (isinstance(kind, type) and issubclass(kind, pai.ModelAPIError)):
            kind = pai.ModelAPIError
        message = failure.error.partition(": ")[2]
        error = _final(kind, bool(stored["status"]))(stored["model"], message)
        if stored["status"]:
            vars(error).update(
                status_code=int(stored["status"]), body=failure.error[stored.end() :], headers=None, hint=None
            )
        return error
    if plain := _RAISED_AS_THEY_ARE.get(failure.error_type):
        return plain(failure.error.partition(": ")[2])
    return None


@cache
def _final(kind: type[pai.ModelAPIError], is_http: bool) -> type[pai.ModelAPIError]:
    bases: list[type] = [ModelFailed, *([pai.ModelHTTPError] if is_http else [])]
    if not issubclass(bases[-1], kind):
        bases.append(kind)
    return type(ModelFailed.__name__, tuple(bases), {"__init__": pai.ModelAPIError.__init__, "__module__": __name__})

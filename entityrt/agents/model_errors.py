"""Failed model requests: which are retried and when, how an error is stored, and how it is raised again."""

import re
from collections.abc import Iterator
from functools import cache

from pydantic_ai import exceptions as pai
from pydantic_ai.durable_exec import model_error_retry_after

from entityrt.agents.errors import ModelFailed, ModelUnavailable
from entityrt.agents.redaction import contains_key, redact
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

_REBUILT_FROM_MESSAGE = (
    ModelUnavailable,
    pai.UserError,
    pai.ContentFilterError,
    pai.UnexpectedModelBehavior,
    pai.UsageLimitExceeded,
)
"""Errors that a failed step raises again as themselves."""

_DESCRIPTION = re.compile(
    r"ModelFailed: (?P<kind>\w+)(?: \(HTTP (?P<status>\d+)\))? from (?P<model>.*?)(?:, after \d+ attempts)?: ", re.S
)
"""Parses what `_describe` writes."""


class RequestRetry(Retry):
    """The retry policy of one request. It stops at a permanent error, and obeys the provider's Retry-After."""

    _errors: list[Exception]

    def __init__(self, retry: Retry) -> None:
        super().__init__(retry.attempts, retry.backoff, retry.max_backoff)
        object.__setattr__(self, "_errors", [])

    @property
    def failures(self) -> int:
        return len(self._errors)

    @property
    def is_exhausted(self) -> bool:
        return self.pause(self.failures) is None

    def record(self, error: Exception) -> None:
        self._errors.append(error)

    def pause(self, failures: int) -> float | None:
        backoff = super().pause(failures)
        # The counts differ if the step failed for a reason other than the request, such as a result that is too large.
        if backoff is None or failures != self.failures:
            return None
        transient = list(filter(_is_transient, _leaves(self._errors[-1])))
        if not transient:
            return None
        # A fallback model tries all its models again, so the longest pause that any of them asked for applies.
        asked = [model_error_retry_after(error, maximum=LONGEST_RETRY_AFTER) for error in transient]
        return max((pause for pause in asked if pause is not None), default=backoff)


class ModelInterrupted(Exception):
    """A request failed and will be sent again."""


def _leaves(error: BaseException) -> Iterator[BaseException]:
    if isinstance(error, BaseExceptionGroup):
        for inner in error.exceptions:
            yield from _leaves(inner)
    else:
        yield error


def _is_transient(error: BaseException) -> bool:
    if isinstance(error, pai.ModelQuotaExceededError):
        return False
    if isinstance(error, _TRANSIENT):  # The category says more than the status: Bedrock's 424 is a server error.
        return True
    if isinstance(error, pai.ModelHTTPError):
        return error.status_code in (408, 409, 429) or error.status_code >= 500 or _is_broken_stream(error)
    # With no category and no status, the response could not be decoded, or its stream reported an unknown error.
    return type(error) is pai.ModelAPIError or _is_broken_stream(error)


def _is_broken_stream(error: BaseException) -> bool:
    """Recognise the two reports of a broken stream, Bedrock's and Google's, to which pydantic-ai gives no category."""
    if isinstance(error, pai.ModelHTTPError):
        return error.in_stream and error.status_code == 424
    return type(error) is pai.UnexpectedModelBehavior and "stream ended before" in error.message


def error_to_store(error: Exception, retry: RequestRetry | None) -> Exception:
    """The error that a step records for its body's. It holds no key, and it is `Fatal` if a request has given up."""
    from_provider = isinstance(error, pai.ModelAPIError | pai.FallbackExceptionGroup)
    if retry and (from_provider or any(map(_is_transient, _leaves(error)))):
        kind = ModelFailed if retry.is_exhausted else ModelInterrupted
        return kind(redact(_describe(list(_leaves(error))[-1], retry.failures)))
    if contains_key(error):
        return (Fatal if isinstance(error, Fatal) else RuntimeError)(redact(f"{type(error).__name__}: {error}"))
    return error


def _describe(error: BaseException, attempts: int) -> str:
    kind = type(error)
    if isinstance(error, pai.ModelAPIError):
        # Name the nearest of pydantic-ai's public categories, so that `error_to_raise` finds that class and no other.
        public = (base for base in kind.__mro__ if getattr(pai, base.__name__, None) is base)
        kind = next(base for base in public if base is not pai.ModelHTTPError and not base.__name__.startswith("_"))
    status, message = "", str(error)
    if isinstance(error, pai.ModelHTTPError):
        status, message = f" (HTTP {error.status_code})", f"{error.body}{f' {error.hint}' if error.hint else ''}"
    tries = f", after {attempts} attempts" if attempts > 1 else ""
    return f"{kind.__name__}{status} from {getattr(error, 'model_name', 'the model')}{tries}: {message}"


def error_to_raise(failure: StepFailed) -> Exception | None:
    """Rebuild pydantic-ai's own error, for the hooks and `except` clauses that expect it. None if it was another."""
    message = failure.error.partition(": ")[2]
    if failure.is_a(ModelFailed) and (stored := _DESCRIPTION.match(failure.error)):
        kind = getattr(pai, stored["kind"], None)
        if not (isinstance(kind, type) and issubclass(kind, pai.ModelAPIError)):
            kind = pai.ModelAPIError
        error = _model_failed_class(kind, bool(stored["status"]))(stored["model"], message)
        if stored["status"]:
            body = failure.error[stored.end() :]
            vars(error).update(status_code=int(stored["status"]), body=body, headers=None, hint=None)
        return error
    for plain in _REBUILT_FROM_MESSAGE:
        # A subclass stays a `StepFailed`: rebuilt as its base, it could no longer be told apart.
        if failure.is_a(plain) and failure.error_type == plain.__name__:
            return plain(message)
    return None


@cache
def _model_failed_class(kind: type[pai.ModelAPIError], is_http: bool) -> type[pai.ModelAPIError]:
    """A subclass of both `ModelFailed` and pydantic-ai's class, so that an `except` clause for either catches it."""
    bases: list[type] = [ModelFailed, *([pai.ModelHTTPError] if is_http else [])]
    if not issubclass(bases[-1], kind):
        bases.append(kind)
    return type(ModelFailed.__name__, tuple(bases), {"__init__": pai.ModelAPIError.__init__, "__module__": __name__})

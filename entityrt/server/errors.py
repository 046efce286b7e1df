"""The server's errors, and the HTTP status and body for each of entityrt's errors."""

from collections.abc import Mapping
from http import HTTPStatus

from pydantic import BaseModel

from entityrt import errors
from entityrt.errors import EntityRTError

Statuses = Mapping[type[Exception], int]


class HttpError(EntityRTError):
    """A refusal with a status of its own. Raise it from a route or an auth hook."""

    def __init__(self, status: int, message: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.headers = headers or {}


class CannotServe(EntityRTError):
    """The server was asked to listen where it cannot, or where it would be open to all."""


class ErrorDetail(BaseModel):
    type: str
    message: str


class ErrorResponse(BaseModel):
    """The body of every error response."""

    error: ErrorDetail


_STATUSES: Statuses = {
    errors.LimitExceeded: 413,
    errors.DbExists: 409,
    errors.SchemaMismatch: 409,
    errors.QuestionClosed: 409,
    errors.HistoryGone: 410,
    errors.RunFailed: 422,
    errors.InboxFull: 429,
    errors.RuntimeClosed: 503,
    errors.StoreError: 503,
    errors.CallTimeout: 504,
    LookupError: 404,
    ValueError: 400,
}
ANSWER_REFUSALS = {
    400: "The body is invalid, or the value does not fit. Nothing was stored, and the question stays open.",
    409: "`QuestionClosed`: the question has had its answer, or is no longer being asked. Nothing was stored.",
}
"""What the OpenAPI document says of the routes that take an answer."""

_TEMPORARY = (errors.InboxFull, errors.RuntimeClosed, errors.StoreError)
_NAMES = {status.value: status.phrase.replace(" ", "") for status in HTTPStatus}


def status_of(error: EntityRTError, special: Statuses) -> int:
    """The status of the error's nearest class that has one. Any other error is a 409 Conflict."""
    if isinstance(error, HttpError):
        return error.status
    statuses = {**_STATUSES, **special}
    return next((statuses[kind] for kind in type(error).__mro__ if kind in statuses), 409)


def headers_of(error: EntityRTError) -> Mapping[str, str]:
    if isinstance(error, HttpError):
        return error.headers
    return {"retry-after": "1"} if isinstance(error, _TEMPORARY) else {}


def error_body(error: EntityRTError) -> ErrorResponse:
    name = _NAMES.get(error.status, "HttpError") if type(error) is HttpError else type(error).__name__
    message = str(error).encode(errors="backslashreplace").decode()
    return ErrorResponse(error=ErrorDetail(type=name, message=message))

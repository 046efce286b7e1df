"""Builds the parts of a commit from records.

The store does not read the values that it keeps. So each append must say when its records make the
entity due for work, and which streams the entity starts or stops watching.
"""

from collections.abc import Mapping

from entityrt.entities.model.records import (
    ActiveWake,
    Answer,
    CancelRequest,
    ControlState,
    InboxItem,
    Subscription,
    Timer,
)
from entityrt.entities.model.urls import is_url, type_of
from entityrt.log.commits import Append, at_once
from entityrt.log.events import Record

_SCHEDULING = frozenset(
    kind.TYPE for kind in (InboxItem, CancelRequest, Answer, ControlState, Timer, Subscription, ActiveWake)
)
_REPORT_PREFIX = InboxItem("child").dump().removesuffix("}")


def appends(records: Mapping[str, list[Record]], now: float) -> dict[str, Append]:
    """Turn each stream's records into an `Append` that says when the stream is due and what it watches."""
    return {stream: _append(stream, part, now) for stream, part in records.items()}


def _append(stream: str, records: list[Record], now: float) -> Append:
    append = Append(records)
    if not is_url(stream):
        return append
    append.kind = type_of(stream)
    append.if_exists = bool(records) and all(map(_is_notice, records))
    for record in records:
        if record.type not in _SCHEDULING:
            continue
        if record.type == Subscription.TYPE:
            append.watch = {**(append.watch or {}), record.key: record.op != "delete"}
        elif (due := _due(record, now)) is not None and (append.due is None or due < append.due):
            append.due = due
    return append


def _is_notice(record: Record) -> bool:
    """Whether a record is a report or a cancel request. Neither may bring back an entity that was deleted."""
    if record.type == InboxItem.TYPE:
        return record.data is not None and record.data.startswith(_REPORT_PREFIX)
    return record.type == CancelRequest.TYPE


def _due(record: Record, now: float) -> float | None:
    if record.data is None:
        return at_once(now) if record.type == ControlState.TYPE else None
    if record.type == ActiveWake.TYPE:
        # A parked wake may resume with no arrival, as after a sleep. A crash after that must leave the entity due.
        active = ActiveWake.load(record.data) if record.op == "update" else None
        return at_once(now) if active and not active.waits and active.retry_at is None else None
    return Timer.load(record.data).due if record.type == Timer.TYPE else at_once(now)

"""The index of open questions, which lets a store list them without loading any entity.

An open question is a live row of the event type `QUESTION` in its entity's stream. Each store keeps a table that
points at those events, and changes it in the transaction that appends them. The table is only a cache: a store
never prunes the events of an open question, so the events can always rebuild it.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from entityrt.log.checksums import verified_events
from entityrt.log.events import Event

QUESTION = "entityrt:question"

STALE_INDEX = "The index of open questions does not match the events of {stream}."

# Both databases accept this query. It gives the stream, the key, and the first and last offset of each live row.
LIVE_QUESTIONS = f"""
    SELECT stream, key, min("offset") AS opened, max("offset") AS latest FROM (
        SELECT stream, key, "offset",
               max(CASE WHEN op = 'delete' THEN "offset" ELSE 0 END) OVER (PARTITION BY stream, key) AS closed
        FROM {{events}} WHERE type = '{QUESTION}' AND op IN ('insert', 'update', 'delete')
    ) AS changes WHERE "offset" > closed GROUP BY stream, key
"""


class QuestionRow(NamedTuple):
    """An open question. Listings are ordered by (time, txid, stream, offset)."""

    stream: str
    key: str
    data: str
    """The row's current value, as JSON text."""
    time: float
    """When the row was inserted. An update changes only `data`."""
    txid: int
    offset: int


class IndexEntry(NamedTuple):
    """A row of the index. `opened` and `latest` are the offsets of the question's insert and of its last write."""

    stream: str
    key: str
    opened: int
    latest: int
    time: float
    txid: int


def index_changes(events: Iterable[tuple[str, Event]]) -> tuple[list[tuple[str, str]], list[IndexEntry]]:
    """How (stream, event) pairs of the type `QUESTION` change the index.

    First delete the (stream, key) pairs. Then insert the entries, or where a key is present, set only its `latest`.
    """
    closed: dict[tuple[str, str], None] = {}
    entries: dict[tuple[str, str], IndexEntry] = {}
    for stream, event in events:
        name = (stream, event.key)
        if event.op == "delete":
            closed[name] = None
            entries.pop(name, None)
        elif event.op in ("insert", "update"):
            first = entries.get(name) or IndexEntry(*name, event.offset, event.offset, event.time, event.txid)
            entries[name] = first._replace(latest=event.offset)
    return list(closed), list(entries.values())


def position_after(last: QuestionRow | None) -> tuple[float, int, str, int]:
    """The sort key that the next page of a listing must exceed."""
    return (last.time, last.txid, last.stream, last.offset) if last else (float("-inf"), 0, "", 0)


def question_row(row: Sequence[Any]) -> QuestionRow:
    """A question from its sort key, followed by the columns of its latest event."""
    time, txid, stream, opened = row[:4]
    (event,) = verified_events(stream, [row[4:]])
    return QuestionRow(stream, event.key, event.data or "null", time, txid, opened)

"""The rows that belong to a session's running request: its state, and the items of its unfinished turn.

A request that is held keeps them. One that fails loses them, and gets them back from the log if it is resumed.
"""

from collections.abc import Iterator

from entityrt.flows.records import ITEM, ONLY, TOOL_RESULT, Item, ItemWindow, SessionRows
from entityrt.log.events import Record
from entityrt.state.schemas import tables_of
from entityrt.state.views import View

_TABLES = tables_of(SessionRows)
_REQUEST_STATE = (_TABLES["request_fields"].type, _TABLES["request_entries"].type)
_WINDOW = _TABLES["window"].type


class RequestScratch:
    def clear(self, view: View) -> list[Record]:
        """The items stay until the next request begins, so that clients can still see what the failed one did."""
        return [Record(type, key, "delete") for type in _REQUEST_STATE for key, _ in view.rows(type)]

    def restore(self, then: View, now: View) -> list[Record]:
        state = [Record(type, key, "insert", data) for type in _REQUEST_STATE for key, data in then.rows(type)]
        return [*self.clear(now), *state, *_move_turn(then, now)]


def _move_turn(then: View, now: View) -> Iterator[Record]:
    """Put the turn's items after those of the requests that have run since, in place of any unfinished turn's."""
    (old, items), (new, leftovers) = _unfinished_turn(then), _unfinished_turn(now)
    if items == leftovers:
        return
    if leftovers:
        yield from (Record(ITEM, str(item.id), "delete") for item in leftovers)
        new.next_id += len(leftovers)
        yield Record(_WINDOW, ONLY, "update" if now.size(_WINDOW) else "insert", new.model_dump_json())
    shift = new.next_id - old.next_id
    for item in items:
        item.id, item.turn = item.id + shift, new.turns + 1
        if item.type == TOOL_RESULT:
            item.content["call"] += shift
        yield Record(ITEM, str(item.id), "insert", item.model_dump_json())


def _unfinished_turn(view: View) -> tuple[ItemWindow, list[Item]]:
    window = ItemWindow.model_validate_json(view.get(_WINDOW, ONLY) or "{}")
    ids = range(window.next_id, window.next_id + view.size(ITEM) - window.size)
    return window, [Item.model_validate_json(view.get(ITEM, str(id)) or "") for id in ids]

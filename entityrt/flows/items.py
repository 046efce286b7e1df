"""A session's items, which are the pieces of its conversation.

Every item stays in the session's log. Only the items of the latest turns, the window, stay in its live state.
"""

from collections.abc import Mapping
from itertools import groupby
from typing import Any, TypedDict, Unpack, cast

from entityrt.agents.stored_messages import tokens_in
from entityrt.entities.api.context import Context
from entityrt.errors import InvalidValue
from entityrt.flows.records import ONLY, Item, ItemWindow, SessionRows
from entityrt.state.values import plain


class HistoryLimit(TypedDict, total=False):
    turns: int | None
    tokens: int | None


class Items:
    """The items of the completed turns in the window and of the running turn, oldest first."""

    def __init__(self, entity: Context[SessionRows]) -> None:
        self._entity = entity

    def all(self) -> list[Item]:
        return self._entity.state.items.to_list()

    def client(self) -> list[Item]:
        """The items that clients see."""
        return [item for item in self.all() if item.client]

    async def history(self, limit: HistoryLimit | int | None = None, **limits: Unpack[HistoryLimit]) -> list[Item]:
        """What a model should see of the completed turns: the last `turns`, or as many as fit in about `tokens`.

        They go in as keywords or as one mapping. A bare number is `turns`.
        """
        given = history_limit({**(limit if isinstance(limit, Mapping) else {"turns": limit}), **limits})
        turns, tokens = given.get("turns"), given.get("tokens")
        last = _window(self._entity).turns
        earliest = 0 if turns is None else last - turns
        seen = [item for item in self.all() if item.history and earliest < item.turn <= last]
        spent = count = 0
        for _, turn in groupby(reversed(seen), lambda item: item.turn):
            sizes = [tokens_in(len(item.text)) for item in turn]
            spent += sum(sizes)
            if tokens is not None and spent > tokens:
                break
            count += len(sizes)
        return seen[len(seen) - count :]

    async def add(
        self,
        content: object,
        *,
        type: str = "message",
        role: str = "assistant",
        client: bool = True,
        history: bool = True,
    ) -> Item:
        """Add an item to the running turn. `client` and `history` say whether clients and models see it."""
        entity, fields = self._entity, {"type": type, "role": role, "client": client, "history": history}
        content = plain(content, "An item's content")
        return await entity.atomic(lambda: _add(entity, _window(entity), content, **fields), returns=Item)


def begin_turn(entity: Context[SessionRows], input: object) -> None:
    """Remove the items that a failed or aborted request left in the window, and add the input as an item."""
    items, window = entity.state.items, _window(entity)
    if unfinished := len(items) - window.size:
        for id in range(window.next_id, window.next_id + unfinished):
            items.delete(id)
        window.next_id += unfinished
        entity.state.window.upsert(window)
    if input is not None:
        _add(entity, window, input, role="user")


def end_turn(entity: Context[SessionRows], output: object, keep: int) -> None:
    """Add the output as an item, and drop old items so that the window holds at most `keep` turns."""
    items, window = entity.state.items, _window(entity)
    if output is not None:
        _add(entity, window, output)
    window.turns += 1
    window.next_id += len(items) - window.size
    while window.turns > keep and window.first_id < window.next_id:
        if oldest := items.get(str(window.first_id)):
            if oldest.turn > window.turns - keep:
                break
            items.delete(str(oldest.id))
        window.first_id += 1
    window.size, window.updated_at = len(items), entity.now()
    entity.state.window.upsert(window)


def history_limit(given: object) -> HistoryLimit:
    if not (isinstance(given, Mapping) and given.keys() <= HistoryLimit.__optional_keys__):
        raise InvalidValue(f'History is limited by {{"turns": n}} or {{"tokens": n}}, not {given!r}.')
    check_limits(**given)
    return cast("HistoryLimit", dict(given))


def check_limits(**limits: object) -> None:
    for name, limit in limits.items():
        if limit is not None and (type(limit) is not int or limit < 0):
            raise InvalidValue(f"`{name}` must be a whole number, 0 or more, not {limit!r}.")


def _window(entity: Context[SessionRows]) -> ItemWindow:
    return entity.state.window.get(ONLY) or ItemWindow()


def _add(entity: Context[SessionRows], window: ItemWindow, content: object, **fields: Any) -> Item:
    items = entity.state.items
    id, turn = window.next_id + len(items) - window.size, window.turns + 1
    item = Item(id=id, request_id=entity.run_id, turn=turn, content=content, created_at=entity.now(), **fields)
    items.insert(item)
    return item

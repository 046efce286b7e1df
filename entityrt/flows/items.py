"""A session's items, which are the pieces of its conversation.

Every item stays in the session's log. Only the items of the latest turns, the window, stay in its live state.
"""

from collections.abc import Container, Mapping
from itertools import accumulate, groupby
from typing import Any, TypedDict, Unpack, cast

from entityrt.agents.context import in_format_1_wake
from entityrt.agents.memory import latest_that_fit
from entityrt.agents.stored_messages import shorten_values, tokens_in
from entityrt.entities.api.context import Context
from entityrt.errors import InvalidValue
from entityrt.flows.records import ONLY, TOOL_CALL, TOOL_RESULT, Item, ItemWindow, SessionRows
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
        """The items of completed turns that a model should see: the last `turns`, or those that fit in about `tokens`.

        Pass the limits as keywords or as one mapping. A bare number is `turns`.
        """
        given = history_limit({**(limit if isinstance(limit, Mapping) else {"turns": limit}), **limits})
        return recall(self._entity, given)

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
        if type in (TOOL_CALL, TOOL_RESULT):
            raise InvalidValue(f"Only a generator adds items of the type {type!r}. Choose another type.")
        content = plain(content, "An item's content")
        return await add_item(self._entity, content, type=type, role=role, client=client, history=history)


async def add_item(entity: Context[SessionRows], content: object, **fields: Any) -> Item:
    """Add an item to the running turn, and commit it."""
    return await entity.atomic(lambda: _add(entity, _window(entity), content, **fields), returns=Item)


def recall(entity: Context[SessionRows], limit: HistoryLimit, tools: Container[str] = ()) -> list[Item]:
    """The items for a model, in whole turns, with the calls to `tools` and their results.

    The window is chosen as for a `Memory`. In a turn that is too large, the largest texts are replaced by notes.
    """
    turns, tokens = limit.get("turns"), limit.get("tokens")
    last = _window(entity).turns
    earliest = 0 if turns is None else last - turns
    items = [item for item in entity.state.items.to_list() if item.history and earliest < item.turn <= last]
    calls = {item.id for item in items if item.type == TOOL_CALL and item.content["tool"] in tools}
    # A call that was cancelled has no result, and providers refuse one without the other.
    calls &= {item.content["call"] for item in items if item.type == TOOL_RESULT}
    items = [item for item in items if (call := _call_of(item)) is None or call in calls]
    by_turn = [list(turn) for _, turn in groupby(items, lambda item: item.turn)]
    if tokens is not None and in_format_1_wake():
        # Format 1 ended the window at the first turn that did not fit, and such a wake must see the same again.
        count = sum(spent <= tokens for spent in accumulate(map(_tokens_of, reversed(by_turn))))
        by_turn = by_turn[len(by_turn) - count :]
    elif tokens is not None:
        by_turn = latest_that_fit([_shortened(turn, tokens) for turn in by_turn], tokens, _tokens_of)
    return [item for turn in by_turn for item in turn]


def _call_of(item: Item) -> int | None:
    """The id of the tool call that an item belongs to, if it belongs to one."""
    return item.id if item.type == TOOL_CALL else item.content["call"] if item.type == TOOL_RESULT else None


def _tokens_of(turn: list[Item]) -> int:
    return sum(tokens_in(len(item.text)) for item in turn)


def _shortened(turn: list[Item], tokens: int) -> list[Item]:
    """The turn without the data of its files and, if it is over `tokens` by itself, without its largest texts."""
    contents = [item.content for item in turn]
    shortened = shorten_values(contents, tokens)
    return [item.model_copy(update={"content": content}) for item, content in zip(turn, shortened, strict=True)]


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

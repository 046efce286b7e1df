"""Keeps the fields of a stored row that the running code does not know, when that code writes the row.

Three forms of the row are compared, all as JSON values:

    stored  {"name": "Ada", "age": 36, "pets": [{"name": "Puff", "tag": 5}]}    what another version of the code wrote
    known   {"name": "Ada", "pets": [{"name": "Puff"}]}                         `stored`, as this code would write it
    new     {"name": "Ada", "pets": [{"name": "Rex"}, {"name": "Puff"}]}        what this code writes now

What `stored` has and `known` lacks is added to `new`: here `age`, and `tag` for the second pet. The hard part is to say
which item of a list became which. An `update` edits objects in place, so `ListItems` can tell. For all other items,
`_origins` decides by their contents and positions.
"""

import dataclasses
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pydantic
from pydantic_core import from_json

from entityrt.state.values import Codec, dumps

Path = tuple[str | int, ...]
Moves = Mapping[Path, Mapping[int, int]]
"""For each list in the new row, by path, the old positions of those of its items that are known to be old ones."""

_MOST_COMPARISONS = 10_000


class ListItems:
    """Remembers where each object in a row's lists is, in order to find it again after the row has been edited."""

    def __init__(self, row: object) -> None:
        # The entries hold the objects, so that no new object can get the id of a removed one.
        self._before = {id(item): (item, items, index) for _, items, index, item in _list_items(row, ())}

    def moves(self, row: object) -> Moves:
        moves: dict[Path, dict[int, int]] = {}
        sources: dict[Path, object] = {}
        for path, _, index, item in _list_items(row, ()):
            _, items, old_index = self._before.get(id(item), (None, None, 0))
            if items is not None and sources.setdefault(path, items) is items:
                moves.setdefault(path, {})[index] = old_index
        return moves


def _list_items(value: Any, path: Path) -> Iterator[tuple[Path, object, int, object]]:
    if isinstance(value, list | tuple | deque):
        for index, item in enumerate(value):
            if isinstance(item, pydantic.BaseModel | dict | list) or dataclasses.is_dataclass(item):
                yield path, value, index, item
                yield from _list_items(item, (*path, index))
    elif isinstance(value, pydantic.RootModel):
        yield from _list_items(value.root, path)
    elif isinstance(value, pydantic.BaseModel | dict) or dataclasses.is_dataclass(value):
        for name, part in (value if isinstance(value, dict) else getattr(value, "__dict__", {})).items():
            yield from _list_items(part, (*path, str(name)))


def carry_over(codec: Codec[Any], stored: str, known: str, new: str, moves: Moves) -> str:
    """Return `new` with the unknown fields of `stored`, except for any that would change how `new` is read."""
    unknown = [*_unknown(from_json(stored), from_json(known), from_json(new), (), codec.aliases, moves)]
    if not unknown:
        return new
    expected = codec.normalize(new)

    def text(names: Callable[[object], bool]) -> str:
        row = from_json(new)
        for path, value in unknown:
            if names(path[-1]):
                parent = row
                for step in path[:-1]:
                    parent = parent[step]
                parent[path[-1]] = value
        return dumps(row)

    def is_harmless(data: str) -> bool:
        try:
            return codec.normalize(data) == expected
        except ValueError:
            return False

    if is_harmless(everything := text(lambda name: True)):
        return everything
    # A validator reads one of the old fields, as it might after a rename, and would prefer it to the new value.
    kept: set[object] = set()
    for name in dict.fromkeys(path[-1] for path, _ in unknown):
        if is_harmless(text({*kept, name}.__contains__)):
            kept.add(name)
    return text(kept.__contains__)


def _unknown(
    stored: Any, known: Any, new: Any, path: Path, aliases: set[tuple[str, str]], moves: Moves
) -> Iterator[tuple[Path, Any]]:
    """Each unknown field, at any depth, with the path that it should have in the new row."""
    if stored == known:
        return
    if isinstance(stored, dict) and isinstance(known, dict) and isinstance(new, dict):
        renamed = {old: name for old, name in sorted(aliases) if old in stored and old not in known and name in known}
        for name, value in stored.items():
            field = renamed.get(name) or name
            if field in known and field in new and (field == name or field not in stored):
                yield from _unknown(value, known[field], new[field], (*path, field), aliases, moves)
            if name not in known and name not in new:
                # Code from before a rename still reads the old name, and must not find an outdated value there.
                is_outdated = field in new and new[field] != known[field]
                yield (*path, name), new[field] if is_outdated else value
    elif isinstance(stored, list) and isinstance(known, list) and isinstance(new, list) and len(stored) == len(known):
        for index, origin in _origins(known, new, moves.get(path, {})).items():
            yield from _unknown(stored[origin], known[origin], new[index], (*path, index), aliases, moves)


def _origins(old: list[Any], new: list[Any], certain: Mapping[int, int]) -> dict[int, int]:
    """For each item of `new` that comes from an item of `old`, the position of that item."""
    before, after = [*map(dumps, old)], [*map(dumps, new)]
    origins = {index: origin for index, origin in certain.items() if index < len(new) and origin < len(old)}
    free = set(range(len(old))).difference(origins.values())

    def pair(index: int, origin: int) -> None:
        if index not in origins and origin in free:
            origins[index] = origin
            free.remove(origin)

    # Items that look alike may differ in their unknown fields. They keep their positions if something was edited in
    # place, and their order if items were only inserted or removed.
    if len(new) == len(old) or (len(new) > len(old) and Counter(before) - Counter(after)):
        for index, text in enumerate(before):
            if text == after[index]:
                pair(index, index)
    unchanged: dict[str, deque[int]] = {}
    for origin in sorted(free):
        unchanged.setdefault(before[origin], deque()).append(origin)
    for index, text in enumerate(after):
        if index not in origins and unchanged.get(text):
            pair(index, unchanged[text].popleft())

    # The rest were edited, added or removed. An edited item has the same first field, which is most often its id,
    # or else it still follows the same item. The most similar items are paired first.
    old_gaps = _gaps(len(old), {origin: origin for origin in range(len(old)) if origin not in free})
    new_gaps = _gaps(len(new), origins)
    if len(old_gaps) * len(new_gaps) <= _MOST_COMPARISONS:
        candidates = [
            (-_similarity(old[origin], new[index]), gap != old_gap, abs(distance - old_distance), index, origin)
            for index, (gap, distance) in new_gaps.items()
            for origin, (old_gap, old_distance) in old_gaps.items()
            if gap == old_gap or _first_field(old[origin]) == _first_field(new[index])
        ]
        for *_, index, origin in sorted(candidates):
            pair(index, origin)
    else:
        counts = Counter(_first_field(old[origin]) for origin in old_gaps)
        by_id = {_first_field(old[origin]): origin for origin in old_gaps}
        for index in new_gaps:
            if counts[first := _first_field(new[index])] == 1:
                pair(index, by_id[first])
        for index, (gap, distance) in new_gaps.items():
            pair(index, gap + distance)
    return origins


def _gaps(length: int, paired: Mapping[int, int]) -> dict[int, tuple[int, int]]:
    """For each unpaired position, the old position of the last paired item before it, and the distance to that item."""
    gaps, last = {}, -1
    for index in range(length):
        if index in paired:
            last = index
        else:
            gaps[index] = (paired.get(last, -1), index - last)
    return gaps


def _first_field(item: Any) -> str:
    return dumps(next(iter(item.items()), None) if isinstance(item, dict) else item)


def _similarity(old: Any, new: Any) -> float:
    """The number of equal fields, where the first counts for a little more."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return 0
    equal = sum(name in new and new[name] == value for name, value in old.items())
    return equal + (_first_field(old) == _first_field(new)) / 2

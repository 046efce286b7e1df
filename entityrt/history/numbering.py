"""Wakes' numbers. None is stored, so an entity's wakes are counted from the start of its history."""

from dataclasses import dataclass, field

from entityrt.entities.model.journal import Entry
from entityrt.history.points import first_offset
from entityrt.history.recent import Recent
from entityrt.history.sources import stream_info
from entityrt.log.events import Cause
from entityrt.log.store import Store, pages

_ENTITIES_COUNTED = 4096
_LONGEST_COUNT = 50_000
"""Events that are read, at most, only to give a wake its number."""


@dataclass(slots=True)
class _Count:
    """How far an entity's wakes have been numbered."""

    offset: int
    wakes: int = 0
    numbers: Recent[str, int] = field(default_factory=lambda: Recent(_LONGEST_COUNT))


class Numbering:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._counts: Recent[str, _Count] = Recent(_ENTITIES_COUNTED)

    async def number(self, cause: Cause, txid: int) -> int | None:
        """The place among its entity's of a wake that was under way at a commit. None if finding it would be slow."""
        entity, wake = cause
        count = self._counts.get(entity)
        if count is None:
            info = await stream_info(self._store, entity)
            count = _Count(first_offset(info) if info else 0)
            self._counts.put(entity, count)
        if wake not in count.numbers:
            until = await self._store.offset_at(entity, txid)
            if 0 < until - count.offset <= _LONGEST_COUNT:
                await self._count_on(entity, count, until)
        return count.numbers.get(wake)

    async def _count_on(self, entity: str, count: _Count, until: int) -> None:
        async for page in pages(self._store, entity, count.offset, types=[Entry.TYPE]):
            for event in page:
                if event.key not in count.numbers:
                    count.wakes += 1
                    count.numbers.put(event.key, count.wakes)
            count.offset = page[-1].offset
            if count.offset >= until:
                break

"""Compares the writes that a wake makes now with the effects that its record holds."""

from collections import Counter
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from difflib import SequenceMatcher
from itertools import zip_longest
from typing import Any, NamedTuple

from pydantic_core import from_json

from entityrt.entities.model.journal import Effect
from entityrt.entities.model.records import (
    Child,
    DbCreated,
    EntityCreated,
    InboxItem,
    Outcome,
    Subscription,
    Timer,
    asked,
    awaited,
    digest,
)
from entityrt.history.diffs import ABSENT
from entityrt.history.reader import LogReader
from entityrt.history.schemas import Schemas
from entityrt.history.wakes import Journaled
from entityrt.log.events import Event, row_value
from entityrt.state.schemas import RESERVED
from entityrt.state.transactions import RowId, Write

_BOOKKEEPING = (
    "sender",
    "parent_run",
    "schedule",
    "due",
    "since",
    "replaced",
    "raised",
    "cursor",
    "deadline",
    "caller",
    "joined",
    "respawns",
)
"""Fields of the runtime's own rows that the code does not choose."""

_DONE = {
    InboxItem.TYPE: "sent",
    Timer.TYPE: "set",
    EntityCreated.TYPE: "made",
    DbCreated.TYPE: "made",
    Subscription.TYPE: "made",
}
_SPAWNED = {"kind": "spawned"}
_CLOCK_SLACK = 0.05


class Finding(NamedTuple):
    """Something that may differ, with its value in the record and in the replay."""

    subject: str
    recorded: Any = ABSENT
    replayed: Any = ABSENT


class RecordedEffect(NamedTuple):
    effect: Effect
    txid: int
    nth: int
    """Its position among its commit's writes to the same row."""


Pair = tuple[RecordedEffect | None, Write | None]


def effects_of(commits: Iterable[Journaled]) -> Iterator[RecordedEffect]:
    for entry, event in commits:
        seen: Counter[tuple[str, ...]] = Counter()
        for effect in entry.effects:
            row = effect.stream, effect.type, effect.key
            yield RecordedEffect(effect, event.txid, seen[row])
            seen[row] += 1


class EffectComparison:
    """Digests decide the usual case, so stored values are read only to explain a difference."""

    def __init__(self, reader: LogReader, schemas: Schemas, url: str, began: float, *, ordered: bool) -> None:
        self._reader = reader
        self._schemas = schemas
        self._url = url
        self._began = began
        self._ordered = ordered
        self._commits: dict[tuple[str, int], dict[tuple[str, str], list[Event]]] = {}

    async def compare(
        self, recorded: Sequence[RecordedEffect], writes: Sequence[Write], *, partial: bool = False
    ) -> AsyncIterator[Finding]:
        """With `partial`, the writes stop early, so the effects that they lack are no finding."""
        slots: dict[tuple[str, ...], tuple[list[RecordedEffect], list[Write]]] = {}
        for old in recorded:
            slots.setdefault(_slot(old.effect), ([], []))[0].append(old)
        for new in writes:
            slots.setdefault(_slot(self._effect(new)), ([], []))[1].append(new)
        for (_, type, _), (olds, news) in slots.items():
            if type.startswith((awaited(""), asked(""))):
                continue  # These follow from the messages to other entities, which are compared.
            for pair in self._pair(olds, news):
                if finding := await self._judge(*pair, partial=partial):
                    yield finding
        if self._ordered and not partial:
            async for finding in self._order(recorded, writes):
                yield finding

    def _effect(self, write: Write) -> Effect:
        return Effect.of(write, self._url)

    def _pair(self, olds: list[RecordedEffect], news: list[Write]) -> Iterator[Pair]:
        before, after = [old.effect.digest for old in olds], [self._effect(new).digest for new in news]
        if before == after:
            yield from zip(olds, news, strict=True)
            return
        if not self._ordered:
            olds, news = _sorted_by(before, olds), _sorted_by(after, news)
            before, after = sorted(before), sorted(after)
        for _, a, a_end, b, b_end in SequenceMatcher(None, before, after, autojunk=False).get_opcodes():
            yield from zip_longest(olds[a:a_end], news[b:b_end])

    async def _judge(self, old: RecordedEffect | None, new: Write | None, *, partial: bool) -> Finding | None:
        if old and new:
            return await self._changed(old, new)
        if new:
            return await self._added(new)
        return await self._dropped(old) if old and not partial else None

    async def _changed(self, old: RecordedEffect, new: Write) -> Finding | None:
        is_same = old.effect.digest == self._effect(new).digest
        if is_same and not _is_delayed(new):
            return None
        what, type = await self._describe(new.row, new.verb), new.row.type
        event = await self._stored(old)
        if event is None:
            return None if is_same else Finding(f"{what} differs; its record is gone", ABSENT, value_of(type, new.data))
        before, after = value_of(type, event.data), value_of(type, await self._as_stored(old, event, new))
        if _is_delayed(new):
            before["after"], after["after"] = self._delays(event, new)
        return Finding(f"{what} differs", before, after)

    async def _added(self, new: Write) -> Finding | None:
        value = value_of(new.row.type, new.data)
        if _follows_from_a_spawn(new.row.type, value):
            return None
        what = await self._describe(new.row, new.verb)
        return Finding(f"{what} is now {_done(new.row.type, new.verb)}", ABSENT, value)

    async def _dropped(self, old: RecordedEffect) -> Finding | None:
        row, verb, event = self._row(old), old.effect.verb, await self._stored(old)
        value = value_of(row.type, event.data if event else None)
        if _follows_from_a_spawn(row.type, value):
            return None
        return Finding(f"{await self._describe(row, verb)} is no longer {_done(row.type, verb)}", value)

    def _row(self, old: RecordedEffect) -> RowId:
        return RowId(old.effect.stream or self._url, old.effect.type, old.effect.key)

    async def _stored(self, old: RecordedEffect) -> Event | None:
        stream, type, key = self._row(old)
        if (stream, old.txid) not in self._commits:
            by_row: dict[tuple[str, str], list[Event]] = {}
            for event in await self._reader.commit(stream, old.txid):
                by_row.setdefault((event.type, event.key), []).append(event)
            self._commits[stream, old.txid] = by_row
        events = self._commits[stream, old.txid].get((type, key), [])
        return events[old.nth] if old.nth < len(events) else None

    async def _as_stored(self, old: RecordedEffect, event: Event, new: Write) -> str | None:
        """What the write would have stored. If the recorded one went onto a newer row, so does this."""
        if new.redo is None or new.stamp or digest(event.data or "") == old.effect.digest:
            return new.data
        newer = (await self._reader.view(new.row.stream, event.offset - 1)).get(event.type, event.key)
        try:
            return new.redo(newer) or new.data
        except Exception:
            return new.data

    def _delays(self, event: Event, new: Write) -> tuple[float, float]:
        """A timer's delay then and now. Only its due time is stored, counted from some moment of the wake."""
        assert new.stamp is not None
        due, now = event.value["due"], from_json(new.stamp(0.0))["due"]
        least, most = sorted((due - event.time, due - self._began))
        is_same = least - _CLOCK_SLACK <= now <= most + _CLOCK_SLACK
        return (now if is_same else round(due - event.time, 1)), now

    async def _order(self, recorded: Sequence[RecordedEffect], writes: Sequence[Write]) -> AsyncIterator[Finding]:
        """Rows are read back in order of insertion, so that order is an effect too."""
        news = [write for write in writes if write.before is None and not write.row.type.startswith(RESERVED)]
        before, after = _keys(old.effect for old in recorded), _keys(map(self._effect, news))
        for (stream, type), now in after.items():
            then = [key for key in before.get((stream, type), ()) if key in now]
            if len(then) == len(now) and then != list(now):
                name = await self._schemas.collection(stream or self._url, type)
                where = f" in {stream}" if stream else ""
                yield Finding(f"the order of new rows of {name}{where} differs", then, list(now))

    async def _describe(self, row: RowId, verb: str) -> str:
        stream, type, key = row
        if type == Timer.TYPE and verb != "post":
            return f"schedule {key.removeprefix(Timer.SCHEDULE)!r}"
        known = {
            InboxItem.TYPE: f"message to {stream}",
            Timer.TYPE: f"delayed message to {stream}",
            EntityCreated.TYPE: f"spawn of {stream}",
            Outcome.TYPE: "reply to a received message",
            Child.TYPE: f"spawn of {key}",
            DbCreated.TYPE: f"creation of {stream}",
            Subscription.TYPE: f"subscription to {key}",
        }
        where = "" if stream == self._url else f" in {stream}"
        return known.get(type) or f"row {key!r} of {await self._schemas.collection(stream, type)}{where}"


def _follows_from_a_spawn(type: str, value: Any) -> bool:
    """Such an effect is left out, since the spawn itself is reported."""
    return type == Child.TYPE or (type == InboxItem.TYPE and value == _SPAWNED)


def _done(type: str, verb: str) -> str:
    return "deleted" if verb == "delete" else _DONE.get(type, "written")


def _slot(effect: Effect) -> tuple[str, str, str]:
    """What identifies a write apart from its value. A post's key is left out, because it is drawn at random."""
    return effect.stream, effect.type, "" if effect.verb == "post" else effect.key


def _sorted_by(digests: list[str], items: list[Any]) -> list[Any]:
    return [item for _, item in sorted(zip(digests, items, strict=True), key=lambda pair: pair[0])]


def _is_delayed(write: Write) -> bool:
    return write.verb == "post" and write.stamp is not None


def _keys(effects: Iterable[Effect]) -> dict[tuple[str, str], dict[str, None]]:
    """By collection, in the order that they are first written."""
    keys: dict[tuple[str, str], dict[str, None]] = {}
    for effect in effects:
        keys.setdefault((effect.stream, effect.type), {})[effect.key] = None
    return keys


def value_of(type: str, data: str | None) -> Any:
    """A row's value, or the part of one of the runtime's own that the code decides."""
    if data is None:
        return ABSENT
    value = row_value(data)
    if type.startswith(RESERVED):
        value |= value.pop("mail", {})
        return {name: part for name, part in value.items() if name not in _BOOKKEEPING}
    return value

"""Recorded wakes: finding one, and telling what it did."""

from collections.abc import Iterator
from contextlib import aclosing
from dataclasses import replace

from entityrt.entities.model.journal import HANDLER, scope_of
from entityrt.entities.model.records import run_of
from entityrt.history.calls import depth_of, is_bookkeeping, step_name
from entityrt.history.causes import Causes
from entityrt.history.errors import WakeNotFound
from entityrt.history.past import Past
from entityrt.history.points import first_offset
from entityrt.history.results import StepInfo, WakeInfo, Written
from entityrt.history.statuses import time_of
from entityrt.history.traces import Trace, traces
from entityrt.log.events import Cause
from entityrt.log.store import Store, StreamInfo

_SHORT_ID = 8
"""The least of a wake's id that names it."""


async def find_wake(store: Store, info: StreamInfo, which: int | str, after: int = 0) -> Trace:
    """By number, from the end if that is negative, or by the start of its id, which is sought `after` an offset."""
    text = str(which).strip()
    number = which if isinstance(which, int) else _number_in(text)
    after = max(first_offset(info), after if number is None else 0)
    count = 0
    async with aclosing(traces(store, info.name, after, info.head)) as found:
        async for trace in found:
            if trace.number == number or (number is None and text and trace.id.startswith(text)):
                return trace
            count = trace.number
    if number is not None and -count <= number < 0:
        return await find_wake(store, info, count + 1 + number)
    has = f"Its wakes run from 1 to {count}" if count else "It has none on record"
    raise WakeNotFound(f"{info.name} has no wake {which}. {has}: `entityrt log {info.name}` lists them.")


def _number_in(text: str) -> int | None:
    if text == "last":
        return -1
    return int(text) if len(text) < _SHORT_ID and text.removeprefix("-").isdecimal() else None


async def describe_wake(past: Past, causes: Causes, trace: Trace) -> WakeInfo:
    cause, first, last = Cause(trace.url, trace.id), trace.first, trace.last
    delivery = await causes.delivery(cause, first.txid)
    failures = [entry.error for entry, _ in trace.commits if (entry.kind, entry.scope) == ("failure", HANDLER)]
    return WakeInfo(
        trace.url,
        trace.id,
        await causes.numbering.number(cause, first.txid),
        run_of(trace.id, delivery.mail) if delivery else trace.id,
        delivery.trigger if delivery else None,
        trace.status,
        len(failures),
        trace.response,
        trace.error,
        first.timestamp,
        last.timestamp,
        first.txid,
        last.txid,
        first.offset,
        await past.store.offset_at(trace.url, last.txid),
        steps_of(trace),
        await _writes(past, trace),
    )


def steps_of(trace: Trace) -> list[StepInfo]:
    """Each comes just before those inside it."""
    scopes: dict[str, dict[str, StepInfo]] = {}
    for entry, event in trace.commits:
        if entry.kind == "start" and not is_bookkeeping(entry.step):
            path, began = entry.step, time_of(entry.time)  # Its commit may have come later.
            step = StepInfo(step_name(path), path, depth_of(path), "unfinished", None, None, began, None)
            scopes.setdefault(entry.scope, {})[path] = step
        elif entry.kind == "result":
            siblings = scopes.get(scope_of(entry.scope), {})
            if started := siblings.get(entry.scope):
                ended = replace(started, result=entry.value, error=entry.error, ended=event.timestamp)
                siblings[entry.scope] = replace(ended, status="failed" if entry.error else "completed")

    def inside(scope: str) -> Iterator[StepInfo]:
        for path, step in scopes.get(scope, {}).items():
            yield step
            yield from inside(path)

    return list(inside(HANDLER))


async def _writes(past: Past, trace: Trace) -> list[Written]:
    writes: list[Written] = []
    for entry, commit in trace.commits:
        rows = {(effect.stream or trace.url, effect.type, effect.key) for effect in entry.effects}
        for stream in dict.fromkeys(effect.stream or trace.url for effect in entry.effects):
            writes += (
                Written(stream, event.offset, event.type, event.key, event.operation, event.value)
                for event in await past.commit(stream, commit.txid)
                if (stream, event.type, event.key) in rows
            )
    return writes

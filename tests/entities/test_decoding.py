"""Decoding the runtime's own events, and reading a stream backwards."""

from itertools import product

import pytest

from entityrt import DamagedStore, Event, Registry
from entityrt.entities.model.decoding import decode, emit_key
from entityrt.entities.model.loading import events_backwards
from entityrt.entities.model.records import InboxItem, Outcome
from entityrt.testing import TestRuntime


def event(type, data, op="insert", key="k"):
    return Event(7, type, key, op, data, 1, 0.0, None, None)


def test_an_event_is_decoded_only_as_a_class_that_was_asked_for():
    sent = event(InboxItem.TYPE, '{"payload": 1}')
    assert decode(sent, Outcome, InboxItem) == InboxItem(payload=1)
    assert decode(sent, Outcome) is None
    assert decode(event(InboxItem.TYPE, None, "delete"), InboxItem) is None


@pytest.mark.parametrize("data", ["", '{"status":', '{"status": "lost"}'])
def test_a_value_that_cannot_be_read_is_named_as_damage(data):
    with pytest.raises(DamagedStore, match="entityrt:outcome event at offset 7"):
        decode(event(Outcome.TYPE, data), Outcome)


def test_an_emitted_events_scope_may_hold_colons():
    assert emit_key(event("note", "1", "emit", "/tool:add#0:2:5")) == ("/tool:add#0", 2, 5)


async def test_reading_backwards_gives_the_same_events_in_reverse():
    registry = Registry()

    @registry.define("echo")
    async def echo(ctx):
        return ctx.wake.payload

    async with TestRuntime(registry) as runtime:
        for number in range(100):
            await runtime.call("/echo/a", number)
        store = runtime.node.store
        for (after, until), types in product([(0, 400), (0, 64), (0, 65), (35, 355), (9, 9)], [None, [Outcome.TYPE]]):
            forwards = await store.read("/echo/a", after, until=until, types=types)
            backwards = [each async for each in events_backwards(store, "/echo/a", until, types, after=after)]
            assert bool(forwards) == (after < until)
            assert backwards == forwards[::-1]

"""Events of a stream or a tree, in causal order."""

from contextlib import aclosing
from random import Random

import pytest

from entityrt import OffsetOutOfRange, Runtime, open_history
from entityrt.history.events import MergedEvents
from tests.history import shop


async def places(events):
    return [(logged.stream, logged.event.offset) async for logged in events]


async def test_a_tree_is_the_entity_all_below_it_and_their_dbs(traded):
    assert await traded.history.tree("/order/1") == ["/order/1", "/order/1/picker/p", "db:stock"]


async def test_a_tree_merges_every_event_once_with_causes_before_effects(traded):
    history = traded.history
    merged = [logged async for logged in history.events("/order/1", tree=True)]
    for stream in await history.tree("/order/1"):
        assert [logged for logged in merged if logged.stream == stream] == [e async for e in history.events(stream)]
    txids = [logged.event.txid for logged in merged]
    assert txids == sorted(txids)


async def test_reading_begins_with_the_event_or_at_the_time_given(traded):
    history = traded.history
    assert await places(history.events("db:stock", start=3)) == [("db:stock", 3), ("db:stock", 4)]
    await traded.advance(60)
    await traded.call("/supplier/s", {"key": "nib", "count": 1})
    assert await places(history.events("db:stock", start=traded.now)) == [("db:stock", 5)]
    assert len(await places(history.events("db:stock", start="0001-01-01"))) == 5
    assert await places(history.events("db:stock", start="2031-01-01")) == []
    with pytest.raises(OffsetOutOfRange, match="from 1 to 5"):
        await places(history.events("db:stock", start=6))


async def test_the_rest_of_a_tree_joins_in_from_the_same_commit(traded):
    whole = await places(traded.history.events("/order/1", tree=True))
    assert await places(traded.history.events("/order/1", start=2, tree=True)) == whole[whole.index(("/order/1", 2)) :]


@pytest.mark.parametrize("type", ["items", "shop:item"])
async def test_a_type_is_an_event_type_or_a_collection(traded, type):
    events = traded.history.events("/order/1", types=[type], tree=True)
    assert [logged.event.key async for logged in events] == ["pen", "ink", "pen"]


async def test_following_a_tree_takes_in_children_and_dbs_as_they_appear(traded):
    await traded.delete("/order/1")
    await traded.send("/order/1", "ink", after=60)
    async with aclosing(traded.history.events("/order/1", tree=True, follow=True)) as events:
        seen = [await anext(events)]
        await traded.advance(60)
        whole = [logged async for logged in traded.history.events("/order/1", tree=True)]
        seen += [await anext(events) for _ in whole[1:]]
    assert sorted(seen, key=whole.index) == whole
    assert {logged.stream for logged in seen} == {"/order/1", "/order/1/picker/p", "db:stock"}


async def test_a_timeline_places_each_event_in_its_wake(traded):
    moments = [moment async for moment in traded.history.timeline("db:stock", start=2)]
    assert [(m.collection, m.wake.entity, m.wake.number, m.wake.trigger.sender) for m in moments] == [
        ("items", "/supplier/s", 1, None),
        ("items", "/supplier/s", 2, None),
        ("items", "/order/1/picker/p", 1, "/order/1"),
    ]


async def test_postgres_answers_as_sqlite_does(traded, postgres_url, clock):
    async def answers(history):
        merged = [(logged.stream, logged.event.offset) async for logged in history.events("/order/1", tree=True)]
        return [
            merged,
            [(entity.url, entity.status, entity.tokens) for entity in (await history.entities(tokens=True)).entities],
            [(failure.entity, failure.trigger) for failure in await history.failures()],
            await history.why("db:stock", "items", "pen"),
            await history.state("db:stock", 3),
            str(await history.replay_all()),
        ]

    async with Runtime(shop.registry, postgres_url, clock=clock, random=Random(1)) as runtime:
        await shop.trade(runtime)
    async with open_history(postgres_url, shop.registry) as history:
        assert await answers(history) == await answers(traded.history)


async def test_a_timeline_names_the_collections_of_the_dbs_that_a_wake_wrote_to(traded):
    shared = [moment.shared async for moment in traded.history.timeline("/order/1/picker/p") if moment.shared]
    assert shared == [{"db:stock": {"shop:item": "items"}}]


async def test_a_merged_cursor_reads_what_has_grown_once_and_finds_the_dbs_written(traded):
    store = traded.node.store
    merged = MergedEvents(store, "/supplier/s", await store.archive.last_txid(), dbs="written")
    assert await places(merged.read()) == []

    await traded.call("/supplier/s", {"key": "nib", "count": 1})
    merged.mark_grown(["/supplier/s2", "/order/1", "db:stock"])
    assert await places(merged.read()) == []

    merged.mark_grown(["/supplier/s"])
    news = await places(merged.read())
    assert {stream for stream, _ in news} == {"/supplier/s", "db:stock"}
    assert [offset for stream, offset in news if stream == "db:stock"] == [5]

    merged.mark_grown(None)
    assert await places(merged.read()) == []

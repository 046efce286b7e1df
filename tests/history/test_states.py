"""State at any point, and the differences between two."""

import asyncio
import io
import json
from datetime import timedelta
from random import Random
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from entityrt import (
    Collection,
    DbNotFound,
    EntityNotFound,
    HistoryGone,
    InvalidValue,
    OffsetOutOfRange,
    Registry,
    Schema,
    StoreError,
    db,
    open_history,
)
from entityrt.history import reader as log_reader
from entityrt.history.archive import StoreArchive, open_export
from entityrt.state import snapshots
from entityrt.testing import TestRuntime
from tests.history import shop


class Rows(Schema):
    rows = Collection(type="row")


scribes = Registry()


@scribes.define("scribe", state=Rows)
async def scribe(ctx):
    for handle in (ctx.state, await ctx.mkdb("copy", Rows, exist_ok=True)):
        for key, value in ctx.wake.payload:
            if value is not None:
                handle.rows.upsert({"key": key, "value": value})
            elif key in handle.rows:
                handle.rows.delete(key)


values = st.none() | st.integers() | st.booleans() | st.text(max_size=5) | st.lists(st.integers(), max_size=2)
messages = st.lists(st.lists(st.tuples(st.sampled_from("abcd"), values), max_size=4), min_size=1, max_size=5)


def models_of(messages):
    """A plain dict after each write that the messages ask for."""
    rows, models = {}, [[]]
    for key, value in (write for message in messages for write in message):
        if value is not None:
            rows[key] = {"key": key, "value": value}
        elif rows.pop(key, None) is None:
            continue
        models.append(list(rows.values()))
    return models


async def check_every_offset(history, source, models):
    assert (await history.state(source, 0)).collections == {"rows": []}
    writes = 0
    async for logged in history.events(source):
        writes += logged.event.type == "row"
        assert (await history.state(source, logged.event.offset)).collections == {"rows": models[writes]}
    assert writes == len(models) - 1


@pytest.mark.parametrize("with_snapshots", [False, True])
@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(messages=messages)
def test_state_at_every_offset_equals_a_dict_also_after_export_and_import(with_snapshots, messages):
    async def run():
        export = io.StringIO()
        async with TestRuntime(scribes) as runtime:
            for message in messages:
                await runtime.call("/scribe/s", message)
            store = runtime.engine.services.store
            await StoreArchive(store).export("/scribe/s", export)
            assert bool((await store.load("/scribe/s"))[0]) == with_snapshots
            async with open_export(io.BytesIO(export.getvalue().encode())) as copy, open_history(copy) as imported:
                for history in (runtime.history, imported):
                    for source in ("/scribe/s", "db:copy"):
                        await check_every_offset(history, source, models_of(messages))

    with patch.object(snapshots, "is_due", lambda view, last: with_snapshots):
        asyncio.run(run())


async def test_a_time_names_the_state_that_stood_then(traded):
    then = traded.now
    await traded.advance(3600)
    await traded.call("/supplier/s", {"key": "pen", "count": 50})

    async def pens(at):
        return [row["count"] for row in (await traded.history.state(shop.STOCK, at)).collections["items"]][:1]

    assert await pens(then - timedelta(seconds=1)) == []
    assert await pens(then + timedelta(minutes=59)) == [4]
    assert await pens("2030-01-01T01:00:00") == await pens("2030-01-01T02:00+01:00") == await pens(None) == [50]


async def test_a_diff_names_rows_and_fields(traded):
    changes = (await traded.history.diff("db:stock", 2)).changes
    assert [(c.collection, c.key, c.operation) for c in changes] == [
        ("items", "pen", "update"),
        ("items", "ink", "insert"),
    ]
    assert [(f.path, f.before, f.after) for f in changes[0].fields] == [("count", 5, 4)]
    assert [c.operation for c in (await traded.history.diff("db:stock", 4, 2)).changes] == ["update", "delete"]


@pytest.mark.parametrize("at", [5, -1, "99", 10**30])
async def test_an_offset_out_of_range_gives_the_range(traded, at):
    with pytest.raises(OffsetOutOfRange, match="from 1 to 4"):
        await traded.history.state("db:stock", at)


@pytest.mark.parametrize("at", ["yesterday", "", 1.5, True])
async def test_a_point_that_is_neither_offset_nor_time_is_refused(traded, at):
    with pytest.raises(InvalidValue, match="neither an offset nor a time"):
        await traded.history.state("db:stock", at)


@pytest.mark.parametrize(
    ("typed", "error", "meant"),
    [
        ("/ordr/1", EntityNotFound, "/order/1"),
        ("/picker/p", EntityNotFound, "/order/1/picker/p"),
        (db("stok"), DbNotFound, "db:stock"),
    ],
)
async def test_an_unknown_source_suggests_near_ones(traded, typed, error, meant):
    with pytest.raises(error, match=f"Did you mean {meant}"):
        await traded.history.state(typed)


async def test_an_unknown_db_is_named_by_its_id(traded):
    with pytest.raises(DbNotFound, match="No db 'stok'"):
        await traded.history.state("db:stok")


async def test_a_deleted_entity_is_told_from_an_unknown_one_and_a_new_one_has_no_past(traded):
    await traded.call("/clerk/c", "old")
    await traded.delete("/clerk/c")
    with pytest.raises(EntityNotFound, match="was deleted"):
        await traded.history.state("/clerk/c")
    await traded.call("/clerk/c", "new")
    with pytest.raises(HistoryGone):
        await traded.history.state("/clerk/c", 3)
    assert [wake.trigger.payload async for wake in traded.history.wakes("/clerk/c")] == ["new"]
    assert (await traded.replay("/clerk/c")).summary == "Match: 1 wake replayed."


async def test_reading_needs_no_code_and_neither_creates_nor_changes_a_store(tmp_path):
    path = tmp_path / "shop.db"
    with pytest.raises(StoreError, match="no store"):
        async with open_history(path):
            pass
    assert not path.exists()

    async with TestRuntime(shop.registry, path) as runtime:
        await shop.trade(runtime)
    stored = path.read_bytes()
    async with open_history(path) as history:
        assert (await history.state("/order/1")).collections == {"notes": [{"key": "outcome", "text": "completed"}]}
        assert "picker" in [type.name for type in await history.types()]
    async with open_history(path, shop.registry) as history:
        assert (await history.replay_all()).matches
    assert [(file, file.read_bytes()) for file in tmp_path.iterdir()] == [(path, stored)]


async def test_views_are_right_in_whatever_order_they_are_asked_for(monkeypatch):
    monkeypatch.setattr(log_reader, "_MAX_CACHED_WEIGHT", 1000)
    async with TestRuntime(scribes) as runtime:
        await runtime.call("/scribe/s", [(str(number % 7), number) for number in range(150)])
        reader = log_reader.LogReader(runtime.engine.services.store)
        for offset in Random(0).choices(range(2, 152), k=200):
            view, number = await reader.view("db:copy", offset), offset - 2
            assert json.loads(view.get("row", str(number % 7)))["value"] == number

import io
import os
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from entityrt import Collection, EntityNotFound, Registry, Runtime, Schema
from entityrt.history.archive import BadExport, StoreArchive, StreamExists, UnreadableText
from entityrt.log.backends import opened
from entityrt.log.commits import Append, Commit
from entityrt.log.events import Record
from entityrt.testing import TestRuntime, assert_replays
from tests.parts import notes

texts = st.text(st.characters(exclude_categories=["Cs"]), max_size=6)
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | texts,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(texts, inner, max_size=3),
    max_leaves=6,
)
writes = st.lists(st.tuples(st.sampled_from("abc") | texts, st.none() | st.tuples(values)), max_size=4)
examples = settings(max_examples=25, deadline=None, derandomize=True, database=None)


class Things(Schema):
    things = Collection()


writers = Registry()


@writers.define("writer", state=Things)
async def writer(ctx):
    for key, value in ctx.wake.payload:
        if value is not None:
            ctx.state.things.upsert({"key": key, "value": value})
        elif key in ctx.state.things:
            ctx.state.things.delete(key)


async def exported(runtime, url):
    await runtime.export(url, file := io.StringIO())
    return file.getvalue().encode()


@examples
@given(st.lists(writes, min_size=1, max_size=5))
async def test_export_then_import_gives_the_same_state_at_every_offset(history):
    async with Runtime(writers, ":memory:") as source, Runtime(writers, ":memory:") as target:
        model = {}
        for wake in history:
            await source.call("/writer/a", wake)
            for key, value in wake:
                model.pop(key, None) if value is None else model.update({key: {"key": key, "value": list(value)}})
        copied = await target.import_(io.BytesIO(await exported(source, "/writer/a")))

        assert (await target.read("/writer/a")).things.to_list() == list(model.values())
        assert [e async for e in target.events("/writer/a")] == [e async for e in source.events("/writer/a")]
        for at in range(copied.streams["/writer/a"]):
            assert await target.history.state("/writer/a", at) == await source.history.state("/writer/a", at)
        assert (await target.replay("/writer/a")).matches


@pytest.fixture(scope="module")
async def sound_export():
    async with TestRuntime(writers, seed=1) as runtime:
        await runtime.call("/writer/a", [("a", [1])])
        return await exported(runtime, "/writer/a")


@settings(examples, max_examples=100)
@given(at=st.integers(0, 1500), cut=st.integers(0, 3) | st.integers(0, 400), junk=st.binary(max_size=3))
async def test_an_export_with_any_damage_is_read_whole_or_refused_whole(sound_export, at, cut, junk):
    async with opened(":memory:") as store:
        try:
            await StoreArchive(store).import_(io.BytesIO(sound_export[:at] + junk + sound_export[at + cut :]))
        except (BadExport, UnreadableText):
            assert await store.streams() == []
        else:
            assert (await StoreArchive(store).check()).ok


async def test_an_imported_tree_replays_and_its_unfinished_work_goes_on(start, registry, tmp_path):
    async with Runtime(registry, ":memory:") as source:
        await source.call("/lead/other", "w")
        run = await source.send("/lead/a", "x ask", idempotency_key="k")
        await source.idle()
        await source.answer("/lead/a/helper/ask", "word", "y")
        await source.export("/lead/a", tmp_path / "bug.jsonl")
    async with start() as runtime:
        await runtime.import_(tmp_path / "bug.jsonl")
        assert await runtime.response("/lead/a", run) == ["W", "X", "Y"]
        assert await runtime.send("/lead/a", "x ask", idempotency_key="k") == run
        report = await runtime.replay("/lead/a", tree=True)
        assert (report.matches, report.not_replayable) == (True, 0)


async def test_an_import_that_meets_one_of_its_streams_writes_none(start, registry):
    async with Runtime(registry, ":memory:") as source, start() as runtime:
        await source.call("/lead/a", "x")
        await runtime.call("/lead/b", "y")
        with pytest.raises(StreamExists, match="db:shared"):
            await runtime.import_(io.BytesIO(await exported(source, "/lead/a")))
        with pytest.raises(EntityNotFound):
            await runtime.read("/lead/a")


async def test_a_pruned_or_once_deleted_entity_travels_too(start, registry):
    async with Runtime(registry, ":memory:") as source, start() as runtime:
        await source.call("/diary/pruned", "old")
        await source.call("/diary/pruned", "older")
        await source.prune(0)
        await source.call("/diary/anew", "first life")
        await source.delete("/diary/anew")
        await source.call("/diary/anew", "second life")
        for url in ("/diary/pruned", "/diary/anew"):
            await runtime.import_(io.BytesIO(await exported(source, url)))
            await runtime.call(url, "new")
            assert await notes(runtime, url) == [*await notes(source, url), "new"]
        assert (await runtime.check()).ok


async def test_export_needs_no_more_memory_for_a_longer_history():
    async def peak(commits):
        async with opened(":memory:") as store:
            records = [Record("state:things", "a", "update", '{"key":"a"}')] * 2000
            await store.commit([Commit({"/writer/a": Append(records, kind="writer")}, 0.0)] * commits)
            with open(os.devnull, "w") as nowhere:
                tracemalloc.start()
                await StoreArchive(store).export("/writer/a", nowhere)
                _, most = tracemalloc.get_traced_memory()
                tracemalloc.stop()
        return most

    assert await peak(8) < 1.5 * await peak(2)


@pytest.mark.parametrize("url", ["/courier/a", "/lead/a/helper/x", "/observer/a"])
async def test_an_export_replays_without_the_entities_that_it_only_heard_from_or_sent_to(registry, url, tmp_path):
    @registry.define("courier")
    async def courier(ctx):
        ctx.send("/lead/a", ctx.wake.payload)
        ctx.send("/diary/a", "sent", after=60)

    async with Runtime(registry, ":memory:") as runtime:
        await runtime.call("/lead/a", "w")
        await runtime.call("/observer/a")
        await runtime.call("/courier/a", "x")
        await runtime.idle()
        copied = await runtime.export(url, tmp_path / "bug.jsonl")
    assert "/lead/a" not in copied.streams
    assert assert_replays(tmp_path / "bug.jsonl", registry).replayed

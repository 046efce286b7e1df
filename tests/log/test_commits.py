"""The Store contract: what a commit does, and when it is refused."""

import asyncio

import pytest

from entityrt.errors import StoreError
from entityrt.log.commits import Append, Commit, Committed, Refusal, Unchanged
from entityrt.log.events import ERASURE, Cause, Event, Record, StoredSnapshot
from tests.log.writing import NOW, attempt, commit, everything, keys, row, rows, write


async def test_a_commit_lands_in_all_its_streams_under_one_txid_and_outlives_the_process(store, opener):
    parts = {"a": Append([row("x"), Record("row", "x", "delete")]), "b": Append([row("y", '{"n":2}')])}
    (verdict,) = await store.commit([Commit(parts, NOW, Cause("/e/1", "w"))])
    await store.close()

    txid, again = verdict.events["a"][0].txid, await opener()
    assert verdict.events == {
        "a": [
            Event(1, "row", "x", "insert", "1", txid, NOW, "/e/1", "w"),
            Event(2, "row", "x", "delete", None, txid, NOW, "/e/1", "w"),
        ],
        "b": [Event(1, "row", "y", "insert", '{"n":2}', txid, NOW, "/e/1", "w")],
    }
    assert {stream: await again.read(stream) for stream in parts} == verdict.events


async def test_a_stale_commit_leaves_nothing_in_any_stream(store):
    await write(store, "a")
    parts = {"new": Append([row()], expected=0), "a": Append([row()], expected=0)}
    assert await store.commit([Commit(parts, NOW)]) == [Refusal("stale", "a")]
    assert await store.heads(["a", "new"]) == {"a": 1, "new": 0}
    assert await store.archive.names() == ["a"]


async def test_a_stream_can_guard_a_commit_without_being_written(store):
    def guarded():
        return Commit({"guard": Append(expected=0), "a": Append([row()])}, NOW)

    assert isinstance((await store.commit([guarded()]))[0], Committed)
    assert await store.archive.names() == ["a"]
    await write(store, "guard")
    assert await store.commit([guarded()]) == [Refusal("stale", "guard")]


async def test_a_refusal_spares_its_batch_mates_but_nothing_overtakes_it(store):
    batch = [commit("a", expected=0), commit("b", expected=7), commit("a", expected=1), commit("b"), commit("c")]
    verdicts = await store.commit(batch)
    assert [isinstance(verdict, Committed) for verdict in verdicts] == [True, False, True, False, True]
    assert await store.heads("abc") == {"a": 2, "b": 0, "c": 1}


async def test_an_empty_commit_is_accepted_and_writes_nothing(store):
    assert await store.commit([Commit({}, NOW)]) == [Committed({}, [])]
    assert await store.streams() == []


async def test_a_mark_is_taken_once_in_each_stream(store):
    batch = [commit("a", row("1", mark="m")), commit("b", row("2", mark="m")), commit("a", row("3", mark="m"))]
    assert (await store.commit(batch))[2] == Refusal("duplicate", "a")
    assert await attempt(store, "b", row(mark="m")) == Refusal("duplicate", "b")
    await write(store, "a", row("4", mark="n"), row("5"))
    assert [event.key for event in await store.find("a", ["n", "absent", "m"])] == ["1", "4"]


async def test_a_commit_can_require_a_stream_or_be_barred_by_a_mark(store):
    assert await attempt(store, "a", must_exist=True) == Refusal("missing", "a")
    await write(store, "a", barred_by="killed")
    await write(store, "a", row(mark="killed"), must_exist=True)
    assert await attempt(store, "a", barred_by="killed") == Refusal("barred", "a")


async def test_of_writers_who_expect_one_head_one_wins(opener):
    stores = [await opener() for _ in range(3)]
    verdicts = await asyncio.gather(*(attempt(each, "a", expected=0) for each in stores * 2))
    assert sum(isinstance(verdict, Committed) for verdict in verdicts) == 1


async def test_concurrent_writers_leave_no_gap_and_txids_rise_with_offsets(opener):
    async def writer(store, order):
        for _ in range(10):
            await store.commit([Commit({name: Append([row(order)]) for name in order}, NOW)])

    stores = [await opener() for _ in range(3)]
    await asyncio.gather(*map(writer, stores, ["abc", "cba", "bac"]))
    a, b, c = [[(event.offset, event.txid) for event in await everything(stores[0], name)] for name in "abc"]
    assert a == b == c
    assert [offset for offset, _ in a] == list(range(1, 31))
    assert [txid for _, txid in a] == sorted({txid for _, txid in a})


async def test_an_erase_drops_all_before_it_and_offsets_go_on(store):
    await write(store, "a", row(mark="m"), row(), kind="k", due=5.0, watch={"source": True})
    await store.save_snapshot("a", StoredSnapshot(2, b"view"))
    await write(store, "a", ERASURE)

    snapshot, events, head = await store.load("a")
    assert (snapshot, [(event.offset, event.op) for event in events], head) == (None, [(3, "erase")], 3)
    assert await store.streams() == []
    assert await store.next_due(["k"]) is None
    assert await attempt(store, "a", must_exist=True) == Refusal("missing", "a")
    assert not (await write(store, "source")).woke_watchers

    await write(store, "a", row(mark="m"))
    (info,) = await store.streams("a")
    assert (info.head, info.base, info.origin) == (4, 2, 3)


async def test_an_erase_takes_earlier_commits_of_its_own_batch_with_it(store):
    first = commit("a", row("old", mark="m"), watch={"source": True})
    await store.commit([first, commit("a", ERASURE), commit("a", row("new", mark="m"))])
    assert await keys(store, "a") == ["self", "new"]
    assert (await store.archive.header("a")).watches == ()


async def test_a_batch_has_no_limit_of_variables(store):
    names = [f"s{number}" for number in range(1100)]
    await store.commit([*(commit(name, row(mark=name)) for name in names), commit("long", *rows(7000))])
    assert await store.heads([*names, "long"]) == {**dict.fromkeys(names, 1), "long": 7000}


async def test_a_reader_creates_nothing_and_writes_nothing(opener):
    with pytest.raises(StoreError, match="no store"):
        await opener(read_only=True)
    await write(await opener(), "a")
    reader = await opener(read_only=True)
    with pytest.raises(StoreError, match=r"read-?only"):
        await write(reader, "a")
    assert await reader.heads(["a"]) == {"a": 1}


async def test_a_closed_store_says_so(store):
    await store.close()
    with pytest.raises(StoreError, match="is closed"):
        await store.read("a")
    with pytest.raises(StoreError, match="is closed"):
        await write(store, "a")


async def test_a_cancelled_commit_lands_whole_or_not_at_all_and_leaves_no_lock(store):
    for patience in range(12):
        both = Commit({"a": Append([row()]), "b": Append([row()])}, NOW)
        task = asyncio.ensure_future(store.commit([both]))
        await asyncio.wait([task], timeout=patience / 2000)
        task.cancel()
        await asyncio.wait([task])
    (verdict,) = await store.commit([both])
    assert verdict.events["a"][0].offset == verdict.events["b"][0].offset


@pytest.mark.parametrize(("theirs", "is_accepted"), [(row("other"), True), (row("mine"), False), (ERASURE, False)])
async def test_a_commit_that_names_its_rows_is_stale_only_if_one_of_them_has_changed(store, theirs, is_accepted):
    await write(store, "a", row("mine"))
    await write(store, "a", theirs)
    unchanged = Unchanged(1, [(row("mine").type, "mine")])
    verdicts = await store.commit([commit("a", row("mine"), expected=head, unchanged=unchanged) for head in (1, 2)])
    assert [verdict != Refusal("stale", "a") for verdict in verdicts] == [is_accepted] * 2

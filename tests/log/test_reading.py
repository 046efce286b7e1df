"""The Store contract: reading, listing, snapshots and pruning."""

import json
from random import Random

from entityrt.limits import MAX_EVENT_BYTES
from entityrt.log.commits import Append, Commit
from entityrt.log.events import Cause, Record, StoredSnapshot
from entityrt.log.store import StreamInfo, all_streams
from tests.log.writing import NOW, commit, everything, keys, row, rows, write

AWKWARD = ["\0", "\x01", "\x01\x01", "\x01\x02\0", "\x02", "%", "_", "'\"\\", "$1", "entityrt.", "A", "a", "é", "😀"]


def offsets(events):
    return [event.offset for event in events]


async def test_a_read_takes_a_range_a_limit_and_types(store):
    await write(store, "a", *(row(type="even" if number % 2 == 0 else "odd") for number in range(1, 9)))
    assert offsets(await store.read("a", 2, until=5)) == [3, 4, 5]
    assert offsets(await store.read("a", 1, limit=2)) == [2, 3]
    assert offsets(await store.read("a", 2, types=["even"], limit=2)) == [4, 6]
    assert offsets(await store.read("a", 7, until=10**30)) == [8]
    assert await store.read("a", 8) == await store.read("a", 10**30) == await store.read("a", types=[]) == []
    assert await store.read("missing") == []


async def test_the_values_of_one_type_can_be_read_alone(store):
    await write(store, "a", *(row(data=str(10 * n), type="odd" if n % 2 else "even") for n in range(1, 9)))
    assert await store.values("a", "even", 2, 7, 9) == [(4, "40"), (6, "60")]
    assert await store.values("a", "odd", 0, 8, 1) == [(1, "10")]


async def test_the_largest_events_come_back_a_few_to_a_page(store):
    data = json.dumps("x" * (MAX_EVENT_BYTES - 2))
    await write(store, "a", row(data=data), row(data=data), row(data=data))
    first = await store.read("a")
    assert [event.data for event in first] == [data, data]
    assert offsets(await store.read("a", 2)) == [3]
    assert len(await store.values("a", "row", 0, 3, 9)) == 2


async def test_any_text_comes_back_as_it_was_written(store):
    for text in AWKWARD:
        part = Append([Record(text, text, "insert", json.dumps(text, ensure_ascii=False), text)], kind=text)
        (verdict,) = await store.commit([Commit({text: part}, NOW, Cause(text, text))])
        assert await store.read(text, types=[text]) == await store.find(text, [text]) == verdict.events[text]
        assert (await store.load(text))[1] == verdict.events[text]
        assert [info.name for info in await store.streams(kind=text)] == [text]
    assert [info.name async for info in all_streams(store)] == sorted(AWKWARD)
    assert [info.name for info in await store.streams("\x01")] == ["\x01", "\x01\x01", "\x01\x02\0"]
    assert [info.name for info in await store.streams("%")] == ["%"]


async def test_names_and_marks_that_differ_only_after_many_kilobytes_stay_apart(store):
    # Random, so that no index can make it fit by compressing it.
    stem = "".join(map(chr, Random(0).choices(range(0x10000, 0x20000), k=8000)))
    names = [stem + end for end in "abc"]
    await store.commit([commit(name, row("1", mark=f"{stem}1"), row("2", mark=f"{stem}2")) for name in names[::-1]])
    assert [info.name for info in await store.streams(stem, after=names[0])] == names[1:]
    assert await store.archive.names(names[0]) == names[1:]
    assert [event.key for event in await store.find(names[1], [f"{stem}2", f"{stem}3"])] == ["2"]
    assert [found.stream for found in await store.archive.marked(f"{stem}2")] == names


async def test_streams_are_listed_by_prefix_and_kind_a_page_at_a_time(store):
    await store.commit([commit(name, kind=name[1]) for name in ["/b/1", "/a/2", "/a/1/c/1", "/ab/1"]])
    await write(store, "/a/1", row(), row(), kind="a", due=7.0)

    assert await store.streams(limit=1) == [StreamInfo("/a/1", 2, 0, 0, "a", 7.0, False, NOW)]
    assert [info.name for info in await store.streams("/a/")] == ["/a/1", "/a/1/c/1", "/a/2"]
    assert [info.name for info in await store.streams("/a/", after="/a/1", limit=1)] == ["/a/1/c/1"]
    assert [info.name for info in await store.streams(kind="b")] == ["/b/1"]


async def test_a_txid_finds_the_offset_that_a_stream_had_reached(store):
    txids = []
    for name in "babab":
        txids.append((await write(store, name, row(), row())).events[name][0].txid)
    assert [await store.offset_at("a", txid) for txid in txids] == [0, 2, 2, 4, 4]
    assert await store.offset_at("missing", txids[-1]) == 0


async def test_a_load_starts_from_the_last_snapshot_that_is_early_enough(store):
    await write(store, "a", *rows(6))
    for snapshot in (StoredSnapshot(2, b"old"), StoredSnapshot(4, b"first"), StoredSnapshot(4, b"\0\xffsecond")):
        await store.save_snapshot("a", snapshot)

    async def load(until):
        snapshot, events, head = await store.load("a", until)
        return snapshot, offsets(events), head

    assert await load(None) == (StoredSnapshot(4, b"\0\xffsecond"), [5, 6], 6)
    assert await load(3) == (StoredSnapshot(2, b"old"), [3], 6)
    assert await load(1) == (None, [1], 6)
    assert await store.load("missing") == (None, [], 0)


async def test_pruning_leaves_a_base_that_nothing_can_replace_or_drop(store):
    await write(store, "a", *rows(5))
    await store.save_snapshot("a", StoredSnapshot(1, b"early"))
    await store.save_snapshot("a", StoredSnapshot(4, b"late"))
    await store.prune("a", StoredSnapshot(3, b"base"))
    await store.save_snapshot("a", StoredSnapshot(3, b"another"))
    await store.save_snapshot("a", StoredSnapshot(2, b"too early"))
    assert await store.archive.snapshots("a") == [3, 4]
    await store.archive.drop_snapshots("a", [3, 4])

    assert await store.load("a") == (StoredSnapshot(3, b"base"), await everything(store, "a"), 5)
    assert await keys(store, "a") == ["4", "5"]
    assert (await store.streams())[0].base == await store.offset_at("a", 0) == 3


async def test_a_checkpoint_outside_the_history_prunes_nothing(store):
    await write(store, "a", *rows(4))
    await store.prune("a", StoredSnapshot(2, b"base"))
    for offset in (1, 2, 4, 5):
        await store.prune("a", StoredSnapshot(offset, b"wrong"))
    await store.prune("missing", StoredSnapshot(1, b"wrong"))
    assert (await store.load("a"))[0] == StoredSnapshot(2, b"base")
    assert await keys(store, "a") == ["3", "4"]


async def test_a_follower_hears_the_heads_of_all_that_others_write(store, opener):
    other, changes, heard = await opener(), store.changes(), {}
    assert await anext(changes) is None
    await write(store, "own")
    await other.commit([commit(f"s{number}" * 50) for number in range(200)])  # Far more than a NOTIFY could carry.
    await write(other, "a\0", row(), row())
    while "a\0" not in heard:
        heard |= await anext(changes)
    await changes.aclose()
    heard.pop("own", None)
    assert heard == {"a\0": 2} | {f"s{number}" * 50: 1 for number in range(200)}

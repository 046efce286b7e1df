"""The Archive contract: marks, headers, restores and backups."""

import pytest

from entityrt.log.archive import Header, StreamExists, StreamPage, all_marked
from entityrt.log.events import ERASURE, Event, StoredSnapshot
from entityrt.log.store import dump
from tests.log.writing import NOW, commit, row, rows, write


async def fill(store):
    """A stream of each sort: scheduled, pruned, deleted, and made again."""
    await write(store, "pruned", *rows(4))
    await store.prune("pruned", StoredSnapshot(2, b"base"))
    await store.commit([commit(name, record) for name in ("deleted", "reborn") for record in (row(), ERASURE)])
    await write(store, "reborn")
    await write(store, "due", row(mark="m"), row(), kind="k", due=5.0, watch={"pruned": True, "unborn": True})


async def parts_of(store):
    for stream in await store.archive.names():
        async for part in dump(store, stream):
            yield part


async def contents(store):
    return [part async for part in parts_of(store)], await store.streams()


async def given(*parts):
    for part in parts:
        if isinstance(part, Exception):
            raise part
        yield part


def stream(name, txid=1):
    return Header(name), StreamPage(name, [Event(1, "row", "k", "insert", "1", txid, NOW, None, None)], {})


async def test_marked_events_are_found_across_streams_a_page_at_a_time(store):
    marks = [("b", "run:1"), ("a", "run:2"), ("a", "run:1"), ("a", "ruo"), ("a", "ru")]
    await store.commit([commit(name, row(mark=mark)) for name, mark in marks])
    found = [(each.mark, each.stream, each.event.offset) async for each in all_marked(store.archive, "run:")]
    assert found == [("run:1", "a", 2), ("run:1", "b", 1), ("run:2", "a", 1)]
    assert [each.stream for each in await store.archive.marked("run:", ("run:1", "a"), limit=1)] == ["b"]
    assert await store.archive.marks("a", 1, 3) == {2: "run:1", 3: "ruo"}


async def test_the_last_txid_parts_the_commits_so_far_from_all_later_ones(store):
    for _ in range(3):
        cut = await store.archive.last_txid()
        txid = (await write(store, "a", row(), row())).events["a"][0].txid
        assert cut < txid <= await store.archive.last_txid()


async def test_a_restore_makes_every_sort_of_stream_as_it_was(store, opener, tmp_path):
    await fill(original := await opener(tmp_path / "original.db"))
    await store.archive.restore(parts_of(original))
    assert await contents(store) == await contents(original)
    assert await store.archive.header("due") == Header("due", "k", 5.0, ("pruned", "unborn"))
    assert (await write(store, "unborn")).woke_watchers
    assert (await write(store, "deleted")).events["deleted"][0].offset == 3


async def test_commits_after_a_restore_get_greater_txids(store):
    await store.archive.restore(given(*stream("a", txid=10**6)))
    await store.archive.restore(given(*stream("b", txid=5)))
    assert (await write(store, "c")).events["c"][0].txid > 10**6


async def test_a_restore_that_fails_writes_nothing(store):
    await write(store, "taken")
    with pytest.raises(StreamExists, match="already has taken"):
        await store.archive.restore(given(*stream("a"), *stream("taken")))
    for error in (ValueError("a bad line"), FileNotFoundError("a lost file")):
        with pytest.raises(type(error)):
            await store.archive.restore(given(*stream("a"), error))
    assert await store.archive.names() == ["taken"]


async def test_a_deleted_stream_is_restored_only_while_no_application_could_remember_it(store):
    await write(store, "a", row(), ERASURE)
    node = await store.join("p", [], 600.0)
    assert await store.archive.in_use_until() is not None
    with pytest.raises(StreamExists, match="Stop the application"):
        await store.archive.restore(given(*stream("a")))

    await store.dismiss(node)
    assert await store.archive.in_use_until() is None
    await store.archive.restore(given(*stream("a")))
    assert [part async for part in dump(store, "a")] == list(stream("a"))


async def test_rescheduling_takes_nothing_away(store):
    await write(store, "a", due=5.0, watch={"x": True})
    await store.archive.reschedule(Header("a", "k", 9.0, ("y",)))
    await store.archive.reschedule(Header("a", "k", None))
    await store.archive.reschedule(Header("missing", "k", 1.0, ("y",)))
    assert await store.archive.header("a") == Header("a", "k", 5.0, ("x", "y"))
    assert await store.archive.header("missing") == Header("missing")


async def test_a_backup_is_a_sqlite_store_with_the_same_streams_and_no_nodes(store, opener, tmp_path):
    await fill(store)
    expected = await contents(store)
    await store.claim(await store.join("p", ["k"], 600.0), {"k": 1}, NOW)
    await store.archive.backup(str(tmp_path / "backup.db"))
    backup = await opener(tmp_path / "backup.db")
    assert await contents(backup) == expected
    assert await backup.archive.in_use_until() is None


async def test_rebuilding_the_indexes_changes_nothing(store):
    await fill(store)
    before = await contents(store)
    await store.archive.reindex()
    assert await store.archive.verify() == []
    assert await contents(store) == before

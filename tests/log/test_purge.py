"""Deleted text leaves a SQLite store's files."""

import asyncio
import shutil
import sqlite3
from contextlib import closing, contextmanager
from random import Random

import pytest

from entityrt import StoreError
from entityrt.log.events import ERASURE, StoredSnapshot
from entityrt.log.sqlite import store as sqlite_store
from tests.log.writing import commit, everything, files_holding, row, write


@pytest.fixture
def location(tmp_path):
    return tmp_path / "store.db"


@contextmanager
def reading(location):
    with closing(sqlite3.connect(location, isolation_level=None)) as db:
        db.execute("BEGIN")
        db.execute("SELECT count(*) FROM events").fetchall()
        yield


@pytest.mark.parametrize(
    ("seed", "longest"), [(1, 12), (2, 40), (3, 150), pytest.param(4, 900, marks=pytest.mark.slow)]
)
async def test_no_copy_of_a_row_survives_the_merging_of_pages(store, tmp_path, seed, longest):
    random, names = Random(seed), [f"s{number}" for number in range(16)]

    def text(name):
        return f"<of {name}>" * random.randrange(1, longest)

    await store.commit([commit(name, row(data=text(name))) for name in random.choices(names, k=1500)])
    for offset in range(1, 9):
        for name in names:
            await store.save_snapshot(name, StoredSnapshot(offset, text(name).encode()))
    last = await everything(store, names[-1])
    for name in names[:-1]:
        assert files_holding(tmp_path, f"<of {name}>")
        await write(store, name, ERASURE)
        assert files_holding(tmp_path, f"<of {name}>") == []
    assert await everything(store, names[-1]) == last
    assert (await store.load(names[-1]))[0].data
    assert await store.archive.verify() == []


async def test_pruned_text_goes_too(store, tmp_path):
    await write(store, "a", row(data="secret"), row())
    await store.prune("a", StoredSnapshot(1, b"base"))
    assert files_holding(tmp_path, "secret") == []


async def test_a_purge_waits_for_a_reader_and_holds_up_no_commit(store, location, tmp_path):
    await write(store, "a", row(data="secret"))
    with reading(location):
        await write(store, "a", ERASURE)
        purge = asyncio.ensure_future(store.purge())
        await write(store, "b")
        assert not purge.done()
    await purge
    assert files_holding(tmp_path, "secret") == []


async def test_a_reader_that_stays_is_named_and_a_heartbeat_finishes_the_purge(store, location, tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite_store, "PURGE_TIMEOUT", 0)
    node = await store.join("p", [], 60)
    await write(store, "a", row(data="secret"))
    with reading(location):
        await write(store, "a", ERASURE)
        with pytest.raises(StoreError, match="is deleted, but its text is still in the files"):
            await store.purge()
    await store.heartbeat(node, 60)
    assert files_holding(tmp_path, "secret") == []


async def test_opening_finishes_the_purge_of_a_process_that_died(store, opener, location, tmp_path):
    await write(store, "a", row(data="secret"))
    (crashed := tmp_path / "crashed").mkdir()
    with reading(location):
        await write(store, "a", ERASURE)
        for name in ("store.db", "store.db-wal"):
            shutil.copy(tmp_path / name, crashed)
    assert files_holding(crashed, "secret")
    await opener(crashed / "store.db")
    assert files_holding(crashed, "secret") == []

"""What only SQLite must get right: its file, and how it is written."""

import asyncio
import shutil
import sqlite3
from contextlib import closing

import pytest

from entityrt.errors import StoreError, UnsupportedFormat
from entityrt.log.sqlite import migrations
from tests.log.writing import keys, write


@pytest.fixture
def location(tmp_path):
    return tmp_path / "store.db"


def sql(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        return db.execute(statement).fetchall()


def files(folder):
    """The shared-memory file is only an index of the WAL, which any reader may rebuild."""
    return {path.name: path.read_bytes() for path in folder.iterdir() if not path.name.endswith("-shm")}


async def test_commits_go_through_the_wal_with_a_full_sync(store, location):
    assert sql(location, "PRAGMA journal_mode") == [("wal",)]
    # This setting belongs to the connection, so only the writer's own can show it. FULL is 2.
    assert await store._writer.run(lambda db: db.execute("PRAGMA synchronous").fetchall()) == [(2,)]


@pytest.mark.parametrize("read_only", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        lambda path: path.write_text("Not a database, though long enough to be taken for one.\n" * 100),
        lambda path: sql(path, "CREATE TABLE streams (name)"),
        lambda path: sql(path, "PRAGMA application_id = 7"),
    ],
    ids=["text", "tables", "application"],
)
async def test_a_file_that_is_not_ours_is_refused_untouched(opener, location, make, read_only):
    make(location)
    before = files(location.parent)
    with pytest.raises(UnsupportedFormat, match="is not an entityrt store"):
        await opener(read_only=read_only)
    assert files(location.parent) == before


async def test_a_newer_format_is_refused_untouched(store, opener, location):
    await store.close()
    sql(location, "PRAGMA user_version = 99")
    before = files(location.parent)
    with pytest.raises(UnsupportedFormat, match=r"format version 99.*Upgrade entityrt"):
        await opener()
    assert files(location.parent) == before


async def test_a_newer_format_that_a_crash_left_in_the_wal_is_refused_untouched(store, opener, location):
    sql(location, "PRAGMA user_version = 99")
    crashed = location.parent / "crashed"
    crashed.mkdir()
    for name in ("store.db", "store.db-wal"):
        shutil.copy(location.with_name(name), crashed)
    before = files(crashed)
    with pytest.raises(UnsupportedFormat, match="format version 99"):
        await opener(crashed / "store.db")
    assert files(crashed) == before


async def test_an_older_format_is_migrated_once_by_a_writer_and_keeps_its_events(store, opener, location, monkeypatch):
    await write(store, "a")
    await store.close()
    later = (*migrations.MIGRATIONS, ("CREATE TABLE later (n)", "INSERT INTO later VALUES (1)"))
    monkeypatch.setattr(migrations, "MIGRATIONS", later)

    stores = await asyncio.gather(opener(), opener(), opener())
    assert await keys(stores[0], "a") == ["k"]
    assert sql(location, "SELECT n, user_version FROM later, pragma_user_version") == [(1, len(later))]


async def test_a_migration_that_fails_leaves_the_older_format_whole(store, opener, location, monkeypatch):
    await store.close()
    with monkeypatch.context() as newer:
        newer.setattr(migrations, "MIGRATIONS", (*migrations.MIGRATIONS, ("DROP TABLE events", "NONSENSE")))
        with pytest.raises(StoreError):
            await opener()
    await write(await opener(), "a")


async def test_processes_that_start_together_share_one_new_file(opener):
    stores = await asyncio.gather(*(opener() for _ in range(6)))
    await asyncio.gather(*(write(store, "a") for store in stores))
    assert await stores[0].heads(["a"]) == {"a": 6}


async def test_a_path_in_a_missing_folder_says_what_to_check(opener, tmp_path):
    with pytest.raises(StoreError, match="its folder exists"):
        await opener(tmp_path / "missing" / "store.db")

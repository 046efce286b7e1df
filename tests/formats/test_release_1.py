"""Stores and exports that the release of format 1 left with unfinished work. `unfinished.py` made them."""

import asyncio
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from entityrt import DamagedStore, Runtime, open_history
from entityrt.history.archive import BadExport, open_archive
from entityrt.log.backends import opened
from entityrt.testing import VirtualClock
from tests.formats import unfinished
from tests.log.writing import everything, files_holding, run_sql

RELEASED = Path(__file__).with_name("release-1")


def load_postgres(postgres, url):
    """Restore the release's tables into the schema that the URL names."""
    database, _, schema = url.partition("&schema=")
    postgres.sql((RELEASED / "postgres.sql").read_text().replace("release_1", schema), database)
    return url


@pytest.fixture(params=["sqlite", "postgres"])
def kind(request):
    return request.param


@pytest.fixture
def location(kind, request, tmp_path):
    if kind == "sqlite":
        return str(shutil.copy(RELEASED / "sqlite.db", tmp_path))
    return load_postgres(request.getfixturevalue("postgres"), request.getfixturevalue("postgres_url"))


def contents(location, postgres):
    if "://" not in location:
        return {file.name: file.read_bytes() for file in Path(location).parent.iterdir()}
    dump = postgres.run("pg_dump", postgres.url, f"--schema={location.rpartition('=')[2]}")
    return [line for line in dump.splitlines() if "restrict" not in line]  # Those lines hold a random key.


async def all_events(store):
    return {name: await everything(store, name) for name in await store.archive.names()}


async def test_its_work_finishes_with_the_ids_and_keys_that_the_release_gave(kind, location):
    expected = json.loads((RELEASED / f"{kind}.json").read_text())
    finished = await unfinished.finish(location)
    assert finished["responses"] == expected["responses"]
    assert finished["calls"] == expected["calls"]
    # Only the steps that had not finished called out a second time, and each as it did the first time.
    repeated = [call[0] for call in finished["calls"] if call in expected["calls_before"]]
    assert repeated == ["flow charge", "retrier", "stepper"]

    async with unfinished.start(location, "finish", VirtualClock(), []) as runtime:
        report = await runtime.history.replay_all()
        assert report.matches, str(report)
        assert (await runtime.check()).problems == []


async def test_it_can_be_read_checked_and_backed_up_without_a_change(location, postgres, tmp_path_factory):
    before, backup = contents(location, postgres), tmp_path_factory.mktemp("backup") / "backup.db"
    async with open_history(location) as history:
        assert [wake async for wake in history.wakes("/waiter/w")]
    async with open_archive(location) as archive:
        assert (await archive.check()).problems == []
        await archive.backup(backup)
    async with opened(location, read_only=True) as store, opened(backup) as copy:
        assert await store.questions() == []
        assert await all_events(store) == await all_events(copy)
    assert contents(location, postgres) == before


async def test_a_migration_keeps_every_event_and_gives_each_a_checksum(location, postgres):
    async def read():
        async with opened(location) as store:
            return await all_events(store)

    async with opened(location, read_only=True) as reader:
        before = await all_events(reader)
        assert await asyncio.gather(read(), read()) == [before, before]
        assert await all_events(reader) == before
    run_sql(location, postgres, "UPDATE events SET data = replace(data, 'cold', 'bold')")
    with pytest.raises(DamagedStore, match=r"offset \d+ of /worker/till"):
        await read()


@pytest.mark.parametrize("kind", ["sqlite"])
async def test_an_event_that_was_damaged_before_does_not_stop_the_migration(location):
    with closing(sqlite3.connect(location)) as db, db:
        db.execute("UPDATE events SET data = CAST(x'7bff7d' AS TEXT) WHERE type = 'agent:question'")
    async with open_archive(location, read_only=False) as archive:
        assert [problem.stream for problem in (await archive.check()).problems] == ["/worker/till"]


@pytest.mark.parametrize("kind", ["sqlite"])
async def test_text_that_the_release_wrote_can_be_deleted(location, tmp_path):
    assert files_holding(tmp_path, "The tea was cold")
    async with Runtime(unfinished.registry, location, work=False) as runtime:
        await runtime.delete("/worker/till")
        assert files_holding(tmp_path, "The tea was cold") == []


@pytest.mark.parametrize("is_new", [True, False], ids=["new", "released"])
async def test_a_publication_of_all_tables_stops_neither_opening_nor_takeover(postgres, is_new):
    database = postgres.new_database()
    url = f"{database}&schema=app" if is_new else load_postgres(postgres, f"{database}&schema=app")
    postgres.sql("CREATE PUBLICATION everything FOR ALL TABLES", database)
    async with opened(url) as store:
        await store.join("dead", [], 0)
        node = await store.join("alive", [], 60)
        assert [member.process for member in await store.heartbeat(node, 0.001)] == ["alive"]


async def test_a_version_1_export_imports_and_is_exported_again_as_version_2(tmp_path):
    again = tmp_path / "again.jsonl"
    async with open_archive(tmp_path / "a.db", read_only=False) as archive:
        copied = await archive.import_(RELEASED / "export.jsonl")
        exported = await archive.export("/gatherer/g", again)
    # The import gives the one parked wake its question's row, and puts the question's id in the wake's row.
    parked = "/gatherer/g/waiter/y"
    assert exported.streams == {**copied.streams, parked: copied.streams[parked] + 2}
    assert exported.events == copied.events + 2
    text = again.read_text()
    assert json.loads(text.partition("\n")[0])["version"] == 2

    for damaged in (text.replace("early", "earlx"), text.replace('"checksum":"', '"checksum":"0')):
        again.write_text(damaged)
        with pytest.raises(DamagedStore, match=r"line \d+: the event at offset \d+ of /gatherer/g") as caught:
            async with open_archive(tmp_path / "b.db", read_only=False) as archive:
                await archive.import_(again)
        assert isinstance(caught.value, BadExport)

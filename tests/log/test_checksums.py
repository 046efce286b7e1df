"""Whatever changes in a stored event or snapshot, a read notices."""

import pytest

from entityrt import DamagedStore
from entityrt.log.checksums import event_checksum, snapshot_checksum
from entityrt.log.events import Event, StoredSnapshot
from tests.log.writing import keys, row, rows, run_sql, write

on_both = pytest.mark.parametrize("location", ["sqlite", "postgres"], indirect=True)


@on_both
async def test_a_change_to_any_column_is_named(store, location, postgres):
    changes = ["type = 'rov'", "key = 'j'", "op = 'update'", "data = '9'", "data = NULL", "txid = 77", "time = 1"]
    changes += ["entity = '/e/e'", "wake = 'w'", "mark = 'other'", "checksum = checksum + 1"]
    for number in range(len(changes)):
        await write(store, f"s{number}", row(), row(mark=f"m{number}"), row())
    run_sql(
        location, postgres, *(f"UPDATE events SET {change} WHERE mark = 'm{n}'" for n, change in enumerate(changes))
    )
    for number in range(len(changes)):
        with pytest.raises(DamagedStore, match=f"offset 2 of s{number} "):
            await store.read(f"s{number}")
        assert len(await store.read(f"s{number}", 2)) == 1


@on_both
async def test_every_way_to_read_verifies(store, location, postgres):
    await write(store, "a", row(data="1234567", mark="m"))
    run_sql(location, postgres, "UPDATE events SET data = '9234567'")
    for read in (store.load("a"), store.find("a", ["m"]), store.values("a", "row", 0, 1, 9), store.archive.marked("m")):
        with pytest.raises(DamagedStore, match="offset 1 of a "):
            await read


@on_both
async def test_a_damaged_snapshot_is_passed_over_unless_its_events_are_gone(store, location, postgres):
    await write(store, "a", *rows(5))
    await store.prune("a", StoredSnapshot(2, b"base"))
    await store.save_snapshot("a", StoredSnapshot(4, b"cache"))
    run_sql(location, postgres, "UPDATE snapshots SET data = substr(data, 2)")
    assert (await store.load("a"))[0] == StoredSnapshot(4, b"")
    for read in (store.load("a", 3), store.archive.header("a")):
        with pytest.raises(DamagedStore, match="snapshot at offset 2 of a "):
            await read
    assert await keys(store, "a") == ["3", "4", "5"]


def test_checksums_are_those_that_existing_stores_hold():
    event = Event(3, "row", "ké\0", "insert", '{"n":1}', 70_000, 1000, "/t/a", "w")
    assert (event_checksum("/t/a", event, "m"), snapshot_checksum("/t/a", StoredSnapshot(3, b"\0"))) == (
        7143682624964479912,
        4611686022112225224,
    )

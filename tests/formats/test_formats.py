"""A store that any release wrote still opens, reads, replays, and finishes its work."""

import shutil
import sqlite3
from contextlib import closing
from decimal import Decimal
from typing import get_args, get_type_hints

import pytest

from entityrt import EntityKilled, HistoryGone, RunFailed
from entityrt.entities.model.journal import Entry
from entityrt.entities.model.pieces import PIECE
from entityrt.entities.model.records import StoredValue
from entityrt.log.events import Op
from entityrt.log.sqlite.migrations import MIGRATIONS
from entityrt.testing import TestRuntime
from tests.formats.application import SHOP, flow, registry
from tests.formats.generate import answer, client_of, resume_failed, stored

FORMATS = range(1, len(MIGRATIONS) + 1)


@pytest.fixture(params=FORMATS)
async def runtime(request, tmp_path):
    store = shutil.copy(stored(request.param), tmp_path)
    async with TestRuntime(registry, store, settings={"release": "new"}) as runtime:
        await runtime.advance(10)  # To where the old release stopped.
        yield runtime


async def lines(runtime, url):
    return [row["line"] for row in (await runtime.read(url)).lines]


def test_the_newest_store_holds_every_kind_of_event():
    with closing(sqlite3.connect(f"{stored(len(MIGRATIONS)).as_uri()}?immutable=1", uri=True)) as db:
        types, ops = zip(*db.execute("SELECT DISTINCT type, op FROM events"), strict=True)
        entries = [Entry.load(data) for (data,) in db.execute("SELECT data FROM events WHERE type = ?", [Entry.TYPE])]
        assert db.execute("SELECT 1 FROM events WHERE data LIKE '{\"entityrt:version\":2,%'").fetchone()
    assert set(ops) == set(get_args(Op))
    assert {PIECE, *(kind.TYPE for kind in StoredValue.__subclasses__())} <= set(types)
    assert {entry.kind for entry in entries} == set(get_args(get_type_hints(Entry)["kind"]))
    for field in ("seed", "input", "args", "pieces", "patches", "rank", "inherits"):
        assert any(getattr(entry, field) for entry in entries), field


async def test_its_state_and_history_read_as_they_were_written(runtime):
    items = (await runtime.read(SHOP)).items
    assert [(item.key, item.price, item.picture) for item in items] == [
        (key, Decimal("2.20"), b"\x00\xff") for key in ("teapot", "kettle")
    ]
    assert (await lines(runtime, "/diary/pruned"))[0] == "before the base"
    with pytest.raises(HistoryGone):
        await runtime.read("/diary/pruned", at=2)
    assert await runtime.call("/diary/reborn", "another", idempotency_key="key") == "second"
    assert await lines(runtime, "/diary/reborn") == ["second"]
    with pytest.raises(EntityKilled):
        await runtime.send("/diary/killed")
    async with client_of(runtime) as http:
        assert [(await http.get(name)).json() for name in ("plain", "fork")] == [[1, 2], [1, 2]]
        assert (await http.post("plain", json=3)).status_code == 409


async def test_its_unfinished_work_finishes_and_all_of_it_replays(runtime):
    async def response(url):
        return await runtime.call(url, idempotency_key="key")

    await runtime.resume("/diary/paused")
    for parent in ("/parent/a", "/parent/b"):
        await runtime.answer(f"{parent}/asker/c", "word", "yes")
    (failure,) = await runtime.history.failures("/fragile/failed")
    again = await runtime.retry("/fragile/failed", failure.run)
    await runtime.advance(7200)

    assert await response("/stepper/s") == ["old", "old", "old", "new"]
    assert await lines(runtime, "/stepper/s") == ["began", "atomic"]
    assert [await response(url) for url in ("/parent/a", "/parent/b")] == ["heard yes", "asked yes"]
    assert await response("/asker/a") == "early"
    with pytest.raises(RunFailed, match="cancelled"):
        await response("/asker/b")
    assert await response("/fragile/retrying") == await runtime.response("/fragile/failed", again) == "mended"
    assert await lines(runtime, "/diary/queued") == ["queued"]
    assert await lines(runtime, "/diary/paused") == ["first", "queued"]
    assert await lines(runtime, "/diary/later") == ["by a timer"]
    assert await lines(runtime, "/planner/p") == ["once", "cron", "every"]
    assert await lines(runtime, "/watcher/w") == [["kettle"], "silence"]
    assert await response("/worker/w")
    assert len((await runtime.read("/worker/w")).turns) == 2
    data = await flow.session(runtime, "s", user_id="u").client_data()
    assert data["session"] == data["user"] == {"count": 3}

    report = await runtime.history.replay_all()
    assert report.matches, str(report)
    assert not (await runtime.check()).problems


@pytest.mark.parametrize("runtime", FORMATS[1:], indirect=True)
async def test_what_format_2_added_goes_on_and_replays(runtime):
    async def responses(*urls):
        return [await runtime.call(url, idempotency_key="key") for url in urls]

    assert [price.cents for price in (await runtime.read("/pricer/p")).prices] == [110]
    assert (await runtime.history.entity("/holder/held")).status == "held"
    await runtime.resume("/holder/held")
    await resume_failed(runtime, "/payer/failed")
    await answer(runtime, "/clerk/open", 3)
    await answer(runtime, "/clerk/called", 4)
    await runtime.advance(7200)

    assert await responses("/clerk/finished", "/clerk/answered", "/clerk/open", "/caller/c") == [1, 2, 3, 5]
    assert await responses("/listener/l", "/patcher/p") == [["one", "two", "late"], [True, False]]
    notes = [await runtime.call("/listener/l", note, type="note", idempotency_key=note) for note in ("one", "two")]
    assert notes == ["noted", ["one", "two", "late"]]
    assert await responses("/payer/failed", "/payer/resumed", "/holder/held", "/holder/resumed") == [["old", "new"]] * 4

    report = await runtime.history.replay_all()
    assert report.matches, str(report)
    assert not (await runtime.check()).problems

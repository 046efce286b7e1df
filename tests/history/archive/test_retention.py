from datetime import timedelta
from functools import partial

import pytest

from entityrt import DbNotFound, EntityKilled, HistoryGone, RunFailed
from entityrt.history.archive import retention
from tests.parts import SHARED, Gate, keys, notes

DAY = timedelta(days=1)


@pytest.fixture
def start(start, clock):
    return partial(start, clock=clock)


async def urls(runtime):
    return [entity.url for entity in (await runtime.history.entities()).entities]


async def test_with_no_policy_everything_is_kept(start, clock):
    async with start() as runtime:
        await runtime.call("/lead/a", "x")
        clock.advance(1000 * DAY)
        assert (await runtime.prune()).events == 0


async def test_old_history_goes_and_state_and_recent_history_stay(start, clock):
    async with start() as runtime:
        await runtime.call("/diary/a", "old")
        old = (await runtime.history.entity("/diary/a")).head
        clock.advance(10 * DAY)
        await runtime.call("/diary/a", "new")
        assert await runtime.prune(5 * DAY, dry_run=True) == (pruned := await runtime.prune(5 * DAY))
        assert (pruned.events, pruned.trimmed) == (old, {"/diary/a": old + 1})
    async with start() as runtime:
        assert await notes(runtime, "/diary/a") == ["old", "new"]
        report = await runtime.replay("/diary/a")
        assert (report.matches, report.replayed) == (True, 1)
        assert f"begins at offset {old + 1}" in str(report)
        with pytest.raises(HistoryGone):
            await runtime.read("/diary/a", at=1)
        assert (await runtime.check()).ok
        assert (await runtime.prune(5 * DAY)).events == 0


async def test_a_parked_wake_keeps_all_that_it_has_read(start, clock):
    async with start() as runtime:
        await runtime.call("/lead/a", "w x")
        run = await runtime.send("/lead/a", "ask")
        await runtime.idle()
        await runtime.call("/lead/b", "y z")
        clock.advance(DAY)
        assert "db:shared" in (await runtime.prune(0)).trimmed
    async with start() as runtime:
        await runtime.answer("/lead/a/helper/ask", "word", "late")
        assert await runtime.response("/lead/a", run) == ["LATE", "W", "X", "Y", "Z"]
        assert (await runtime.read(SHARED)).notes.get("LATE")["seen"] == 2


async def test_a_running_wake_keeps_what_it_has_yet_to_record(start, registry, clock):
    gate = Gate()

    @registry.define("reader")
    async def reader(ctx):
        seen = keys((await ctx.observe(SHARED)).notes)
        await gate.pass_through()
        return seen

    async with start() as runtime:
        await runtime.call("/lead/a", "x")
        run = await runtime.send("/reader/a")
        await gate.reached()
        await runtime.call("/lead/a", "y z")
        clock.advance(DAY)
        await runtime.prune(0)
        gate.open()
        assert await runtime.response("/reader/a", run) == ["X"]
        assert (await runtime.replay("/reader/a")).replayed == 1


async def test_an_observer_that_is_behind_misses_no_change(start, clock):
    async with start() as runtime:
        await runtime.call("/lead/a", "x")
        await runtime.call("/observer/a")
        await runtime.pause("/observer/a")
        for word in "yz":
            await runtime.call("/lead/a", word)
        clock.advance(DAY)
        await runtime.prune(0)
    async with start() as runtime:
        await runtime.resume("/observer/a")
        await runtime.idle()
        assert await notes(runtime, "/observer/a") == ["Y", "Z"]


async def test_an_open_run_keeps_its_key_and_its_message(start, clock):
    async with start() as runtime:
        await runtime.send("/diary/a", "timer", after=5 * DAY, idempotency_key="k")
        await runtime.call("/diary/a", "now")
        await runtime.send("/lead/a", "ask")
        await runtime.idle()
        await runtime.call("/lead/a", "x")
        clock.advance(DAY)
        await runtime.prune(0)

        again = await runtime.send("/diary/a", "twice", idempotency_key="k")
        clock.advance(5 * DAY)
        await runtime.response("/diary/a", again)
        assert await notes(runtime, "/diary/a") == ["now", "timer"]
        (cancelled,) = await runtime.cancel("/lead/a")
        with pytest.raises(RunFailed):
            await runtime.response("/lead/a", cancelled)
        await runtime.answer("/lead/a/helper/ask", "word", "again")  # The retry starts the cancelled child again.
        await runtime.response("/lead/a", await runtime.retry("/lead/a", cancelled))
        assert await notes(runtime, "/lead/a") == ["ask", "x", "ask"]


async def test_a_killed_entity_stays_dead(start, clock):
    async with start() as runtime:
        await runtime.send("/diary/a", "never", after=5 * DAY)
        await runtime.kill("/diary/a")
        await runtime.idle()
        clock.advance(DAY)
        await runtime.prune(0)
        with pytest.raises(EntityKilled):
            await runtime.send("/diary/a", "again")


async def test_only_trees_with_nothing_left_to_do_are_finished(start, clock):
    async with start() as runtime:
        await runtime.call("/lead/done", "x")
        await runtime.send("/lead/waiting", "y ask")
        await runtime.call("/observer/a")
        await runtime.send("/diary/timer", after=100 * DAY)
        await runtime.call("/diary/paused")
        await runtime.pause("/diary/paused")
        await runtime.idle()
        clock.advance(10 * DAY)
        await runtime.call("/diary/recent")
        before = await urls(runtime)

        assert (await runtime.prune(finished=5 * DAY, dbs=True)).erased == ["/lead/done", "/lead/done/helper/x"]
        assert await urls(runtime) == [url for url in before if not url.startswith("/lead/done")]
        assert await runtime.call("/lead/done", "z") == ["X", "Y", "Z"]
        assert await notes(runtime, "/lead/done") == ["z"]


async def test_finished_children_of_one_type_go_and_their_parent_can_spawn_them_anew(start, clock):
    async with start() as runtime:
        await runtime.call("/lead/a", "fail")
        clock.advance(DAY)
        assert (await runtime.prune(finished=0, type="helper")).erased == ["/lead/a/helper/fail"]
        assert await urls(runtime) == ["/lead/a"]
        await runtime.call("/lead/a", "fail")
        assert await urls(runtime) == ["/lead/a", "/lead/a/helper/fail"]


async def test_the_dbs_of_a_finished_tree_go_on_request(start, clock):
    async with start() as runtime:
        await runtime.call("/lead/a", "x")
        clock.advance(DAY)
        assert "db:shared" in (await runtime.prune(0)).trimmed
        assert "db:shared" not in (await runtime.prune(finished=0, dry_run=True)).erased
        await runtime.prune(finished=0, dbs=True)
        with pytest.raises(DbNotFound):
            await runtime.read(SHARED)


async def test_delete_still_knows_the_maker_of_a_pruned_db(start):
    async with start() as runtime:
        await runtime.call("/lead/a", "x")
        assert "db:shared" in (await runtime.prune(0)).trimmed
        assert "db:shared" in await runtime.delete("/lead/a", dbs=True)


async def test_a_message_that_arrives_during_the_pruning_saves_the_tree(start, clock, monkeypatch):
    erase = retention._erase

    async def erase_after_a_message(*args):
        await runtime.call("/diary/a", "just in time")
        return await erase(*args)

    monkeypatch.setattr(retention, "_erase", erase_after_a_message)
    async with start() as runtime:
        await runtime.call("/diary/a", "old")
        clock.advance(DAY)
        assert (await runtime.prune(finished=0)).erased == []
        assert await notes(runtime, "/diary/a") == ["old", "just in time"]

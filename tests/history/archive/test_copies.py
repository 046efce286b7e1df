import pytest

from entityrt import EntityNotFound, Runtime
from entityrt.history.archive import FileInTheWay
from tests.parts import SHARED, keys, notes


async def test_a_fork_at_any_offset_finishes_the_work_exactly_once(start, registry, tmp_path):
    async with start() as runtime:
        await runtime.call("/lead/a", "x y")
        events = [event async for event in runtime.events("/lead/a")]
        for at in {event.txid: event.offset for event in reversed(events)}.values():
            await runtime.fork("/lead/a", at=at, into=tmp_path / f"{at}.db")
            async with Runtime(registry, tmp_path / f"{at}.db") as fork:
                await fork.idle()
                assert sorted(keys((await fork.read(SHARED)).notes)) == ["X", "Y"]
                assert await notes(fork, "/lead/a") == ["x y"]
                assert (await fork.check()).ok
                assert (await fork.replay("/lead/a", tree=True)).matches


async def test_a_fork_holds_the_dbs_as_they_stood_and_leaves_the_original_alone(start, registry, tmp_path):
    async with start() as runtime:
        await runtime.call("/lead/a", "x")
        at = (await runtime.history.entity("/lead/a")).head
        await runtime.call("/lead/a", "y")
        await runtime.call("/lead/other", "z")
        await runtime.fork("/lead/a", at=at, into=tmp_path / "fork.db")
        async with Runtime(registry, tmp_path / "fork.db") as fork:
            assert await fork.call("/lead/a", "w") == ["W", "X"]
            with pytest.raises(EntityNotFound):
                await fork.read("/lead/other")
        assert keys((await runtime.read(SHARED)).notes) == ["X", "Y", "Z"]


async def test_a_parked_wake_can_get_another_answer_in_the_fork(start, registry, tmp_path):
    async with start() as runtime:
        run = await runtime.send("/lead/a", "ask")
        await runtime.idle()
        await runtime.fork("/lead/a", into=tmp_path / "fork.db")
        async with Runtime(registry, tmp_path / "fork.db") as fork:
            for where, word in ((runtime, "here"), (fork, "there")):
                await where.answer("/lead/a/helper/ask", "word", word)
                assert await where.response("/lead/a", run) == [word.upper()]


async def test_a_forked_observer_still_observes(start, registry, tmp_path):
    async with start() as runtime:
        await runtime.call("/lead/a", "x")
        await runtime.call("/observer/a")
        at = (await runtime.history.entity("/observer/a")).head
        await runtime.call("/lead/a", "y")
        await runtime.idle()
        await runtime.fork("/observer/a", at=at, into=tmp_path / "fork.db")
    async with Runtime(registry, tmp_path / "fork.db") as fork:
        await fork.call("/lead/b", "z")
        await fork.idle()
        assert await notes(fork, "/observer/a") == ["Z"]


async def test_a_fork_overwrites_nothing(start, tmp_path):
    (tmp_path / "mine").write_text("mine")
    async with start() as runtime:
        await runtime.call("/diary/a", 1)
        with pytest.raises(FileInTheWay):
            await runtime.fork("/diary/a", into=tmp_path / "mine")
    assert (tmp_path / "mine").read_text() == "mine"

import sqlite3
from contextlib import closing

import anyio
import pytest

from entityrt import Event, Runtime
from entityrt.history.archive import open_archive
from entityrt.history.archive.checks import value_problem
from tests.parts import SHARED, keys, notes

DIARY = "(SELECT id FROM streams WHERE name = '/diary/a')"


@pytest.fixture
async def damaged(registry, tmp_path):
    """Runs SQL on a SQLite store that has snapshots, a subscription and a timer, and gives its archive."""
    path = tmp_path / "damaged.db"

    @registry.define("forgetful")
    async def forgetful(ctx):
        pass

    async with Runtime(registry, path) as runtime:
        await runtime.call("/lead/a", "x")
        await runtime.call("/observer/a")
        await runtime.call("/diary/a", "short")
        await runtime.call("/forgetful/a", "x" * 100_000)
        await runtime.send("/diary/a", "later", after=10**6)
        await runtime.check(rebuild=True)

    def damage(sql):
        with closing(sqlite3.connect(path)) as db, db:
            assert db.execute(sql).rowcount
        return open_archive(path, read_only=False)

    return damage


async def test_a_store_that_is_being_written_checks_as_sound(start):
    async def write():
        for number in range(15):
            await runtime.call(f"/lead/{number}", f"a{number} b{number}")
        tasks.cancel_scope.cancel()

    async with start() as runtime, anyio.create_task_group() as tasks:
        tasks.start_soon(write)
        while True:
            assert (await runtime.check()).problems == []


@pytest.mark.parametrize(
    ("sql", "told"),
    [
        ("UPDATE snapshots SET data = x'00'", "does not match its events"),
        ("DELETE FROM watches", "its subscription to db:shared"),
        (f"UPDATE streams SET due = NULL WHERE id = {DIARY}", "track of a timer"),
        (f"UPDATE streams SET kind = NULL WHERE id = {DIARY}", "its type"),
    ],
)
async def test_a_damaged_cache_is_named_and_rebuilt(damaged, sql, told):
    async with damaged(sql) as archive:
        found = await archive.check()
        rebuilt = await archive.check(rebuild=True)
    assert found.problems
    assert all(told in problem.text and problem.in_cache for problem in found.problems)
    assert (rebuilt.problems, rebuilt.mended) == ([], found.problems)


@pytest.mark.parametrize(
    "sql",
    [
        f"DELETE FROM events WHERE stream = {DIARY} AND offset = 2",
        f"UPDATE events SET data = '{{' WHERE stream = {DIARY} AND offset = 2",
        f"""UPDATE events SET data = '{{"kind": 7}}' WHERE stream = {DIARY} AND offset = 2""",
    ],
)
async def test_a_damaged_event_is_named_and_no_rebuild_hides_it(damaged, sql):
    async with damaged(sql) as archive:
        (problem,) = (await archive.check(rebuild=True)).problems
    assert "offset 2 of /diary/a" in problem.text
    assert not problem.in_cache


async def test_a_backup_made_under_load_is_one_moment_and_its_work_goes_on(start, registry, tmp_path):
    words = [f"w{number}" for number in range(30)]
    async with start() as runtime:
        run = await runtime.send("/lead/a", " ".join(words))
        await runtime.backup(tmp_path / "copy.db")
    async with Runtime(registry, tmp_path / "copy.db") as copy:
        assert (await copy.check()).ok
        await copy.response("/lead/a", run)
        assert sorted(keys((await copy.read(SHARED)).notes)) == sorted(map(str.upper, words))
        assert len(await notes(copy, "/lead/a")) == 1


@pytest.mark.parametrize("type", ["entityrt:inbox", "state:notes"])
@pytest.mark.parametrize(("depth", "is_bad"), [(50, False), (300, True), (5000, True)])
def test_a_value_too_deep_to_parse_is_a_problem(type, depth, is_bad):
    data = f'{{"payload":{"[" * depth}{"]" * depth}}}'
    assert bool(value_problem(Event(1, type, "k", "insert", data, 1, 0.0, None, None))) == is_bad

"""The index of open questions."""

import pytest

from entityrt.history.archive import StoreArchive
from entityrt.history.archive.copies import copy_store
from entityrt.log.events import ERASURE, Record, StoredSnapshot
from entityrt.log.questions import QUESTION
from entityrt.log.store import dump
from tests.log.writing import commit, row, run_sql, write


def ask(key, data="{}"):
    return row(key, data, type=QUESTION)


def close(key):
    return Record(QUESTION, key, "delete")


async def listed(store, url=None):
    return [(question.stream, question.key) for question in await store.questions(url)]


@pytest.fixture
async def asked(store):
    for url, key in [("/t/b", "1"), ("/t/a/t/c", "2"), ("/t/a", "3"), ("/t/a-b", "4"), ("/t/a0", "5"), ("/t/a", "6")]:
        await write(store, url, row(), ask(key), kind="t")
    await write(store, "/t/a", close("3"), ask("7"), close("7"), ask("8"))
    return [("/t/b", "1"), ("/t/a/t/c", "2"), ("/t/a-b", "4"), ("/t/a0", "5"), ("/t/a", "6"), ("/t/a", "8")]


@pytest.mark.parametrize(("url", "keys"), [(None, "124568"), ("/t/a", "268"), ("/t/a/t/c", "2"), ("/t/none", "")])
async def test_they_are_listed_oldest_first_for_the_store_or_a_tree_in_pages(store, asked, url, keys):
    assert await listed(store, url) == [pair for pair in asked if pair[1] in keys]
    seen = []
    while page := await store.questions(url, after=seen[-1] if seen else None, limit=2):
        assert len(page) <= 2
        seen += page
    assert "".join(question.key for question in seen) == keys


async def test_an_update_keeps_its_place_and_a_key_that_is_asked_again_does_not(store):
    await write(store, "/t/a", ask("x"), ask("y"), ask("z"))
    await write(store, "/t/a", Record(QUESTION, "y", "update", "2"), close("x"), ask("x", "3"))
    assert [(question.key, question.data) for question in await store.questions()] == [
        ("y", "2"),
        ("z", "{}"),
        ("x", "3"),
    ]
    assert await store.archive.verify() == []


async def test_an_erase_closes_them_and_a_refused_commit_opens_none(store):
    await write(store, "/t/a", ask("old"))
    batch = [commit("/t/a", ask("brief")), commit("/t/a", ERASURE, ask("new")), commit("/t/b", ask("no"), expected=9)]
    await store.commit(batch)
    assert await listed(store) == [("/t/a", "new")]


async def test_pruning_stops_short_of_an_open_question(store):
    await write(store, "/t/a", ask("closed"), close("closed"), ask("open"), row(), row())
    for offset in (2, 3):
        await store.prune("/t/a", StoredSnapshot(offset, b"base"))
    assert (await store.archive.header("/t/a")).start == 2
    assert await listed(store) == [("/t/a", "open")]
    assert await store.archive.verify() == []


async def test_a_backup_a_copy_and_a_partial_restore_have_their_questions(store, asked, opener, tmp_path, postgres):
    await store.archive.backup(backup := str(tmp_path / "backup.db"))
    await copy_store(backup, copy := postgres.new_store())
    assert await listed(await opener(backup)) == await listed(await opener(copy)) == asked
    fork = await opener(tmp_path / "fork.db")
    await fork.archive.restore(dump(store, "/t/a", 4))
    assert await listed(fork) == [("/t/a", "3"), ("/t/a", "6")]


@pytest.mark.parametrize("harm", ["DELETE FROM questions", "UPDATE questions SET latest = 1"])
async def test_check_finds_a_wrong_index_and_a_rebuild_mends_it(store, asked, location, postgres, harm):
    run_sql(location, postgres, f"{harm} WHERE name = '/t/b'")
    problems = (await StoreArchive(store).check()).problems
    assert [
        problem.in_cache for problem in problems if "open questions" in problem.text and "/t/b" in problem.text
    ] == [True]
    await StoreArchive(store).check(rebuild=True)
    assert await listed(store) == asked


@pytest.mark.parametrize("location", ["sqlite"], indirect=True)
@pytest.mark.parametrize("url", [None, "/t/a"])
async def test_the_cost_of_a_listing_does_not_depend_on_other_entities(store, asked, url):
    async def instructions():
        steps = []
        await store._reader.run(lambda db: db.set_progress_handler(lambda: steps.append(1), 1))
        await store.questions(url, limit=3)
        return len(steps)

    await instructions()
    few = await instructions()
    await store.commit([commit(f"/t/other{number}", ask("k")) for number in range(500)])
    assert await instructions() < 2 * few

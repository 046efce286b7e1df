"""Group commit, on each store."""

import asyncio
from collections import Counter

import anyio
import pytest

from entityrt.errors import RuntimeClosed, StoreError
from entityrt.log.commits import Append, Commit, Committed, Refusal
from entityrt.log.writer import Writer
from tests.log.writing import NOW, commit, keys, row, write
from tests.parts import let_run


class Draft(Counter):
    def stage(self, commit):
        self.update({stream: len(append.records) for stream, append in commit.appends.items()})


class Heads:
    """The smallest write target: its cache is each stream's head."""

    def __init__(self, store):
        self.store = store
        self.known = Draft()
        self.batches = []

    def draft(self):
        return self.known.copy()

    async def write(self, commits):
        self.batches.append(len(commits))
        results = await self.store.commit(commits)
        for made, result in zip(commits, results, strict=True):
            if isinstance(result, Committed):
                self.known.stage(made)
        return results

    async def refresh(self, streams):
        for stream, head in (await self.store.heads(streams)).items():
            self.known[stream] = head


@pytest.fixture
def target(store):
    return Heads(store)


@pytest.fixture
async def writer(target):
    async with anyio.create_task_group() as tasks:
        tasks.start_soon((writer := Writer(target)).run)
        yield writer
        writer.close()


def at_the_head(stream, key="k"):
    return lambda heads: commit(stream, row(key), expected=heads[stream])


async def test_commits_that_wait_together_share_one_transaction(writer, target, store):
    await asyncio.gather(*(writer.commit(at_the_head("a", str(number))) for number in range(100)))
    assert target.batches == [100]
    assert await keys(store, "a") == [str(number) for number in range(100)]


async def test_a_commit_that_is_refused_or_cannot_be_planned_spares_its_batch_mates(writer, target, store):
    plans = [at_the_head("a"), lambda _: commit("b", must_exist=True), lambda _: 1 / 0, at_the_head("a")]
    _, refused, failed, _ = await asyncio.gather(*map(writer.commit, plans), return_exceptions=True)
    assert refused == Refusal("missing", "b")
    assert isinstance(failed, ZeroDivisionError)
    assert (target.batches, await store.heads("ab")) == ([3], {"a": 2, "b": 0})


async def test_stale_commits_are_planned_again_in_their_order(writer, store, opener):
    await write(await opener(), "a", row("theirs"))
    await asyncio.gather(*(writer.commit(at_the_head("a", key)) for key in "123"))
    assert await keys(store, "a") == ["theirs", "1", "2", "3"]


async def test_one_refusal_brings_every_stream_of_the_commit_up_to_date(writer, target, opener):
    def both(heads):
        return Commit({stream: Append([row()], expected=heads[stream]) for stream in "ab"}, NOW)

    await writer.commit(both)
    await (await opener()).commit([commit("a"), commit("b")])
    await writer.commit(both)
    assert target.batches == [1, 1, 1]


async def test_a_store_that_fails_tells_the_whole_batch(writer, store):
    await store.close()
    errors = await asyncio.gather(*(writer.commit(at_the_head(name)) for name in "ab"), return_exceptions=True)
    assert [type(error) for error in errors] == [StoreError, StoreError]


async def test_a_closing_writer_finishes_its_queue_and_takes_no_more(writer):
    queued = asyncio.ensure_future(writer.commit(at_the_head("a")))
    await asyncio.sleep(0)
    writer.close()
    with pytest.raises(RuntimeClosed):
        await writer.commit(at_the_head("a"))
    assert isinstance(await queued, Committed)


class Unhurried:
    """A commit that is not urgent."""

    def __init__(self, writer, plan):
        self.plan, self.result = plan, asyncio.get_running_loop().create_future()
        self.finish = self.result.set_result
        writer.submit(self, urgent=False)


@pytest.fixture
def patient(monkeypatch):
    monkeypatch.setattr("entityrt.log.writer._MAX_DELAY", 3600)


@pytest.mark.usefixtures("patient")
async def test_a_commit_that_is_not_urgent_waits_for_the_next_and_goes_ahead_of_it(writer, target, store):
    await writer.commit(at_the_head("a", "1"))
    Unhurried(writer, at_the_head("a", "2"))
    await let_run()
    await writer.commit(at_the_head("a", "3"))
    assert (target.batches, await keys(store, "a")) == ([1, 2], ["1", "2", "3"])


async def test_a_commit_that_is_not_urgent_goes_alone_if_no_other_comes(writer, store, opener):
    await write(await opener(), "a", row("theirs"))
    for key in "12":
        await Unhurried(writer, at_the_head("a", key)).result
    assert await keys(store, "a") == ["theirs", "1", "2"]


@pytest.mark.usefixtures("patient")
async def test_a_closing_writer_does_not_wait_for_an_urgent_commit(writer):
    job = Unhurried(writer, at_the_head("a"))
    await let_run()
    writer.close()
    assert isinstance(await job.result, Committed)

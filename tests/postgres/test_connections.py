"""One store among others, over connections that break, stall and lose notifications."""

import asyncio

import anyio
import pytest

from entityrt.errors import StoreError
from entityrt.log.commits import Committed, Lease
from entityrt.log.postgres import connections, transactions
from tests.log.writing import NOW, attempt, keys, row, write


@pytest.fixture
async def flaky(opener, proxy, postgres_url):
    """The test's store, opened through the proxy."""
    return await opener(proxy.route(postgres_url))


@pytest.fixture
def patient(monkeypatch):
    """However long a test holds a commit back, the server does not take its node for frozen."""
    monkeypatch.setattr(transactions, "_IDLE_LIMIT", 600)


async def stall(proxy, at, work):
    """Start some work, and return its task once the proxy is holding a request of it back."""
    proxy.stalls_at = at
    task = asyncio.ensure_future(work)
    await proxy.stalled.wait()
    return task


@pytest.mark.parametrize(("lost_commits", "lost_answers"), [(1, 0), (0, 1), (2, 2)])
async def test_a_commit_whose_outcome_was_lost_lands_once_and_says_so(flaky, proxy, lost_commits, lost_answers):
    proxy.lost_commits, proxy.lost_answers = lost_commits, lost_answers
    verdict = await write(flaky, "a")
    assert proxy.lost_commits == 0
    assert verdict.events["a"] == await flaky.read("a")
    assert await keys(flaky, "a") == ["k"]


async def test_a_claim_whose_answer_was_lost_still_gives_its_leases(flaky, proxy):
    await write(flaky, "a", kind="k", due=1.0)
    node = await flaky.join("p", ["k"], 600.0)
    proxy.lost_answers = 1
    assert (await flaky.claim(node, {"k": 1}, NOW)).leases == [Lease("a", 1)]
    assert proxy.lost_answers == 0


async def test_a_long_outage_is_told_and_work_goes_on_after_it(flaky, proxy, monkeypatch):
    monkeypatch.setattr(connections, "OUTAGE_WAIT", 0.05)
    proxy.lost_commits = 10**6
    with pytest.raises(StoreError, match="failed"):
        await write(flaky, "a")
    proxy.lost_commits = 0
    assert (await write(flaky, "a")).events["a"][0].offset == 1


async def test_a_change_is_heard_though_its_notification_was_lost(flaky, proxy, opener):
    proxy.loses_notifications = True
    await anext(changes := flaky.changes())
    await write(await opener(), "a")
    assert await anext(changes) == {"a": 1}
    await changes.aclose()


@pytest.mark.usefixtures("patient")
async def test_a_follower_skips_no_commit_that_a_later_one_overtook(flaky, proxy, opener):
    await anext(changes := (await opener()).changes())
    slow = await stall(proxy, b"COMMIT;", write(flaky, "slow"))
    quick = await write(await opener(), "quick")
    assert await anext(changes) == {"quick": 1}

    proxy.go_on.set()
    assert await anext(changes) == {"slow": 1}
    assert (await slow).events["slow"][0].txid < quick.events["quick"][0].txid
    await changes.aclose()


@pytest.mark.usefixtures("patient")
async def test_a_cut_waits_for_the_commits_that_fall_before_it(flaky, proxy, opener):
    other = await opener()
    slow = await stall(proxy, b"COMMIT;", write(flaky, "slow"))
    await write(other, "quick")
    asyncio.get_running_loop().call_later(0.2, proxy.go_on.set)
    assert await other.offset_at("slow", await other.archive.last_txid()) == 1
    await slow


async def test_a_node_that_freezes_before_its_commit_loses_its_locks_and_is_fenced(flaky, proxy, opener):
    other, node = await opener(), await flaky.join("p", ["k"], 600.0)
    (lease,) = (await write(flaky, "a", row("first"), claim=True, node=node)).leases
    frozen = await stall(proxy, b"COMMIT;", attempt(flaky, "a", row("late"), lease=lease))
    await write(other, "a", row("seized"), seize=True)

    proxy.go_on.set()
    assert (await frozen).reason == "fenced"
    assert await keys(other, "a") == ["first", "seized"]


async def test_a_node_that_freezes_in_the_middle_of_a_statement_loses_its_locks_too(flaky, proxy, opener):
    other = await opener()
    node = await other.join("p", [], 600.0)
    frozen = await stall(proxy, b"a key that only Bind carries", write(flaky, "a", row("a key that only Bind carries")))
    blocked = asyncio.ensure_future(write(other, "a", row("other")))
    while not blocked.done():
        await other.heartbeat(node, 1.0)
        await asyncio.wait([blocked], timeout=0.2)

    proxy.go_on.set()
    await frozen
    assert await keys(other, "a") == ["other", "a key that only Bind carries"]


async def test_a_node_that_must_read_before_it_writes_gets_past_those_that_never_pause(opener):
    async def hammer(store):
        while True:
            await write(store, "hot")

    async def attempts(store):
        for count in range(1, 100):
            head = (await store.heads(["hot"]))["hot"]
            if isinstance(await attempt(store, "hot", expected=head), Committed):
                return count
        return None

    async with anyio.create_task_group() as tasks:
        for _ in range(2):
            tasks.start_soon(hammer, await opener())
        careful = await opener()
        counts = [await attempts(careful) for _ in range(5)]
        tasks.cancel_scope.cancel()
    assert None not in counts


async def test_a_loser_that_never_comes_back_holds_nobody_up(opener):
    loser, other = await opener(), await opener()
    for _ in range(3):
        await attempt(loser, "a", expected=9)
    await write(other, "a")
    await write(loser, "a", expected=1)

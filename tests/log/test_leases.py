"""The Store contract: nodes, leases, due times and watches."""

import asyncio

import pytest

from entityrt.log.commits import Lease, Refusal, at_once
from entityrt.log.store import Claimed, Node, Rest
from tests.log.writing import NOW, attempt, commit, write

LONG = 600.0


@pytest.fixture
async def node(store):
    return await store.join("one", ["k"], LONG)


@pytest.fixture
async def lease(store, node):
    (lease,) = (await write(store, "a", kind="k", due=1.0, claim=True, node=node)).leases
    return lease


async def test_members_are_listed_until_they_are_dismissed_and_no_id_comes_twice(store, node):
    other = await store.join("two", ["x", "y\0"], LONG)
    assert await store.heartbeat(node, LONG) == [Node(node, "one", {"k"}), Node(other, "two", {"x", "y\0"})]
    await store.dismiss(other)
    assert await store.heartbeat(other, LONG) == [Node(node, "one", {"k"})]
    assert await store.join("three", [], LONG) not in (node, other)


async def test_a_node_that_stops_beating_loses_its_streams_and_cannot_write_again(store, node, lease):
    other = await store.join("two", ["k"], LONG)
    assert await store.claim(other, {"k": 1}, NOW) == Claimed([], None)

    await store.heartbeat(node, 0.01)
    while len(await store.heartbeat(other, 0.01)) > 1:
        await asyncio.sleep(0.005)
    (taken,) = (await store.claim(other, {"k": 1}, NOW)).leases

    assert taken == Lease("a", lease.token + 1, orphaned=True)
    assert await attempt(store, "elsewhere", lease=lease) == Refusal("fenced", "a")
    await store.rest([Rest(lease, None, {"a": 1}, release=True)])
    assert await store.held(other) == [Lease("a", taken.token)]
    await write(store, "a", lease=taken)


async def test_a_claim_takes_the_longest_waiting_of_its_kinds_up_to_a_quota(store, node):
    dues = {"k3": 3.0, "k1": 1.0, "k2": 2.0, "later": NOW + 5}
    await store.commit([commit(name, kind="k", due=due) for name, due in dues.items()])
    await store.commit([commit("j", kind="j", due=0.0), commit("resting", kind="k")])

    first = await store.claim(node, {"k": 2}, NOW)
    assert (sorted(first.leases), first.next_due) == ([Lease("k1", 1), Lease("k2", 1)], 3.0)
    assert await store.claim(node, {"k": 9}, NOW) == Claimed([Lease("k3", 1)], NOW + 5)
    assert await store.claim(node, {"k": 9}, NOW) == Claimed([], NOW + 5)
    assert await store.claim(node, {}, NOW) == Claimed([], None)
    assert [info.name for info in await store.streams() if info.held] == ["k1", "k2", "k3"]


async def test_nodes_that_claim_together_never_share_a_stream(opener):
    async def claim_all(store):
        node, taken = await store.join("p", ["k"], LONG), []
        while (claimed := await store.claim(node, {"k": 3}, NOW)) != Claimed([], None):
            taken += [lease.stream for lease in claimed.leases]
        return taken

    stores, names = [await opener() for _ in range(3)], [f"s{number:02}" for number in range(40)]
    await stores[0].commit([commit(name, kind="k", due=1.0) for name in names])
    assert sorted(name for taken in await asyncio.gather(*map(claim_all, stores)) for name in taken) == names


async def test_a_dismissed_node_can_claim_nothing(store, node):
    await write(store, "a", kind="k", due=1.0)
    await store.dismiss(node)
    assert (await store.claim(node, {"k": 1}, NOW)).leases == []


async def test_a_commit_claims_only_a_stream_that_no_member_holds(store, node, lease):
    other = await store.join("two", ["k"], LONG)
    assert (await write(store, "a", claim=True, node=other)).leases == []
    await store.dismiss(node)
    await write(store, "a")
    assert (await write(store, "a", claim=True, node=other)).leases == [Lease("a", lease.token + 1, orphaned=True)]


async def test_seizing_a_stream_fences_its_holder_and_frees_it(store, node, lease):
    verdicts = await store.commit([commit("a", seize=True), commit("a", lease=lease)])
    assert verdicts[1] == Refusal("fenced", "a")
    assert (await store.claim(node, {"k": 1}, NOW)).leases == [Lease("a", lease.token + 2)]


async def test_a_release_ends_the_lease_and_leaves_no_orphan(store, node, lease):
    await store.rest([Rest(lease, None, None, release=True)])
    assert await store.held(node) == []
    assert await attempt(store, "a", lease=lease) == Refusal("fenced", "a")
    assert (await store.claim(node, {"k": 1}, NOW)).leases == [Lease("a", lease.token + 2)]


async def test_an_append_can_only_bring_a_due_time_forward_and_a_rest_puts_it_off(store, lease):
    await write(store, "a", due=9.0)
    assert await store.next_due(["k"]) == 1.0
    await store.rest([Rest(lease, 50.0, {"a": 2, "unborn": 0})])
    assert await store.next_due(["k"]) == 50.0
    await write(store, "a", due=20.0)
    assert await store.next_due(["k"]) == 20.0
    assert await store.archive.names() == ["a"]


async def test_a_rest_judged_from_an_old_head_strands_no_work(store, lease):
    await write(store, "source")
    await store.rest([Rest(lease, None, {"a": 1, "source": 0})])
    await write(store, "a")
    await store.rest([Rest(lease, None, {"a": 1}, release=True)])
    assert await store.next_due(["k"]) == 1.0


async def test_work_counts_as_due_only_if_someone_could_do_it(store):
    await write(store, "a", kind="j", due=1.0)
    assert await store.next_due(["k"]) is None
    await store.join("two", ["j"], LONG)
    assert await store.next_due(["k"]) == 1.0


async def test_an_append_makes_its_watchers_due_until_they_stop_watching(store, lease):
    await write(store, "a", watch={"source": True})
    await store.rest([Rest(lease, None, {"a": 2})])
    assert (await write(store, "source")).woke_watchers
    assert await store.next_due(["k"]) == at_once(NOW)

    await write(store, "a", watch={"source": False})
    await store.rest([Rest(lease, None, {"a": 3})])
    assert not (await write(store, "source")).woke_watchers
    assert await store.next_due(["k"]) is None


async def test_an_append_that_races_its_watcher_s_rest_always_leaves_it_due(store, opener, lease):
    other = await opener()
    await write(store, "a", watch={"source": True})
    for head in range(20):
        await asyncio.gather(store.rest([Rest(lease, None, {"a": 2, "source": head})]), write(other, "source"))
        assert await store.next_due(["k"]) is not None


async def test_a_dismissed_node_that_joins_again_holds_what_no_other_has_claimed(store, node, lease):
    (kept,) = (await write(store, "b", kind="k", due=2.0, claim=True, node=node)).leases
    other = await store.join("two", ["k"], LONG)
    await store.dismiss(node)
    await store.claim(other, {"k": 1}, NOW)
    assert await store.join("one", ["k"], LONG, node) == node
    assert await store.held(node) == [kept]
    assert (await store.claim(other, {"k": 1}, NOW)).leases == []
    assert await store.join("three", [], LONG) not in (node, other)


async def test_the_first_node_back_from_an_outage_waits_for_those_that_fell_silent_with_it(store):
    first, second = await store.join("one", [], -1.0), await store.join("two", [], -2.0)
    await store.heartbeat(first, LONG)
    assert [member.id for member in await store.heartbeat(first, 0.01)] == [first, second]


async def test_another_thread_can_renew_a_member_but_not_a_node_that_was_dismissed(store, node):
    late, gone = await store.join("late", [], -1.0), await store.join("gone", [], LONG)
    await store.dismiss(gone)
    for id in (late, gone):
        await asyncio.to_thread(store.renew, id, LONG)
    assert [member.id for member in await store.heartbeat(node, 0.01)] == [node, late]


async def test_a_clock_that_went_back_makes_due_the_streams_that_were_written_in_its_future(store):
    await store.note_time(NOW)
    await write(store, "a", kind="k", due=NOW + 60)
    await store.note_time(NOW - 1)
    assert await store.next_due(["k"]) == NOW + 60
    await store.note_time(NOW - 100)
    assert await store.next_due(["k"]) == at_once(NOW - 100)

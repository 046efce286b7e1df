from random import Random

from tests.server.wire import TEXT, offset_of, refusal

S = "/v1/stream/"
START = "0000000000000000_0000000000000000"


async def fork(http, name, source, offset=None, sub_offset=None, **headers):
    given = {"stream-forked-from": S + source, "stream-fork-offset": offset, "stream-fork-sub-offset": sub_offset}
    return await http.put(S + name, headers={key: str(value) for key, value in given.items() if value} | headers)


async def read_all(http, name, offset="-1"):
    return (await http.get(S + name, params={"offset": offset})).json()


async def test_any_tree_of_forks_reads_like_lists_that_were_copied(http, runtime):
    random = Random(6)
    start = offset_of(await http.put(S + "0", json=[]))
    lists, offsets = {"0": []}, {"0": [start]}
    for step in range(1, 120):
        name, action = random.choice(list(lists)), random.random()
        if action < 0.55:
            headers = {"stream-seq": f"{step:03}"} if step % 3 else {}
            offsets[name].append(offset_of(await http.post(S + name, json=step, headers=headers)))
            lists[name].append(step)
        elif action < 0.85:
            kept = random.randint(0, len(lists[name]))
            assert (await fork(http, str(step), name, offsets[name][kept])).status_code == 201
            lists[str(step)], offsets[str(step)] = lists[name][:kept], offsets[name][: kept + 1]
        elif len(lists) > 1:
            assert (await http.delete(S + name)).status_code == 204
            del lists[name]

    for name, items in lists.items():
        skipped = random.randint(0, len(items))
        assert await read_all(http, name) == items
        assert await read_all(http, name, offsets[name][skipped]) == items[skipped:]
        assert offsets[name] == sorted(set(offsets[name]))
    for name in lists:
        await http.delete(S + name)
    assert await runtime.node.store.streams("stream:") == []


async def test_a_deleted_source_is_gone_to_all_but_its_forks_until_they_go(http):
    await http.put(S + "a", json=1)
    await fork(http, "b", "a")
    await http.delete(S + "a")

    assert [(await http.request(method, S + "a")).status_code for method in ("GET", "DELETE", "PUT")] == [410, 410, 409]
    assert (await fork(http, "c", "a")).status_code == 409
    assert await read_all(http, "b") == [1]
    await http.delete(S + "b")
    assert (await http.get(S + "a")).status_code == 404


async def test_a_sub_offset_cuts_inside_one_append(http):
    await http.put(S + "json", json=[1, 2, 3])
    await http.post(S + "json", json=4)
    await http.put(S + "text", content="abcdef", headers=TEXT)
    await fork(http, "json2", "json", START, 2)
    await fork(http, "text2", "text", START, 4)

    assert await read_all(http, "json2") == [1, 2]
    assert (await http.get(S + "text2")).text == "abcd"
    assert refusal(await fork(http, "json3", "json", START, 4))[0] == 400
    assert refusal(await fork(http, "text3", "text", START, 7))[0] == 400


async def test_the_same_fork_again_is_accepted_and_another_is_not(http):
    await http.put(S + "a", json=1, headers={"stream-ttl": "60"})
    assert (await fork(http, "b", "a")).status_code == 201
    await http.post(S + "a", json=2)

    assert (await fork(http, "b", "a")).status_code == 200
    assert refusal(await fork(http, "b", "a", START)) == (409, "The stream 'b' exists with a different fork point.")
    assert (await http.head(S + "b")).headers["stream-ttl"] == "60"
    assert (await fork(http, "c", "nowhere")).status_code == 404

import asyncio

import pytest
from pydantic import BaseModel

from entityrt import InvalidDefinition, InvalidValue, RunFailed, UnknownType
from entityrt.flows import (
    Flow,
    InvalidInput,
    InvalidRequest,
    OrgBindingMismatchError,
    RequestNotFound,
    Scope,
    SessionNotFound,
    UnknownAction,
    UserBindingMismatchError,
    handler,
    handles,
    sequencer,
)
from tests.flows.running import Count, counter, heads, running, session_of


class Order(BaseModel):
    quantity: int


async def take(order: Order) -> int:
    return order.quantity


async def org_of(input, ctx):
    return ctx.org and ctx.org.identity.id


@handler(user_state=Count)
async def visit(input, ctx):
    await ctx.user.inc_state(message_count=1)


FLOW = Flow(
    "app",
    {
        "say": sequencer("say").tap(counter).tap(visit),
        "order": sequencer("order").tap(counter).step(take),
        "org": org_of,
    },
    session=Scope(expose=["message_count"]),
    user=Scope(expose=["message_count"]),
)


async def pages_of(read, **options):
    pages = [await read(**options)]
    while pages[-1].next_cursor:
        pages.append(await read(**options, cursor=pages[-1].next_cursor))
    return [page.items for page in pages]


@pytest.mark.parametrize(
    ("action", "input", "error"),
    [
        ("take", {"quantity": "many"}, InvalidInput),
        ("take", None, InvalidInput),
        ("tapped", {"quantity": []}, InvalidInput),
        ("anything", float("nan"), InvalidInput),
        ("anything", object(), InvalidInput),
        ("nothing", None, UnknownAction),
    ],
)
async def test_a_bad_request_is_refused_before_anything_is_stored(action, input, error):
    flow = Flow("app", {"take": take, "tapped": sequencer("t").tap(counter).step(take), "anything": counter})
    async with running(flow) as runtime:
        before, session = await heads(runtime), flow.session(runtime, "s", user_id="ada")
        for send in (session.run, session.start):
            with pytest.raises(error):
                await send(action, input)
        assert await heads(runtime) == before


async def test_a_bad_message_that_comes_some_other_way_creates_no_session():
    flow = Flow("app", {"take": take})
    async with running(flow) as runtime:
        for payload, type in [("text", "take"), ({"input": 1}, "take"), ({"input": {"quantity": 1}}, None)]:
            with pytest.raises(RunFailed):
                await runtime.call("/app/s", payload, type=type)
        assert (await flow.list_sessions(runtime)).items == []
        assert await runtime.call("/app/s", {"input": {"quantity": 2}, "user_id": "ada"}, type="take") == 2


@pytest.mark.parametrize("id", ["", "x" * 1025, 7, "\ud800"])
async def test_an_id_that_cannot_be_stored_is_refused(id):
    async with running(FLOW) as runtime:
        for name in ("id", "user_id", "org_id", "tenant_id"):
            with pytest.raises(InvalidRequest):
                FLOW.session(runtime, **{"id": "s", name: id})


async def test_ids_can_be_as_long_as_any_other():
    long, flow = "/" * 1024, Flow("app", {"go": counter}, user=Scope(Count), org=Scope(Count))
    async with running(flow) as runtime:
        assert await flow.session(runtime, long, user_id=long, org_id=long).run("go", 1) == 1
        assert [info.id for info in (await flow.list_sessions(runtime, user_id=long)).items] == [long]
        with pytest.raises(InvalidRequest, match="shorten one"):
            flow.session(runtime, long, tenant_id="acme")


@pytest.mark.parametrize(
    ("claims", "error"),
    [({"user_id": "bob"}, UserBindingMismatchError), ({"org_id": "rival"}, OrgBindingMismatchError)],
)
async def test_a_session_stays_with_its_user_and_org(claims, error):
    async with running(FLOW) as runtime:
        request = await FLOW.session(runtime, "s", user_id="ada", org_id="acme").start("say")
        await runtime.idle()
        before, other = await heads(runtime), FLOW.session(runtime, "s", **claims)
        for attempt in (other.run("say"), other.client_data(), other.items(), other.request(request.id), other.open()):
            with pytest.raises(error):
                await attempt
        assert await heads(runtime) == before
        assert await FLOW.session(runtime, "s").run("org") == "acme"


async def test_the_first_org_that_is_named_binds_the_session():
    async with running(FLOW) as runtime:
        assert await FLOW.session(runtime, "s").run("org") is None
        assert await FLOW.session(runtime, "s", org_id="acme").run("org") == "acme"
        with pytest.raises(OrgBindingMismatchError):
            await FLOW.session(runtime, "s", org_id="rival").run("org")


async def test_of_two_users_who_race_for_a_session_one_is_refused():
    async with running(FLOW) as runtime:
        runs = [FLOW.session(runtime, "s", user_id=user).run("say", user) for user in ("ada", "bob")]
        endings = await asyncio.gather(*runs, return_exceptions=True)
        winner = (await FLOW.session(runtime, "s").info()).user_id
    endings.remove(winner)
    assert [type(ending) for ending in endings] == [UserBindingMismatchError]


async def test_a_queued_first_request_is_only_its_senders_and_aborting_it_binds_nobody(tmp_path):
    async with running(FLOW, store=tmp_path / "app.db", work=False) as runtime:
        ada = FLOW.session(runtime, "s", user_id="ada")
        request = await ada.start("say")
        assert (await ada.snapshot()).open_requests == [request.id]
        with pytest.raises(RequestNotFound):
            await FLOW.session(runtime, "s", user_id="bob").request(request.id)
        assert await (await ada.request(request.id)).abort()
    async with running(FLOW, store=tmp_path / "app.db") as runtime:
        await runtime.idle()
        with pytest.raises(SessionNotFound):
            await FLOW.session(runtime, "s").info()


async def test_actions_on_one_session_run_in_order_and_a_key_runs_once():
    order = []

    async def note(number: int, ctx):
        order.append(number)
        await ctx.commit()
        order.append(number)

    async with session_of(Flow("app", {"go": note})) as session:
        requests = [await session.start("go", number, idempotency_key=str(number % 8)) for number in range(10)]
        await asyncio.gather(*(request.result() for request in requests))
    assert order == sorted([*range(8)] * 2)


async def test_tenants_with_look_alike_ids_each_see_only_their_own():
    tenants = ["a_b", "a%", "A", "a", "a:b", "a%3Ab", "a/b", "~a", None]
    ids = ["c", "b:c", "b_c", "_b:c", "~a:c", "~a:b:c", "%", "a/b"]
    async with running(FLOW) as runtime:
        sessions = {(t, id): FLOW.session(runtime, id, user_id="ada", tenant_id=t) for t in tenants for id in ids}
        await asyncio.gather(*(session.run("say", repr(key)) for key, session in sessions.items()))
        for key, session in sessions.items():
            data, info = await session.client_data(), await session.info()
            assert (data["session"], data["user"]) == ({"message_count": 1}, {"message_count": len(sessions)})
            assert {item.text for item in (await session.items()).items} == {repr(key)}
            assert (info.tenant_id, info.id) == key
        for tenant in tenants:
            for user in ("ada", None):
                pages = await pages_of(FLOW.list_sessions, runtime=runtime, tenant_id=tenant, user_id=user, limit=3)
                assert sorted((it.id, it.tenant_id) for page in pages for it in page) == [
                    (i, tenant) for i in sorted(ids)
                ]
        request = await sessions["a", "c"].start("say")
        with pytest.raises(RequestNotFound):
            await sessions["A", "c"].request(request.id)


async def test_the_longest_ids_fit_however_they_are_escaped():
    async with running(FLOW) as runtime:
        ids = dict.fromkeys(("id", "user_id", "org_id", "tenant_id"), ":%" * 127 + ":")
        await FLOW.session(runtime, **ids).run("say")
        (info,) = (await FLOW.list_sessions(runtime, user_id=ids["id"], tenant_id=ids["id"])).items
        assert {name: getattr(info, name) for name in ids} == ids


async def test_sessions_are_listed_in_pages_by_user_and_org():
    async with running(FLOW) as runtime:
        for number in range(7):
            ids = {"user_id": "ada" if number else "bob", "org_id": "odd" if number % 2 else None}
            await FLOW.session(runtime, f"s{number}", **ids).open(title=f"Chat {number}")
        await runtime.delete("/app/s2")

        async def listed(**options):
            pages = await pages_of(FLOW.list_sessions, runtime=runtime, limit=2, **options)
            return ["".join(info.metadata.title[-1] for info in page) for page in pages]

        assert await listed(user_id="ada") == ["65", "43", "1"]
        assert await listed() == ["01", "34", "56"]
        assert await listed(org_id="odd") == ["13", "5"]
        assert await listed(user_id="eve") == [""]
        for options in ({"limit": 0}, {"limit": 10**6}, {"user_id": "ada", "cursor": "x"}):
            with pytest.raises(InvalidRequest):
                await FLOW.list_sessions(runtime, **options)


async def test_metadata_is_validated_and_merged():
    async with running(FLOW) as runtime:
        session = await FLOW.create_session(runtime, title="Plan", tags=["q2"])
        with pytest.raises(InvalidRequest, match="colour"):
            await session.open(colour="red")
        assert dict((await session.open(description="d")).metadata) == {
            "title": "Plan",
            "description": "d",
            "tags": ["q2"],
        }


async def test_a_request_sees_a_window_of_completed_turns_and_a_caller_can_page_through_them_all():
    seen = {}

    async def say(text: str, ctx):
        assert text != "fails"
        limits = {"all": {}, "turns": {"turns": 2}, "tokens": {"tokens": 5}, "none": {"turns": 0}}
        for name, limit in limits.items() if text == "look" else ():
            seen[name] = [item.text for item in await ctx.session.items.history(**limit)]
        return text + "!"

    flow = Flow("app", {"say": say})
    async with running(flow) as runtime:
        session, said = flow.session(runtime, "s"), []
        for number in range(60):
            said += [str(number), await session.run("say", str(number))]
        with pytest.raises(RunFailed):
            await session.run("say", "fails")
        await session.run("say", "look")
        assert seen == {"all": said[-100:], "turns": said[-4:], "tokens": said[-4:], "none": []}
        assert len((await runtime.read(session.url)).items) == 100
        pages = await pages_of(session.items, limit=50)
        assert [item.text for page in reversed(pages) for item in page] == [*said, "fails", "look", "look!"]
        assert [item.id for page in reversed(pages) for item in page] == list(range(1, 124))


async def test_live_state_stays_the_same_size_however_long_the_session(monkeypatch):
    async def note(text: str, ctx):
        await ctx.session.append_journal(text)
        return [entry.text for entry in await ctx.session.get_journal()]

    monkeypatch.setattr(handles, "JOURNAL_WINDOW", 3)
    flow = Flow("app", {"go": note}, session=Scope(history_window=2))
    async with running(flow) as runtime:
        session = flow.session(runtime, "s")
        assert [await session.run("go", text) for text in "abcdef"][-1] == ["d", "e", "f"]
        state = await runtime.read(session.url)
        assert (len(state.items), len(state.journal)) == (4, 3)
        assert [entry.text for entry in (await session.journal()).items] == list("abcdef")


async def test_a_journal_entry_and_a_history_limit_can_be_mappings():
    async def look(text: str, ctx):
        entry = await ctx.session.append_journal({"text": text, "source": "look"})
        for refused in (ctx.session.append_journal({"text": text, "by": "me"}), ctx.session.items.history({"days": 1})):
            with pytest.raises(InvalidValue):
                await refused
        sizes = [len(await ctx.session.items.history(limit=limit)) for limit in ({"tokens": 20_000}, {"turns": 1}, 1)]
        return [entry.text, entry.source, sizes]

    flow = Flow("app", {"go": look})
    async with running(flow) as runtime:
        assert [await flow.session(runtime, "s").run("go", text) for text in "abc"][-1] == ["c", "look", [4, 2, 2]]


async def test_a_flow_that_was_not_added_says_how_to_add_it():
    async with running() as runtime:
        session = FLOW.session(runtime, "chat-1")
        for sending in (session.run("say", "hi"), session.start("say", "hi"), FLOW.create_session(runtime)):
            with pytest.raises(UnknownType, match=r"no flow 'app'. Call `registry.add\(flow\)`"):
                await sending


async def test_leaving_out_the_runtime_is_named():
    with pytest.raises(InvalidDefinition, match=r"Runtime first.*not 'chat-1'"):
        FLOW.session("chat-1", user_id="ada")
    for call in (FLOW.create_session, FLOW.list_sessions):
        with pytest.raises(InvalidDefinition, match="Runtime first"):
            await call("ada")

"""Nothing passes from a deleted session to the next one of its id, or from one request to the next."""

import asyncio
from contextvars import ContextVar

import pytest

from entityrt import RunFailed
from entityrt.flows import Flow, RequestNotFound, UserBindingMismatchError, define_resource, handler, sequencer
from tests.flows.running import Count, events_of, running, session_of
from tests.parts import let_run


@handler(session_state=Count, session_resources={"notes": define_resource(Count, client={"content": True})})
async def note(text: str, ctx) -> list:
    notes = ctx.session.resources.notes
    await notes.set_content(notes.content + text)
    await notes.inc_state(message_count=1)
    await ctx.session.inc_state(message_count=1)
    return [notes.content, notes.state.message_count, ctx.session.state.message_count, len(ctx.session.items.all())]


PAD = Flow("pad", {"note": note})


@pytest.mark.parametrize("tenant", [None, "t"])
@pytest.mark.parametrize("owner", [("ada", "acme"), ("bob", "acme"), ("ada", "other")])
@pytest.mark.parametrize("removal", ["delete", "prune"])
async def test_a_session_that_is_created_again_starts_empty(removal, owner, tenant):
    async with running(PAD) as runtime:
        first = PAD.session(runtime, "s", user_id="ada", org_id="acme", tenant_id=tenant)
        await first.run("note", "private", idempotency_key="1")
        await runtime.idle()
        await (runtime.delete(first.url) if removal == "delete" else runtime.prune(finished=0))

        second = PAD.session(runtime, "s", user_id=owner[0], org_id=owner[1], tenant_id=tenant)
        assert await second.run("note", "new", idempotency_key="1") == ["new", 1, 1, 1]
        assert (await second.snapshot()).resources["session"]["notes"]["content"] == "new"
        assert (await runtime.replay(second.url)).matches


async def test_the_last_owners_handles_do_not_reach_the_new_session():
    async with running(PAD) as runtime:
        first = PAD.session(runtime, "s", user_id="ada")
        await first.open()
        request = await first.start("note", "hers", idempotency_key="1")
        await request.result()
        await runtime.delete(first.url)
        await PAD.session(runtime, "s", user_id="bob").run("note", "his", idempotency_key="1")

        for call in (first.run, first.start):
            with pytest.raises(UserBindingMismatchError):
                await call("note", "hers", idempotency_key="1")
        for call in (request.result, request.abort, lambda: events_of(request)):
            with pytest.raises(RequestNotFound, match="was deleted"):
                await call()


async def test_a_session_that_is_created_again_is_the_newest_in_its_users_listing():
    async with running(PAD) as runtime:
        for id in "ab":
            await PAD.session(runtime, id, user_id="ada").open()
        await runtime.delete("/pad/a")
        await PAD.session(runtime, "a", user_id="ada").open()
        assert [info.id for info in (await PAD.list_sessions(runtime, user_id="ada")).items] == ["a", "b"]


async def test_a_key_does_not_give_the_request_by_which_someone_else_is_creating_the_session(tmp_path):
    async with running(PAD, store=tmp_path / "app.db", work=False) as runtime:
        await PAD.session(runtime, "s", user_id="bob").start("note", "his", idempotency_key="1")
        ada = PAD.session(runtime, "s", user_id="ada")
        with pytest.raises(RequestNotFound):
            await ada.start("note", "hers", idempotency_key="1")
        waiting = asyncio.ensure_future(ada.run("note", "hers", idempotency_key="1"))
        await let_run()
        async with running(PAD, store=tmp_path / "app.db"):
            with pytest.raises(UserBindingMismatchError):
                await waiting


CALLER = ContextVar("caller", default="nobody")


def swap(name: str) -> str:
    before = CALLER.get()
    CALLER.set(name)
    assert name != "fails"
    return before


async def swap_async(name: str) -> str:
    return swap(name)


@pytest.mark.parametrize("block", [swap, swap_async, sequencer("mapping").map(swap)])
async def test_a_context_variable_does_not_pass_to_the_next_request(block):
    async with session_of(Flow("app", {"go": block})) as session:
        requests = [await session.start("go", name) for name in ("ada", "bob", "fails", "eve")]
        assert [await requests[index].result() for index in (0, 1, 3)] == ["nobody"] * 3
        with pytest.raises(RunFailed):
            await requests[2].result()

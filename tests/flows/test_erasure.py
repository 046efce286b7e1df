import asyncio
from pathlib import Path

import anyio
import pytest
from pydantic import BaseModel

from entityrt import Collection, RunFailed, Runtime, Schema
from entityrt.flows import ErasureIncomplete, Flow, InvalidRequest, Scope, define_resource, handler
from entityrt.log.store import all_streams, pages
from tests.flows.running import heads, running


class Said(BaseModel):
    said: list[str] = []


class Lines(Schema):
    lines = Collection()


NOTES = {"notes": define_resource(Said)}


def chat(kind="chat", *, level="user", isolated=False):
    """A flow that keeps its input in the session and in one more scope, both as state and as a resource."""

    @handler(session_state=Said, session_resources=NOTES, **{f"{level}_state": Said, f"{level}_resources": NOTES})
    async def say(text: str, ctx) -> list[str]:
        for scope in (ctx.session, getattr(ctx, level)):
            await scope.push_state(said=text)
            await scope.resources.notes.set_content(scope.resources.notes.content + text)
        await ctx.session.append_journal(text)
        if text.endswith("waits"):
            await ctx.wait_for("word")
        return getattr(ctx, level).state.said

    return Flow(kind, {"say": say}, **{level: Scope(isolated=isolated)})


async def stored(runtime):
    store = runtime.node.store
    names = [info.name async for info in all_streams(store)]
    return "".join([event.data or "" for name in names async for page in pages(store, name) for event in page])


async def listed(flow, runtime, **owner):
    return [info.id for info in (await flow.list_sessions(runtime, **owner)).items]


async def test_a_user_goes_from_every_tenant_and_from_the_files_and_similar_ids_stay(tmp_path):
    flow, path = chat(), tmp_path / "app.db"
    async with running(flow, store=path) as runtime:
        for user in ("ada2", "ada:notes", "ad"):
            await flow.session(runtime, user, user_id=user).run("say", "kept")
        before = await heads(runtime)
        for tenant in (None, "acme", "t" * 300):
            await flow.session(runtime, "s", user_id="ada", tenant_id=tenant).run("say", "secret")

        assert "/chat/s" in await flow.erase_user(runtime, "ada")
        assert await heads(runtime) == before
        assert not [file for file in Path(tmp_path).iterdir() if b"secret" in file.read_bytes()]
        assert await flow.erase_user(runtime, "ada") == []
        assert await listed(flow, runtime, user_id="ada") == []
        assert await flow.session(runtime, "s", user_id="ada").run("say", "anew") == ["anew"]
        assert await listed(flow, runtime, user_id="ada") == ["s"]
        assert (await runtime.check()).ok


async def test_an_org_goes_with_its_sessions_and_their_rows_in_the_listings():
    flow = chat(level="org")
    async with running(flow) as runtime:
        await flow.session(runtime, "other", user_id="ada", org_id="acme2").run("say", "kept")
        await flow.session(runtime, "late", user_id="ada").open()
        for id, user in {"late": "ada", "deleted": "ada", "s": "bob"}.items():
            await flow.session(runtime, id, user_id=user, org_id="acme").run("say", "secret")
        await runtime.delete("/chat/deleted")

        await flow.erase_org(runtime, "acme")
        assert "secret" not in await stored(runtime)
        assert await listed(flow, runtime) == await listed(flow, runtime, user_id="ada") == ["other"]
        assert len((await runtime.read("db:flows:sessions@chat:bob")).sessions) == 0
        assert await flow.session(runtime, "other").run("say", "too") == ["kept", "too"]
        assert await flow.erase_org(runtime, "acme") == []


async def test_flows_that_share_the_scope_are_erased_together_and_an_isolated_one_by_itself():
    flows = first, _, apart = chat("first"), chat("second"), chat("apart", isolated=True)
    async with running(*flows) as runtime:
        for flow in flows:
            await flow.session(runtime, "s", user_id="ada").run("say", f"ada in {flow.kind}")
            await flow.session(runtime, "t", user_id="bob").run("say", f"bob in {flow.kind}")
        await first.erase_user(runtime, "ada")
        await apart.erase_user(runtime, "bob")
        text = await stored(runtime)
        left = {said for user in ("ada", "bob") for flow in flows if (said := f"{user} in {flow.kind}") in text}
        assert left == {"ada in apart", "bob in first", "bob in second"}


async def test_what_a_deleted_session_left_goes_and_its_successor_stays():
    flow = chat()
    async with running(flow) as runtime:
        for id in ("gone", "taken"):
            await flow.session(runtime, id, user_id="ada").run("say", "secret")
            await runtime.delete(f"/chat/{id}")
        await flow.session(runtime, "taken", user_id="bob").run("say", "kept")
        bobs = {name for name in await heads(runtime) if "bob" in name}

        await flow.erase_user(runtime, "ada")
        assert "secret" not in await stored(runtime)
        assert len(set(await heads(runtime)) - bobs - {"/chat/taken", "entityrt:types"}) == 1  # His session's notes.


async def test_a_db_that_a_block_made_goes_unless_others_wrote_to_it():
    async def post(text: str, ctx):
        user = ctx.user.identity.id
        for id in ("board", f"diary-{user}"):
            rows = await ctx.mkdb(id, Lines, exist_ok=True)
            rows.lines.insert({"key": user})

    flow = Flow("app", {"post": post})
    async with running(flow) as runtime:
        for user in ("ada", "bob"):
            await flow.session(runtime, user, user_id=user).run("post", "hi")
        await flow.erase_user(runtime, "ada")
        assert {name for name in await heads(runtime) if name.startswith(("db:board", "db:diary"))} == {
            "db:board",
            "db:diary-bob",
        }


async def test_running_and_queued_requests_are_cancelled():
    flow = chat()
    async with running(flow) as runtime:
        session = flow.session(runtime, "s", user_id="ada")
        callers = [asyncio.ensure_future(session.run("say", text)) for text in ("secret waits", "secret")]
        while len((await session.snapshot()).open_requests) < 2:
            await anyio.sleep(0.01)
        await runtime.idle()
        await flow.erase_user(runtime, "ada")
        assert [type(error) for error in await asyncio.gather(*callers, return_exceptions=True)] == [RunFailed] * 2
        await runtime.idle()
        assert "secret" not in await stored(runtime)


@pytest.mark.parametrize("level", ["user", "org"])
async def test_a_session_whose_first_request_has_not_run_goes_too(level):
    flow = chat(level=level)
    async with running(flow, work=False) as runtime:
        await flow.session(runtime, "s", user_id="a", org_id="a").start("say", "secret")
        await flow.session(runtime, "t", user_id="b", org_id="b").start("say", "kept")
        assert await getattr(flow, f"erase_{level}")(runtime, "a") == ["/chat/s"]


@pytest.mark.parametrize("level", ["user", "org"])
@pytest.mark.parametrize("deletions", range(5))
async def test_a_second_call_finishes_an_interrupted_one(level, deletions, tmp_path, monkeypatch):
    flow, path, delete, done = chat(level=level), tmp_path / "app.db", Runtime.delete, []
    erase = getattr(flow, f"erase_{level}")

    async def failing(self, url):
        if len(done) == deletions:
            raise OSError("cut off")
        done.append(url)
        return await delete(self, url)

    async with running(flow, store=path) as runtime:
        for id in ("deleted", "s"):
            await flow.session(runtime, id, user_id="a", org_id="a").run("say", "secret")
        await runtime.delete("/chat/deleted")
        with monkeypatch.context() as patch:
            patch.setattr(Runtime, "delete", failing)
            with pytest.raises(OSError, match="cut off"):
                await erase(runtime, "a")
    async with running(flow, store=path) as runtime:
        await erase(runtime, "a")
        assert "secret" not in await stored(runtime)


@pytest.mark.parametrize("requests", [1, 100])
async def test_a_session_that_appears_meanwhile_goes_too_or_the_caller_is_told(requests, monkeypatch):
    flow, kill, ids = chat(), Runtime.kill, iter(range(requests))

    async def killing(self, url):
        if (id := next(ids, None)) is not None:
            await flow.session(self, f"s{id}", user_id="ada").run("say", "again")
        return await kill(self, url)

    async with running(flow) as runtime:
        await flow.session(runtime, "s", user_id="ada").run("say", "secret")
        monkeypatch.setattr(Runtime, "kill", killing)
        if requests == 1:
            await flow.erase_user(runtime, "ada")
            assert "secret" not in await stored(runtime)
        else:
            with pytest.raises(ErasureIncomplete, match="Stop them"):
                await flow.erase_user(runtime, "ada")


@pytest.mark.parametrize("id", [None, "", 3])
async def test_a_missing_id_erases_nobody(id):
    flow = chat()
    async with running(flow) as runtime:
        await flow.session(runtime, "s").run("say", "kept")
        for erase in (flow.erase_user, flow.erase_org):
            with pytest.raises(InvalidRequest, match=r"user|org"):
                await erase(runtime, id)
        assert await listed(flow, runtime) == ["s"]

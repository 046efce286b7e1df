"""The client, imported by a page straight from the server."""

import asyncio
import json
from random import Random

import pytest

from entityrt import Runtime
from tests.server.flows.application import chat, registry

pytestmark = pytest.mark.web


@pytest.fixture
async def runtime(location):
    async with Runtime(registry, location) as runtime:
        yield runtime


@pytest.fixture
async def script(page, address):
    """Runs the body of an async function. `connect(options)` makes a client, and `given` is the second argument."""
    await page.goto(f"{address}/healthz")
    prelude = """
        const { createClient } = await import("/client/index.js");
        const connect = (options) => createClient({ flowKind: "chat", userId: "ada", ...options });
    """
    return lambda body, given=None: page.evaluate(f"async (given) => {{ {prelude} {body} }}", given)


async def test_a_result_comes_with_the_snapshot_that_includes_it(script):
    shown = await script("""
        const client = connect();
        const { sessionId } = await client.sessions.createSession({ title: "Plans" });
        const session = client.session(sessionId);
        const outputs = await Promise.all([..."abcdefghij"].map((text) => session.run("say", text)));
        const { clientData, items, openRequests } = session.getSnapshot();
        const { sessions } = await client.sessions.listSessions();
        const earlier = await session.items({ limit: 1, cursor: (await session.items({ limit: 1 })).nextCursor });
        return { outputs, clientData, items, openRequests, sessions, earlier };
    """)
    assert shown["outputs"] == list("ABCDEFGHIJ")
    assert (shown["clientData"]["session"]["message_count"], len(shown["items"]), shown["openRequests"]) == (10, 20, [])
    assert [session["metadata"]["title"] for session in shown["sessions"]] == ["Plans"]
    assert shown["earlier"]["items"] == shown["items"][-2:-1]


async def test_refusals_failures_and_aborts_are_errors_with_a_type(script):
    errors = await script("""
        const session = connect().session("s");
        const why = (promise) => promise.catch(({ name, type, status }) => [name, type, status ?? null]);
        const told = [await why(session.run("say", 7)), await why(session.run("fail", "openly"))];
        const waiting = [];
        for (const text of "abc") waiting.push(await session.start("ponder", text));
        await waiting[2].abort();
        const intruder = connect({ userId: "bob" }).session("s");
        return [...told, await why(waiting[2].result), await why(intruder.run("say", ""))];
    """)
    assert errors == [
        ["FlowError", "InvalidInput", 400],
        ["FlowError", "ClientError", None],
        ["FlowError", "Aborted", None],
        ["FlowError", "SessionNotFound", 404],
    ]


async def test_a_lost_answer_runs_the_action_once_and_a_broken_stream_loses_no_event(script):
    unbroken, broken, count = await script("""
        let posts = 0;
        // It loses the first answer to a POST, and ends each stream in the middle of its second event.
        async function unreliable(address, request) {
          const response = await fetch(address, request);
          if (request.method === "POST" && posts++ === 0) throw new TypeError("Failed to fetch");
          if (!address.includes("/stream")) return response;
          const [first, second = ""] = (await response.text()).split("\\n\\n");
          return new Response(`${first}\\n\\n${second.slice(0, second.length / 2)}`);
        }
        const session = connect({ fetch: unreliable }).session("s");
        const [unbroken, broken] = [[], []];
        const request = await session.start("say", "会話", { onEvent: (event) => broken.push(event) });
        await request.result;
        for await (const event of connect().events(request.id)) unbroken.push(event);
        return [unbroken, broken, session.getSnapshot().clientData.session.message_count];
    """)
    assert (broken, broken[-1]["output"], count) == (unbroken, "会話", 1)


def random_edit(random):
    key, word = random.choice(["a", "b", "__proto__", "length", "7"]), random.choice("xyz")
    operation, *arguments = random.choice(
        [
            ("inc_state", {"message_count": 1}),
            ("push_state", {"lines": word}),
            ("patch_state", {"lines": random.choices("xyz", k=random.randrange(4))}),
            ("patch_state", {"secret": word}),
            ("set_state_record", "by_id", key, random.randrange(9)),
            ("delete_state_record", "by_id", key),
        ]
    )
    return {"operation": operation, "arguments": arguments}


@pytest.mark.parametrize("seed", range(3))
async def test_whatever_a_request_writes_the_snapshot_comes_to_equal_the_servers(script, runtime, seed):
    random = Random(seed)
    await script(
        """
        // Snapshots arrive late, so that events overtake them.
        const slow = async (address, request) => {
          const response = await fetch(address, request);
          if (address.includes("/state")) await new Promise((resolve) => setTimeout(resolve, 30));
          return response;
        };
        window.session = connect({ fetch: slow }).session("s");
        await session.start("edit", given);
        """,
        [random_edit(random) for _ in range(60)],
    )
    await runtime.idle()
    expected = await chat.session(runtime, "s").snapshot()
    assert expected.open_requests
    while json.loads(await script("return JSON.stringify(session.getSnapshot().clientData)")) != expected.client_data:
        await asyncio.sleep(0.05)


async def test_exposed_fields_change_mid_request_without_asking_the_server_again(script):
    seen, fetches = await script("""
        let fetches = 0;
        const counting = (address, request) => ((fetches += address.includes("/state")), fetch(address, request));
        const session = connect({ fetch: counting }).session("s");
        await session.run("say", "first");
        const before = fetches;
        const edits = [
          ["push_state", { lines: "second" }],
          ["set_state_record", "by_id", "gone", 1],
          ["set_state_record", "by_id", "__proto__", 2],
          ["delete_state_record", "by_id", "gone"],
          ["inc_state", { message_count: 1 }],
        ].map(([operation, ...rest]) => ({ operation, arguments: rest }));
        await new Promise((resolve) => {
          const onEvent = (event) => event.delta?.[0].path[0] === "message_count" && setTimeout(resolve);
          session.start("edit", edits, { onEvent });
        });
        return [JSON.stringify(session.getSnapshot().clientData.session), fetches - before];
    """)
    assert json.loads(seen) == {"message_count": 2, "lines": ["first", "second"], "by_id": {"__proto__": 2}}
    assert fetches == 0


async def test_a_question_takes_one_answer_and_leaves_the_snapshot_of_every_tab(script):
    seen = await script("""
        const [session, other] = [connect().session("s"), connect().session("s")];
        const until = (session, test) => new Promise((resolve) => {
            session.subscribe((snapshot) => test(snapshot.questions) && resolve(snapshot.questions));
        });
        const why = (promise) => promise.catch(({ type, status }) => [type, status]);
        const request = await session.start("confirm", "hi");
        const [question] = await until(session, (open) => open.length);
        await until(other, (open) => open.length);
        const gone = until(other, (open) => !open.length);
        const unfit = await why(session.answer(question.id, "sure"));
        await session.answer(question.id, true);
        const left = session.getSnapshot().questions;
        await gone;
        return { question, id: request.id, unfit, left, late: await why(other.answer(question.id, false)) };
    """)
    assert (seen["question"]["requestId"], seen["question"]["data"]) == (seen["id"], {"text": "hi"})
    assert (seen["unfit"], seen["left"], seen["late"]) == (["InvalidInput", 400], [], ["QuestionClosed", 409])

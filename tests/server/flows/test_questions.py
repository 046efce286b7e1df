"""A flow's user sees and answers their own questions over HTTP, and no others."""

from entityrt.server import create_app
from tests.server.flows.application import SECRET, by_headers
from tests.server.flows.calls import CHAT, read, start, state
from tests.server.wire import client_of

ADA, BOB = {"x-user": "ada"}, {"x-user": "bob"}


async def test_only_the_sessions_user_gets_its_question_and_never_the_operators(runtime):
    async def answer(id, value, headers=ADA, session="s"):
        path = f"{CHAT}/sessions/{session}/questions/{id}/answer"
        response = await http.post(path, json={"value": value}, headers=headers)
        return response.status_code, response.json().get("error", {}).get("type")

    async with client_of(create_app(runtime, auth=by_headers)) as http:
        request = await start(http, "confirm", "hi", ADA, sessionId="s")
        await start(http, "confirm", "hi", BOB, sessionId="bobs")
        await runtime.idle()
        ids = {question.audience: question.id for question in await runtime.questions("/chat/s")}
        shown = {"id": ids["user"], "requestId": request, "prompt": "Send it?", "data": {"text": "hi"}}
        shown |= {"schema": {"type": "boolean"}, "deadline": None}
        assert (await state(http, "s", ADA)).json()["questions"] == [shown]
        assert (await http.get(f"{CHAT}/sessions/s/questions", headers=ADA)).json() == {"questions": [shown]}

        for stranger in (BOB, ADA | {"x-home": "elsewhere"}):
            assert (await http.get(f"{CHAT}/sessions/s/questions", headers=stranger)).status_code == 404
            assert await answer(ids["user"], True, stranger) == (404, "SessionNotFound")
        assert await answer(ids["user"], True, BOB, "bobs") == (409, "QuestionClosed")
        assert await answer(ids["operator"], True) == await answer(ids["operator"], 7) == (409, "QuestionClosed")
        assert await answer(ids["user"], "yes") == (400, "InvalidInput")
        assert await answer(ids["user"], False) == (200, None)
        assert await answer(ids["user"], True) == (409, "QuestionClosed")

        await runtime.answer("/chat/s", ids["operator"], True)
        events = [event.json() for event in await read(http, request, ADA)]
    opened, closed = (event for event in events if event["type"].startswith("question"))
    assert (opened["question"], closed["questionId"], events[-1]["output"]) == (shown, ids["user"], [False, True])
    assert SECRET not in str(events)
    assert ids["operator"] not in str(events)

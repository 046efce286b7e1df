"""The operators' routes for questions."""

import pytest

from entityrt import Runtime
from entityrt.server import Identity, create_app
from tests.desk import registry
from tests.server.wire import client_of


@pytest.fixture
async def runtime(tmp_path, clock):
    async with Runtime(registry, tmp_path / "store.db", clock=clock) as runtime:
        for url in ("/refund/b", "/hurried/a", "/named/c"):
            await runtime.send(url, 40)
            await runtime.idle()
        yield runtime


async def answerers(runtime, url):
    return [event.value["by"] async for event in runtime.events(url) if event.type == "entityrt:answer" and event.data]


async def test_open_questions_are_listed_oldest_first_for_the_store_or_a_tree(http):
    listed = (await http.get("/v1/questions")).json()
    assert [question["url"] for question in listed] == ["/refund/b", "/hurried/a", "/named/c"]
    assert listed[0].items() >= {"data": {"amount": 40}, "schema": {"type": "boolean"}, "deadline": None}.items()
    assert (await http.get("/v1/questions?limit=1")).json() == listed[:1]
    for path in ("/v1/questions/hurried/a", "/v1/questions?under=/hurried/a"):
        assert (await http.get(path)).json() == listed[1:2]
    assert (await http.get("/v1/questions/hurried/none")).status_code == 404


async def test_unfitting_second_and_late_answers_have_their_own_statuses_and_store_nothing(http, runtime, clock):
    async def answer(url, **body):
        response = await http.post(f"/v1/answer{url}", json=body)
        return response.status_code, response.json().get("error", {}).get("type")

    refund, hurried, _ = await runtime.questions()
    unfit = [{"id": refund.id, "value": "yes"}, {"id": "colour"}, {"id": refund.id, "name": "x", "value": True}, {}]
    for body in unfit:
        assert await answer(refund.url, **body) == (400, "InvalidValue")
    assert await answer(refund.url, id=refund.id, value=True, by="ann") == (200, None)
    assert await answer(refund.url, id=refund.id, value=False) == (409, "QuestionClosed")
    clock.advance(60)
    assert await answer(hurried.url, id=hurried.id, value=True) == (409, "QuestionClosed")
    assert await answer("/named/c", name="colour", value="red") == (200, None)
    assert [await answerers(runtime, url) for url in (refund.url, hurried.url, "/named/c")] == [["ann"], [], ["HTTP"]]


async def test_an_auth_hook_says_who_answered_and_keeps_users_out(runtime):
    question = (await runtime.questions())[0]
    app = create_app(runtime, auth=lambda request: Identity("bo", operator="x-operator" in request.headers))
    path, body = f"/v1/answer{question.url}", {"id": question.id, "value": True, "by": "ann"}
    async with client_of(app) as http:
        assert (await http.get("/v1/questions")).status_code == (await http.post(path, json=body)).status_code == 403
        assert (await http.post(path, json=body, headers={"x-operator": "1"})).status_code == 200
    assert await answerers(runtime, question.url) == ["bo"]


async def test_the_openapi_document_has_the_routes_and_their_refusals(http):
    paths = (await http.get("/openapi.json")).json()["paths"]
    assert "get" in paths["/v1/questions"]
    for path in ("/v1/answer/{url}", "/api/flows/{kind}/sessions/{session_id}/questions/{question_id}/answer"):
        assert {"400", "409"} <= paths[path]["post"]["responses"].keys()

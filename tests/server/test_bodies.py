"""A large body is refused before it is parsed, or else handled with no work in Python for each of its values."""

import json
import sys
import tracemalloc

import pytest

from entityrt import LimitExceeded, Runtime
from entityrt.server import bodies, create_app
from tests.server.load import ROUTES, registry
from tests.server.wire import JSON, client_of, refusal


@pytest.fixture
async def runtime():
    async with Runtime(registry, ":memory:") as runtime:
        await runtime.spawn("echo", "a")
        await client_of(create_app(runtime)).put("/v1/stream/a", json=[])
        yield runtime


@pytest.mark.parametrize("path", ROUTES)
async def test_an_oversized_body_is_refused_in_a_few_times_its_own_size(http, monkeypatch, path):
    monkeypatch.setattr(bodies, "MAX_EVENT_BYTES", 100_000)
    monkeypatch.setattr(bodies, "PIECE", 8000)
    monkeypatch.setattr("entityrt.server.streams.messages.MAX_EVENT_BYTES", 100_000)
    body = ROUTES[path] % (b"[" + b"[]," * 100_000 + b"1]")
    await http.post(path)
    tracemalloc.start()
    try:
        response = await http.post(path, content=body, headers=JSON)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert response.status_code == 413
    assert peak < 6 * len(body)  # Parsed, it takes twenty times.


@pytest.mark.parametrize("path", ROUTES)
@pytest.mark.parametrize(("last", "is_legal"), [(b"1", True), (b"1e999", False)])
async def test_no_python_function_is_called_for_each_value(http, runtime, path, last, is_legal):
    count, calls = 60_000, []
    body = ROUTES[path] % (b"[" + b'{"a":1},' * count + last + b"]")
    await http.post(path, content=ROUTES[path].replace(b"%b", b"1"), headers=JSON)
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(None))
    try:
        response = await http.post(path, content=body, headers=JSON)
        await runtime.idle()
    finally:
        sys.setprofile(None)
    assert response.is_success == is_legal
    assert is_legal or str(count) in refusal(response)[1]
    assert len(calls) < count
    assert await runtime.history.failures() == []


@pytest.mark.parametrize("piece", [1, 2, 3, 7, 1000])
async def test_measuring_ignores_what_is_in_strings_wherever_a_piece_ends(monkeypatch, piece):
    monkeypatch.setattr(bodies, "PIECE", piece)
    value = ["\\", '"[[,', '\\"', {"é,": [1.5, 2]}]
    text, size = json.dumps(value, indent=1).replace("1.5", "1.5" + "0" * (piece // 50)), 60
    await bodies.check_unparsed(text, max_bytes=size, max_items=4, items="items")
    with pytest.raises(LimitExceeded, match="holds 4 items"):
        await bodies.check_unparsed(text, max_bytes=size, max_items=3, items="items")


async def test_a_body_that_is_large_only_in_its_spelling_is_taken(http, monkeypatch):
    monkeypatch.setattr(bodies, "MAX_EVENT_BYTES", 40_000)
    body = b'{"payload": [' + b'"\\u0041",      1.50000000000, ' * 10_000 + b"0]}"
    assert (await http.post("/v1/call/echo/a", content=body)).json()["response"][:2] == ["A", 1.5]


async def test_a_request_with_a_huge_number_of_faults_gets_one_short_error(http):
    assert "100,001 items" in refusal(await http.post("/v1/spawn/echo/b", json={"tags": [1] * 100_001}))[1]
    assert "10,000 fields" in refusal(await http.post("/v1/send/echo/a", json=dict.fromkeys(range(10_000))))[1]

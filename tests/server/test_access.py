import re

import httpx
import pytest

from entityrt import InvalidDefinition
from entityrt.server import CannotServe, HttpError, Identity, create_app, listening
from entityrt.server.app import ROUTES
from entityrt.server.routing import PARAMETER
from tests.server.application import by_header
from tests.server.wire import client_of, refusal

BEARER = {"authorization": "Bearer secret"}
PAGE = "https://app.example"


async def status_of_send(client, **headers):
    return (await client.post("/v1/send/echo/a", json={"payload": 1}, headers=headers)).status_code


@pytest.mark.parametrize(
    ("host", "status"),
    [
        *((host, 202) for host in ("localhost:4437", "127.0.0.1", "[::1]:80", "LOCALHOST")),
        *((host, 403) for host in ("rebound.example", "localhost.example", "127.0.0.1.example:4437", "")),
    ],
)
async def test_an_open_server_answers_only_to_loopback_names(http, host, status):
    assert await status_of_send(http, host=host) == status
    assert (await http.head("/healthz", headers={"host": host})).status_code == (200 if status == 202 else 403)


async def test_an_open_server_that_is_mounted_refuses_other_machines(runtime):
    assert await status_of_send(client_of(create_app(runtime), peer="192.0.2.1")) == 403
    assert await status_of_send(client_of(create_app(runtime, token="secret"), peer="192.0.2.1"), **BEARER) == 202


async def test_named_hosts_are_the_only_others(runtime):
    client = client_of(create_app(runtime, token="secret", hosts=["api.example"]))
    assert await status_of_send(client, host="api.example:8443", **BEARER) == 202
    assert await status_of_send(client, host="other.example", **BEARER) == 403


@pytest.mark.parametrize("origin", [PAGE, "null", "http://localhost:3000"])
async def test_a_foreign_page_can_neither_write_nor_read(http, runtime, origin):
    assert await status_of_send(http, origin=origin) == 403
    assert (await http.put("/v1/stream/a", headers={"origin": origin})).status_code == 403
    assert await runtime.node.store.streams("/") == []
    for method in ("GET", "OPTIONS"):
        response = await http.request(method, "/v1/types", headers={"origin": origin})
        assert "access-control-allow-origin" not in response.headers


async def test_its_own_pages_and_those_of_named_origins_get_in(runtime):
    client = client_of(create_app(runtime, origins=[PAGE]))
    asking = {"access-control-request-method": "POST", "access-control-request-headers": "idempotency-key"}
    preflight = await client.options("/v1/send/echo/a", headers={"origin": PAGE} | asking)
    made = await client.put("/v1/stream/a", headers={"origin": PAGE})

    assert preflight.headers["access-control-allow-origin"] == made.headers["access-control-allow-origin"] == PAGE
    assert "stream-next-offset" in made.headers["access-control-expose-headers"]
    assert await status_of_send(client, origin="http://localhost") == 202
    assert await status_of_send(client, origin="https://other.example") == 403


async def test_every_route_with_data_is_closed_without_credentials(runtime):
    with_token = client_of(create_app(runtime, token="secret"))
    with_hook = client_of(create_app(runtime, auth=by_header))
    for route in ROUTES:
        path = PARAMETER.sub("x", route.path)
        if not re.match("/(v1|api|metrics|inspector/api)", path):
            continue
        wrong = {"authorization": "Bearer guess"}
        assert (await with_token.request(route.method, path, headers=wrong)).status_code == 401, path
        assert (await with_hook.request(route.method, path)).status_code == 401, path
        if not path.startswith("/api/flows"):
            assert (await with_hook.request(route.method, path, headers={"x-user": "ann"})).status_code == 403, path
    assert (await with_token.get("/healthz")).status_code == 200
    assert await status_of_send(with_hook, **{"x-user": "root"}) == 202


async def test_a_token_in_the_query_leaves_a_cookie_that_scripts_cannot_read(runtime):
    client = client_of(create_app(runtime, token="secret"))
    assert "set-cookie" not in (await client.get("/v1/types?token=guess")).headers
    assert "HttpOnly" in (await client.get("/v1/types?token=secret")).headers["set-cookie"]
    assert await status_of_send(client) == 202
    assert await status_of_send(client, origin=PAGE) == 403


async def test_a_hook_may_be_async_read_the_body_and_refuse_in_its_own_words(runtime):
    async def signed(request):
        if request.headers.get("x-length") != str(len(await request.body())):
            raise HttpError(402, "The signature does not match.")
        return Identity("webhook", operator=True)

    client = client_of(create_app(runtime, auth=signed))
    assert (await client.put("/v1/stream/a", content=b"abc", headers={"x-length": "2"})).status_code == 402
    assert (await client.put("/v1/stream/a", content=b"abc", headers={"x-length": "3"})).status_code == 201
    assert (await client.get("/v1/stream/a", headers={"x-length": "0"})).content == b"abc"


async def test_a_hook_may_refuse_with_a_status_that_has_no_name(runtime):
    def expired(request):
        raise HttpError(440, "Sign in again.")

    assert refusal(await client_of(create_app(runtime, auth=expired)).get("/v1/types")) == (440, "Sign in again.")


async def test_it_will_not_listen_beyond_loopback_unguarded(runtime):
    with pytest.raises(CannotServe, match="--token"):
        async with listening(create_app(runtime), "0.0.0.0"):
            pass


@pytest.mark.parametrize("options", [{"token": ""}, {"token": " "}, {"token": "secret "}, {"origins": ["*"]}])
async def test_a_guard_that_guards_nothing_is_refused(runtime, options):
    with pytest.raises(InvalidDefinition):
        create_app(runtime, **options)


@pytest.mark.parametrize(
    ("headers", "scheme", "is_secure"),
    [
        ([], "http", False),
        ([("x-forwarded-proto", "http")], "http", False),
        ([("forwarded", "for=https;proto=http")], "http", False),
        ([("x-forwarded-proto", "HTTPS")], "https", True),
        ([("x-forwarded-proto", "https, http")], "https", True),
        ([("x-forwarded-proto", "https"), ("x-forwarded-proto", "http")], "https", True),
        ([("x-forwarded-proto", "http,https")], "http", True),
        ([("forwarded", 'for="[::1]";Proto="https", for=b;proto=http')], "https", True),
        ([("x-forwarded-ssl", "on")], "https", True),
    ],
)
async def test_the_cookie_and_the_location_follow_the_scheme_that_a_proxy_reports(runtime, headers, scheme, is_secure):
    async with (
        listening(create_app(runtime, token="secret")) as address,
        httpx.AsyncClient(base_url=address, trust_env=False, verify=False) as client,
    ):
        response = await client.put("/v1/stream/a?token=secret", headers=headers)
    assert ("Secure" in response.headers["set-cookie"].split("; ")) == is_secure
    assert response.headers["location"] == address.replace("http", scheme) + "/v1/stream/a"


@pytest.mark.parametrize(
    ("origin", "host", "forwarded", "status"),
    [
        (PAGE, "app.example", "proto=https", 202),
        (PAGE, "app.example:443", "proto=https", 202),
        (PAGE, "app.example", "", 202),
        (PAGE, "app.example:8443", "proto=https", 403),
        ("http://app.example", "app.example", "proto=https", 403),
    ],
)
async def test_behind_a_tls_proxy_only_its_own_https_pages_may_write(runtime, origin, host, forwarded, status):
    client = client_of(create_app(runtime, token="secret"))
    assert await status_of_send(client, origin=origin, host=host, forwarded=forwarded, **BEARER) == status

"""URLs as libpq, hosting providers and other drivers write them."""

import ssl
from urllib.parse import parse_qsl, urlsplit

import pytest

from entityrt import StoreError
from entityrt.log.postgres.addresses import Address
from tests.log.writing import keys, write
from tests.postgres.proxies import network_proxy


def passed_on(query, server="u@db/app"):
    return dict(parse_qsl(urlsplit(Address.parse(f"postgresql://{server}?{query}").dsn).query))


@pytest.mark.parametrize(
    "query",
    [
        "channel_binding=prefer&gssencmode=disable&sslsni=1&sslcompression=0&sslcertmode=allow",
        "keepalives=1&keepalives_idle=30&keepalives_interval=5&keepalives_count=3&tcp_user_timeout=9000",
        "ssl=prefer&prepared_statement_cache_size=0&connect_timeout=0&",
        "connection_limit=5&pool_timeout=2&supa=base-pooler.x&client_encoding=latin1",
        "fallback_application_name=app&options=-c%20work_mem%3D8MB&load_balance_hosts=disable",
    ],
)
async def test_an_ordinary_url_opens(opener, postgres_url, query):
    await write(store := await opener(f"{postgres_url}&{query}"), "a")
    assert await keys(store, "a") == ["k"]


@pytest.mark.parametrize(
    ("query", "mode"),
    [
        ("ssl=true", "require"),
        ("ssl=verify-full", "verify-full"),
        ("requiressl=1", "require"),
        ("sslmode=no-verify", "require"),
        ("ssl=require&sslmode=disable", "require"),
        ("ssl=false&sslmode=verify-ca", "verify-ca"),
        ("sslrootcert=ca.pem", "verify-ca"),
    ],
)
def test_the_strictest_spelling_of_tls_reaches_the_driver(query, mode):
    assert passed_on(query)["sslmode"] == mode


def test_the_systems_authorities_are_trusted_only_with_the_hosts_name_checked(tmp_path, monkeypatch):
    (roots := tmp_path / "roots.pem").touch()
    monkeypatch.setenv(ssl.get_default_verify_paths().openssl_cafile_env, str(roots))
    assert passed_on("sslrootcert=system") == {"sslmode": "verify-full", "sslrootcert": str(roots)}
    with pytest.raises(StoreError, match="needs `sslmode=verify-full`"):
        passed_on("sslrootcert=system&sslmode=require")


@pytest.mark.parametrize(
    "demand",
    [
        "channel_binding=require",
        "gssencmode=require",
        "require_auth=scram-sha-256",
        "requirepeer=postgres",
        "sslcrldir=revoked",
        "sslcertmode=disable",
        "sslaccept=strict",
        "sslrootcert=ca.pem&sslmode=prefer",
        "ssl=perhaps",
    ],
)
def test_a_protection_that_cannot_be_given_is_refused_by_name(demand):
    with pytest.raises(StoreError, match=demand.partition("=")[0]):
        passed_on(demand)


def test_so_is_one_that_the_environment_asks_for(monkeypatch):
    monkeypatch.setenv("PGCHANNELBINDING", "require")
    with pytest.raises(StoreError, match="PGCHANNELBINDING"):
        passed_on("")
    assert passed_on("channel_binding=prefer") == {}


async def test_a_url_that_requires_tls_never_falls_back_on_plain_text(opener, postgres, postgres_url):
    async with network_proxy(postgres) as network:
        url = network.route(postgres_url).replace("sslmode=disable&", "")
        await opener(f"{url}&ssl=prefer")
        with pytest.raises(StoreError, match="SSL"):
            await opener(f"{url}&ssl=true")


def test_hosts_and_ports_in_the_query_win_as_in_libpq():
    assert passed_on("host=a:1&host=b:2", "u@/app") == {"host": "a:1,b:2"}
    assert passed_on("host=/run/pg", "u@localhost:7/app") == {"host": "/run/pg", "port": "7"}
    assert passed_on("port=7") == {"host": "db", "port": "7"}

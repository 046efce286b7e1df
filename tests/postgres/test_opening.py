"""Opening a store: its URL, its login, and its schema."""

import asyncio
import socket
import sys
import traceback
from urllib.parse import quote

import pytest
from click.testing import CliRunner

from entityrt.cli import main
from entityrt.errors import StoreError, UnsupportedFormat
from entityrt.log.locations import describe
from entityrt.log.postgres import migrations
from tests.log.writing import keys, write

SECRET = "hunter2"
PASSWORD = f"{SECRET}/@:?#%"


def schema_of(url):
    return url.rpartition("schema=")[2]


@pytest.fixture(scope="session")
def guarded(postgres):
    """Makes the URL of an ordinary user, who needs a password and owns one database."""
    postgres.sql(f"CREATE ROLE guarded LOGIN PASSWORD '{PASSWORD}'")
    postgres.sql("CREATE DATABASE guarded OWNER guarded")
    rules = postgres.folder / "pg_hba.conf"
    rules.write_text(f"local all guarded scram-sha-256\n{rules.read_text()}")
    postgres.sql("SELECT pg_reload_conf()")
    return lambda password=PASSWORD, database="guarded": (
        f"postgresql://guarded:{quote(password, safe='')}@/{database}?host={postgres.folder}"
    )


@pytest.fixture
def closed_port():
    with socket.socket() as unlistening:
        unlistening.bind(("127.0.0.1", 0))
        yield unlistening.getsockname()[1]


async def assert_refused(opener, url, cause):
    with pytest.raises(StoreError, match=cause) as caught:
        await opener(url)
    assert "\n" not in str(caught.value)
    assert SECRET not in "".join(traceback.format_exception(caught.value))


async def test_an_ordinary_user_can_do_everything_and_all_stays_in_one_schema(opener, guarded, postgres):
    store = await opener(guarded().replace("postgresql:", "postgres:"))
    await write(store, "a")
    await store.heartbeat(await store.join("p", [], 9.0), 9.0)
    await store.archive.reindex()
    assert await store.archive.last_txid() == 1
    owned = "SELECT DISTINCT schemaname FROM pg_tables WHERE tableowner = 'guarded'"
    assert postgres.run("psql", postgres.url.replace("/postgres?", "/guarded?"), "-Atc", owned) == "entityrt\n"


async def test_a_wrong_login_gets_one_line_without_the_password(opener, guarded):
    await assert_refused(opener, guarded(SECRET), "authentication failed.*Check the user and the password")
    await assert_refused(opener, guarded(database="absent"), '"absent" does not exist.*createdb')
    await assert_refused(opener, guarded(database="postgres"), "permission denied.*needs CREATE")
    await assert_refused(opener, f"{guarded()}&colour=red", '"colour".*Check the parameters')


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("postgresql://u:{secret}@{here}/db", "that the server is running"),
        ("postgresql+asyncpg://u@{here}/db?password={secret}", "that the server is running"),
        ("postgresql://u:x@{secret}@{here}/db", "that the server is running"),
        ("postgresql://u:1/{secret}@{here}/db", "percent-encoded"),
        ("postgresql://u:{secret}#@{here}/db", "percent-encoded"),
        ("postgresql://u:{secret}/db", "is not a PostgreSQL URL"),
        ("postgresql://u:{secret}@127.0.0.1:port/db", "is not a PostgreSQL URL"),
        ("postgresql://u:{secret}@[::1/db", "is not a PostgreSQL URL"),
        ("postgresql://u:{secret}@127.0.0.1:99999/db", "Check the URL"),
        ("postgresql://u:{secret}@{here}/db?sslmode=maybe", "sslmode"),
        ("postgresql://u:{secret}@{here}/db?pool_size=1", "`pool_size`"),
        ("postgresql://u:{secret}@{here}/db?pgbouncer=maybe", "`pgbouncer`"),
        ('postgresql://u:{secret}@{here}/db?schema=a"b', "`schema`"),
        ("postgresql:/u:{secret}@{here}/db", "a URL like postgresql://"),
        ("mysql://u:{secret}@{here}/db", "a URL like postgresql://"),
        ("host=127.0.0.1 password={secret}", "a URL like postgresql://"),
    ],
)
async def test_a_wrong_url_gets_one_line_without_the_password(opener, closed_port, url, cause):
    await assert_refused(opener, url.format(secret=SECRET, here=f"127.0.0.1:{closed_port}"), cause)


@pytest.mark.parametrize("url", ["postgresql://u@h:5432/d", "postgresql://h:1,i:2", "postgresql://[::1]:5", "a:b@c.db"])
def test_a_location_with_no_password_is_shown_whole(url):
    assert describe(url) == url


async def test_a_missing_extra_says_what_to_install(opener, guarded, monkeypatch):
    monkeypatch.setitem(sys.modules, "asyncpg", None)
    await assert_refused(opener, guarded(), r"pip install 'entityrt\[postgres\]'")


def test_a_command_prints_that_line_and_nothing_else(guarded):
    result = CliRunner().invoke(main, ["check", "--store", guarded(SECRET), "--log-level", "debug"])
    (line,) = result.output.splitlines()
    assert result.exit_code == 1
    assert "guarded:***@" in line
    assert SECRET not in line


async def test_a_database_that_cannot_hold_all_text_is_refused(opener, postgres):
    postgres.sql("CREATE DATABASE latin ENCODING LATIN1 LOCALE 'C' TEMPLATE template0")
    await assert_refused(opener, postgres.url.replace("/postgres?", "/latin?"), "LATIN1.*UTF8")


async def test_nodes_that_start_together_make_and_migrate_the_schema_once(opener, postgres, postgres_url, monkeypatch):
    stores = await asyncio.gather(*(opener() for _ in range(5)))
    await write(stores[0], "a")
    later = (*migrations.MIGRATIONS, "CREATE TABLE entityrt.later AS SELECT 1")
    monkeypatch.setattr(migrations, "MIGRATIONS", later)

    stores = await asyncio.gather(*(opener() for _ in range(5)))
    assert await keys(stores[0], "a") == ["k"]
    schema = schema_of(postgres_url)
    assert postgres.sql(f"SELECT * FROM {schema}.later, {schema}.store_format") == f"1|{len(later)}"


async def test_a_newer_format_is_refused_untouched(opener, postgres, postgres_url):
    await opener()
    postgres.sql(f"UPDATE {schema_of(postgres_url)}.store_format SET version = 99")
    with pytest.raises(UnsupportedFormat, match=r"format version 99.*Upgrade entityrt"):
        await opener()
    assert postgres.sql(f"TABLE {schema_of(postgres_url)}.store_format") == "99"


async def test_another_program_s_schema_is_refused_untouched(opener, postgres, postgres_url):
    schema = schema_of(postgres_url)
    postgres.sql(f"CREATE SCHEMA {schema} CREATE TABLE orders (id int)")
    with pytest.raises(UnsupportedFormat, match="another program's tables"):
        await opener()
    assert postgres.sql(f"SELECT tablename FROM pg_tables WHERE schemaname = '{schema}'") == "orders"


async def test_a_flood_of_calls_stays_within_the_pool(opener, postgres, postgres_url):
    store = await opener(f"{postgres_url}&pool_size=5&application_name=flood")
    await anext(changes := store.changes())
    await asyncio.gather(*(call for n in range(50) for call in (store.read("a"), write(store, str(n)))))
    assert postgres.sql("SELECT count(*) FROM pg_stat_activity WHERE application_name = 'flood'") == "5"
    await changes.aclose()

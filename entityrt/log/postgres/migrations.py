"""The schema's format: recognising its version, and migrating an older one."""

from collections.abc import Callable, Sequence
from typing import Any
from uuid import UUID

from entityrt.errors import StoreError, UnsupportedFormat
from entityrt.log.checksums import (
    row_checksum,
    snapshot_checksum,
)
from entityrt.log.events import StoredSnapshot
from entityrt.log.postgres.addresses import Address
from entityrt.log.postgres.reads import EVENT
from entityrt.log.postgres.statements import INDEXED, Sql

MIGRATIONS: tuple[str, ...] = (
    f"""
    CREATE TABLE entityrt.store_format (version integer NOT NULL);
    INSERT INTO entityrt.store_format VALUES (0);

    CREATE SEQUENCE entityrt.txids;

    -- Half of each page is left free, so that moving a head touches no index.
    CREATE TABLE entityrt.streams (
        id     uuid PRIMARY KEY,
        head   bigint NOT NULL DEFAULT 0,
        base   bigint NOT NULL DEFAULT 0,
        origin bigint NOT NULL DEFAULT 0,
        due    float8,
        owner  bigint,
        token  bigint NOT NULL DEFAULT 0,
        name   text COLLATE "C" NOT NULL,
        kind   text COLLATE "C"
    ) WITH (fillfactor = 50);
    CREATE INDEX streams_by_name ON entityrt.streams (left(name, {INDEXED}));
    CREATE INDEX streams_by_due ON entityrt.streams (left(kind, {INDEXED}), due) WHERE due IS NOT NULL;
    CREATE INDEX streams_by_owner ON entityrt.streams (owner) WHERE owner IS NOT NULL;

    CREATE TABLE entityrt.events (
        stream   uuid NOT NULL,
        "offset" bigint NOT NULL,
        txid     bigint NOT NULL,
        time     float8 NOT NULL,
        type     text NOT NULL,
        key      text NOT NULL,
        op       text NOT NULL,
        entity   text,
        wake     text,
        mark     text COLLATE "C",
        data     text,
        PRIMARY KEY (stream, "offset")
    );
    -- The stream goes in as bytes, and is asked for so, or the planner could look through its whole history instead.
    CREATE INDEX events_by_mark ON entityrt.events (left(mark, {INDEXED}), uuid_send(stream)) WHERE mark IS NOT NULL;

    CREATE TABLE entityrt.snapshots (
        stream   uuid NOT NULL,
        "offset" bigint NOT NULL,
        data     bytea NOT NULL,
        PRIMARY KEY (stream, "offset")
    );

    CREATE TABLE entityrt.watches (
        source  uuid NOT NULL,
        watcher uuid NOT NULL,
        name    text COLLATE "C" NOT NULL,
        PRIMARY KEY (source, watcher)
    );
    CREATE INDEX watches_by_watcher ON entityrt.watches (watcher);

    CREATE TABLE entityrt.nodes (
        id      bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        process text NOT NULL,
        kinds   text[] NOT NULL,
        expires timestamptz NOT NULL
    );

    CREATE TABLE entityrt.receipts (
        id      bigint NOT NULL,
        writer  bigint NOT NULL,
        xid     bigint NOT NULL DEFAULT pg_current_xact_id()::text::bigint,
        time    timestamptz NOT NULL DEFAULT clock_timestamp(),
        streams uuid[]
    );
    CREATE INDEX receipts_by_xid ON entityrt.receipts (xid);
    CREATE INDEX receipts_by_time ON entityrt.receipts (time);
    """,
    f"""
    -- A database that publishes all its tables refuses to update or delete rows that have no replica identity.
    ALTER TABLE entityrt.store_format REPLICA IDENTITY FULL;
    ALTER TABLE entityrt.receipts REPLICA IDENTITY FULL;

    ALTER TABLE entityrt.events ADD COLUMN checksum bigint;
    ALTER TABLE entityrt.snapshots ADD COLUMN checksum bigint;

    CREATE TABLE entityrt.questions (
        stream uuid NOT NULL,
        opened bigint NOT NULL,
        latest bigint NOT NULL,
        time   float8 NOT NULL,
        txid   bigint NOT NULL,
        key    text NOT NULL,
        name   text COLLATE "C" NOT NULL,
        PRIMARY KEY (stream, opened)
    );
    CREATE UNIQUE INDEX questions_by_key ON entityrt.questions (stream, hashtextextended(key, 0));
    CREATE INDEX questions_by_age ON entityrt.questions (time, txid);
    CREATE INDEX questions_by_name ON entityrt.questions (left(name, {INDEXED}));

    CREATE TABLE entityrt.clock (id int PRIMARY KEY, latest float8 NOT NULL);
    """,
)
"""The scripts that lead from each format version to the next. Released ones never change."""

_OLDEST_SERVER = 13
_SERVER = "SELECT current_setting('server_version_num')::int / 10000, current_setting('server_encoding')"
_SCHEMA = "SELECT ARRAY(SELECT relname::text FROM pg_class WHERE relnamespace = n.oid) FROM pg_namespace n"
_BEGIN = """
    BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL idle_in_transaction_session_timeout = '10s'; SET LOCAL statement_timeout = 0
"""
# Each page ends with the row that brings it to 8 MB, so that large values cannot exhaust the memory.
_UNCHECKED = """
    SELECT stream, (SELECT name FROM entityrt.streams WHERE id = stream), {columns} FROM (
        SELECT *, sum(octet_length(data)) OVER (
            ORDER BY stream, "offset" ROWS UNBOUNDED PRECEDING EXCLUDE CURRENT ROW
        ) AS before
        FROM (SELECT * FROM entityrt.{table} WHERE (stream, "offset") > ($1, $2) ORDER BY stream, "offset" LIMIT 5000) f
    ) AS page WHERE coalesce(before, 0) < 8000000 ORDER BY stream, "offset"
"""
_SET_CHECKSUMS = """
    UPDATE entityrt.{table} SET checksum = new.checksum
    FROM unnest($1::uuid[], $2::bigint[], $3::bigint[]) AS new (id, at, checksum)
    WHERE (stream, "offset") = (id, at)
"""


async def readable_version(db: Sql, address: Address) -> int:
    """The format version of a store that is opened read-only, and so is read as it is."""
    if version := await _check_format(db, address):
        return version
    raise StoreError(f"There is no store at {address.shown}. Check the URL, or run the application first.")


async def prepare(db: Sql, address: Address) -> None:
    """Migrate in one transaction. Of nodes that start together, one does it and the others wait."""
    if await _check_format(db, address) == len(MIGRATIONS):
        return
    await _check_server(db, address)
    await db.execute(_BEGIN)
    await db.execute("SELECT pg_advisory_xact_lock(hashtext('entityrt'), hashtext($1))", address.schema)
    version = await _check_format(db, address)
    if version is None:
        await db.execute(f'CREATE SCHEMA "{address.schema}"')
    for script in MIGRATIONS[version or 0 :]:
        await db.execute(script)
    if (version or 0) < 2:
        await db.execute(
            "SET LOCAL enable_seqscan = off; SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off"
        )
        await _add_checksums(db, "events", EVENT, row_checksum)
        await _add_checksums(db, "snapshots", '"offset", data', _snapshot_checksum)
    await db.execute(f"UPDATE entityrt.store_format SET version = {len(MIGRATIONS)}; COMMIT")


async def _add_checksums(db: Sql, table: str, columns: str, checksum: Callable[[str, Sequence[Any]], int]) -> None:
    last = [UUID(int=0), 0]
    while rows := await db.rows(_UNCHECKED.format(table=table, columns=columns), *last):
        checksums = [(id, row[0], checksum(name or "", row)) for id, name, *row in rows]
        await db.execute(_SET_CHECKSUMS.format(table=table), *zip(*checksums, strict=True))
        last = list(checksums[-1][:2])
    # This also stops any node of an older release from writing to a store whose events it cannot read.
    await db.execute(f"ALTER TABLE entityrt.{table} ALTER COLUMN checksum SET NOT NULL")


def _snapshot_checksum(stream: str, row: Sequence[Any]) -> int:
    return snapshot_checksum(stream, StoredSnapshot(*row))


async def _check_format(db: Sql, address: Address) -> int | None:
    """The format version of a store that this release can open: 0 for an empty schema, and None for no schema."""
    tables = await db.value(f"{_SCHEMA} WHERE nspname = $1", address.schema)
    if not tables:
        return None if tables is None else 0
    if "store_format" not in tables:
        raise UnsupportedFormat(
            f"{address.shown} is not an entityrt store: the schema {address.schema} holds another program's tables. "
            "Choose another with `schema=` in the URL's query."
        )
    version: int = await db.value("SELECT version FROM entityrt.store_format")
    if version > len(MIGRATIONS):
        raise UnsupportedFormat(
            f"{address.shown} has format version {version}, which is newer than this release's "
            f"({len(MIGRATIONS)}). Upgrade entityrt to open it."
        )
    return version


async def _check_server(db: Sql, address: Address) -> None:
    [(version, encoding)] = await db.rows(_SERVER)
    if version < _OLDEST_SERVER:
        raise StoreError(f"{address.shown} is PostgreSQL {version}. Upgrade it to {_OLDEST_SERVER} or later.")
    if encoding not in ("UTF8", "SQL_ASCII"):
        raise StoreError(f"{address.shown} cannot hold all text in {encoding}. Use a database whose encoding is UTF8.")

"""Connections to one server: bounded pools, retries during an outage, and the meaning of the driver's errors."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, Self, TypeVar

import asyncpg

from entityrt.errors import StoreError
from entityrt.log.postgres.addresses import Address
from entityrt.log.postgres.statements import Sql

OUTAGE_WAIT = 10.0
"""Seconds for which callers wait through an outage. Past that, each call tries once and fails."""

_LONGEST_PAUSE = 0.25
_MOST_WRITERS = 4
# A prepared statement keeps its plan, so one made while the tables were small must still suit them later.
_BY_INDEX = {"plan_cache_mode": "force_generic_plan", "enable_seqscan": "off", "enable_bitmapscan": "off", "jit": "off"}

T = TypeVar("T")


@asynccontextmanager
async def connect(address: Address) -> AsyncIterator[Any]:
    """A connection outside the pools, which assumes nothing about what it reaches."""
    try:
        connection = await asyncpg.connect(address.dsn, timeout=address.connect_timeout, statement_cache_size=0)
    except (*FAILURES, ValueError, OverflowError) as error:
        raise translate(address, error) from None
    try:
        yield connection
    except FAILURES as error:
        if isinstance(error, OSError) and not connection.is_closed():
            raise  # The error is the caller's own, for example from a file that it was reading.
        raise translate(address, error) from None
    finally:
        connection.terminate()


async def is_proxied(connection: Any) -> bool:
    """A pooling proxy reports a made-up process id when a client connects."""
    return bool(connection.get_server_pid() != await connection.fetchval("SELECT pg_backend_pid()"))


class Pools:
    """Writers have connections of their own, so that no flood of reads can delay a commit or a heartbeat."""

    def __init__(self, address: Address, readers: Any, writers: Any, *, checksums: bool) -> None:
        self._address = address
        self._readers = readers
        self._writers = writers
        self._checksums = checksums
        self._down_since = math.inf
        self._closed = False

    @classmethod
    async def open(cls, address: Address, *, proxied: bool, checksums: bool) -> Self:
        # Behind a proxy each transaction may meet another backend, so nothing can be left in a session.
        options: Any = {"statement_cache_size": 0} if proxied else {"server_settings": _BY_INDEX}

        def pool(size: int) -> Any:
            return asyncpg.create_pool(
                address.dsn, min_size=0, max_size=size, reset=_skip_reset, timeout=address.connect_timeout, **options
            )

        writers = min(_MOST_WRITERS, address.pool_size // 2)
        readers = address.pool_size - writers - 1  # One more connection listens for notifications.
        return cls(address, await pool(readers), await pool(writers), checksums=checksums)

    def close(self) -> None:
        self._closed = True
        self._readers.terminate()
        self._writers.terminate()

    def require_open(self) -> None:
        if self._closed:
            raise StoreError(f"The store {self._address.shown} is closed.")

    async def run(self, job: Callable[[Sql], Awaitable[T]], *, writes: bool = False) -> T:
        """Run `job`, and again on another connection if the failure is transient."""
        deadline, pause = math.inf, 0.005
        while True:
            self.require_open()
            try:
                result = await self._attempt(self._writers if writes else self._readers, job)
            except CONTENTION:
                continue
            except FAILURES as error:
                now = time.monotonic()
                if is_transient(error):
                    self._down_since = min(self._down_since, now)
                    deadline = min(deadline, self._down_since + OUTAGE_WAIT)
                if not is_transient(error) or now > deadline:
                    raise translate(self._address, error) from None
                await asyncio.sleep(pause := min(2 * pause, _LONGEST_PAUSE))
            else:
                self._down_since = math.inf
                return result

    async def hold(self, begin: str) -> Any:
        """A connection on which `begin` has opened a transaction, until `end_hold` or the server ends it."""
        try:
            connection = await self._writers.acquire()
            await self._use(self._writers, connection, lambda db: db.execute(begin))
        except FAILURES as error:
            raise translate(self._address, error) from None
        return connection

    async def end_hold(self, connection: Any) -> None:
        with suppress(*FAILURES):  # A connection that is lost holds nothing.
            await self._use(self._writers, connection, lambda db: db.execute("ROLLBACK"))
            await self._writers.release(connection)

    async def _attempt(self, pool: Any, job: Callable[[Sql], Awaitable[T]]) -> T:
        connection = await pool.acquire()
        result = await self._use(pool, connection, job)
        await pool.release(connection)
        return result

    async def _use(self, pool: Any, connection: Any, job: Callable[[Sql], Awaitable[T]]) -> T:
        try:
            return await job(Sql(connection, self._address.schema, checksums=self._checksums))
        except BaseException as error:
            # This rolls back whatever is open, and unlike a ROLLBACK cannot hang or be cancelled.
            with suppress(asyncpg.InterfaceError):
                connection.terminate()
            if isinstance(error, TimeoutError):
                await pool.expire_connections()  # The pool's other connections are most likely dead too.
            raise


async def _skip_reset(connection: object) -> None:
    """No job leaves anything in its session, so the pool need not spend a round trip on a reset."""


FAILURES = (asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError, OSError)

CONTENTION = (asyncpg.DeadlockDetectedError, asyncpg.LockNotAvailableError)
"""The transaction was rolled back, and can go again at once."""

_TRANSIENT = (
    "08",  # The connection failed.
    "25006",  # The server is a standby now, and a new connection may find the primary.
    "25P03",  # This process stayed idle in a transaction for too long.
    "53300",  # There is no connection to spare.
    "57",  # The server is stopping or starting.
)
_ADVICE = {
    "26000": "Behind a pooling proxy, add `pgbouncer=true` to the URL's query.",
    "28": "Check the user and the password.",
    "3D000": "Check its name, or create it with `createdb`.",
    "42501": "The user needs CREATE on the database, or to own the schema.",
    "42704": "Check the parameters in the URL.",
    "42P05": "Behind a pooling proxy, add `pgbouncer=true` to the URL's query.",
    "53100": "Free some space, and work goes on by itself.",
    "53300": "Lower `pool_size` in the URL, or raise the server's max_connections.",
}


def is_transient(error: BaseException) -> bool:
    """Whether the same work could succeed on a new connection."""
    return not isinstance(error, asyncpg.PostgresError) or _code(error).startswith(_TRANSIENT)


def translate(address: Address, error: BaseException) -> StoreError:
    cause = str(error).partition("\n")[0].rstrip(".") or "it did not answer in time"
    if isinstance(error, OSError):
        advice = "Check the host and the port, and that the server is running."
    elif isinstance(error, ValueError | OverflowError):
        advice = "Check the URL."
    else:
        advice = next((advice for code, advice in _ADVICE.items() if _code(error).startswith(code)), "")
    return StoreError(f"The store {address.shown} failed: {cause}. {advice}".rstrip())


def _code(error: BaseException) -> str:
    return getattr(error, "sqlstate", None) or ""

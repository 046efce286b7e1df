"""Opening the SQLite or PostgreSQL store that a location names."""

import os
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.util import find_spec

from entityrt.errors import StoreError
from entityrt.log.locations import describe, is_url
from entityrt.log.store import Store

__all__ = ["describe", "is_url", "open_store", "opened"]

_POSTGRES = re.compile(r"postgres(ql)?(\+\w+)?://", re.IGNORECASE)


async def open_store(location: str | os.PathLike[str], *, read_only: bool = False) -> Store:
    """Open a SQLite path, ":memory:" or a postgresql:// URL. With `read_only`, nothing is ever created or changed."""
    name = os.fspath(location)
    if not is_url(name):
        from entityrt.log.sqlite import SqliteStore

        return await SqliteStore.open(name, read_only=read_only)
    if not _POSTGRES.match(name := name.strip()):
        raise StoreError(
            f"There is no store for {describe(name)}. "
            'Give a file\'s path, ":memory:" or a URL like postgresql://user@host/database.'
        )
    if find_spec("asyncpg") is None:
        raise StoreError("A PostgreSQL store needs the extra `postgres`. Run: pip install 'entityrt[postgres]'")
    from entityrt.log.postgres import PostgresStore

    return await PostgresStore.open(name, read_only=read_only)


@asynccontextmanager
async def opened(location: str | os.PathLike[str], *, read_only: bool = False) -> AsyncIterator[Store]:
    """`open_store` for the length of a block."""
    store = await open_store(location, read_only=read_only)
    try:
        yield store
    finally:
        await store.close()

"""Running SQL statements on one connection.

In a statement, `entityrt.` stands for the store's schema. PostgreSQL's text cannot hold NUL, so all
text is escaped on its way in and out, by a code that keeps order and prefixes.
"""

import hashlib
import re
from typing import Any

TIMEOUT = 30.0
"""Seconds without a reply after which the connection counts as lost."""

INDEXED = 256
"""Characters of a name that an index holds: its entries are limited to 2,704 bytes, and names are not."""

CHECKSUM = '"checksum"'
"""How a query names the checksum column. In a version 1 store, which lacks the column, it reads as NULL."""

_ESCAPED = re.compile("\x01(.)")


def id_of(stream: str) -> str:
    """A stream's key. Every node can compute it, so all lock rows in one order, even those of new streams."""
    return hashlib.blake2b(stream.encode(), digest_size=16).hexdigest()


def prefix_end(prefix: str) -> str:
    """No indexed part of a text that starts with `prefix` sorts after this."""
    return prefix + "\U0010ffff" * INDEXED


class Sql:
    def __init__(
        self, connection: Any, schema: str, timeout: float | None = TIMEOUT, *, checksums: bool = True
    ) -> None:
        self._connection = connection
        self._schema = f'"{schema}".'
        self._checksums = checksums
        self.timeout = timeout

    async def execute(self, sql: str, *args: Any) -> None:
        """Without arguments, `sql` can be several statements, which cost one round trip."""
        await self._connection.execute(sql.replace("entityrt.", self._schema), *_escape(args), timeout=self.timeout)

    async def rows(self, sql: str, *args: Any) -> list[Any]:
        sql = sql.replace("entityrt.", self._schema)
        if not self._checksums:
            sql = sql.replace(CHECKSUM, "NULL::bigint")
        return [_unescape(row) for row in await self._connection.fetch(sql, *_escape(args), timeout=self.timeout)]

    async def column(self, sql: str, *args: Any) -> list[Any]:
        return [value for (value,) in await self.rows(sql, *args)]

    async def value(self, sql: str, *args: Any) -> Any:
        """The first value, or None if there is no row."""
        return next(iter(await self.column(sql, *args)), None)


def _escape(values: Any) -> list[Any]:
    return [
        value.replace("\x01", "\x01\x02").replace("\0", "\x01\x01")
        if isinstance(value, str)
        else (_escape(value) if isinstance(value, list | tuple) else value)
        for value in values
    ]


def _unescape(values: Any) -> list[Any]:
    return [
        (_ESCAPED.sub(lambda found: chr(ord(found[1]) - 1), value) if "\x01" in value else value)
        if isinstance(value, str)
        else (_unescape(value) if isinstance(value, (list, tuple)) else value)
        for value in values
    ]

"""Short ways to say a commit."""

import sqlite3
import subprocess
from contextlib import closing

from entityrt.log.commits import Append, Commit, Committed
from entityrt.log.events import Record
from entityrt.log.store import pages

NOW = 1000.0


def row(key="k", data="1", *, type="row", mark=None):
    return Record(type, key, "insert", data, mark)


def commit(stream, *records, lease=None, **terms):
    """A commit of some records, by default one, to one stream."""
    return Commit({stream: Append(list(records or [row()]), **terms)}, NOW, lease=lease)


async def attempt(store, stream, *records, node=None, **terms):
    (verdict,) = await store.commit([commit(stream, *records, **terms)], node)
    return verdict


async def write(store, stream, *records, **terms):
    verdict = await attempt(store, stream, *records, **terms)
    assert isinstance(verdict, Committed), verdict
    return verdict


async def everything(store, stream):
    return [event async for page in pages(store, stream) for event in page]


async def keys(store, stream):
    return [event.key for event in await everything(store, stream)]


def rows(count):
    return [row(str(number)) for number in range(1, count + 1)]


def run_sql(location, postgres, *statements):
    """Change a store behind its back."""
    script = ";".join(statements)
    if "://" in str(location):
        postgres.sql(f"SET search_path = {location.rpartition('schema=')[2]}; {script}")
    else:
        with closing(sqlite3.connect(location)) as db:
            db.executescript(script)


def files_holding(folder, text):
    """Another process reads them, because closing a file here would drop SQLite's locks on it."""
    found = subprocess.run(["grep", "-rlF", text, folder], capture_output=True, text=True)
    assert found.returncode in (0, 1), found.stderr
    return found.stdout.split()

"""The real SQLite store, on a database in memory whose connections take virtual time and no thread."""

import asyncio
import itertools
import sqlite3
from collections import deque
from unittest.mock import patch

from entityrt.clock import Notifier
from entityrt.log.events import Event
from entityrt.log.sqlite import SqliteStore, migrations, reads
from entityrt.log.sqlite.connection import Connection

EPOCH = 1_900_000_000.0
_names = itertools.count()


class Disk:
    def __init__(self, random):
        self.random = random
        self.latency = random.choice([0.0002, 0.001, 0.004])
        self.skew = 0.0
        """How far the store's own clock has been set."""
        self.written = Notifier()
        self._uri = f"file:/simulation-{next(_names)}?vfs=memdb"
        self._time = asyncio.get_running_loop().time
        self._connections = []
        self._db = self._connect()
        self.log = {}
        """Every event that was ever durable, by stream, with those that have been erased or pruned since."""
        self.listeners = []
        """Each is called with every new event and its stream."""
        self._position = 0

    async def open(self):
        async def connect(path, **options):
            return _InlineConnection(self, self._connect())

        with patch.object(Connection, "open", connect):
            store = await SqliteStore.open("simulation.db")
        store.renew = lambda node, ttl: None  # A thread calls it by real time, which no seed decides.
        return store

    def close(self):
        for db in self._connections:
            db.close()

    def _connect(self):
        db = sqlite3.connect(self._uri, uri=True, isolation_level=None)
        db.create_function("julianday", 1, lambda _: (EPOCH + self._time() + self.skew) / 86400 + 2440587.5)
        self._connections.append(db)
        return db

    # The truth, read behind the runtimes' backs

    def note_write(self):
        rows = self._db.execute(
            "SELECT position, name, offset, type, key, op, data, txid, time, entity, wake "
            "FROM events JOIN streams ON id = stream WHERE position > ? ORDER BY position",
            (self._position,),
        )
        for self._position, stream, *fields in rows.fetchall():
            self.log.setdefault(stream, []).append(event := Event(*fields))
            for listener in self.listeners:
                listener(stream, event)
        self.written.notify()

    def since_erasure(self, stream):
        events = self.log.get(stream, [])
        return events[max((at + 1 for at, event in enumerate(events) if event.op == "erase"), default=0) :]

    def lease(self, stream):
        """The live node that holds a stream, if any does."""
        sql = "SELECT nodes.id FROM streams JOIN nodes ON nodes.id = owner WHERE name = ?"
        return next((node for (node,) in self._db.execute(sql, (stream,))), None)


class _InlineConnection(Connection):
    """Like the thread that it stands for, it runs jobs in order, and finishes those whose caller has gone."""

    def __init__(self, disk, db):
        self._disk = disk
        self._db = db
        self._jobs = deque()

    async def run(self, job, *args, **kwargs):
        if job is migrations.prepare:
            return job(self._db, *args, **kwargs)  # At once, so that `open` never yields while it is patched.
        future = asyncio.get_running_loop().create_future()
        self._jobs.append((future, lambda: job(self._db, *args, **kwargs)))
        if len(self._jobs) == 1:
            self._later(self._execute)
        return await future

    async def read(self, job, *args, **kwargs):
        # Polls that would find nothing are left out: they would be most of a seed's cost.
        while job is reads.changes and self._db.execute("PRAGMA data_version").fetchone() == args[:1]:
            await self._disk.written.wait()
        return await super().read(job, *args, **kwargs)

    async def aclose(self):
        """The disk closes it, once the jobs that a crash left behind have run."""

    def _later(self, action, *args):
        delay = self._disk.random.expovariate(2 / self._disk.latency)
        asyncio.get_running_loop().call_later(delay, action, *args)

    def _execute(self):
        future, job = self._jobs[0]
        changes = self._db.total_changes
        try:
            self._later(self._answer, future.set_result, job())
        except Exception as error:
            self._later(self._answer, future.set_exception, error)
        if self._db.total_changes != changes:
            self._disk.note_write()

    def _answer(self, give, value):
        future, _ = self._jobs.popleft()
        if not future.done():
            give(value)
        if self._jobs:
            self._later(self._execute)

import pytest

from entityrt import Schema
from entityrt.state.rows import Binding
from entityrt.state.transactions import Transaction, records_for
from entityrt.state.views import View


class Db:
    """One stream in memory, with a collection named `rows` that any version of the code can open."""

    STREAM = "db:test"

    def __init__(self):
        self.view = View()
        self.transaction = Transaction({self.STREAM: self.view})

    def open(self, collection):
        return self.handle(type("Tables", (Schema,), {"rows": collection})).rows

    def handle(self, schema):
        return schema(Binding(self.STREAM, lambda: self.transaction, writable=True))

    def begin(self):
        self.transaction = Transaction({self.STREAM: self.view})

    def commit(self):
        writes = self.transaction.take()
        try:
            self.view = self.view.apply(records_for(writes, lambda _: self.view, 0).get(self.STREAM, []))
        finally:
            self.begin()

    def stored(self, key):
        return self.transaction.view(self.STREAM).get("state:rows", key)


@pytest.fixture(scope="session")
def new_db():
    return Db


@pytest.fixture
def db():
    return Db()

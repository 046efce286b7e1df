"""The runtime's rows that a handler sets and removes by name: its schedules and subscriptions."""

from collections.abc import Callable

from entityrt.entities.wake.scopes import Scope
from entityrt.state.transactions import RowId, Write


class OwnRow:
    def __init__(self, scope: Scope, type: str, key: str) -> None:
        self._transaction = scope.transaction
        self.id = RowId(scope.url, type, key)
        self.before = scope.transaction.view(scope.url).get(type, key)

    def set(self, data: str, stamp: Callable[[float], str]) -> None:
        self._transaction.write(Write(self.id, "upsert", data, self.before, lambda _: data, stamp))

    def remove(self) -> None:
        if self.before is not None:
            self._transaction.write(Write(self.id, "delete", None, self.before))

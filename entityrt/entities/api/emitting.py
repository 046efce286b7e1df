"""Progress events, which are visible at once and are no part of a transaction."""

from entityrt.entities.model.journal import Entry
from entityrt.entities.wake.host import Proposal
from entityrt.entities.wake.scopes import Scope
from entityrt.errors import InvalidValue
from entityrt.log.events import Record
from entityrt.state.schemas import RESERVED, tables_of
from entityrt.state.values import check_name, encode


def emit(scope: Scope, type: str, value: object) -> None:
    wake = scope.wake
    check_name(type, "An emitted event's type")
    if not type or type.startswith(RESERVED) or any(t.type == type for t in tables_of(wake.type.state).values()):
        raise InvalidValue(
            f"{wake.url} cannot emit the type {type!r}: readers would take it for a row. Choose one that is "
            f"no collection's event type and does not start with {RESERVED!r}."
        )
    data = encode(value, f"The emitted {type!r}")
    wake.on_loop(lambda: _append(scope, type, data))


def _append(scope: Scope, type: str, data: str) -> None:
    wake, number = scope.wake, scope.emitted
    scope.emitted += 1
    if scope.closed or scope.is_abandoned or scope.is_replaying:
        return
    if not scope.has_emitted:
        # Use the attempt's number up, so that one after a crash has another.
        scope.has_emitted = True
        wake.propose(Proposal(Entry("emit", scope.path, attempt=scope.attempt, **wake.first_fields())))
    wake.host.emit(Record(type, f"{scope.path}:{scope.attempt}:{number}", "emit", data))

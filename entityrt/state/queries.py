"""What a query means: the parsing of `where` and `order_by`, and how rows are matched and sorted.

Nothing here knows of indexes. `indexes.py` uses them to find fewer candidate rows, and judges those by these rules.
"""

import difflib
import operator
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple, TypeVar

from entityrt.errors import InvalidValue
from entityrt.state.tables import Table

T = TypeVar("T")

FieldValues = Mapping[str, Any]
"""The values of a row's fields by name, for at least the fields that a query names."""


class RowValues(dict[str, Any]):
    """The values of a loaded row. Each is read when it is first needed, since reading a computed field may raise."""

    __slots__ = ("_row", "_value")

    def __init__(self, table: Table, row: Any) -> None:
        self._value, self._row = table.rows.comparable, row

    def __missing__(self, name: str) -> Any:
        value = self[name] = self._value(self._row, name)
        return value


def _none_first(value: Any) -> tuple[bool, Any]:
    return value is not None, value


def _ordering(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: compare(a is not None, b is not None) if a is None or b is None else compare(a, b)


def _is_in(value: Any, options: Collection[Any]) -> bool:
    try:
        return value in options
    except TypeError:  # The options are a set, and the value is not hashable.
        return value in [*options]


_TESTS: dict[str, Callable[[Any, Any], Any]] = {
    "eq": operator.eq,
    "ne": operator.ne,
    "lt": _ordering(operator.lt),
    "lte": _ordering(operator.le),
    "gt": _ordering(operator.gt),
    "gte": _ordering(operator.ge),
    "in": _is_in,
    "contains": lambda value, part: value is not None and part in value,
}


class Condition(NamedTuple):
    """One entry of a `where`."""

    field: str
    operator: str
    operand: Any


class RowFilter:
    """A parsed `where`, such as `{"status": "open", "score__gte": 3}`. Raises `InvalidValue` for one that is not valid.

    Operands may be in their JSON form, so a `where` can be stored, or come from a command line or a request.
    """

    def __init__(self, table: Table, where: Mapping[str, Any] | None) -> None:
        if not (where is None or isinstance(where, Mapping)):
            raise InvalidValue(f"`where` must be a dict such as {{'score__gte': 3}}, not {type(where).__name__}.")
        self._table = table
        self.conditions = [_condition(table, name, operand) for name, operand in (where or {}).items()]
        self.fields = [*dict.fromkeys(condition.field for condition in self.conditions)]

    def matches(self, row: Any) -> bool:
        """Whether a loaded row meets every condition."""
        return self.holds_for(RowValues(self._table, row))

    def holds_for(self, values: FieldValues) -> bool:
        """Like `accepts`, but it raises the error."""
        if isinstance(verdict := self.accepts(values), Exception):
            raise verdict
        return verdict

    def accepts(self, values: FieldValues) -> bool | Exception:
        """Whether a row with these values meets every condition, or else the error that keeps one from being tested.

        A row that fails any condition has no error, so that errors do not depend on which one an index checked first.
        """
        problem = None
        for field, name, operand in self.conditions:
            try:
                value = values[field]
            except Exception as error:  # It is a computed field.
                problem = problem or error
                continue
            try:
                if not _TESTS[name](value, operand):
                    return False
            except (TypeError, ArithmeticError) as error:
                problem = problem or InvalidValue(
                    f"`{field}__{name}` cannot compare the value {_shown(value)} of field {field!r} in "
                    f"{self._table.name!r} with {_shown(operand)}: {error}."
                )
        return problem or True


def _condition(table: Table, name: object, operand: Any) -> Condition:
    if not isinstance(name, str):
        raise InvalidValue(f"The keys of `where` must be the names of fields, not {name!r}.")
    field, _, test = name.rpartition("__")
    if not field or not test or name in (table.rows.field_names or ()):
        field, test = name, "eq"
    _require_field(table, field, "filter")
    if test not in _TESTS:
        raise InvalidValue(f"{name!r} in `where` has the unknown operator {test!r}. Use one of: {', '.join(_TESTS)}.")
    if test == "in":
        if not isinstance(operand, Collection) or isinstance(operand, str | bytes):
            raise InvalidValue(f"{name!r} in `where` takes a list of values, not {_shown(operand)}.")
        operand = [typed_operand(table, field, option) for option in operand]
        with suppress(TypeError):
            operand = frozenset(operand)
    elif test == "contains":
        items = table.rows.operand(field, [operand])
        if isinstance(items, Collection) and len(items) == 1 and type(operand) is not type(item := next(iter(items))):
            operand = item
    else:
        operand = typed_operand(table, field, operand)
    return Condition(field, test, operand)


def typed_operand(table: Table, field: str, value: Any) -> Any:
    """A value from a query, as it is compared with the values of a field."""
    value = table.rows.operand(field, value)
    if isinstance(value, datetime) and value.tzinfo:
        with suppress(OverflowError):
            # In the hour that a named zone repeats, `==` is false for any datetime of another zone.
            return value.astimezone(UTC)
    return value


class _NoSuchField(KeyError):
    def __init__(self, field: str, is_close: bool) -> None:
        super().__init__(field)
        self.is_close = is_close
        """Whether the collection has a field with a similar name."""


def _require_field(table: Table, field: str, use: str) -> None:
    known = table.rows.field_names
    if known is not None and field not in known:
        close = difflib.get_close_matches(field, known, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"It has: {', '.join(known)}."
        raise InvalidValue(f"Collection {table.name!r} has no field {field!r} to {use} by. {hint}") from _NoSuchField(
            field, bool(close)
        )


def where_fields_exist(tables: Mapping[str, Table], parse: Callable[[Table], T]) -> dict[str, T]:
    """Parse one query for each collection that has its fields. If none has, raise the error of the closest."""
    parsed, errors = {}, []
    for name, table in tables.items():
        try:
            parsed[name] = parse(table)
        except InvalidValue as error:
            if not isinstance(error.__cause__, _NoSuchField):
                raise
            errors.append((not error.__cause__.is_close, error))
    if errors and not parsed:
        raise min(errors, key=operator.itemgetter(0))[1]
    return parsed


def _shown(value: object) -> str:
    text = repr(value)
    return f"{text if len(text) <= 60 else text[:59] + '…'} ({type(value).__name__})"


class Candidate(NamedTuple):
    """A row that a query is considering."""

    offset: float
    """Where it was inserted, which breaks ties."""
    key: str
    values: FieldValues
    row: Any = None
    """The row itself, if it had to be loaded."""
    error: Exception | None = None
    """Why the filter could not be applied to it. This is raised only if the row would be in the result."""


class Query:
    """The parsed arguments of `find`, apart from `after`."""

    def __init__(
        self,
        table: Table,
        where: Mapping[str, Any] | None = None,
        order_by: str | Sequence[str] | None = None,
        limit: int | None = None,
        *,
        newest_first: bool = False,
    ) -> None:
        assert not (newest_first and order_by), "only the order of insertion can be reversed"
        if limit is not None and (not isinstance(limit, int) or isinstance(limit, bool) or limit < 0):
            raise InvalidValue(f"`limit` must be a whole number from 0, or None, not {limit!r}.")
        names = () if order_by is None else [order_by] if isinstance(order_by, str) else order_by
        if not isinstance(names, Sequence) or not all(isinstance(name, str) and name.strip("-") for name in names):
            raise InvalidValue(f"`order_by` must be a field, such as '-score', or a list of fields, not {order_by!r}.")
        self.table = table
        self.filter = RowFilter(table, where)
        self.limit = limit
        self.newest_first = newest_first
        self.order: dict[str, bool] = {}
        """The fields to sort by, each with whether it is descending."""
        for name in names:
            _require_field(table, name.removeprefix("-"), "order")
            self.order.setdefault(name.removeprefix("-"), name.startswith("-"))
        self.fields = [*dict.fromkeys([*self.filter.fields, *self.order])]

    def page(self, matches: Iterable[Candidate], after: Candidate | None) -> list[Candidate]:
        """Sort the matching rows, and return those that follow `after`, up to the limit."""
        # The cursor is sorted among the rows, just behind the row that it stands for.
        cursor = after and after._replace(offset=after.offset + 0.5)
        rows = sorted([*matches, cursor] if cursor else matches, key=operator.itemgetter(0), reverse=self.newest_first)
        for field, is_descending in reversed(self.order.items()):
            self._sort(rows, field, is_descending)
        start = next(index + 1 for index, row in enumerate(rows) if row is cursor) if cursor else 0
        page = rows[start:][: self.limit]
        for row in page:
            if row.error:
                raise row.error
        return page

    def _sort(self, rows: list[Candidate], field: str, is_descending: bool) -> None:
        try:
            rows.sort(key=lambda row: _none_first(row.values[field]), reverse=is_descending)
        except (TypeError, ArithmeticError) as error:
            raise InvalidValue(
                f"Collection {self.table.name!r} cannot be ordered by {field!r}, because the values of that field "
                f"cannot be compared: {error}."
            ) from error

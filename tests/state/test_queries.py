"""A query gives what the same expression gives in plain Python, and an index changes only its cost."""

import enum
import operator
import zlib
from contextlib import nullcontext, suppress
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from random import Random

import pytest
from pydantic import BaseModel, model_validator
from structlog.testing import capture_logs

from entityrt import Collection, InvalidDefinition, InvalidRow, InvalidValue, Schema
from entityrt.log.events import Record
from entityrt.state import indexes, snapshots
from entityrt.state.descriptions import from_description
from entityrt.state.queries import RowFilter
from entityrt.state.rows import newest
from entityrt.state.schemas import describe
from entityrt.state.transactions import Conflict
from entityrt.state.views import DELETES_KEPT


class Status(enum.Enum):
    OPEN = "open"
    DONE = "done"


class Task(BaseModel):
    key: str
    status: Status = Status.OPEN
    team: str | None = None
    score: int | None = 0
    price: Decimal = Decimal(0)
    due: datetime | None = None
    tags: list[str] = []


EPOCH = datetime(2030, 1, 1, tzinfo=UTC)
VALUES = {
    "status": [*Status],
    "team": [None, "", "red", "reddish", "blue"],
    "score": [None, -1, 0, 2, 10, 10**20],
    "price": [Decimal("9.5"), Decimal("10"), Decimal("10.0")],
    "due": [None, EPOCH, EPOCH.astimezone(timezone(timedelta(hours=5))), EPOCH + timedelta(hours=1)],
    "tags": [[], ["a"], ["a", "b"]],
}
INDEXES = [[], ["score"], ["status", ("team", "score")], [*VALUES]]


def rank(value):
    return (0,) if value is None else (1, value)


def holds(value, test, operand):
    if test == "in":
        return value in operand
    if test == "contains":
        return value is not None and operand in value
    return getattr(operator, test.replace("te", "e"))(rank(value), rank(operand))


def random_query(random):
    where = {}
    for field in random.choices([*VALUES], k=random.randrange(4)):
        tests = ["eq", "eq", "ne", "in"] + ["lt", "lte", "gt", "gte"] * (field != "status")
        test = random.choice(tests + ["contains"] * (field in ("team", "tags")))
        operand = random.choices(VALUES[field], k=random.randrange(4)) if test == "in" else random.choice(VALUES[field])
        where[field, test] = random.choice(["a", "red"]) if test == "contains" else operand
    fields = random.sample(["team", "score", "price", "due", "tags", "key"], random.randrange(3))
    return where, [random.choice(["", "-"]) + field for field in fields], random.choice([None, 1, 3, 8])


def check_query(random, handles):
    conditions, order_by, limit = random_query(random)
    where = {field if test == "eq" else f"{field}__{test}": value for (field, test), value in conditions.items()}
    expected = [
        row
        for row in handles[0]
        if all(holds(getattr(row, field), test, value) for (field, test), value in conditions.items())
    ]
    for name in reversed(order_by):
        expected.sort(key=lambda row: rank(getattr(row, name.lstrip("-"))), reverse=name[0] == "-")
    start = random.randrange(len(expected) + 1)
    for rows in handles:
        assert rows.count(where) == len(expected), where
        assert rows.find(where, order_by=order_by, limit=limit) == expected[:limit], (where, order_by)
        page = rows.find(where, order_by=order_by, limit=limit, after=expected[start - 1] if start else None)
        assert page == expected[start:][:limit], (where, order_by, start)
        if not order_by:
            assert newest(rows, where, 3, start) == expected[::-1][start:][:3][::-1], (where, start)


def write_some(random, rows):
    for _ in range(random.randrange(1, 12)):
        key, fields = str(random.randrange(30)), {name: random.choice(values) for name, values in VALUES.items()}
        if key not in rows:
            rows.insert({"key": key, **fields})
        elif random.random() < 0.3:
            rows.delete(key)
        else:
            rows.update(key, score=fields["score"], team=fields["team"])


def negate_score(row, version):
    return row | {"score": row["score"] and -row["score"]}


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(n, marks=pytest.mark.slow) for n in range(4, 60))])
def test_queries_equal_plain_python_through_writes_conflicts_restarts_and_upgrades(db, seed, monkeypatch):
    random, version = Random(seed), 1
    monkeypatch.setattr(indexes, "_SHORTEST_CHANGE_LOG", random.choice([8, 256]))

    def deploy():
        return [db.open(Collection(Task, indexes=each, version=version, upgrade=negate_score)) for each in INDEXES]

    handles, pending = deploy(), []
    for _ in range(20):
        write_some(random, handles[0])
        for _ in range(3):
            check_query(random, handles)
        match random.choice(["commit"] * 4 + ["abort", "suspend", "suspend", "resume", "restart", "upgrade"]):
            case "abort":
                db.begin()
            case "suspend":
                pending.append(db.transaction)
                db.begin()
            case "resume" if pending:
                db.transaction = pending.pop()
            case "restart":
                db.view = snapshots.unpack(snapshots.pack(db.view))
                db.begin()
            case "upgrade":
                version += 1
                handles = deploy()
            case _:
                with suppress(Conflict):
                    db.commit()


@pytest.fixture(params=[[], ["status", "team", "score", "due"]], ids=["scan", "index"])
def tasks(request, db):
    tasks = db.open(Collection(Task, indexes=request.param))
    for key, score in zip("abcd", [1, 2, 2, 2], strict=True):
        tasks.insert(Task(key=key, score=score, due=EPOCH, status="done" if key == "a" else "open"))
    db.commit()
    return tasks


def keys(rows):
    return "".join(row.key for row in rows)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"where": {"scor": 1}}, "no field 'scor' to filter by. Did you mean 'score'"),
        ({"where": {"score__above": 1}}, "unknown operator 'above'"),
        ({"where": {"score__gt": "high"}}, r"1 \(int\) of field 'score' in 'rows' with 'high' \(str\)"),
        ({"where": {"due__gt": datetime(2030, 1, 1)}}, "field 'due'.*naive"),
        ({"where": {"score__contains": 1}}, "score__contains"),
        ({"where": {"team__in": "red"}}, "takes a list"),
        ({"where": "score > 1"}, "must be a dict"),
        ({"order_by": "-rank"}, "no field 'rank' to order by"),
        ({"order_by": "status"}, "cannot be ordered by 'status'"),
        ({"order_by": 3}, "`order_by` must be"),
        ({"limit": -1}, "`limit` must be"),
        ({"after": "a"}, "`after` must be the last row"),
    ],
)
def test_a_bad_query_names_its_cause(tasks, arguments, cause):
    with pytest.raises(InvalidValue, match=cause):
        tasks.find(**arguments)


@pytest.mark.parametrize("bad", ["score", ["rank"], [()], [3], ["-score"], None])
def test_an_index_that_cannot_work_is_refused(bad):
    with pytest.raises(InvalidDefinition):
        Collection(Task, indexes=bad)


def test_operands_may_be_in_their_json_form(tasks):
    where = {"status__in": ["open"], "due__gte": "2030-01-01T05:00:00+05:00", "price": "0.0"}
    assert keys(tasks.find(where, order_by="due", after={"key": "b", "due": "2030-01-01T00:00:00Z"})) == "cd"
    table = type("Tables", (Schema,), {"rows": Collection(Task)})._tables["rows"]
    assert keys(filter(RowFilter(table, where).matches, tasks)) == "bcd"


@pytest.mark.parametrize("indexed", [[], ["size"]])
def test_dict_rows_may_lack_a_field_or_mix_types(db, indexed):
    notes = db.open(Collection(indexes=indexed))
    for key, fields in enumerate([{"size": 2}, {}, {"size": "2"}, {"size": 1.5}, {"size": [2]}]):
        notes.insert({"key": key, **fields})
    assert [row["key"] for row in notes.find({"size__in": [2.0, None]})] == [0, 1]
    with pytest.raises(InvalidValue, match="ordered by 'size'"):
        notes.find(order_by="size", limit=1)
    notes.delete(2)
    notes.delete(4)
    assert [row["key"] for row in notes.find(order_by="-size")] == [0, 3, 1]


def test_a_row_that_no_longer_validates_fails_a_query_until_it_is_replaced(db, tasks):
    db.open(Collection()).insert({"key": "e", "score": "high"})
    with pytest.raises(InvalidRow, match="'e'"):
        tasks.find({"score": 1})
    tasks.upsert(Task(key="e", score=1))
    assert keys(tasks.find({"score": 1})) == "ae"


def test_paging_goes_on_after_a_row_that_was_changed_or_deleted(db, tasks):
    last = tasks.find(order_by="score", limit=3)[-1]
    tasks.update(last.key, score=0)
    assert keys(tasks.find(order_by="score", after=last)) == "d"
    tasks.delete(last.key)
    assert keys(tasks.find(order_by="score", after=last)) == "d"
    db.commit()
    assert keys(tasks.find(order_by=["score", "key"], after=last)) == "d"
    db.view = snapshots.unpack(snapshots.pack(db.view))
    for deletes in range(2 * DELETES_KEPT):
        if deletes in (0, DELETES_KEPT):
            db.begin()
            assert keys(tasks.find(order_by="score", after=last)) == keys(tasks.find(after=last)) == "d"
        db.view = db.view.apply(
            [Record("other", str(deletes), "insert", "{}"), Record("other", str(deletes), "delete")]
        )
    db.begin()
    with pytest.raises(InvalidValue, match="deleted long ago"):
        tasks.find(order_by="score", after=last)


def test_a_snapshot_does_not_hold_the_key_of_a_deleted_row(db, tasks):
    tasks.insert(Task(key="ada@example.com"))
    tasks.delete("ada@example.com")
    db.commit()
    assert b"ada@" not in zlib.decompress(snapshots.pack(db.view).data)


@pytest.mark.parametrize("seed", range(3))
def test_an_index_does_not_change_which_error_is_raised(db, seed):
    random, values = Random(seed), [1, 2, 3, None, None, "x", [1]]
    handles = [db.open(Collection(indexes=each)) for each in ([], ["a"], ["b"], ["a", "b", "c"])]
    for key in range(12):
        handles[0].insert(
            {"key": key, "a": random.randrange(3), "b": random.choice(values), "c": random.choice(values)}
        )

    def outcome(call, *args, **options):
        try:
            return call(*args, **options)
        except InvalidValue as error:
            return str(error)

    tests = {"a": 1, "a__in": [0, 2], "a__gt": 0, "b__gt": 1, "b__ne": "x", "c__contains": 1, "c__lte": 2}
    for _ in range(150):
        where = dict(random.sample([*tests.items()], random.randrange(1, 4)))
        options = {"order_by": random.choice([None, "a", "-a", "b"]), "limit": random.choice([None, 1, 2, 4])}
        found = [(outcome(rows.find, where, **options), outcome(rows.count, where)) for rows in handles]
        assert found == found[:1] * 4, (where, options)


def test_without_the_model_times_and_decimals_still_compare_as_such(db, tasks):
    tasks.update("a", price="10", due=EPOCH + timedelta(seconds=0.5))
    tasks.update("b", price="9.5")
    described = db.handle(from_description(describe(type("Tables", (Schema,), {"rows": Collection(Task)})))).rows
    for query in ({"order_by": "-due"}, {"order_by": "-price"}, {"where": {"price__gt": 9.75}}):
        assert described.find(**query)[0]["key"] == "a"
    assert described.count({"due": "2030-01-01T05:00:00+05:00"}) == 3


@pytest.mark.parametrize(("key", "conflicts"), [("a", True), ("b", False)])
def test_only_the_rows_that_are_returned_count_as_read(db, tasks, key, conflicts):
    tasks.find(order_by="score", limit=1)
    tasks.update(key, team="red")
    ours = db.transaction
    db.begin()
    tasks.update(key, score=9)
    db.commit()
    db.transaction = ours
    with pytest.raises(Conflict) if conflicts else nullcontext():
        db.commit()
    assert (tasks.get(key).score, tasks.get(key).team) == (9, None if conflicts else "red")


class Counted(BaseModel):
    key: str
    team: str
    score: int

    @model_validator(mode="after")
    def count(self):
        WORK.append(self.key)
        return self


WORK = []


def fill(db, size):
    rows = (f'{{"key":"{n}","team":"{"ab"[n % 2]}","score":{n // 4}}}' for n in range(size))
    db.view = db.view.apply([Record("state:rows", str(n), "insert", row) for n, row in enumerate(rows)])
    db.view = snapshots.unpack(snapshots.pack(db.view))
    db.begin()


@pytest.mark.parametrize(
    "query",
    [
        lambda rows: rows.find(order_by="-score", limit=10),
        lambda rows: rows.find({"team": "a"}, limit=10),
        lambda rows: rows.find({"team__in": ["a", "b"], "score__gt": 9}, order_by="score", limit=10),
        lambda rows: rows.find(order_by=["team", "-score"], limit=10, after={"key": "40", "team": "a", "score": 10}),
        lambda rows: rows.find({"score__lt": 2}),
        lambda rows: newest(rows, None, 10, 5),
        lambda rows: newest(rows, {"team": "a"}, 10, 5),
        lambda rows: rows.count({"team": "a", "score__gte": 1}),
    ],
)
def test_an_indexed_query_does_the_same_work_at_any_size_also_after_a_write(new_db, query, monkeypatch):
    accepts = RowFilter.accepts
    monkeypatch.setattr(RowFilter, "accepts", lambda self, values: WORK.append(values) or accepts(self, values))
    costs = []
    for size in (100, 2000):
        fill(db := new_db(), size)
        rows = db.open(Collection(Counted, indexes=[("team", "score")]))
        rows.update("1", score=0)
        query(rows)  # The index is built in a transaction that is then abandoned.
        db.begin()
        WORK.clear()
        for score in range(3):
            rows.update("0", score=score)
            query(rows)
            db.commit()
            query(rows)
        costs.append(len(WORK))
    assert costs[0] == costs[1] < 250


def test_an_index_adds_no_validation_to_a_load_or_a_write(new_db):
    costs = []
    for indexed in ([], ["score"]):
        WORK.clear()
        fill(db := new_db(), 100)
        rows = db.open(Collection(Counted, indexes=indexed))
        loading = len(WORK)
        rows.count({"score": 1})
        WORK.clear()
        rows.update("1", score=5)
        db.commit()
        costs.append((loading, len(WORK)))
    assert costs[0] == costs[1]


def test_a_slow_scan_warns_once_and_names_the_index(db, monkeypatch):
    monkeypatch.setattr(indexes, "_SLOW_SCAN_ROWS", 100)
    fill(db, 100)
    with capture_logs() as lines:
        for rows in (db.open(Collection(Counted)), db.open(Collection(Counted, indexes=[("team", "score")]))):
            for team in "ab":
                rows.find({"team": team}, order_by="-score", limit=3)
    assert len(lines) == 1
    assert "indexes=[('team', 'score')]" in lines[0]["event"]

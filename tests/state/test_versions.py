"""Rows are upgraded as they are read, and stored so when they are next written."""

import json

import pytest
from pydantic import BaseModel

from entityrt import Collection, InvalidDefinition, InvalidRow, Schema
from entityrt.state.descriptions import disagreement, from_description
from entityrt.state.schemas import describe, read_only, refused_rows


class Price(BaseModel):
    key: str
    amount: int


def upgrade(row, version):
    return row | {"amount": row["amount"] * 100 if version == 1 else row["amount"] + 1}


def prices(version, upgrade=upgrade):
    return Collection(Price, version=version, upgrade=upgrade)


def schema(collection):
    return type("Shop", (Schema,), {"rows": collection})


@pytest.fixture(autouse=True)
def old_row(db):
    db.open(Collection()).insert({"key": "a", "amount": 2, "unknown": True})
    db.commit()


def test_a_read_upgrades_through_each_version_and_stores_nothing(db):
    before = db.stored("a")
    assert [db.open(prices(version)).get("a").amount for version in (1, 2, 3)] == [2, 200, 201]
    assert db.stored("a") == before


@pytest.mark.parametrize("write", [lambda rows: rows.update("a"), lambda rows: rows.upsert(rows.get("a"))])
def test_a_write_stores_the_upgraded_row_so_that_it_is_upgraded_only_once(db, write):
    write(db.open(prices(2)))
    assert [db.open(prices(version)).get("a").amount for version in (2, 3)] == [200, 201]
    assert db.open(Collection(version=2)).get("a") == {"key": "a", "amount": 200, "unknown": True}


@pytest.mark.parametrize(
    "use",
    [
        lambda rows: rows.get("a"),
        lambda rows: rows.to_list(),
        lambda rows: rows.find({"amount": 1}),
        lambda rows: rows.update("a", amount=1),
        lambda rows: rows.upsert({"key": "a", "amount": 1}),
        lambda rows: rows.delete("a"),
    ],
)
def test_code_that_meets_a_newer_row_leaves_it_alone(db, use):
    db.open(prices(3)).update("a")
    before = db.stored("a")
    with pytest.raises(InvalidRow, match=r"'a' of 'rows' in db:test has version 3.*only version 2"):
        use(db.open(prices(2)))
    assert db.stored("a") == before


@pytest.mark.parametrize(
    ("broken", "cause"),
    [
        (lambda row, version: row["cents"], "KeyError: 'cents'"),
        (lambda row, version: row.update(amount=1), "must return the row"),
        (lambda row, version: row | {"amount": float("nan")}, "NaN in field 'amount'"),
        (None, "no `upgrade` function"),
    ],
)
def test_an_upgrade_that_fails_names_the_row_and_both_versions_and_changes_nothing(db, broken, cause):
    before, rows = db.stored("a"), db.open(prices(2, broken))
    with pytest.raises(InvalidRow, match=f"'a' of 'rows' in db:test .* from version 1 to version 2.*{cause}"):
        rows.update("a", amount=5)
    assert db.stored("a") == before
    rows.upsert({"key": "a", "amount": 5})
    assert rows.get("a").amount == 5


@pytest.mark.parametrize("options", [{"version": 0}, {"version": "2"}, {"version": True}, {"upgrade": 3}])
def test_a_version_that_cannot_work_is_refused(options):
    with pytest.raises(InvalidDefinition):
        Collection(Price, **options)


def test_a_row_cannot_claim_a_version_of_its_own(db):
    with pytest.raises(InvalidRow, match="holds a row's version"):
        db.open(Collection()).insert({"entityrt:version": 9, "key": "b"})


def test_the_rows_that_a_schema_refuses_are_listed(db):
    db.open(prices(3)).insert({"key": "newer", "amount": 1})
    db.open(Collection()).insert({"key": "incomplete"})
    db.open(Collection(version=2)).insert({"key": "invalid", "amount": "many"})
    db.commit()
    refused = [(name, key) for name, key, _ in refused_rows(schema(prices(2)), db.STREAM, db.view)]
    assert refused == [("rows", "newer"), ("rows", "incomplete"), ("rows", "invalid")]


def test_only_a_new_version_may_change_the_type_of_a_field():
    class Text(BaseModel):
        key: str
        amount: str

    made_with = describe(schema(prices(1)))
    assert "amount" in disagreement(made_with, describe(schema(Collection(Text))))
    assert disagreement(made_with, describe(schema(Collection(Text, version=2)))) is None


def test_a_process_without_the_code_reads_rows_as_stored_and_writes_only_the_described_version(db):
    db.open(prices(2)).insert({"key": "b", "amount": 7})
    db.commit()
    described = from_description(describe(schema(prices(2))))
    assert [row["amount"] for row in read_only(described, db.STREAM, db.view).rows] == [2, 7]
    rows = db.handle(described).rows
    rows.update("b", amount=8)
    assert json.loads(db.stored("b"))["amount"] == db.open(prices(2)).get("b").amount == 8
    with pytest.raises(InvalidRow, match="from version 1 to version 2"):
        rows.update("a", amount=3)

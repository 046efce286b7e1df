"""Fields that the running code does not know survive its writes, and never override what it writes."""

import json

import pytest
from pydantic import AliasChoices, BaseModel, ConfigDict, Field, create_model, model_validator

from entityrt import Collection


class Pet(BaseModel):
    name: str
    age: int = 1


class Owner(BaseModel):
    key: str
    pets: list[Pet]


def edit(pets, index, **fields):
    for name, value in fields.items():
        setattr(pets[index], name, value)


NEW = Pet(name="New")
EDITS = {
    "edit and append": ("ABC", lambda pets: (edit(pets, 1, age=2), pets.append(NEW)), [0, 1, 2, None]),
    "edit twins and append": ("AAA", lambda pets: (edit(pets, 0, name="Z"), pets.append(NEW)), [0, 1, 2, None]),
    "edit and prepend": ("ABC", lambda pets: (edit(pets, 0, age=2), pets.insert(0, NEW)), [None, 0, 1, 2]),
    "prepend to twins": ("AA", lambda pets: pets.insert(0, NEW), [None, 0, 1]),
    "edit and remove": ("ABC", lambda pets: (edit(pets, 2, age=2), pets.pop(0)), [1, 2]),
    "edit and reverse": ("ABC", lambda pets: (edit(pets, 0, age=2), pets.reverse()), [2, 1, 0]),
    "remove and append": ("ABC", lambda pets: (pets.pop(0), pets.append(NEW)), [1, 2, None]),
    "edit all and prepend": (
        [*map(str, range(150))],
        lambda pets: ([edit(pets, index, age=2) for index in range(150)], pets.insert(0, NEW)),
        [None, *range(150)],
    ),
}


def tagged(db, names):
    pets = [{"name": name, "age": 1, "tag": tag} for tag, name in enumerate(names)]
    db.open(Collection()).insert({"key": "k", "pets": pets})
    return db.open(Collection(Owner))


def tags(db):
    return [pet.get("tag") for pet in json.loads(db.stored("k"))["pets"]]


@pytest.mark.parametrize("by_upsert", [False, True])
@pytest.mark.parametrize("case", EDITS)
def test_each_item_keeps_its_own_unknown_fields(db, case, by_upsert):
    names, change, expected = EDITS[case]
    owners = tagged(db, names)
    if by_upsert:
        change((owner := owners.get("k")).pets)
        owners.upsert(owner)
    else:
        owners.update("k", lambda owner: change(owner.pets))
    assert tags(db) == expected


def test_an_update_follows_an_item_that_is_changed_wholly_and_moved(db):
    tagged(db, "AAB").update("k", lambda it: (edit(it.pets, 0, name="Z", age=9), it.pets.insert(0, NEW)))
    assert tags(db) == [None, 0, 1, 2]


Before = create_model("Before", key=str, name=str, visits=(int, 0))


class RenamedByValidator(BaseModel):
    key: str
    full_name: str

    @model_validator(mode="before")
    @classmethod
    def rename(cls, data):
        return data | {"full_name": data["name"]} if isinstance(data, dict) and "name" in data else data


def renamed(alias, extra="ignore"):
    full_name = (str, Field(validation_alias=alias))
    return create_model("After", __config__=ConfigDict(extra=extra), key=str, full_name=full_name)


@pytest.mark.parametrize(
    "model",
    [
        renamed(AliasChoices("full_name", "name")),
        renamed(AliasChoices("name", "full_name")),
        renamed("name", "forbid"),
        renamed("name", "allow"),
        RenamedByValidator,
    ],
)
def test_a_renamed_field_is_read_from_its_old_name_and_keeps_its_updates(db, model):
    db.open(Collection(Before)).insert({"key": "k", "name": "old", "visits": 3})
    people = db.open(Collection(model))
    assert people.get("k").full_name == "old"
    for name in ("new", "newer"):
        people.update("k", full_name=name)
        assert people.get("k").full_name == name
    assert json.loads(db.stored("k"))["visits"] == 3


def test_code_from_before_a_rename_reads_the_new_value(db):
    db.open(Collection(Before)).insert({"key": "k", "name": "old"})
    db.open(Collection(renamed("name"))).update("k", full_name="new")
    assert db.open(Collection(Before)).get("k").name == "new"


def test_ignoring_an_unknown_field_does_not_hide_the_extras_of_an_inner_model(db):
    inner = create_model("Inner", __config__=ConfigDict(extra="allow"))
    outer = create_model("Outer", __config__=ConfigDict(extra="forbid"), key=str, inner=inner)
    db.open(Collection()).insert({"key": "k", "inner": {"a": 1}, "unknown": 2})
    assert db.open(Collection(outer)).get("k").inner.a == 1

"""Promise 8: rows that other versions of the code wrote stay whole."""

import pytest
from pydantic import BaseModel, ConfigDict

from entityrt import Collection, InvalidRow, OnChange, Registry, Runtime, Schema, db


class Pet(BaseModel):
    name: str


class TaggedPet(Pet):
    tag: int = 0


class Old(BaseModel):
    key: str
    name: str
    pets: list[Pet] = []


class New(BaseModel):
    key: str
    name: str
    pets: list[TaggedPet] = []
    age: int = 7


class Forbidding(Old):
    model_config = ConfigDict(extra="forbid")


class Incompatible(BaseModel):
    key: str
    name: int


async def release(location, model, edit):
    """Run one version of an application, and return the rows as it then reads them."""
    registry = Registry()

    class People(Schema):
        people = Collection(model)

    @registry.define("town", state=People)
    async def town(ctx):
        edit(ctx.state.people)

    async with Runtime(registry, location) as runtime:
        await runtime.call("/town/a", None)
        return (await runtime.read("/town/a")).people.to_list()


async def test_a_new_field_with_a_default_just_appears(location):
    await release(location, Old, lambda people: people.insert({"key": "a", "name": "Ada"}))
    assert await release(location, New, len) == [New(key="a", name="Ada", age=7)]


@pytest.mark.parametrize("old", [Old, Forbidding])
async def test_fields_that_this_code_does_not_know_survive_its_updates(location, old):
    ada = New(key="a", name="Ada", age=36, pets=[TaggedPet(name="Puff", tag=5)])
    await release(location, New, lambda people: people.insert(ada))
    await release(location, old, lambda people: people.update("a", name="Countess"))
    await release(location, old, lambda people: people.update("a", lambda row: row.pets.insert(0, Pet(name="Rex"))))
    pets = [TaggedPet(name="Rex"), TaggedPet(name="Puff", tag=5)]
    assert await release(location, New, len) == [New(key="a", name="Countess", age=36, pets=pets)]


async def test_items_that_look_alike_to_this_code_keep_their_own_unknown_fields(location):
    def rename_first(row):
        row.pets[0].name = "Rex"

    twins = [TaggedPet(name="Puff", tag=tag) for tag in (1, 2)]
    await release(location, New, lambda people: people.insert(New(key="a", name="Ada", pets=twins)))
    await release(location, Old, lambda people: people.update("a", rename_first))
    [ada] = await release(location, New, len)
    assert ada.pets == [TaggedPet(name="Rex", tag=1), TaggedPet(name="Puff", tag=2)]


async def test_a_row_that_no_longer_validates_is_named_and_left_as_it_is(location):
    await release(location, Old, lambda people: people.insert({"key": "a", "name": "Ada"}))
    with pytest.raises(InvalidRow, match=r"'a' of 'people' in /town/a .* name: "):
        await release(location, Incompatible, len)
    assert await release(location, Old, len) == [Old(key="a", name="Ada")]


class Counted(BaseModel):
    key: str
    name: int


def count_letters(row, version):
    return row | {"name": len(row["name"])}


def town(people, seen):
    """An application that keeps the same rows in an entity and in a db, and watches the db."""
    registry, People = Registry(), type("People", (Schema,), {"people": people})

    @registry.define("town", state=People)
    async def handler(ctx):
        for rows in (ctx.state.people, (await ctx.mkdb("county", People, exist_ok=True)).people):
            rows.update("a") if "a" in rows else rows.insert({"key": "a", "name": "Ada"})

    @registry.define("clerk")
    async def clerk(ctx):
        await ctx.observe(db("county", People), wake=OnChange())
        seen.extend(change.value for change in getattr(ctx.wake, "changes", ()))

    return registry, People


async def test_an_upgrade_reaches_own_rows_dbs_and_the_past_and_its_version_never_shows(location, tmp_path):
    seen, upgraded, shown = [], [Counted(key="a", name=3)], {"key": "a", "name": 3}
    async with Runtime(town(Collection(Old), seen)[0], location) as runtime:
        await runtime.call("/town/a")
        await runtime.call("/clerk/a")
        past = (await runtime.history.state("/town/a")).offset
    shown["pets"] = []  # The new model does not know this field.
    registry, People = town(Collection(Counted, version=2, upgrade=count_letters), seen)
    async with Runtime(registry, location) as runtime:
        assert (await runtime.read(db("county", People))).people.to_list() == upgraded
        await runtime.call("/town/a")
        await runtime.idle()
        assert (await runtime.read("/town/a", at=past)).people.to_list() == upgraded
        assert seen == [shown]
        for source in ("/town/a", "db:county"):
            assert (await runtime.history.state(source)).collections == {"people": [shown]}
            assert [event.value async for event in runtime.events(source) if event.type == "state:people"][-1] == shown
            assert "version" not in repr(await runtime.history.why(source, "people", "a"))
        assert "version" not in repr(await runtime.history.diff("/town/a", past))
        assert (await runtime.read("db:county")).people.to_list() == [shown]
        await runtime.export("/town/a", tmp_path / "town.jsonl")
    async with Runtime(registry, ":memory:") as runtime:
        await runtime.import_(tmp_path / "town.jsonl")
        for source in ("/town/a", db("county", People)):
            assert (await runtime.read(source)).people.find({"name": 3}) == upgraded

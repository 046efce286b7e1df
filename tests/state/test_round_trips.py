"""A typed value comes back equal, or its write is refused naming the field, or there is one warning that names it."""

import dataclasses
import enum
import warnings
from collections import deque
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from pathlib import PurePosixPath
from random import Random
from typing import Annotated, Any, Generic, Literal, NamedTuple, TypeVar
from uuid import UUID
from zoneinfo import ZoneInfo

import pytest
from pydantic import (
    AfterValidator,
    AliasChoices,
    AliasPath,
    Base64Bytes,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    Json,
    JsonValue,
    PlainSerializer,
    PrivateAttr,
    RootModel,
    SerializeAsAny,
    SkipValidation,
    computed_field,
    create_model,
    model_validator,
)
from typing_extensions import TypedDict

from entityrt import Collection, InvalidRow, InvalidValue
from entityrt.state.values import plain

pytestmark = pytest.mark.filterwarnings("error")

T = TypeVar("T")
NOON = datetime(2030, 1, 2, 12, 0, 0, 5, timezone(timedelta(hours=2)))


class Colour(enum.Enum):
    RED = "red"
    ONE = 1


class Pet(BaseModel):
    name: str


class Dog(Pet):
    breed: str = "collie"


class Twin(BaseModel):
    name: str


class Box(BaseModel, Generic[T]):
    content: T


class Point(NamedTuple):
    x: int
    y: bytes


class Size(TypedDict):
    width: Decimal


@dataclasses.dataclass
class Crate:
    label: str
    seen: int = dataclasses.field(default=0, init=False)


class OwnInit(BaseModel):
    def __init__(self, **data):
        super().__init__(**data)


class EqualByKey(BaseModel):
    def __eq__(self, other):
        return self.key == other.key


class Cached(BaseModel):
    _note: str = PrivateAttr("")


def model(kind, default=..., base=BaseModel, **config):
    base = type("Base", (base,), {"model_config": ConfigDict(**config)})
    return create_model("Row", __base__=base, key=(str, "k"), count=(int, 0), cargo=(kind, default))


def assigned(value, **fields):
    for name, field in fields.items():
        setattr(value, name, field)
    return value


Stripped = Annotated[str, AfterValidator(str.strip)]

KEPT = {
    "milliseconds": lambda: model(datetime, ser_json_temporal="milliseconds")(cargo=datetime(1970, 3, 1)),
    "seconds": lambda: model(timedelta, ser_json_temporal="milliseconds")(cargo=timedelta(seconds=3)),
    "hex": lambda: model(bytes, ser_json_bytes="hex")(cargo=b"\xff"),
    "alias of another field": lambda: model(int, Field(validation_alias="count"))(count=3).model_copy(
        update={"cargo": 4}
    ),
    "alias path": lambda: model(int, Field(validation_alias=AliasPath("a", 0)))(a=[4]),
    "normalized": lambda: model(Stripped)(cargo=" x "),
    "base64": lambda: model(Base64Bytes)(cargo=b"aGk="),
    "json": lambda: model(Json[list[int]])(cargo="[1]"),
    "excluded default": lambda: model(str, Field("", exclude=True))(),
    "generic": lambda: model(Box[date])(cargo=Box(content=date(2030, 1, 2))),
    "subclass in a union": lambda: model(Pet | Dog)(cargo=Dog(name="Rex")),
    "strict": lambda: model(tuple[UUID, Colour], strict=True)(cargo=(UUID(int=1), Colour.ONE)),
}
REFUSED = {
    "bytes or str": lambda: model(bytes | str)(cargo="text"),
    "str or datetime": lambda: model(list[str | datetime])(cargo=["a", NOON]),
    "list or tuple": lambda: model(list[int] | tuple[int, ...])(cargo=(1, 2)),
    "twin models": lambda: model(Pet | Twin)(cargo=Twin(name="Rex")),
    "keys": lambda: model(dict[int | str, int])(cargo={1: 1}),
    "colliding keys": lambda: model(dict[int | str, int])(cargo={1: 1, "1": 2}),
    "set items": lambda: model(set[bytes | str])(cargo={"text"}),
    "beside Any": lambda: model(tuple[Any, str | datetime])(cargo=(NOON, NOON)),
    "prefixing validator": lambda: model(Annotated[str, AfterValidator(lambda text: f"id-{text}")])(cargo="7"),
    "doubling validator": lambda: model(dict[str, Annotated[int, BeforeValidator(lambda n: 2 * n)]])(cargo={"a": 1}),
    "rounding serializer": lambda: model(Annotated[float, PlainSerializer(round)])(cargo=1.5),
    "init and alias": lambda: model(str, Field("", alias="Cargo"), OwnInit)(Cargo="kept"),
    "init and bytes": lambda: model(bytes, base=OwnInit)(cargo=b"hello"),
    "own equality": lambda: model(bytes | str, base=EqualByKey)(cargo="text"),
    "untyped with a validator": lambda: model(dict[str, Annotated[Any, AfterValidator(repr)]])(cargo={"a": 1}),
    "skipped validation": lambda: model(SkipValidation[datetime])(cargo=NOON),
    "required and excluded": lambda: model(str, Field(exclude=True))(cargo="kept"),
}
DROPPED = {
    "exclude": lambda: model(str, Field("", exclude=True))(cargo="kept"),
    "exclude_if": lambda: model(int, Field(7, exclude_if=lambda value: value == 0))(cargo=0),
    "subclass": lambda: model(list[Pet])(cargo=[Dog(name="Rex"), Dog(name="Fido")]),
    "as any": lambda: model(SerializeAsAny[Pet])(cargo=Dog(name="Rex")),
    "private": lambda: model(Cached)(cargo=assigned(Cached(), _note="x")),
    "init=False": lambda: model(Crate)(cargo=assigned(Crate("a"), seen=2)),
    "sequence": lambda: model(Sequence[int])(cargo=(1, 2)),
    "assigned": lambda: assigned(model(Stripped)(cargo=""), cargo=" x "),
}


@pytest.mark.parametrize("case", KEPT)
def test_a_row_comes_back_equal_after_an_insert_and_an_update(db, case):
    row = KEPT[case]()
    rows = db.open(Collection(type(row)))
    rows.insert(row)
    rows.update("k", count=1)
    assert rows.get("k") == row.model_copy(update={"count": 1})


@pytest.mark.parametrize("case", REFUSED)
def test_a_row_that_would_come_back_changed_is_refused_naming_the_field(db, case):
    row = REFUSED[case]()
    rows = db.open(Collection(type(row)))
    with pytest.raises(InvalidValue, match="cargo"):
        rows.insert(row)
    assert len(rows) == 0


@pytest.mark.parametrize("case", DROPPED)
def test_what_pydantic_drops_by_design_is_warned_of_once(db, case):
    row = DROPPED[case]()
    rows = db.open(Collection(type(row)))
    with pytest.warns(UserWarning, match="cargo") as caught:
        [rows.upsert(row) for _ in range(3)]
    assert (len(caught), len(rows)) == (1, 1)


def test_a_key_that_the_model_lacks_is_warned_of_at_any_depth(db):
    rows = db.open(Collection(model(list[Pet])))
    with pytest.warns(UserWarning, match="no such field") as caught:
        rows.insert({"colour": 1, "cargo": [{"name": "Rex", "age": 3}, {"name": "Tom", "age": 4}]})
    assert [str(each.message).split("'")[3] for each in caught] == ["colour", "cargo.0.age"]


def test_a_model_in_an_untyped_value_warns_of_what_it_drops_and_keeps_its_own_formats():
    with pytest.warns(UserWarning, match="cargo.*'breed'"):
        assert plain(model(Pet)(cargo=Dog(name="Rex")), "A message")["cargo"] == {"name": "Rex"}
    assert plain(model(timedelta, ser_json_temporal="milliseconds")(cargo=2), "A message")["cargo"] == 2000


@pytest.mark.parametrize(
    ("kind", "given", "read"),
    [
        (Stripped, " x ", "x"),
        (list[Pet], [{"name": "Rex"}], [Pet(name="Rex")]),
        (set[int], [1, "2"], {1, 2}),
        (datetime, NOON.isoformat(), NOON),
        (Colour, "red", Colour.RED),
        (Decimal, 3, Decimal(3)),
        (dict[str, Any], {"a": (NOON.date(),)}, {"a": ["2030-01-02"]}),
        (JsonValue, {"a": [1]}, {"a": [1]}),
    ],
)
def test_an_update_is_validated_as_input_is(db, kind, given, read):
    rows = db.open(Collection(model(kind | None, None)))
    rows.insert({})
    rows.update("k", cargo=given)
    assert rows.get("k").cargo == read


def test_a_validator_may_derive_a_field_beside_one_that_is_stored_encoded(db):
    class Line(BaseModel):
        key: str
        price: int
        total: int = 0
        note: Stripped = ""
        extras: Json[list[int]]

        @model_validator(mode="after")
        def add_up(self):
            self.total = self.price + sum(self.extras)
            return self

        @computed_field
        def doubled(self) -> int:
            return 2 * self.total

    rows = db.open(Collection(Line))
    rows.insert({"key": "k", "price": 1, "extras": "[2]"})
    rows.update("k", price=5, note=" x ")
    assert (rows.get("k").doubled, rows.get("k").note) == (14, "x")


def test_an_update_through_a_validator_that_never_settles_is_refused(db):
    db.open(Collection(model(str))).insert({"cargo": "7"})
    with pytest.raises(InvalidRow, match=r"cargo: .* Validators run on every read"):
        db.open(Collection(model(Annotated[str, AfterValidator(lambda text: f"id-{text}")]))).update("k", count=1)


def test_a_datetime_keeps_its_instant_and_offset_in_the_hour_that_its_zone_repeats(db):
    rows = db.open(Collection(model(datetime)))
    rows.insert({"cargo": datetime(2030, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Paris"))})
    assert rows.get("k").cargo.isoformat() == "2030-10-27T02:30:00+01:00"


def test_untyped_keys_that_are_the_same_as_text_are_refused():
    with pytest.raises(InvalidValue, match="two keys that are the same as text in field 'cargo'"):
        plain({"cargo": {1: "a", "1": "b"}}, "A message")


SCALARS = {
    str: ["", "text", "1", "2030-01-02", "red", "\0é"],
    bytes: [b"", b"text", b"\xff\0"],
    int: [0, 1, -(10**30)],
    float: [0.1, 1.0, -1e300],
    bool: [True, False],
    Decimal: [Decimal("0.10"), Decimal("1E+3")],
    UUID: [UUID(int=7)],
    datetime: [NOON, datetime(1970, 1, 1), datetime(2030, 1, 2, tzinfo=UTC)],
    date: [date(1, 1, 1), date(2030, 1, 2)],
    time: [time(1, 2, 3, 4)],
    timedelta: [timedelta(0), timedelta(days=-1, microseconds=1)],
    Colour: [*Colour],
    PurePosixPath: [PurePosixPath("a/b")],
    Literal["a", 2]: ["a", 2],
    Point: [Point(1, b"\xfe")],
    Size: [{"width": Decimal("1.5")}],
    Stripped: ["x"],
}
CONFIGS = [
    {},
    {"extra": "forbid"},
    {"extra": "allow"},
    {"frozen": True},
    {"ser_json_temporal": "milliseconds"},
    {"ser_json_timedelta": "float"},
    {"ser_json_bytes": "hex"},
    {"serialize_by_alias": True},
    {"alias_generator": str.upper},
    {"revalidate_instances": "always"},
]


class Types:
    """Draws a type together with a value of it, and notes whether the type is one that JSON may not tell apart."""

    def __init__(self, seed):
        self.random = Random(seed)
        self.is_risky = False

    def scalar(self, among=tuple(SCALARS)):
        kind = self.random.choice(among)
        return kind, self.random.choice(SCALARS[kind])

    def any(self, depth):
        if depth == 0:
            return self.scalar()
        kind, value = self.any(depth - 1)
        match self.random.randrange(13):
            case 0:
                return list[kind], [value, value]
            case 1:
                return tuple[kind, int], (value, 1)
            case 2:
                return deque[kind], deque([value])
            case 3:
                key_kind, key = self.scalar((str, int, bytes, UUID, date, Decimal))
                return dict[key_kind, kind], {key: value}
            case 4:
                item_kind, item = self.scalar((str, int, bytes, datetime, Colour))
                return frozenset[item_kind], frozenset([item])
            case 5:
                return kind | None, self.random.choice([value, None])
            case 6:
                cls = dataclasses.make_dataclass("Data", [("part", kind)])
                return cls, cls(value)
            case 7:
                return RootModel[kind], RootModel[kind](value)
            case 8 | 9:
                self.is_risky = True
                other = self.any(depth - 1)[0]
                return self.random.choice([kind | other, other | kind]), value
            case 10:
                self.is_risky = True
                growing = Annotated[str, AfterValidator(lambda text: text + "!")]
                shortened = Annotated[str, PlainSerializer(lambda text: text[:2])]
                return tuple[kind, self.random.choice([growing, shortened])], (value, self.scalar((str,))[1])
            case _:
                return self.model("part", kind, value)

    def model(self, name, kind, value, **fields):
        alias = self.random.choice([None, "Other", AliasChoices("old", name), AliasPath("a", "b")])
        config = ConfigDict(validate_by_name=True, **self.random.choice(CONFIGS))
        cls = create_model("Model", __config__=config, **fields, **{name: (kind, Field(validation_alias=alias))})
        return cls, cls(**{name: value})


@pytest.mark.parametrize("seeds", [range(120), pytest.param(range(120, 3000), marks=pytest.mark.slow)], ids=str)
def test_generated_models_come_back_equal_or_are_refused(new_db, seeds):
    refused = 0
    for seed in seeds:
        types = Types(seed)
        try:
            cls, row = types.model("cargo", *types.any(seed % 4), key=(str, "k"), count=(int, 0))
        except ValueError:
            continue  # An inner union took the value as another of its members.
        rows = new_db().open(Collection(cls))
        with warnings.catch_warnings(action="error"):
            try:
                rows.insert(row)
            except InvalidRow as error:
                refusal = str(error)
            else:
                rows.update("k", count=1)
                assert rows.get("k").cargo == row.cargo, seed
                continue
        refused += 1
        assert types.is_risky, (seed, refusal)
        assert "cargo" in refusal, seed
    assert 0 < refused < len(seeds) / 3

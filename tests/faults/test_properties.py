"""Properties of the codec, of URLs and of stream offsets. Those of the import format are with its other tests."""

import json
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from urllib.parse import quote
from uuid import UUID

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import BaseModel

from entityrt import InvalidUrl, InvalidValue
from entityrt.entities.model.urls import canonical, id_of, parent_of, type_of, url_for
from entityrt.server.errors import HttpError
from entityrt.server.streams.records import Offset
from entityrt.state.values import codec, encode, plain

examples = settings(max_examples=100, deadline=None, derandomize=True, database=None)

FLOATS = st.floats(allow_nan=False, allow_infinity=False)
HUGE = st.integers(-(10**60), 10**60)
JSON = st.recursive(
    st.none() | st.booleans() | HUGE | FLOATS | st.text(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(), inner, max_size=4),
    max_leaves=12,
)
IDS = st.text(min_size=1) | st.text("/%2F5.? ", min_size=1)
OFFSETS = st.builds(Offset, st.integers(0, 10**16 - 1), st.integers(0, 10**16 - 1))


class Everything(BaseModel):
    text: str
    data: bytes
    number: int
    ratio: float
    price: Decimal
    id: UUID
    when: datetime
    took: timedelta
    tags: set[str]
    by_number: dict[int, bytes]


ROWS = st.builds(
    Everything,
    number=HUGE,
    ratio=FLOATS,
    price=st.decimals(allow_nan=False, allow_infinity=False),
    when=st.datetimes(timezones=st.sampled_from([None, UTC])),
    took=st.timedeltas(timedelta(days=-(10**6)), timedelta(days=10**6)),
)


@examples
@given(JSON)
def test_any_json_value_comes_back_with_the_same_types_and_is_json_to_others(value):
    assert repr(plain(value, "It")) == repr(value)
    assert json.loads(encode(value, "It")) == value


@examples
@given(ROWS)
def test_any_typed_row_comes_back_equal_and_is_stored_alike_a_second_time(row):
    data, loaded = codec(Everything).encode(row, "It")
    assert loaded == row
    assert codec(Everything).encode(loaded, "It")[0] == data


@examples
@given(
    st.lists(st.text("abc", min_size=1), min_size=1, max_size=6), st.sampled_from([float("nan"), "\ud800", object()])
)
def test_what_json_cannot_hold_is_refused_at_any_depth_with_its_path(path, value):
    for field in reversed(path):
        value = {"fine": 1, field: value}
    with pytest.raises(InvalidValue, match=f"field '{'.'.join(path)}'"):
        encode(value, "It")


@examples
@given(IDS, IDS)
def test_any_id_makes_a_url_that_gives_it_back(parent_id, id):
    url = url_for("child", id, parent := url_for("parent", parent_id))
    assert (parent_of(url), type_of(url), id_of(url), id_of(parent)) == (parent, "child", id, parent_id)
    assert canonical(url) == url
    assert canonical(f"/parent/{quote(parent_id, safe='')}") == parent


@examples
@given(st.text() | st.text("/a%2F5", max_size=12).map("/a/{}".format))
def test_any_text_is_refused_as_a_url_or_has_one_spelling(text):
    try:
        url = canonical(text)
    except InvalidUrl:
        return
    assert canonical(url) == url


@examples
@given(OFFSETS, OFFSETS)
def test_offsets_come_back_from_their_text_and_sort_as_it_does(one, other):
    assert Offset.parse(str(one)) == one
    assert (str(one) < str(other)) == (one < other)


@examples
@given(OFFSETS, st.integers(0, 33), st.text(max_size=2))
def test_an_altered_offset_is_refused_or_means_just_what_it_says(offset, at, junk):
    text = str(offset)[:at] + junk + str(offset)[at + 1 :]
    try:
        parsed = Offset.parse(text)
    except HttpError:
        return
    assert str(parsed) == text

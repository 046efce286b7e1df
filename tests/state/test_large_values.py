"""A large value is checked in bulk, with the same results and errors as a small one."""

import asyncio
import json
import math
import threading
from datetime import date
from typing import Any

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import BaseModel, ValidationError

from entityrt import InvalidValue, LimitExceeded
from entityrt.state import values as codecs
from entityrt.state.large_values import LARGE, deep_copy, is_too_deep, sparing_the_loop
from entityrt.state.values import codec, encode, explain, plain

PADDING = "x" * (LARGE + 1)

leaves = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3)
odd = st.sampled_from([(1, 2), {3}, b"\xff", "\ud800", {1: 2}, {1: 2, "1": 3}, {"\ud800": 1}, 2**70, -(2**63) - 1])
values = st.recursive(
    leaves | odd, lambda inner: st.lists(inner) | st.dictionaries(st.text(max_size=2), inner), max_leaves=8
)


def outcome(value, padding):
    try:
        return repr(plain([padding, value], "It")[1]), encode([padding, value], "It").partition(",")[2]
    except (InvalidValue, LimitExceeded) as error:
        return type(error), str(error)


@pytest.mark.slow
@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(values)
def test_size_changes_neither_the_result_nor_the_error(value):
    assert outcome(value, PADDING) == outcome(value, "")


@pytest.mark.parametrize("depth", [62, 63, 64])
@pytest.mark.parametrize("leaf", [1, [], math.inf, 10**4299], ids=["number", "list", "infinity", "long"])
def test_size_changes_no_limit(depth, leaf):
    for _ in range(depth):
        leaf = {"a": leaf}
    assert outcome(leaf, PADDING) == outcome(leaf, "")


def test_a_large_value_is_copied_and_one_that_holds_itself_is_refused():
    value = [PADDING, [[]]]
    for copy in (plain(value, "It"), deep_copy(value)):
        assert copy == value
        assert copy[1][0] is not value[1][0]
    value.append(value)
    with pytest.raises(LimitExceeded):
        plain(value, "It")


MANY = 21_000


class Point(BaseModel):
    x: int = 0
    note: Any = None


class Closed(BaseModel, extra="forbid"):
    pass


@pytest.mark.parametrize(
    ("declared", "item"),
    [
        (list, [1, {"a": None}]),
        (list, (date(2030, 1, 2), {3})),
        (list[dict[str, Any] | int], {"a": 1.5}),
        (list[Point | int] | None, {"x": 1, "note": ["a"]}),
        (list[set[int]], {2, 1}),
    ],
)
def test_a_long_typed_list_is_written_like_a_short_one(declared, item):
    (text, [loaded]), (long_text, many) = (codec(declared).encode([item] * count, "It") for count in (1, MANY))
    assert long_text == f"[{','.join([text[1:-1]] * MANY)}]"
    assert (len(many), many[-1]) == (MANY, loaded)


def test_untyped_items_of_a_long_list_cost_no_call_each(monkeypatch):
    calls = []
    monkeypatch.setattr(codecs, "_json_value", lambda value, what: calls.append(value) or value)
    codec(list).encode([[]] * MANY, "It")
    assert calls == []


def test_a_long_typed_list_is_still_checked():
    with pytest.raises(InvalidValue, match=f"NaN in field '{MANY}'"):
        codec(list).encode([1] * MANY + [math.nan], "It")
    with pytest.warns(UserWarning, match=f"'{MANY}.y': the model has no such field"):
        codec(list[Point]).encode([{"x": 1}] * MANY + [{"y": 1}], "It")


def test_a_long_list_is_refused_at_its_first_bad_item():
    for read in (codec(list[int]).validate, lambda value: codec(list[int]).load(json.dumps(value))):
        with pytest.raises(ValidationError) as caught:
            read([1] + ["not a whole number"] * MANY)
        assert [problem["loc"] for problem in caught.value.errors()] == [(1,)]


def test_thousands_of_errors_are_explained_by_the_first_five():
    with pytest.raises(ValidationError) as caught:
        codec(Closed).validate({f"k{number}": 1 for number in range(3000)})
    assert explain(caught.value).endswith("k4: Extra inputs are not permitted; and 2995 more")


@pytest.mark.parametrize(("depth", "is_refused"), [(64, False), (65, True)])
def test_depth_is_measured_without_the_brackets_in_text(depth, is_refused):
    value = '"]]\\'
    for level in range(depth):
        value = ["[[", value, ""] if level % 2 else {'{\\"': value}
    assert is_too_deep(json.dumps(value).encode()) is is_refused


async def test_only_work_on_a_large_value_leaves_the_event_loop():
    small, large = Point(note=[1]), Point(note=[[0] * MANY])
    threads = await asyncio.gather(*(sparing_the_loop(value, threading.get_ident) for value in (small, large)))
    assert [thread == threading.get_ident() for thread in threads] == [True, False]

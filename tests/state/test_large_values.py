"""A large value is checked in bulk, with the same results and errors as a small one."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from entityrt import InvalidValue, LimitExceeded
from entityrt.state.large_values import LARGE, deep_copy
from entityrt.state.values import encode, plain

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

"""Values that no reader could take."""

import pytest

from entityrt import Event
from entityrt.history.archive.checks import value_problem


@pytest.mark.parametrize("type", ["entityrt:inbox", "state:notes"])
@pytest.mark.parametrize(("depth", "is_flawed"), [(50, False), (300, True), (5000, True)])
def test_a_value_too_deep_to_parse_is_a_flaw(type, depth, is_flawed):
    data = f'{{"payload":{"[" * depth}{"]" * depth}}}'
    assert bool(value_problem(Event(1, type, "k", "insert", data, 1, 0.0, None, None))) == is_flawed

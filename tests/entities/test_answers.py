"""A typed answer is read by its question's schema."""

from datetime import date
from enum import Enum
from typing import Any, Literal

import pytest
from pydantic import TypeAdapter

from entityrt import InvalidValue
from entityrt.entities.model.answers import value_of


class Size(Enum):
    SMALL = "small"
    LARGE = "large"


@pytest.mark.parametrize(
    ("type", "text", "value"),
    [
        (bool, "Yes.", True),
        (bool, " n\n", False),
        (bool | None, "null", None),
        (bool | str, "No!", False),
        (bool | str, "no idea", "no idea"),
        (str, "yes", "yes"),
        (str, "12", "12"),
        (str | None, "", ""),
        (int, " 12 ", 12),
        (float, "-1.5", -1.5),
        (int | str, "true", "true"),
        (Size, "Large.", "large"),
        (Literal["yes", "no", "later"], "Yes", "yes"),
        (Literal["a", "A"], "A", "A"),
        (Literal[1, 2], "2", 2),
        (list[int], "[1, 2]", [1, 2]),
        (date, "2030-01-31", "2030-01-31"),
        (Any, "False", False),
        (Any, "12", "12"),
    ],
)
def test_text_becomes_the_value_that_it_stands_for(type, text, value):
    assert repr(value_of(text, TypeAdapter(type).json_schema())) == repr(value)


@pytest.mark.parametrize(
    ("type", "text", "advice"),
    [
        (bool, "yes?", "yes or no"),
        (bool, "1", "yes or no"),
        (int, "true", "a whole number"),
        (float, "NaN", "a number"),
        (Size, "huge", "small or large"),
        (list[int], "1, 2", "a JSON list"),
    ],
)
def test_other_text_is_refused_with_what_would_fit(type, text, advice):
    with pytest.raises(InvalidValue, match=f"Answer with {advice}"):
        value_of(text, TypeAdapter(type).json_schema())

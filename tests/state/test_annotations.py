import sys
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, ClassVar

import pytest
from pydantic import BaseModel

from entityrt import Collection, Schema
from entityrt.state.annotations import resolve, return_type, signature

if TYPE_CHECKING:
    from decimal import Decimal

deferred = pytest.mark.skipif(sys.version_info < (3, 14), reason="Annotations are deferred from Python 3.14.")


class Price(BaseModel):
    cents: int


def quoted(amount: "Decimal") -> "list[Price]": ...


class Pricer:
    def __call__(self, amount: "Decimal") -> list["Price"]: ...


@pytest.mark.parametrize("fn", [quoted, partial(quoted, 1), wraps(quoted)(lambda: None), Pricer(), Pricer().__call__])
def test_a_result_is_typed_even_if_a_parameter_names_a_type_for_type_checkers(fn):
    assert return_type(fn) == list[Price]


def test_a_result_with_no_defined_type_is_any():
    def unknown() -> "Decimal": ...

    assert {return_type(fn) for fn in (unknown, lambda: 1, len, Price)} == {Any}


def test_resolving_an_undefined_name_raises_and_names_it():
    with pytest.raises(NameError, match="Decimal"):
        resolve(quoted, signature(quoted).parameters["amount"].annotation)


def test_a_local_class_is_found_in_a_closure_or_in_a_running_caller():
    class Local(BaseModel): ...

    def uses() -> "Local":
        return Local()

    def only_names() -> "Local": ...

    assert return_type(uses) is Local
    assert resolve(only_names, "Local", callers=True) is Local


@deferred
def test_a_deferred_annotation_may_name_a_type_for_type_checkers():
    class Local(BaseModel): ...

    def price(amount: Decimal, others: list[Decimal] | None = None) -> list[Local]: ...

    def unknown(price: Price) -> list[Decimal]: ...

    assert list(signature(price).parameters) == ["amount", "others"]
    assert (return_type(price), return_type(unknown)) == (list[Local], Any)
    assert resolve(unknown, signature(unknown).parameters["price"].annotation) is Price
    with pytest.raises(NameError, match="Decimal"):
        resolve(price, signature(price).parameters["others"].annotation)


@deferred
def test_a_schema_may_have_a_deferred_annotation_for_type_checkers():
    class Item(BaseModel):
        key: str

    class Shop(Schema):
        rate: ClassVar[Decimal] = 1
        items = Collection(Item)

    assert Shop.items.model is Item

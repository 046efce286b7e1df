"""The runtime's own rows, as text and back."""

import math
from enum import StrEnum

import pytest
from pydantic import BaseModel, ConfigDict
from pydantic_core import from_json

from entityrt.entities.model.failures import Failure
from entityrt.entities.model.journal import Effect, Entry, RecordedRead
from entityrt.entities.model.records import InboxItem, Outcome, Timer
from entityrt.limits import MAX_DIGITS


@pytest.mark.parametrize(
    "payload",
    [
        [2**63, 2**64, -(2**63) - 1, 2 * 10**19, 10**MAX_DIGITS - 1, 1 - 10**MAX_DIGITS],
        [1e16, 1.0, -0.0, 5e-324, 1.7976931348623157e308],
        {"\0é\u2028😀": "\0é\u2028😀"},
        *(0, 0.0, False, "", [], {}),
    ],
)
def test_a_payload_reads_back_with_its_types_in_the_runtime_and_in_an_event(payload):
    text = InboxItem(payload=payload).dump()
    assert repr(InboxItem.load(text).payload) == repr(from_json(text)["payload"]) == repr(payload)


def test_subclasses_are_stored_as_what_they_extend():
    class Kind(StrEnum):
        ORDER = "order"

    class Url(str): ...

    class Seconds(float): ...

    timer = Timer(InboxItem(type=Kind.ORDER, sender=Url("/a/1")), due=Seconds(1.5))
    assert timer.dump() == '{"mail":{"type":"order","sender":"/a/1"},"due":1.5}'


def test_fields_of_a_later_version_are_passed_over_at_every_level():
    outcome = '{"status":"failed","error":{"type":"E","message":"m","new":1},"new":1}'
    assert InboxItem.load(f'{{"outcome":{outcome},"new":1}}') == InboxItem(
        outcome=Outcome("failed", error=Failure("E", "m"))
    )
    entry = Entry.load('{"kind":"end","looks":[{"new":1}],"effects":[["v","s","t","k","d","new"]],"new":1}')
    assert entry == Entry("end", looks=(RecordedRead(),), effects=(Effect(*"vstkd"),))


@pytest.mark.parametrize("text", ["", "{", '{"kind":"unheard of"}'])
def test_text_that_does_not_fit_is_a_value_error(text):
    with pytest.raises(ValueError, match=r"truncated|kind"):
        InboxItem.load(text)


async def test_a_type_is_published_whatever_pydantic_can_write_of_the_schema_of_its_args(registry, start):
    class Args(BaseModel):
        model_config = ConfigDict(json_schema_extra={"labels": {True: "yes", False: "no"}})
        limit: float = math.inf

    @registry.define("a", args=Args)
    async def handler(ctx):
        return "ran"

    async with start() as runtime:
        await runtime.spawn("a", "1", {"limit": 1})
        assert await runtime.call("/a/1") == "ran"

"""`entityrt log`."""

import asyncio
import json
import re

import pytest

from entityrt import Registry, Retry
from entityrt.agents import events
from entityrt.flows import Flow, handler, sequencer
from tests.cli.reading import read_until

registry = Registry()
cut_off = []


@registry.define("speaker")
async def speaker(ctx):
    async def speak():
        for word in ("one ", "two\n", "three"):
            ctx.emit(events.TEXT, {"text": word})
            if word == "two\n" and ctx.wake.payload and not cut_off:
                cut_off.append(True)
                raise ConnectionError("cut")

    await ctx.step("speak", speak, retry=Retry())
    ctx.emit("progress", "asking")
    await ctx.wait_for("more")
    ctx.emit("progress", "answered")


@handler
async def shout(text: str, ctx) -> str:
    await asyncio.sleep(0)
    return text.upper()


flow = Flow("chat", actions={"say": sequencer("say").step(sequencer("inner").step(shout))})
registry.add(flow)


def told(result):
    """The timeline without its offsets and times."""
    return [re.sub(r"^ *\d+ [\d:.]{12}  ", "", line) for line in result.stdout.splitlines()[1:] if line]


def test_a_tree_is_told_wake_by_wake_in_causal_order(entityrt, traded):
    assert told(entityrt("log", "/order/1", "--tree", "--from", 2)) == [
        'wake 1 of /order/1  message from outside: "pen"',
        "spawn /order/1/picker/p {}",
        'send to /order/1/picker/p: "pen"',
        'wake 1 of /order/1/picker/p  message from /order/1: "pen"',
        "step pick",
        """  update items 'pen' in db:stock  {"key": "pen", "count": 4}""",
        "done pick → null",
        "uses 10 tokens in, 5 out, on m",
        'respond "picked pen"',
        'wake 2 of /order/1  child /order/1/picker/p completed: "picked pen"',
        """insert notes 'outcome'  {"key": "outcome", "text": "completed"}""",
        'respond "picked pen"',
    ]


def test_a_db_is_told_by_the_wakes_that_wrote_it(entityrt, traded):
    assert told(entityrt("log", "db:stock", "--type", "items"))[-2:] == [
        'wake 1 of /order/1/picker/p  message from /order/1: "pen"',
        "update items 'pen'  count: 5 → 4",
    ]


def test_json_is_one_event_a_line_in_the_state_protocols_shape(entityrt, traded):
    (event,) = map(json.loads, entityrt("log", "db:stock", "--json", "--from", 3, "--limit", 1).stdout.splitlines())
    assert (event["type"], event["key"], event["value"]) == ("shop:item", "ink", {"key": "ink", "count": 2})
    assert (event["headers"]["operation"], event["headers"]["offset"]) == ("insert", "3")
    assert {"txid", "timestamp"} < set(event["headers"])


def test_a_message_that_no_wake_has_taken_is_shown(entityrt, happen):
    async def story(runtime):
        await runtime.call("/clerk/c", "x" * 500)
        await runtime.pause("/clerk/c")
        await runtime.send("/clerk/c", "waiting")

    happen(story)
    assert told(entityrt("log", "/clerk/c"))[-2:] == ["paused /clerk/c", 'inbox message from outside: "waiting"']
    assert "x" * 500 not in entityrt("log", "/clerk/c").stdout
    assert "x" * 500 in entityrt("log", "/clerk/c", "--full").stdout


@pytest.mark.parametrize("is_cut", [False, True])
def test_streamed_text_is_joined_and_only_an_attempt_that_starts_over_supersedes(entityrt, happen, is_cut):
    async def story(runtime):
        await runtime.send("/speaker/s", is_cut)
        await runtime.idle()
        await runtime.answer("/speaker/s", "more")

    cut_off.clear()
    happen(story, registry)
    text = entityrt("log", "/speaker/s").stdout
    assert len(re.findall(r"says one two\n +three\n", text)) == 1
    assert text.count("superseded the output of attempt 1") == is_cut
    assert text.index('"asking"') < text.index("wait for 'more'") < text.index('"answered"')


def test_follow_shows_what_another_process_does_as_it_happens(happen, launch):
    happen(lambda runtime: runtime.send("/speaker/s"), registry)
    following = launch("log", "/speaker/s", "--follow")
    assert "says one two" in read_until(following, "wait for 'more'")
    happen(lambda runtime: runtime.answer("/speaker/s", "more", "yes"), registry)
    assert "answer 'more': \"yes\"" in read_until(following, "respond")


def test_log_and_replay_show_a_flows_blocks_as_a_tree(entityrt, happen):
    happen(lambda runtime: flow.session(runtime, "c", user_id="u").run("say", "hi"), registry)
    steps = [line for line in told(entityrt("log", "/chat/c")) if line.lstrip().startswith(("step", "done"))]
    assert steps[:4] == ["step say", "  step inner", "    step shout", '    done shout → "HI"']
    replayed = entityrt("replay", "/chat/c", "--app", __name__).stdout
    assert '    say → "HI"\n      inner → "HI"\n        shout → "HI"\n' in replayed

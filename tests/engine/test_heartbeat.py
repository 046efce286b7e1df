"""A node says so when it cannot keep its leases or hear other processes."""

import asyncio
import threading

import pytest
from structlog.testing import capture_logs

from entityrt import Runtime
from entityrt.engine import diagnostics
from entityrt.testing import FaultyStore


@pytest.mark.parametrize(("call", "words"), [("heartbeat", "the heartbeat failed"), ("changes", "listening for")])
async def test_a_store_error_in_the_background_is_logged_and_the_node_goes_on(registry, location, call, words):
    @registry.define("echo")
    async def echo(ctx):
        return ctx.wake.payload

    async with FaultyStore.open(location) as store:
        store.refuse(call, times=1)
        with capture_logs() as lines:
            async with Runtime(registry, store) as runtime:
                while not lines:
                    await asyncio.sleep(0.01)
                assert await runtime.call("/echo/a", "alive") == "alive"
    (line,) = lines
    assert words in line["event"]
    assert call in line["error"]


@pytest.mark.parametrize("bound", [120, 0])
async def test_a_blocked_loop_keeps_its_leases_up_to_the_bound(registry, location, monkeypatch, bound):
    """The handler blocks until its leases were renewed twice, or else until the warning, which comes much later."""
    monkeypatch.setattr(diagnostics, "LONGEST_BLOCK", bound)
    monkeypatch.setattr(diagnostics, "LONGEST_STALL", 60 if bound else 0.3)
    monkeypatch.setattr(diagnostics, "warn", lambda _, **fields: (warnings.append(fields), ended.set()))
    ended, warnings, renewals = threading.Event(), [], []

    @registry.define("blocker")
    async def blocker(ctx):
        async def call_an_sdk():
            renewals.clear()
            ended.wait(60)
            return len(renewals)

        return await ctx.step("call", call_an_sdk)

    def renew(node, ttl):
        renewals.append(node)
        if len(renewals) == 2:
            ended.set()

    async with FaultyStore.open(location) as store, Runtime(registry, store, lease=0.25) as runtime:
        store.renew = renew
        assert (await runtime.call("/blocker/a") >= 2) == bool(bound)
    if not bound:
        (warning,) = warnings
        assert warning["at"].startswith(__file__)
        assert warning["at"].endswith("in call_an_sdk")
        assert "threading.py" in warning["inside"]

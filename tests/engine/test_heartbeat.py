"""A node says so when it cannot keep its leases or hear other processes."""

import asyncio

import pytest
from structlog.testing import capture_logs

from entityrt import Runtime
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

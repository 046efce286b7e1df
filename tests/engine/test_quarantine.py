"""The search for a message that kills the process, among many that do not. Time is virtual."""

import asyncio
from contextlib import suppress
from random import Random

import pytest

from entityrt import Runtime
from entityrt.limits import MAX_STRIKES
from entityrt.testing import FaultyStore
from tests.simulation import loop
from tests.simulation.disk import Disk


def search(registry, innocents, poisons, delay=0.0):
    """Restart until the poisons are set aside. Returns the time of each crash and when each innocent wake resumed."""
    crashes, resumed, stores = [], {}, []

    @registry.define("job")
    async def job(ctx):
        store, now = stores[-1], asyncio.get_running_loop().time
        if ctx.wake.payload == "poison":
            await asyncio.sleep(delay)
            if not store.crashed.is_set():
                crashes.append(now())
                store.crash()
        elif len(crashes) >= 2 and not store.crashed.is_set():
            resumed.setdefault(ctx.entity_url, now())
        await asyncio.Event().wait()

    async def set_aside(runtime):
        with suppress(Exception):
            while len(await runtime.history.failures()) < len(poisons) or len(resumed) < innocents:
                await asyncio.sleep(0.2)
            stores[-1].crash()

    async def main():
        disk = Disk(Random(1))
        async with Runtime(registry, await disk.open(), work=False) as client:
            for number in range(innocents + len(poisons)):
                await client.send(f"/job/{number}", "poison" if number in poisons else None)
        while len(crashes) == len(stores):
            stores.append(store := FaultyStore(await disk.open()))
            async with Runtime(registry, store, grace=0) as runtime:
                watcher = asyncio.create_task(set_aside(runtime))
                await store.crashed.wait()
                watcher.cancel()
            await store.close()
        async with Runtime(registry, await disk.open(), work=False) as client:
            assert {failure.entity for failure in await client.history.failures()} == {f"/job/{n}" for n in poisons}
        disk.close()

    loop.run(main, Random(1))
    return crashes, resumed


@pytest.mark.slow
@pytest.mark.parametrize("position", [0, 500])
def test_five_hundred_innocent_wakes_resume_within_ten_seconds_of_the_second_crash(registry, position):
    crashes, resumed = search(registry, 500, [position], delay=0.1)
    assert len(resumed) == 500
    assert max(resumed.values()) - crashes[1] < 10
    assert len(crashes) <= 4 + MAX_STRIKES


@pytest.mark.parametrize(("poisons", "delay"), [([3, 15], 0.1), ([0], 1.5)])
def test_only_the_poison_is_set_aside_even_if_it_is_slow_or_there_are_two(registry, poisons, delay):
    _, resumed = search(registry, 16, poisons, delay)
    assert len(resumed) == 16

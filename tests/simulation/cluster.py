"""One to three runtimes on one disk, and the faults that befall them."""

import asyncio
from contextlib import suppress
from random import Random

from entityrt import Runtime, StoreError
from entityrt.clock import SystemClock
from entityrt.testing.faults import FaultyStore
from tests.simulation.actors import registry
from tests.simulation.disk import EPOCH

FAULTS = ("crash", "crash at a commit", "restart", "refuse", "lose acknowledgements", "lag", "stall", "set a clock")


class WallClock(SystemClock):
    def __init__(self):
        self.skew = 0.0
        self._time = asyncio.get_running_loop().time

    def now(self):
        return EPOCH + self._time() + self.skew


class Node:
    """A machine, whose process is started again whenever it dies."""

    def __init__(self, cluster):
        self._cluster = cluster
        self.clock = WallClock()
        self.version = 2
        """The version of the code that its next process runs."""
        self.runtime = None
        self.store = None
        self.outside = None
        self._leave = asyncio.Event()

    async def run(self):
        random = self._cluster.random
        while not self._cluster.is_over:
            self.store = FaultyStore(await self._cluster.disk.open(), Random(random.random()))
            self._leave.clear()
            with suppress(StoreError):
                await self._live()
            self.runtime = None
            if random.random() < 0.5:
                await self.store.close()  # Otherwise its leases must run out.
            await asyncio.sleep(random.choice([0, 0.01, 0.2]))

    async def _live(self):
        cluster, random = self._cluster, self._cluster.random
        self.outside = cluster.outside(self.store, self.version)
        runtime = Runtime(
            registry,
            self.store,
            concurrency=random.choice([2, 4, 1024, 1024]),
            max_idle=random.choice([0, 1, 1000]),
            idle_timeout=random.choice([0.01, 30]),
            grace=random.choice([0, 0.02, 3]),
            lease=cluster.lease,
            on_failure=cluster.on_failure,
            settings={"outside": self.outside},
            clock=self.clock,
            random=Random(random.random()),
        )
        with suppress(_Killed):
            async with runtime:
                self.runtime = runtime
                ends = [asyncio.create_task(event.wait()) for event in (self.store.crashed, self._leave)]
                if not cluster.is_over:
                    await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
                for end in ends:
                    end.cancel()
                if self.store.crashed.is_set():
                    raise _Killed

    def leave(self):
        self._leave.set()

    async def deploy(self, version):
        self.version = version
        while self.outside.version != version:
            self.leave()
            await asyncio.sleep(0.05)


class _Killed(BaseException):
    """Leaves a runtime with no grace."""


class Cluster:
    def __init__(self, random, disk, outside):
        self.random = random
        self.disk = disk
        self.outside = outside
        self.lease = random.choice([1.0, 2.0])
        self.nodes = [Node(self) for _ in range(random.randint(1, 3))]
        self.faults = [] if random.random() < 0.15 else random.sample(FAULTS, random.randint(1, 4))
        self.on_failure = "fail"
        self.is_over = False

    async def runtime(self):
        """Any that is up."""
        while not (runtimes := [node.runtime for node in self.nodes if node.runtime]):
            await asyncio.sleep(0.05)
        return self.random.choice(runtimes)

    async def misbehave(self):
        random = self.random
        for _ in range(random.randint(1, 8) if self.faults else 0):
            await asyncio.sleep(random.expovariate(1 / random.choice([0.01, 0.1, 0.4])))
            self._strike(random.choice(self.nodes), random.choice(self.faults))

    def _strike(self, node, fault):
        random, store = self.random, node.store
        call, side = random.choice(["commit", "commit", "*"]), random.choice(["before", "after"])
        how_often = {"chance": random.choice([0.2, 1]), "times": random.choice([1, 1, 4])}
        match fault:
            case "crash":
                store.crash()
            case "crash at a commit":
                store.crash_once(f"{side}-commit", skip=random.randrange(6))
            case "restart":
                node.leave()
            case "refuse":
                store.refuse(call, **how_often)
            case "lose acknowledgements":
                store.lose_acknowledgement(call, **how_often)
            case "lag":
                store.delay(random.choice([0.005, 0.05]), at=f"{side}-{call}", chance=0.3)
            case "stall":
                store.delay(self.lease * 1.5, at=f"{side}-*", times=random.choice([2, 6]))
            case "set a clock":
                random.choice([node.clock, self.disk]).skew += random.choice([-3, -0.2, 0.2, 3])

    def heal(self):
        for node in self.nodes:
            node.store.heal()

    def stop(self):
        self.is_over = True
        for node in self.nodes:
            node.leave()

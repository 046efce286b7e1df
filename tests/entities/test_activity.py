"""What `activity.py` reads from the inside of asyncio and anyio. A new version of either must keep these true."""

import asyncio
import math
import socket
import threading
from contextlib import asynccontextmanager

import anyio
import anyio.abc
import anyio.to_thread
import pytest

from entityrt.entities.wake.activity import Activity, activity_of, timeout_of
from tests.parts import let_run


@asynccontextmanager
async def suspended(coroutine):
    task = asyncio.ensure_future(coroutine)
    await let_run()
    try:
        yield task
    finally:
        task.cancel()
        await asyncio.wait([task])


def forever():
    return asyncio.Event().wait()


async def direct(awaitable):
    await awaitable()


async def in_an_asyncio_group():
    async with asyncio.TaskGroup() as group:
        group.create_task(forever())


async def in_an_anyio_group():
    async with anyio.create_task_group() as group:
        group.start_soon(forever)


async def in_a_generator(awaitable):
    async def generate():
        yield await awaitable()

    async for _ in generate():
        pass


async def on_a_memory_stream():
    sender, receiver = anyio.create_memory_object_stream()
    with sender, receiver:
        await receiver.receive()


async def on_a_socket():
    ours, theirs = socket.socketpair()
    with theirs:
        async with await anyio.abc.UNIXSocketStream.from_socket(ours) as stream:
            await stream.receive()


async def on_a_thread(run):
    release = threading.Event()
    try:
        await run(release.wait)
    finally:
        release.set()


async def shielded():
    inner = asyncio.ensure_future(forever())
    try:
        await asyncio.shield(inner)
    finally:
        inner.cancel()


WAITING = {
    "event": forever,
    "queue": lambda: asyncio.Queue().get(),
    "semaphore": lambda: asyncio.Semaphore(0).acquire(),
    "anyio semaphore": lambda: anyio.Semaphore(0).acquire(),
    "task": lambda: direct(lambda: asyncio.ensure_future(forever())),
    "gather": lambda: direct(lambda: asyncio.gather(forever())),
    "wait_for": lambda: asyncio.wait_for(forever(), 3600),
    "shield": shielded,
    "asyncio group": in_an_asyncio_group,
    "anyio group": in_an_anyio_group,
    "memory stream": on_a_memory_stream,
    "generator": lambda: in_a_generator(forever),
}
WORKING = {
    "sleep": lambda: asyncio.sleep(3600),
    "anyio sleep": lambda: anyio.sleep(3600),
    "generator": lambda: in_a_generator(lambda: asyncio.sleep(3600)),
    "socket": on_a_socket,
    "thread": lambda: on_a_thread(asyncio.to_thread),
    "executor": lambda: on_a_thread(lambda fn: asyncio.get_running_loop().run_in_executor(None, fn)),
    "anyio thread": lambda: on_a_thread(lambda fn: anyio.to_thread.run_sync(fn, abandon_on_cancel=True)),
}


@pytest.mark.parametrize("case", WAITING)
async def test_a_task_that_needs_another_task_is_waiting(case):
    async with suspended(WAITING[case]()) as task:
        assert activity_of(task) is Activity.WAITING


@pytest.mark.parametrize("case", WORKING)
async def test_a_task_that_will_go_on_by_itself_is_working(case):
    async with suspended(WORKING[case]()) as task:
        assert activity_of(task) is Activity.WORKING


async def test_a_task_that_has_not_begun_is_runnable():
    task = asyncio.ensure_future(asyncio.sleep(0))
    assert activity_of(task) is Activity.RUNNABLE
    await task


async def inside(limit):
    with limit(3600):
        await forever()


async def inside_an_asyncio_timeout():
    async with asyncio.timeout(3600):
        await in_a_generator(forever)


@pytest.mark.parametrize(
    "case",
    [
        inside_an_asyncio_timeout,
        lambda: inside(anyio.move_on_after),
        lambda: inside(anyio.fail_after),
        lambda: asyncio.wait_for(forever(), 3600),
        lambda: asyncio.wait([asyncio.get_running_loop().create_future()], timeout=3600),
    ],
)
async def test_a_timeout_is_found(case):
    began = asyncio.get_running_loop().time()
    async with suspended(case()) as task:
        assert began + 3600 <= timeout_of(task) <= asyncio.get_running_loop().time() + 3600


async def test_a_task_with_no_timeout_has_none():
    async with suspended(in_an_anyio_group()) as task:
        assert timeout_of(task) == math.inf

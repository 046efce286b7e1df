"""Real node processes, real signals, a server that loses power, and a network that is cut."""

import asyncio
import signal
import subprocess
import sys
from collections import Counter
from contextlib import AsyncExitStack, ExitStack, closing
from pathlib import Path

import pytest

from entityrt import Runtime
from tests.postgres import bank
from tests.postgres.proxies import network_proxy
from tests.postgres.server import Server

ROOT = Path(__file__).parents[2]


class Node:
    def __init__(self, url, name, folder):
        self._output = folder / name
        with self._output.open("w") as output:
            command = [sys.executable, "-m", bank.__name__, url, name]
            self.process = subprocess.Popen(command, stdout=output, cwd=ROOT)

    @property
    def acknowledged(self):
        return self._output.read_text().split("\n")[:-1]

    def close(self):
        self.process.kill()
        self.process.wait()


@pytest.fixture
def server():
    """Its own, which unlike the shared one has fsync on."""
    with closing(Server()) as server:
        yield server


@pytest.fixture
def nodes(server, tmp_path):
    with ExitStack() as running:
        yield [running.enter_context(closing(Node(server.url, name, tmp_path))) for name in "abc"]


async def each_client_pays_again(*nodes):
    def paid():
        return Counter(payment.partition("-")[0] for node in nodes for payment in node.acknowledged)

    before = paid()
    while sum(count > 1 for count in (paid() - before).values()) < len(nodes) * bank.CLIENTS:
        assert [node.process.poll() for node in nodes] == [None] * len(nodes)
        await asyncio.sleep(0.05)


async def until_dismissed(server, node):
    while server.sql(f"SELECT count(*) FROM entityrt.nodes WHERE process LIKE '% {node.process.pid}'") != "0":
        await asyncio.sleep(0.25)


async def test_every_acknowledged_payment_lands_once_through_a_freeze_a_power_cut_and_a_kill(server, nodes):
    killed, frozen, survivor = nodes
    await each_client_pays_again(*nodes)

    frozen.process.send_signal(signal.SIGSTOP)
    await until_dismissed(server, frozen)
    await each_client_pays_again(killed, survivor)
    frozen.process.send_signal(signal.SIGCONT)
    await each_client_pays_again(*nodes)

    server.stop()
    server.start()
    await each_client_pays_again(*nodes)

    killed.close()
    await each_client_pays_again(frozen, survivor)
    await stop(frozen, survivor)
    await assert_each_payment_was_made_once(server, nodes)


@pytest.mark.slow
async def test_every_acknowledged_payment_lands_once_through_network_partitions(server, tmp_path):
    async with AsyncExitStack() as stack:
        networks = [await stack.enter_async_context(network_proxy(server)) for _ in "abc"]
        nodes = [
            stack.enter_context(closing(Node(network.route(server.url), name, tmp_path)))
            for network, name in zip(networks, "abc", strict=True)
        ]
        await each_client_pays_again(*nodes)

        # One node is cut off until the others have taken its entities. Then what it sent arrives late, or never.
        for number, (requests, reset) in enumerate([(True, False), (False, True)]):
            networks[number].cut(requests=requests)
            await until_dismissed(server, nodes[number])
            await each_client_pays_again(*nodes[:number], *nodes[number + 1 :])
            networks[number].heal(reset=reset)
            await each_client_pays_again(*nodes)

        # All are cut off until every lease has run out, and the first to return works alone.
        for network in networks:
            network.cut()
        while server.sql("SELECT count(*) FROM entityrt.nodes WHERE expires > now()") != "0":
            await asyncio.sleep(0.25)
        networks[2].heal()
        await each_client_pays_again(nodes[2])
        networks[0].heal(reset=True)
        networks[1].heal()
        await each_client_pays_again(*nodes)
        await stop(*nodes)
    await assert_each_payment_was_made_once(server, nodes)


async def stop(*nodes):
    for node in nodes:
        node.process.terminate()
    assert [await asyncio.to_thread(node.process.wait) for node in nodes] == [0] * len(nodes)


async def assert_each_payment_was_made_once(server, nodes):
    async with Runtime(bank.registry, server.url) as runtime:
        while await runtime.engine.services.store.next_due(["account"]) is not None:  # Timers too, unlike `idle`.
            await asyncio.sleep(0.05)
        entries = [(url, entry) for url in bank.ACCOUNTS for entry in (await runtime.read(url)).entries]
        paid = (await runtime.read(bank.BOOKS)).totals.get("paid")["value"]

    debits = [entry for _, entry in entries if entry["side"] == "debit"]
    ids = sorted(entry["id"] for entry in debits)
    assert len(set(ids)) == len(ids)
    assert {payment for node in nodes for payment in node.acknowledged} <= set(ids)
    assert sorted(entry["id"] for url, entry in entries if entry["side"] == "credit" and entry["to"] == url) == ids
    assert paid == sum(entry["amount"] for entry in debits)

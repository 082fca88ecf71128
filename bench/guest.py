"""Under scripts/with-vcan: move the same bytes with the kernel's ETP and with ours, and print the
median bytes a second of each as JSON."""

import json
import random
import statistics

import trio

from canfs.isobus.link.adapters import find_bus
from canfs.isobus.link.node import open_node
from canfs.isobus.link.options import NodeOptions, Role
from tests.support.j1939 import PGN, kernel_receive, kernel_send, kernel_socket

DATA = random.Random(0).randbytes(16_000)
SENDER, RECEIVER = 0x80, 0x90
ROUNDS = 3


async def rate(move):
    seconds = []
    for _ in range(ROUNDS):
        began = trio.current_time()
        with trio.fail_after(60):
            assert await move() == DATA
        seconds.append(trio.current_time() - began)
    return len(DATA) / statistics.median(seconds)


async def by_kernel():
    with kernel_socket(SENDER) as sender, kernel_socket(RECEIVER) as receiver:

        async def move():
            kernel_send(sender, RECEIVER, DATA)
            return await kernel_receive(receiver)

        return await rate(move)


async def by_canfs():
    def node(address):
        options = NodeOptions(address, max_load=100, identity=address)
        return open_node(find_bus("can0"), Role.CLIENT, options, {PGN})

    async with node(SENDER) as sender, node(RECEIVER) as receiver:

        async def move():
            await sender.send(PGN, RECEIVER, DATA)
            return (await receiver.receive()).data

        return await rate(move)


print(json.dumps({"kernel": trio.run(by_kernel), "canfs": trio.run(by_canfs)}))

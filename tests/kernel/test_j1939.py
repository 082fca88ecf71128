"""Our link layer against the kernel's TP and ETP."""

import pytest
import trio

from canfs.isobus.link.adapters import find_bus
from canfs.isobus.link.node import open_node
from canfs.isobus.link.options import NodeOptions, Role
from tests.support.captures import pattern
from tests.support.j1939 import PGN, kernel_receive, kernel_send, kernel_socket

KERNEL, OURS = 0x80, 0x90
SIZES = (8, 9, 1785, 1786, 5000)  # one frame, the ends of TP, and ETP in one and several windows


@pytest.mark.parametrize(
    "options", [{"max_load": 100}, {"window": 13}], ids=["flat out", "paced, small window"]
)
async def test_messages_cross_both_ways(options):
    options = NodeOptions(address=OURS, identity=1, **options)
    with kernel_socket(KERNEL) as peer, trio.fail_after(90):
        async with open_node(find_bus("can0"), Role.CLIENT, options, {PGN}) as node:
            for size in SIZES:
                await node.send(PGN, KERNEL, pattern(size))
                assert await kernel_receive(peer) == pattern(size)
                kernel_send(peer, OURS, pattern(size)[::-1])
                assert await node.receive() == (PGN, KERNEL, OURS, pattern(size)[::-1])

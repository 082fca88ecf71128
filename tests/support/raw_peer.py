"""A node that is only a list of frames, written as candump shows them."""

from contextlib import asynccontextmanager

import trio

from canfs.isobus.link.frame import Frame
from canfs.isobus.link.node import open_node
from canfs.isobus.link.options import NodeOptions, Role
from canfs.isobus.sim.bus import SimBus


def frame(text):
    identifier, data = text.split("#")
    return Frame(int(identifier, 16), bytes.fromhex(data))


def text(frame):
    return f"{frame.identifier:08X}#{frame.data.hex().upper()}"


class RawPeer:
    def __init__(self, port):
        self.port = port

    def say(self, *lines):
        self.port.offer([frame(line) for line in lines])

    async def hear(self, seconds=0.06):
        heard = []
        with trio.move_on_after(seconds):
            while True:
                heard += map(text, await self.port.receive())
        return heard

    async def ask(self, *lines, seconds=0.06):
        self.say(*lines)
        return await self.hear(seconds)


@asynccontextmanager
async def node_and_peer(address=0x80, role=Role.SERVER, **options):
    """Our node, with NAME A0003D0000000005 as a server, and a raw peer, on an unpaced bus."""
    bus = SimBus(paced=False)
    options = NodeOptions(**{"address": address, "identity": 5, "max_load": 100, **options})
    async with open_node(bus, role, options, {0xAA00, 0xAB00}) as node:
        yield node, RawPeer(await bus.open())


async def received(node):
    """Every message that the node has for its owner."""
    messages = []
    with trio.move_on_after(0.06):
        while True:
            messages.append(await node.receive())
    return messages

"""Our client against what isobusfs-srv was recorded saying."""

import errno
from contextlib import asynccontextmanager

import pytest
import trio

from canfs.isobus.client.client import open_client
from canfs.isobus.client.options import ClientOptions
from canfs.isobus.link.frame import Message
from canfs.isobus.link.monitor import Monitor
from canfs.isobus.link.node import open_node
from canfs.isobus.link.options import NodeOptions, Role
from canfs.isobus.sim.bus import SimBus
from canfs.tasks import open_service_nursery
from tests.support.captures import pattern, read_capture
from tests.support.stores import get, names

FILE = ("data", "p5000.bin")


def messages(capture, pgn):
    monitor = Monitor()
    events = (monitor.feed(frame) for _, frame in read_capture(capture))
    return [event.data for event in events if isinstance(event, Message) and event.pgn == pgn]


def recorded_answer(request, opened, offset):
    """From the interactive capture, found by its TAN there."""
    answers = {data[1]: data for data in messages("isobusfs-interactive", 0xAB00) if data[0]}
    reads = {b"\\\\vol1\\": 3, b"\\\\vol1\\data\\": 9}
    if request[0] == 0x21:
        return answers[0x0E if offset else 0x0C]
    if request[0] == 0x22:
        return answers[reads.get(opened, 0x0F if offset else 0x0D)]
    if request[0] == 0x20 and opened == b"\\\\":
        return b"\x20\x00\xea\x00\x00\xff\xff\xff"
    tan = {0x10: 0, 0x20: 1, 0x24: 4}.get(request[0])
    return request[:2] + b"\x0c\xff\xff\xff\xff\xff" if tan is None else answers[tan]


@asynccontextmanager
async def recorded_server():
    """Yields a client and the requests that it makes. Like the real one, it claims no address."""
    bus, requests = SimBus(paced=False), []
    bus.drop = lambda frame: frame.identifier == 0x18EEFF80

    async def beat(node):
        while True:
            node.post(0xAB00, 0xFF, bytes.fromhex("000000FFFFFFFFFF"), 5)
            await trio.sleep(2)

    async def serve(node):
        opened, offset = b"", 0
        while True:
            _, source, _, request = await node.receive()
            if request[0] == 1:
                node.post(0xAB00, source, bytes.fromhex("0104FF00FFFFFFFF"))
            elif request[0]:
                requests.append(request)
                opened = request[6:] if request[0] == 0x20 else opened
                offset = any(request[4:]) if request[0] == 0x21 else offset
                answer = recorded_answer(request, opened, offset)
                await node.send(0xAB00, source, request[:2] + answer[2:])

    async with (
        open_node(bus, Role.SERVER, NodeOptions(0x80, identity=2), {0xAA00}) as node,
        open_service_nursery() as nursery,
        open_client(bus, ClientOptions(NodeOptions(identity=1))) as client,
    ):
        nursery.start_soon(beat, node)
        nursery.start_soon(serve, node)
        await client.connect()
        yield client, requests


async def test_lists_and_reads_in_the_dialect(autojump_clock):
    async with recorded_server() as (client, requests):
        store = await client.store()
        assert await client.volumes() == ["vol1"]
        assert await names(store, ("data",)) == ["hello.txt", "p5000.bin"]
        entry = await store.stat(FILE)
        assert (entry.size, entry.stamp) == (5000, 1_700_000_000)
        assert await store.read(FILE, 0, 5000) == pattern(5000)
        assert await get(store, FILE) == pattern(5000)
    ours = {request[:1] + request[2:] for request in requests}
    accepted = {data[:1] + data[2:] for data in messages("isobusfs-srv-probes", 0xAA00)}
    assert b"\x20\x00\xff\x15\x00\\\\vol1\\data\\p5000.bin" in ours & accepted
    assert b"\x22\x00\xff\x88\x13\xff\xff" in ours


async def test_never_opens_for_writing_since_that_would_empty_the_file(autojump_clock):
    async with recorded_server() as (client, requests):
        store = await client.store()
        asked = len(requests)
        with pytest.raises(OSError, match="Read-only") as caught:
            await store.open_for_writing(FILE)
        assert (caught.value.errno, store.volume.read_only) == (errno.EROFS, True)
        assert len(requests) == asked

"""Two of our nodes on a paced bus, with its faults."""

import logging
import random
from contextlib import asynccontextmanager, suppress

import pytest
import trio

from canfs.isobus.client.client import open_client
from canfs.isobus.client.options import ClientOptions
from canfs.isobus.link.frame import Frame
from canfs.isobus.link.node import open_node
from canfs.isobus.link.options import NodeOptions, Role
from canfs.isobus.link.transport import TransferError
from canfs.isobus.sim.bus import SimBus
from tests.support.raw_peer import node_and_peer, received
from tests.support.rig import open_server_rig

PGN = 0xAA00


@asynccontextmanager
async def two_nodes(bus, sender_load=100, receiver_load=100):
    def node(address, load):
        return open_node(bus, Role.CLIENT, NodeOptions(address, 0, load, identity=address), {PGN})

    async with node(0x80, sender_load) as sender, node(0x90, receiver_load) as receiver:
        yield sender, receiver


@pytest.mark.parametrize("size", [0, 8, 9, 14, 1785, 1786, 65535])
async def test_every_size_passes_a_ten_frame_queue(autojump_clock, size):
    payload = random.Random(size).randbytes(size)
    async with two_nodes(SimBus(queue=10)) as (sender, receiver):
        await sender.send(PGN, 0x90, payload)
        assert await received(receiver) == [(PGN, 0x80, 0x90, payload)]


async def test_loss_and_duplicates_never_become_wrong_data(autojump_clock):
    bus, dice = SimBus(seed=1), random.Random(1)
    payloads = [dice.randbytes(dice.choice([9, 100, 100, 700, 2000])) for _ in range(200)]
    acknowledged, uncertain = [], []
    async with two_nodes(bus) as (sender, receiver):
        bus.loss, bus.duplication = 0.01, 0.05
        for payload in payloads:
            try:
                await sender.send(PGN, 0x90, payload)
                acknowledged.append(payload)
            except TransferError as error:
                uncertain += [payload] * error.maybe_delivered
        arrived = [message.data for message in await received(receiver)]
    assert 100 < len(acknowledged) < 200
    assert [payload for payload in arrived if payload not in uncertain] == acknowledged


async def test_a_single_frame_overtakes_queued_data(autojump_clock, nursery):
    async with two_nodes(SimBus()) as (sender, receiver):
        nursery.start_soon(sender.send, PGN, 0x90, bytes(5000))
        await trio.sleep(0.05)
        sender.post(PGN, 0x90, b"urgent")
        with trio.fail_after(0.04):
            assert (await receiver.receive()).data == b"urgent"
        await receiver.receive()
        await trio.sleep(0.01)


@pytest.mark.parametrize("loads", [(80, 80), (80, 100), (100, 80)], ids=str)
@pytest.mark.parametrize("fill", [random.Random(0).randbytes, bytes], ids=["random", "zeros"])
async def test_either_end_alone_keeps_the_bus_polite(autojump_clock, loads, fill):
    bus = SimBus()
    async with two_nodes(bus, *loads) as (sender, _):
        bus.add_background(0.33)
        soft_keys = bus.add_background(0.02, priority=7)
        bits, began = bus.bits, trio.current_time()
        await sender.send(PGN, 0x90, fill(20000))
        assert 0.75 < (bus.bits - bits) / (trio.current_time() - began) / bus.bitrate < 0.82
        assert soft_keys.longest_wait < 0.05


async def test_a_tenth_of_a_crowded_bus_is_always_ours(autojump_clock):
    bus = SimBus()
    async with two_nodes(bus, 80, 80) as (sender, _):
        bus.add_background(0.8)
        bits, began = bus.bits, trio.current_time()
        await sender.send(PGN, 0x90, bytes(5000))
        assert 0.88 < (bus.bits - bits) / (trio.current_time() - began) / bus.bitrate < 0.92


async def test_an_adapter_that_goes_away_costs_one_line_and_comes_back(autojump_clock, caplog):
    caplog.set_level(logging.INFO)
    adapter = SimBus().adapter()
    async with two_nodes(adapter) as (sender, receiver):
        adapter.unplug()
        await trio.sleep(60)
        with pytest.raises(TransferError):
            await sender.send(PGN, 0x90, bytes(100))
        adapter.plug_in()
        await trio.sleep(2)
        await sender.send(PGN, 0x90, bytes(100))
        assert len(await received(receiver)) == 1
    assert [record.levelname for record in caplog.records] == ["WARNING"] * 2 + ["INFO"] * 2


@pytest.mark.parametrize("seed", range(5))
async def test_arbitrary_frames_leave_nothing_behind(autojump_clock, seed):
    dice = random.Random(seed)

    def arbitrary():
        carrier = dice.choice([0xEC, 0xEC, 0xEB, 0xC8, 0xC8, 0xC7, 0xEA, 0xAA, 0xEE])
        first = dice.choice([0x10, 0x11, 0x13, 0x14, 0x15, 0x16, 0x17, 0x20, 0xFF, 1, 2])
        body = bytes(dice.choice([0, 0, 1, 2, 9, 0xFF]) for _ in range(4))
        data = (bytes([first]) + body + b"\x00\xaa\x00")[: dice.choice([8, 8, 8, 8, 3, 0])]
        target, source = dice.choice([0x80, 0xFF]), dice.choice([0x90, 0x91, 0xFE, 0xFF])
        return Frame(7 << 26 | carrier << 16 | target << 8 | source, data)

    async def keep_sending():
        while True:
            with suppress(TransferError):
                await node.send(PGN, 0x90, bytes(dice.choice([20, 2000])))

    async with node_and_peer() as (node, peer):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(keep_sending)
            for _ in range(300):
                peer.port.offer([arbitrary() for _ in range(10)])
                await trio.sleep(dice.random() / 10)
            nursery.cancel_scope.cancel()
        await peer.hear(3)
        assert await peer.hear(10) == []
        assert not any(map(node.receiving_from, range(256)))
        assert await peer.ask("1CEC8092#101C0004FF00AA00") == ["1CEC9280#110401FFFF00AA00"]


@pytest.mark.parametrize("wait", [False, True])
async def test_the_wait_for_a_server_starts_once_the_adapter_is_open(autojump_clock, wait):
    async with open_server_rig(bus=SimBus(paced=False)) as rig:
        open_at_once = rig.adapter.open

        async def open_slowly():
            await trio.sleep(9)
            return await open_at_once()

        rig.adapter.open = open_slowly
        async with open_client(rig.adapter, ClientOptions(timeout=5), wait=wait) as client:
            await (client.store if wait else client.connect)()

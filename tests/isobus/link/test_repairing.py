import itertools
import random
from contextlib import asynccontextmanager, suppress

import pytest

from canfs.isobus.link.frame import parse
from canfs.isobus.link.monitor import Monitor
from canfs.isobus.link.node import open_node
from canfs.isobus.link.options import NodeOptions, Role
from canfs.isobus.link.transport import ETP_DATA, TP_DATA, TransferError
from canfs.isobus.sim.bus import SimBus
from tests.support.raw_peer import node_and_peer, received

PGN = 0xAA00
MARKED = bytes.fromhex("2307FF0000")
MESSAGE = MARKED + bytes(range(23))
RTS = "1CEC8090#101C0004FF00AA00"
EOMA = "1CEC9080#131C0004FF00AA00"
DATA = [f"1CEB8090#{n + 1:02X}{MESSAGE[7 * n : 7 * n + 7].hex()}" for n in range(4)]


def cts(count, first):
    return f"1CEC9080#11{count:02X}{first:02X}FFFF00AA00"


@asynccontextmanager
async def two_nodes(bus, window=None):
    def node(address, window):
        options = NodeOptions(address, max_load=100, window=window, identity=address)
        return open_node(bus, Role.CLIENT, options, {PGN})

    async with node(0x90, window) as sender, node(0x80, None) as receiver:
        yield sender, receiver


async def test_only_the_gap_is_asked_for(autojump_clock):
    async with node_and_peer() as (node, peer):
        await peer.ask(RTS)
        assert await peer.ask(DATA[0], DATA[3]) == [cts(2, 2)]
        assert await peer.ask(DATA[2]) == [cts(1, 2)]
        assert await peer.ask(DATA[1]) == [EOMA]
        assert [message.data for message in await received(node)] == [MESSAGE]


async def test_without_its_first_packet_a_sender_is_a_stranger(autojump_clock):
    async with node_and_peer() as (_, peer):
        await peer.ask(RTS)
        assert await peer.ask(*DATA[1:]) == ["1CEC9080#FF07FFFFFF00AA00"]


async def test_silence_is_asked_again_and_then_given_up(autojump_clock):
    async with node_and_peer() as (_, peer):
        await peer.ask(RTS)
        heard = await peer.ask(*DATA[:3], seconds=5)
        assert heard == [cts(1, 4), cts(1, 4), "1CEC9080#FF03FFFFFF00AA00"]


@pytest.mark.parametrize("window", [None, 100])
async def test_any_lost_frame_after_the_first_packet_costs_a_window_at_most(autojump_clock, window):
    message, bus = MARKED + random.Random(0).randbytes(1900), SimBus(paced=False)
    async with two_nodes(bus, window) as (sender, receiver):
        log = bus.tap()
        await sender.send(PGN, 0x80, message)
        await received(receiver)
        clean = [parse(frame).pgn == ETP_DATA for _, frame in log]
        inside = [all(clean[at - 1 : at + 2]) for at in range(len(clean))]
        for lost in [9, *(at for at in range(4, len(clean) - 1) if not inside[at])]:
            numbers, before = itertools.count(), len(log)
            bus.drop = lambda frame, numbers=numbers, lost=lost: next(numbers) == lost
            await sender.send(PGN, 0x80, message)
            assert [each.data for each in await received(receiver)] == [message]
            assert len(log) - before <= len(clean) + (3 if clean[lost] else 103)


@pytest.mark.parametrize("size", [300, 2500])
async def test_heavy_noise_never_yields_a_wrong_byte(autojump_clock, size):
    bus, chance = SimBus(paced=False, seed=size), random.Random(size)
    async with two_nodes(bus, window=40) as (sender, receiver):
        monitor, log, arrived = Monitor(), bus.tap(), []
        bus.loss = bus.duplication = 0.06
        for _ in range(25):
            message = MARKED + chance.randbytes(size)
            with suppress(TransferError):
                await sender.send(PGN, 0x80, message)
            for each in await received(receiver):
                assert each.data == message
                arrived.append(each)
    assert len(arrived) >= 15
    assert [event for _, frame in log if (event := monitor.feed(frame)) in arrived] == arrived


async def test_an_adapter_that_drops_the_end_of_each_burst_gets_shorter_ones(autojump_clock):
    message, bus = MARKED + bytes(14_000), SimBus(paced=False)
    async with two_nodes(bus) as (sender, receiver):
        bus.drop = lambda frame: parse(frame).pgn in (TP_DATA, ETP_DATA) and frame.data[0] > 50
        before = bus.frames
        await sender.send(PGN, 0x80, message)
        assert [each.data for each in await received(receiver)] == [message]
        assert bus.frames - before < 2400

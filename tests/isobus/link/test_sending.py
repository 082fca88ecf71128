from contextlib import asynccontextmanager

import pytest
import trio

from canfs.isobus.link.transport import TransferError
from tests.support.captures import pattern
from tests.support.raw_peer import node_and_peer

RTS = "1CEC9080#101C0004FF00AB00"
EOMA = "1CEC8090#131C0004FF00AB00"
DATA = [f"1CEB9080#{n + 1:02X}{pattern(28)[7 * n : 7 * n + 7].hex().upper()}" for n in range(4)]


def cts(count, first):
    return f"1CEC8090#11{count:02X}{first:02X}FFFF00AB00"


def abort(reason):
    return f"1CEC9080#FF{reason:02X}FFFFFF00AB00"


@asynccontextmanager
async def sending():
    """Yields the peer just after our RTS, and a list that gains the outcome."""
    outcome = []

    async def send():
        try:
            await node.send(0xAB00, 0x90, pattern(28))
            outcome.append("delivered")
        except TransferError as error:
            outcome.append((error.reason, error.maybe_delivered))

    async with node_and_peer() as (node, peer), trio.open_nursery() as nursery:
        nursery.start_soon(send)
        assert await peer.hear(0.001) == [RTS]
        yield peer, outcome
        nursery.cancel_scope.cancel()


async def test_windows_repeats_and_an_overlong_grant(autojump_clock):
    async with sending() as (peer, outcome):
        assert await peer.ask(cts(2, 1)) == DATA[:2]
        assert await peer.ask(EOMA) == []
        assert await peer.ask(cts(16, 2)) == DATA[1:]
        assert outcome == []
        await peer.ask(EOMA)
        assert outcome == ["delivered"]


async def test_a_doubled_grant_is_obeyed_only_if_the_peer_then_falls_silent(autojump_clock):
    async with sending() as (peer, _):
        assert await peer.ask(cts(2, 1), cts(2, 1)) == DATA[:2]
        assert await peer.ask(cts(2, 3), seconds=0.001) == DATA[2:]
        assert await peer.ask(cts(2, 3)) == []
        assert await peer.hear(0.2) == DATA[2:]


@pytest.mark.parametrize(
    ("answers", "timer", "maybe_delivered"),
    [([], 1.25, False), ([cts(0, 0xFF)], 1.05, False), ([cts(4, 1)], 1.25, True)],
)
async def test_timers(autojump_clock, answers, timer, maybe_delivered):
    async with sending() as (peer, outcome):
        assert abort(3) not in await peer.ask(*answers, seconds=timer - 0.01)
        assert await peer.hear(0.02) == [abort(3)]
        assert outcome == [(3, maybe_delivered)]


async def test_holds_are_obeyed_but_not_forever(autojump_clock):
    async with sending() as (peer, outcome):
        for _ in range(59):
            assert await peer.ask(cts(0, 0), seconds=0.5) == []
        assert await peer.ask(cts(0, 0), seconds=0.6) == [abort(3)]
        assert outcome == [(3, False)]


async def test_a_grant_that_skips_packets_is_aborted(autojump_clock):
    async with sending() as (peer, _):
        assert await peer.ask(cts(2, 3)) == [abort(250)]


async def test_endless_repeats_are_aborted(autojump_clock):
    async with sending() as (peer, _):
        for _ in range(3):
            assert await peer.ask(cts(1, 1)) == DATA[:1]
        assert await peer.ask(cts(1, 1)) == [abort(5)]


async def test_an_abort_ends_only_its_own_pgn_and_gets_no_answer(autojump_clock):
    async with sending() as (peer, outcome):
        await peer.ask("1CEC8090#FF01FFFFFF00AA00")
        assert outcome == []
        assert await peer.ask("1CEC8090#FF01FFFFFF00AB00") == []
        assert outcome == [(1, False)]


async def test_cancelling_aborts(autojump_clock):
    async with node_and_peer() as (node, peer):
        with trio.move_on_after(0.1):
            await node.send(0xAB00, 0x90, pattern(28))
        assert await peer.hear() == [RTS, abort(250)]


async def test_a_broadcast_goes_a_frame_every_50_ms(autojump_clock):
    async with node_and_peer() as (node, peer), trio.open_nursery() as nursery:
        nursery.start_soon(node.send, 0xAB00, 0xFF, pattern(28))
        assert await peer.hear(0.01) == ["1CECFF80#201C0004FF00AB00"]
        for line in DATA:
            assert await peer.hear(0.05) == [line.replace("9080#", "FF80#")]


async def test_losing_the_address_ends_the_transfer_in_silence(autojump_clock):
    async with sending() as (peer, outcome):
        await peer.ask(cts(2, 1))
        heard = await peer.ask("18EEFF80#0100000000000000", cts(2, 3), seconds=2)
        assert [line[:6] for line in heard] == ["18EEFF"]
        assert not heard[0].startswith("18EEFF80")
        assert outcome == [(250, False)]


async def test_defending_the_address_leaves_the_transfer_alone(autojump_clock):
    async with sending() as (peer, outcome):
        await peer.ask(cts(2, 1))
        heard = await peer.ask("18EEFF80#FFFFFFFFFFFFFFFF", cts(2, 3))
        assert heard == ["18EEFF80#05000000003D00A0", *DATA[2:]]
        await peer.ask(EOMA)
        assert outcome == ["delivered"]

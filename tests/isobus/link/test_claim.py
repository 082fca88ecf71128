import pytest
import trio

from canfs.errors import BusError
from canfs.isobus.link.identity import reserve_identity
from canfs.isobus.link.node import open_node
from canfs.isobus.link.options import NodeOptions, Role
from canfs.isobus.sim.bus import SimBus
from tests.support.raw_peer import RawPeer, node_and_peer, text

NAME = "05000000003D00A0"
CLAIM = f"18EEFF80#{NAME}"
OPTIONS = NodeOptions(address=0x80, identity=5)


async def test_asks_listens_claims_and_waits(autojump_clock):
    bus = SimBus(paced=False)
    log = bus.tap()
    async with open_node(bus, Role.SERVER, OPTIONS, ()):
        assert [text(frame) for _, frame in log] == ["18EAFFFE#00EE00", CLAIM]
        assert 0.25 <= log[1][0] - log[0][0] <= 0.404
        assert trio.current_time() - log[1][0] == pytest.approx(0.25)


@pytest.mark.parametrize("sign", ["18EEFF80#FFFFFFFFFFFFFFFF", "14ABFF80#000000FFFFFFFFFF"])
async def test_an_address_in_use_is_left_to_its_user(autojump_clock, nursery, sign):
    bus = SimBus(paced=False)
    peer = RawPeer(await bus.open())

    async def answer():
        await peer.hear(0.1)
        peer.say(sign)

    nursery.start_soon(answer)
    async with open_node(bus, Role.SERVER, OPTIONS, ()) as node:
        assert node.address in range(0x81, 236)


async def test_nodes_that_start_together_settle_on_different_addresses(autojump_clock, nursery):
    bus, nodes = SimBus(), []

    async def start(identity):
        async with open_node(bus, Role.CLIENT, NodeOptions(0x80, identity=identity), ()) as node:
            nodes.append(node)
            await trio.sleep_forever()

    for identity in range(20):
        nursery.start_soon(start, identity)
    await trio.sleep(5)
    assert len({node.address for node in nodes} - {None}) == 20


@pytest.mark.parametrize("request_", ["18EAFFFE#00EE00", "18EA8026#00EE00FFFFFFFFFF"])
async def test_answers_a_request_for_its_claim(autojump_clock, request_):
    async with node_and_peer() as (_, peer):
        assert await peer.ask(request_) == [CLAIM]
        assert await peer.ask("18EA8126#00EE00") == []


async def test_protests_once_a_second_at_frames_from_its_address(autojump_clock):
    async with node_and_peer() as (_, peer):
        assert await peer.ask(*["18FEF180#00"] * 5, seconds=1) == [CLAIM]
        assert await peer.ask("18FEF180#00") == [CLAIM]


async def test_moves_when_commanded(autojump_clock):
    async with node_and_peer() as (node, peer):
        command = [
            "1CECFF26#20090002FFD8FE00",
            f"1CEBFF26#01{NAME[:14]}",
            "1CEBFF26#02A091FFFFFFFFFF",
        ]
        assert await peer.ask(*command, seconds=0.3) == [f"18EEFF91#{NAME}"]
        assert node.address == 0x91


async def test_says_cannot_claim_when_no_address_is_left(autojump_clock):
    async with node_and_peer() as (node, peer):
        claims = [
            f"18EEFF{address:02X}#{address:02X}00000000000000" for address in range(235, 127, -1)
        ]
        assert await peer.ask(*claims, seconds=0.2) == [f"18EEFFFE#{NAME}"]
        assert await peer.ask("18EAFFFE#00EE00", seconds=0.2) == [f"18EEFFFE#{NAME}"]
        with pytest.raises(BusError, match="no address is free"):
            await node.wait_for_address()


async def test_follows_peers_by_name(autojump_clock):
    async with node_and_peer() as (node, peer):
        await peer.ask("18EEFF90#0700000000000000", "18EEFF91#0700000000000000")
        assert node.peers == {0x91: 7}
        await peer.ask("18EEFF91#0600000000000000")
        assert (node.address_of(7), node.address_of(6)) == (None, 0x91)
        await peer.ask("18EEFFFE#0600000000000000")
        assert await node.identify(0x91) is None
        assert await peer.hear() == ["18EA9180#00EE00"] * 2


def test_a_name_is_stable_but_never_shared(tmp_path):
    arguments = (Role.SERVER, NodeOptions(), str(tmp_path))
    with reserve_identity(*arguments) as first, reserve_identity(*arguments) as second:
        assert first.name != second.name
    with reserve_identity(*arguments) as again:
        assert (again.name, again.name.function, again.name.manufacturer) == (first.name, 61, 0)

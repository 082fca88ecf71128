"""Two machines from one disk image, and so with one NAME."""

import logging
from contextlib import nullcontext

import pytest
import trio

from canfs import xdg
from canfs.isobus.client.client import open_client
from canfs.isobus.client.options import ClientOptions
from canfs.isobus.link.identity import Identity
from canfs.isobus.link.name import Name
from canfs.isobus.link.node import open_node
from canfs.isobus.link.options import NodeOptions, Role
from canfs.isobus.sim.bus import SimBus, SimPort
from canfs.store import Unreachable, WritesLost
from tests.support.raw_peer import RawPeer, node_and_peer, text
from tests.support.rig import Served, open_rig, open_server_rig
from tests.support.stores import get, noise, put
from tests.support.terminal import Terminal

pytestmark = pytest.mark.usefixtures("inline_disk")

CLAIM = "18EEFF80#05000000003D00A0"


async def join(nursery, one, other):
    """Plug two live buses together."""

    async def forward(source, target):
        while True:
            target.offer(await source.receive())

    ends = await one.open(), await other.open()
    nursery.start_soon(forward, *ends)
    nursery.start_soon(forward, *reversed(ends))


@pytest.mark.parametrize("role", Role)
@pytest.mark.parametrize("address", [None, 0x80])
async def test_the_later_one_gives_way_and_the_other_never_notices(autojump_clock, role, address):
    bus, options = SimBus(), NodeOptions(address, identity=5)
    async with open_node(bus, role, options, ()) as first:
        before = first.name, first.address
        async with open_node(bus, role, options, ()) as second:
            assert trio.current_time() - second.started < 0.7
            assert (first.name, first.address) == before
            assert second.name == first.name.with_identity(second.name.identity) != first.name
            assert second.address not in (None, first.address)


async def test_twins_that_start_in_step_part(autojump_clock, nursery):
    bus, nodes = SimBus(), []

    async def start():
        async with open_node(bus, Role.CLIENT, NodeOptions(identity=5), ()) as node:
            nodes.append(node)
            await trio.sleep_forever()

    for _ in range(3):
        nursery.start_soon(start)
    await trio.sleep(3)
    assert len({node.name for node in nodes}) == len({node.address for node in nodes} - {None}) == 3


async def test_the_new_name_and_its_address_outlast_the_run(autojump_clock, caplog):
    bus = SimBus(paced=False)
    async with open_node(bus, Role.SERVER, NodeOptions(), ()) as node:
        first, twin = node.name, RawPeer(await bus.open())
        await twin.ask(f"18EEFFF0#{first.to_bytes(8, 'little').hex()}", seconds=1)
        assert f"NAME {first}, as a clone" in caplog.text
        kept = node.name
    for _ in range(2):
        async with open_node(bus, Role.SERVER, NodeOptions(), ()) as node:
            assert node.name == kept != first
    stored = (xdg.state_dir() / "identities" / f"{first}.json").read_text()
    assert stored == f'{{"version": 1, "identity": {kept.identity}}}'


@pytest.mark.parametrize("content", ["", "[]", "{}", '{"identity": "7"}'])
def test_a_damaged_identity_file_is_named(tmp_path, content, caplog):
    (tmp_path / "kept").write_text(content)
    assert Identity(Name(5), tmp_path / "kept").name == 5
    assert "kept is unreadable" in caplog.text


def test_a_name_that_cannot_be_kept_says_so(tmp_path, caplog):
    Identity(Name(5), tmp_path / "no/such/kept").keep(Name(6))
    assert "cannot keep the new NAME" in caplog.text


async def test_a_twin_that_will_not_move_is_left_the_name(autojump_clock):
    async with node_and_peer(role=Role.CLIENT) as (node, peer):
        shared = node.name
        claim = f"18EEFF80#{shared.to_bytes(8, 'little').hex().upper()}"
        await peer.ask("1CAB80F8#0104200000FFFFFF")
        assert await peer.ask(claim, seconds=0.3) == [claim]
        assert node.name == shared
        assert (await peer.ask("1CAAF880#01FFFFFFFFFFFFFF", seconds=1))[0] == claim
        assert node.name != shared
        assert node.address not in (None, 0x80)


async def test_an_adapter_that_echoes_is_no_twin(autojump_clock, monkeypatch, caplog):
    offer, ask = SimPort.offer, "18EAFF26#00EE00"

    def echo(port, frames):
        port.inbox += [frame for frame in frames if text(frame) != ask]
        return offer(port, frames)

    monkeypatch.setattr(SimPort, "offer", echo)
    async with node_and_peer() as (node, peer):
        assert await peer.ask(ask, seconds=20) == [CLAIM]
        assert (node.name.identity, node.address) == (5, 0x80)
    warnings = [each.message for each in caplog.records if each.levelno >= logging.WARNING]
    assert warnings == ["the adapter returns our own frames; switch its echo off"]


@pytest.mark.parametrize("joined_after", [0, 0.9, 1.3])
@pytest.mark.parametrize("kind", ["terminal", "canfs"])
async def test_each_client_writes_its_own_file(
    autojump_clock, nursery, tmp_path, kind, joined_after
):
    files = {"A": noise(20_000), "B": noise(20_000)[::-1]}

    async def write(bus, name):
        async with open_client(bus, ClientOptions(node=NodeOptions(identity=1))) as client:
            store = await client.store()
            try:
                await put(store, (name,), files[name])
            except WritesLost:
                await put(store, (name,), files[name])

    server = Terminal() if kind == "terminal" else Served(tmp_path)
    async with open_server_rig(server, bus=SimBus(queue=1000)) as rig:
        apart = SimBus(paced=False)
        async with trio.open_nursery() as writers:
            writers.start_soon(write, rig.bus, "A")
            writers.start_soon(write, apart, "B")
            await trio.sleep(joined_after)
            await join(nursery, rig.bus, apart)
    read = server.stick.get if kind == "terminal" else lambda name: (tmp_path / name).read_bytes()
    assert {name: read(name) for name in files} == files


@pytest.mark.parametrize("kind", ["terminal", "canfs"])
async def test_a_writer_that_gives_way_midway_finishes_its_file(autojump_clock, tmp_path, kind):
    server = Terminal() if kind == "terminal" else Served(tmp_path)
    node = NodeOptions(0x80, identity=1)
    async with open_rig(server, bus=SimBus(paced=False), node=node) as rig:
        store, twin = await rig.client.store(), RawPeer(await rig.bus.open())
        await trio.sleep(3)
        await store.empty(("A",))
        await store.write(("A",), 0, b"begun")
        for _ in range(2):
            await twin.ask("18EEFF80#0100000000FF00A0")
        with pytest.raises(WritesLost):
            await store.write(("A",), 5, b" and lost")
        await put(store, ("A",), b"whole")
        assert await get(store, ("A",)) == b"whole"


@pytest.mark.parametrize("phase", [3.0, 3.5, 4.0, 4.5])
@pytest.mark.parametrize("both_in_use", [False, True])
async def test_a_client_is_never_handed_to_its_servers_twin(
    autojump_clock, nursery, tmp_path, both_in_use, phase
):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    ours.mkdir(), theirs.mkdir()
    async with (
        open_rig(Served(ours), bus=SimBus(paced=False)) as rig,
        open_server_rig(Served(theirs), bus=SimBus(paced=False)) as other,
        other.open_client(identity=2) if both_in_use else nullcontext(),
    ):
        store = await rig.client.store()
        await trio.sleep(phase)
        await join(nursery, rig.bus, other.bus)
        await trio.sleep(phase - 3)
        with pytest.raises(Unreachable) if both_in_use else nullcontext():
            await put(store, ("A",), b"ours")
        assert list(theirs.iterdir()) == []
        assert both_in_use or (ours / "A").read_bytes() == b"ours"

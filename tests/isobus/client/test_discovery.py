import pytest
import trio

from canfs.isobus.client.client import open_client
from canfs.isobus.client.errors import NoServer, SeveralServers
from canfs.isobus.client.options import ClientOptions
from canfs.isobus.client.scan import scan
from canfs.isobus.link.frame import Frame, Kind
from canfs.isobus.link.name import Name
from canfs.isobus.link.options import NodeOptions
from canfs.isobus.sim.bus import SimBus
from tests.support.raw_peer import frame
from tests.support.rig import open_rig, open_server_rig
from tests.support.stores import names
from tests.support.terminal import Terminal

OPTIONS = ClientOptions(NodeOptions(identity=1))


async def add_terminal(rig):
    other = Terminal(files={"SECOND": b""}, address=0x90, identity=7)
    await other.start(rig.nursery, rig.bus)
    return other


async def test_a_server_is_found_by_its_name_without_waiting_for_its_status(autojump_clock):
    async with open_server_rig() as rig:
        rig.bus.drop = lambda frame: frame.identifier == 0x14ABFFF8
        async with rig.open_client() as client:
            await client.connect()
            assert client.status().address == 0xF8


async def test_several_servers_need_a_choice(autojump_clock):
    async with open_server_rig() as rig:
        await add_terminal(rig)
        async with rig.open_client() as client:
            with pytest.raises(SeveralServers, match=r"0x90, .* 0xf8; choose with --server"):
                await client.connect()
        for choice in 0x90, Name.build(7, 339, 61):
            async with rig.open_client(server=choice) as client:
                assert await names(await client.store()) == ["SECOND"]
        async with rig.open_client(server=0x91) as client:
            with pytest.raises(NoServer, match="none has address 0x91"):
                await client.connect()
        assert [report.address for report in await scan(rig.bus, OPTIONS)] == [0x90, 0xF8]


async def test_a_server_is_followed_although_its_new_claim_was_lost(autojump_clock):
    async with open_rig(Terminal(files={"A": b""})) as rig:
        store = await rig.client.store()
        rig.bus.outage = True
        await rig.terminal.restart(0x90)
        rig.bus.outage = False
        assert await names(store) == ["A"]


async def test_a_server_is_found_again_although_the_roll_call_was_lost(autojump_clock):
    async with open_rig(Terminal(files={"A": b""})) as rig:
        store = await rig.client.store()
        rig.adapter.unplug()
        rig.bus.outage = True
        rig.adapter.plug_in()
        await trio.sleep(2)
        rig.bus.outage = False
        assert await names(store) == ["A"]


async def test_a_server_that_leaves_while_asked_its_name_is_not_taken_for_nameless(autojump_clock):
    async with open_server_rig(Terminal(files={"A": b""})) as rig:
        rig.terminal.power_off()
        async with rig.open_client() as client:
            (await rig.bus.open()).offer([frame("14ABFFF8#000000FFFFFFFFFF")])
            await trio.sleep(3)
            await rig.terminal.power_on(0x90)
            assert await names(await client.store()) == ["A"]


async def test_waits_for_an_adapter_and_a_server_that_come_later(autojump_clock):
    async with open_server_rig(Terminal(files={"A": b""})) as rig:
        rig.terminal.power_off()
        rig.adapter.unplug()
        async with open_client(rig.adapter, OPTIONS, wait=True) as client:
            with pytest.raises(NoServer, match="unplugged"):
                await client.store()
            rig.adapter.plug_in()
            await trio.sleep(100)
            await rig.terminal.power_on()
            await client.wait_online()
            assert await names(await client.store()) == ["A"]


@pytest.mark.parametrize(
    ("traffic", "diagnosis"),
    [
        ([], "the bus is silent"),
        ([Frame(4, b"", Kind.ERROR)], "error frames"),
        (
            [frame("18EEFF26#000E410C001D00A0")],
            r"traffic from 0x26 \(terminal, NAME A0001D000C410E00",
        ),
    ],
)
async def test_says_why_there_is_no_server(autojump_clock, traffic, diagnosis):
    bus = SimBus()
    async with open_client(bus, OPTIONS) as client:
        (await bus.open()).offer(traffic)
        with pytest.raises(NoServer, match=diagnosis):
            await client.connect()
    assert trio.current_time() == pytest.approx(8)


async def test_says_when_the_server_has_no_stick(autojump_clock):
    async with open_rig(Terminal(sticks=[])) as rig:
        with pytest.raises(NoServer, match="has no volume; put a USB stick"):
            await rig.client.connect()

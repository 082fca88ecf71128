"""`--window` binds what we send, whatever the receiver grants."""

from contextlib import asynccontextmanager

from canfs.tasks import open_service_nursery
from tests.support.raw_peer import node_and_peer


@asynccontextmanager
async def sending(size):
    async with node_and_peer(window=8) as (node, peer), open_service_nursery() as nursery:
        nursery.start_soon(node.send, 0xAB00, 0x90, bytes(size))
        yield peer, await peer.hear(0.001)


async def test_tp_names_the_window_and_spreads_out_a_grant_that_ignores_it(autojump_clock):
    async with sending(7 * 24) as (peer, opening):
        assert opening == ["1CEC9080#10A800180800AB00"]
        assert len(await peer.ask("1CEC8090#111801FFFF00AB00", seconds=0.004)) == 8
        assert [len(await peer.hear(0.004)), len(await peer.hear(0.004))] == [8, 8]


async def test_etp_answers_each_grant_with_one_window(autojump_clock):
    async with sending(2000) as (peer, _):
        offset, *data = await peer.ask("1CC88090#15FF01000000AB00")
        assert (offset, len(data)) == ("1CC89080#160800000000AB00", 8)
        offset, *data = await peer.ask("1CC88090#15FF09000000AB00")
        assert (offset, len(data)) == ("1CC89080#160808000000AB00", 8)


async def test_a_receiver_that_waits_for_its_whole_grant_gets_it_in_time(autojump_clock):
    async with sending(2000) as (peer, _):
        await peer.ask("1CC88090#15FF01000000AB00")
        offset, *data = await peer.hear(0.68)  # its T1 is 0.75 s
        assert (offset, len(data)) == ("1CC89080#16F708000000AB00", 247)
        offset, *data = await peer.ask("1CC88090#151F00010000AB00")
        assert (offset, len(data)) == ("1CC89080#161FFF000000AB00", 31)

import pytest

from canfs.isobus.link.monitor import Monitor
from canfs.isobus.link.options import Role
from tests.support.raw_peer import frame, node_and_peer


async def ask_globally(peer, pgn):
    monitor = Monitor()
    heard = await peer.ask(f"18EAFF26#{pgn.to_bytes(3, 'little').hex()}", seconds=1)
    (answer,) = [message for line in heard if (message := monitor.feed(frame(line)))]
    assert answer[:3] == (pgn, 0x80, 0xFF)
    return answer.data


@pytest.mark.parametrize(("role", "functionality"), [(Role.SERVER, "11"), (Role.CLIENT, "12")])
async def test_identifies_itself(autojump_clock, role, functionality):
    async with node_and_peer(role=role) as (_, peer):
        assert (await ask_globally(peer, 0xFDC5)).count(b"*") == 6
        assert (await ask_globally(peer, 0xFC8D)).count(b"*") == 3
        assert (await ask_globally(peer, 0xFEDA)).startswith(b"\x01canfs ")
        assert (await ask_globally(peer, 0xFD32)).hex() == "00ffffffffffffff"
        assert (await ask_globally(peer, 0xFECA)).hex() == "ffff00000000ffff"
        assert (await ask_globally(peer, 0xFC8E)).hex() == f"ff0200010100{functionality}010100"


async def test_a_long_answer_to_one_asker_goes_by_rts(autojump_clock):
    async with node_and_peer() as (_, peer):
        assert await peer.ask("18EA8026#8EFC00") == ["1CEC2680#100A0002FF8EFC00"]


async def test_only_an_addressed_request_gets_a_nack(autojump_clock):
    async with node_and_peer() as (_, peer):
        assert await peer.ask("18EA8026#42FD00") == ["18E82680#01FFFFFF2642FD00"]
        assert await peer.ask("18EAFF26#42FD00", "18EA80FE#CAFE00") == []

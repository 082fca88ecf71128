import pytest

from tests.support.captures import pattern
from tests.support.raw_peer import node_and_peer, received

RTS = "1CEC8090#101C0004FF00AA00"
CTS = "1CEC9080#110401FFFF00AA00"
EOMA = "1CEC9080#131C0004FF00AA00"
DATA = [f"1CEB8090#{n + 1:02X}{pattern(28)[7 * n : 7 * n + 7].hex()}" for n in range(4)]
ETP_RTS = "1CC88090#148813000000AA00"


def abort(reason, carrier="EC", pgn="00AA00"):
    return f"1C{carrier}9080#FF{reason:02X}FFFFFF{pgn}"


async def test_doubled_frames_change_nothing(autojump_clock):
    async with node_and_peer() as (node, peer):
        assert await peer.ask(RTS, seconds=0.001) == [CTS]
        assert await peer.ask(RTS) == []
        assert await peer.ask(*(line for line in DATA for _ in range(2))) == [EOMA]
        assert [message.data for message in await received(node)] == [pattern(28)]


@pytest.mark.parametrize(
    ("packets", "reason"),
    [
        ([DATA[0], DATA[2], DATA[3]], 7),
        ([DATA[0], DATA[2], DATA[1], DATA[3]], 7),
        ([DATA[0], "1CEB8090#01FFFFFFFFFFFFFF", *DATA[1:]], 8),
        ([DATA[0], "1CEB8090#020708", *DATA[2:]], 250),
        (["1CEB8090#", *DATA], 250),
    ],
)
async def test_a_broken_sequence_is_aborted(autojump_clock, packets, reason):
    async with node_and_peer() as (node, peer):
        await peer.ask(RTS)
        assert await peer.ask(*packets) == [abort(reason)]
        assert await received(node) == []


@pytest.mark.parametrize(("packets", "timer"), [([], 1.25), (DATA[:1], 0.75)])
async def test_timers(autojump_clock, packets, timer):
    async with node_and_peer() as (_, peer):
        await peer.ask(RTS, seconds=0.001)
        assert await peer.ask(*packets, seconds=timer - 0.01) == []
        assert await peer.hear(0.02) == [abort(3)]


async def test_grants_keep_to_the_senders_limit_and_the_end(autojump_clock):
    async with node_and_peer() as (_, peer):
        assert await peer.ask("1CEC8090#101C00040300AA00") == ["1CEC9080#110301FFFF00AA00"]
        assert await peer.ask(*DATA[:3]) == ["1CEC9080#110104FFFF00AA00"]


async def test_a_new_rts_replaces_the_old_unless_its_pgn_differs(autojump_clock):
    async with node_and_peer() as (node, peer):
        await peer.ask(RTS)
        await peer.ask("1CEB8090#01AAAAAAAAAAAAAA")
        assert await peer.ask(RTS) == [CTS]
        assert await peer.ask("1CEC8090#101C0004FF00AB00") == [abort(1, pgn="00AB00")]
        assert await peer.ask(*DATA) == [EOMA]
        assert [message.data for message in await received(node)] == [pattern(28)]


@pytest.mark.parametrize(
    ("rts", "answer"),
    [
        ("1CEC8090#10080002FF00AA00", abort(250)),
        ("1CEC8090#101C0005FF00AA00", abort(250)),
        ("1CEC8090#10FA06FFFF00AA00", abort(9)),
        ("1CEC8090#101C0004FF00EF00", abort(2, pgn="00EF00")),
        ("1CC88090#14F906000000AA00", abort(250, "C8")),
        ("1CC88090#140000000400AA00", abort(2, "C8")),
    ],
)
async def test_impossible_transfers_are_refused(autojump_clock, rts, answer):
    async with node_and_peer() as (_, peer):
        assert await peer.ask(rts) == [answer]


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("1CC78090#0100010203040506", 6),
        ("1CC88090#160200000000AB00", 10),
        ("1CC88090#161100000000AA00", 11),
        ("1CC88090#160201000000AA00", 12),
    ],
)
async def test_a_wrong_or_missing_offset_is_aborted(autojump_clock, line, reason):
    async with node_and_peer(window=16) as (_, peer):
        await peer.ask(ETP_RTS)
        assert await peer.ask(line) == [abort(reason, "C8")]


async def test_an_etp_window_ends_at_the_offsets_count(autojump_clock):
    async with node_and_peer() as (_, peer):
        await peer.ask(ETP_RTS)
        answer = await peer.ask("1CC88090#160100000000AA00", "1CC78090#0100010203040506")
        assert answer == ["1CC89080#15FF02000000AA00"]


async def test_a_broadcast_and_several_peers_at_once(autojump_clock):
    async with node_and_peer() as (node, peer):
        routes = ["8090#", "8091#", "FF90#"]
        await peer.ask(RTS, RTS.replace("8090#", "8091#"), "1CECFF90#201C0004FF00AB00")
        await peer.ask(*(line.replace("8090#", route) for line in DATA for route in routes))
        assert await received(node) == [
            (0xAA00, 0x90, 0x80, pattern(28)),
            (0xAA00, 0x91, 0x80, pattern(28)),
            (0xAB00, 0x90, 0xFF, pattern(28)),
        ]


async def test_strays_get_no_answer(autojump_clock):
    async with node_and_peer() as (node, peer):
        strays = [*DATA, "1CEC8090#FF03FFFFFF00AA00", "1CECFF90#101C0004FF00AA00", "1CEC8090#10"]
        assert await peer.ask(*strays, RTS.replace("8090", "8190"), seconds=2) == []
        assert await received(node) == []

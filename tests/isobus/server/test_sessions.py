"""Connections, TANs and the status broadcast (4.3, 4.9, 4.10, C.1)."""

import itertools
import struct
import threading

import pytest
import trio

from canfs.folder.trees import Copier
from canfs.isobus.server import server
from tests.isobus.server.probe import (
    APPEND,
    BOTH,
    COPY,
    CREATE,
    LIST,
    Site,
    make,
    open_in,
    open_site,
    parse_entries,
    tree_of,
)
from tests.support.raw_peer import RawPeer

h = bytes.fromhex
CLAIM = "18EEFF{:02X}#0100602A00FF00A0"  # manufacturer 339


def statuses(client, since):
    return [(at - since, data) for at, data in client.broadcasts if at > since and data[0] == 0]


async def raw_peer(site, usb, **config):
    await site.serve(usb, **config)
    return RawPeer(await site.bus.open())


async def answers(peer, *lines, seconds=0.06):
    """What the server sends, other than its status and network management."""
    heard = await peer.ask(*lines, seconds=seconds)
    return [line for line in heard if line[2:6] not in ("ABFF", "EEFF") and line[2:4] != "EA"]


async def test_status_every_two_seconds(autojump_clock, site, client):
    await client.open("a", BOTH | CREATE)
    heard = await RawPeer(await site.bus.open()).hear(6)
    assert [line for line in heard if "ABFF" in line] == ["14ABFFF8#000001FFFFFFFFFF"] * 3


async def test_properties(autojump_clock, client):
    assert await client.exchange("01") == h("01 04 20 00 FFFFFFFF")


@pytest.mark.parametrize("phase", [n * 0.045 for n in range(8)])
async def test_busy_status_within_200_ms(autojump_clock, client, slow_disk, phase):
    handle = await client.open("a", BOTH | CREATE)
    await trio.sleep(2)
    await trio.sleep_until(client.broadcasts[-1][0] + 3.8 + phase)  # around a regular status
    slow_disk.delay(1)
    began = trio.current_time()
    await client.write(handle, b"x")
    await trio.sleep(0.3)
    heard = statuses(client, began)
    assert heard[0][0] < 0.2
    assert [data[1] for _, data in heard] == [2] * (len(heard) - 1) + [0]
    assert all(0.17 < b[0] - a[0] < 0.23 for a, b in itertools.pairwise(heard))


async def test_a_repeated_request_is_answered_but_not_carried_out(autojump_clock, client, usb):
    handle = await client.open("log", BOTH | CREATE | APPEND)
    for tan, padding in (0xFE, b""), (0xFE, b"\0"), (0xFF, b""), (0xFF, b""), (0xFE, b""):
        reply = await client.exchange(bytes([0x23, tan, handle, 1, 0, tan]) + padding)
        assert reply == bytes([0x23, tan]) + h("00 0100 FFFFFF")
    assert (usb / "log").read_bytes() == h("FE FF FE")


async def test_the_same_tan_with_another_request_is_error_46(autojump_clock, client, usb):
    make(usb, {"a": b"", "b": b""})
    assert await client.exchange("31 09 00 0100 61") == h("31 09 00 FFFFFFFFFF")
    assert await client.exchange("31 09 00 0100 62") == h("31 09 2E FFFFFFFFFF")
    assert await client.exchange("31 09 00 0100 61") == h("31 09 00 FFFFFFFFFF")
    assert tree_of(usb) == {"b": b""}


async def test_a_repeat_during_slow_work_is_ignored(autojump_clock, client, usb, slow_disk):
    handle = await client.open("log", BOTH | CREATE)
    slow_disk.delay(10)
    client.silent = True
    for _ in range(3):
        await client.send(bytes([0x23, 9, handle, 1, 0, 0x78]))
        await trio.sleep(0.6)
    assert (await client.reply())[:3] == h("23 09 00")
    assert await client.reply(3) is None
    assert await client.close(handle) == 0
    assert (usb / "log").read_bytes() == b"x"


async def test_repeats_and_new_requests_while_an_answer_is_being_sent(autojump_clock, site, usb):
    peer = await raw_peer(site, usb)
    ask, offer = "1CAAF890#1001FFFFFFFFFFFF", "1CEC90F8#101200030300AB00"
    assert (offered := await answers(peer, CLAIM.format(0x90), ask))[0][:15] == offer[:15]
    assert await answers(peer, ask) == []
    assert (await answers(peer, seconds=1.3))[1:] == offered  # after the first has timed out
    abort, answer = await answers(peer, "1CAAF890#240200FFFFFFFFFF")
    assert (abort[:11], answer) == ("1CEC90F8#FF", "1CAB90F8#240205FFFFFFFFFF")


@pytest.mark.parametrize(
    ("request_", "answer"),
    [
        ("24", "1CAB90F8#24FF2FFFFFFFFFFF"),
        ("2107000000", "1CAB90F8#21072FFF00000000"),
        ("2007000900414243", "1CAB90F8#20072FFF00FFFFFF"),
        ("2307000400414243", "1CAB90F8#23072F0000FFFFFF"),
        ("020009", "1CAB90F8#02FF002F0000FFFF"),
        ("2507FFFFFFFFFFFF", "18E8FFF8#0125FFFF9000AA00"),
        ("03FFFFFFFFFFFFFF", "18E8FFF8#0103FFFF9000AA00"),
        ("", "18E8FFF8#01FFFFFF9000AA00"),
    ],
)
async def test_short_requests_get_47_and_unknown_ones_a_nack(
    autojump_clock, site, usb, request_, answer
):
    peer = await raw_peer(site, usb)
    (heard,) = await answers(peer, CLAIM.format(0x90), f"1CAAF890#{request_}")
    assert (heard[2:4], heard[9:]) == (answer[2:4], answer[9:])
    assert await answers(peer, f"1CAAFF90#{request_}") == []


async def test_a_silent_client_is_dropped_after_six_seconds(autojump_clock, site, usb):
    make(usb, {"d/a": b""})
    await site.serve(usb)
    client = await site.join(version=None)
    await client.cd("d")
    handle = await client.open("a", BOTH)
    await trio.sleep(5.8)
    assert await client.write(handle, b"x") == 0
    await trio.sleep(3)
    await client.exchange("01")  # keeps no connection alive
    await trio.sleep(3.2)
    assert open_in(usb) == []
    assert await client.write(handle, b"x") == 5
    assert await client.pwd() == (0, "//USB")


async def test_maintenance_keeps_files_open(autojump_clock, client):
    handle = await client.open("a", BOTH | CREATE)
    await trio.sleep(30)
    assert await client.write(handle, b"x") == 0


async def test_a_client_in_mid_transfer_is_alive(autojump_clock, inline_disk, usb):
    async with open_site(paced=True) as site:
        await site.serve(usb)
        client = await site.join(version=None)
        handle = await client.open("a", BOTH | CREATE)
        await trio.sleep(5.5)
        assert await client.write(handle, bytes(15000)) == 0


async def test_a_client_is_followed_to_a_new_address(autojump_clock, site, usb):
    peer = await raw_peer(site, usb)
    await answers(peer, CLAIM.format(0x90), "1CAAF890#200106010061FFFF")
    await answers(peer, "1CAAF890#230200010078FFFF")
    heard = await answers(peer, CLAIM.format(0x91), "1CAAF891#230200010078FFFF")
    assert heard == ["1CAB91F8#2302000100FFFFFF"]
    assert await answers(peer, "18EEFF90#0200602A00FF00A0", "1CAAF890#240300FFFFFFFFFF") == [
        "1CAB90F8#240301FFFFFFFFFF"
    ]
    assert await answers(peer, "1CAAF891#240300FFFFFFFFFF") == ["1CAB91F8#240300FFFFFFFFFF"]
    assert (usb / "a").read_bytes() == b"x"


async def test_a_node_that_never_claims_is_served_but_has_no_folder(autojump_clock, site, usb):
    peer = await raw_peer(site, usb)
    (opened,) = await answers(peer, "1CAAF890#200106010061FFFF", seconds=0.5)
    assert opened.startswith("1CAB90F8#20010000")
    make_own_folder = "1CAAF890#20{:02X}0702007E5CFF"
    assert (await answers(peer, make_own_folder.format(2)))[0][9:15] == "200201"
    assert (await answers(peer, CLAIM.format(0x90), make_own_folder.format(3)))[0][9:15] == "200300"
    assert await answers(peer, "1CAAF890#240400FFFFFFFFFF") == ["1CAB90F8#240400FFFFFFFFFF"]


async def test_clients_beyond_the_limit_are_refused_at_once(
    autojump_clock, site, client, monkeypatch
):
    monkeypatch.setattr(server, "MAX_CLIENTS", 1)
    other = await site.join()
    assert await other.try_open("/", LIST) == 43
    assert (await other.ask(0x10))[2] == 43
    client.silent = True
    await trio.sleep(7)
    assert await other.try_open("/", LIST) == 0


@pytest.mark.parametrize(("version", "name"), [(4, "ä"), (None, "Ã¤")])
async def test_a_name_waits_for_the_clients_version(autojump_clock, site, usb, version, name):
    await site.serve(usb)
    client = await site.join(version=None)
    await client.send(h("20 01 06 0200 C3A4"))
    if version:
        await trio.sleep(1.9)
        await client.send(bytes([0, version]))
    assert (await client.reply())[:3] == h("20 01 00")
    assert list(tree_of(usb)) == [name]
    await trio.sleep(10)
    began = trio.current_time()
    assert await client.try_open(h("C3A4")) == 0
    assert trio.current_time() - began < 0.2


async def test_isoaglibs_connection_sequence(autojump_clock, site, usb, tmp_path):
    make(tmp_path, {"sd": None})
    await site.serve({"USB": usb, "SD": tmp_path / "sd"})
    client = await site.join(version=None)
    assert (await client.node.identify(0xF8)).function == 61
    await trio.sleep(2)
    assert client.broadcasts[-1][1] == h("00 00 00 FFFFFFFFFF")
    assert (await client.exchange("01"))[:2] == h("01 04")
    opened = await client.exchange("20 00 03 0200 5C5C 42")  # a stale byte for padding
    assert opened[:3] == h("20 00 00")
    handle = opened[3:4]
    assert await client.exchange(h("21 01") + handle + h("02 00000000")) == h("210100FF 02000000")
    assert await client.exchange(h("21 02") + handle + h("00 00000000")) == h("210200FF 00000000")
    volumes = await client.exchange(h("22 03") + handle + struct.pack("<HB", 2, 0))
    assert list(parse_entries(volumes)) == ["USB", "SD"]
    assert await client.exchange(h("24 04") + handle) == h("24 04 00 FFFFFFFFFF")
    await client.send(h("00 FF"))
    directory = await client.exchange("10 00")  # its TAN starts again
    assert (directory[:3], directory[11:]) == (h("10 00 00"), b"\5\0\\\\USB")


async def test_a_stuck_disk_holds_up_only_its_own_client(nursery, usb, monkeypatch):
    """With real threads, so on the real clock."""
    make(usb, {"a": b"A", "b": b"B"})
    began, go_on, copy = threading.Event(), threading.Event(), Copier.copy

    def stuck(*args):
        began.set()
        go_on.wait(30)
        copy(*args)

    monkeypatch.setattr(Copier, "copy", stuck)
    site = Site(nursery, paced=False)
    await site.serve(usb)
    client, other = await site.join(), await site.join()
    await client.send(h("30 01") + bytes([COPY]) + h("0100 0100 61 6E"))
    await trio.to_thread.run_sync(began.wait, 30)
    assert await other.read(await other.open("b"), 1) == (0, b"B")
    await other.send(h("31 77 00 0100 6E"))  # the copy's own target has to wait
    assert await other.reply(0.1) is None
    go_on.set()
    assert ((await client.reply())[2], (await other.reply())[2]) == (0, 0)

"""The clients that exist: they follow version 3 or lower, and restart without a word."""

import itertools

import pytest
import trio

from canfs.isobus.link.frame import Frame
from tests.isobus.server.probe import (
    APPEND,
    BOTH,
    CREATE,
    FORCE,
    LIST,
    SERVER,
    WRITE,
    make,
    open_in,
    open_site,
    tree_of,
)
from tests.support.captures import read_capture
from tests.support.raw_peer import RawPeer

ISOAGLIB = 0x90
older = pytest.mark.parametrize("version", [3, 0xFF, None])


async def replay(site, name):
    """Send ISOAgLib's frames on their recorded times. Returns the answers that fit one frame."""
    peer, began, heard = RawPeer(await site.bus.open()), trio.current_time(), []
    for time, (identifier, data, *_) in read_capture(f"isoaglib-{name}"):
        if identifier & 0xFF == ISOAGLIB:
            heard += await peer.hear(max(0, began + time - trio.current_time()))
            if identifier >> 8 & 0xFF != 0xFF:
                identifier = identifier & ~0xFF00 | SERVER << 8
            peer.port.offer([Frame(identifier, data)])
    return [line[9:] for line in heard + await peer.hear() if line.startswith("1CAB90")]


async def claim_again(site):
    await RawPeer(await site.bus.open()).ask("18EAFFFE#00EE00")


async def test_isoaglib_appends_through_a_write_only_open(autojump_clock, site, usb):
    make(usb, {"LOG.CSV": b"yesterday\n"})
    await site.serve(usb)
    await replay(site, "write-only-seek-end")
    assert tree_of(usb) == {"LOG.CSV": b"yesterday\ntoday\n"}


async def test_isoaglib_gets_its_log_back_after_a_reset(autojump_clock, site, usb):
    await site.serve(usb)
    opens = [answer for answer in await replay(site, "reboot-file-open") if answer[:2] == "20"]
    # The recording goes on asking, and by then it is a live client that has the file open.
    assert [answer[4:6] for answer in opens[:5]] == ["00", "00", "00", "00", "01"]
    assert tree_of(usb) == {"LOG.CSV": b"line 1\n"}
    await site.stop()


@pytest.mark.parametrize("version", [3, 4])
async def test_isoaglib_connects_after_a_reset_at_tan_1(autojump_clock, site, usb, version):
    make(usb, {"F": b"1"})
    await site.serve(usb, version=version)
    answers = await replay(site, "reboot-v4-tan1")
    after_properties = [then for first, then in itertools.pairwise(answers) if first[:2] == "01"]
    assert [answer[:6] for answer in after_properties] == ["200100", "200100"]


async def test_a_restart_closes_every_file_and_resets_the_directory(autojump_clock, site, usb):
    make(usb, {"d/log": b""})
    client = await site.connect(usb)
    await client.cd("d")
    await client.open("log", BOTH)
    await claim_again(site)
    await client.exchange("01")
    client.tan = 255
    assert await client.pwd() == (0, "//USB")
    assert open_in(usb) == []


@pytest.mark.parametrize("then", ["open", "delete", "move"])
@pytest.mark.parametrize("signs", list(itertools.combinations(["claim", "properties", "tan"], 2)))
async def test_two_signs_of_a_restart_let_a_client_past_its_old_handle(
    autojump_clock, site, client, usb, signs, then
):
    other = await site.join()
    client.tan = 20
    await client.open("log", BOTH | CREATE)
    kept = await client.open("kept", BOTH | CREATE)
    if "claim" in signs:
        await claim_again(site)
    if "properties" in signs:
        await client.exchange("01")
    if "tan" in signs:
        client.tan = 0
    assert await client.write(kept, b"x") == 0
    assert (await other.try_open("log", BOTH), await client.try_open("kept", BOTH)) == (1, 1)
    if then == "open":
        assert await client.try_open("log", WRITE | APPEND) == 0
    else:
        assert await (client.delete("log") if then == "delete" else client.move("log", "old")) == 0


@pytest.mark.parametrize("tan", [20, 0xFE, 0xFF])
async def test_a_repeated_claim_closes_nothing(autojump_clock, site, client, usb, tan):
    client.tan = tan - 1
    handle = await client.open("log", BOTH | CREATE)
    await claim_again(site)
    client.tan = 255 if tan == 0xFE else tan
    assert await client.try_open("log", BOTH) == 1
    assert await client.write(handle, b"x") == 0


async def test_a_client_back_from_an_outage_has_its_repeat_replayed(autojump_clock, site, usb):
    client = await site.connect(usb)
    write = bytes([0x23, 0, await client.open("log", BOTH | CREATE), 1, 0, 0x78])
    first = await client.exchange(write)
    await claim_again(site)
    await client.exchange("01")
    assert await client.exchange(write) == first
    client.tan = 0
    assert await client.write(write[2], b"y") == 0
    assert tree_of(usb) == {"log": b"xy"}


@older
async def test_an_older_client_is_served_by_its_own_edition(autojump_clock, site, usb, version):
    make(usb, {"d/a": b"old", "MCMC0339/own": b""})
    await site.serve(usb)
    client = await site.join(version)
    assert await client.try_open("d/a", WRITE) == 0
    handle = await client.open("d/a", WRITE | APPEND)
    await client.seek(handle, 0, 0)
    await client.write(handle, b"O")
    assert (usb / "d/a").read_bytes() == b"Old"
    assert list(await client.list("//USB")) == ["MCMC0339", "d"]
    assert list(await client.list("d")) == ["a"]
    assert await client.cd("~") == 0
    assert await client.pwd() == (0, "//USB/MCMC0339")


async def test_a_file_is_emptied_for_a_client_whose_version_comes_late(autojump_clock, site, usb):
    make(usb, {"a": b"old"})
    await site.serve(usb)
    client = await site.join(version=None)
    await client.send(bytes.fromhex("20 01 01 0100 61"))
    await trio.sleep(1.9)
    await client.send(bytes([0, 4]))
    assert (await client.reply())[2] == 0
    assert tree_of(usb) == {"a": b""}


@older
async def test_an_older_clients_names_are_bytes(autojump_clock, site, usb, version):
    await site.serve(usb)
    client, names = await site.join(version), [b"Stra\xc3\x9fe", b"\xc1", b"\xe1"]
    for name in names:
        assert await client.try_open(name, BOTH | CREATE) == 0
    assert [name.encode("latin-1") for name in await client.list("/")] == names
    assert await client.try_open(b"STRA\xc3\x9fE") == 0


@pytest.mark.parametrize("sensitive", [False, True])
@pytest.mark.parametrize(("server", "version"), [(4, 4), (4, 3), (2, 3)])
async def test_a_name_that_a_client_cannot_say_has_an_alias(
    autojump_clock, site, usb, server, version, sensitive
):
    odd = ["a\\b", "a*", "a?", "a\n", "a\x9f", "x" * 255, "\udcff.xml", "€.xml", "ä" * 100]
    make(usb, {f"{name}/{name}": b"old" for name in odd})
    await site.serve(usb, version=server, case_sensitive=sensitive)
    client = await site.join(version)
    listed = list(await client.list("/"))
    assert (len(listed), sum(name.endswith(".xml") for name in listed)) == (len(odd), 2)
    for name in listed:
        assert await client.cd(f"/{name}/") == 0
        assert await client.pwd() == (0, f"//USB/{name}")
        assert list(await client.list("*")) == [name]
        assert await client.try_open("new", BOTH | CREATE) == 0
        assert await client.move("new", name, FORCE) == 0
    assert tree_of(usb) == dict.fromkeys(odd) | {f"{name}/{name}": b"" for name in odd}
    for name in listed:
        assert await client.delete(f"/{name}/{name}") == 0
    assert tree_of(usb) == dict.fromkeys(odd)


async def test_busy_while_a_long_answer_is_on_its_way(autojump_clock, inline_disk, usb):
    make(usb, {"a": bytes(32_000)})
    async with open_site(paced=True) as site:
        client = await site.connect(usb)
        handle = await client.open("a")
        began = trio.current_time()
        assert await client.read(handle, 32_000) == (0, bytes(32_000))
        ended = trio.current_time()
        await trio.sleep(0.25)
    *during, after = [(at, data[1]) for at, data in client.broadcasts if at > began]
    times = [began, *(at for at, busy in during if busy == 1), ended]
    assert ended - began > 2
    assert max(b - a for a, b in itertools.pairwise(times)) < 0.23
    assert after[1] == 0


async def test_not_busy_over_an_answer_that_the_client_has_not_heard_of(autojump_clock, site, usb):
    await site.serve(usb)
    peer = RawPeer(await site.bus.open())
    await peer.ask("18EEFF90#0100602A00FF00A0")
    peer.say("1CAAF890#1001FFFFFFFFFFFF")
    assert {line[9:13] for line in await peer.hear(2.5) if "ABFF" in line} == {"0000"}


async def test_a_seek_past_the_end_tells_the_position(autojump_clock, client, usb):
    make(usb, {"a": b"12345", "b": b""})
    for handle, end in (await client.open("a"), 5), (await client.open("/", LIST), 2):
        await client.seek(handle, 2, 0)
        assert await client.seek(handle, 1, 1) == (45, end)

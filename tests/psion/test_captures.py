"""Our frames and requests beside those of plptools, for the same work."""

from pathlib import Path

import pytest

from canfs.psion.client.epoc import EpocService
from canfs.psion.client.sibo import SiboService
from canfs.psion.protocol.frames import Deframer, Kind
from canfs.psion.protocol.link import Link
from canfs.psion.protocol.ncp import FILE_SERVER, Ncp, Opened
from canfs.psion.protocol.rfsv import Drive, Opening, Refused, Status
from canfs.psion.protocol.variant import Variant
from canfs.store import Entry

CONTENT = b"hello\x10\x03"


def lines(variant):
    text = (Path(__file__).parents[1] / f"captures/psion/{variant}.txt").read_text()
    return [(line[0], bytes.fromhex(line[1:])) for line in text.splitlines() if line[0] != "#"]


def captured(variant, directions="<>"):
    return [wire for direction, wire in lines(variant) if direction in directions]


def packets(wire):
    return [frame.data for frame in Deframer().feed(b"".join(wire)) if frame.kind is Kind.DATA]


def test_every_frame_is_read_and_written_back_alike(variant):
    wire, deframer = captured(variant), Deframer()
    frames = [frame for byte in b"".join(wire) for frame in deframer.feed(bytes([byte]))]
    assert [frame.encode(stuff_etx=variant == "epoc") for frame in frames] == wire


def test_our_link_sends_what_ncpd_sent(variant):
    """Given the same packets, each at the moment when ncpd sent it."""
    link, ours, theirs = Link([19_200]), b"", captured(variant, ">")
    link.tick(0)
    for direction, wire in lines(variant):
        (frame,) = Deframer().feed(wire)
        if direction == "<":
            link.receive(frame, 0)
        elif frame.kind is Kind.DATA:
            link.send(frame.data, 0)
        ours += link.output()
    assert link.variant is Variant(variant)
    for kind in Kind:  # we acknowledge sooner than ncpd does, so the kinds interleave otherwise
        assert [frame for frame in Deframer().feed(ours) if frame.kind is kind] == [
            frame for frame in Deframer().feed(b"".join(theirs)) if frame.kind is kind
        ]


def test_our_ncp_greets_and_connects_as_ncpd_did(variant):
    count = {"epoc": 4, "sibo": 5}[variant]
    ncp = Ncp(Variant(variant), wants=FILE_SERVER)
    heard = packets(captured(variant, "<"))[:count]
    assert [event for each in heard for event in ncp.receive(each)] == [Opened(2, FILE_SERVER)]
    ours, theirs = list(iter(ncp.next_packet, None)), packets(captured(variant, ">"))[:count]
    assert ours[0][:4] == theirs[0][:4]  # a random number follows
    assert sorted(ours[1:]) == sorted(theirs[1:])
    assert ncp.peer_variant is Variant(variant)


def replaying(variant):
    """A service that fails unless each request is the very bytes of a later one in the capture."""
    sides = [[p[3:] for p in packets(captured(variant, way)) if p[0] == 2] for way in "><"]
    exchanges = zip(*sides, strict=True)

    def comparable(request):
        if variant == "sibo":
            return request
        # Apart from the operation's number, and from plptools asking a listing for UIDs.
        return request[:2] + request[4:].replace(b"\x16\0\0\x10", b"\x16\0\0\0")

    async def exchange(request):
        for theirs, reply in exchanges:
            if comparable(theirs) == comparable(request):
                return reply[:2] + request[2:4] + reply[4:] if variant == "epoc" else reply
        raise AssertionError(f"plptools never sent {request.hex(' ')}")

    return (EpocService if variant == "epoc" else SiboService)(exchange, 2000)


@pytest.mark.parametrize(
    ("variant", "root", "letters", "drive", "name"),
    [
        ("epoc", b"C:\\", "CDEZ", Drive("C", "", 0x43, 2**24, 2**24 - 7, False, False), "a.txt"),
        ("sibo", b"M:\\", "ABM", Drive("B", "SSD", 0, 2**24, 2**24, True, False), "A.TXT"),
    ],
)
async def test_our_requests_are_those_of_plpftp(variant, root, letters, drive, name):
    service = replaying(variant)
    assert await service.letters() == list(letters)
    assert await service.drive(drive.letter) == drive

    handle = await service.open_folder(root)
    assert await service.read_folder(handle) == ([Entry(name, False, 7, 10**9)], False)
    assert await service.read_folder(handle) == ([], True)
    await service.close(handle)

    handle = await service.open(root + b"a.txt", Opening.EXISTING, writing=False)
    assert await service.read(handle, service.most_read) == CONTENT
    assert await service.read(handle, service.most_read) == b""
    await service.close(handle)

    handle = await service.open(root + b"b.txt", Opening.NEW, writing=True)
    await service.write(handle, CONTENT)
    await service.close(handle)
    await service.rename(root + b"b.txt", root + b"c.txt")
    await service.remove(root + b"c.txt", is_dir=False)
    with pytest.raises(Refused, check=lambda refusal: refusal.status is Status.NOT_FOUND):
        await service.open(root + b"none", Opening.EXISTING, writing=False)

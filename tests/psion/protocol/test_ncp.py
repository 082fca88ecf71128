import pytest

from canfs.psion.protocol.ncp import FILE_SERVER, Closed, Message, Ncp, Opened
from canfs.psion.protocol.variant import Malformed, Variant


def sent(ncp):
    return list(iter(ncp.next_packet, None))


@pytest.fixture
def device():
    """With a client on its channel 9 and our 2."""
    ncp = Ncp(Variant.EPOC, offers=[FILE_SERVER])
    assert ncp.receive(b"\0\x09\x03SYS$RFSV.*\0") == [Opened(2, FILE_SERVER)]
    assert sent(ncp)[-1] == b"\0\x02\x04\x09\0"
    return ncp


def test_a_message_is_cut_into_frames_and_joined_again(device):
    device.send(2, bytes(594))
    assert sent(device) == [b"\x09\x02\x02" + bytes(297), b"\x09\x02\x01" + bytes(297)]
    assert device.receive(b"\x02\x09\x02ab") == []
    assert device.receive(b"\x02\x09\x01c") == [Message(2, b"abc")]


def test_xoff_holds_only_its_channel(device):
    device.receive(b"\0\x09\x01")
    device.send(2, b"held")
    device.probe()
    assert sent(device) == [b"\0\x01\x02"]
    device.receive(b"\0\x09\x02")
    assert sent(device) == [b"\x09\x02\x01held"]


def test_a_late_answer_does_not_reach_the_channels_next_client(device):
    (request,) = device.receive(b"\x02\x09\x01ask")
    assert device.receive(b"\0\x09\x07\x02") == [Closed(2)]
    device.receive(b"\0\x09\x03SYS$RFSV.*\0")
    device.reply(request, b"late")
    assert sent(device) == [b"\0\x02\x04\x09\0"]


@pytest.mark.parametrize("packet", [b"\x02\x09\x02" + bytes(297), b"\0\x05\x03NOBODY.*\0"])
def test_a_flood_is_not_kept(device, packet):
    with pytest.raises(Malformed):
        [device.receive(packet) for _ in range(300)]


def test_a_server_that_is_not_running_is_registered_once():
    ncp, refusal = Ncp(Variant.SIBO, wants=FILE_SERVER), b"\0\0\x04\x02\xdf"
    for packet in (b"\0\0\x06\x03abcd", b"\0\x01\x04\x01\0", refusal):
        assert ncp.receive(packet) == []
    assert sent(ncp)[-1] == b"\x01\x01\x01\0\0\0SYS$RFSV\0"
    ncp.receive(b"\x01\x01\x01\x01" + bytes(6) + b"SYS$RFSV.$07\0")
    assert sent(ncp) == [b"\0\x02\x03SYS$RFSV.$07\0"]
    assert ncp.receive(refusal) == [Closed(2)]

import errno
import socket

import can
import pytest
import trio
from can.interfaces.virtual import VirtualBus

from canfs.errors import BusError
from canfs.isobus.link.adapters import find_bus
from canfs.isobus.link.adapters.meter import Meter
from canfs.isobus.link.frame import Frame, Kind
from canfs.isobus.link.node import open_node
from canfs.isobus.link.options import NodeOptions, Role


@pytest.mark.parametrize(
    ("spec", "complaint"),
    [
        ("", "is no bus"),
        ("slcan:", "is no bus"),
        ("socketcand://127.0.0.1:port/can0", "is no bus"),
        ("socketcand://127.0.0.1:1", "is no bus"),
        ("udp_multicast:can0", "use 'canfs bus'"),
        ("pecan:0", "no interface is called pecan"),
        ("nosuchcan7", "nosuchcan7: (no such CAN interface|this kernel has no CAN)"),
        ("slcan:/nonexistent/tty", "slcan:/nonexistent/tty: .*check the adapter"),
    ],
)
async def test_a_bad_bus_is_named(spec, complaint):
    with pytest.raises(BusError, match=complaint):
        await find_bus(spec).open()


async def socketcand(nursery, *replies):
    """A scripted server, which closes after its last reply. Returns its URL and what it heard."""
    heard = []

    async def talk(stream):
        for reply in replies[:-1]:
            await stream.send_all(reply)
            heard.append(await stream.receive_some())
        await stream.send_all(replies[-1])

    listeners = await trio.open_tcp_listeners(0, host="127.0.0.1")
    await nursery.start(trio.serve_listeners, talk, listeners)
    return f"socketcand://127.0.0.1:{listeners[0].socket.getsockname()[1]}/can0", heard


async def test_socketcand_frames_may_be_cut_anywhere_or_follow_the_handshake(nursery):
    url, heard = await socketcand(
        nursery,
        b"< hi >",
        b"< ok >",
        b"< ok >< frame 18EAFFFE 1.5 00EE00 >< frame 1CAB",
        b"9080 2.0  >< echo >< frame 123 3.0 01 02 >< frame 1 1 0 >< error 004 4.0 >",
    )
    port = await find_bus(url).open()
    assert await port.receive() == [Frame(0x18EAFFFE, b"\x00\xee\x00")]
    assert port.offer([Frame(0x0CAA8090, b"\x01\xff")]) == 1
    assert await port.receive() == [
        Frame(0x1CAB9080, b""),
        Frame(0x123, b"\x01\x02", Kind.STANDARD),
        Frame(4, b"", Kind.ERROR),
    ]
    assert heard == [b"< open can0 >", b"< rawmode >", b"< send 0CAA8090 2 01 FF >"]
    with pytest.raises(BusError, match="connection closed"):
        await port.receive()
    port.close()


@pytest.mark.parametrize(
    ("replies", "complaint"),
    [([b"SSH-2.0\r\n"], "no socketcand server"), ([b"< hi >", b"< error >"], "no channel can0")],
)
async def test_socketcand_refusals(nursery, replies, complaint):
    url, _ = await socketcand(nursery, *replies)
    with pytest.raises(BusError, match=complaint):
        await find_bus(url).open()


async def test_socketcand_that_closes_on_a_burst_gets_no_second_one(mock_clock, nursery):
    url, _ = await socketcand(nursery, b"< hi >", b"< ok >", b"< ok >", b"")
    bus, burst = find_bus(url), [Frame(0x1CEB8090, bytes(8))] * 24
    port = await bus.open()
    assert port.offer(burst) == 24
    with pytest.raises(BusError, match="txqueuelen"):
        await port.receive()
    port.close()
    port = await bus.open()
    assert [port.offer(burst), port.offer(burst)] == [6, 0]
    port.close()


def test_each_overflow_slows_the_meter_and_a_close_while_idle_does_not():
    meter = Meter(250_000)

    def frames_in_a_second(start):
        total = 0
        for now in (start + n / 1000 for n in range(1000)):
            total += (count := meter.room(24, now))
            meter.sent(count, now)
        return total

    meter.closed(0)
    assert frames_in_a_second(1) == 24_000
    meter.closed(2)
    assert frames_in_a_second(3) == pytest.approx(1830, abs=10)
    meter.closed(4)
    assert frames_in_a_second(5) == pytest.approx(0.7 * 1830, abs=10)
    assert frames_in_a_second(4000) == 24_000


async def test_socketcand_that_is_not_running():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(BusError, match="cannot connect"):
            await find_bus(f"socketcand://127.0.0.1:{reserved.getsockname()[1]}/can0").open()


class CrampedBus(VirtualBus):
    sends = 0

    def send(self, msg, timeout=None):
        self.sends += 1
        if self.sends % 10 == 0:
            raise can.CanOperationError("No buffer space available", errno.ENOBUFS)
        super().send(msg, timeout)


async def test_python_can_buses_wait_out_enobufs_and_a_borrowed_one_stays_open():
    def node(spec, address):
        return open_node(find_bus(spec), Role.CLIENT, NodeOptions(address), {0xAA00})

    with CrampedBus("adapters") as borrowed:
        async with node(borrowed, 0x80) as sender, node("virtual:adapters", 0x90) as receiver:
            await sender.send(0xAA00, 0x90, bytes(range(250)) * 8)
            assert (await receiver.receive()).data == bytes(range(250)) * 8
        borrowed.recv(0)

"""USB sticks under python-can's own drivers."""

import os
import select
import sys
import threading
import time
import tty
from contextlib import contextmanager, suppress
from types import SimpleNamespace
from unittest import mock

import can
import pytest
from can.interfaces import slcan
from can.interfaces.virtual import VirtualBus

from canfs.errors import BusError
from canfs.isobus.link.adapters import drivers, find_bus, meter
from canfs.isobus.link.frame import Frame
from canfs.isobus.link.node import open_node
from canfs.isobus.link.options import NodeOptions, Role
from canfs.isobus.link.wire import frame_bits

BITRATE = 250_000
ZEROS = Frame(0x1CC79080, bytes(8))


class Stick:
    """An slcan stick on a pty, before python-can's virtual bus. It drops what it cannot queue."""

    def __init__(self, slots):
        self.dropped = 0
        self._slots = slots
        self._line, other_end = os.openpty()
        tty.setraw(other_end)
        self.path = os.ttyname(other_end)
        self._other_end = other_end
        self._plugged_in = True
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def unplug(self):
        if self._plugged_in:
            self._plugged_in = False
            self._thread.join()
            os.close(self._line)
            os.close(self._other_end)

    def _run(self):
        text, ends, quiet_at = b"", [0.0], time.monotonic()
        with VirtualBus("stick") as bus:
            while self._plugged_in:
                looked_at = time.monotonic()
                if select.select([self._line], [], [], 0.001)[0]:
                    text += os.read(self._line, 65536)
                *lines, text = text.split(b"\r")
                now = time.monotonic()
                for line in (line.decode() for line in lines if line.startswith(b"T")):
                    frame = Frame(int(line[1:9], 16), bytes.fromhex(line[10:]))
                    if len(ends) > self._slots and ends[-self._slots] > now:
                        self.dropped += 1
                        continue
                    # This thread may have been late, so the frame may have come at any time since.
                    ends.append(max(ends[-1], quiet_at) + frame_bits(frame) / BITRATE)
                    bus.send(can.Message(arbitration_id=frame.identifier, data=frame.data))
                if not lines:
                    quiet_at = looked_at
                while message := bus.recv(0):
                    line = f"T{message.arbitration_id:08X}{message.dlc}{message.data.hex()}\r"
                    os.write(self._line, line.encode())


@pytest.fixture
def stick(monkeypatch):
    monkeypatch.setattr(slcan, "time", SimpleNamespace(time=time.time, sleep=lambda seconds: None))
    stick = Stick(slots=8)
    yield stick
    stick.unplug()


def ttys_open():
    paths = []
    for number in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            paths.append(os.readlink(f"/proc/self/fd/{number}"))
    return sorted(path for path in paths if path.startswith("/dev/pts/"))


async def test_a_stick_with_eight_slots_loses_nothing_of_a_long_window(stick):
    def node(spec, address):
        options = NodeOptions(address, max_load=100, identity=address)
        return open_node(find_bus(spec), Role.CLIENT, options, {0xAA00})

    async with node(f"slcan:{stick.path}", 0x80) as sender, node("virtual:stick", 0x90) as receiver:
        assert await sender.send(0xAA00, 0x90, bytes(3000)) == 255
        assert (await receiver.receive()).data == bytes(3000)
    assert stick.dropped == 0


def test_the_pace_is_that_of_the_wire_less_what_others_take(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(meter, "time", clock)

    def frames_in_a_second(others_to_each):
        pace, end, count = meter.SerialPace(BITRATE), clock.now + 1, 0
        while clock.now < end:
            pace.sent(ZEROS)
            count += 1
            for _ in range(others_to_each):
                pace.heard(ZEROS)
            clock.now += max(0, pace.time_to_room())
        return count

    wire = BITRATE / frame_bits(ZEROS)
    assert 0.95 * wire < frames_in_a_second(0) < wire
    assert 0.95 * wire / 2 < frames_in_a_second(1) < wire / 2


async def test_an_unplugged_stick_has_its_tty_closed(stick):
    port = await find_bus(f"slcan:{stick.path}").open()
    stick.unplug()
    with pytest.raises(BusError, match="check the adapter"):
        await port.receive()
    port.close()
    assert not any(path.split()[0] == stick.path for path in ttys_open())


async def test_so_has_one_that_fails_while_it_is_set_up(stick):
    before = ttys_open()
    with pytest.raises(BusError, match="Invalid bitrate") as failure:
        await find_bus(f"slcan:{stick.path}", 123_456).open()
    assert ttys_open() == before, failure


@contextmanager
def gs_usb_returning(*echo_ids):
    """Stands in for the gs-usb package. It has received a frame for each, numbered from 1."""
    waiting = list(enumerate(echo_ids, 1))

    def read(frame, timeout_ms):
        if not waiting:
            return time.sleep(0.01)
        frame.arbitration_id, frame.echo_id = waiting.pop(0)
        return True

    package = mock.Mock(GS_USB_NONE_ECHO_ID=0xFFFFFFFF)
    package.GsUsb.scan.return_value = [mock.Mock(read=read, **{"device_capability.fclk_can": 48e6})]
    flags = {"is_extended_id": True, "is_remote_frame": False, "is_error_frame": False}
    package.GsUsbFrame = lambda: SimpleNamespace(timestamp=0, can_dlc=0, data=[], **flags)
    names = ("usb", "gs_usb", "gs_usb.constants", "gs_usb.gs_usb", "gs_usb.gs_usb_frame")
    with mock.patch.dict(sys.modules, dict.fromkeys(names, package)):
        yield


async def test_the_echoes_of_gs_usb_are_not_heard():
    with gs_usb_returning(0, 0, 0xFFFFFFFF):
        port = await find_bus("gs_usb:0").open()
        assert await port.receive() == [Frame(3, b"")]
        port.close()


@pytest.mark.parametrize(
    ("interface", "cure"),
    [
        ("slcan", "pyserial is missing; run 'pip install pyserial'"),
        ("gs_usb", "run 'pip install gs-usb' .*, or use the adapter as a SocketCAN interface"),
        ("neovi", "run 'pip install python-ics'"),
        ("kvaser", "libcanlib is missing; install Kvaser's linuxcan"),
        ("pcan", "libpcanbasic is missing"),
        ("ixxat", "needs Windows"),
    ],
)
async def test_a_missing_driver_is_named_with_its_cure(interface, cure, monkeypatch):
    monkeypatch.setattr(can, "Bus", mock.Mock(side_effect=NameError("name 'x' is not defined")))
    monkeypatch.setattr(drivers, "find_spec", lambda module: None)
    monkeypatch.setattr("ctypes.util.find_library", lambda library: None)
    with pytest.raises(BusError, match=f"^{interface}:0: .*{cure}"):
        await find_bus(f"{interface}:0").open()

"""A kernel CAN interface: opened by python-can, then drained in batches from its socket."""

import errno
import fcntl
import socket
import struct
from collections.abc import Sequence

import trio

from canfs.errors import BusError
from canfs.isobus.link.frame import Frame, Kind

_FRAME = struct.Struct("=IB3x8s")
_EXTENDED, _REMOTE, _ERROR = 0x80000000, 0x40000000, 0x20000000
_BUS_OFF = 0x40
_GET_FLAGS, _UP, _RUNNING = 0x8913, 0x1, 0x40
_RECEIVE_BUFFER = 1 << 20
_LARGEST_BATCH = 512


class SocketCanBus:
    def __init__(self, interface: str, bitrate: int) -> None:
        self.label = interface
        self.bitrate = bitrate

    async def open(self) -> "SocketCanPort":
        await trio.lowlevel.checkpoint()
        try:
            self._check_interface()
            return SocketCanPort(self)
        except OSError as error:
            raise self.explain(error) from error

    def explain(self, error: OSError) -> BusError:
        name = self.label
        if error.errno in (errno.EAFNOSUPPORT, errno.EPROTONOSUPPORT):
            return BusError(
                f"{name}: this kernel has no CAN support; run 'modprobe can-raw', "
                "or use socketcand://HOST:PORT/CHANNEL"
            )
        if error.errno in (errno.ENODEV, errno.ENXIO):
            return BusError(f"{name}: no such CAN interface; 'ip link show type can' lists them")
        if error.errno == errno.ENETDOWN:
            return BusError(
                f"{name} is down; run 'ip link set {name} up type can "
                f"bitrate {self.bitrate} restart-ms 100'"
            )
        if error.errno == errno.ENOLINK:
            return BusError(
                f"{name} is bus-off; check wiring and bit rate, and give the link 'restart-ms 100'"
            )
        return BusError(f"{name}: {error.strerror or error}; check the adapter")

    def _check_interface(self) -> None:
        """Binding succeeds on an interface that is down, so ask first."""
        name = self.label.encode(errors="replace")
        with socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW) as probe:
            if len(name) >= 16:
                raise OSError(errno.ENODEV, "name too long")
            answer = fcntl.ioctl(probe, _GET_FLAGS, name.ljust(40, b"\0"))
            (flags,) = struct.unpack_from("H", answer, 16)
            if not flags & _UP:
                raise OSError(errno.ENETDOWN, "down")
            probe.bind((self.label,))
            if not flags & _RUNNING:
                raise OSError(errno.ENOLINK, "no carrier")


class SocketCanPort:
    def __init__(self, bus: SocketCanBus) -> None:
        from can.interfaces.socketcan import SocketcanBus  # slow: only once it is sure to be used

        self._bus = bus
        self._adapter = SocketcanBus(bus.label)
        self._socket = self._adapter.socket
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)

    async def receive(self) -> list[Frame]:
        while True:
            await trio.lowlevel.wait_readable(self._socket)
            if frames := self.receive_nowait():
                return frames

    def receive_nowait(self) -> list[Frame]:
        frames = []
        try:
            for _ in range(_LARGEST_BATCH):
                frames.append(_decode(self._socket.recv(_FRAME.size)))
        except BlockingIOError:
            pass
        except OSError as error:
            raise self._bus.explain(error) from error
        return frames

    def offer(self, frames: Sequence[Frame]) -> int:
        for taken, (identifier, data, kind) in enumerate(frames):
            flags = _EXTENDED if kind is Kind.EXTENDED else 0
            try:
                self._socket.send(_FRAME.pack(identifier | flags, len(data), data))
            except OSError as error:
                if error.errno in (errno.ENOBUFS, errno.EAGAIN):
                    return taken
                raise self._bus.explain(error) from error
        return len(frames)

    def close(self) -> None:
        trio.lowlevel.notify_closing(self._socket)
        self._adapter.shutdown()


def _decode(raw: bytes) -> Frame:
    word, length, data = _FRAME.unpack(raw)
    if word & (_EXTENDED | _REMOTE | _ERROR) == _EXTENDED:
        return Frame(word ^ _EXTENDED, data[:length])
    if not word & _ERROR:
        return Frame(word & 0x7FF, data[:length], Kind.STANDARD)
    if word & _BUS_OFF:
        raise OSError(errno.ENOLINK, "bus-off")
    return Frame(word ^ _ERROR, data[:length], Kind.ERROR)

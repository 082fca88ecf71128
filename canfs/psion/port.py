"""A serial line: an adapter, a pty, or an emulator's TCP port."""

import errno
import os
import socket
import termios
from collections.abc import AsyncIterator, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager, suppress
from typing import Protocol
from urllib.parse import urlsplit

import serial
import trio

from canfs.errors import BadOption, BusError

BAUDS = (115_200, 19_200, 9600, 57_600, 38_400, 4800, 2400, 1200)
"""Those of the common models come first."""

_SOCKET = "socket://"
_CURES = {
    errno.ENOENT: "there is no such port; plug the adapter in, and look in /dev/serial/by-id/",
    errno.EACCES: "permission denied; join the group that owns it, usually dialout",
    errno.EAGAIN: "another program is using it; if that is a canfs mount, work in its folder",
    errno.EBUSY: "another program is using it; stop that, be it ncpd or ModemManager",
    errno.ENOTTY: "it is no serial port; name one such as /dev/ttyUSB0",
    errno.EISDIR: "it is a folder; name a port such as /dev/ttyUSB0",
    errno.ECONNREFUSED: "nothing listens there; start the emulator first",
}


def check_baud(baud: int | None) -> None:
    if baud is not None and baud not in BAUDS:
        rates = ", ".join(map(str, sorted(BAUDS)))
        raise BadOption(f"--bitrate {baud} is no rate of a Psion; choose one of {rates}")


class Port(Protocol):
    """Every call raises `BusError` once the adapter has gone."""

    def set_baud(self, baud: int) -> None: ...

    async def receive(self) -> bytes:
        """At least one byte."""

    async def send(self, data: bytes) -> None: ...


class Line(Protocol):
    label: str

    def open(self, baud: int) -> AbstractAsyncContextManager[Port]:
        """Entering raises `BusError`, saying why, if it cannot be opened."""


class SerialLine:
    """DTR and RTS are raised where there are any. No modem line is ever read."""

    def __init__(self, device: str) -> None:
        self.label = device
        if not device or ("://" in device and not _is_socket_address(device)):
            raise BusError(
                f"'psion:{device}' is no line: use psion:/dev/ttyUSB0 or psion:socket://HOST:PORT"
            )

    @asynccontextmanager
    async def open(self, baud: int) -> AsyncIterator[Port]:
        with _failures(f"cannot open {self.label}"):
            opened = await trio.to_thread.run_sync(self._open, baud)
        try:
            yield _SerialPort(opened, self.label)
        finally:
            with trio.CancelScope(shield=True), suppress(OSError):
                await trio.to_thread.run_sync(opened.close)

    def _open(self, baud: int) -> serial.Serial:
        opened = serial.serial_for_url(self.label, baud, timeout=0, exclusive=True)
        if self.label.startswith(_SOCKET):
            # Or each request would wait for TCP to acknowledge the Ack before it.
            with socket.socket(fileno=os.dup(opened.fileno())) as twin:
                twin.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        else:
            with suppress(ValueError, NotImplementedError):  # FTDI's 16 ms would cost a tenth
                opened.set_low_latency_mode(True)
        return opened


class _SerialPort:
    """pyserial sets the port up, but its own reads and writes would block the event loop."""

    def __init__(self, opened: serial.Serial, label: str) -> None:
        self._serial = opened
        self._fd = opened.fileno()
        self._lost = f"lost {label}"

    def set_baud(self, baud: int) -> None:
        if baud != self._serial.baudrate:
            with _failures(self._lost):
                self._serial.baudrate = baud

    async def receive(self) -> bytes:
        while True:
            await trio.lowlevel.wait_readable(self._fd)
            with _failures(self._lost), suppress(BlockingIOError):
                if data := os.read(self._fd, 4096):
                    return data
                raise OSError("it was unplugged or closed")

    async def send(self, data: bytes) -> None:
        while True:
            with _failures(self._lost), suppress(BlockingIOError):
                data = data[os.write(self._fd, data) :]
            if not data:
                return await trio.lowlevel.checkpoint()
            await trio.lowlevel.wait_writable(self._fd)


def _is_socket_address(url: str) -> bool:
    with suppress(ValueError):
        parts = urlsplit(url)
        return url == _SOCKET + parts.netloc and bool(parts.hostname and parts.port)
    return False


@contextmanager
def _failures(what: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, termios.error) as error:
        # pyserial wraps what the system said.
        cause = (isinstance(error, serial.SerialException) and error.__context__) or error
        code, text = (cause.args[0], cause.args[-1]) if cause.args else (None, cause)
        reason = _CURES.get(code or 0, f"{text}; check the adapter and its name")
        raise BusError(f"{what}: {reason}") from None

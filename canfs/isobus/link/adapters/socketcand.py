"""A bus behind a socketcand server, in raw mode.

python-can has a client for this, but it needs a thread, spins once the server has gone, and fails
when a frame arrives together with the last reply of the handshake.
"""

import functools
import re
import socket
from collections.abc import Sequence
from urllib.parse import urlsplit

import trio

from canfs.errors import BusError
from canfs.isobus.link.adapters.meter import Meter
from canfs.isobus.link.frame import Frame, Kind

DEFAULT_PORT = 29536

_CONNECT_TIME = 5.0
_DEAD_AFTER_SECONDS = 10
_LONGEST_ELEMENT = 1024
_ELEMENT = re.compile(r"< ?(frame|error) ([0-9A-Fa-f]{1,8}) [0-9.]+([0-9A-Fa-f ]*)>")


class SocketcandBus:
    def __init__(self, url: str, bitrate: int) -> None:
        self.label = url
        self.bitrate = bitrate
        self._meter = Meter(bitrate)
        try:
            parts = urlsplit(url)
            self._host, self._port = parts.hostname or "", parts.port or DEFAULT_PORT
            self._channel = parts.path.strip("/")
        except ValueError:
            self._host = ""
        if not self._host or not re.fullmatch(r"[\w.@-]+", self._channel, re.ASCII):
            raise BusError(f"{url!r} is no bus: write socketcand://HOST:PORT/CHANNEL")

    async def open(self) -> "SocketcandPort":
        with trio.move_on_after(_CONNECT_TIME):
            try:
                stream = await trio.open_tcp_stream(self._host, self._port)
            except (OSError, UnicodeError) as error:
                raise BusError(
                    f"{self.label}: cannot connect to {self._host} port {self._port}; "
                    "start socketcand or 'canfs bus' there"
                ) from error
            async with stream:
                connection = socket.socket(fileno=socket.dup(stream.socket.fileno()))
            port = SocketcandPort(self.label, connection, self._meter)
            try:
                await port.shake_hands(self._channel)
            except BaseException:
                port.close()
                raise
            return port
        raise BusError(f"{self.label}: no answer from socketcand; check the host and port")


class SocketcandPort:
    def __init__(self, label: str, connection: socket.socket, meter: Meter) -> None:
        self._label = label
        self._meter = meter
        self._socket = connection
        self._received = b""
        self._unsent = b""
        connection.setblocking(False)
        # A host that loses power closes nothing.
        connection.setsockopt(
            socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _DEAD_AFTER_SECONDS * 1000
        )
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, _DEAD_AFTER_SECONDS)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)

    async def shake_hands(self, channel: str) -> None:
        stranger = "that is no socketcand server; check the port"
        no_channel = f"socketcand has no channel {channel}; check its interfaces"
        for command, reply, complaint in (
            ("", b"hi", stranger),
            (f"< open {channel} >", b"ok", no_channel),
            ("< rawmode >", b"ok", "socketcand refuses raw mode; check its version"),
        ):
            try:
                self._send(command.encode())
                while b">" not in self._received and len(self._received) < _LONGEST_ELEMENT:
                    await self._wait_readable()
                    self._read()
            except BusError as error:
                raise BusError(f"{self._label}: {complaint}") from error
            element, _, self._received = self._received.partition(b">")
            if element.strip(b"< \r\n") != reply:
                raise BusError(f"{self._label}: {complaint}")

    async def receive(self) -> list[Frame]:
        while True:
            if frames := self._whole_frames():
                return frames
            await self._wait_readable()
            self._read()

    def receive_nowait(self) -> list[Frame]:
        self._acknowledge()
        self._read()
        return self._whole_frames()

    def _whole_frames(self) -> list[Frame]:
        if b">" not in self._received:
            self._received = self._received[-_LONGEST_ELEMENT:]
            return []
        whole, end, rest = self._received.rpartition(b">")
        self._received = rest[-_LONGEST_ELEMENT:]
        frames = _decode((whole + end).decode("latin-1"))
        self._meter.heard(len(frames), trio.current_time())
        return frames

    def offer(self, frames: Sequence[Frame]) -> int:
        now = trio.current_time()
        taken = self._write(frames[: self._meter.room(len(frames), now)])
        self._meter.sent(taken, now)
        return taken

    def close(self) -> None:
        trio.lowlevel.notify_closing(self._socket)
        self._socket.close()

    def _write(self, frames: Sequence[Frame]) -> int:
        if self._unsent:
            self._unsent = self._unsent[self._send(self._unsent) :]
            if self._unsent:
                return 0
        text = _encode(frames)
        sent = self._send(text)
        if sent == len(text):
            return len(frames)
        if sent:
            # The frame that was cut counts as taken; its rest goes ahead of the next offer.
            self._unsent = text[sent : text.index(b">", sent - 1) + 1]
        return text.count(b"<", 0, sent)

    async def _wait_readable(self) -> None:
        self._acknowledge()
        await trio.lowlevel.wait_readable(self._socket)

    def _acknowledge(self) -> None:
        """Or a server without TCP_NODELAY stalls for 40 ms at each turn of a transfer."""
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    def _read(self) -> None:
        try:
            data = self._socket.recv(65536)
        except BlockingIOError:
            return
        except OSError as error:
            raise self._closed() from error
        if not data:
            raise self._closed()
        self._received += data

    def _send(self, data: bytes) -> int:
        try:
            return self._socket.send(data)
        except BlockingIOError:
            return 0
        except OSError as error:
            raise self._closed() from error

    def _closed(self) -> BusError:
        cure = "check that socketcand is running"
        if self._meter.closed(trio.current_time()):
            cure += ", and that its interface has a long queue ('ip link set can0 txqueuelen 1000')"
        return BusError(f"{self._label}: the connection closed; {cure}")


def _encode(frames: Sequence[Frame]) -> bytes:
    """The wire idles meanwhile, so a burst's frames share their opening."""
    extended = Kind.EXTENDED
    parts = [
        f"{_opening(number, len(data), kind is extended)}{data.hex(' ').upper()} >"
        for number, data, kind in frames
    ]
    return "".join(parts).encode()


@functools.lru_cache(maxsize=64)
def _opening(identifier: int, length: int, is_extended: bool) -> str:
    return f"< send {identifier:0{8 if is_extended else 3}X} {length} "


def _decode(text: str) -> list[Frame]:
    frames = []
    for element, digits, payload in _ELEMENT.findall(text):
        try:
            data = bytes.fromhex(payload)
        except ValueError:
            continue
        if element == "error":
            frames.append(Frame(int(digits, 16), b"", Kind.ERROR))
        elif len(data) > 8:
            continue
        elif len(digits) > 3:
            frames.append(Frame(int(digits, 16) & 0x1FFFFFFF, data))
        else:
            frames.append(Frame(int(digits, 16) & 0x7FF, data, Kind.STANDARD))
    return frames

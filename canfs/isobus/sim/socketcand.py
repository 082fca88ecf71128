"""One client's end of socketcand's text protocol, in raw mode."""

import re
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import suppress

from canfs.isobus.link.frame import Frame, Kind
from canfs.isobus.sim.medium import Station

CHANNEL = "can0"

_LONGEST_COMMAND = 256
_MOST_UNSENT = 1 << 20
"""Bytes held for a client that does not read. Past that it misses frames."""

# python-can fails if a frame comes in one read with the handshake's last reply. So frames wait
# until the client says something, or for this long.
_HANDSHAKE_PAUSE = 0.25

_SO_TIMESTAMP = 29  # Linux's; Python does not name it
_TIMEVAL = struct.Struct("@ll")
_OLDEST_SECONDS = 0.05  # a stamp older than this is more likely a step of the clock

_SEND = re.compile(rb"\s*< ?send ([0-9A-Fa-f]{1,8}) ([0-8])((?: +[0-9A-Fa-f]{1,2})*) *")


def frame_text(frame: Frame, separator: str) -> str:
    digits = 8 if frame.kind is Kind.EXTENDED else 3
    return f"{frame.identifier:0{digits}X}{separator}{frame.data.hex().upper()}"


class Client(Station):
    def __init__(self, connection: socket.socket) -> None:
        super().__init__()
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError):
            connection.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
        self.socket = connection
        self.arrived_at = 0.0
        """When the data of the last `read` reached the socket, by the monotonic clock."""
        self.listening = False
        self.gone = False
        self.paused_until = 0.0
        self.unsent = bytearray()
        self._opened = False
        self._received = b""
        self._say(b"< hi >")

    def fileno(self) -> int:
        return self.socket.fileno()

    def read(self, size: int, now: float) -> list[Frame]:
        """The frames that the client wants sent. Its other commands are answered here."""
        try:
            data, stamps, _, _ = self.socket.recvmsg(size, socket.CMSG_SPACE(_TIMEVAL.size))
            age = _age(stamps[0][2]) if stamps else 0.0
            self.arrived_at = time.monotonic() - age
        except BlockingIOError:
            return []
        except OSError:
            data = b""
        *commands, self._received = (self._received + data).split(b">")
        self.gone = not data or len(self._received) > _LONGEST_COMMAND
        self.paused_until = 0.0
        return list(self._obey(commands, now))

    def write(self, now: float, unix_time: float) -> None:
        if self.inbox and len(self.unsent) < _MOST_UNSENT:
            stamp = f" {unix_time:.6f} "
            lines = [f"< frame {frame_text(frame, stamp)} >" for frame in self.inbox]
            self.unsent += "".join(lines).encode()
        self.inbox.clear()
        if now >= self.paused_until:
            self._flush()

    def _obey(self, commands: list[bytes], now: float) -> Iterator[Frame]:
        for command in commands:
            if self.listening and (frame := _parse_send(command)):
                yield frame
                continue
            words = command.strip(b"< \r\n").split()
            if words == [b"open", CHANNEL.encode()] and not self._opened:
                self._opened = True
                self._say(b"< ok >")
            elif words == [b"rawmode"] and self._opened:
                self._say(b"< ok >")
                self.listening, self.paused_until = True, now + _HANDSHAKE_PAUSE
            elif words == [b"echo"]:
                self._say(b"< echo >")
            elif words[:1] == [b"open"]:
                self._say(b"< error could not open bus >")
            else:
                self._say(b"< error unknown command >")

    def _say(self, reply: bytes) -> None:
        if len(self.unsent) < _MOST_UNSENT:
            self.unsent += reply
        self._flush()

    def _flush(self) -> None:
        try:
            if self.unsent:
                del self.unsent[: self.socket.send(self.unsent)]
        except BlockingIOError:
            pass
        except OSError:
            self.unsent.clear()  # `read` finds it gone, after the last frames that it sent


def _age(stamp: bytes) -> float:
    seconds, microseconds = _TIMEVAL.unpack(stamp)
    return float(min(max(time.time() - seconds - microseconds / 1e6, 0), _OLDEST_SECONDS))


def _parse_send(command: bytes) -> Frame | None:
    if not (match := _SEND.fullmatch(command)):
        return None
    digits, length, octets = match.groups()
    try:
        data = bytes.fromhex(octets.decode())
    except ValueError:  # python-can leaves out leading zeros
        data = bytes(int(octet, 16) for octet in octets.split())
    identifier, is_extended = int(digits, 16), len(digits) == 8
    if len(data) != int(length) or identifier >> (29 if is_extended else 11):
        return None
    return Frame(identifier, data, Kind.EXTENDED if is_extended else Kind.STANDARD)

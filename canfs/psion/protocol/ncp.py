"""NCP: messages of any length on numbered channels, for as long as one link stands.

Both ends begin alike: each gives its version, then connects to the other's LINK server, which is on
channel 1. After that either may connect to a server by name. LINK's one command loads a server that
is not running yet, so it is handled here too.
"""

import secrets
import struct
from collections import Counter, deque
from collections.abc import Collection
from dataclasses import dataclass
from enum import IntEnum

from canfs.psion.protocol.frames import MAX_DATA
from canfs.psion.protocol.variant import Malformed, Variant

FILE_SERVER = b"SYS$RFSV"
COMMAND_SERVER = b"SYS$RPCS"

_CONTROL, _LINK = 0, 1
_LINK_SERVER = b"LINK"
_COMPLETE, _PARTIAL = 1, 2
_REGISTER, _REGISTERED = 0, 1
_NOT_FOUND = -33
_PIECE = MAX_DATA - 3
_CHANNELS = {Variant.EPOC: 256, Variant.SIBO: 8}
_FIRST_EPOC_VERSION = 6
_LONGEST_MESSAGE = 16_384
_LONGEST_QUEUE = 256


class _Command(IntEnum):
    XOFF = 1
    XON = 2
    CONNECT = 3
    CONNECT_RESPONSE = 4
    SERVER_ENDED = 5
    INFORMATION = 6
    DISCONNECT = 7
    TERMINATION = 8


@dataclass(frozen=True, slots=True)
class Opened:
    channel: int
    server: bytes


@dataclass(frozen=True, slots=True)
class Message:
    channel: int
    data: bytes
    connection: int = 0
    """Tells apart the connections that have had this channel."""


@dataclass(frozen=True, slots=True)
class Closed:
    """Also for a server that was wanted, and refused."""

    channel: int


@dataclass(frozen=True, slots=True)
class Ended:
    """This NCP is over, and all its channels with it."""


Event = Opened | Message | Closed | Ended


class Ncp:
    """One end. Give the link what `next_packet` returns. `receive` may raise `Malformed`."""

    def __init__(
        self, variant: Variant, *, offers: Collection[bytes] = (), wants: bytes | None = None
    ) -> None:
        """A device `offers` servers. The computer `wants` one, and gets it as `Opened`."""
        self.peer_version: int | None = None
        self._variant = variant
        self._offers = offers
        self._wants = wants
        self._wanted_on: int | None = None
        self._link_peer = _LINK
        self._has_registered = False
        self._peers: dict[int, int] = {}
        """The other end's channel for each of ours."""
        self._pieces: dict[int, bytes] = {}
        self._closings: Counter[int] = Counter()
        self._stopped: set[int] = set()
        self._queue: deque[bytes] = deque()
        # plptools mistakes a SIBO device that says 2.
        version = _FIRST_EPOC_VERSION if variant is Variant.EPOC else 3 if offers else 2
        self._command(_CONTROL, _Command.INFORMATION, bytes([version]) + secrets.token_bytes(4))
        self._connect(_LINK, _LINK_SERVER + b".*")

    @property
    def peer_variant(self) -> Variant:
        """Which file service the other end speaks."""
        return Variant.EPOC if (self.peer_version or 0) >= _FIRST_EPOC_VERSION else Variant.SIBO

    def next_packet(self) -> bytes | None:
        for packet in self._queue:
            if packet[0] not in self._stopped:
                self._queue.remove(packet)
                return packet
        return None

    def send(self, channel: int, message: bytes) -> None:
        """Nothing is sent on a channel that has closed."""
        if channel in self._peers:
            self._send(self._peers[channel], channel, message)

    def reply(self, request: Message, message: bytes) -> None:
        """As `send`, unless the channel has gone to another client since."""
        if request.connection == self._closings[request.channel]:
            self.send(request.channel, message)

    def probe(self) -> None:
        """Say something that changes nothing, so that the link has to be acknowledged."""
        self._command(_LINK, _Command.XON)

    def end(self) -> None:
        for channel, peer in self._peers.items():
            self._command(channel, _Command.DISCONNECT, bytes([peer]))
        self._command(_CONTROL, _Command.TERMINATION)

    def receive(self, packet: bytes) -> list[Event]:
        if len(packet) < 3:
            raise Malformed("an NCP frame without a header")
        if len(self._queue) > _LONGEST_QUEUE:
            raise Malformed("ever more requests, while no answer is taken")
        (channel, source, kind), data = packet[:3], packet[3:]
        if channel == _CONTROL:
            return self._on_command(source, kind, data)
        if channel != _LINK and self._peers.get(channel) != source:
            return []
        if kind not in (_COMPLETE, _PARTIAL):
            raise Malformed(f"an NCP frame of type {kind}")
        message = self._pieces.pop(channel, b"") + data
        if len(message) > _LONGEST_MESSAGE:
            raise Malformed("a message without an end")
        if kind == _PARTIAL:
            self._pieces[channel] = message
        elif channel == _LINK:
            self._on_link_message(source, message)
        else:
            return [Message(channel, message, self._closings[channel])]
        return []

    def _on_command(self, source: int, command: int, data: bytes) -> list[Event]:
        match command, *data[:2]:
            case _Command.INFORMATION, version, *_:
                self.peer_version = version
            case _Command.XOFF, *_ if source != _CONTROL:
                self._stopped.add(source)
            case _Command.XON, *_:
                self._stopped.discard(source)
            case _Command.CONNECT, *_:
                return self._on_connect(source, _stem(data))
            case _Command.CONNECT_RESPONSE, channel, status if self.peer_version is not None:
                return self._on_response(channel, None if status else source)
            case _Command.DISCONNECT | _Command.SERVER_ENDED, *_:
                return [self._close(ours) for ours, its in [*self._peers.items()] if its == source]
            case _Command.TERMINATION, *_:
                return [Ended()]
        return []

    def _on_connect(self, peer: int, server: bytes) -> list[Event]:
        if server == _LINK_SERVER:
            self._command(_LINK, _Command.CONNECT_RESPONSE, bytes([peer, 0]))
            return []
        channel = self._free_channel() if server in self._offers and peer > _LINK else None
        if channel is None:
            self._command(_CONTROL, _Command.CONNECT_RESPONSE, struct.pack("Bb", peer, _NOT_FOUND))
            return []
        self._peers[channel] = peer
        self._command(channel, _Command.CONNECT_RESPONSE, bytes([peer, 0]))
        return [Opened(channel, server)]

    def _on_response(self, channel: int, peer: int | None) -> list[Event]:
        if self._wants is None:
            return []
        if channel == _LINK and self._wanted_on is None:
            self._link_peer = peer or _LINK
            self._wanted_on = _LINK + 1
            self._connect(self._wanted_on, self._wants + b".*")
        elif channel == self._wanted_on and channel not in self._peers:
            if peer:
                self._peers[channel] = peer
                return [Opened(channel, self._wants)]
            if self._has_registered:
                return [Closed(channel)]
            self._has_registered = True
            self._send(self._link_peer, _LINK, bytes([_REGISTER, 0, 0]) + self._wants + b"\0")
        return []

    def _on_link_message(self, peer: int, message: bytes) -> None:
        if len(message) < 3:
            return
        if message[0] == _REGISTER:
            server = _stem(message[3:])
            status, name = (0, server + b".*") if server in self._offers else (_NOT_FOUND, b"")
            reply = struct.pack("<B2shH", _REGISTERED, message[1:3], status, 0) + name + b"\0"
            self._send(peer, _LINK, reply)
        elif self._wants and self._wanted_on and self._has_registered:
            name = message[7:].partition(b"\0")[0]
            is_usable = 4 <= len(name) < 16 and min(name) >= ord(" ")
            self._connect(self._wanted_on, name if is_usable else self._wants + b".*")

    def _free_channel(self) -> int | None:
        channels = range(_LINK + 1, _CHANNELS[self._variant])
        return next((channel for channel in channels if channel not in self._peers), None)

    def _close(self, channel: int) -> Closed:
        peer = self._peers.pop(channel)
        self._closings[channel] += 1
        self._pieces.pop(channel, None)
        self._stopped.discard(peer)
        # The other end may give its channel to a new client, which must not get these.
        self._queue = deque(each for each in self._queue if each[:2] != bytes([peer, channel]))
        return Closed(channel)

    def _connect(self, channel: int, name: bytes) -> None:
        self._command(channel, _Command.CONNECT, name + b"\0")

    def _command(self, channel: int, command: _Command, data: bytes = b"") -> None:
        self._queue.append(bytes([_CONTROL, channel, command]) + data)

    def _send(self, peer: int, channel: int, message: bytes) -> None:
        for start in range(0, len(message), _PIECE):
            kind = _PARTIAL if start + _PIECE < len(message) else _COMPLETE
            self._queue.append(bytes([peer, channel, kind]) + message[start : start + _PIECE])


def _stem(name: bytes) -> bytes:
    return name.partition(b"\0")[0].partition(b".")[0].upper()

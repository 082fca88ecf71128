"""Link frames on the wire: SYN DLE STX, a stuffed body, DLE ETX, and XMODEM's CRC of the body."""

import binascii
import re
from enum import IntEnum
from typing import NamedTuple

MAX_DATA = 300

_START, _END = b"\x16\x10\x02", b"\x10\x03"
_MAX_BODY = 2 + MAX_DATA
_LONGEST = len(_START) + 2 * _MAX_BODY + len(_END) + 2
_FRAME = re.compile(
    rb"\x16\x10\x02((?:[^\x10]|\x10[\x10\x04]){1,%d})\x10\x03(..)" % _MAX_BODY, re.S
)
_STUFFED = re.compile(rb"\x10(.)", re.S)
_LONG_NUMBER = 0x08


class Kind(IntEnum):
    ACK = 0
    DISCONNECT = 1
    REQUEST = 2
    DATA = 3


class Frame(NamedTuple):
    kind: Kind
    number: int = 0
    data: bytes = b""

    def encode(self, *, stuff_etx: bool) -> bytes:
        """Only EPOC stuffs ETX. The CRC is never stuffed."""
        high, low = divmod(self.number, 8)
        control = self.kind << 4 | low
        body = bytes([control | _LONG_NUMBER, high] if high else [control]) + self.data
        stuffed = body.replace(b"\x10", b"\x10\x10")
        if stuff_etx:
            stuffed = stuffed.replace(b"\x03", b"\x10\x04")
        return _START + stuffed + _END + _crc(body)


class Deframer:
    """Finds the good frames of either variant in a stream, and passes over all else."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> list[Frame]:
        stream, position, frames = self._rest + data, 0, []
        while found := _FRAME.search(stream, position):
            body = _STUFFED.sub(lambda pair: b"\x03" if pair[1] == b"\x04" else pair[1], found[1])
            if _crc(body) == found[2] and (frame := _parse(body)):
                frames.append(frame)
                position = found.end()
            else:
                position = found.start(2)  # what passed for its CRC may begin the next frame
        self._rest = stream[position:][-_LONGEST:]
        return frames


def _crc(body: bytes) -> bytes:
    return binascii.crc_hqx(body, 0).to_bytes(2, "big")


def _parse(body: bytes) -> Frame | None:
    kind, number, data = body[0] >> 4, body[0] & 7, body[1:]
    if body[0] & _LONG_NUMBER:
        if not data:
            return None
        number, data = number | data[0] << 3, data[1:]
    return Frame(Kind(kind), number, data) if kind <= Kind.DATA else None

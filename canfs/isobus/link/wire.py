"""How long a frame holds the wire, stuff bits included (ISO 11898-1)."""

from collections.abc import Sequence

from canfs.isobus.link.frame import Frame, Kind

TYPICAL_FRAME_BITS = 137
"""An extended frame of eight random bytes."""

_CRC_POLYNOMIAL = 0x4599
_TAIL_BITS = 13  # delimiters, acknowledgement, end of frame and gap: never stuffed
_ERROR_FRAME_BITS = 20


def _crc_of(byte: int) -> int:
    crc = byte << 7
    for _ in range(8):
        crc = (crc << 1 ^ (_CRC_POLYNOMIAL if crc & 0x4000 else 0)) & 0x7FFF
    return crc


def _stuff(state: int, byte: int) -> tuple[int, int]:
    """From a state (last bit * 5 + length of its run) over a byte: next state, bits added."""
    last, run = divmod(state, 5)
    added = 0
    for shift in range(7, -1, -1):
        bit = byte >> shift & 1
        last, run = bit, run + 1 if bit == last else 1
        if run == 5:
            last, run, added = 1 - bit, 1, added + 1
    return last * 5 + run, added


# Both sums go a byte at a time, for speed.
_CRC = [_crc_of(byte) for byte in range(256)]
_STUFFING = [[_stuff(state, byte) for byte in range(256)] for state in range(10)]


def frame_bits(frame: Frame) -> int:
    """Bit times from this frame's start to the earliest start of the next."""
    identifier, data, kind = frame
    if kind is Kind.EXTENDED:
        header, length = (identifier >> 18) << 27 | 3 << 25 | (identifier & 0x3FFFF) << 7, 39
    elif kind is Kind.STANDARD:
        header, length = identifier << 7, 19
    else:
        return _ERROR_FRAME_BITS
    body = (header | len(data)).to_bytes((length + 7) // 8) + data
    crc = 0
    for byte in body:
        crc = (crc << 8 & 0x7FFF) ^ _CRC[crc >> 7 ^ byte]
    length += 8 * len(data) + 15
    # Fill up to whole bytes with alternating bits that end in 1, as the idle bus does.
    bits = 0x55 << length | int.from_bytes(body) << 15 | crc
    size = length // 8 + 1
    state = stuffed = 0
    for byte in (bits & (1 << 8 * size) - 1).to_bytes(size):
        state, added = _STUFFING[state][byte]
        stuffed += added
    return length + stuffed + _TAIL_BITS


class BitCounter:
    """Adds up `frame_bits` closely, at a fraction of its cost.

    Only a few frames are worked out. The others are taken to have as many bits besides their data
    as those had lately, which also covers stuffing and short identifiers.
    """

    _ONE_IN = 13  # prime, so as not to keep step with a window or a node's cycle
    _MEMORY = 8

    def __init__(self) -> None:
        self._overhead = float(TYPICAL_FRAME_BITS - 64)
        self._next = 0

    def count(self, frames: Sequence[Frame]) -> float:
        for frame in frames[self._next :: self._ONE_IN]:
            overhead = frame_bits(frame) - 8 * len(frame.data)
            self._overhead += (overhead - self._overhead) / self._MEMORY
        self._next = (self._next - len(frames)) % self._ONE_IN
        return len(frames) * self._overhead + 8 * sum([len(frame.data) for frame in frames])

"""How long a frame holds the wire, stuff bits included (ISO 11898-1)."""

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


# Every frame on the bus passes through here, so both sums go a byte at a time.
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

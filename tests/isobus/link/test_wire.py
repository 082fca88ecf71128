from hypothesis import given
from hypothesis import strategies as st

from canfs.isobus.link.frame import Frame, Kind, identifier, parse
from canfs.isobus.link.name import Name
from canfs.isobus.link.wire import frame_bits


def bit_by_bit(frame):
    """ISO 11898-1, the slow way."""
    can_id, data, kind = frame
    if kind is Kind.EXTENDED:
        bits = f"0{can_id >> 18:011b}11{can_id & 0x3FFFF:018b}000"
    else:
        bits = f"0{can_id:011b}000"
    bits += f"{len(data):04b}" + "".join(f"{byte:08b}" for byte in data)
    crc = 0
    for bit in bits:
        crc = (crc << 1 & 0x7FFF) ^ (0x4599 if int(bit) ^ crc >> 14 else 0)
    wire = ""
    for bit in bits + f"{crc:015b}":
        wire += bit
        if wire.endswith(bit * 5):
            wire += "10"[int(bit)]
    return len(wire) + 13


@given(st.integers(0, 2**29 - 1), st.binary(max_size=8))
def test_frame_length_counts_every_stuff_bit(can_id, data):
    for frame in Frame(can_id, data), Frame(can_id & 0x7FF, data, Kind.STANDARD):
        assert frame_bits(frame) == bit_by_bit(frame)


def test_identifiers():
    assert identifier(0xC800, 0xF8, 0x80) == 0x1CC880F8
    assert identifier(0xFECA, 0xF8, 0x80, priority=6) == 0x18FECAF8
    assert parse(Frame(0x14ABFF80, b""))[:3] == (0xAB00, 0x80, 0xFF)
    assert parse(Frame(0x18FECAF8, b""))[:3] == (0xFECA, 0xF8, 0xFF)
    assert parse(Frame(0x1DAB9080, b"")).pgn == 0x1AB00


def test_names():
    assert Name.build(1, 1407, 61).to_bytes(8, "little").hex() == "0100e0af003d00a0"
    terminal = Name.from_bytes(bytes.fromhex("000E410C001D00A0"), "little")
    assert (terminal.function, terminal.manufacturer, terminal.identity) == (29, 98, 69120)

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from canfs.isobus.link.frame import Frame, Kind, identifier, parse
from canfs.isobus.link.name import Name
from canfs.isobus.link.wire import BitCounter, frame_bits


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


@pytest.mark.parametrize("batch", [1, 8, 80])
@pytest.mark.parametrize("fills", [[0], [0xFF], range(256), [0, 0xFF, 0x7D]], ids=str)
def test_the_quick_count_stays_within_a_percent(batch, fills):
    dice, counter = random.Random(0), BitCounter()
    frames = [
        Frame(dice.getrandbits(29), bytes(dice.choices(fills, k=dice.choice([8, 8, 8, 3]))))
        for _ in range(2000)
    ]
    counted = sum(counter.count(frames[at : at + batch]) for at in range(0, 2000, batch))
    assert counted == pytest.approx(sum(map(frame_bits, frames)), rel=0.01)

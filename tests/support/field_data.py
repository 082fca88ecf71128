"""Made-up files that shrink about as far as a terminal's own."""

import random
import struct


def time_log(size, seed=0):
    """Records as in an ISOXML time log: the time, a position, and the values that changed."""
    chance, data = random.Random(seed), bytearray()
    ms, north, east, values = 30_000_000, 521_000_000, 87_000_000, [0] * 24
    while len(data) < size:
        ms += 1000
        north, east = north + chance.randint(170, 200), east + chance.randint(-20, 20)
        data += struct.pack("<IHiiiBB", ms, 16_500, north, east, 81_000, 4, 8)
        for index in range(8):
            if chance.random() < 0.4:
                values[index] += chance.randrange(150)
            data += struct.pack("<Bi", index, values[index])
    return bytes(data[:size])


def task_xml(size, seed=0):
    """Field boundaries, point by point."""
    chance, lines = random.Random(seed), []
    north, east = 52.1, 8.7
    for number in range(size // 40):
        north, east = north + chance.uniform(-1, 2) / 1e5, east + chance.uniform(-1, 2) / 1e5
        if number % 50 == 0:
            lines.append(f'</LSG></PLN></PFD>\n<PFD A="PFD{number}" C="Field {number}"><PLN A="1">')
        lines.append(f'    <PNT A="2" C="{north:.7f}" D="{east:.7f}"/>')
    return "\n".join(lines).encode()[:size]

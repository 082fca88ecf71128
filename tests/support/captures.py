"""Reads the candump logs in tests/captures."""

import gzip
from pathlib import Path

from canfs.isobus.link.frame import Frame

FOLDER = Path(__file__).parent.parent / "captures"


def capture_path(name):
    """The log of that name, given without its suffix."""
    plain = FOLDER / f"{name}.log"
    return plain if plain.exists() else FOLDER / f"{name}.log.gz"


def read_capture(name):
    """A list of (seconds since the first frame, frame)."""
    path = capture_path(name)
    raw = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    timed = []
    for line in raw.decode().splitlines():
        stamp, _channel, frame = line.split()
        identifier, data = frame.split("#")
        timed.append((float(stamp.strip("()")), Frame(int(identifier, 16), bytes.fromhex(data))))
    return [(time - timed[0][0], frame) for time, frame in timed]


def pattern(size):
    """The payload of every captured transfer."""
    return (bytes(range(251)) * (size // 251 + 1))[:size]

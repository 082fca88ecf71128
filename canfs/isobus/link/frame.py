"""CAN frames, and the J1939 reading of their identifiers."""

from enum import Enum, auto
from typing import NamedTuple

GLOBAL = 0xFF
NULL_ADDRESS = 0xFE


class Kind(Enum):
    EXTENDED = auto()
    STANDARD = auto()
    ERROR = auto()


class Frame(NamedTuple):
    """Only extended frames carry ISOBUS; the other kinds count for load and diagnosis."""

    identifier: int
    data: bytes
    kind: Kind = Kind.EXTENDED


class Message(NamedTuple):
    """One frame's data, or a whole transfer's."""

    pgn: int
    source: int
    destination: int
    data: bytes


def identifier(pgn: int, source: int, destination: int = GLOBAL, priority: int = 7) -> int:
    if (pgn >> 8) & 0xFF < 0xF0:
        pgn |= destination
    return priority << 26 | pgn << 8 | source


def parse(frame: Frame) -> Message:
    pgn = (frame.identifier >> 8) & 0x3FFFF
    source = frame.identifier & 0xFF
    if (pgn >> 8) & 0xFF < 0xF0:
        return Message(pgn & 0x3FF00, source, pgn & 0xFF, frame.data)
    return Message(pgn, source, GLOBAL, frame.data)

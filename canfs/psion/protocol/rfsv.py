"""What the two file services have in common: status codes, drives, and how fields are laid out."""

import struct
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

from canfs.psion.protocol.variant import Malformed, Variant

MAX_FILE_SIZE = 2**31 - 1
"""A seek takes a signed offset."""
INTERNAL_DRIVE = {Variant.EPOC: "C", Variant.SIBO: "M"}


class Status(Enum):
    """Each with its codes on EPOC and on SIBO. The first of them is the one that we send."""

    OK = (0,), (0,)
    FAILED = (-2,), (-1,)
    NOT_FOUND = (-1,), (-33,)
    NO_PATH = (-12,), (-42,)
    EXISTS = (-11,), (-32,)
    END = (-25,), (-36,)
    FULL = (-26, -43), (-37, -64)
    BAD_NAME = (-28,), (-38,)
    BAD_ARGUMENT = (-6,), (-2,)
    BAD_HANDLE = (-8,), (-15,)
    DENIED = (-21,), (-39, -44, -65)
    IN_USE = (-14, -22), (-40, -9)
    NOT_READY = (-18, -24), (-62, -41)
    NO_MEMORY = (-4,), (-10,)
    UNSUPPORTED = (-5,), (-4,)
    CORRUPT = (-20,), (-66,)

    def codes(self, variant: Variant) -> tuple[int, ...]:
        epoc, sibo = self.value
        return tuple(epoc if variant is Variant.EPOC else sibo)

    @classmethod
    def of(cls, code: int, variant: Variant) -> "Status":
        return next((status for status in cls if code in status.codes(variant)), cls.FAILED)


class Refused(Exception):
    """A request is answered with an error. This never leaves the package."""

    def __init__(self, status: Status, code: int | None = None) -> None:
        text = status.name.lower().replace("_", " ")
        super().__init__(text if code is None else f"{text} ({code})")
        self.status = status


class Opening(Enum):
    EXISTING = auto()
    NEW = auto()
    EMPTIED = auto()
    """Whether it exists or not."""


@dataclass(frozen=True, slots=True)
class Drive:
    """A drive with a medium in it."""

    letter: str
    label: str
    serial: int
    """Set when the medium is formatted. SIBO does not tell, and has 0."""
    total: int
    free: int
    removable: bool
    read_only: bool


class Command(NamedTuple):
    """The layouts are in `struct`'s letters, little-endian, and in three of our own.

    `z` is a string that ends in NUL, `s` one that follows its 16-bit length, and `*` all the rest.
    """

    code: int
    request: str
    reply: str = ""


def pack(layout: str, *values: Any) -> bytes:
    packed = b""
    for letter, value in zip(layout, values, strict=True):
        match letter:
            case "z":
                packed += value + b"\0"
            case "s":
                packed += struct.pack("<H", len(value)) + value
            case "*":
                packed += value
            case _:
                packed += struct.pack("<" + letter, value)
    return packed


def unpack(layout: str, data: bytes) -> list[Any]:
    """Raises `Malformed` if `data` is too short. More is no error: later versions add fields."""
    values: list[Any] = []
    for letter in layout:
        value: Any
        match letter:
            case "z":
                value, data = take(data, len(data.partition(b"\0")[0]) + 1)
                value = value[:-1]
            case "s":
                length, rest = unpack("H*", data)
                value, data = take(rest, length)
            case "*":
                value, data = data, b""
            case _:
                field, data = take(data, struct.calcsize("<" + letter))
                (value,) = struct.unpack("<" + letter, field)
        values.append(value)
    return values


def take(data: bytes, count: int) -> tuple[bytes, bytes]:
    if count > len(data):
        raise Malformed("a message that ends too soon")
    return data[:count], data[count:]

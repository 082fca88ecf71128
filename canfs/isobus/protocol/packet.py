"""How a message's fields are laid out in bytes, for requests and responses alike."""

import struct
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, ClassVar, Self, cast

from canfs.isobus.protocol.codes import Command

FRAME_SIZE = 8

_FORMATS = str.maketrans({"?": "B", "O": "B", "A": "B", "x": "B", "S": "H", "*": ""})


class Malformed(ValueError):
    """A message is too short for what it says it holds."""


class UnknownCommand(Malformed):
    """A message is empty, or its first byte is no command."""


@dataclass(frozen=True, slots=True)
class Packet:
    """A message whose fields are declared in the order in which they are sent.

    `LAYOUT` has a letter for each field after the command byte:

    - `B`, `H`, `I`, `i`: an integer, as in `struct`
    - `?`: a last byte that a sender may leave off
    - `O`: Open's flags (B.14), one byte for two fields
    - `A`: Set Attributes' command (B.16), one byte for two fields
    - `S`: the length of some bytes, which themselves follow all the numbers
    - `*`: the rest of the message
    - `x`: a reserved byte, with no field
    """

    COMMAND: ClassVar[Command]
    LAYOUT: ClassVar[str] = ""

    def encode(self) -> bytes:
        values = (getattr(self, name) for name, _ in _fields(type(self)))
        numbers, tail = [], b""
        for letter in self.LAYOUT:
            value: Any = 0xFF if letter == "x" else next(values)
            if letter == "*":
                tail += value
            elif letter == "S":
                numbers.append(len(value))
                tail += value
            elif letter == "O":
                numbers.append(value | next(values))
            elif letter == "A":
                numbers.append(0xF0 | value | next(values) << 2)
            else:
                numbers.append(value)
        try:
            head = _numbers(self.LAYOUT).pack(self.COMMAND, *numbers)
        except struct.error as error:
            raise ValueError(f"a field of {type(self).__name__} does not fit: {error}") from None
        return (head + tail).ljust(FRAME_SIZE, b"\xff")

    @classmethod
    def decode(cls, data: bytes, *, salvage: bool = False) -> Self:
        """Padding is neither needed nor checked. `salvage` makes do with what there is."""
        head = _numbers(cls.LAYOUT)
        needed = head.size - cls.LAYOUT.endswith("?")
        if len(data) < needed and not salvage:
            raise Malformed(f"{cls.__name__} has {len(data)} bytes and needs {needed}")
        numbers = iter(head.unpack_from(data.ljust(head.size, b"\xff"))[1:])
        values: list[int | bytes] = []
        position = head.size
        for letter in cls.LAYOUT:
            if letter == "*":
                values.append(data[position:])
                continue
            number = next(numbers)
            if letter == "S":
                text = data[position : position + number]
                if len(text) < number and not salvage:
                    raise Malformed(f"{cls.__name__} announces {number} bytes and has {len(text)}")
                values.append(text if len(text) == number else b"")
                position += number
            elif letter == "O":
                values += number & 3, number & ~3
            elif letter == "A":
                values += number & 3, number >> 2 & 3
            elif letter != "x":
                values.append(number)
        pairs = zip(_fields(cls), values, strict=True)
        return cls(**{name: kind(value) for (name, kind), value in pairs})


@cache
def _numbers(layout: str) -> struct.Struct:
    return struct.Struct("<B" + layout.translate(_FORMATS))


def _fields(kind: type[Packet]) -> list[tuple[str, Callable[[Any], Any]]]:
    return [(field.name, cast(type, field.type)) for field in fields(kind)]

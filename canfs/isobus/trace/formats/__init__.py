"""The text formats of CAN logs, each read a line at a time.

python-can has readers for most of them, but knows only some layouts of each, and passes over or
misreads the others without a word. Here a format's `reader` is shown the first lines of a log. If
they are its own it returns a `Reader`, which is then given every line.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from canfs.isobus.link.frame import Frame, Kind


class Logged(NamedTuple):
    time: float
    channel: str
    frame: Frame


Reader = Callable[[str], Logged | None]
"""None for a line that is not meant to be a frame. A damaged one raises `ValueError`."""


class Unsupported(Exception):
    """The log cannot be read rightly. The text is the cause and the cure."""


ERROR_FRAME = Frame(0, b"", Kind.ERROR)


def frame(identifier: int, data: bytes, *, is_isobus: bool) -> Frame:
    """Only a classic data frame with a long identifier is ISOBUS."""
    if is_isobus:
        return Frame(identifier & 0x1FFFFFFF, data)
    return Frame(identifier & 0x7FF, data[:8], Kind.STANDARD)


def octets(words: list[str], count: int, base: int = 16) -> bytes:
    """The first `count` words, each a byte. One hex digit is a line that was cut short."""
    if not 0 <= count <= len(words) or (base == 16 and any(len(w) != 2 for w in words[:count])):
        raise ValueError("too few bytes")
    return bytes(int(word, base) for word in words[:count])


def decimal(text: str) -> float:
    number = float(text.replace(",", "."))
    if not math.isfinite(number):
        raise ValueError("not finite")
    return number

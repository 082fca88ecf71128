"""Paths (A.2.3): building the one unambiguous spelling, and reading every other."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto

from canfs.isobus.protocol.names import fold

SEPARATOR = "\\"
VOLUME_LIST = "\\\\"
_TILDE = "~"


class Start(Enum):
    """Where a path begins."""

    VOLUME_LIST = auto()
    ROOT = auto()
    CURRENT = auto()


@dataclass(frozen=True, slots=True)
class ParsedPath:
    start: Start
    steps: tuple[str, ...]
    """Names, `.` and `..`. After `Start.VOLUME_LIST` the first is a volume."""
    is_folder: bool
    """It ends in a separator, `.` or `..`, or is empty, so it cannot mean a file or a pattern."""
    tilde: int | None = None
    """Which of `steps` stands for the client's manufacturer folder."""

    def resolve(self, base: Sequence[str], own_folder: str = _TILDE) -> tuple[str, ...]:
        """Volume and names, given those of where it starts. `()` is the volume list."""
        parts = list(base)
        for index, step in enumerate(self.steps):
            if step == "..":
                del parts[-1:]
            elif step != ".":
                parts.append(own_folder if index == self.tilde else step)
        return tuple(parts)


def parse_path(text: str, *, bare_tilde: bool = False) -> ParsedPath:
    """Split a path, without judging its names. Doubled separators inside it count as one.

    With `bare_tilde`, as before version 4, `~` needs no separator after it to be special.
    """
    steps = tuple(step for step in text.split(SEPARATOR) if step)
    is_folder = text.rpartition(SEPARATOR)[2] in ("", ".", "..")
    if text.startswith(VOLUME_LIST):
        start, place = Start.VOLUME_LIST, 1
    elif text.startswith(SEPARATOR):
        return ParsedPath(Start.ROOT, steps, is_folder)
    else:
        start, place = Start.CURRENT, 0
    ends_there = len(steps) == place + 1 and not is_folder
    names_a_volume = not place or steps[:1] not in ((".",), ("..",))
    if steps[place : place + 1] == (_TILDE,) and names_a_volume and (bare_tilde or not ends_there):
        start = start if place else Start.ROOT
        return ParsedPath(start, steps, is_folder or ends_there, place)
    return ParsedPath(start, steps, is_folder)


def build_path(volume: str | None, names: Sequence[str] = (), *, folder: bool = False) -> str:
    """An absolute path; with no `volume`, one from the current volume's root.

    A root always ends in a separator. A first name `~` is kept from meaning the manufacturer's.
    """
    steps = [".", *names] if names and names[0] == _TILDE else list(names)
    root = SEPARATOR if volume is None else VOLUME_LIST + volume + SEPARATOR
    return root + SEPARATOR.join(steps) + (SEPARATOR if folder and steps else "")


def volume_of(text: str) -> str:
    """The volume in `NAME`, `\\\\NAME` or a longer path. Empty for the volume list."""
    return text.lstrip(SEPARATOR).partition(SEPARATOR)[0]


def volume_keys(path: bytes) -> set[str]:
    """What a Volume Status may mean, for comparing two. Empty if it names no volume.

    One broadcast serves clients of every version, so it may be in either encoding.
    """
    path = path.rstrip(b"\0")
    readings = [path.decode("latin-1")]
    with suppress(UnicodeError):
        readings.append(path.decode())
    return {fold(volume_of(text)) for text in readings} - {""}

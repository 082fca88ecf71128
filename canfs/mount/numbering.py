"""Inode numbers that are the same after a remount, so that no backup takes every file for new.

The server has none. A file's number is a hash of its name and its folder's number. Only the
exceptions need keeping: a file that took its number along in a rename, and one that found its own
taken. If they are lost, those files look new once.
"""

import hashlib
import json
import logging
import os
from collections.abc import Container, Iterator
from contextlib import contextmanager
from pathlib import Path

from canfs import xdg

log = logging.getLogger(__name__)

# Clear of the small numbers that devices and pipes have, and within reach of 32-bit programs.
NUMBERS = range(2**30, 2**31)
_VERSION = 1
# Files that others delete leave their exceptions behind, so the oldest have to go.
_MAX_EXCEPTIONS = 20_000

Place = tuple[int, str]
"""A folder's number, and a name in it."""


def fold(name: str) -> str:
    """Equal for all names that any volume could take for the same."""
    return name.upper().casefold()


class Numbering:
    def __init__(self) -> None:
        self.exceptions: dict[Place, int] = {}
        self._reserved: set[int] = set()

    def assign(self, place: Place, in_use: Container[int]) -> int:
        """The number of the file here, which is not one of `in_use`."""
        number = self.exceptions.get(place)
        if number is None or number in in_use:
            number = self.spare(_hashed(place), in_use)
            self.keep(place, number)
        return number

    def spare(self, near: int, in_use: Container[int]) -> int:
        while near in in_use or near in self._reserved:
            near = near + 1 if near + 1 in NUMBERS else NUMBERS.start
        return near

    def keep(self, place: Place, number: int) -> None:
        self.drop(place)
        if number != _hashed(place):
            self.exceptions[place] = number
            self._reserved.add(number)
            if len(self.exceptions) > _MAX_EXCEPTIONS:
                self.drop(next(iter(self.exceptions)))

    def drop(self, place: Place) -> None:
        if place in self.exceptions:
            self._reserved.discard(self.exceptions.pop(place))


@contextmanager
def kept_numbering(mount_point: str) -> Iterator[Numbering]:
    """The numbering that the last mount here left, to be left for the next."""
    name = hashlib.blake2b(os.fsencode(mount_point), digest_size=8).hexdigest()
    file = xdg.state_dir() / "inodes" / f"{name}.json"
    numbering = _load(file)
    found = dict(numbering.exceptions)
    yield numbering
    if numbering.exceptions != found:
        _save(file, numbering)


def _load(file: Path) -> Numbering:
    numbering = Numbering()
    try:
        kept = json.loads(file.read_bytes())
        if kept["version"] == _VERSION:
            for folder, name, number in kept["exceptions"]:
                if int(number) in NUMBERS:
                    numbering.keep((int(folder), str(name)), int(number))
    except (FileNotFoundError, NotADirectoryError):
        pass
    except (OSError, ValueError, LookupError, TypeError):
        log.warning("cannot read %s, so renamed files get new inode numbers", file)
    return numbering


def _save(file: Path, numbering: Numbering) -> None:
    rows = [(*place, number) for place, number in numbering.exceptions.items()]
    draft = file.with_suffix(".new")
    try:
        file.parent.mkdir(exist_ok=True)
        draft.write_text(json.dumps({"version": _VERSION, "exceptions": rows}))
        draft.replace(file)
    except OSError as error:
        log.warning(
            "cannot write %s (%s), so renamed files will get new inode numbers",
            file,
            error.strerror,
        )


def _hashed(place: Place) -> int:
    folder, name = place
    text = f"{folder}/{fold(name)}".encode("utf-8", "surrogatepass")
    return NUMBERS[int.from_bytes(hashlib.blake2b(text, digest_size=8).digest()) % len(NUMBERS)]

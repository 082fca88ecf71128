"""Inode numbers that are the same after a remount, so that no backup takes every file for new.

The server has none. A file's number is a hash of its name and its folder's number. Only the
exceptions need keeping: a file that took its number along in a rename, and one that found its own
taken. If they are lost, those files look new once.
"""

import hashlib
import json
import logging
import os
from collections.abc import Container
from pathlib import Path

import trio

from canfs import disk, durable, xdg

log = logging.getLogger(__name__)

# Clear of the small numbers that devices and pipes have, and within reach of 32-bit programs.
NUMBERS = range(2**30, 2**31)
_VERSION = 1
# Files that others delete leave their exceptions behind, so the oldest have to go.
_MAX_EXCEPTIONS = 20_000
_SAVE_EVERY = 30.0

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


class KeptNumbering:
    """The numbering that the last mount here left, to be left for the next."""

    def __init__(self, mount_point: str) -> None:
        name = hashlib.blake2b(os.fsencode(mount_point), digest_size=8).hexdigest()
        self._file = xdg.state_dir() / "inodes" / f"{name}.json"
        self._numbering = _load(self._file)
        self._saved = dict(self._numbering.exceptions)

    def __enter__(self) -> Numbering:
        return self._numbering

    def __exit__(self, *_: object) -> None:
        self._save(self._numbering.exceptions)

    async def run(self) -> None:
        """Most mounts end with the ignition, not with an unmount."""
        while True:
            await trio.sleep(_SAVE_EVERY)
            if self._numbering.exceptions != self._saved:
                await disk.run_blocking(self._save, dict(self._numbering.exceptions))

    def _save(self, exceptions: dict[Place, int]) -> None:
        if exceptions != self._saved:
            self._saved = exceptions
            _save(self._file, exceptions)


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


def _save(file: Path, exceptions: dict[Place, int]) -> None:
    rows = [(*place, number) for place, number in exceptions.items()]
    try:
        file.parent.mkdir(exist_ok=True)
        durable.replace(file, json.dumps({"version": _VERSION, "exceptions": rows}).encode())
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

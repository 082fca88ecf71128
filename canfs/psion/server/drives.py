"""The served folders as drives, and paths on them. All of it blocks."""

import errno
import os
import pathlib
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from string import ascii_uppercase

from canfs.folder.items import Folder
from canfs.folder.medium import Medium, check_apart, check_folder
from canfs.psion.protocol.names import RULES
from canfs.psion.protocol.rfsv import Drive, Refused, Status
from canfs.psion.protocol.rfsv16 import LOCAL
from canfs.psion.protocol.variant import Variant
from canfs.store import Path

# The internal drive, then the slots. Z: is EPOC's ROM.
_LETTERS = {Variant.EPOC: ascii_uppercase[2:-1], Variant.SIBO: "MABCD"}


@dataclass(frozen=True)
class ServedDrive:
    letter: str
    label: str
    medium: Medium
    is_slot: bool

    def describe(self) -> Drive:
        with self.medium.root() as root:
            space = os.fstatvfs(root.fd)
        serial = zlib.crc32(os.fsencode(self.medium.folder))
        total, free = space.f_blocks * space.f_frsize, space.f_bavail * space.f_frsize
        removable = self.is_slot or self.medium.removable
        return Drive(self.letter, self.label, serial, total, free, removable, self.medium.read_only)


@dataclass(frozen=True)
class Place:
    drive: ServedDrive
    path: Path

    @property
    def name(self) -> str:
        return self.path[-1]

    @property
    def text(self) -> str:
        """As a folder's content."""
        return f"{self.drive.letter}:\\" + "".join(f"{name}\\" for name in self.path)

    @contextmanager
    def parent(self, *, changing: bool = False, create: bool = False) -> Iterator[Folder]:
        """A drive's root has no parent, and so no entry."""
        if not self.path:
            raise Refused(Status.BAD_NAME)
        with Place(self.drive, self.path[:-1]).inside(changing=changing, create=create) as folder:
            yield folder

    @contextmanager
    def inside(self, *, changing: bool = False, create: bool = False) -> Iterator[Folder]:
        medium, arrived = self.drive.medium, False
        try:
            with medium.root() as root:
                if changing and medium.read_only:
                    raise Refused(Status.DENIED)
                with root.walk(self.path, create=create) as folder:
                    arrived = True
                    yield folder
        except OSError as error:
            if not arrived and error.errno in (errno.ENOENT, errno.ENOTDIR):
                raise Refused(Status.NO_PATH) from None
            raise


class Drives:
    def __init__(
        self, folders: Mapping[str, pathlib.Path], variant: Variant, *, read_only: bool
    ) -> None:
        """Each folder's name is its drive's label. Raises `OSError` or `ValueError` if need be."""
        self.names = RULES[variant]
        letters = _LETTERS[variant]
        if not 0 < len(folders) <= len(letters):
            raise ValueError(f"{variant.name} takes from 1 to {len(letters)} folders")
        self.by_letter: dict[str, ServedDrive] = {}
        for letter, (name, folder) in zip(letters, folders.items(), strict=False):
            check_folder(folder)
            for other in self.by_letter.values():
                check_apart(folder, other.medium.folder)
                check_apart(other.medium.folder, folder)
            label = name.encode(self.names.code_page, "replace").decode(self.names.code_page)[:31]
            medium = Medium(folder, fold=self.names.key, read_only=read_only)
            self.by_letter[letter] = ServedDrive(letter, label, medium, letter != letters[0])
        self.home = Place(self.by_letter[letters[0]], ())

    def drive(self, letter: str) -> ServedDrive:
        if letter.upper() not in self.by_letter:
            raise Refused(Status.NOT_READY)
        return self.by_letter[letter.upper()]

    def locate(self, text: str, current: Place) -> Place:
        """What `text` leaves out, of the drive and the folder, comes from `current`."""
        drive, text = current.drive, text.removeprefix(LOCAL)
        if text[1:2] == ":":
            drive, text = self.drive(text[0]), text[2:]
        start = () if text.startswith("\\") or drive is not current.drive else current.path
        text = text.removeprefix("\\").removesuffix("\\")
        path = (*start, *map(self.names.existing, text.split("\\") if text else ()))
        self.names.path(drive.letter, path)
        return Place(drive, path)

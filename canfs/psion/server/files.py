"""What one client does to the drives, whichever variant it speaks. All of it blocks.

A refusal is a `Refused` or an `OSError`. As on a Psion, a file that is open cannot be changed by
its name, and it is shared only among those who agree on how.
"""

import fnmatch
import functools
import itertools
import logging
import os
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import TypeVar

from canfs.folder.errors import deny_if
from canfs.folder.files import DurableFile
from canfs.folder.items import Item
from canfs.folder.marks import set_read_only
from canfs.folder.placing import is_same_entry, respell, try_rename
from canfs.folder.trees import has_content
from canfs.psion.protocol.rfsv import MAX_FILE_SIZE, Opening, Refused, Status
from canfs.psion.server.drives import Drives, Place, ServedDrive
from canfs.store import Entry

logger = logging.getLogger(__name__)

MAX_HANDLES = 64

_Kind = TypeVar("_Kind")


class Sharing(Enum):
    NOBODY = auto()
    READERS = auto()
    ANYONE = auto()


@dataclass(eq=False)
class OpenFile:
    drive: ServedDrive
    file: DurableFile
    sharing: Sharing
    writing: bool
    position: int = 0

    def read(self, count: int) -> bytes:
        data = self.file.read(self.position, count)
        self.position += len(data)
        return data

    def write(self, data: bytes) -> None:
        self._check_size(self.position + len(data))
        self.file.write(self.position, data)
        self.position += len(data)

    def seek(self, offset: int, sense: int) -> int:
        size = self.file.size()
        targets = {1: offset, 2: self.position + offset, 3: size + offset, 4: self.position, 6: 0}
        if sense not in targets:
            raise Refused(Status.BAD_ARGUMENT)
        self.position = max(0, min(targets[sense], size, MAX_FILE_SIZE))
        return self.position

    def set_size(self, size: int) -> None:
        self._check_size(size)
        self.file.truncate(size)
        self.position = min(self.position, size)

    def _check_size(self, size: int) -> None:
        deny_if(not self.writing)
        if size > MAX_FILE_SIZE:
            raise Refused(Status.FULL)


class Listing(deque[bytes]):
    """The encoded entries that are still to be read."""

    def take(self, room: int) -> bytes:
        """As many as fit, and at least one."""
        if not self:
            raise Refused(Status.END)
        data = self.popleft()
        while self and len(data) + len(self[0]) <= room:
            data += self.popleft()
        return data


class Files:
    def __init__(self, drives: Drives, everyones: set[OpenFile]) -> None:
        self.drives = drives
        self.current = drives.home
        self._everyones = everyones
        self._handles: dict[int, OpenFile | Listing] = {}
        self._numbers = itertools.cycle(range(1, 2**15))

    def locate(self, path: bytes) -> Place:
        return self.drives.locate(self.drives.names.decode(path), self.current)

    def file(self, handle: int) -> OpenFile:
        return self._get(handle, OpenFile)

    def listing(self, handle: int) -> Listing:
        return self._get(handle, Listing)

    def open(self, path: bytes, opening: Opening, sharing: Sharing, *, writing: bool) -> int:
        place, handle = self.locate(path), self._free_handle()
        writing |= opening is not Opening.EXISTING
        mode = os.O_RDWR if writing else os.O_RDONLY
        with place.parent(changing=writing) as folder:
            if opening is not Opening.EXISTING and folder.find(place.name) is None:
                file = DurableFile.create(folder, self.drives.names.spelling(place.name), mode)
            elif opening is Opening.NEW:
                raise Refused(Status.EXISTS)
            else:
                item = folder.get(place.name)
                deny_if(item.status.st_size > MAX_FILE_SIZE)
                self._require_free(item, None if opening is Opening.EMPTIED else sharing)
                file = DurableFile.open(item, mode)
        opened = self._handles[handle] = OpenFile(place.drive, file, sharing, writing)
        self._everyones.add(opened)
        if opening is Opening.EMPTIED:
            try:
                file.truncate(0)
            except OSError:
                self.close(handle)
                raise
        return handle

    def open_listing(self, entries: list[bytes]) -> int:
        handle = self._free_handle()
        self._handles[handle] = Listing(entries)
        return handle

    def close(self, handle: int) -> None:
        opened = self._get(handle, object)
        del self._handles[handle]
        if isinstance(opened, OpenFile):
            self._everyones.discard(opened)
            opened.file.close()

    def close_all(self) -> None:
        for handle in [*self._handles]:
            try:
                self.close(handle)
            except OSError as error:
                logger.warning("could not save a file that was left open: %s", error.strerror)

    def search(self, pattern: bytes) -> list[Entry]:
        """A folder with its final backslash, and then perhaps a name with wildcards."""
        names = self.drives.names
        cut = max(pattern.rfind(b"\\"), pattern.rfind(b":")) + 1
        place, wanted = self.locate(pattern[:cut]), names.key(names.decode(pattern[cut:]))
        wanted = "*" if wanted in ("", "*.*") else wanted.replace("[", "[[]")
        found: dict[str, Entry] = {}
        with place.inside() as folder:
            # In the order in which `find` prefers one of several spellings.
            for item in folder.items(sorted(folder.ordinary_names())):
                try:
                    entry = self._entry(place, item)
                except OSError:
                    _warn_once(f"{place.drive.medium.folder.joinpath(*place.path, item.name)}")
                    continue
                if fnmatch.fnmatchcase(names.key(entry.name), wanted):
                    found.setdefault(names.key(entry.name), entry)
        return [*found.values()]

    def entry(self, path: bytes) -> Entry:
        place = self.locate(path)
        with place.parent() as folder:
            return self._entry(place, folder.get(place.name))

    def test_folder(self, path: bytes) -> Place:
        place = self.locate(path)
        with place.inside():
            return place

    def change_folder(self, path: bytes) -> None:
        self.current = self.test_folder(path)

    def make_folders(self, path: bytes) -> None:
        place = self.locate(path)
        with place.parent(changing=True, create=True) as folder:
            if folder.find(place.name):
                raise Refused(Status.EXISTS)
            with folder.walk([self.drives.names.spelling(place.name)], create=True):
                pass

    def remove(self, path: bytes, *, is_dir: bool | None) -> None:
        """With None, whichever it is."""

        def action(item: Item) -> None:
            deny_if(item.read_only or is_dir not in (None, item.is_dir))
            if has_content(item):
                raise Refused(Status.IN_USE)
            item.folder.require_writable()
            (os.rmdir if item.is_dir else os.unlink)(item.name, dir_fd=item.folder.fd)
            item.folder.sync()

        self._change(self.locate(path), action)

    def rename(self, source: bytes, target: bytes, *, replace: bool) -> None:
        old_place, place = self.locate(source), self.locate(target)
        name = self.drives.names.spelling(place.name) if place.path else ""
        if place.drive is not old_place.drive:
            raise Refused(Status.BAD_ARGUMENT)

        def action(item: Item) -> None:
            with place.parent() as folder:
                item.folder.require_writable()
                folder.require_writable()
                old = folder.find(name)
                if old and is_same_entry(item, old):
                    respell(folder, item.name, name)
                    return folder.sync()
                if old and not replace:
                    raise Refused(Status.EXISTS)
                if old:
                    deny_if(item.is_dir or old.is_dir or old.read_only or not old.is_ordinary)
                    self._require_free(old, None)
                deny_if(not try_rename(item, folder, name, old))
                return item.folder.sync()

        self._change(old_place, action)

    def set_flags(self, path: bytes, read_only: bool | None, hidden: bool | None) -> None:
        place = self.locate(path)

        def action(item: Item) -> None:
            if hidden is not None:
                place.drive.medium.hiding.set_hidden(item, hidden)
            if read_only is not None:
                set_read_only(item, read_only)

        self._change(place, action)

    def set_stamp(self, path: bytes, stamp: int | None) -> None:
        def action(item: Item) -> None:
            with item.pinned() as pinned:
                os.utime(pinned, ns=(item.status.st_atime_ns, (stamp or 0) * 10**9))

        self._change(self.locate(path), action)

    def _change(self, place: Place, action: Callable[[Item], None]) -> None:
        with place.parent(changing=True) as folder:
            item = folder.get(place.name)
            self._require_free(item, None)
            action(item)

    def _entry(self, place: Place, item: Item) -> Entry:
        name = self.drives.names.existing(item.name)
        size = 0 if item.is_dir else min(item.status.st_size, MAX_FILE_SIZE)
        hidden = place.drive.medium.hiding.is_hidden(item)
        return Entry(name, item.is_dir, size, int(item.status.st_mtime), item.read_only, hidden)

    def _require_free(self, item: Item, sharing: Sharing | None) -> None:
        for other in self._everyones:
            agrees = other.sharing is sharing and sharing is not Sharing.NOBODY
            if other.file.identity == item.identity and not agrees:
                raise Refused(Status.IN_USE)

    def _free_handle(self) -> int:
        if len(self._handles) >= MAX_HANDLES:
            raise Refused(Status.NO_MEMORY)
        return next(number for number in self._numbers if number not in self._handles)

    def _get(self, handle: int, kind: type[_Kind]) -> _Kind:
        opened = self._handles.get(handle)
        if opened is None or not isinstance(opened, kind):
            raise Refused(Status.BAD_HANDLE)
        return opened


@functools.lru_cache(maxsize=1000)
def _warn_once(path: str) -> None:
    logger.warning("%s is not shown, as a Psion cannot hold its name; rename it", path)

"""The local end of a transfer, on either side. Offsets are in bytes, and every call may block."""

import errno
import os
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import TypeVar, TypeVarTuple

import trio

from canfs import disk
from canfs.ecma85.bookmarks import Bookmark
from canfs.ecma85.errors import changed
from canfs.folder.files import DurableFile
from canfs.folder.items import identity_of

_Args = TypeVarTuple("_Args")
_Held = TypeVar("_Held", bound="End | Bookmark")

_CLOCK_TICK = 0.02
_FAT_TICK = 2


@asynccontextmanager
async def using(open_it: Callable[[*_Args], _Held], *args: *_Args) -> AsyncIterator[_Held]:
    """Open an end or a bookmark in a thread, and close it in one, even when cancelled."""
    held = await disk.run_blocking(open_it, *args)
    try:
        yield held
    finally:
        # Nothing that has been promised is still unsynced.
        with trio.CancelScope(shield=True), suppress(OSError):
            await disk.run_blocking(held.close)


class End:
    def __init__(self, bookmark: Bookmark) -> None:
        self.bookmark = bookmark

    def checkpoint(self, offset: int) -> None:
        self.bookmark.safe = offset
        self.bookmark.save()

    def rewind(self, offset: int) -> None:
        self.checkpoint(offset)

    def finish(self) -> None:
        """All has arrived."""

    def close(self) -> None:
        pass


class Origin(End):
    """A file to send, of which only one version may be read."""

    def __init__(self, bookmark: Bookmark, file: DurableFile) -> None:
        super().__init__(bookmark)
        self._file = file
        self._first = file.status()
        self.size = self._first.st_size
        _outwait_tick(self._first)
        version = str((self._first.st_ino, *_version(self._first)))
        if version != bookmark.version:
            bookmark.version, bookmark.safe = version, 0

    def read(self, offset: int, count: int) -> bytes:
        data, now = self._file.read(offset, count), self._file.status()
        # Losing its name to a new file moves its ctime, but leaves its content.
        compared = 3 if now.st_nlink == self._first.st_nlink else 2
        if _version(now)[:compared] != _version(self._first)[:compared]:
            raise changed()
        return data

    def close(self) -> None:
        self._file.close()


def _version(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _outwait_tick(status: os.stat_result) -> None:
    """A change within one tick of the last would leave the stamps as they are."""
    fat_tick = 0 if status.st_mtime_ns % 10**9 else _FAT_TICK
    for stamp, tick in (status.st_ctime, _CLOCK_TICK), (status.st_mtime, fat_tick):
        if 0 <= (age := time.time() - stamp) < tick:
            time.sleep(tick - age)


class Draft(End):
    """A file on its way, in its bookmark's part."""

    def __init__(
        self, bookmark: Bookmark, install: Callable[[], None], room: int | None = None
    ) -> None:
        super().__init__(bookmark)
        if not os.access(bookmark.part, os.W_OK):  # it had the old file's mode when we crashed
            bookmark.part.unlink(missing_ok=True)
        fd = os.open(bookmark.part, os.O_RDWR | os.O_CREAT, 0o666)
        self._file = DurableFile(fd, identity_of(os.fstat(fd)))
        self._install = install
        self._room = room
        bookmark.safe = min(bookmark.safe, self._file.size())

    def write(self, offset: int, data: bytes) -> None:
        if self._room is not None and offset + len(data) > self._room:
            raise OSError(errno.EFBIG, "would pass the file's maximum size")
        try:
            self._file.write(offset, data)
        except OSError as error:
            error.filename = str(self.bookmark.part.parent)  # perhaps not the target's disk
            raise

    def checkpoint(self, offset: int) -> None:
        self._file.sync()
        super().checkpoint(offset)

    def rewind(self, offset: int) -> None:
        super().checkpoint(offset)
        self._file.truncate(offset)

    def finish(self) -> None:
        self._file.close()
        self._install()

    def close(self) -> None:
        self._file.close()


class Stream(End):
    """Such as standard output."""

    def __init__(self, bookmark: Bookmark, write: Callable[[bytes], None]) -> None:
        super().__init__(bookmark)
        self._write = write
        self._written = 0

    def write(self, offset: int, data: bytes) -> None:
        self._write(data)
        self._written += len(data)

    def rewind(self, offset: int) -> None:
        if offset != self._written:
            raise OSError(errno.ESPIPE, "the server went back, and a stream cannot; name a file")

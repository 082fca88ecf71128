"""Giving a whole part its name in one step, on whichever disk that is."""

import errno
import os
import shutil
import stat
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

from canfs.ecma85.bookmarks import Bookmark
from canfs.ecma85.errors import changed
from canfs.folder.errors import deny_if
from canfs.folder.items import Folder, Item, descriptor
from canfs.folder.placing import spare_name


@dataclass(frozen=True)
class Place:
    """At every moment, `name` in `folder` is either `old` or the whole new file."""

    folder: Folder
    name: str
    old: Item | None

    def install(
        self, bookmark: Bookmark, label: Callable[[int], None], *, append: bool = False
    ) -> None:
        """`label` sets the times or attributes of the open file."""
        with descriptor(bookmark.part, os.O_RDWR) as part:
            if append or not self._move(bookmark, part, label):
                self._copy(bookmark, part, label, self.old if append else None)
        self.folder.sync()

    def _move(self, bookmark: Bookmark, part: int, label: Callable[[int], None]) -> bool:
        if os.fstat(part).st_dev != os.fstat(self.folder.fd).st_dev:
            return False
        self._dress(part, label)
        try:
            os.rename(bookmark.part, self.name, dst_dir_fd=self.folder.fd)
        except OSError as error:
            if error.errno != errno.EXDEV:  # two mounts of one disk
                raise
            return False
        return True

    def _copy(
        self, bookmark: Bookmark, part: int, label: Callable[[int], None], head: Item | None
    ) -> None:
        folder, spare = self.folder, spare_name()
        bookmark.spare = os.path.join(os.readlink(f"/proc/self/fd/{folder.fd}"), spare)
        bookmark.save()
        with ExitStack() as stack:
            stack.callback(_remove, folder, spare)
            try:
                fd = stack.enter_context(descriptor(".", os.O_WRONLY | os.O_TMPFILE, folder.fd))
            except OSError:  # FAT has no nameless files
                flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
                fd = stack.enter_context(descriptor(spare, flags, folder.fd))
            with open(fd, "wb", closefd=False) as copy:
                if head:
                    with open(head.open(os.O_RDONLY), "rb") as file:
                        shutil.copyfileobj(file, copy)
                with open(part, "rb", closefd=False) as file:
                    shutil.copyfileobj(file, copy)
            self._dress(fd, label)
            if head and folder.item(self.name).status.st_ctime_ns != head.status.st_ctime_ns:
                raise changed()
            if folder.find(spare) is None:
                os.link(f"/proc/self/fd/{fd}", spare, dst_dir_fd=folder.fd, follow_symlinks=True)
            folder.rename(spare, folder, self.name)

    def _dress(self, fd: int, label: Callable[[int], None]) -> None:
        """With the old file's owner and mode, as far as this disk and user can."""
        label(fd)
        parent = os.fstat(self.folder.fd)
        with suppress(OSError):
            if self.old:
                os.fchmod(fd, self.old.status.st_mode & 0o777)
                os.fchown(fd, self.old.status.st_uid, self.old.status.st_gid)
            elif parent.st_mode & stat.S_ISGID:
                os.fchown(fd, -1, parent.st_gid)
        os.fsync(fd)


@contextmanager
def local_place(path: str) -> Iterator[Place]:
    """For a file of the user's own. Refuses what may not be replaced."""
    parent, name = os.path.split(path)
    try:
        with descriptor(parent, os.O_PATH | os.O_DIRECTORY) as fd:
            folder = Folder(fd, None, threading.Lock())
            old = folder.find(name)
            if old and not stat.S_ISREG(old.status.st_mode):
                text = "is not a plain file, so it is left alone; copy elsewhere"
                raise OSError(errno.EEXIST, text)
            deny_if(not os.access(parent, os.W_OK))
            yield Place(folder, name, old)
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None


def _remove(folder: Folder, spare: str) -> None:
    with suppress(OSError):
        os.unlink(spare, dir_fd=folder.fd)

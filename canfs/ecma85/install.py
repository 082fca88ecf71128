"""Giving a whole part its name in one step, on whichever disk that is."""

import errno
import os
import shutil
import stat
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime

from canfs.ecma85.bookmarks import Bookmark
from canfs.ecma85.errors import changed
from canfs.folder.errors import deny_if
from canfs.folder.items import Folder, Item, descriptor
from canfs.folder.placing import spare_name

Label = Callable[[int], None]
"""Sets the times or attributes of an open file."""


def install(
    bookmark: Bookmark,
    folder: Folder,
    name: str,
    old: Item | None,
    label: Label,
    *,
    append: bool = False,
) -> None:
    """At every moment, `name` is either `old` or the whole new file."""
    with descriptor(bookmark.part, os.O_RDWR) as part:
        if append or not _move(bookmark, part, folder, name, old, label):
            _copy(bookmark, part, folder, name, old, label, append)
    folder.sync()


def install_at(bookmark: Bookmark, path: str, modified: datetime | None) -> None:
    """For a file of the user's own."""

    def label(fd: int) -> None:
        if modified:
            with suppress(OSError):
                os.utime(fd, (modified.timestamp(), modified.timestamp()))

    with _place(path) as (folder, old):
        install(bookmark, folder, os.path.basename(path), old, label)


def check_target(path: str) -> None:
    """Refuse before the transfer what `install_at` would refuse after it."""
    with _place(path):
        pass


@contextmanager
def _place(path: str) -> Iterator[tuple[Folder, Item | None]]:
    parent, name = os.path.split(path)
    try:
        with descriptor(parent, os.O_PATH | os.O_DIRECTORY) as fd:
            folder = Folder(fd, None, threading.Lock())
            old = folder.find(name)
            if old and not stat.S_ISREG(old.status.st_mode):
                text = "is not a plain file, so it is left alone; copy elsewhere"
                raise OSError(errno.EEXIST, text)
            deny_if(not os.access(parent, os.W_OK))
            yield folder, old
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None


def _move(
    bookmark: Bookmark, part: int, folder: Folder, name: str, old: Item | None, label: Label
) -> bool:
    if os.fstat(part).st_dev != os.fstat(folder.fd).st_dev:
        return False
    _dress(part, folder, old, label)
    try:
        os.rename(bookmark.part, name, dst_dir_fd=folder.fd)
    except OSError as error:
        if error.errno != errno.EXDEV:  # two mounts of one disk
            raise
        return False
    return True


def _copy(
    bookmark: Bookmark,
    part: int,
    folder: Folder,
    name: str,
    old: Item | None,
    label: Label,
    append: bool,
) -> None:
    spare = spare_name()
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
            if old and append:
                with open(old.open(os.O_RDONLY), "rb") as file:
                    shutil.copyfileobj(file, copy)
            with open(part, "rb", closefd=False) as file:
                shutil.copyfileobj(file, copy)
        _dress(fd, folder, old, label)
        if old and append and folder.item(name).status.st_ctime_ns != old.status.st_ctime_ns:
            raise changed()
        if folder.find(spare) is None:
            os.link(f"/proc/self/fd/{fd}", spare, dst_dir_fd=folder.fd, follow_symlinks=True)
        folder.rename(spare, folder, name)


def _remove(folder: Folder, spare: str) -> None:
    with suppress(OSError):
        os.unlink(spare, dir_fd=folder.fd)


def _dress(fd: int, folder: Folder, old: Item | None, label: Label) -> None:
    """With the old file's owner and mode, as far as this disk and user can."""
    label(fd)
    parent = os.fstat(folder.fd)
    with suppress(OSError):
        if old:
            os.fchmod(fd, old.status.st_mode & 0o777)
            os.fchown(fd, old.status.st_uid, old.status.st_gid)
        elif parent.st_mode & stat.S_ISGID:
            os.fchown(fd, -1, parent.st_gid)
    os.fsync(fd)

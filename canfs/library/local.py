"""Local folders that take names from a server.

Every step goes through a folder's descriptor and follows no symlink, so nothing lands outside.
"""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager

from canfs.library.transfers import is_interruption
from canfs.store import Path

_FOLDER = os.O_RDONLY | os.O_DIRECTORY


@contextmanager
def parent_of(top: str, path: Path, *, make: bool = False) -> Iterator[int]:
    """The folder that holds `path`, below `top`. Errors in the block get the whole local path."""
    folder = os.open(top, _FOLDER)
    try:
        if any(name in ("", ".", "..") or "/" in name or "\0" in name for name in path):
            raise OSError(errno.EINVAL, "the server lists an unsafe name; check the volume")
        for name in path[:-1]:
            if make:
                make_folder(folder, name)
            outer, folder = folder, open_folder(folder, name)
            os.close(outer)
        yield folder
    except OSError as error:
        if not is_interruption(error) and not str(error.filename).startswith("/"):
            error.filename = os.path.abspath(os.path.join(top, *path))
            del error.filename2
        raise
    finally:
        os.close(folder)


def open_folder(folder: int, name: str) -> int:
    return os.open(name, _FOLDER | os.O_NOFOLLOW, dir_fd=folder)


def make_folder(folder: int, name: str) -> None:
    try:
        os.mkdir(name, dir_fd=folder)
        os.fsync(folder)
    except FileExistsError:
        if not stat.S_ISDIR(os.lstat(name, dir_fd=folder).st_mode):
            raise OSError(
                errno.EEXIST, "is not a plain folder, so it is left alone; copy elsewhere"
            ) from None


@contextmanager
def opened(folder: int, name: str, flags: int = os.O_RDONLY) -> Iterator[int]:
    descriptor = os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o666, dir_fd=folder)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def write_all(descriptor: int, data: bytes) -> None:
    while data:
        data = data[os.write(descriptor, data) :]

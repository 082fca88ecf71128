"""A served folder, and whether its medium is there."""

import errno
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from canfs import mount_table
from canfs.folder.errors import NoMedium
from canfs.folder.items import PIN, Fold, Folder, descriptor
from canfs.folder.marks import Hiding

_GONE = (errno.ENOENT, errno.ENOTDIR, errno.ENODEV, errno.ENOMEDIUM)
_EXHAUSTED = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)


def check_folder(folder: Path) -> None:
    if not folder.exists():
        raise OSError(errno.ENOENT, f"{folder}: no such folder; create it, or serve another")
    if not folder.is_dir():
        raise OSError(errno.ENOTDIR, f"{folder} is not a folder; serve the folder that holds it")
    if not os.access(folder, os.R_OK | os.X_OK):
        raise OSError(errno.EACCES, f"{folder} cannot be read; serve it as a user who may")


def check_apart(folder: Path, other: Path) -> None:
    """The outer of two served folders would be a way round the guards on the inner one."""
    if folder.resolve().is_relative_to(other.resolve()):
        raise ValueError(f"{folder} is already served as part of {other}; leave one out")


class Medium:
    """A folder that is a mount point, or is listed as one, is served only while it is mounted.

    The server calls `follow` or sets `present` in one thread; requests only read what they change.
    """

    def __init__(self, folder: Path, *, fold: Fold | None, read_only: bool = False) -> None:
        self.folder = Path(folder).resolve()
        self.mount = mount_table.mount_at(self.folder, mount_table.read_mounts())
        self.removable = self.mount is not None or mount_table.in_fstab(self.folder)
        self.present = self.mount is not None or not self.removable
        self.hiding = Hiding.UNSUPPORTED
        self.read_only = read_only
        self.examined = False
        """Whether `hiding` and `read_only` are known for this medium."""
        self._fold = fold
        self._served_read_only = read_only
        self._making = threading.Lock()
        self._visits: set[int] = set()

    @property
    def visited(self) -> bool:
        """Whether a request is at work here."""
        return bool(self._visits)

    def follow(self, table: list[mount_table.Mount]) -> bool:
        """Take what `table` shows here as the medium. True if that is a change."""
        mount = mount_table.mount_at(self.folder, table)
        if mount == self.mount:
            return False
        self.mount, self.removable, self.examined = mount, True, False
        self.present = mount is not None
        return True

    @contextmanager
    def root(self) -> Iterator[Folder]:
        """Opened anew for each request, so that an idle stick can be unmounted."""
        with ExitStack() as stack:
            fd = self._open_root(stack)
            self._visits.add(fd)
            stack.callback(self._visits.remove, fd)
            # Judged on the open folder, so no unmount can come between the check and the use.
            if not self.present or (self.removable and not self._is_on_medium(fd)):
                raise _no_medium(errno.ENOMEDIUM)
            root = Folder(fd, self._fold, self._making)
            if not self.examined:
                self.hiding = Hiding.of(root)
                locked = bool(os.fstatvfs(fd).f_flag & os.ST_RDONLY)
                self.read_only = self._served_read_only or locked
                self.examined = True
            yield root

    def _is_on_medium(self, fd: int) -> bool:
        mount = self.mount
        return mount is not None and mount_table.mount_number(fd) == mount.number

    def _open_root(self, stack: ExitStack) -> int:
        if not self.present:
            raise _no_medium(errno.ENOMEDIUM)
        try:
            fd = stack.enter_context(descriptor(self.folder, PIN | os.O_DIRECTORY))
            os.stat(".", dir_fd=fd)
        except OSError as error:
            if error.errno in _EXHAUSTED:
                raise
            code = errno.ENOMEDIUM if error.errno in _GONE else errno.EMEDIUMTYPE
            raise _no_medium(code) from error
        return fd


def _no_medium(code: int) -> NoMedium:
    return NoMedium(code, os.strerror(code))

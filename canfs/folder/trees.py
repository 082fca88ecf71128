"""Checking, copying and removing a file, or a folder with all that it holds."""

import errno
import os
import stat
import threading
from collections.abc import Callable
from contextlib import suppress

from canfs.folder.errors import deny_if, refusal
from canfs.folder.items import Folder, Item, descriptor
from canfs.folder.marks import Hiding, set_read_only

MAX_TREE_DEPTH = 128
"""Levels below a folder that is copied, moved or deleted."""
_COPY_CHUNK = 2**20


def check_tree(item: Item, check: Callable[[Item], None], depth: int = 0) -> None:
    """Show `check` the item and everything below it, before anything is changed."""
    check(item)
    if item.is_dir:
        if depth > MAX_TREE_DEPTH:
            raise refusal(errno.ENOMEM)
        with item.entered() as folder:
            for child in folder.items():
                check_tree(child, check, depth + 1)


def has_content(item: Item) -> bool:
    if not item.is_dir:
        return False
    with item.entered() as folder:
        return bool(folder.names())


def check_removable(item: Item) -> None:
    """Refuse now what the kernel would refuse halfway through `remove_tree`."""
    parent, user = os.fstat(item.folder.fd), os.geteuid()
    deny_if(item.is_dir and item.status.st_dev != parent.st_dev)
    can_unlock = parent.st_uid == user and not parent.st_mode & stat.S_IWUSR
    deny_if(not can_unlock and not os.access(".", os.W_OK, dir_fd=item.folder.fd))
    deny_if(parent.st_mode & stat.S_ISVTX and user not in (0, parent.st_uid, item.status.st_uid))


def remove_tree(item: Item) -> None:
    if not item.is_dir:
        os.unlink(item.name, dir_fd=item.folder.fd)
        return
    with item.entered() as folder:
        if names := folder.names():
            set_read_only(item, False)
        for child in folder.items(names):
            remove_tree(child)
    os.rmdir(item.name, dir_fd=item.folder.fd)


class Copier:
    """Copies keep their time and attributes. Links and devices are left out."""

    def __init__(self, source: Hiding, target: Hiding, stopping: threading.Event) -> None:
        self._source = source
        self._target = target
        self._stopping = stopping

    def copy(self, item: Item, target: Folder, name: str) -> None:
        if item.is_dir:
            os.mkdir(name, dir_fd=target.fd)
            with item.entered() as folder, target.item(name).entered() as new_folder:
                for child in folder.items():
                    if child.is_ordinary:
                        self.copy(child, new_folder, child.name)
                new_folder.sync()
        else:
            self._copy_bytes(item, target, name)
        copy = target.item(name)
        if self._target is not Hiding.UNSUPPORTED:
            self._target.set_hidden(copy, self._source.is_hidden(item))
        with copy.pinned() as path, suppress(PermissionError):  # on FAT only the owner may
            os.utime(path, ns=(item.status.st_atime_ns, item.status.st_mtime_ns))
        set_read_only(copy, item.read_only)

    def _copy_bytes(self, item: Item, target: Folder, name: str) -> None:
        with (
            open(item.open(os.O_RDONLY), "rb") as source,
            descriptor(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, target.fd) as fd,
        ):
            while chunk := source.read(_COPY_CHUNK):
                if self._stopping.is_set():
                    raise refusal(errno.ECANCELED)
                while chunk:
                    chunk = chunk[os.write(fd, chunk) :]
            os.fsync(fd)

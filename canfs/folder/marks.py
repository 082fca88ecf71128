"""Where the read-only and hidden attributes are kept, with no extra file in the folder.

Read-only is the owner's write permission. Hidden is FAT's own bit, or an extended attribute.
"""

import errno
import fcntl
import os
import stat
import struct
from contextlib import suppress
from enum import Enum, auto

from canfs.folder.errors import refusal
from canfs.folder.items import Folder, Item, descriptor

_XATTR = "user.canfs.hidden"
_FAT_GET_ATTRIBUTES = 0x80047210
_FAT_SET_ATTRIBUTES = 0x40047211
_FAT_HIDDEN = 0x02
_FAT_WORD = struct.Struct("I")
_ANY_WRITE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


class Hiding(Enum):
    """How a volume keeps the hidden attribute."""

    FAT = auto()
    XATTR = auto()
    UNSUPPORTED = auto()

    @classmethod
    def of(cls, root: Folder) -> "Hiding":
        with root.item().pinned() as path:
            with suppress(OSError):
                _fat_attributes(path)
                return cls.FAT
            try:
                os.getxattr(path, _XATTR)
            except OSError as error:
                if error.errno != errno.ENODATA:
                    return cls.UNSUPPORTED
        return cls.XATTR

    def is_hidden(self, item: Item) -> bool:
        with suppress(OSError):
            if self is Hiding.XATTR:
                path = f"/proc/self/fd/{item.folder.fd}/{item.name}"
                return _XATTR in os.listxattr(path, follow_symlinks=False)
            if self is Hiding.FAT:
                with item.pinned() as path:
                    return bool(_fat_attributes(path) & _FAT_HIDDEN)
        return False

    def set_hidden(self, item: Item, hidden: bool) -> None:
        if hidden == self.is_hidden(item):
            return
        if self is Hiding.UNSUPPORTED:
            raise refusal(errno.EOPNOTSUPP)
        with item.pinned() as path:
            if self is Hiding.FAT:
                with descriptor(path, os.O_RDONLY) as fd:
                    word = _FAT_WORD.pack(_fat_attributes(path) ^ _FAT_HIDDEN)
                    fcntl.ioctl(fd, _FAT_SET_ATTRIBUTES, word)
            else:
                _set_xattr(path, hidden)


def set_read_only(item: Item, read_only: bool) -> None:
    if read_only != item.read_only:
        mode = stat.S_IMODE(item.status.st_mode)
        with item.pinned() as path:
            os.chmod(path, mode & ~_ANY_WRITE if read_only else mode | stat.S_IWUSR)


def _fat_attributes(path: str) -> int:
    with descriptor(path, os.O_RDONLY) as fd:
        word = fcntl.ioctl(fd, _FAT_GET_ATTRIBUTES, bytes(_FAT_WORD.size))
    return int(_FAT_WORD.unpack(word)[0])


def _set_xattr(path: str, hidden: bool) -> None:
    # Changing an extended attribute takes write permission, even for the owner.
    mode = stat.S_IMODE(os.stat(path).st_mode)
    locked = not mode & stat.S_IWUSR
    if locked:
        os.chmod(path, mode | stat.S_IWUSR)
    try:
        if hidden:
            os.setxattr(path, _XATTR, b"1")
        else:
            os.removexattr(path, _XATTR)
    finally:
        if locked:
            os.chmod(path, mode)

"""What the filesystem knows, in the shapes that the kernel asks for."""

import os
import stat
from dataclasses import dataclass

import pyfuse3

from canfs.mount.inodes import Inode
from canfs.store import Space
from canfs.vfs.metadata import Stat

# Python and stdio read ahead by this much. It is a third of a second of the wire.
BLOCK_SIZE = 4096
_DEFAULT_UMASK = 0o022
# What the filesystem's own cache leaves of the 5 s that attributes may be old.
_CACHE_SECONDS = 1.0


@dataclass(frozen=True, slots=True)
class Ownership:
    """The options `uid`, `gid` and `umask`. As in sshfs, one that is given overrides all files."""

    uid: int | None = None
    gid: int | None = None
    umask: int | None = None

    def permissions(self, found: Stat) -> int:
        if self.umask is not None:
            mode = 0o777 & ~self.umask
        elif found.mode is not None:
            mode = found.mode
        else:
            mode = (0o777 if found.is_dir else 0o666) & ~_DEFAULT_UMASK
        return mode & ~0o222 if found.read_only else mode

    def attributes(self, found: Stat, number: int, cache_for: float) -> pyfuse3.EntryAttributes:
        entry = pyfuse3.EntryAttributes()
        entry.st_ino = number
        entry.entry_timeout = entry.attr_timeout = cache_for
        kind = stat.S_IFDIR if found.is_dir else stat.S_IFREG
        entry.st_mode = kind | self.permissions(found)
        entry.st_nlink = 1  # for a folder this tells find(1) that subfolders are not counted
        entry.st_uid = _first(self.uid, found.uid, os.getuid())
        entry.st_gid = _first(self.gid, found.gid, os.getgid())
        entry.st_size = found.size
        entry.st_blksize = BLOCK_SIZE
        entry.st_blocks = -(-found.size // 512)
        entry.st_atime_ns = entry.st_mtime_ns = found.mtime_ns
        entry.st_ctime_ns = found.mtime_ns if found.ctime_ns is None else found.ctime_ns
        return entry


def cache_seconds(inode: Inode, age: float = 0) -> float:
    """For how long the kernel may keep a name and attributes that are already `age` old."""
    # An open file changes, and only getattr can tell the identity of a second spelling.
    if inode.open_files or inode.identity != inode.number:
        return 0
    return max(_CACHE_SECONDS - age, 0)


def statvfs(space: Space, longest_name: int) -> pyfuse3.StatvfsData:
    data = pyfuse3.StatvfsData()
    data.f_bsize = BLOCK_SIZE
    data.f_frsize = 512
    data.f_blocks = space.total // 512
    data.f_bfree = data.f_bavail = space.free // 512
    data.f_namemax = longest_name
    return data


def _first(option: int | None, kept: int | None, default: int) -> int:
    return option if option is not None else kept if kept is not None else default

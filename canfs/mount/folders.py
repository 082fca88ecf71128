"""An open folder. Its listing is fixed when read from the start, so that places in it hold."""

import math

import pyfuse3
import trio

from canfs.mount.attributes import Ownership, cache_seconds
from canfs.mount.inodes import Inode, Inodes, encode
from canfs.vfs.filesystem import Filesystem
from canfs.vfs.metadata import Stat

_DOTS = (Stat(".", True, 0, 0), Stat("..", True, 0, 0))


class OpenFolder:
    def __init__(self, inode: Inode) -> None:
        self._inode = inode
        self._entries: tuple[Stat, ...] = ()
        self._asked_at = self._listed_at = -math.inf

    @property
    def is_listed(self) -> bool:
        return bool(self._entries)

    async def list(self, filesystem: Filesystem) -> None:
        asked_at = trio.current_time()
        self._entries = (*_DOTS, *await filesystem.list(self._inode.path))
        self._asked_at, self._listed_at = asked_at, trio.current_time()

    def reply(
        self,
        token: pyfuse3.ReaddirToken,
        start: int,
        inodes: Inodes,
        ownership: Ownership,
        changed_at: float,
    ) -> None:
        """Hand over as many entries as fit. A listing older than `changed_at` is not cached."""
        folder = self._inode
        age = math.inf if changed_at >= self._asked_at else trio.current_time() - self._listed_at
        for place in range(start, len(self._entries)):
            found = self._entries[place]
            counted = place >= len(_DOTS)  # the kernel takes no note of those
            if counted:
                inode = inodes.remember(folder, found.name, is_dir=found.is_dir)
                inode.mode = found.mode
            else:
                inode = folder.parent if place and folder.parent else folder
            entry = ownership.attributes(found, inode.number, cache_seconds(inode, age))
            name = encode(found.name)
            if not pyfuse3.readdir_reply(token, name, entry, place + 1):
                if counted:
                    inodes.forget(inode.number, 1)
                return

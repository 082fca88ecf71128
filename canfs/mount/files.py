"""An open file, and how the kernel's writes reach it."""

import os
import stat

import trio

from canfs.mount.channel import Call
from canfs.mount.inodes import Inode
from canfs.vfs.filesystem import Filesystem
from canfs.vfs.metadata import Metadata
from canfs.vfs.posix.file import OpenFile


class FileHandle:
    def __init__(self, filesystem: Filesystem, inode: Inode, file: OpenFile, flags: int) -> None:
        self.inode = inode
        self.file = file
        self.flags = flags
        self._fs = filesystem
        self._in_place: OpenFile | None = None
        """A second open, without O_APPEND, for what is written through a map of the first."""
        self._opening = trio.Lock()
        inode.open_files += (file,)

    async def write(self, call: Call, offset: int, data: bytes) -> None:
        if call.unprivileged:
            await self.drop_set_id()
        file = self.file
        if self.flags & os.O_APPEND and not call.appends:
            file = await self._open_in_place()
        try:
            await file.write(offset, data)
        except trio.Cancelled:
            file.abandon()
            raise

    async def drop_set_id(self) -> None:
        """Linux leaves this to the filesystem in a direct write, and in open with O_TRUNC."""
        mode = self.inode.mode or 0
        # Without the group's execute bit, set-group-ID grants nothing and stays.
        set_id = stat.S_ISUID | (stat.S_ISGID if mode & stat.S_IXGRP else 0)
        if mode & set_id:
            await self.file.set_metadata(Metadata(mode=mode & ~set_id))
            self.inode.mode = mode & ~set_id

    async def flush(self) -> None:
        for file in self._files:
            await file.flush()

    async def fsync(self) -> None:
        for file in self._files:
            await file.fsync()

    async def release(self) -> None:
        self.inode.open_files = tuple(f for f in self.inode.open_files if f is not self.file)
        for file in self._files:
            await file.release()

    @property
    def _files(self) -> list[OpenFile]:
        return [self.file] if self._in_place is None else [self.file, self._in_place]

    async def _open_in_place(self) -> OpenFile:
        async with self._opening:
            if self._in_place is None:
                await self.file.stat()  # raises if the path now leads to another file
                self._in_place = await self._fs.open(self.inode.path, os.O_WRONLY)
            return self._in_place

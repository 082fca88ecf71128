"""The FUSE requests, each passed on to a `Filesystem`."""

import errno
import itertools
import math
import os
import stat
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import Any

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FileHandleT, FileInfo, FUSEError, RequestContext

from canfs.mount.attributes import Ownership, cache_seconds, statvfs
from canfs.mount.callers import Caller, Callers
from canfs.mount.folders import OpenFolder
from canfs.mount.guard import handler
from canfs.mount.inodes import Inode, Inodes
from canfs.store import Path, os_error
from canfs.vfs.interface import File, Filesystem, Metadata, Stat

# Files on a disk never give EINTR, so only a call that takes many seconds may.
_INTERRUPTIBLE_SIZE = 64 * 1024


@dataclass(slots=True)
class _OpenFile:
    inode: Inode
    file: File
    flags: int
    caller: Caller


class Operations(pyfuse3.Operations):
    supports_dot_lookup = False

    def __init__(
        self,
        filesystem: Filesystem,
        ownership: Ownership,
        sync_folders: Callable[[], Awaitable[None]] = trio.lowlevel.checkpoint,
    ) -> None:
        self.callers = Callers()
        self._fs = filesystem
        self._ownership = ownership
        self._sync_folders = sync_folders
        self._inodes = Inodes(filesystem.key)
        self._handles = map(FileHandleT, itertools.count(1))
        self._files: dict[int, _OpenFile] = {}
        self._folders: dict[int, OpenFolder] = {}
        self._changed_at = -math.inf

    async def close_files(self) -> None:
        """Save and close what the kernel left open. Raises the first failure."""
        failures = []
        while self._files:
            _, opened = self._files.popitem()
            try:
                await opened.file.flush()
            except OSError as error:
                failures.append(error)
            await opened.file.release()
        if failures:
            raise failures[0]

    # Names

    @handler
    async def lookup(self, parent: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        with self._watching(ctx):
            return self._entry(parent, name, await self._fs.stat(self._path(parent, name)))

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        for number, lookups in inode_list:
            self._inodes.forget(number, lookups)

    @handler
    async def mkdir(
        self, parent: int, name: bytes, mode: int, ctx: RequestContext
    ) -> EntryAttributes:
        made = await self._fs.mkdir(self._path(parent, name), _new_metadata(mode, ctx))
        return self._entry(parent, name, made)

    @handler
    async def unlink(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        await self._fs.unlink(self._path(parent, name))
        self._note_change()
        self._inodes.unlink(self._inodes[parent], _decode(name))

    @handler
    async def rmdir(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        await self._fs.rmdir(self._path(parent, name))
        self._note_change()
        self._inodes.unlink(self._inodes[parent], _decode(name))

    @handler
    async def rename(
        self, parent: int, name: bytes, to: int, new_name: bytes, flags: int, ctx: RequestContext
    ) -> None:
        if flags & ~pyfuse3.RENAME_NOREPLACE:
            raise os_error(errno.EINVAL)
        await self._fs.rename(self._path(parent, name), self._path(to, new_name), replace=not flags)
        self._note_change()
        inodes = self._inodes
        inodes.rename(inodes[parent], _decode(name), inodes[to], _decode(new_name))

    async def _refuse(self, *_: Any, **__: Any) -> EntryAttributes:
        raise FUSEError(errno.EPERM)

    link = symlink = mknod = _refuse

    # Attributes

    @handler
    async def getattr(self, number: int, ctx: RequestContext) -> EntryAttributes:
        with self._watching(ctx):
            return await self._attributes(self._inodes[number])

    @handler
    async def setattr(
        self,
        number: int,
        new: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        handle: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        inode = self._inodes[number]
        change = Metadata(
            mode=stat.S_IMODE(new.st_mode) if fields.update_mode else None,
            uid=new.st_uid if fields.update_uid else None,
            gid=new.st_gid if fields.update_gid else None,
            mtime_ns=new.st_mtime_ns if fields.update_mtime and not fields.update_size else None,
        )
        if fields.update_size and handle is not None:
            await self._files[handle].file.truncate(new.st_size)
        elif fields.update_size:
            await self._truncate(inode.path, new.st_size)
        if change != Metadata():
            if not inode.linked and inode.open_files:
                await inode.open_files[0].set_metadata(change)
            else:
                await self._fs.set_metadata(inode.path, change)
        self._note_change()
        return await self._attributes(inode)

    @handler
    async def access(self, number: int, wanted: int, ctx: RequestContext) -> bool:
        """Whoever may use the mount may do anything, short of what the file itself forbids."""
        inode = self._inodes[number]
        if inode.is_dir or not wanted & (os.W_OK | os.X_OK):
            return True
        with self._watching(ctx):
            found = await self._stat(inode)
        if wanted & os.W_OK and found.read_only:
            return False
        return not wanted & os.X_OK or bool(self._ownership.permissions(found) & 0o111)

    @handler
    async def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        return statvfs(await self._fs.space())

    # Files

    @handler
    async def open(self, number: int, flags: int, ctx: RequestContext) -> FileInfo:
        inode = self._inodes[number]
        with self._watching(ctx):
            try:
                file = await self._fs.open(inode.path, flags)
            except FileNotFoundError:
                # Someone else deleted it. The kernel looks again, and creates it if asked to.
                raise os_error(errno.ESTALE) from None
        with suppress(OSError):  # so that fstat shows the size that was just found
            pyfuse3.invalidate_inode(number, attr_only=True)
        return self._opened(inode, file, flags, ctx)

    @handler
    async def create(
        self, parent: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        path = self._path(parent, name)
        file = await self._fs.open(path, flags | os.O_CREAT, _new_metadata(mode, ctx))
        try:
            found = await file.stat()
        except Exception:
            await file.release()
            raise
        self._inodes.unlink(self._inodes[parent], path[-1])  # a namesake deleted by someone else
        entry = self._entry(parent, name, found)
        entry.attr_timeout = 0
        return self._opened(self._inodes[entry.st_ino], file, flags, ctx), entry

    @handler
    async def read(self, handle: int, offset: int, size: int) -> bytes:
        opened = self._files[handle]
        with self.callers.watching(opened.caller, repeatable=size >= _INTERRUPTIBLE_SIZE):
            return await opened.file.read(offset, size)

    @handler
    async def write(self, handle: int, offset: int, data: bytes) -> int:
        opened = self._files[handle]
        repeatable = len(data) >= _INTERRUPTIBLE_SIZE and not opened.flags & os.O_APPEND
        with self.callers.watching(opened.caller, repeatable=repeatable):
            try:
                await opened.file.write(offset, data)
            except trio.Cancelled:
                opened.file.abandon()
                raise
        return len(data)

    @handler
    async def flush(self, handle: int) -> None:
        opened = self._files[handle]
        with self.callers.watching(opened.caller, saving=True):
            await opened.file.flush()

    @handler
    async def fsync(self, handle: int, datasync: bool) -> None:
        opened = self._files[handle]
        with self.callers.watching(opened.caller, saving=True):
            await opened.file.fsync()

    @handler
    async def release(self, handle: int) -> None:
        opened = self._files.pop(handle)
        inode = opened.inode
        inode.open_files = tuple(file for file in inode.open_files if file is not opened.file)
        if opened.flags & os.O_ACCMODE != os.O_RDONLY:
            self._note_change()
        await opened.file.release()

    # Folders

    @handler
    async def opendir(self, number: int, ctx: RequestContext) -> FileHandleT:
        inode = self._inodes[number]
        handle = next(self._handles)  # many open a folder and never read it, so the listing waits
        self._folders[handle] = OpenFolder(inode, _opener(inode, ctx))
        return handle

    @handler
    async def readdir(self, handle: int, start: int, token: pyfuse3.ReaddirToken) -> None:
        opened = self._folders[handle]
        if start == 0 or not opened.is_listed:
            with self.callers.watching(opened.caller):
                await opened.list(self._fs)
        opened.reply(token, start, self._inodes, self._ownership, self._changed_at)

    @handler
    async def fsyncdir(self, handle: int, datasync: bool) -> None:
        await self._sync_folders()

    @handler
    async def releasedir(self, handle: int) -> None:
        del self._folders[handle]

    def _watching(self, ctx: RequestContext) -> AbstractContextManager[None]:
        return self.callers.watching(Caller({ctx.pid}))

    def _path(self, parent: int, name: bytes) -> Path:
        return (*self._inodes[parent].path, _decode(name))

    def _entry(self, parent: int, name: bytes, found: Stat) -> EntryAttributes:
        inode = self._inodes.remember(self._inodes[parent], _decode(name), is_dir=found.is_dir)
        return self._ownership.attributes(found, inode.number, cache_seconds(inode))

    def _opened(self, inode: Inode, file: File, flags: int, ctx: RequestContext) -> FileInfo:
        handle = next(self._handles)
        self._files[handle] = _OpenFile(inode, file, flags, _opener(inode, ctx))
        inode.open_files += (file,)
        # The page cache would read far ahead, and stop at a size that is out of date.
        return FileInfo(fh=handle, direct_io=True, keep_cache=False)

    def _note_change(self) -> None:
        self._changed_at = trio.current_time()

    async def _attributes(self, inode: Inode) -> EntryAttributes:
        found = await self._stat(inode)
        entry = self._ownership.attributes(found, inode.identity, cache_seconds(inode))
        if not inode.linked:
            entry.st_nlink = 0
        return entry

    async def _stat(self, inode: Inode) -> Stat:
        try:
            found = await self._fs.stat(inode.path)
            if found.is_dir != inode.is_dir:
                raise os_error(errno.ESTALE)
        except OSError:
            if not inode.open_files:
                raise
            return await inode.open_files[0].stat()
        return found

    async def _truncate(self, path: Path, size: int) -> None:
        file = await self._fs.open(path, os.O_WRONLY)
        try:
            await file.truncate(size)
            await file.flush()
        finally:
            await file.release()


def _opener(inode: Inode, ctx: RequestContext) -> Caller:
    return Caller({ctx.pid}, {inode.number, inode.identity})


def _new_metadata(mode: int, ctx: RequestContext) -> Metadata:
    return Metadata(mode=stat.S_IMODE(mode), uid=ctx.uid, gid=ctx.gid)


def _decode(name: bytes) -> str:
    """UTF-8 whatever the locale, which at boot is not the user's."""
    return name.decode("utf-8", "surrogateescape")

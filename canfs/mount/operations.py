"""The FUSE requests, each passed on to a `Filesystem`."""

import errno
import itertools
import math
import os
import stat
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractContextManager, suppress
from typing import Any

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FileInfo, FUSEError, RequestContext

from canfs.mount.attributes import Ownership, cache_seconds, statvfs
from canfs.mount.callers import Callers
from canfs.mount.channel import Channel
from canfs.mount.files import FileHandle
from canfs.mount.folders import OpenFolder
from canfs.mount.guard import handler
from canfs.mount.inodes import Inode, Inodes, decode, encode
from canfs.mount.numbering import Numbering
from canfs.store import Path, os_error
from canfs.vfs.filesystem import Filesystem
from canfs.vfs.metadata import Metadata, Stat

# Files on a disk never give EINTR, so only a call that takes many seconds may.
_INTERRUPTIBLE_SIZE = 64 * 1024


class Operations(pyfuse3.Operations):
    supports_dot_lookup = False

    def __init__(
        self,
        filesystem: Filesystem,
        ownership: Ownership,
        numbering: Numbering,
        sync_folders: Callable[[], Awaitable[None]],
    ) -> None:
        self.callers = Callers()
        self.channel = Channel()
        self._fs = filesystem
        self._ownership = ownership
        self._sync_folders = sync_folders
        self._inodes = Inodes(filesystem.key, numbering)
        self._handles = itertools.count(1)
        self._files: dict[int, FileHandle] = {}
        self._folders: dict[int, OpenFolder] = {}
        self._changed_at = -math.inf

    def mappable_files(self, mount_point: str) -> set[bytes]:
        """The paths of the files that a program could be changing through a map."""
        return {
            os.fsencode(mount_point) + encode("/".join(("", *opened.inode.path)))
            for opened in self._files.values()
            if opened.flags & os.O_ACCMODE == os.O_RDWR and opened.inode.linked
        }

    async def close_files(self) -> None:
        """Save and close what the kernel left open. Raises the first failure."""
        failures = []
        while self._files:
            _, opened = self._files.popitem()
            try:
                await opened.flush()
            except OSError as error:
                failures.append(error)
            await opened.release()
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
        self._inodes.unlink(self._inodes[parent], decode(name))

    @handler
    async def rmdir(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        await self._fs.rmdir(self._path(parent, name))
        self._note_change()
        self._inodes.unlink(self._inodes[parent], decode(name))

    @handler
    async def rename(
        self, parent: int, name: bytes, to: int, new_name: bytes, flags: int, ctx: RequestContext
    ) -> None:
        if flags & ~pyfuse3.RENAME_NOREPLACE:
            raise os_error(errno.EINVAL)
        await self._fs.rename(self._path(parent, name), self._path(to, new_name), replace=not flags)
        self._note_change()
        inodes = self._inodes
        inodes.rename(inodes[parent], decode(name), inodes[to], decode(new_name))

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
        return statvfs(await self._fs.space(), self._fs.longest_name)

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
        opened = FileHandle(self._fs, inode, file, flags)
        if flags & os.O_TRUNC and ctx.uid:
            with suppress(OSError):  # the first write tries again, and is heard
                await opened.drop_set_id()
        pyfuse3.invalidate_inode(number, attr_only=True)  # so that fstat shows what was just found
        return self._opened(opened)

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
        return self._opened(FileHandle(self._fs, self._inodes[entry.st_ino], file, flags)), entry

    @handler
    async def read(self, ticket: int, offset: int, size: int) -> bytes:
        call = self.channel.call(ticket)
        with self.callers.watching(call.thread, repeatable=size >= _INTERRUPTIBLE_SIZE):
            return await self._files[call.handle].file.read(offset, size)

    @handler
    async def write(self, ticket: int, offset: int, data: bytes) -> int:
        call = self.channel.call(ticket)
        repeatable = len(data) >= _INTERRUPTIBLE_SIZE and not call.appends
        # A write that no thread made is a mapped page, which the kernel will not offer again.
        with self.callers.watching(call.thread, saving=not call.thread, repeatable=repeatable):
            await self._files[call.handle].write(call, offset, data)
        return len(data)

    @handler
    async def flush(self, ticket: int) -> None:
        call = self.channel.call(ticket)
        with self.callers.watching(call.thread, saving=True):
            await self._files[call.handle].flush()

    @handler
    async def fsync(self, ticket: int, datasync: bool) -> None:
        call = self.channel.call(ticket)
        with self.callers.watching(call.thread, saving=True):
            await self._files[call.handle].fsync()

    @handler
    async def release(self, handle: int) -> None:
        opened = self._files.pop(handle)
        if opened.flags & os.O_ACCMODE != os.O_RDONLY:
            self._note_change()
        await opened.release()

    # Folders

    @handler
    async def opendir(self, number: int, ctx: RequestContext) -> int:
        inode = self._inodes[number]
        handle = next(self._handles)  # many open a folder and never read it, so the listing waits
        self._folders[handle] = OpenFolder(inode)
        return handle

    @handler
    async def readdir(self, ticket: int, start: int, token: pyfuse3.ReaddirToken) -> None:
        call = self.channel.call(ticket)
        opened = self._folders[call.handle]
        if start == 0 or not opened.is_listed:
            with self.callers.watching(call.thread):
                await opened.list(self._fs)
        opened.reply(token, start, self._inodes, self._ownership, self._changed_at)

    @handler
    async def fsyncdir(self, handle: int, datasync: bool) -> None:
        await self._sync_folders()

    @handler
    async def releasedir(self, handle: int) -> None:
        del self._folders[handle]

    def _watching(self, ctx: RequestContext) -> AbstractContextManager[None]:
        return self.callers.watching(ctx.pid)

    def _path(self, parent: int, name: bytes) -> Path:
        return (*self._inodes[parent].path, decode(name))

    def _entry(self, parent: int, name: bytes, found: Stat) -> EntryAttributes:
        inode = self._inodes.remember(self._inodes[parent], decode(name), is_dir=found.is_dir)
        inode.mode = found.mode
        return self._ownership.attributes(found, inode.number, cache_seconds(inode))

    def _opened(self, opened: FileHandle) -> FileInfo:
        handle = next(self._handles)
        self._files[handle] = opened
        # The page cache would read far ahead, and stop at a size that is out of date. But an older
        # kernel shares no map without it, and sqlite3 in WAL mode has to map its index.
        cached = not self.channel.maps_direct_files and opened.inode.name.endswith("-shm")
        return FileInfo(fh=handle, direct_io=not cached, keep_cache=False)

    def _note_change(self) -> None:
        self._changed_at = trio.current_time()

    async def _attributes(self, inode: Inode) -> EntryAttributes:
        found = await self._stat(inode)
        inode.mode = found.mode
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


def _new_metadata(mode: int, ctx: RequestContext) -> Metadata:
    return Metadata(mode=stat.S_IMODE(mode), uid=ctx.uid, gid=ctx.gid)

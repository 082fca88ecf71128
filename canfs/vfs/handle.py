"""One open of a file."""

import errno
import os
from contextlib import suppress

import trio

from canfs.store import os_error
from canfs.vfs.interface import Metadata, Stat
from canfs.vfs.node import Node
from canfs.vfs.reader import Reader

_RELEASE_PATIENCE = 2.0


class Handle:
    """An `interface.File`. Once the file has lost data, it writes and flushes no more."""

    def __init__(self, node: Node, flags: int, *, read_only: bool) -> None:
        self._node = node
        self._readable = flags & os.O_ACCMODE != os.O_WRONLY
        self._writable = flags & os.O_ACCMODE != os.O_RDONLY
        self._append = bool(flags & os.O_APPEND)
        self._synchronous = bool(flags & os.O_DSYNC)
        self._read_only = read_only
        self._reader = Reader(node)
        self._failures = node.outbox.failures
        self._released = False
        self.changed = False
        """Whether `flush` has anything of ours to wait for."""
        self._unconfirmed = range(0)
        """The outbox's marks for what a call has handed over, until that call returns."""
        self._count(+1)

    async def stat(self) -> Stat:
        await trio.lowlevel.checkpoint()
        await self._node.refresh()
        return self._node.describe()

    async def read(self, offset: int, size: int) -> bytes:
        self._require(self._readable, offset, size)
        if self._writable:
            self._check()  # what it would read back is not what it wrote
        return await self._reader.read(offset, size)

    async def write(self, offset: int, data: bytes) -> None:
        self._require(self._writable, 0 if self._append else offset)
        self._check()
        if data:
            await self._node.write(None if self._append else offset, data, self._taking)
            await self._confirm()

    async def truncate(self, size: int) -> None:
        if not self._writable:
            raise os_error(errno.EINVAL)
        self._require(True, size)
        self._check()
        await self._node.truncate(size, self._taking)
        self.changed = True
        await self._confirm()

    async def set_metadata(self, change: Metadata) -> None:
        if self._read_only:
            raise os_error(errno.EROFS)
        await self._node.set_metadata(change)

    async def flush(self) -> None:
        await trio.lowlevel.checkpoint()
        if self.changed:
            await self._make_safe()
        elif self._writable:
            self._check()

    async def fsync(self) -> None:
        await trio.lowlevel.checkpoint()
        await self._make_safe()

    def abandon(self) -> None:
        outbox = self._node.outbox
        if self._unconfirmed and self._unconfirmed.stop == outbox.taken:
            outbox.take_back(len(self._unconfirmed))
        self._unconfirmed = range(0)
        self._reader.stop()

    async def release(self) -> None:
        if self._released:
            return
        node, backing = self._node, self._node.backing
        self.detach()
        if self.changed:
            await node.outbox.flush()
        with suppress(OSError):
            if self._writable:
                await node.protect()
            # Waiting is only tidy: the node lets go of the server's handle by itself.
            if not node.handles and backing.source.online:
                with trio.move_on_after(_RELEASE_PATIENCE):
                    await node.closed.wait()
                    await backing.leftovers.sweep()

    def detach(self) -> None:
        """Leave the node, which finishes by itself."""
        self._released = True
        self._reader.stop()
        self._count(-1)
        if self.changed or not self._node.handles:
            self._node.outbox.close_soon()
            self._node.backing.catalog.settle_soon()

    async def _make_safe(self) -> None:
        self._check()
        await self._node.outbox.flush()
        self._check()
        self._node.throwaway = False
        await self._node.protect()
        self._node.backing.catalog.settle_soon()

    async def _confirm(self) -> None:
        self._unconfirmed = range(0)
        if self._synchronous:
            await self._make_safe()

    def _taking(self, count: int) -> None:
        self._check()
        self.changed = True
        mark = self._node.outbox.taken
        follows = self._unconfirmed and self._unconfirmed.stop == mark
        self._unconfirmed = range(self._unconfirmed.start if follows else mark, mark + count)

    def _check(self) -> None:
        try:
            self._node.outbox.check(self._failures)
        except OSError as error:
            if self._node.backing.unheard is error:
                self._node.backing.unheard = None
            raise

    def _require(self, allowed: bool, *positions: int) -> None:
        if self._released or not allowed:
            raise os_error(errno.EBADF)
        if min(positions) < 0:
            raise os_error(errno.EINVAL)

    def _count(self, step: int) -> None:
        self._node.handles += step
        self._node.readers += step * self._readable
        self._node.writers += step * self._writable

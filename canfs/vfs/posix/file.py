"""One open of a file."""

import errno
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from canfs.store import MAX_FILE_SIZE, os_error
from canfs.vfs.calls import BREAKS
from canfs.vfs.metadata import Metadata, Stat
from canfs.vfs.pending.changes import Change, Kind, Node
from canfs.vfs.posix.read_ahead import ReadAhead
from canfs.vfs.posix.tree import Tree

_RELEASE_PATIENCE = 2.0
_ZEROS = bytes(2**16)


class OpenFile:
    """It follows renames and outlives an unlink. Once data is lost, it writes and flushes no more.

    One that only appends belongs to a name: it goes on in whichever file has that name. Any other
    belongs to a file, and is stale once that has been replaced.
    """

    def __init__(
        self,
        tree: Tree,
        node: Node,
        flags: int,
        nursery: trio.Nursery,
        current_tree: Callable[[], Awaitable[Tree]],
    ) -> None:
        self._flags = flags
        self._readable = flags & os.O_ACCMODE != os.O_WRONLY
        self._writable = flags & os.O_ACCMODE != os.O_RDONLY
        self._appends = bool(flags & os.O_APPEND)
        self._nursery = nursery
        self._current_tree = current_tree
        self._released = False
        self._checked_fetches = 0
        self._attach(tree, node)
        first = node.changes[0] if node.changes else None
        self._changed = bool(
            flags & (os.O_TRUNC | os.O_CREAT) and first and first.kind != Kind.OPEN
        )
        """Whether `flush` has anything of ours to wait for."""
        self._unconfirmed = 0
        """Bytes that the call under way has handed over."""

    async def stat(self) -> Stat:
        await trio.lowlevel.checkpoint()
        await self._refresh()
        orphan = self._node.open.orphan
        return orphan.stat() if orphan else self._tree.view.describe(self._node)

    async def read(self, offset: int, size: int) -> bytes:
        """Short only at the end of the file. Cancelling it stops its traffic."""
        self._require(self._readable, offset, size)
        if self._writable:
            self._check()  # what it would read back is not what it wrote
        await self._refresh()
        self._require_same_file()
        data = await self._ahead.read(offset, size) if offset < self._size and size else b""
        opening = self._node.open
        if len(data) < size and opening.fetches > max(1, self._checked_fetches):
            self._checked_fetches = opening.fetches
            await self._refresh(fresh=True)  # it may have been rewritten under a long read
        self._require_same_file()
        return data

    async def write(self, offset: int, data: bytes) -> None:
        """Holds the caller back while the queue is full. If cancelled, a part may be taken."""
        self._require(self._writable, 0 if self._appends else offset)
        await trio.lowlevel.checkpoint()
        self._check_losses()
        if not data:
            return
        await self._follow_name()
        async with self._node.open.writing:
            if (self._size if self._appends else offset) + len(data) > MAX_FILE_SIZE:
                raise os_error(errno.EFBIG, self._node.path)
            if not self._appends and offset > self._size:
                await self._refresh(fresh=True)
                await self._fill_hole(offset)
            await self._take(None if self._appends else offset, data)
        await self._confirm()

    async def truncate(self, size: int) -> None:
        if not self._writable:
            raise os_error(errno.EINVAL)
        self._require(True, size)
        if size > MAX_FILE_SIZE:
            raise os_error(errno.EFBIG, self._node.path)
        node, queue = self._node, self._queue
        async with node.open.writing:
            await self._refresh(fresh=size not in (0, self._size))
            await self._fill_hole(size)
            if size != self._size:
                await queue.flush(node)
                await queue.require_room(0)
            self._check()
            self._changed |= size != self._size
            node.open.edits += 1
            if node.open.orphan:
                node.open.orphan.layout.resize(size)
                node.open.orphan.touch()
            elif size != self._size:
                await self._tree.change(Change(Kind.TRUNCATE, node, offset=size))
        await self._confirm()

    async def set_metadata(self, change: Metadata) -> None:
        if self._tree.medium.is_read_only:
            raise os_error(errno.EROFS)
        await self._refresh()
        await self._queue.require_room(0)
        node = self._node
        if node.open.orphan:
            node.open.orphan.last_seen |= change
        else:
            self._require_same_file()
            await self._tree.change(Change(Kind.METADATA, node, metadata=change))

    async def flush(self) -> None:
        """close(2): return once what was written is safe. If cancelled, delivery goes on."""
        await trio.lowlevel.checkpoint()
        if self._changed:
            await self._make_safe()
        elif self._writable:
            self._check_losses()

    async def fsync(self) -> None:
        await self._queue.fsync()
        await self._make_safe()

    def abandon(self) -> None:
        """The writer was killed in mid-call: drop what it was never told had been taken."""
        if self._unconfirmed and self._queue.serial == self._serial:
            self._queue.take_back(self._node, self._unconfirmed)
        self._unconfirmed = 0
        self._ahead.stop()

    async def release(self) -> None:
        """The last call. It raises nothing, since nobody would hear it."""
        if self._released:
            return
        self._released = True
        tree, node = self._tree, self._node
        self._detach()
        if self._changed:
            await self._queue.flush(node)
        # Waiting is only tidy: the store lets go of its handle by itself.
        if not node.is_open and tree.medium.is_usable:
            with trio.move_on_after(_RELEASE_PATIENCE), suppress(OSError):
                await self._queue.flush(node)
                if node.open.orphan:
                    await tree.delivery.temporaries.sweep()
                elif not node.changes:
                    await tree.contents.reopen(node)

    @property
    def _size(self) -> int:
        orphan = self._node.open.orphan
        return orphan.layout.size if orphan else self._node.size

    def _attach(self, tree: Tree, node: Node) -> None:
        self._tree, self._node, self._queue = tree, node, tree.medium.queue
        self._failures, self._replacements = node.open.failures, node.open.replacements
        self._checked_fetches = self._serial = 0
        self._ahead: ReadAhead = ReadAhead(tree.medium, tree.contents, node, self._nursery)

    def _detach(self) -> None:
        self._ahead.stop()
        self._tree.close(self._node, self._flags)

    async def _follow_name(self) -> None:
        """A log outlives its file and, in a spool, goes on on whichever stick is in."""
        if not self._appends or self._readable or self._node.open.orphan or self._node.fate:
            return
        while True:
            tree = await self._current_tree() if self._queue.durable else self._tree
            if tree is self._tree and self._node.linked:
                return
            with suppress(*BREAKS):
                path, flags = self._node.path, os.O_WRONLY | os.O_CREAT | os.O_APPEND
                for depth in range(1, len(path)):
                    with suppress(FileExistsError):
                        await tree.mkdir(path[:depth], None)
                node = await tree.open(path, flags, None, None)
                self._detach()
                self._attach(tree, node)
                return

    async def _refresh(self, *, fresh: bool = False) -> None:
        tree, node = self._tree, self._node
        mirror = tree.medium.mirror

        async def ask() -> None:
            await tree.medium.reach()
            if (place := tree.medium.place(node.store_path)) and not node.changes:
                await mirror.find(place, fresh=fresh)
                if not (node.changes or mirror.is_changing(place.key)):
                    await tree.contents.follow(node, mirror.version(place.key))

        for _ in range(3 if node.linked and not node.changes else 0):
            with suppress(*BREAKS, LookupError):
                await tree.view.consult(ask, hasty=self._writable)
                return

    async def _fill_hole(self, size: int) -> None:
        """The store has no holes. From memory they are written out, at the pace of the link."""
        medium = self._tree.medium
        if self._queue.durable or self._node.open.orphan:
            return
        if size - self._size > len(_ZEROS):
            await medium.reach()
            await medium.mirror.measure()
            if medium.mirror.label.total and size - self._size > medium.mirror.label.free:
                raise os_error(errno.ENOSPC, self._node.path)
        while self._size < size and not self._node.open.orphan:
            await self._take(self._size, _ZEROS[: size - self._size])

    async def _take(self, offset: int | None, data: bytes) -> None:
        node, queue, done = self._node, self._queue, 0
        while done < len(data):
            if not node.open.orphan:
                await queue.require_room(len(data) - done)
            room = await queue.room(node, len(data) - done)
            self._check()
            at, part = None if offset is None else offset + done, data[done : done + room]
            node.open.edits += 1
            if orphan := node.open.orphan:
                await orphan.write(orphan.layout.size if at is None else at, part)
                orphan.touch()
            else:
                self._unconfirmed *= queue.serial == self._serial
                queue.write(node, at, part)
                self._changed, self._serial = True, queue.serial
                self._unconfirmed += len(part)
            done += len(part)

    async def _confirm(self) -> None:
        self._unconfirmed = 0
        if self._flags & os.O_DSYNC:
            await self.fsync()

    async def _make_safe(self) -> None:
        self._check_losses()
        await self._queue.flush(self._node)
        self._check_losses()
        self._node.open.throwaway = False

    def _check(self) -> None:
        self._check_losses()
        if not self._appends or not (self._node.linked or self._node.open.orphan):
            self._require_same_file()

    def _check_losses(self) -> None:
        opening, delivery = self._node.open, self._tree.delivery
        goes_on = self._appends and self._queue.durable
        if opening.failures != self._failures and opening.error and not goes_on:
            if delivery.unheard is opening.error:
                delivery.unheard = None
            raise opening.error.with_traceback(None)

    def _require_same_file(self) -> None:
        node = self._node
        is_lost = not (node.linked or node.open.orphan)
        if is_lost or node.open.replacements != self._replacements:
            raise os_error(errno.ESTALE, node.path)

    def _require(self, allowed: bool, *positions: int) -> None:
        if self._released or not allowed:
            raise os_error(errno.EBADF)
        if min(positions) < 0:
            raise os_error(errno.EINVAL)

"""One open file: its handle, its position, and whether a lost session took anything with it."""

import errno
import math

import trio

from canfs.psion.client.service import FileService
from canfs.psion.client.tree import ABSENT, Tree
from canfs.psion.protocol.rfsv import MAX_FILE_SIZE, Opening, Refused, Status
from canfs.psion.protocol.variant import Malformed
from canfs.store import Path, WritesLost, os_error

VOID_HANDLE = (Status.BAD_HANDLE, Status.NOT_READY)

_STREAMING_SECONDS = 0.5


class OpenFile:
    """Every method needs the turn, and may be called again with the `Tree` of a later session."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.is_writer = False
        self.used_at = trio.current_time()
        self.failure: Exception | None = None
        """Why changes were lost. Every call raises it, until the owner has heard."""
        self._tree: Tree | None = None
        """The session in which `_handle` is open."""
        self._handle = 0
        self._position: int | None = None
        self._at_end_until = -math.inf
        """Until when `_position` is taken for the size."""
        self._changed = False

    async def read(self, tree: Tree, offset: int, size: int) -> bytes:
        if not self._touch(tree):
            await self._open(tree, Opening.EXISTING, writing=False)
        data = b""
        if not await self._seek(tree, offset):
            return data
        while count := min(size - len(data), tree.service.most_read):
            self._position = None
            piece = await tree.service.read(self._handle, count)
            if len(piece) > count:
                raise Malformed("more data than was asked for")
            data += piece
            self._position = offset + len(data)
            if len(piece) < count:
                break
        return data

    async def open_for_writing(self, tree: Tree, *, create: bool) -> int:
        try:
            await self._become_writer(tree)
        except Refused as refusal:
            if not create or refusal.status not in ABSENT:
                raise
            await self._open(tree, Opening.NEW, writing=True)
        # Between the pieces of a copy the position is the end, and there is no need to ask.
        if self._position is None or trio.current_time() > self._at_end_until:
            await self._seek(tree, MAX_FILE_SIZE)
        if self._position is None or self._position == MAX_FILE_SIZE:  # it did not stop at the end
            await tree.service.flush(self._handle)
            return (await tree.stat(self.path)).size
        self._note_end()
        return self._position

    async def empty(self, tree: Tree) -> None:
        if self._touch(tree) and self.is_writer:
            await self._set_size(tree, 0)
        else:
            await self._open(tree, Opening.EMPTIED, writing=True)

    async def write(self, tree: Tree, offset: int, data: bytes) -> int:
        await self._become_writer(tree)
        if not await self._seek(tree, offset):
            raise os_error(errno.EINVAL, self.path)
        done, appends = 0, trio.current_time() <= self._at_end_until
        while piece := data[done : done + tree.service.most_written]:
            self._position, self._changed = None, True
            try:
                await tree.service.write(self._handle, piece)
            except Refused:
                if done:  # the caller's next try hears of it
                    break
                raise
            done += len(piece)
            self._position = offset + done
        if appends:
            self._note_end()
        return done

    async def truncate(self, tree: Tree, size: int) -> None:
        if size < await self.open_for_writing(tree, create=False):
            await self._set_size(tree, size)

    async def close(self, tree: Tree) -> None:
        if not self._touch(tree):
            return
        try:
            await (tree.save if self._changed else tree.release)(self._handle)
        except Refused as refusal:
            self.failure = WritesLost(self.path) if refusal.status in VOID_HANDLE else refusal
            raise self.failure from None
        finally:
            self._tree = None
        self._changed = self.is_writer = False

    async def abandon(self, service: FileService) -> None:
        """Give up a handle that no longer works, as after its card was out for a moment."""
        tree, self._tree = self._tree, None
        if tree and tree.service is service:
            await tree.release(self._handle)

    def is_open_in(self, tree: Tree) -> bool:
        return self._tree is tree

    def _touch(self, tree: Tree) -> bool:
        """Raises if changes went with an earlier handle."""
        self.used_at = trio.current_time()
        if self._changed and self._tree is not tree:
            self.failure = self.failure or WritesLost(self.path)
        if self.failure:
            raise self.failure
        return self.is_open_in(tree)

    async def _become_writer(self, tree: Tree) -> None:
        if not (self._touch(tree) and self.is_writer):
            await self._open(tree, Opening.EXISTING, writing=True)

    async def _open(self, tree: Tree, opening: Opening, *, writing: bool) -> None:
        await self.close(tree)
        self._handle = await tree.open(self.path, opening, writing=writing)
        self._tree, self._position, self.is_writer = tree, 0, writing
        self._changed, self._at_end_until = opening is not Opening.EXISTING, -math.inf
        if self._changed:
            self._note_end()

    def _note_end(self) -> None:
        self._at_end_until = trio.current_time() + _STREAMING_SECONDS

    async def _seek(self, tree: Tree, offset: int) -> bool:
        """False if the file ends before `offset`."""
        if self._position != offset:
            self._position, self._at_end_until = None, -math.inf
            try:
                self._position = await tree.service.seek(self._handle, offset)
            except Refused as refusal:
                if refusal.status is not Status.END:
                    raise
        return self._position == offset

    async def _set_size(self, tree: Tree, size: int) -> None:
        self._position, self._changed = None, True
        await tree.service.set_size(self._handle, size)

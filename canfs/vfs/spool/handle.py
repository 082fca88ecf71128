"""One open of a file in the spool."""

import errno
import os
import tempfile
import time
from dataclasses import replace
from typing import TYPE_CHECKING

import trio

from canfs.store import MAX_FILE_SIZE, Path, os_error
from canfs.vfs.interface import File, Metadata, Stat
from canfs.vfs.names import is_within
from canfs.vfs.spool import durable
from canfs.vfs.spool.lane import Lane
from canfs.vfs.spool.steps import Kind, Step
from canfs.vfs.spool.view import Piece, View

if TYPE_CHECKING:
    from canfs.vfs.spool.lanes import Lanes


class Orphan:
    """A file that was unlinked while open. Its data is kept only if somebody can read it."""

    def __init__(self, lane: Lane, view: View, handles: "list[Handle]") -> None:
        self.view = replace(view, pieces=[], last=None)
        self.users = len(handles)
        self._scratch = None
        if any(handle.readable for handle in handles):
            self._scratch = tempfile.TemporaryFile(dir=lane.ledger.journal.folder)  # noqa: SIM115
            for start, end, step in view.pieces:
                assert step
                self.write(start, lane.ledger.data(step)[: end - start])
            self.view.stat = view.stat

    def write(self, offset: int, data: bytes) -> None:
        if self._scratch:
            durable.write_all(self._scratch.fileno(), data, offset)
        else:
            self.view.pieces.clear()
        self.view.add(Piece(offset, offset + len(data), None), time.time_ns())

    def read(self, start: int, end: int) -> bytes:
        assert self._scratch
        return os.pread(self._scratch.fileno(), end - start, start)

    def leave(self) -> None:
        self.users -= 1
        if self._scratch and not self.users:
            self._scratch.close()


class Handle:
    """An `interface.File`. Each write is taken whole, without a wait."""

    def __init__(self, lanes: "Lanes", lane: Lane, path: Path, flags: int) -> None:
        self.path: Path | None = path
        self.readable = flags & os.O_ACCMODE != os.O_WRONLY
        self.writable = flags & os.O_ACCMODE != os.O_RDONLY
        self.file = 0
        """The `Step.file` of its writes."""
        self.orphan: Orphan | None = None
        self._lanes = lanes
        self._lane = lane
        self._appends = bool(flags & os.O_APPEND)
        self._synchronous = bool(flags & os.O_DSYNC)
        self._base: File | None = None
        lane.handles.append(self)

    @property
    def _view(self) -> View:
        if self.orphan:
            return self.orphan.view
        if self.path is None:
            raise os_error(errno.EBADF)
        return self._lane.view(self.path)

    def follow(self, source: Path, target: Path) -> None:
        if self.path and is_within(self._lane.key(self.path), self._lane.key(source)):
            self.path = target + self.path[len(source) :]

    async def stat(self) -> Stat:
        await trio.lowlevel.checkpoint()
        if self.path:
            await self._lane.look_up(self.path)
        # The terminal may have deleted it, and an append will bring it back.
        return self._view.stat or Stat((self.path or ("",))[-1], False, 0, time.time_ns())

    async def read(self, offset: int, size: int) -> bytes:
        self._require(self.readable, offset, size)
        await trio.lowlevel.checkpoint()
        view, end = self._view, offset + size
        if view.origin and not view.last and not self.orphan and self._lane.tether.usable:
            return await self._read_base(offset, size)
        end, base = min(end, view.size), view.base
        if offset >= end:
            return b""
        # Taken before the first wait, since delivery gives the journal's space back.
        parts = [
            (max(offset, piece.start), self._part(piece, offset, end))
            for piece in view.pieces
            if max(offset, piece.start) < min(end, piece.end)
        ]
        content = bytearray(end - offset)
        if view.needs_base(offset, end):
            data = await self._read_base(offset, min(end, base) - offset)
            if len(data) < min(end, base) - offset:
                raise OSError(errno.EIO, "the file was cut short on the server")
            content[: len(data)] = data
        for start, part in parts:
            content[start - offset : start - offset + len(part)] = part
        return bytes(content)

    async def write(self, offset: int, data: bytes) -> None:
        self._require(self.writable, 0 if self._appends else offset)
        await trio.lowlevel.checkpoint()
        if not data:
            return
        self._follow_volume()
        at = self._view.size if self._appends else offset
        if at + len(data) > MAX_FILE_SIZE:
            raise os_error(errno.EFBIG, self.path)
        if self.orphan:
            self.orphan.write(at, data)
            return
        self._lanes.require_room(len(data))
        step = self._step(Kind.WRITE, None if self._appends else offset)
        self.file = self._lane.write(step, data)
        if self._synchronous:
            await self.fsync()

    async def truncate(self, size: int) -> None:
        if not self.writable or size < 0:
            raise os_error(errno.EINVAL)
        if size > MAX_FILE_SIZE:
            raise os_error(errno.EFBIG, self.path)
        await trio.lowlevel.checkpoint()
        self._follow_volume()
        if self.orphan:
            self.orphan.view.resize(size, time.time_ns())
        elif size != self._view.size:
            self._submit(self._step(Kind.TRUNCATE, size))

    def empty(self, new: Metadata | None) -> None:
        """Start the file anew, for O_TRUNC or O_EXCL."""
        step = self._step(Kind.WRITE, 0)
        self._submit(replace(step, fresh=True, metadata=new or step.metadata))

    def create(self, new: Metadata | None) -> None:
        """Make the file, unless the server turns out to have it."""
        self._submit(replace(self._step(Kind.WRITE, None), metadata=new))

    async def set_metadata(self, change: Metadata) -> None:
        await trio.lowlevel.checkpoint()
        if self.orphan:
            self.orphan.view.change(change)
        else:
            self._submit(replace(self._step(Kind.METADATA, None), metadata=change))

    async def flush(self) -> None:
        await trio.lowlevel.checkpoint()
        # Were this to pass, rsync would go on to put half a file in a whole one's place.
        if not self._appends and str(self.file) in self._lane.ledger.progress.diverted:
            raise OSError(errno.EIO, "the file was set aside; see canfs status")

    async def fsync(self) -> None:
        await self._lanes.sync_journals()
        await self.flush()

    def abandon(self) -> None:
        """Nothing is ever half taken."""

    async def release(self) -> None:
        if self in self._lane.handles:
            self._lane.handles.remove(self)
            if self.orphan:
                self.orphan.leave()
            self.path = self.orphan = None
            await self._drop_base()

    async def hold_base(self) -> File | None:
        """The server's part of the file. While it is held, it follows renames and unlinks."""
        if self._base is None and self.path:
            base = await self._lane.open_base(self.path)
            if self._base is None and self in self._lane.handles:
                self._base = base
            elif base:
                await base.release()
        return self._base

    async def _read_base(self, offset: int, size: int) -> bytes:
        if (base := await self.hold_base()) is None:
            raise OSError(errno.EIO, "the file is gone from the server")
        return await base.read(offset, size)

    async def _drop_base(self) -> None:
        base, self._base = self._base, None
        if base:
            await base.release()

    def _part(self, piece: Piece, start: int, end: int) -> bytes:
        start, end = max(start, piece.start), min(end, piece.end)
        if piece.step is None:
            assert self.orphan
            return self.orphan.read(start, end)
        data = self._lane.ledger.data(piece.step)
        if len(data) != piece.step.length:
            raise OSError(errno.EIO, "the spool's journal is damaged")
        return data[start - piece.start : end - piece.start]

    def _follow_volume(self) -> None:
        """A log goes on on whichever volume is there now. Other files cannot be split."""
        lane = self._lanes.successor(self._lane)
        if lane is not self._lane and self._appends and not self.readable and self.path:
            self._lane.handles.remove(self)
            lane.handles.append(self)
            self._lane, self.file = lane, 0

    def _step(self, kind: Kind, offset: int | None) -> Step:
        view = self._view
        assert self.path
        # Whoever made a file read-only may still write to it through an earlier open.
        mode = view.stat.mode if view.stat else None
        protect = Metadata(mode) if mode is not None and not mode & 0o200 else None
        file = view.file or self.file
        return Step(kind, self.path, time.time_ns(), view.seen, file, offset, metadata=protect)

    def _submit(self, step: Step) -> None:
        self._lanes.require_room(0)
        self._lane.submit(step)
        self.file = step.file

    def _require(self, allowed: bool, *positions: int) -> None:
        if not allowed or self not in self._lane.handles:
            raise os_error(errno.EBADF)
        if min(positions) < 0:
            raise os_error(errno.EINVAL)

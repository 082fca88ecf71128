"""The content of a file that is still open but has lost its name."""

import os
import pathlib
import tempfile
import time
import weakref
from dataclasses import replace
from functools import cached_property

from canfs import disk, durable
from canfs.vfs.metadata import Metadata, Stat
from canfs.vfs.pending.layout import Layout


class Orphan:
    """A nameless local file, over what the store still has. If nobody can read, just its size."""

    def __init__(self, base: int, folder: pathlib.Path | None, *, readable: bool) -> None:
        self.layout = Layout[None](base)
        self.last_seen = Stat("", is_dir=False, size=base, mtime_ns=0)
        """How it looked as it lost its name, and what has been set on it since."""
        self._folder = folder
        self._readable = readable

    def stat(self) -> Stat:
        return replace(self.last_seen, size=self.layout.size)

    def touch(self) -> None:
        self.last_seen |= Metadata(mtime_ns=time.time_ns())

    async def read(self, offset: int, size: int) -> bytes:
        return await disk.run_blocking(os.pread, self._descriptor, size, offset)

    async def write(self, offset: int, data: bytes) -> None:
        if self._readable:
            await disk.run_blocking(durable.write_all, self._descriptor, data, offset)
            self.layout.put(offset, len(data), None, offset)
        else:
            self.layout.resize(max(self.layout.size, offset + len(data)))

    def underlay(self, offset: int, data: bytes) -> None:
        """Keep bytes of the store's file, wherever none have been written over them."""
        at = offset
        while self._readable and at < min(offset + len(data), self.layout.base):
            piece, end = self.layout.at(at)
            if piece is None:
                part = data[at - offset : end - offset]
                durable.write_all(self._descriptor, part, at)
                self.layout.put(at, len(part), None, at)
            at = end

    def discard(self) -> None:
        """Nobody will read it again."""
        self._readable = False
        if self.layout.pieces:
            os.ftruncate(self._descriptor, 0)

    @cached_property
    def _descriptor(self) -> int:
        """Open for as long as this object lives, since a thread may still be using it."""
        file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file.fileno()

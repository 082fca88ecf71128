"""The content of a file that is still open but has lost its name."""

import os
import pathlib
import tempfile
import time
from dataclasses import replace
from typing import IO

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
        self._file: IO[bytes] | None = None

    def stat(self) -> Stat:
        return replace(self.last_seen, size=self.layout.size)

    def touch(self) -> None:
        self.last_seen |= Metadata(mtime_ns=time.time_ns())

    async def read(self, offset: int, size: int) -> bytes:
        assert self._file
        return await disk.run_blocking(os.pread, self._file.fileno(), size, offset)

    async def write(self, offset: int, data: bytes) -> None:
        if self._readable:
            await disk.run_blocking(self._write, offset, data)
            self.layout.put(offset, len(data), None, offset)
        else:
            self.layout.resize(max(self.layout.size, offset + len(data)))

    def underlay(self, offset: int, data: bytes) -> None:
        """Keep bytes of the store's file, wherever none have been written over them."""
        at = offset
        while at < min(offset + len(data), self.layout.base):
            piece, end = self.layout.at(at)
            if piece is None:
                part = data[at - offset : end - offset]
                self._write(at, part)
                self.layout.put(at, len(part), None, at)
            at = end

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _write(self, offset: int, data: bytes) -> None:
        self._file = self._file or tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        durable.write_all(self._file.fileno(), data, offset)

"""The content of a file that is still open but has left the volume."""

import os
import tempfile
from typing import IO

from canfs import disk


class Scratch:
    """A nameless local file or, where nobody could read it back, just its size."""

    def __init__(self, size: int, file: IO[bytes] | None = None) -> None:
        self.size = size
        self._file = file

    @classmethod
    async def on_disk(cls) -> "Scratch":
        return cls(0, await disk.run_blocking(tempfile.TemporaryFile))

    async def read(self, offset: int, size: int) -> bytes:
        if self._file is None or offset >= self.size:
            return b""
        return await disk.run_blocking(os.pread, self._file.fileno(), size, offset)

    async def write(self, offset: int, data: bytes) -> None:
        end = offset + len(data)
        while self._file and data:
            count = await disk.run_blocking(os.pwrite, self._file.fileno(), data, end - len(data))
            data = data[count:]
        self.size = max(self.size, end)

    async def truncate(self, size: int) -> None:
        if self._file:
            await disk.run_blocking(os.ftruncate, self._file.fileno(), size)
        self.size = size

    def close(self) -> None:
        if self._file:
            self._file.close()
            self._file = None

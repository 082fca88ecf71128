"""An open file on the server."""

import errno
import io
import os
from collections.abc import Callable

import trio

from canfs.library.paths import naming
from canfs.store import Path, os_error
from canfs.vfs.posix.file import OpenFile

_READ_ALL_STEP = 2**16


class File(trio.abc.AsyncResource):
    """A binary file with a position, from `Connection.open`. Use it in `async with`."""

    def __init__(
        self, file: OpenFile, path: Path, flags: int, on_close: Callable[["File"], None]
    ) -> None:
        self._file: OpenFile | None = file
        self._path = path
        self._access = flags & os.O_ACCMODE
        self._appends = bool(flags & os.O_APPEND)
        self._on_close = on_close
        self._position = 0
        self._turn = trio.Lock()  # keeps the position true when tasks share the file

    async def read(self, size: int = -1) -> bytes:
        """Read `size` bytes, or all that remain. The result is short only at the end."""
        async with self._turn:
            file = self._usable(unless=os.O_WRONLY)
            data = bytearray()
            with naming(self._path):
                while len(data) != size:
                    wanted = _READ_ALL_STEP if size < 0 else min(size - len(data), _READ_ALL_STEP)
                    piece = await file.read(self._position + len(data), wanted)
                    data += piece
                    if len(piece) < wanted:
                        break
            self._position += len(data)
            return bytes(data)

    async def write(self, data: bytes | bytearray | memoryview) -> int:
        """Take all of `data`. It is safe on the server within 5 s, or when `flush` returns."""
        data = memoryview(data).tobytes()
        async with self._turn:
            file = self._usable(unless=os.O_RDONLY)
            with naming(self._path):
                await file.write(self._position, data)
                self._position += len(data)
                if self._appends:
                    self._position = (await file.stat()).size
            return len(data)

    async def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move the position, and return it."""
        async with self._turn:
            file = self._usable()
            if whence == os.SEEK_CUR:
                offset += self._position
            elif whence == os.SEEK_END:
                offset += (await file.stat()).size
            elif whence != os.SEEK_SET:
                raise ValueError(f"whence must be 0, 1 or 2, not {whence!r}")
            if offset < 0:
                raise os_error(errno.EINVAL, self._path)
            self._position = offset
            return offset

    async def flush(self) -> None:
        """Return once all that was written is safe on the server."""
        with naming(self._path):
            await self._usable().flush()

    async def aclose(self) -> None:
        """Flush and close. The file is closed even if that raises."""
        file, self._file = self._file, None
        if file is None:
            await trio.lowlevel.checkpoint()
            return
        self._on_close(self)
        try:
            with naming(self._path):
                await file.flush()
        finally:
            await file.release()

    def _usable(self, unless: int | None = None) -> OpenFile:
        if self._file is None:
            raise ValueError("the file is closed")
        if self._access == unless:
            purpose = "reading" if unless == os.O_WRONLY else "writing"
            raise io.UnsupportedOperation(f"the file is not open for {purpose}")
        return self._file


def flags_of(mode: str) -> int:
    """The flags of open(2) for a mode of the built-in `open`."""
    creating = {"r": 0, "w": os.O_TRUNC, "a": os.O_APPEND, "x": os.O_EXCL}
    kind = mode.replace("b", "", 1).replace("+", "", 1)
    if kind not in creating:
        raise ValueError(f"mode {mode!r} is none of rb, wb, ab and xb, each with or without +")
    access = os.O_RDWR if "+" in mode else os.O_RDONLY if kind == "r" else os.O_WRONLY
    if "b" not in mode and access != os.O_WRONLY:
        raise ValueError(
            f"mode {mode!r} reads text, and a File gives bytes; use {mode + 'b'!r}, "
            "or for text fsspec.filesystem('canfs', bus=...)"
        )
    return access | creating[kind] | (0 if kind == "r" else os.O_CREAT)

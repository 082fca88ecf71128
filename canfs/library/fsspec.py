"""`fsspec.filesystem("canfs", bus="can0")`: blocking calls, for plain and asyncio code.

Only fsspec imports this module, through an entry point.
"""

import errno
import inspect
import io
import os
import threading
import weakref
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack, suppress
from datetime import datetime
from glob import has_magic
from typing import Any, TypeVar

from fsspec import AbstractFileSystem
from fsspec.callbacks import DEFAULT_CALLBACK

from canfs import backends
from canfs.library.connection import Connection, Entry
from canfs.library.download import download
from canfs.library.file import File
from canfs.library.paths import join, split
from canfs.library.portal import Portal
from canfs.library.roles import connect
from canfs.library.transfers import Targets
from canfs.library.upload import upload
from canfs.store import os_error

Result = TypeVar("Result")

_MISSING = (FileNotFoundError, NotADirectoryError)


class CanFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """A volume of a file server. The arguments are those of `canfs.connect`.

    It connects on first use, and stays connected until `close` or the end of the program.
    """

    protocol = "canfs"
    root_marker = "/"

    def __init__(self, bus: Any, **options: Any) -> None:
        super().__init__(**{key: options.pop(key) for key in _FSSPECS_OWN & options.keys()})
        inspect.signature(connect).bind(bus, **options)  # a misspelt keyword fails here
        backends.refuse_filestore(bus)
        self._session = _Session(bus, options)
        weakref.finalize(self, self._session.close)

    def close(self) -> None:
        """Close any open files, and leave the bus. Another call would connect anew."""
        self._session.close()

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(each) for each in path]
        return join(split(super()._strip_protocol(path)))

    def _do(self, method: Callable[..., Awaitable[Result]], *paths: Any, **keywords: Any) -> Result:
        stripped = map(self._strip_protocol, paths)
        return self._session.call(lambda connection: method(connection, *stripped, **keywords))

    def _creating(self, path: str, create: Callable[[], Result]) -> Result:
        """Make missing folders, as fsspec's users expect."""
        try:
            return create()
        except FileNotFoundError:
            if self.exists(self._parent(path)):
                raise
        self.makedirs(self._parent(path), exist_ok=True)
        return create()

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        return _info(self._strip_protocol(path), self._do(Connection.stat, path))

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        folder = split(self._strip_protocol(path))
        try:
            found = [_info(join((*folder, e.name)), e) for e in self._do(Connection.list, path)]
        except _MISSING:
            found = [self.info(path)]
        return found if detail else [each["name"] for each in found]

    def modified(self, path: str) -> datetime:
        if time := self._do(Connection.stat, path).modified:
            return time
        raise OSError(errno.ENODATA, "the server gives no time for it", path)

    # fsspec's own versions of these four take any error for "not there", even a server that is off.

    def exists(self, path: str, **_: Any) -> bool:
        return self._type_of(path) is not None

    def isdir(self, path: str) -> bool:
        return self._type_of(path) == "directory"

    def isfile(self, path: str) -> bool:
        return self._type_of(path) == "file"

    def walk(
        self,
        path: str,
        maxdepth: int | None = None,
        topdown: bool = True,
        on_error: Any = None,
        **keywords: Any,
    ) -> Iterator[Any]:
        yield from super().walk(path, maxdepth, topdown, on_error or _unless_missing, **keywords)

    def _type_of(self, path: str) -> str | None:
        with suppress(*_MISSING):
            return str(self.info(path)["type"])
        return None

    def mkdir(self, path: str, create_parents: bool = True, **_: Any) -> None:
        if create_parents:
            self.makedirs(self._parent(path), exist_ok=True)
        self._do(Connection.mkdir, path)

    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        if exist_ok:
            self._do(Connection.mkdir, path, parents=True)
        else:
            self.mkdir(path)

    def rmdir(self, path: str) -> None:
        if self.isfile(path):
            raise os_error(errno.ENOTDIR, split(path))
        self.rm_file(path)

    def rm_file(self, path: str) -> None:
        self._do(Connection.delete, path)

    # fsspec's own versions of these three let one source replace the copy of another.

    def copy(self, *arguments: Any, **keywords: Any) -> None:
        super().copy(*arguments, **keywords, targets=Targets())

    def put(self, *arguments: Any, **keywords: Any) -> None:
        super().put(*arguments, **keywords, targets=Targets())

    def get(self, *arguments: Any, **keywords: Any) -> None:
        super().get(*arguments, **keywords, targets=Targets())

    def cp_file(
        self, path1: str, path2: str, plan: Any = None, targets: Targets | None = None, **_: Any
    ) -> None:
        if plan is not None:  # `mv` only asks what `copy` would put where
            plan[path1] = self._strip_protocol(path2)
        elif self.info(path1)["type"] == "directory":
            self.makedirs(path2, exist_ok=True)
        else:
            if targets:
                targets.claim(self._folded(path2), self._folded(path1))
            self._creating(path2, lambda: self._do(Connection.copy, path1, path2, replace=True))

    def mv(
        self, path1: Any, path2: Any, recursive: bool = False, maxdepth: int | None = None, **_: Any
    ) -> None:
        """Only ever renames. fsspec would copy, and then delete even what it had not copied."""
        if isinstance(path1, list) and isinstance(path2, list):
            self._move_in_turn(list(zip(path1, path2, strict=True)))
            return
        path1, path2 = path1 if isinstance(path1, list) else os.fspath(path1), os.fspath(path2)
        if isinstance(path1, str) and not has_magic(path1) and not maxdepth:
            recursive, goes_into = True, path2.endswith("/") or self.isdir(path2)
            if not goes_into or self._folded(path1) == self._folded(path2):
                self._rename(path1, path2)
                return
        plan: dict[str, str] = {}
        self.copy(path1, path2, recursive, maxdepth, on_error="raise", plan=plan)
        self._move_all(plan)

    def _move_in_turn(self, moves: list[tuple[str, str]]) -> None:
        """A name is free once its file has moved on, as when logs are rotated."""
        taken = {self._folded(source) for source, _ in moves}
        for source, target in moves:
            taken.discard(self._folded(source))
            self._take(target, taken)
        for source, target in moves:
            self._rename(source, target)

    def _take(self, target: str, taken: set[str]) -> None:
        if self._folded(target) in taken:
            raise OSError(errno.EEXIST, "would replace one of the files to move", target)
        taken.add(self._folded(target))

    def _move_all(self, plan: dict[str, str]) -> None:
        taken = set(map(self._folded, plan))
        for target in plan.values():
            self._take(target, taken)
        folders = [path for path in plan if self.info(path)["type"] == "directory"]
        for source, target in plan.items():
            if source in folders:
                self.makedirs(target, exist_ok=True)
            else:
                self._rename(source, target)
        for folder in sorted(folders, reverse=True):
            if not self.ls(folder):
                self.rm_file(folder)

    def _rename(self, source: str, target: str) -> None:
        self.info(source)
        self._creating(target, lambda: self._do(Connection.move, source, target, replace=True))

    def _folded(self, path: str) -> str:
        return str(self._strip_protocol(path)).casefold()

    def pipe_file(self, path: str, value: bytes, mode: str = "overwrite", **_: Any) -> None:
        self._check_new(path, mode)
        self._creating(path, lambda: self._do(Connection.write, path, data=value))

    def put_file(
        self,
        lpath: str,
        rpath: str,
        callback: Any = DEFAULT_CALLBACK,
        mode: str = "overwrite",
        targets: Targets | None = None,
        **_: Any,
    ) -> None:
        self._check_new(rpath, mode)
        if os.path.isdir(lpath):
            self.makedirs(rpath, exist_ok=True)
            return
        source, target = os.fspath(lpath), self._strip_protocol(rpath)
        os.stat(source)
        if self.isdir(target):
            raise os_error(errno.EISDIR, split(target))
        self._creating(target, lambda: self._transfer(upload, source, target, callback, targets))

    def get_file(
        self,
        rpath: str,
        lpath: Any = None,
        callback: Any = DEFAULT_CALLBACK,
        targets: Targets | None = None,
        **keywords: Any,
    ) -> None:
        is_named = isinstance(lpath, str | os.PathLike) and not keywords.get("outfile")
        if not is_named or os.path.isdir(lpath) or not self.isfile(rpath):
            super().get_file(rpath, lpath, callback=callback, **keywords)
            return
        target = os.path.abspath(lpath)
        os.makedirs(os.path.dirname(target), exist_ok=True)
        self._transfer(download, self._strip_protocol(rpath), target, callback, targets)

    def _transfer(
        self,
        copy: Callable[..., Awaitable[None]],
        source: str,
        target: str,
        callback: Any,
        targets: Targets | None,
    ) -> None:
        progress = _Progress(callback)
        shortcuts = self._session.options.get("shortcuts", True)
        how = {"shortcuts": shortcuts, "targets": targets or Targets()}
        self._session.call(lambda c: copy(c, source, target, progress, **how))

    def _check_new(self, path: str, mode: str) -> None:
        self._refuse_transactions()
        if mode == "create" and self.exists(path):
            raise os_error(errno.EEXIST, split(path))

    def _refuse_transactions(self, autocommit: bool = True) -> None:
        if self._intrans or not autocommit:
            raise NotImplementedError("canfs has no transactions; 'pipe' replaces a file whole")

    def open(self, *arguments: Any, **keywords: Any) -> Any:
        file = super().open(*arguments, **keywords)
        self._session.files.append(weakref.ref(file))
        return file

    def _open(self, path: str, mode: str = "rb", autocommit: bool = True, **_: Any) -> io.IOBase:
        if mode == "rb":
            return _Reader(self._session.open(path, mode))
        self._refuse_transactions(autocommit)
        if "r" in mode:
            return self._session.open(path, mode)
        return self._creating(path, lambda: self._session.open(path, mode))


_FSSPECS_OWN = {"use_listings_cache", "listings_expiry_time", "max_paths"}


class _Session:
    """The connection behind a filesystem, made anew when the last one has failed."""

    def __init__(self, bus: Any, options: dict[str, Any]) -> None:
        self.options = options
        self.files: list[weakref.ref[io.IOBase]] = []
        """What callers hold, buffers and all, each after any that it is built on."""
        self._bus = bus
        self._portal: Portal | None = None
        self._has_failed = False
        self._lock = threading.RLock()

    def call(self, work: Callable[[Connection], Awaitable[Result]]) -> Result:
        return self._call(self._connect(), work)

    def open(self, path: str, mode: str) -> "_RawFile":
        portal = self._connect()
        return _RawFile(portal, self._call(portal, lambda c: c.open(path, mode)), path, mode)

    def close(self) -> None:
        with self._lock, ExitStack() as closing:
            portal, self._portal = self._portal, None
            if portal and portal.is_open:
                closing.callback(portal.close)
                for file in self._open_files():
                    closing.callback(file.close)

    def _call(self, portal: Portal, work: Callable[[Connection], Awaitable[Result]]) -> Result:
        try:
            return portal.call(lambda: work(portal.connection))
        except ConnectionError:
            self._has_failed = True
            raise

    def _connect(self) -> Portal:
        with self._lock:
            old, is_idle = self._portal, not self._open_files()
            if old and old.is_open and not (self._has_failed and is_idle):
                return old
            if old:
                old.close()
            # By name, so that a terminal's own memory never stands in for its stick.
            volume = {"volume": old.volume} if old else {}
            self._portal, self._has_failed = Portal(self._bus, self.options | volume), False
            return self._portal

    def _open_files(self) -> list[io.IOBase]:
        alive = [(each, file) for each in self.files if (file := each()) and not file.closed]
        self.files[:] = [each for each, _ in alive]
        return [file for _, file in alive]


class _RawFile(io.RawIOBase):
    """Writes need no buffer of their own: a `File` has one, and `flush` must reach it."""

    def __init__(self, portal: Portal, file: File, path: str, mode: str) -> None:
        self.name = self.path = path
        self.mode = mode
        self._portal = portal
        self._file = file
        if "a" in mode:
            self.seek(0, os.SEEK_END)

    @property
    def size(self) -> int:
        position, size = self.tell(), self.seek(0, os.SEEK_END)
        self.seek(position)
        return size

    def readable(self) -> bool:
        return "r" in self.mode or "+" in self.mode

    def writable(self) -> bool:
        return self.mode != "rb"

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        data = self._portal.call(lambda: self._file.read(len(view)))
        view[: len(data)] = data
        return len(data)

    def write(self, data: Any) -> int:
        return self._portal.call(lambda: self._file.write(data))

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._portal.call(lambda: self._file.seek(offset, whence))

    def flush(self) -> None:
        if self.writable():
            self._portal.call(self._file.flush)

    def close(self) -> None:
        if not self.closed:
            try:
                super().close()
            finally:
                self._portal.call(self._file.aclose)


class _Reader(io.BufferedReader):
    def __init__(self, raw: _RawFile) -> None:
        super().__init__(raw)
        self.path, self.size = raw.path, raw.size


class _Progress:
    """An `Observer` of one file, for an fsspec callback."""

    def __init__(self, callback: Any) -> None:
        self._callback = callback
        self._total = 0

    def planned(self, size: int) -> None:
        self._total += size
        self._callback.set_size(self._total)

    def started(self, name: str) -> None:
        pass

    def moved(self, size: int) -> None:
        self._callback.relative_update(size)

    def failed(self, error: OSError) -> None:
        raise error


def _info(path: str, entry: Entry) -> dict[str, Any]:
    return {
        "name": path,
        "type": "directory" if entry.is_dir else "file",
        "size": entry.size,
        "mtime": entry.modified and entry.modified.timestamp(),
        "read_only": entry.read_only,
        "hidden": entry.hidden,
    }


def _unless_missing(error: OSError) -> None:
    if not isinstance(error, _MISSING):
        raise error

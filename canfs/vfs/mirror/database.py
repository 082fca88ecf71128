"""A versioned sqlite file that the filesystem can do without."""

import contextlib
import logging
import pathlib
import sqlite3
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import trio

from canfs import disk

log = logging.getLogger(__name__)

Result = TypeVar("Result")

_DAMAGE = {sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR}
_NOT_OURS = (ValueError, TypeError)
"""What comes of reading a value that canfs did not write."""
_LOCK_PATIENCE = 2.0


@dataclass(frozen=True, slots=True)
class Format:
    file_name: str
    version: int
    schema: str
    cost: str
    """What the user loses without this file."""
    upgrade: Callable[[sqlite3.Connection], object]
    """Brings version 1 up to date, once `schema` has run."""


class _TooNew(Exception):
    pass


class Database:
    """Any trouble costs one warning. A damaged file is started afresh, a newer one left alone."""

    def __init__(self, directory: pathlib.Path | None, layout: Format) -> None:
        self._file = directory and directory / layout.file_name
        self._layout = layout
        self._connection: sqlite3.Connection | None = None
        self._lock = trio.Lock()
        self._warned = False

    async def run(self, work: Callable[[sqlite3.Connection], Result]) -> Result | None:
        """Do `work` as one transaction. None if that cannot be done."""
        if self._file is None:
            return None
        async with self._lock:
            return await disk.run_blocking(self._run, work)

    async def close(self) -> None:
        async with self._lock:
            self._file = None
            self._disconnect()

    async def discard(self) -> None:
        """Give the file's room back. The next use starts a new one."""
        async with self._lock:
            await disk.run_blocking(self._delete)

    def _delete(self) -> None:
        self._disconnect()
        for suffix in ("", "-wal", "-shm") if self._file else ():
            with contextlib.suppress(OSError):
                pathlib.Path(f"{self._file}{suffix}").unlink()

    def _run(self, work: Callable[[sqlite3.Connection], Result]) -> Result | None:
        if (file := self._file) is None:
            return None
        try:
            with self._connection or self._connect(file) as connection:
                return work(connection)
        except _TooNew:
            self._warn(f"{file} is from a newer canfs and is left alone")
            self._file = None
        except (sqlite3.Error, OSError, *_NOT_OURS) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if isinstance(error, _NOT_OURS) or code in _DAMAGE:
                self._warn(f"{file} is damaged ({error}) and is started afresh")
                self._delete()
            else:
                self._warn(f"cannot use {file} ({error})")
        self._disconnect()
        return None

    def _connect(self, file: pathlib.Path) -> sqlite3.Connection:
        file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not file.exists():
            file.touch(mode=0o600)
        connection = sqlite3.connect(file, timeout=_LOCK_PATIENCE, check_same_thread=False)
        self._connection = connection
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if version > self._layout.version:
            raise _TooNew
        connection.executescript(self._layout.schema)
        if version < self._layout.version:
            with connection:
                connection.execute("BEGIN IMMEDIATE")
                if connection.execute("PRAGMA user_version").fetchone() == (1,):
                    self._layout.upgrade(connection)
                connection.execute(f"PRAGMA user_version = {self._layout.version}")
        return connection

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None

    def _warn(self, trouble: str) -> None:
        if not self._warned:
            self._warned = True
            log.warning("%s: %s", trouble, self._layout.cost)

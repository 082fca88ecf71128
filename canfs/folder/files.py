"""An open file whose changes are on the disk once it is closed."""

import errno
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from canfs import durable
from canfs.folder.errors import deny_if, refusal
from canfs.folder.items import Folder, Identity, Item, identity_of, sync_folder


class DurableFile:
    """Any thread may close it at any time, as when a stick is pulled. Then all else is EBADF."""

    def __init__(self, fd: int, identity: Identity, new_in: int | None = None) -> None:
        self.identity = identity
        self.fd = fd
        self.new_in = new_in
        """The open folder in which this file's name is new, and not yet durable."""
        self._changed = new_in is not None
        self._lock = threading.Lock()

    @classmethod
    def open(cls, item: Item, mode: int) -> "DurableFile":
        """`mode` is `os.O_RDONLY`, `O_WRONLY` or `O_RDWR`. A read-only file binds root too."""
        if item.is_dir:
            raise refusal(errno.EISDIR)
        deny_if(item.read_only and mode != os.O_RDONLY)
        return cls(item.open(mode), item.identity)

    @classmethod
    def create(cls, folder: Folder, name: str, mode: int) -> "DurableFile":
        folder.require_writable()
        fd, new_in = folder.create(name, mode)
        return cls(fd, identity_of(os.fstat(fd)), new_in)

    def status(self) -> os.stat_result:
        with self._in_use() as fd:
            return os.fstat(fd)

    def size(self) -> int:
        return self.status().st_size

    def read(self, offset: int, count: int) -> bytes:
        with self._in_use() as fd:
            return os.pread(fd, count, offset)

    def write(self, offset: int, data: bytes) -> None:
        """All of `data`. A write that fails leaves the length as it was."""
        with self._in_use() as fd:
            size = os.fstat(fd).st_size
            self._changed |= bool(data)
            try:
                durable.write_all(fd, data, offset)
            except OSError:
                if offset + len(data) > size:
                    with suppress(OSError):
                        os.ftruncate(fd, size)
                raise

    def truncate(self, size: int) -> None:
        with self._in_use() as fd:
            os.ftruncate(fd, size)
            self._changed = True

    def sync(self) -> None:
        with self._in_use() as fd:
            self._sync(fd)

    def close(self) -> None:
        """The file is closed even if its changes cannot be made durable."""
        with self._lock:
            if self.fd < 0:
                return
            fd, self.fd = self.fd, -1
            try:
                self._sync(fd)
            finally:
                os.close(fd)

    def _sync(self, fd: int) -> None:
        with ExitStack() as stack:
            if self.new_in is not None:
                stack.callback(sync_folder, self.new_in)
                self.new_in = None
            if self._changed:
                os.fsync(fd)
                self._changed = False

    @contextmanager
    def _in_use(self) -> Iterator[int]:
        with self._lock:
            if self.fd < 0:
                raise refusal(errno.EBADF)
            yield self.fd

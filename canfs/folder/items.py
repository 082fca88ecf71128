"""Reaching files without ever leaving a served folder.

Each step starts from an open folder and takes one name, never following a link. A file is pinned
with O_PATH and looked at before it is opened, so a device swapped in late is not opened either.
"""

import errno
import os
import stat
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

from canfs.folder.errors import deny_if, refusal

PIN = os.O_PATH | os.O_NOFOLLOW

Identity = tuple[int, int]
Fold = Callable[[str], str]
"""Gives equal results for two spellings of one name."""


def identity_of(status: os.stat_result) -> Identity:
    return status.st_dev, status.st_ino


@contextmanager
def descriptor(
    path: str | os.PathLike[str], flags: int, folder: int | None = None
) -> Iterator[int]:
    fd = os.open(path, flags, 0o666, dir_fd=folder)
    try:
        yield fd
    finally:
        os.close(fd)


@dataclass(frozen=True, slots=True)
class Item:
    """A name in an open folder, and what it stood for when it was looked up."""

    folder: "Folder"
    name: str
    status: os.stat_result

    @property
    def is_dir(self) -> bool:
        return stat.S_ISDIR(self.status.st_mode)

    @property
    def is_ordinary(self) -> bool:
        """A file or a folder. Clients get to see nothing else."""
        return self.is_dir or stat.S_ISREG(self.status.st_mode)

    @property
    def read_only(self) -> bool:
        return not self.status.st_mode & stat.S_IWUSR

    @property
    def identity(self) -> Identity:
        return identity_of(self.status)

    @contextmanager
    def pinned(self) -> Iterator[str]:
        """A path that leads to this file or folder, whatever becomes of its name."""
        with descriptor(self.name, PIN, self.folder.fd) as fd:
            kind = stat.S_IFMT(os.fstat(fd).st_mode)
            deny_if(not self.is_ordinary or kind != stat.S_IFMT(self.status.st_mode))
            yield f"/proc/self/fd/{fd}"

    def open(self, flags: int) -> int:
        with self.pinned() as path:
            return os.open(path, flags)

    @contextmanager
    def entered(self) -> Iterator["Folder"]:
        deny_if(not self.is_ordinary)
        with descriptor(self.name, PIN | os.O_DIRECTORY, self.folder.fd) as fd:
            yield Folder(fd, self.folder.fold, self.folder.making)


@dataclass(frozen=True, slots=True)
class Folder:
    fd: int
    fold: Fold | None
    """None if only the exact spelling counts."""
    making: threading.Lock
    """Keeps two clients from making one folder twice, in two spellings."""

    def item(self, name: str = ".") -> Item:
        """By its exact name, unchecked: a name from a client goes to `find` or `get`."""
        return Item(self, name, os.stat(name, dir_fd=self.fd, follow_symlinks=False))

    def find(self, name: str) -> Item | None:
        """By its exact name, or else by the first that differs only in case."""
        _require_one_name(name)
        with suppress(FileNotFoundError):
            return self.item(name)
        if self.fold is None:
            return None
        wanted = self.fold(name)
        twins = [other for other in self.names() if self.fold(other) == wanted]
        return self.item(min(twins)) if twins else None

    def get(self, name: str) -> Item:
        item = self.find(name)
        if item is None:
            raise refusal(errno.ENOENT)
        deny_if(not item.is_ordinary)
        return item

    def names(self) -> list[str]:
        return os.listdir(f"/proc/self/fd/{self.fd}")

    def ordinary_names(self) -> list[str]:
        with os.scandir(f"/proc/self/fd/{self.fd}") as entries:
            return [
                entry.name
                for entry in entries
                if entry.is_file(follow_symlinks=False) or entry.is_dir(follow_symlinks=False)
            ]

    def items(self, names: Sequence[str] | None = None) -> Iterator[Item]:
        """Those of `names`, or of all names, that are still there when their turn comes."""
        for name in self.names() if names is None else names:
            try:
                item = self.item(name)
            except FileNotFoundError:
                continue
            yield item

    def require_writable(self) -> None:
        """The kernel would let root through."""
        deny_if(not os.fstat(self.fd).st_mode & stat.S_IWUSR)

    def open(self) -> int:
        return os.open(".", os.O_RDONLY | os.O_DIRECTORY, dir_fd=self.fd)

    def create(self, name: str, mode: int) -> tuple[int, int]:
        """Open a new file, and this folder for `sync_folder`."""
        _require_one_name(name)
        folder = self.open()
        try:
            return os.open(name, mode | os.O_CREAT | os.O_EXCL, 0o666, dir_fd=self.fd), folder
        except BaseException:
            os.close(folder)
            raise

    def sync(self) -> None:
        sync_folder(self.open())

    def rename(self, name: str, target: "Folder", new_name: str) -> None:
        _require_one_name(name)
        _require_one_name(new_name)
        os.rename(name, new_name, src_dir_fd=self.fd, dst_dir_fd=target.fd)

    @contextmanager
    def walk(self, names: Sequence[str], *, create: bool = False) -> Iterator["Folder"]:
        """The folder at `names`. Folders made on the way are taken back if the block fails."""
        with ExitStack() as stack:
            folder = self
            for name in names:
                item = folder.find(name)
                if item is None and not create:
                    raise refusal(errno.ENOENT)
                item = item or stack.enter_context(folder._made(name))
                folder = stack.enter_context(item.entered())
            yield folder

    @contextmanager
    def _made(self, name: str) -> Iterator[Item]:
        self.require_writable()
        with self.making:
            existing = self.find(name)
            if existing is None:
                os.mkdir(name, dir_fd=self.fd)
        if existing:
            yield existing
            return
        try:
            self.sync()
            yield self.item(name)
        except BaseException:
            with suppress(OSError):
                os.rmdir(name, dir_fd=self.fd)
            raise


def _require_one_name(name: str) -> None:
    if name in ("", ".", "..") or "/" in name or "\0" in name:
        raise refusal(errno.EINVAL)


def sync_folder(fd: int) -> None:
    """Make a folder's names durable, and close it."""
    try:
        os.fsync(fd)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOSYS):  # not every file system can
            raise
    finally:
        os.close(fd)

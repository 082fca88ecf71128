"""What the mount and the library ask of a filesystem. Failures are `OSError`s, as on Linux."""

from dataclasses import dataclass, replace
from typing import Protocol

from canfs.store import Path, Space


@dataclass(frozen=True, slots=True)
class Metadata:
    """What the store cannot hold. None means unknown or, in a change, leave as it is."""

    mode: int | None = None
    """Permission bits only."""
    uid: int | None = None
    gid: int | None = None
    mtime_ns: int | None = None

    def __or__(self, change: "Metadata") -> "Metadata":
        return replace(self, **change.given)

    @property
    def given(self) -> dict[str, int]:
        return {
            name: value for name in self.__slots__ if (value := getattr(self, name)) is not None
        }

    @property
    def protects(self) -> bool:
        """Whether the mode stands for the store's read-only attribute."""
        return self.mode is not None and not self.mode & 0o200


NOTHING = Metadata()


@dataclass(frozen=True, slots=True)
class Stat:
    name: str
    is_dir: bool
    size: int
    mtime_ns: int
    read_only: bool = False
    hidden: bool = False
    mode: int | None = None
    """The kept permission bits. Where these three are None, the mount's options decide."""
    uid: int | None = None
    gid: int | None = None
    stamp: int | None = None
    """The server's own. None without a clock, and after a change of ours until it is fetched."""
    ctime_ns: int | None = None
    """The last change of content or metadata, the same after a remount. None: as `mtime_ns`."""

    def __or__(self, change: Metadata) -> "Stat":
        return replace(self, **change.given)  # type: ignore[arg-type]


class File(Protocol):
    """One open of a file. It follows renames and outlives an unlink."""

    async def stat(self) -> Stat: ...

    async def read(self, offset: int, size: int) -> bytes:
        """Short only at the end of the file. Cancelling it stops its traffic."""

    async def write(self, offset: int, data: bytes) -> None:
        """Take all of `data`, holding the caller back while the buffer is full.

        Under O_APPEND `offset` is ignored. If cancelled, a first part may have been taken.
        """

    async def truncate(self, size: int) -> None: ...

    async def set_metadata(self, change: Metadata) -> None: ...

    async def flush(self) -> None:
        """close(2): return once what was written is safe. If cancelled, delivery goes on."""

    async def fsync(self) -> None:
        """As `flush`; a spool also makes it outlast a power cut."""

    def abandon(self) -> None:
        """The writer was killed in mid-call: drop what it was never told had been taken."""

    async def release(self) -> None:
        """The last call. It raises nothing, since nobody would hear it."""


class Filesystem(Protocol):
    @property
    def pending_bytes(self) -> int:
        """Taken from writers but not yet safe on the server."""

    @property
    def longest_name(self) -> int:
        """As far as is known without waiting."""

    def key(self, path: Path) -> Path:
        """Equal for two paths that mean the same file, as far as is known without waiting."""

    async def space(self) -> Space:
        """Never waits long: the last known figures stand in for a server that is away."""

    async def stat(self, path: Path) -> Stat: ...

    async def list(self, path: Path) -> list[Stat]: ...

    async def open(self, path: Path, flags: int, new: Metadata | None = None) -> File:
        """`flags` as for open(2). `new` is for a file that O_CREAT makes."""

    async def mkdir(self, path: Path, new: Metadata | None = None) -> Stat: ...

    async def rmdir(self, path: Path) -> None: ...

    async def unlink(self, path: Path) -> None: ...

    async def rename(self, source: Path, target: Path, *, replace: bool = True) -> None: ...

    async def set_metadata(self, path: Path, change: Metadata) -> None: ...

    async def sync(self) -> None:
        """Wait until all that was written so far is safe on the server, or raise why not."""

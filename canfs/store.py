"""What a weak remote store offers.

The store is slow and FAT-like: it cannot leave a hole, only `commit` makes written data safe, and
what else it can do is in its `Traits`. Others change it too, at any moment. Failures are `OSError`s
with the usual errno, or one of the classes here. Every call may be cancelled; a change that was
already under way still happens.
"""

import builtins
import errno
import hashlib
import os
import secrets
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Protocol

Path = tuple[str, ...]
"""Names from a volume's root down. The root is `()`."""

MAX_FILE_SIZE = 2**32 - 1
STAMP_RESOLUTION = 2


def os_error(code: int, path: Path | None = None) -> OSError:
    """The `OSError` subclass that Linux would raise for `code`."""
    if path is None:
        return OSError(code, os.strerror(code))
    return OSError(code, os.strerror(code), "/" + "/".join(path))


def temporary_beside(path: Path) -> Path:
    """A new name in the same folder, which even an 8.3 volume can hold."""
    return (*path[:-1], f"CF{secrets.token_hex(3).upper()}.TMP")


def digest(block: bytes) -> bytes:
    """What `Store.digests` gives for a block."""
    return hashlib.blake2b(block, digest_size=16).digest()


class Unreachable(ConnectionError):
    """The server or the volume is away for now. A change that raised this may have happened."""

    def __init__(self, reason: str) -> None:
        super().__init__(errno.EIO, reason)


class Interrupted(Unreachable):
    """The server is back, but perhaps with another medium. See `Store.trust`."""

    def __init__(self) -> None:
        super().__init__("the server was away, and may have another stick now")


class VolumeGone(OSError):
    """The volume was taken out, or another server took its server's place.

    The store never works again: ask its `Source` anew.
    """

    def __init__(self, reason: str) -> None:
        super().__init__(errno.EIO, reason)


class WritesLost(OSError):
    """The server forgot an open file: any part of what was done since `commit` may be undone.

    That includes creating or emptying it. Raised once, by the next call that touches the file.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(errno.EIO, "the server lost uncommitted data", "/" + "/".join(path))


@dataclass(frozen=True, slots=True)
class Entry:
    """A file or folder as the server sees it. An uncommitted file may show its old size."""

    name: str
    """From `list`, the stored spelling. From `stat`, possibly just the spelling asked for."""
    is_dir: bool
    size: int = 0
    """Bytes; 0 for a folder."""
    stamp: int | None = None
    """Last change in Unix seconds by the server's clock, rounded down. None without a clock."""
    read_only: bool = False
    hidden: bool = False


class PartlyListed(OSError):
    """A folder holds a name that no path can carry. `entries` are the others."""

    def __init__(self, cause: OSError, entries: list[Entry]) -> None:
        super().__init__(cause.errno, cause.strerror, cause.filename)
        self.entries = entries


@dataclass(frozen=True, slots=True)
class Space:
    """Bytes. Both are 0 where the server cannot tell."""

    total: int
    free: int


@dataclass(frozen=True, slots=True)
class Volume:
    name: str
    identity: str
    """Names this server and volume across runs. Two sticks of one name share it."""
    case_sensitive: bool
    read_only: bool
    removable: bool

    @property
    def server(self) -> str:
        """How the identities of all this server's volumes begin."""
        return self.identity.removesuffix(self.name)


@dataclass(frozen=True, slots=True)
class Traits:
    """What a store can do beyond the least. A call that it lacks raises EOPNOTSUPP."""

    truncates: bool = False
    sets_times: bool = False
    copies: bool = False
    """Worth trying: a server may still refuse."""
    digests: bool = False
    steady_primary: bool = False
    """Its server's primary volume is never a stand-in for a stick that is yet to be found."""
    longest_name: int = 254


@dataclass(frozen=True, slots=True)
class LinkStatus:
    """For `canfs status`. None where a back end has no such thing, or does not know yet."""

    server: str | None = None
    address: int | None = None
    version: int | None = None
    volume: str | None = None
    connected: bool = False
    arriving: bool = False
    """Another server is being heard, and is about to take the place of the one that is away."""
    rate: float = 0.0
    retries: int = 0
    load: float = 0.0
    saved_bytes: int = 0
    """File bytes that compression kept off the line."""


class Store(Protocol):
    """One volume of one server, and never any other."""

    @property
    def volume(self) -> Volume: ...

    @property
    def traits(self) -> Traits:
        """As far as is known now. They may change whenever the server restarts."""

    @property
    def gone(self) -> bool:
        """Whether every call raises `VolumeGone`."""

    @property
    def interruptions(self) -> int:
        """Grows whenever the server was lost or may have restarted: the medium may be another."""

    def trust(self, interruptions: int) -> None:
        """Change the medium only while `interruptions` stays at this count.

        Once it has moved on, nothing that changes a file by its path is sent or repeated, opening
        it for writing included: the call raises `Interrupted`, and may have happened before the
        interruption. Until the first `trust`, nothing is refused.
        """

    @property
    def chunk_size(self) -> int:
        """A good size to read or write just now: about a second of the link."""

    @property
    def write_size(self) -> int:
        """The most bytes that now reach a file in one message."""

    def spelling(self, name: str) -> str:
        """`name` as the volume would list it, or EINVAL or ENAMETOOLONG if it cannot hold it."""

    def key(self, name: str) -> str:
        """Equal for two names exactly when they mean the same file."""

    def on_leaving(self, save: Callable[[], Awaitable[None]]) -> None:
        """Have `save` run when removal is announced. The volume is held until it returns."""

    async def space(self) -> Space: ...

    async def stat(self, path: Path) -> Entry:
        """ENOENT only if the volume is there and `path` is not."""

    async def list(self, path: Path, limit: int | None = None) -> list[Entry]:
        """A folder's entries, hidden ones too: each a single safe name, none twice.

        What cannot be listed is an error. Two names may have one `key`: then only its exact
        spelling is sure to reach each.

        With `limit`, stop early: a result shorter than `limit` is the whole folder.
        """

    async def read(self, path: Path, offset: int, size: int) -> bytes:
        """Up to `size` bytes; none only at or past the end. `commit` lets go of the file."""

    async def digests(
        self, path: Path, offset: int, block_size: int, count: int
    ) -> builtins.list[bytes]:
        """The `digest` of each of `count` blocks from `offset`, or of fewer if the file ends.

        The file's last block may be short. `block_size` is from 256 to 65,536.
        """

    async def open_for_writing(self, path: Path, *, create: bool = False) -> int:
        """Become the file's one writer, if not yet, and return its true size.

        `create` also makes missing parents, and leaves an existing file as it is.
        """

    async def empty(self, path: Path) -> None:
        """Create the file or cut it to nothing, and become its writer."""

    async def write(self, path: Path, offset: int, data: bytes) -> int:
        """Write at least one byte of `data` to an existing file and return how many.

        An `offset` past the end is EINVAL.
        """

    async def truncate(self, path: Path, size: int) -> None:
        """Cut an existing file down to `size`, and become its writer. It never grows a file."""

    async def commit(self, path: Path) -> None:
        """Close the file on the server, making it safe. Free if it is not open."""

    async def mkdir(self, path: Path) -> None:
        """Make a folder and any missing parents. One that exists is no error."""

    async def remove(self, path: Path, *, is_dir: bool) -> None:
        """Delete a file, even a read-only one, or an empty folder (else ENOTEMPTY)."""

    async def move(self, source: Path, target: Path, *, is_dir: bool, replace: bool) -> None:
        """Rename, committing first whatever is open at or below either path.

        Makes missing parents. `replace` lets a file take another file's place. A change of case
        alone is safe.
        """

    async def copy(self, source: Path, target: Path, *, is_dir: bool, replace: bool) -> None:
        """As `move`, but the source stays. No data crosses the link."""

    async def set_flags(
        self, path: Path, *, is_dir: bool, read_only: bool | None = None, hidden: bool | None = None
    ) -> None:
        """Set the server's own attributes. None leaves one as it is."""

    async def set_time(self, path: Path, mtime_ns: int, *, is_dir: bool) -> None:
        """Set the stamp, as finely as the store can, committing first."""


class Source(Protocol):
    """A server that comes and goes, and whose volumes do.

    While it is away, calls here and on its stores wait out what is left of the timeout and then
    raise `Unreachable`; after that they raise it at once, until the server is back.
    """

    @property
    def online(self) -> bool:
        """Whether the server was heard lately, so that a call is unlikely to wait."""

    async def wait_online(self) -> None:
        """Wait, without a timeout, until `online`."""

    async def connect(self) -> None:
        """Wait the usual few seconds for a server, or raise what there is instead and the cure."""

    def status(self) -> LinkStatus: ...

    async def eject(self, volume: str) -> None:
        """Have the volume made safe to remove. EOPNOTSUPP where there is no such thing."""

    async def volumes(self) -> list[str]:
        """The names of the volumes that are there now."""

    async def store(self, volume: str | None = None) -> Store:
        """The named volume, or the primary one. `Unreachable` while there is none.

        For one volume it returns the same object, by name at no cost, until that object is `gone`.
        """

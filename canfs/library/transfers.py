"""What downloads and uploads share."""

import errno
import os
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Protocol

from canfs import catch_up
from canfs.library.paths import naming
from canfs.store import Entry, Path, Store, VolumeGone

_SAMPLE = 1024
_HOPELESS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.ELOOP)


class Targets:
    """Where one command has put files, so that none of its sources replaces another's copy."""

    def __init__(self) -> None:
        self._sources: dict[Hashable, str] = {}

    def claim(self, target: Hashable, source: str) -> None:
        if (first := self._sources.setdefault(target, source)) != source:
            reason = f"would replace the copy of {first}; give each its own target"
            raise OSError(errno.EEXIST, reason, source)


@dataclass(frozen=True, kw_only=True)
class Choices:
    """Patterns are matched against paths on the server."""

    force: bool = False
    """Use nothing that an earlier run left."""
    dry_run: bool = False
    """Change nothing. The observer still hears of each file that would be started."""
    exclude: catch_up.Patterns = field(default_factory=catch_up.Patterns)
    append_only: catch_up.Patterns = field(default_factory=catch_up.Patterns)
    shortcuts: bool = True
    targets: Targets = field(default_factory=Targets)
    """Shared by all the sources of one command."""


class Observer(Protocol):
    """Hears how a transfer goes."""

    def planned(self, size: int) -> None:
        """So many more bytes are to cross the bus. Negative for those that need not after all."""

    def started(self, name: str) -> None: ...

    def moved(self, size: int) -> None: ...

    def failed(self, error: OSError) -> None:
        """One file or folder could not be copied. The transfer goes on with the rest."""


class Tally:
    """Counts one file's bytes towards an observer's total, whatever is skipped or repeated."""

    def __init__(self, observer: Observer, size: int) -> None:
        self._observer = observer
        self._remaining = size

    def expect(self, size: int) -> None:
        self._observer.planned(size - self._remaining)
        self._remaining = size

    def moved(self, size: int) -> None:
        self._observer.moved(size)
        self._remaining -= size


class Failures:
    """Lets a transfer go on past what concerns only one of its files."""

    def __init__(self, observer: Observer) -> None:
        self._observer = observer
        self.any = False

    @contextmanager
    def tolerated(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if is_interruption(error) or error.errno in _HOPELESS:
                raise
            self.add(error)

    def add(self, error: OSError) -> None:
        self.any = True
        self._observer.failed(error)


def is_interruption(error: BaseException) -> bool:
    """Whether the same command, run again, could go on from where `error` stopped it."""
    return not isinstance(error, OSError) or isinstance(error, ConnectionError | VolumeGone)


def names_content(source: str) -> bool:
    """As for cp, `folder/.` means what the folder holds, and not the folder."""
    return os.path.basename(source.rstrip("/")) in ("", ".", "..")


def changed(name: str) -> OSError:
    return OSError(errno.EAGAIN, "changed while it was being copied; run the command again", name)


def looks_current(local: os.stat_result, entry: Entry) -> bool:
    """Whether a local copy has the file's size and stamp."""
    return entry.stamp is not None and (
        (local.st_size, local.st_mtime_ns) == (entry.size, entry.stamp * 10**9)
    )


def copy_of(local: int, size: int | None = None, held: int | None = None) -> catch_up.Copy:
    """An open local file, as the first `held` bytes of a file of `size`. By default, as all."""

    async def read(offset: int, count: int) -> bytes:
        return os.pread(local, count, offset)

    size = os.fstat(local).st_size if size is None else size
    return catch_up.Copy(size, [range(size if held is None else held)], read)


async def ends_agree(store: Store, remote: Path, local: int, size: int, head: int = 0) -> bool:
    """Compare both ends of two files' first `size` bytes, with `head` or more at the start."""
    head = min(max(head, _SAMPLE), size)
    ends = range(head), range(max(head, size - _SAMPLE), size)
    with naming(remote):
        return await catch_up.agrees(store, remote, copy_of(local), ends)

"""Copy files and folders from the server, going on from where an earlier run stopped.

A file arrives under a hidden name and takes its own only when whole. Below the target, every step
goes through a folder's descriptor and follows no symlink, so nothing lands outside it.
"""

import errno
import os
import secrets
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass

import trio

from canfs import disk
from canfs.library import transfers
from canfs.library.connection import Connection, Entry, store_of, walk
from canfs.library.journal import Journal
from canfs.library.paths import join, naming, split
from canfs.library.transfers import Failures, Observer, Tally
from canfs.store import STAMP_RESOLUTION, Path

_CHECKPOINT_SECONDS = 2
_FOLDER = os.O_RDONLY | os.O_DIRECTORY


@dataclass
class _Part:
    """A file on its way, as the journal has it."""

    name: str
    size: int
    stamp: int | None
    safe: int = 0
    """Bytes that are on the disk."""
    unsettled: int = 0
    """Bytes read so soon after the stamp was seen that a change could have kept that stamp."""


async def download(
    connection: Connection, source: str, target: str, observer: Observer, *, force: bool = False
) -> None:
    """As `cp -r`. In a folder, files whose size and time match are skipped, unless `force`."""
    remote = split(source)
    entry = await connection.stat(source)
    volume = (await store_of(connection)).volume.identity
    into = not transfers.names_content(source)
    with Journal("get", volume, join(remote), str(into), os.path.abspath(target)) as journal:
        # A folder that the interrupted run made is the copy itself, not a place to put it.
        if into and os.path.isdir(target) and not (entry.is_dir and journal.get("made")):
            top, first = target, remote[-1:]
        elif entry.is_dir:
            if not os.path.isdir(target):
                os.mkdir(target)
                journal.set("made", True)
            top, first = target, ()
        elif target.endswith("/"):
            raise OSError(errno.ENOENT, "no such folder; create it first", target)
        else:
            top, name = os.path.split(os.path.realpath(target))
            first = (name,)
        found = [(remote, entry), *(await walk(connection, remote) if entry.is_dir else ())]
        job = _Download(connection, journal, observer, top, force=force, skips=entry.is_dir)
        await job.run([(path, first + path[len(remote) :], each) for path, each in found])


class _Download:
    def __init__(
        self,
        connection: Connection,
        journal: Journal,
        observer: Observer,
        top: str,
        *,
        force: bool,
        skips: bool,
    ) -> None:
        self._connection = connection
        self._journal = journal
        self._observer = observer
        self._top = top
        self._force = force
        self._skips = skips and not force
        self._listed_at = trio.current_time()

    async def run(self, plan: list[tuple[Path, Path, Entry]]) -> None:
        self._observer.planned(sum(entry.size for _, _, entry in plan))
        failures = Failures(self._observer)
        made: set[Path] = {()}
        for remote, local, entry in plan:
            tally = Tally(self._observer, entry.size)
            if local and local[:-1] in made:
                with failures.tolerated(), self._parent_of(local) as folder:
                    if entry.is_dir:
                        _make_folder(folder, local[-1])
                        made.add(local)
                    elif self._is_wanted(folder, local[-1], entry):
                        self._observer.started(join(remote))
                        await self._file(remote, local, entry, folder, tally)
            tally.expect(0)
        if not failures.any:
            for key in self._journal.keys():  # noqa: SIM118
                if key.startswith("/"):  # its file has since gone from the server
                    with suppress(OSError), self._parent_of(split(key)) as folder:
                        self._drop_part(key, folder)
            self._journal.clear()

    @contextmanager
    def _parent_of(self, local: Path) -> Iterator[int]:
        """The folder that holds `local`. Errors in the block get the file's whole local path."""
        folder = os.open(self._top, _FOLDER)
        try:
            if any(name in ("", ".", "..") or "/" in name or "\0" in name for name in local):
                raise OSError(errno.EINVAL, "the server lists an unsafe name; check the volume")
            for name in local[:-1]:
                outer, folder = folder, os.open(name, _FOLDER | os.O_NOFOLLOW, dir_fd=folder)
                os.close(outer)
            yield folder
        except OSError as error:
            if not transfers.is_interruption(error) and not str(error.filename).startswith("/"):
                error.filename, error.filename2 = os.path.join(self._top, *local), None
            raise
        finally:
            os.close(folder)

    def _is_wanted(self, folder: int, name: str, entry: Entry) -> bool:
        try:
            old = os.lstat(name, dir_fd=folder)
        except FileNotFoundError:
            return True
        if not stat.S_ISREG(old.st_mode):
            raise OSError(errno.EEXIST, "is not a plain file, so it is left alone; copy elsewhere")
        stamp = _stamp(entry)
        return not (
            self._skips
            and stamp is not None
            and (old.st_size, old.st_mtime_ns) == (entry.size, stamp * 10**9)
        )

    async def _file(
        self, remote: Path, local: Path, entry: Entry, folder: int, tally: Tally
    ) -> None:
        key, seen_at = join(local), self._listed_at
        try:
            for _ in range(2):
                began = time.time()
                part = self._part_for(key, entry, folder)
                flags = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW
                output = os.open(part.name, flags, 0o666, dir_fd=folder)
                try:
                    size = await self._fill(remote, output, key, part, seen_at, tally)
                    entry, seen_at = await self._connection.stat(join(remote)), trio.current_time()
                    if (entry.size, _stamp(entry), size) == (part.size, part.stamp, part.size):
                        await disk.run_blocking(_install, output, part, folder, local[-1], began)
                        self._journal.set(key, None)
                        return
                finally:
                    os.close(output)
                self._drop_part(key, folder)
            raise transfers.changed(join(remote))
        except BaseException as error:
            if not (transfers.is_interruption(error) and self._journal.is_kept):
                self._drop_part(key, folder)
            raise

    def _part_for(self, key: str, entry: Entry, folder: int) -> _Part:
        """The part that an earlier run left of this very version, or else a new one."""
        stamp = _stamp(entry)
        if (saved := self._journal.get(key)) and stamp is not None and not self._force:
            part = _Part(**saved)
            if (part.size, part.stamp) == (entry.size, stamp):
                return part
        self._drop_part(key, folder)
        part = _Part(f".canfs-{secrets.token_hex(8)}.part", entry.size, stamp)
        self._journal.set(key, asdict(part))
        return part

    def _drop_part(self, key: str, folder: int) -> None:
        if saved := self._journal.get(key):
            with suppress(OSError):
                os.unlink(saved["name"], dir_fd=folder)
            self._journal.set(key, None)

    async def _fill(
        self, remote: Path, output: int, key: str, part: _Part, seen_at: float, tally: Tally
    ) -> int:
        """Complete the part and return its size."""
        # Not through a `File`, which reads ahead: here it matters when each byte was read.
        store = await store_of(self._connection)
        settled_at = seen_at + STAMP_RESOLUTION
        if part.safe and await transfers.ends_agree(
            store, remote, output, part.safe, part.unsettled
        ):
            settled_at = trio.current_time()  # the earlier run saw this stamp long ago
        else:
            part.safe = 0
        part.unsettled = 0
        self._journal.set(key, asdict(part))
        position = part.safe
        os.ftruncate(output, position)
        tally.expect(part.size - position)

        def checkpoint() -> None:
            if trio.current_time() >= settled_at:
                part.safe = position
                self._journal.set(key, asdict(part))

        due = settled_at
        try:
            while position < part.size:
                is_early = trio.current_time() < settled_at
                with naming(remote):
                    data = await store.read(remote, position, part.size - position)
                if not data:
                    break
                written = os.pwrite(output, data, position)
                position += written
                tally.moved(written)
                if is_early:
                    part.unsettled = position
                elif trio.current_time() >= due:
                    await disk.run_blocking(os.fsync, output)
                    checkpoint()
                    due = trio.current_time() + _CHECKPOINT_SECONDS
        except BaseException:
            with suppress(OSError):
                os.fsync(output)
                checkpoint()
            raise
        with naming(remote):
            await store.commit(remote)
        return position


def _stamp(entry: Entry) -> int | None:
    return int(entry.modified.timestamp()) if entry.modified else None


def _make_folder(folder: int, name: str) -> None:
    try:
        os.mkdir(name, dir_fd=folder)
    except FileExistsError:
        if not stat.S_ISDIR(os.lstat(name, dir_fd=folder).st_mode):
            raise OSError(
                errno.EEXIST, "is not a plain folder, so it is left alone; copy elsewhere"
            ) from None


def _install(output: int, part: _Part, folder: int, name: str, began: float) -> None:
    """Put a whole part in the file's place, with the old file's owner and mode."""
    with suppress(OSError):  # there is no old file, or this disk keeps no such things
        old = os.lstat(name, dir_fd=folder)
        if stat.S_ISREG(old.st_mode):
            os.fchmod(output, old.st_mode & 0o777)
            os.fchown(output, old.st_uid, old.st_gid)
    if part.stamp is not None:
        # A file this fresh may change again and keep its stamp, so it must not look up to date.
        is_fresh = abs(began - part.stamp) <= STAMP_RESOLUTION
        with suppress(OSError):
            os.utime(output, ns=(time.time_ns(), part.stamp * 10**9 + is_fresh * 10**6))
    os.fsync(output)
    os.replace(part.name, name, src_dir_fd=folder, dst_dir_fd=folder)
    os.fsync(folder)

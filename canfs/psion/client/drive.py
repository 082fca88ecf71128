"""One drive of a Psion, as a `Store`."""

import builtins
import errno
import logging
import zlib
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from canfs.psion.client.changes import Copy, LooseEnds, Move, Removal, tie_up
from canfs.psion.client.connection import Connection
from canfs.psion.client.files import VOID_HANDLE, OpenFile
from canfs.psion.client.service import FileService
from canfs.psion.client.tree import ABSENT, ROOT, Tree
from canfs.psion.protocol.names import RULES
from canfs.psion.protocol.rfsv import MAX_FILE_SIZE, Drive, Refused, Status
from canfs.psion.protocol.variant import Variant
from canfs.store import (
    Entry,
    Interrupted,
    Path,
    Space,
    Traits,
    Volume,
    VolumeGone,
    WritesLost,
    os_error,
)
from canfs.turns import Result

logger = logging.getLogger(__name__)

_BULK = 1024
_IDLE_SECONDS = 3.0
_MOST_READERS = 4
_ERRNOS = {
    Status.NOT_FOUND: errno.ENOENT,
    Status.NO_PATH: errno.ENOENT,
    Status.EXISTS: errno.EEXIST,
    Status.FULL: errno.ENOSPC,
    Status.BAD_NAME: errno.EINVAL,
    Status.BAD_ARGUMENT: errno.EINVAL,
    Status.DENIED: errno.EACCES,
    Status.NO_MEMORY: errno.ENOMEM,
    Status.UNSUPPORTED: errno.EOPNOTSUPP,
}


async def look_at(service: FileService, letter: str) -> Drive | None:
    """None for an empty slot, however the device puts that."""
    with suppress(Refused):
        return await service.drive(letter)
    return None


class RemoteDrive:
    """Nothing announces a change of card, so a slot is looked at around each use of a path."""

    def __init__(self, connection: Connection, service: FileService, drive: Drive) -> None:
        self._connection = connection
        self._drive = drive
        self._tree = Tree(service, drive.letter)
        self._variant = service.variant
        self._names = RULES[service.variant]
        self._files: dict[Path, OpenFile] = {}
        self._loose_ends: LooseEnds = []
        self._trusted: int | None = None
        self.gone = False
        self.volume = Volume(
            name=drive.letter,
            identity=f"psion-{service.variant.value}-{_serial(drive):08X}/{drive.letter}",
            case_sensitive=False,
            read_only=drive.read_only,
            removable=drive.removable,
        )
        self.traits = Traits(
            steady_primary=True,
            truncates=True,
            sets_times=True,
            copies=service.variant is Variant.EPOC,
            longest_name=self._names.longest_name,
        )

    @property
    def interruptions(self) -> int:
        return self._connection.interruptions

    def trust(self, interruptions: int) -> None:
        self._trusted = interruptions

    @property
    def write_size(self) -> int:
        return self._tree.service.most_written

    @property
    def chunk_size(self) -> int:
        block = self.write_size
        return block * max(1, int(self._connection.bytes_per_second / block))

    def spelling(self, name: str) -> str:
        return self._names.spelling(name)

    def key(self, name: str) -> str:
        return self._names.key(name)

    def on_leaving(self, save: Callable[[], Awaitable[None]]) -> None:
        """A Psion gives no warning."""

    async def space(self) -> Space:
        drive = await self._run((), lambda tree: self._confirm(tree.service), by_path=False)
        return Space(drive.total, drive.free)

    async def stat(self, path: Path) -> Entry:
        if not path:
            await self.space()
            return ROOT
        return await self._run(path, lambda tree: tree.stat(path))

    async def list(self, path: Path, limit: int | None = None) -> builtins.list[Entry]:
        async def job(tree: Tree) -> builtins.list[Entry]:
            entries = await tree.list(path, limit)
            await self._check_slot(tree)  # pulling the card may have passed for the end
            return entries

        return await self._run(path, job)

    async def read(self, path: Path, offset: int, size: int) -> bytes:
        async def job(tree: Tree) -> bytes:
            data = await (await self._file(tree, path)).read(tree, offset, size)
            if len(data) < size:
                await self._check_slot(tree)
            return data

        if not size or offset > MAX_FILE_SIZE:
            await trio.lowlevel.checkpoint()
            return b""
        size = min(size, self.chunk_size)
        data = await self._run(path, job, by_path=False, bulk=size >= _BULK)
        self._connection.meter.count(len(data))
        return data

    async def digests(
        self, path: Path, offset: int, block_size: int, count: int
    ) -> builtins.list[bytes]:
        raise os_error(errno.EOPNOTSUPP, path)

    async def open_for_writing(self, path: Path, *, create: bool = False) -> int:
        return await self._write(path, lambda file, on: file.open_for_writing(on, create=create))

    async def empty(self, path: Path) -> None:
        await self._write(path, OpenFile.empty)

    async def write(self, path: Path, offset: int, data: bytes) -> int:
        if offset + len(data) > MAX_FILE_SIZE:
            raise os_error(errno.EFBIG, path)
        piece = data[: self.chunk_size]
        done = await self._write(
            path, lambda file, on: file.write(on, offset, piece), bulk=len(piece) >= _BULK
        )
        self._connection.meter.count(done)
        return done

    async def truncate(self, path: Path, size: int) -> None:
        await self._write(path, lambda file, on: file.truncate(on, size))

    async def commit(self, path: Path) -> None:
        self._check()
        key = self._names.path_key(path)
        file = self._files.get(key)
        if file and not file.is_writer and self._connection.service is None:
            del self._files[key]  # a reader's handle went with the session
        elif file:
            await self._run(path, lambda tree: self._close(tree, key), by_path=False)

    async def mkdir(self, path: Path) -> None:
        await self._run(path, lambda tree: tree.mkdir(path), changes=True)

    async def remove(self, path: Path, *, is_dir: bool) -> None:
        removal = Removal(path, is_dir=is_dir)

        async def job(tree: Tree) -> None:
            key = self._names.path_key(path)
            if file := self._files.get(key):
                with suppress(Refused, WritesLost):  # what it lost is no longer wanted
                    await file.close(tree)
            await removal(tree)
            self._files.pop(key, None)

        if not path:
            raise os_error(errno.EBUSY, path)
        await self._run(path, job, changes=True)

    async def move(self, source: Path, target: Path, *, is_dir: bool, replace: bool) -> None:
        move = Move(source, target, is_dir, replace, self._loose_ends)
        await self._change(move, source, target)

    async def copy(self, source: Path, target: Path, *, is_dir: bool, replace: bool) -> None:
        if not self.traits.copies:
            raise os_error(errno.EOPNOTSUPP, source)
        copy = Copy(source, target, is_dir, replace, self._loose_ends)
        await self._change(copy, source, target)

    async def set_flags(
        self, path: Path, *, is_dir: bool, read_only: bool | None = None, hidden: bool | None = None
    ) -> None:
        async def job(tree: Tree) -> None:
            await tree.service.set_flags(tree.encode(path), read_only, hidden)

        if not path:
            raise os_error(errno.EOPNOTSUPP, path)
        await self._change(job, path, below=False)

    async def set_time(self, path: Path, mtime_ns: int, *, is_dir: bool) -> None:
        async def job(tree: Tree) -> None:
            try:
                await tree.set_stamp(path, mtime_ns // 10**9)
            except Refused as refusal:
                # A device that dates no folder has set the stamp as finely as it can.
                if not is_dir or refusal.status not in (Status.DENIED, Status.UNSUPPORTED):
                    raise

        if path:
            await self._change(job, path, below=False)

    async def release_idle(self) -> None:
        """A file that we hold open is locked against the Psion's own programs."""

        async def job(tree: Tree) -> None:
            for key in self._readers(trio.current_time() - _IDLE_SECONDS):
                await self._close(tree, key)

        if self._connection.service and self._readers(trio.current_time() - _IDLE_SECONDS):
            with suppress(OSError):
                await self._run((), job, by_path=False)

    async def _file(self, tree: Tree, path: Path) -> OpenFile:
        key = self._names.path_key(path)
        if not path:
            raise os_error(errno.EISDIR, path)
        if key not in self._files or not self._files[key].is_open_in(tree):
            await self._check_slot(tree)
        if key not in self._files:
            for oldest in self._readers(trio.current_time())[: 1 - _MOST_READERS]:
                await self._close(tree, oldest)
        return self._files.setdefault(key, OpenFile(path))

    def _readers(self, unused_since: float) -> builtins.list[Path]:
        files = sorted(self._files.items(), key=lambda item: item[1].used_at)
        return [key for key, file in files if not file.is_writer and file.used_at <= unused_since]

    async def _close(self, tree: Tree, key: Path) -> None:
        if file := self._files.get(key):
            await file.close(tree)
            self._files.pop(key, None)

    async def _write(
        self,
        path: Path,
        action: Callable[[OpenFile, Tree], Awaitable[Result]],
        *,
        bulk: bool = False,
    ) -> Result:
        async def job(tree: Tree) -> Result:
            return await action(await self._file(tree, path), tree)

        return await self._run(path, job, changes=True, by_path=False, bulk=bulk)

    async def _change(
        self, change: Callable[[Tree], Awaitable[None]], *paths: Path, below: bool = True
    ) -> None:
        """A Psion changes no file that is open, so those at `paths` are committed first."""
        tops = [self._names.path_key(path) for path in paths]

        async def job(tree: Tree) -> None:
            for key in [*self._files]:
                if any((key[: len(top)] if below else key) == top for top in tops):
                    await self._close(tree, key)
            await change(tree)

        await self._run(paths[0], job, changes=True)

    async def _run(
        self,
        path: Path,
        job: Callable[[Tree], Awaitable[Result]],
        *,
        changes: bool = False,
        by_path: bool = True,
        bulk: bool = False,
    ) -> Result:
        """Do `job` on this medium only, and turn the device's word into the store's."""

        async def attempt(service: FileService) -> Result:
            self._check(changes=changes)
            if service is not self._tree.service:
                await self._confirm(service)
                self._tree = Tree(service, self._drive.letter)
            elif by_path or self._loose_ends:
                await self._check_slot(self._tree)
            await tie_up(self._tree, self._loose_ends)
            try:
                return await job(self._tree)
            except Refused as refusal:
                await self._on_refusal(refusal)
                file = self._files.get(self._names.path_key(path))
                if not (file and file.is_open_in(self._tree) and refusal.status in VOID_HANDLE):
                    raise
                await file.abandon(service)
            return await job(self._tree)

        self._check(changes=changes)
        try:
            return await self._connection.run(attempt, bulk=bulk, subject=path)
        except (Refused, WritesLost) as error:
            # Only now, as a cancelled caller would never hear of the loss.
            self._files = {k: file for k, file in self._files.items() if file.failure is not error}
            raise _as_os_error(error, path) from None

    async def _on_refusal(self, refusal: Refused) -> None:
        """An empty slot can give any error, and must never pass for a missing file."""
        if self._drive.removable or refusal.status not in ABSENT:
            await self._confirm(self._tree.service)
        await tie_up(self._tree, self._loose_ends)

    async def _check_slot(self, tree: Tree) -> None:
        if self._drive.removable:
            await self._confirm(tree.service)

    async def _confirm(self, service: FileService) -> Drive:
        drive = await look_at(service, self._drive.letter)
        if drive and service.variant is self._variant and _marks(drive) == _marks(self._drive):
            return drive
        logger.warning("drive %s: was removed or changed", self._drive.letter)
        self.gone = True
        for file in [*self._files.values()]:
            await file.abandon(service)
        raise self._gone_error()

    def _check(self, *, changes: bool = False) -> None:
        if self.gone:
            raise self._gone_error()
        if changes and self.volume.read_only:
            raise os_error(errno.EROFS)
        if changes and self._trusted not in (None, self.interruptions):
            raise Interrupted

    def _gone_error(self) -> VolumeGone:
        return VolumeGone(f"drive {self._drive.letter}: was removed or changed; put it back")


def _serial(drive: Drive) -> int:
    """A SIBO card has none, so its label and size stand in."""
    if drive.serial or not drive.removable:
        return drive.serial
    return zlib.crc32(f"{drive.total} {drive.label}".encode(errors="backslashreplace"))


def _marks(drive: Drive) -> tuple[object, ...]:
    """What tells one medium from another. The internal drive's size follows the free memory."""
    card = (drive.label, drive.total) if drive.removable else ()
    return drive.serial, drive.read_only, *card


def _as_os_error(error: Refused | OSError, path: Path) -> OSError:
    if isinstance(error, OSError):
        return error
    if error.status in _ERRNOS:
        return os_error(_ERRNOS[error.status], path)
    name = "/" + "/".join(path)
    if error.status is Status.IN_USE:
        return OSError(errno.EBUSY, "it is in use on the Psion; close it there", name)
    return OSError(errno.EIO, f"the Psion reports: {error}", name)

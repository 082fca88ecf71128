"""One volume of one server, with the operations of `os` and `pathlib`."""

from __future__ import annotations

import builtins
import errno
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

import trio

from canfs import store as stores
from canfs.library.file import File, flags_of
from canfs.library.paths import RemotePath, join, naming, split
from canfs.library.walk import walk as walk_store
from canfs.store import Path, Source, Store, os_error, temporary_beside
from canfs.vfs.filesystem import Filesystem
from canfs.vfs.metadata import Metadata

_COPY_STEP = 2**16
_TIDY_UP_SECONDS = 3


@dataclass(frozen=True, slots=True, kw_only=True)
class Entry:
    """A file or folder, as the server lists it."""

    name: str
    is_dir: bool
    size: int
    """Bytes; 0 for a folder."""
    modified: datetime | None
    """By the server's clock, read as UTC, to 2 s. None if it has no clock."""
    read_only: bool
    hidden: bool


class Connection:
    """A volume of a file server, from `canfs.connect`. Paths take `/` and start at its root.

    Nothing is cached: `list` and `stat` ask the server, which sees written data once it is flushed.
    """

    def __init__(self, source: Source, filesystem: Filesystem) -> None:
        self._source = source
        self._filesystem = filesystem
        self._files: set[File] = set()
        self._closed = False

    async def list(self, path: RemotePath = "/") -> builtins.list[Entry]:
        """What a folder holds, hidden entries too, sorted by name."""
        names = split(path)
        with naming(names):
            entries = await (await store_of(self)).list(names)
        return sorted(map(_entry, entries), key=lambda entry: entry.name)

    async def stat(self, path: RemotePath) -> Entry:
        names = split(path)
        with naming(names):
            return _entry(await (await store_of(self)).stat(names))

    async def open(self, path: RemotePath, mode: str = "rb") -> File:
        """Open a file in a binary mode of the built-in `open`."""
        names, flags = split(path), flags_of(mode)
        with naming(names):
            self._fresh(names)
            return await self._open(names, flags)

    async def read(self, path: RemotePath) -> bytes:
        """A whole file."""
        async with await self.open(path) as file:
            return await file.read()

    async def write(self, path: RemotePath, data: bytes | bytearray | memoryview) -> None:
        """Create or replace a whole file. The old one stays until the new one is complete."""
        view = memoryview(data)
        await self._write_whole(split(path), lambda file: file.write(view))

    async def mkdir(self, path: RemotePath, *, parents: bool = False) -> None:
        """With `parents`, as `mkdir -p`: make missing parents, and accept a folder that exists."""
        names = split(path)
        if not parents:
            with naming(names):
                await self._fresh(names).mkdir(names)
        elif (entry := await find(self, names)) is None:
            await self.mkdir(join(names[:-1]), parents=True)
            await self.mkdir(path)
        elif not entry.is_dir:
            raise os_error(errno.EEXIST, names)

    async def move(self, source: RemotePath, target: RemotePath, *, replace: bool = False) -> None:
        """Rename a file or folder. `target` is the new path, not a folder to move into."""
        old, new = split(source), split(target)
        with naming(old, new):
            await self._fresh(old, new).rename(old, new, replace=replace)

    async def copy(self, source: RemotePath, target: RemotePath, *, replace: bool = False) -> None:
        """Have the server copy a file or a whole folder. If it cannot, the data crosses the bus."""
        old, new = split(source), split(target)
        store = await store_of(self)
        await self._filesystem.sync()
        original = await self.stat(source)
        if [*map(store.key, new[: len(old)])] == [*map(store.key, old)]:
            raise OSError(errno.EINVAL, "cannot be copied onto or into itself", join(old))
        existing = await find(self, new)
        if existing is None:
            if not (await self.stat(join(new[:-1]))).is_dir:
                raise os_error(errno.ENOTDIR, new)
        elif not replace or existing.is_dir:
            raise os_error(errno.EEXIST, new)
        elif original.is_dir:
            raise os_error(errno.ENOTDIR, new)
        try:
            with naming(old, new):
                await self._filesystem.copy(
                    old, new, is_dir=original.is_dir, replace=bool(existing)
                )
                self._fresh(new)
        except OSError as error:
            if error.errno != errno.EOPNOTSUPP:
                raise
            for path, entry in [
                (old, original),
                *(await walk(self, old) if original.is_dir else ()),
            ]:
                await self._copy_over_the_link(path, entry, new + path[len(old) :])

    async def delete(
        self, path: RemotePath, *, recursive: bool = False, force: bool = False
    ) -> None:
        """Delete a file or an empty folder, or with `recursive` a folder and all in it.

        If any of that is read-only, nothing is deleted, unless `force` is set.
        """
        names = split(path)
        if not names:
            raise OSError(errno.EPERM, "the root cannot be deleted; name what is in it", "/")
        doomed = [(names, await self.stat(path))]
        if recursive and doomed[0][1].is_dir:
            doomed += await walk(self, names)
        for each, entry in doomed:
            if entry.read_only and not force:
                raise OSError(errno.EACCES, "is read-only; force the deletion", join(each))
        with naming(names):
            filesystem = self._fresh(names)
        for each, entry in reversed(doomed):
            with naming(each):
                await (filesystem.rmdir if entry.is_dir else filesystem.unlink)(each)

    async def set_attributes(
        self, path: RemotePath, *, read_only: bool | None = None, hidden: bool | None = None
    ) -> None:
        """Set or clear the server's attributes. None leaves one as it is."""
        names = split(path)
        entry = await self.stat(path)
        with naming(names):
            store = await store_of(self)
            await store.set_flags(names, is_dir=entry.is_dir, read_only=read_only, hidden=hidden)
            self._fresh(names)

    async def eject(self) -> None:
        """Ask the server to make the volume safe to remove, and wait until it is."""
        store = await store_of(self)
        await self._filesystem.sync()
        await self._source.eject(store.volume.name)

    async def _copy_over_the_link(self, source: Path, entry: Entry, target: Path) -> None:
        async def fill(copy: File) -> None:
            async with await self.open(join(source)) as original:
                while piece := await original.read(_COPY_STEP):
                    await copy.write(piece)

        await (self.mkdir(join(target)) if entry.is_dir else self._write_whole(target, fill))

    async def _write_whole(self, path: Path, fill: Callable[[File], Awaitable[object]]) -> None:
        draft = join(temporary_beside(path))
        with naming(path):
            self._fresh(path)
            replaces = await check_replaceable(self, path)
            file = await create_draft(self, draft, path)
            try:
                async with file:
                    await fill(file)
            except BaseException:
                await discard(self, draft)
                raise
        await install(self, draft, path, replaces=replaces)

    async def _open(self, path: Path, flags: int, basis: str | None = None) -> File:
        opened = await self._filesystem.open(path, flags, basis=basis)
        file = File(opened, path, flags, self._files.discard)
        self._files.add(file)
        return file

    def _fresh(self, *paths: Path) -> Filesystem:
        """The filesystem, having forgotten what it knew of `paths`."""
        self._check_open()
        for path in paths:
            self._filesystem.forget(path)
        return self._filesystem

    def _check_open(self) -> None:
        if self._closed:
            raise ValueError("the connection is closed")


# The rest serves this package, and is no part of the public API.


async def store_of(connection: Connection) -> Store:
    connection._check_open()
    return await connection._filesystem.store()


async def close(connection: Connection) -> None:
    """Close the files that were left open, and raise the first failure."""
    connection._closed = True
    failures = []
    for file in list(connection._files):
        try:
            await file.aclose()
        except OSError as error:
            failures.append(error)
    if failures:
        raise failures[0]


async def find(connection: Connection, path: Path) -> Entry | None:
    try:
        return await connection.stat(join(path))
    except FileNotFoundError:
        return None


async def walk(connection: Connection, folder: Path) -> list[tuple[Path, Entry]]:
    """All that is below `folder`, each folder before what it holds."""
    listing = await walk_store(await store_of(connection), folder)
    return [(path, _entry(entry)) for path, entry in listing.entries.items()]


async def check_replaceable(connection: Connection, path: Path) -> bool:
    """Raise now what would stop a new file from taking this place. Say if there is an old one."""
    entry = None
    with naming(path), suppress(FileNotFoundError):
        if path:
            (await store_of(connection)).spelling(path[-1])
        entry = await connection._filesystem.stat(path)
    if entry and entry.is_dir:
        raise os_error(errno.EISDIR, path)
    if entry and entry.read_only:
        raise OSError(errno.EACCES, "is read-only; make it writable first", join(path))
    return entry is not None


async def create_draft(connection: Connection, draft: str, basis: Path | None) -> File:
    """As `open(draft, "xb")`, but it may start as the server's copy of `basis`, beside it.

    So only the bytes that have been written to it, and are safe, can be relied on.
    """
    return await connection._open(split(draft), flags_of("xb"), basis[-1] if basis else None)


def pending_bytes(connection: Connection) -> int:
    """Written, but not yet safe on the server."""
    return connection._filesystem.pending_bytes


async def set_time(connection: Connection, draft: str, mtime_ns: int) -> None:
    """Give a finished draft its true time, where the server can hold one."""
    if (await store_of(connection)).traits.sets_times:
        await connection._filesystem.set_metadata(split(draft), Metadata(mtime_ns=mtime_ns))


async def install(connection: Connection, draft: str, path: Path, *, replaces: bool) -> None:
    """Give a finished draft its name. If the server drops the old file and then fails, it stays."""
    try:
        with naming(path):
            await connection._filesystem.rename(split(draft), path)
    except ConnectionError:
        raise
    except OSError as error:
        if replaces and not await find(connection, path):
            reason = f"the server failed while replacing it; the new file is at {draft}"
            raise OSError(error.errno, reason, join(path)) from error
        await discard(connection, draft)
        raise


async def discard(connection: Connection, draft: str) -> None:
    """Delete a file of our own if that is still possible, even after cancellation."""
    with trio.move_on_after(_TIDY_UP_SECONDS, shield=True), suppress(OSError):
        await connection.delete(draft)


def _entry(entry: stores.Entry) -> Entry:
    return Entry(
        name=entry.name,
        is_dir=entry.is_dir,
        size=entry.size,
        modified=None if entry.stamp is None else datetime.fromtimestamp(entry.stamp, UTC),
        read_only=entry.read_only,
        hidden=entry.hidden,
    )

"""One volume of a file server, as a `Store`."""

import builtins
import errno
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress

import trio

from canfs.isobus.client import volumes
from canfs.isobus.client.changes import Changes
from canfs.isobus.client.errors import Refused
from canfs.isobus.client.exchange import Guard
from canfs.isobus.client.files import RemoteFile
from canfs.isobus.client.handles import HandleLost
from canfs.isobus.client.listing import read_folder
from canfs.isobus.client.naming import Naming, listed_entry, make_entry
from canfs.isobus.client.removal import Tenancy
from canfs.isobus.client.session import Session
from canfs.isobus.protocol.codes import MAX_DATA, Attributes, ErrorCode
from canfs.isobus.protocol.entries import DirectoryEntry
from canfs.isobus.protocol.extension import DIGEST_BLOCK_SIZES
from canfs.isobus.protocol.requests import GetAttributes, GetDateTime
from canfs.isobus.protocol.stamps import decode_stamp
from canfs.store import (
    MAX_FILE_SIZE,
    Entry,
    Interrupted,
    PartlyListed,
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
_IDLE_TIME = 3.0
# A missing stick shows as any of these, and must never pass for a missing file.
_MAYBE_NO_VOLUME = (
    *volumes.ABSENT,
    ErrorCode.INVALID_HANDLE,
    ErrorCode.READ_FAILED,
    ErrorCode.WRITE_FAILED,
)


class RemoteVolume:
    def __init__(self, session: Session, name: str, attributes: Attributes) -> None:
        server = session.presence.server
        rules = session.name_rules(long_names=Attributes.LONG_NAMES in attributes)
        self.volume = Volume(
            name=name,
            identity=f"{server.name or f'address-{server.address:02X}'}/{name}",
            case_sensitive=Attributes.CASE_SENSITIVE in attributes and not rules.short,
            read_only=session.exchange.dialect.read_only,
            removable=Attributes.NOT_REMOVABLE not in attributes,
        )
        self.tenancy = Tenancy(session, rules.encode(name), self.close_files)
        self._session = session
        self._naming = Naming(name, rules, session.version, self.volume.case_sensitive)
        self._changes = Changes(session, self._naming)
        self._files: dict[Path, RemoteFile] = {}
        # Only a hint: on FAT a folder's read-only attribute protects nothing.
        self._root_is_read_only = Attributes.READ_ONLY in attributes
        self._trusted: int | None = None
        self._why_gone: str | None = None
        self._tidying = False
        self._written_at = 0.0

    @property
    def traits(self) -> Traits:
        offered = self._session.extension.offered
        return Traits(
            copies=True,
            truncates=offered,
            sets_times=offered,
            digests=offered,
            steady_primary=offered,
        )

    @property
    def gone(self) -> bool:
        return self._why_gone is not None

    @property
    def interruptions(self) -> int:
        return self._session.presence.interruptions

    def trust(self, interruptions: int) -> None:
        self._trusted = interruptions

    @property
    def chunk_size(self) -> int:
        session = self._session
        return min(int(session.latest.per_turn * session.extension.ratio), MAX_DATA)

    @property
    def write_size(self) -> int:
        return self.chunk_size if self._session.extension.offered else self._session.writes.size

    def spelling(self, name: str) -> str:
        return self._naming.spelling(name)

    def key(self, name: str) -> str:
        return self._naming.key(name)

    def on_leaving(self, save: Callable[[], Awaitable[None]]) -> None:
        self.tenancy.savers.append(save)

    async def space(self) -> Space:
        return await self._run((), lambda: volumes.space_of(self._session, self.volume.name))

    async def stat(self, path: Path) -> Entry:
        if not path:
            await self._run(path, self._confirm_presence)
            return Entry("", is_dir=True, size=0, stamp=None)
        if entry := await self._run(path, lambda: self._stat(path), is_dir=True):
            return entry
        entries = await self.list(path[:-1])
        wanted = self._naming.path_key(path)
        for entry in entries:
            if self._naming.path_key((*path[:-1], entry.name)) == wanted:
                return entry
        raise os_error(errno.ENOENT, path)

    async def list(self, path: Path, limit: int | None = None) -> builtins.list[Entry]:
        encoded = self._naming.encode(path, is_dir=True)
        unnamed: builtins.list[OSError] = []

        def name_of(entry: DirectoryEntry) -> str | None:
            try:
                return self._naming.name_in(path, entry)
            except OSError as error:
                unnamed.append(error)
                return None

        async with self._errors(path, is_dir=True):
            listed = await read_folder(self._session, encoded, name_of, limit)
            entries = [listed_entry(*each) for each in listed.items()]
            if not entries:
                await self._session.turns.run(self._confirm_presence)
            elif len({self.key(name) for name in listed}) < len(listed):
                await self._session.turns.run(lambda: self._tell_apart(path, entries))
        self._check()
        if unnamed:
            raise PartlyListed(unnamed[0], entries)
        return entries

    async def read(self, path: Path, offset: int, size: int) -> bytes:
        if not size or offset >= MAX_FILE_SIZE:
            await trio.lowlevel.checkpoint()
            return b""
        await self._mind_twins(path)
        return await self._run(
            path, lambda: self._file(path).read(offset, size), bulk=size >= _BULK
        )

    async def open_for_writing(self, path: Path, *, create: bool = False) -> int:
        return await self._write(
            path, lambda file: file.open_for_writing(create=create), creates=create
        )

    async def empty(self, path: Path) -> None:
        await self._write(path, RemoteFile.empty, creates=True)

    async def write(self, path: Path, offset: int, data: bytes) -> int:
        if offset + len(data) > MAX_FILE_SIZE:
            raise os_error(errno.EFBIG, path)
        return await self._write(
            path, lambda file: file.write(offset, data), bulk=len(data) >= _BULK
        )

    async def commit(self, path: Path) -> None:
        self._check()
        if self._naming.path_key(path) in self._files:
            await self._run(path, lambda: self._commit(path))

    async def mkdir(self, path: Path) -> None:
        await self._change(path, lambda: self._changes.mkdir(path), is_dir=True)

    async def remove(self, path: Path, *, is_dir: bool) -> None:
        async def job() -> None:
            for key in self._open_under(path):
                await self._files[key].close()
            await self._changes.delete(path, is_dir)
            for key in self._open_under(path):
                del self._files[key]

        guard = self._guard()
        if is_dir and await self.list(path, limit=1):  # not every server checks
            guard()
            raise os_error(errno.ENOTEMPTY, path)
        await self._change(path, job, is_dir=is_dir, guard=guard)

    async def move(self, source: Path, target: Path, *, is_dir: bool, replace: bool) -> None:
        await self._relocate(self._changes.move, source, target, is_dir, replace)

    async def copy(self, source: Path, target: Path, *, is_dir: bool, replace: bool) -> None:
        await self._relocate(self._changes.copy, source, target, is_dir, replace)

    async def set_flags(
        self, path: Path, *, is_dir: bool, read_only: bool | None = None, hidden: bool | None = None
    ) -> None:
        async def job() -> None:
            if file := self._files.get(self._naming.path_key(path)):
                await file.close()
            await self._changes.set_flags(path, is_dir, read_only, hidden)

        await self._change(path, job, is_dir=is_dir)

    async def digests(
        self, path: Path, offset: int, block_size: int, count: int
    ) -> builtins.list[bytes]:
        if block_size not in DIGEST_BLOCK_SIZES:
            raise os_error(errno.EINVAL, path)
        found: builtins.list[bytes] = []

        async def job() -> builtins.list[bytes]:
            start = min(offset + len(found) * block_size, MAX_FILE_SIZE)
            return await self._file(path).digests(start, block_size, count - len(found))

        await self._mind_twins(path)
        while len(found) < count and (more := await self._run(path, job, bulk=bool(found))):
            found += more
        return found

    async def truncate(self, path: Path, size: int) -> None:
        await self._write(path, lambda file: file.truncate(min(size, MAX_FILE_SIZE)))

    async def set_time(self, path: Path, mtime_ns: int, *, is_dir: bool) -> None:
        async def job() -> None:
            await self._session.extension.require()
            await self._commit(path)
            if path:  # a root has no stamp
                encoded = self._naming.encode(path, is_dir=is_dir)
                await self._session.extension.set_time(encoded, mtime_ns)

        await self._change(path, job, is_dir=is_dir)

    async def close_files(self) -> None:
        """Needs the turn. A failure waits in its file for the owner."""
        for file in builtins.list(self._files.values()):
            await file.close()

    def retire(self, reason: str | None = None) -> VolumeGone:
        """Without a reason, the volume was removed."""
        if self._why_gone is None:
            if reason is None:
                logger.warning("volume %r was removed", self.volume.name)
            self._why_gone = reason or f"volume {self.volume.name} was removed; put the stick back"
            self.tenancy.on_verdict()
            self._session.turns.run_later(self._tidy)
        return VolumeGone(self._why_gone)

    def _check(self) -> None:
        if self.gone:
            raise self.retire()

    def _guard(self) -> Guard:
        """Holds a call to the trust that it began with: a later one may be in another stick."""
        trusted = self._trusted

        def guard() -> None:
            self._check()
            if trusted not in (None, self.interruptions):
                raise Interrupted

        return guard

    def _file(self, path: Path) -> RemoteFile:
        key = self._naming.path_key(path)
        if key not in self._files:
            self._files[key] = RemoteFile(self._session, path, self._naming.encode(path))
        if not self._tidying:
            self._tidying = True
            self._session.nursery.start_soon(self._tidy_until_idle)
        return self._files[key]

    def _open_under(self, path: Path) -> builtins.list[Path]:
        prefix = self._naming.path_key(path)
        return [key for key in self._files if key[: len(prefix)] == prefix]

    @asynccontextmanager
    async def _errors(self, path: Path, *, is_dir: bool) -> AsyncIterator[None]:
        """Turn what the server said into what the store promises."""
        await self.tenancy.wait_for_access()
        self._check()
        try:
            yield
        except (Refused, HandleLost) as error:
            if isinstance(error, HandleLost) or error.code in _MAYBE_NO_VOLUME:
                with suppress(Refused):
                    await self._session.turns.run(self._confirm_presence)
            # Only now, as a cancelled caller would never hear of the loss.
            key = self._naming.path_key(path)
            failure = self._files[key].handle.failure if key in self._files else None
            if failure is error or (failure and isinstance(error, HandleLost)):
                del self._files[key]
            if isinstance(error, HandleLost):
                raise WritesLost(path) from None
            raise error.as_os_error(path, is_dir=is_dir) from None

    async def _run(
        self,
        path: Path,
        job: Callable[[], Awaitable[Result]],
        *,
        is_dir: bool = False,
        bulk: bool = False,
        guard: Guard | None = None,
    ) -> Result:
        guard = guard or self._guard()

        async def unless_gone() -> Result:
            self._check()
            with self._session.exchange.guarded_by(guard):
                return await job()

        async with self._errors(path, is_dir=is_dir):
            return await self._session.turns.run(unless_gone, bulk=bulk, subject=path)

    async def _change(
        self,
        path: Path,
        job: Callable[[], Awaitable[Result]],
        *,
        is_dir: bool = False,
        bulk: bool = False,
        guard: Guard | None = None,
    ) -> Result:
        if self.volume.read_only:
            raise os_error(errno.EROFS, path)
        try:
            return await self._run(path, job, is_dir=is_dir, bulk=bulk, guard=guard)
        except PermissionError:
            if self._root_is_read_only:
                raise os_error(errno.EROFS, path) from None
            raise

    async def _write(
        self,
        path: Path,
        action: Callable[[RemoteFile], Awaitable[Result]],
        *,
        creates: bool = False,
        bulk: bool = False,
    ) -> Result:
        async def job() -> Result:
            if creates:
                await self._changes.check_new(path)
            result = await action(self._file(path))
            self._written_at = trio.current_time()
            await self.tenancy.report(in_use=True)
            return result

        guard = self._guard()
        await self._mind_twins(path)
        return await self._change(path, job, bulk=bulk, guard=guard)

    async def _relocate(
        self,
        action: Callable[[Path, Path, bool, bool], Awaitable[None]],
        source: Path,
        target: Path,
        is_dir: bool,
        replace: bool,
    ) -> None:
        async def job() -> None:
            # Many servers refuse to move an open file.
            for key in (*self._open_under(source), *self._open_under(target)):
                await self._commit(self._files[key].path)
            await self._changes.check_new(target)
            self._naming.carry_twins(source, target)
            await action(source, target, is_dir, replace)

        guard = self._guard()
        if source != target and self._naming.may_be_one(source, target):
            await self.list(source[:-1])  # only a listing shows whether they are twins
        for key in (*self._open_under(source), *self._open_under(target)):
            if file := self._files.get(key):
                await self.commit(file.path)
        await self._change(source, job, is_dir=is_dir, guard=guard)

    async def _commit(self, path: Path) -> None:
        key = self._naming.path_key(path)
        if key in self._files:
            await self._files[key].commit()
            del self._files[key]

    async def _stat(self, path: Path) -> Entry | None:
        """None where the server cannot tell but by a listing."""
        exchange = self._session.exchange
        encoded = self._naming.encode(path)
        found = await exchange.request(GetAttributes(encoded))
        if found.error == ErrorCode.INVALID_ACCESS:
            encoded = self._naming.encode(path, is_dir=True)
            found = await exchange.request(GetAttributes(encoded))
        if found.error == ErrorCode.NOT_SUPPORTED:
            return None
        if found.error:
            raise Refused(found.error)
        dated = await exchange.request(GetDateTime(encoded))
        if dated.error in volumes.ABSENT:
            raise Refused(dated.error)
        stamp = None if dated.error else decode_stamp(dated.date, dated.time)
        return make_entry(path[-1], found.attributes, found.size, stamp)

    async def _mind_twins(self, path: Path) -> None:
        """Two spellings share a handle only once a listing has shown that they are one file."""
        file = self._files.get(self._naming.path_key(path))
        if file and path not in file.spellings:
            for depth, (name, other) in enumerate(zip(path, file.path, strict=True)):
                if name != other:
                    with suppress(PartlyListed, PermissionError):
                        await self.list(path[:depth])
            file.spellings.add(path)

    async def _tell_apart(self, folder: Path, entries: builtins.list[Entry]) -> None:
        """Give twins a handle each, and fail if the server takes both names for one of them."""
        sets = self._naming.note_twins(folder, entries)
        self._files = {self._naming.path_key(file.path): file for file in self._files.values()}
        for first, *others in sets:
            for twin in (each for each in others if each.size != first.size):
                one, other = [await self._stat((*folder, each.name)) for each in (first, twin)]
                if one and other and one.size == other.size:
                    reason = f"the server cannot tell {first.name!r} from {twin.name!r}; rename one"
                    raise OSError(errno.EIO, reason, "/" + "/".join(folder))

    async def _confirm_presence(self) -> None:
        if self.gone or await volumes.root_attributes(self._session, self.volume.name) is None:
            raise self.retire()

    async def _tidy_until_idle(self) -> None:
        while not self.gone and (self._files or self.tenancy.in_use):
            await trio.sleep(_IDLE_TIME)
            # After a small job, a copy would pause for the next question of an `ls`.
            await self._session.turns.run(self._tidy, bulk=True)
        self._tidying = False

    async def _tidy(self) -> None:
        """Give back readers' idle handles, and the volume once nothing is being written."""
        if not self._session.presence.connected:
            return
        idle_since = trio.current_time() - _IDLE_TIME
        with suppress(OSError, Refused):
            for key, file in builtins.list(self._files.items()):
                if self.gone or (not file.is_writer and file.handle.used_at <= idle_since):
                    await file.close()
                    self._files.pop(key, None)
            writing = any(file.handle.dirty for file in self._files.values())
            if not writing and not self.gone and self._written_at <= idle_since:
                await self.tenancy.report(in_use=False)

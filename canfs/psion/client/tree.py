"""One drive's names, in one session: looking them up, and single changes to them."""

import builtins
import errno
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace

from canfs.psion.client.service import FileService
from canfs.psion.protocol.names import RULES
from canfs.psion.protocol.rfsv import Opening, Refused, Status
from canfs.psion.protocol.variant import Malformed
from canfs.store import Entry, PartlyListed, Path, os_error
from canfs.turns import Result

ABSENT = (Status.NOT_FOUND, Status.NO_PATH)
ROOT = Entry("", is_dir=True, size=0, stamp=None)

_MOST_ENTRIES = 65_536  # FAT's limit, and so the end of a listing that has none
_EMPTY_ANSWER = 1000  # counts as so many entries


class Tree:
    def __init__(self, service: FileService, letter: str) -> None:
        self.service = service
        self.names = RULES[service.variant]
        self._letter = letter

    def encode(self, path: Path) -> bytes:
        """Always absolute, so that nothing depends on the session's own folder."""
        return self.names.path(self._letter, path)

    async def stat(self, path: Path) -> Entry:
        if not path:
            return ROOT  # a drive's root has no entry
        entry = await self.service.entry(self.encode(path))
        is_its_name = self.names.key(entry.name) == self.names.key(path[-1])
        return entry if is_its_name else replace(entry, name=self.names.existing(path[-1]))

    async def find(self, path: Path) -> Entry | None:
        try:
            return await self.stat(path)
        except Refused as refusal:
            if refusal.status not in ABSENT:
                raise
        return None

    async def list(self, path: Path, limit: int | None = None) -> list[Entry]:
        inside = self.names.path(self._letter, path, inside=True)
        try:
            handle = await self.service.open_folder(inside)
        except Refused:
            if (entry := await self.find(path)) and not entry.is_dir:
                raise os_error(errno.ENOTDIR, path) from None
            raise
        try:
            listed = await self._read_folder(handle, limit)
        except Refused:
            await self.release(handle)
            raise
        await self.release(handle)
        found: dict[str, Entry] = {}
        strays = [entry.name for entry in listed if not self._admit(entry, found)]
        if strays:
            reason = f"no path can name {strays[0]!r} in it; rename that on the Psion"
            cause = OSError(errno.EINVAL, reason, "/" + "/".join(path))
            raise PartlyListed(cause, [*found.values()][:limit])
        return [*found.values()][:limit]

    async def _read_folder(self, handle: int, limit: int | None) -> builtins.list[Entry]:
        listed: dict[str, Entry] = {}
        seen, ended = 0, False
        while not ended and (limit is None or len(listed) < limit):
            entries, ended = await self.service.read_folder(handle)
            seen += len(entries) or _EMPTY_ANSWER
            if seen > _MOST_ENTRIES:
                raise Malformed("a listing without an end")
            listed |= {entry.name: entry for entry in entries if entry.name not in (".", "..")}
        return [*listed.values()]

    def _admit(self, entry: Entry, found: dict[str, Entry]) -> bool:
        """False if its name would lead nowhere, or to another file."""
        try:
            self.names.existing(entry.name)
        except OSError:
            return False
        return found.setdefault(self.names.key(entry.name), entry) is entry

    async def open(self, path: Path, opening: Opening, *, writing: bool) -> int:
        """Creating a file makes its missing parents."""

        async def attempt() -> int:
            return await self.service.open(self.encode(path), opening, writing=writing)

        try:
            if opening is Opening.EXISTING:
                return await attempt()
            return await self.with_parents(path, attempt)
        except Refused as refusal:
            if refusal.status not in ABSENT and (entry := await self.find(path)) and entry.is_dir:
                raise os_error(errno.EISDIR, path) from None
            raise

    async def release(self, handle: int) -> None:
        """Close a handle through which nothing is waiting to be saved."""
        with suppress(Refused):
            await self.service.close(handle)

    async def save(self, handle: int) -> None:
        """Close a writer's handle."""
        try:
            if self.service.closes_silently:
                await self.service.flush(handle)
        except Refused as refusal:
            if refusal.status is not Status.UNSUPPORTED:
                await self.release(handle)
                raise
        await self.service.close(handle)

    async def mkdir(self, path: Path) -> None:
        if not path:
            return
        self.names.path(self._letter, path, inside=True)  # or it could never be listed
        try:
            await self.with_parents(path, lambda: self.service.make_folder(self.encode(path)))
        except Refused:
            if (entry := await self.find(path)) is None:
                raise
            if not entry.is_dir:
                raise os_error(errno.EEXIST, path) from None

    async def with_parents(self, path: Path, create: Callable[[], Awaitable[Result]]) -> Result:
        """Do what makes `path`, and if its parent is missing, make that and do it again."""
        try:
            return await create()
        except Refused as refusal:
            if refusal.status not in ABSENT or len(path) < 2:
                raise
        try:
            await self.mkdir(path[:-1])
        except FileExistsError:
            raise os_error(errno.ENOTDIR, path) from None
        return await create()

    async def despite_read_only(
        self, path: Path, change: Callable[[], Awaitable[None]], *, removes: bool
    ) -> None:
        """On Linux a file's mode does not stop it from being removed, replaced or dated."""
        try:
            await change()
            return
        except Refused as refusal:
            entry = await self.find(path) if refusal.status is Status.DENIED else None
            if not (entry and entry.read_only):
                raise
        await self.service.set_flags(self.encode(path), False, None)
        try:
            await change()
        except Refused:
            await self.service.set_flags(self.encode(path), True, None)
            raise
        if not removes:
            await self.service.set_flags(self.encode(path), True, None)

    async def remove(self, path: Path, *, is_dir: bool) -> None:
        await self.despite_read_only(
            path, lambda: self.service.remove(self.encode(path), is_dir=is_dir), removes=True
        )

    async def rename(self, source: Path, target: Path) -> None:
        old, new = self.encode(source), self.encode(target)
        await self.with_parents(target, lambda: self.service.rename(old, new))

    async def replace(self, source: Path, target: Path) -> None:
        old, new = self.encode(source), self.encode(target)
        try:
            await self.despite_read_only(
                target, lambda: self.service.replace(old, new), removes=True
            )
        except Refused as refusal:
            if refusal.status is not Status.UNSUPPORTED:
                raise
            # It takes two steps. A source that is in use must fail before the first.
            await self.service.set_flags(old, None, (await self.stat(source)).hidden)
            await self.remove(target, is_dir=False)
            await self.rename(source, target)

    async def set_stamp(self, path: Path, stamp: int) -> None:
        await self.despite_read_only(
            path, lambda: self.service.set_stamp(self.encode(path), stamp), removes=False
        )

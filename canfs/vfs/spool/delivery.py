"""Carry out one step on the server, so that trying again after any failure does it just once."""

import contextlib
import errno
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass, field

import trio

from canfs.store import Path, os_error
from canfs.vfs.filesystem import RemoteFilesystem
from canfs.vfs.interface import File, Metadata, Stat
from canfs.vfs.spool.errors import Conflict
from canfs.vfs.spool.known import Fact, entry_fact, listing_fact, move_fact
from canfs.vfs.spool.steps import STEP_SIZE, Kind, Seen, Step

_RELEASE_PATIENCE = 1.0


@contextlib.asynccontextmanager
async def opened(
    plain: RemoteFilesystem, path: Path, flags: int, new: Metadata | None = None
) -> AsyncIterator[File]:
    file = await plain.open(path, flags, new)
    try:
        yield file
    finally:
        with trio.move_on_after(_RELEASE_PATIENCE, shield=True):
            await file.release()


async def probe(plain: RemoteFilesystem, path: Path) -> Stat | None:
    """What is at `path` just now."""
    plain.forget(path)
    try:
        return await plain.stat(path)
    except FileNotFoundError:
        return None


@dataclass
class Attempt:
    plain: RemoteFilesystem
    step: Step
    data: bytes
    base: int | None
    """What an earlier attempt gave to `begin`. None if the server is untouched."""
    begin: Callable[[int], Awaitable[None]]
    """Records, past a power cut, that the server is about to be changed."""
    remember: Callable[[Path, Stat | None], None]
    facts: list[Fact] = field(default_factory=list)
    """What is true of the server once the step is done."""

    async def run(self) -> None:
        step = self.step
        if step.kind is Kind.METADATA:
            await self._set_metadata()
            return
        found = await self._look(step.path)
        if step.kind is Kind.REMOVE:
            await self._remove(found)
        elif step.target:
            await self._rename(found, step.target)
        elif step.kind is Kind.MKDIR:
            await self._mkdir(found)
        elif found and found.is_dir:
            raise Conflict("a folder of that name is on the server")
        elif step.appends:
            await self._append(found)
        elif step.fresh:
            await self._overwrite(found)
        else:
            await self._edit(found)

    async def _append(self, found: Stat | None) -> None:
        size = found.size if found else 0
        if found and not self.data:
            return
        if self.base is not None and size >= self.base:
            tail = await self._read(self.base, 4 * STEP_SIZE) if size > self.base else b""
            # Bytes that are there may not be committed yet, so they are written over.
            if self.data in tail or self.data.startswith(tail):
                await self._write(found, 0, self.base + max(0, tail.find(self.data)))
                return
            if tail[:1] == self.data[:1]:
                raise Conflict("it was changed on the server when a part may have been delivered")
        await self.begin(size)
        await self._write(found, os.O_APPEND, size)

    async def _overwrite(self, found: Stat | None) -> None:
        ours = found and self.base is not None and found.size <= len(self.data)
        if not ours or not self.data.startswith(await self._read(0, len(self.data))):
            _expect(found, self.step.seen)
        await self._begin()
        await self._write(found, os.O_TRUNC, 0)

    async def _edit(self, found: Stat | None) -> None:
        step, offset = self.step, self.step.offset or 0
        if found is None or step.seen is None:
            raise Conflict("it was removed from the server")
        before = step.seen.size
        after = offset if step.kind is Kind.TRUNCATE else max(before, offset + len(self.data))
        if self.base is None or not min(before, after) <= found.size <= max(before, after):
            _expect(found, step.seen)
        await self._begin()
        await self._write(found, 0, offset)

    async def _write(self, found: Stat | None, flags: int, offset: int) -> None:
        step = self.step
        if found is None:
            await self._make_parents(step.path)
        protect = Metadata(step.metadata.mode) if step.metadata else Metadata()
        lift = found and found.read_only and protect.mode is not None and not protect.mode & 0o200
        if lift:
            await self.plain.set_metadata(step.path, Metadata((protect.mode or 0) | 0o200))
        flags |= os.O_WRONLY | os.O_CREAT
        async with opened(self.plain, step.path, flags, step.metadata) as file:
            if step.kind is Kind.TRUNCATE:
                await file.truncate(offset)
            elif self.data:
                await file.write(offset, self.data)
            await file.flush()
        if lift:
            await self.plain.set_metadata(step.path, protect)
        await self._note(step.path)

    async def _mkdir(self, found: Stat | None) -> None:
        path = self.step.path
        if found and not found.is_dir:
            raise Conflict("a file of that name is on the server")
        if found is None:
            await self._begin()
            await self._make_parents(path)
            stat = await self.plain.mkdir(path, self.step.metadata)
            self.facts += [entry_fact(path, stat), listing_fact(path, [])]

    async def _remove(self, found: Stat | None) -> None:
        if found:
            _expect(found, self.step.seen)
            await self._begin()
            await (self.plain.rmdir if found.is_dir else self.plain.unlink)(self.step.path)
        self.facts.append(entry_fact(self.step.path, None))

    async def _rename(self, found: Stat | None, target: Path) -> None:
        step = self.step
        replaced = await self._look(target)
        if found is None and (self.base is None or replaced is None):
            raise Conflict("it was removed from the server before it could be renamed")
        if found:
            if self.plain.key(step.path) != self.plain.key(target):
                _expect(replaced, step.replaced, f"/{'/'.join(target)}")
            await self._begin()
            await self._make_parents(target)
            await self.plain.rename(step.path, target)
        self.facts.append(move_fact(step.path, target))
        await self._note(target)

    async def _set_metadata(self) -> None:
        assert self.step.metadata
        with contextlib.suppress(FileNotFoundError):
            await self.plain.set_metadata(self.step.path, self.step.metadata)
            await self._note(self.step.path)

    async def _begin(self) -> None:
        await self.begin(self.base or 0)

    async def _look(self, path: Path) -> Stat | None:
        found = await probe(self.plain, path)
        self.remember(path, found)
        return found

    async def _note(self, path: Path) -> None:
        self.facts.append(entry_fact(path, await probe(self.plain, path)))

    async def _read(self, offset: int, size: int) -> bytes:
        async with opened(self.plain, self.step.path, os.O_RDONLY) as file:
            return await file.read(offset, size)

    async def _make_parents(self, path: Path) -> None:
        """The terminal may have removed them, and the data is worth more than that."""
        if not (parent := path[:-1]):
            return
        try:
            if not (await self.plain.stat(parent)).is_dir:
                raise os_error(errno.ENOTDIR, parent)
        except FileNotFoundError:
            await self._make_parents(parent)
            self.remember(parent, await self.plain.mkdir(parent))


def _expect(found: Stat | None, seen: Seen | None, subject: str = "it") -> None:
    """Never destroy what the program was not shown."""
    if found is None:
        return
    if seen is None:
        raise Conflict(f"{subject} is on the server already")
    restamped = None not in (seen.stamp, found.stamp) and seen.stamp != found.stamp
    changed = restamped or found.size != seen.size
    if found.is_dir != seen.is_dir or (changed and not found.is_dir):
        raise Conflict(f"{subject} was changed on the server")

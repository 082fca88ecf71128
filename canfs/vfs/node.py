"""One open file, shared by all who have it open."""

import errno
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import trio

from canfs.store import MAX_FILE_SIZE, Entry, Unreachable, VolumeGone, os_error
from canfs.vfs.backing import Backing
from canfs.vfs.catalog import merged
from canfs.vfs.clock import Span
from canfs.vfs.content import Version, file_id
from canfs.vfs.interface import Metadata, Stat
from canfs.vfs.names import Place
from canfs.vfs.outbox import Outbox
from canfs.vfs.scratch import Scratch
from canfs.vfs.shrink import shrink

log = logging.getLogger(__name__)

_ZEROS = bytes(2**16)


class Node:
    def __init__(self, backing: Backing, place: Place, entry: Entry) -> None:
        self.backing = backing
        self.place = place
        self.entry = entry
        self.outbox = Outbox(backing.store, place.path, self._on_safe, self._on_failure)
        self.outbox.set_size(entry.size)
        self.handles = self.readers = self.writers = 0
        self.generation = 0
        """Grows whenever the content may have changed."""
        self.throwaway = False
        """Its maker would remove it after a failure, if only the volume were there."""
        self.scratch: Scratch | None = None
        self.unlinked: Stat | None = None
        """How it last looked, once it has no name. Its data is in `scratch`, or parked."""
        self.closed = trio.Event()
        self._stranded = False
        self._writing = trio.Lock()
        self._reopen = False
        # A file that is open for writing is made read-only on the server only between writes.
        self._protect = self._protected = False

    @property
    def size(self) -> int:
        return self.scratch.size if self.scratch else self.outbox.size

    @property
    def read_only(self) -> bool:
        return self.entry.read_only or self._protect

    async def run(self, on_closed: Callable[["Node"], None]) -> None:
        """Deliver until the last handle is released and all is safe."""
        try:
            await self.outbox.run(until=lambda: not self.handles)
        finally:
            if self.scratch:
                self.scratch.close()
            elif self.unlinked or (self.throwaway and self._stranded):
                self.backing.leftovers.discard(self.place)
            on_closed(self)
            self.closed.set()

    def move_to(self, place: Place) -> None:
        self.place, self.outbox.path = place, place.path
        self.entry = replace(self.entry, name=place.path[-1])
        self.throwaway = False

    # Attributes

    def adopt(self, entry: Entry, *, reopen: bool = False) -> None:
        """Take the server's word for the file's state, unless we are changing it."""
        if self.outbox.dirty or self.unlinked:
            return
        if (entry.size, entry.stamp) != (self.outbox.size, self.entry.stamp):
            self.generation += 1
            reopen = True
        # The server's handle may lead to a file that has been replaced since.
        self._reopen |= reopen
        self.entry = entry
        self.outbox.set_size(entry.size)

    async def refresh(self, *, fresh: bool = False) -> None:
        if self.outbox.dirty or self.unlinked:
            return
        listings = self.backing.listings
        if not fresh and (entry := listings.cached(self.place)) and not entry.is_dir:
            self.adopt(entry)
            return
        async with self.outbox.lock:
            if self.unlinked:
                return
            with suppress(FileNotFoundError, NotADirectoryError):
                if not (entry := await listings.lookup(self.place, fresh=True)).is_dir:
                    self.adopt(entry)

    def describe(self) -> Stat:
        if self.unlinked:
            return replace(self.unlinked, size=self.size)
        entry = replace(self.entry, size=self.size, read_only=self.read_only)
        return self.backing.catalog.describe(self.place, entry)

    async def set_metadata(self, change: Metadata) -> None:
        await self.refresh()
        if change.mode is not None and not self.unlinked:
            if change.mode & 0o200:
                self._protect = False
                await self._set_read_only(False)
            elif self.writers:
                self._protect = True
                self._protected = self.entry.read_only
            else:
                await self._set_read_only(True)
        if self.unlinked:
            self.unlinked = merged(self.unlinked, change)
        else:
            self.backing.catalog.set_metadata(self.place, self.entry, change)

    async def protect(self) -> None:
        """Set the read-only attribute that was put off for the writers' sake."""
        if self._protect and not self._protected:
            async with self._writing:
                await self._set_read_only(True)
                self._protected = True
        if not self.writers:
            self._protect = False

    async def _unprotect(self) -> None:
        if self._protect and self._protected:
            await self._set_read_only(False)
            self._protected = False

    async def _set_read_only(self, read_only: bool) -> None:
        if self.entry.read_only != read_only:
            async with self.outbox.paused():
                if not self.scratch:
                    self.entry = await self.backing.set_read_only(self.place, self.entry, read_only)

    # Reading

    @property
    def version(self) -> Version | None:
        """What identifies the content in the cache, if anything does."""
        stamp = self.entry.stamp
        if stamp is None or self.unlinked or not self.backing.clock.shows_changes(stamp):
            return None
        return Version(
            file_id(self.backing.store.volume.identity, self.place.key), self.size, stamp
        )

    def is_cacheable(self, version: Version) -> bool:
        """Whether any change after this moment would show in the stamp."""
        seen = self.backing.listings.last_seen(self.place)
        current = seen and seen.entry and seen.entry.stamp == version.stamp
        since = seen.since if seen and current else trio.current_time()
        return self.backing.clock.has_left(version.stamp, since)

    async def fetch(self, offset: int, size: int) -> bytes:
        if not self.scratch:
            reopen, self._reopen = self._reopen, False
            try:
                data = await self.outbox.read(offset, size, reopen=reopen)
            except BaseException as error:
                self._reopen |= reopen
                if not (self.scratch and isinstance(error, OSError)):
                    raise
        # It may have been unlinked while we waited for our turn.
        return await self.scratch.read(offset, size) if self.scratch else data

    # Writing

    async def create(self, new: Metadata | None) -> bool:
        """Returns False if the file turned out to exist."""
        try:
            with self.backing.listings.changing(self.place):
                created = await self.outbox.open(create=True)
        except PermissionError:
            if await self.backing.listings.find(self.place, fresh=True):
                return False  # another client was quicker, and is writing it
            raise
        if created:
            self.generation += 1
            self.entry = self.backing.catalog.created(self.place, new, is_dir=False)
            self._protect = bool(new and new.mode is not None and not new.mode & 0o200)
            self._protected = False
        return created

    async def write(self, offset: int | None, data: bytes, check: Callable[[int], None]) -> None:
        """`check` is called before each piece with its size, and may raise. None appends."""
        async with self._writing:
            if (self.size if offset is None else offset) + len(data) > MAX_FILE_SIZE:
                raise os_error(errno.EFBIG, self.place.path)
            await self._unprotect()
            if offset is not None and offset > self.size:
                await self.refresh(fresh=True)
                await self._grow(offset, check)
            await self._take(offset, data, check)

    async def truncate(self, size: int, check: Callable[[int], None]) -> None:
        if size > MAX_FILE_SIZE:
            raise os_error(errno.EFBIG, self.place.path)
        async with self._writing:
            await self.refresh(fresh=size not in (0, self.size))
            if size == self.size:
                return
            await self._unprotect()
            if size > self.size:
                await self._grow(size, check)
            elif size or self.scratch:
                await self._shrink(size, check)
            else:
                await self._empty()

    async def empty(self) -> None:
        async with self._writing:
            await self._empty()

    async def _empty(self) -> None:
        try:
            await self.outbox.empty()
        except (Unreachable, trio.Cancelled):
            if not self.outbox.dirty:
                self.backing.catalog.doubt(self.place)
            raise
        self._on_change()

    async def _shrink(self, size: int, check: Callable[[int], None]) -> None:
        async with self.outbox.paused():
            check(0)
            if self.scratch:
                await self.scratch.truncate(size)
                self._on_change()
                return
            began = trio.current_time()
            await shrink(self.backing, self.place, self.entry, size)
            self.outbox.set_size(size)
            self._on_change()
            self._on_safe(Span(began, trio.current_time(), wrote=True))

    async def _grow(self, size: int, check: Callable[[int], None]) -> None:
        """The store has no holes, so they are written out."""
        if size - self.size > len(_ZEROS) and not self.scratch:
            space = await self.backing.store.space()
            if space.total and size - self.size > space.free:
                raise os_error(errno.ENOSPC, self.place.path)
        while self.size < size and not self.scratch:
            await self._take(self.size, _ZEROS[: size - self.size], check)
        if self.scratch and self.size < size:
            await self.scratch.truncate(size)
            self._on_change()

    async def _take(self, offset: int | None, data: bytes, check: Callable[[int], None]) -> None:
        done = 0
        while done < len(data):
            room = await self.outbox.room(len(data) - done)
            at = None if offset is None else offset + done
            if self.scratch:
                check(0)
                await self.scratch.write(self.size if at is None else at, data[done:])
                done = len(data)
            else:
                check(room)
                self.outbox.take(at, data[done : done + room])
                done += room
            self._on_change()

    def _on_change(self) -> None:
        self.generation += 1
        self.entry = replace(self.entry, size=self.size, stamp=None)
        if self.unlinked:
            self.unlinked = replace(self.unlinked, mtime_ns=time.time_ns())
        else:
            self.backing.catalog.writing(self.place, self.entry)

    def _on_safe(self, span: Span) -> None:
        self.entry = replace(self.entry, size=self.size)
        if not self.unlinked:
            self.backing.catalog.written(self.place, self.entry, span)

    def _on_failure(self, error: OSError) -> None:
        log.warning("writing /%s failed: %s", "/".join(self.place.path), error.strerror)
        self.generation += 1
        self.backing.unheard = error
        self.backing.catalog.doubt(self.place)
        self._stranded = isinstance(error, Unreachable | VolumeGone)

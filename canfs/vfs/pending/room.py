"""How much a spool may take: its limit, the local disk, and a reserve that keeps it moving."""

import errno
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from canfs import disk, durable
from canfs.store import Space
from canfs.vfs.pending import codec
from canfs.vfs.pending.aside import Shelf
from canfs.vfs.pending.journal import OVERHEAD, SEGMENT_SIZE, Journal
from canfs.vfs.pending.overlay import Overlay

DEFAULT_LIMIT = 256 * 2**20
MAX_CHANGES = 100_000
"""Each takes some memory, whatever its size."""
CHANGE_COST = 256

_RESERVE_STEP = 32 * 1024
_LEAST_FREE = 2**20


def in_journal(size: int, writes: int) -> int:
    return size + writes * (OVERHEAD + codec.DATA.size)


class Room:
    def __init__(self, journal: Journal, shelf: Shelf, limit: int) -> None:
        self.overlays: list[Overlay] = []
        self.make_way: Callable[[], Awaitable[None]] = trio.lowlevel.checkpoint
        """Frees what can be freed on the local disk."""
        self._journal = journal
        self._shelf = shelf
        self._limit = limit
        self._reserve = journal.folder / "reserve"
        self._reserved = 0

    @property
    def change_count(self) -> int:
        return sum(len(overlay.changes) for overlay in self.overlays)

    def space(self) -> Space:
        return Space(self._limit, max(0, min(self._limit - self._used(), self.free_on_disk())))

    async def require(self, size: int, *, frees_space: bool = False) -> None:
        """A delete gets some slack, since it may be what a full volume is waiting for."""
        size += CHANGE_COST - (_LEAST_FREE // 2 if frees_space else 0)
        if not self._has_room(size):
            self._shelf.items()  # the user may have deleted some
        if not self._has_room(size):
            raise OSError(errno.ENOSPC, "the spool is full; see canfs status")
        if self.free_on_disk() < size:
            await self.make_way()
        if self.free_on_disk() < size:
            raise OSError(errno.ENOSPC, f"the disk that holds {self._journal.folder} is full")

    async def fit_reserve(self) -> None:
        """Enough to note the delivery of what is pending, and then to write a snapshot."""
        changes = self.change_count
        wanted = _RESERVE_STEP * min(1 + 4 * CHANGE_COST * changes // _RESERVE_STEP, 64)
        shrinks = wanted < self._reserved and not changes
        if shrinks or (wanted > self._reserved and self.free_on_disk() > wanted):
            with suppress(OSError):
                await disk.run_blocking(durable.reserve, self._reserve, wanted)
                self._reserved = wanted

    def free_reserve(self) -> bool:
        self._reserved = 0
        try:
            self._reserve.unlink()
        except OSError:
            return False
        return True

    def _used(self) -> int:
        live = (
            sum(in_journal(each.size, each.writes) for each in self.overlays)
            + CHANGE_COST * self.change_count
        )
        on_disk = sum(self._journal.sizes.values()) - 2 * SEGMENT_SIZE if live else 0
        return self._shelf.size + max(live, on_disk)

    def _has_room(self, size: int) -> bool:
        fits = self._used() + size <= self._limit
        return fits and self.change_count + min(0, size) < MAX_CHANGES

    def free_on_disk(self) -> int:
        found = os.statvfs(self._journal.folder)
        return found.f_bavail * found.f_frsize - _LEAST_FREE if found.f_blocks else self._limit

"""A spool's folder: its lock, its format, its room, and keeping its journal short.

format       "canfs spool 2"
snapshot     every queue as of one serial
N.journal    the records since, and older ones that hold pending data
reserve      room for delivery to go on when the disk is full
set-aside/   what could not be delivered
"""

import errno
import fcntl
import logging
import os
import pathlib
import re
import shutil
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass

import trio

from canfs import disk, durable
from canfs.store import Space
from canfs.vfs.errors import SpoolError, on_local_disk
from canfs.vfs.pending import codec, recovery
from canfs.vfs.pending.aside import SetAside, Shelf
from canfs.vfs.pending.journal import OVERHEAD, SEGMENT_SIZE, Journal
from canfs.vfs.pending.journalled import Address, JournalledQueue
from canfs.vfs.pending.overlay import Overlay
from canfs.vfs.pending.version1 import Ledger
from canfs.vfs.pending.volatile import memory_behind

log = logging.getLogger(__name__)

VERSION = 2
DEFAULT_LIMIT = 256 * 2**20
MAX_CHANGES = 100_000
"""Each takes some memory, whatever its size."""
SYNC_WITHIN = 5.0
HANDOVER = 10.0
"""Seconds to wait for the mount before, since `umount` returns before its daemon has ended."""
SLOW_HANDOVER = 45.0
"""The first release does not give way, but waits out its timeout for a server that is away."""
WORTH_FREEING = SEGMENT_SIZE // 4

_FORMAT = b"canfs spool %d\n" % VERSION
_CHANGE_COST = 256
_RESERVE_STEP = 32 * 1024
_LEAST_FREE = 2**20
_TICK = 1.0


class Spool:
    def __init__(self, folder: pathlib.Path, limit: int) -> None:
        self.folder = folder
        self.queues: dict[int, JournalledQueue] = {}
        self.warnings: list[str] = []
        self.before_snapshot: Callable[[], Awaitable[None]] = trio.lowlevel.checkpoint
        self.make_way: Callable[[], Awaitable[None]] = trio.lowlevel.checkpoint
        """Frees what can be freed on the local disk."""
        self._limit = limit
        self._undo = ExitStack()
        self._saved = -1
        self._retired = self._reserved = 0
        self._snapshotting = trio.Lock()

    async def open(self, describe: Callable[[Ledger], Address]) -> None:
        """EBUSY means that another mount has it. `describe` is for a volume of format 1."""
        with on_local_disk(self.folder):
            durable.make_folder(self.folder)
            await lock(self.folder, self._undo)
            version = read_version(self.folder)
            self.shelf = Shelf(self.folder / "set-aside")
            self.shelf.items()
            if version < VERSION:
                await self._start_afresh(describe)
            else:
                await self._recover()
            for old in self.folder.glob("volume-*"):
                shutil.rmtree(old)
            await self._fit_reserve()
        if memory := memory_behind(self.folder):
            self.warnings.append(
                f"the spool is in {memory}, so a reboot loses what is pending; "
                "set XDG_STATE_HOME to a folder on a disk"
            )
            log.warning("%s", self.warnings[-1])

    async def close(self) -> None:
        """End on a snapshot, by which any later damage to the journal shows."""
        try:
            await self.journal.sync()
            with suppress(SpoolError):
                await self.snapshot(at_any_cost=False)
        finally:
            self.journal.end_segment()

    def unlock(self) -> None:
        self._undo.close()

    @property
    def is_wanted(self) -> bool:
        """Whether another mount is waiting for this spool."""
        with ExitStack() as stack:
            return not _try_lock(stack, self.folder / "format")

    def new_queue(self, address: Address) -> JournalledQueue:
        queue = self._make_queue(max(self.queues, default=0) + 1, address)
        queue.readdress(address)
        self.queues[queue.number] = queue
        return queue

    def space(self) -> Space:
        """The spool's own room."""
        return Space(self._limit, max(0, min(self._limit - self._used(), self._free_on_disk())))

    async def require_room(self, size: int, *, frees_space: bool = False) -> None:
        """A delete gets some slack, since it may be what a full volume is waiting for."""
        size += _CHANGE_COST - (_LEAST_FREE // 2 if frees_space else 0)
        if not self._has_room(size):
            self.shelf.items()  # the user may have deleted some
        if not self._has_room(size):
            raise OSError(errno.ENOSPC, "the spool is full; see canfs status")
        if self._free_on_disk() < size:
            await self.make_way()
        if self._free_on_disk() < size:
            raise OSError(errno.ENOSPC, f"the disk that holds {self.folder} is full")

    async def run(self) -> None:
        """Bound what a power cut can take from writers who never call fsync, and free space."""
        failing = False
        while True:
            await trio.sleep(_TICK)
            try:
                if trio.current_time() >= self.journal.dirty_since + SYNC_WITHIN - _TICK:
                    await self.journal.sync()
                if self._is_worth_compacting():
                    await self.snapshot()
                await self._fit_reserve()
                failing = False
            except OSError as error:
                if not failing:
                    log.warning("%s", error.strerror)
                failing = True

    async def snapshot(self, *, at_any_cost: bool = True) -> None:
        """Write down every queue, and delete the segments that hold no pending data."""
        async with self._snapshotting:
            journal = self.journal
            if self._saved == journal.serial:
                return
            await self.before_snapshot()
            journal.end_segment()
            serial, spent = journal.serial, self._spent_segments()
            content = recovery.encode_snapshot(serial, self.queues.values())
            await journal.sync()
            try:
                await self._write(recovery.SNAPSHOT, content)
            except SpoolError:
                if not at_any_cost:
                    raise
                if not self.free_reserve():
                    await self.make_way()
                await self._write(recovery.SNAPSHOT, content)
            self._saved = serial
            await journal.delete(spent)

    async def _fit_reserve(self) -> None:
        """Enough to note the delivery of what is pending, and then to write a snapshot."""
        changes = self._change_count
        wanted = _RESERVE_STEP * min(1 + 4 * _CHANGE_COST * changes // _RESERVE_STEP, 64)
        shrinks = wanted < self._reserved and not changes
        if shrinks or (wanted > self._reserved and self._free_on_disk() > wanted):
            with suppress(OSError):
                await disk.run_blocking(durable.reserve, self.folder / "reserve", wanted)
                self._reserved = wanted

    async def _write(self, name: str, content: bytes) -> None:
        with on_local_disk(self.folder):
            await disk.run_blocking(durable.replace, self.folder / name, content)

    async def _start_afresh(self, describe: Callable[[Ledger], Address]) -> None:
        """The format file comes last, so an upgrade that was cut short is done again."""
        self.journal = Journal(self.folder)
        await self.journal.delete([*self.journal.sizes])
        for folder in sorted(self.folder.glob("volume-*")):
            ledger = Ledger(folder)
            queue = self.new_queue(describe(ledger))
            fold = str if ledger.progress.get("case_sensitive") else str.lower
            queue.overlay.rekey(lambda _, name, fold=fold: fold(name))  # type: ignore[misc]
            await ledger.pour(queue, self.shelf)
        await self.snapshot()
        await self._write("format", _FORMAT)

    async def _recover(self) -> None:
        self.journal = Journal(self.folder)
        found = recovery.recover(self.journal, self._make_queue)
        self.queues = found.queues
        if found.damaged:
            recovery.salvage(found, self.journal, self.shelf)
        elif found.stranded:
            log.warning("dropped what a power cut left unfinished in %s", self.folder)
        await self.journal.sync()
        if found.damaged or found.stranded:
            await self.snapshot()  # nothing may be recorded behind a gap
        if not (self.folder / "format").exists() or not (self.folder / "format").stat().st_size:
            await self._write("format", _FORMAT)

    def _make_queue(self, number: int, address: Address) -> JournalledQueue:
        return JournalledQueue(number, address, self.journal, self)

    @property
    def _overlays(self) -> list[Overlay]:
        return [queue.overlay for queue in self.queues.values()]

    @property
    def _change_count(self) -> int:
        return sum(len(overlay.changes) for overlay in self._overlays)

    def _spent_segments(self) -> list[int]:
        changes = (change for overlay in self._overlays for change in overlay.changes.values())
        needed = {change.extent.segment for change in changes if change.extent}
        return [segment for segment in self.journal.sizes if segment not in needed]

    def _is_worth_compacting(self) -> bool:
        """Only if that frees more than a snapshot takes, which keeps the cost linear."""
        retired, self._retired = self._retired, sum(each.retired for each in self._overlays)
        if retired == self._retired:
            return False
        freed = sum(self.journal.sizes[segment] for segment in self._spent_segments())
        return freed > WORTH_FREEING + _CHANGE_COST * self._change_count

    def _used(self) -> int:
        data = sum(o.size + o.writes * (OVERHEAD + codec.DATA.size) for o in self._overlays)
        live = data + _CHANGE_COST * self._change_count
        on_disk = sum(self.journal.sizes.values()) - 2 * SEGMENT_SIZE if live else 0
        return self.shelf.size + max(live, on_disk)

    def _has_room(self, size: int) -> bool:
        fits = self._used() + size <= self._limit
        return fits and self._change_count + min(0, size) < MAX_CHANGES

    def _free_on_disk(self) -> int:
        found = os.statvfs(self.folder)
        return found.f_bavail * found.f_frsize - _LEAST_FREE if found.f_blocks else self._limit

    def free_reserve(self) -> bool:
        self._reserved = 0
        try:
            (self.folder / "reserve").unlink()
        except OSError:
            return False
        return True


@dataclass(frozen=True, slots=True)
class Summary:
    pending_bytes: int = 0
    pending_operations: int = 0
    set_aside: tuple[SetAside, ...] = ()
    problem: str | None = None


def inspect(folder: pathlib.Path) -> Summary:
    """What a spool holds, without its lock and without delivering anything."""
    try:
        with on_local_disk(folder):
            version, set_aside = read_version(folder), Shelf(folder / "set-aside").items()
            if version < VERSION:
                steps = [s for old in folder.glob("volume-*") for s in Ledger(old).steps.values()]
                return Summary(sum(step.length for step in steps), len(steps), set_aside)
            idle = Spool(folder, 0)
            idle.journal = Journal(folder)
            found = recovery.recover(idle.journal, idle._make_queue)
    except SpoolError as error:
        return Summary(problem=error.strerror)
    overlays = [queue.overlay for queue in found.queues.values()]
    size, count = sum(each.size for each in overlays), sum(len(each.changes) for each in overlays)
    return Summary(size, count, set_aside, "its journal is damaged" if found.damaged else None)


async def lock(folder: pathlib.Path, undo: ExitStack) -> None:
    """While waiting, hold the format file's lock, by which the other mount knows to give way."""
    with ExitStack() as waiting, on_local_disk(folder):
        deadline = trio.current_time() + (SLOW_HANDOVER if read_version(folder) == 1 else HANDOVER)
        while not _try_lock(undo, folder):
            if trio.current_time() > deadline:
                cure = "unmount that, or let it finish delivering"
                reason = f"the spool {folder} is in use by another mount; {cure}"
                raise SpoolError(errno.EBUSY, reason)
            _try_lock(waiting, folder / "format")
            await trio.sleep(0.1)


def read_version(folder: pathlib.Path) -> int:
    """0 for a new spool. Where the format file is lost, the other files tell."""
    with suppress(FileNotFoundError):
        if found := re.fullmatch(rb"canfs spool (\d+)\n", (folder / "format").read_bytes()):
            if int(found[1]) > VERSION:
                raise SpoolError(
                    errno.EPROTONOSUPPORT,
                    f"the spool {folder} is from a newer canfs (format {int(found[1])}); "
                    "upgrade canfs to deliver it",
                )
            return int(found[1])
    if any(folder.glob("volume-*")):
        return 1
    return VERSION if any(folder.glob("*.journal")) or (folder / "format").exists() else 0


def _try_lock(stack: ExitStack, path: pathlib.Path) -> bool:
    """A file that is not there counts as locked by us."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except FileNotFoundError:
        return True
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        return False
    stack.callback(os.close, descriptor)
    return True
